"""Generated events, as a sample or as a NanoAOD-like file."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from coffea_massfit.files.addresses import PathLike
from coffea_massfit.files.writing import writing
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import azimuth, invariant_mass, pseudorapidity, transverse
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.particles import ELECTRON, MUON
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.selection import Selection
from coffea_massfit.settings.topology import JET_KINDS, Topology

_BASKET = 100_000


@pickled_by_name
class ToyObject(NamedTuple):
    """One object in every event; it is absent where it has no energy. Role 0 is unrelated."""

    kind: str
    role: int
    p4: Array
    charge: Array
    flavour: Array
    sigma: Any = 0.0


def _records(objects: list[ToyObject], n_events: int, flavour: int = 0) -> Any:
    """A jagged collection in falling pT, with the NanoAOD fields that a default selection reads."""

    def stack(name: str) -> Array:
        return (
            np.array([np.broadcast_to(getattr(o, name), n_events) for o in objects]).reshape(-1, n_events).T
        )

    p4 = np.array([o.p4 for o in objects]).reshape(-1, n_events, 4).swapaxes(0, 1)
    pt = transverse(p4)
    fields = {"pt": pt, "eta": pseudorapidity(p4), "phi": azimuth(p4), "mass": invariant_mass(p4)}
    fields |= {"charge": stack("charge").astype(np.int32), "truthRole": stack("role").astype(np.int32)}
    fields |= {"cutBased": np.full(pt.shape, 4, np.int32), "pfRelIso04_all": 0 * pt, "pfRelIso03_all": 0 * pt}
    fields |= {"ptErr": pt * stack("sigma"), "btagDeepFlavB": 1.0 * (stack("kind") == "bjet") + 0 * pt}
    order = np.argsort(-pt, axis=1, kind="stable")
    present = np.take_along_axis((pt > 0) & (stack("flavour") == flavour), order, axis=1)
    flat = {name: np.take_along_axis(values, order, axis=1)[present] for name, values in fields.items()}
    return ak.unflatten(ak.zip(flat), present.sum(axis=1))


@pickled_by_name
@dataclass(frozen=True, eq=False)
class Toy:
    """What ``generate`` returns.

    Attributes:
        topology: The chains.
        detector: What smeared the events.
        same_flavour: Whether some are 4e or 4μ.
        seed: That of ``generate``.
        objects: The measured particles; ``collection`` gives them as records.
        met: Shaped (events, 2), in GeV.
        met_covariance: (xx, xy, yy), in GeV².
        invisible: By (event, chain), the true (px, py, pz, E) in GeV. For scoring only.
    """

    topology: Topology
    detector: Detector
    same_flavour: bool
    seed: int
    objects: tuple[ToyObject, ...]
    met: Array
    met_covariance: Array
    invisible: Array

    def __len__(self) -> int:
        return len(self.met)

    def __repr__(self) -> str:
        return f"Toy({len(self):,} events)"

    def collection(self, *kinds: str) -> Any:
        """Jagged records, as in NanoAOD.

        Args:
            *kinds: ``"electron"``, ``"muon"``, or any of the topology's other kinds.
        """
        flavour = {"electron": ELECTRON, "muon": MUON}.get(kinds[0], 0)
        return _records(
            [o for o in self.objects if o.kind in (("lepton",) if flavour else kinds)], len(self), flavour
        )

    def _scalars(self) -> dict[str, Array]:
        size = len(self)
        return {
            "run": np.ones(size, np.uint32),
            "luminosityBlock": np.full(size, self.seed % 2**32, np.uint32),
            "event": np.arange(1, size + 1, dtype=np.uint64),
            "genWeight": np.ones(size),
        }

    def _met(self) -> dict[str, Array]:
        covariance = dict(zip(("covXX", "covXY", "covYY"), self.met_covariance.T))
        return {"pt": transverse(self.met), "phi": azimuth(self.met), **covariance}

    def _true_met(self) -> dict[str, Array]:
        total = self.invisible.sum(axis=1)
        return {"pt": transverse(total), "phi": azimuth(total)}

    def sample(self, selection: Selection | None = None) -> Sample:
        """Every event, uncut and in float64, as ``Sample.from_objects`` takes it.

        Args:
            selection: As for ``Sample.from_objects``, which applies none of its cuts.
        """
        others = {
            kind: self.collection(kind) for kind in self.topology.needs if kind not in ("jet", "lepton")
        }
        made = Sample.from_objects(
            jets=self.collection("jet"),
            electrons=self.collection("electron"),
            muons=self.collection("muon"),
            others=others,
            met=ak.zip(self._met()),
            true_met=ak.zip(self._true_met()),
            events=ak.zip(self._scalars()),
            selection=selection or Selection.uncut(same_flavour=self.same_flavour),
            detector=self.detector,
            topology=self.topology,
        )
        return Sample(columns_of(made), recipe_of(made).replace(is_toy=True), history_of(made))

    def branches(self) -> dict[str, Any]:
        """The content of the file that ``write`` makes, in float32 like NanoAOD."""
        kinematics = ["pt", "eta", "phi", "mass", "truthRole"]
        branches = {
            **self._scalars(),
            "Jet": self.collection(*JET_KINDS)[[*kinematics, "btagDeepFlavB"]],
            "Electron": self.collection("electron")[[*kinematics, "charge", "cutBased", "pfRelIso03_all"]],
            "Muon": self.collection("muon")[[*kinematics, "charge", "pfRelIso04_all", "ptErr"]],
            **{f"MET_{name}": values for name, values in self._met().items()},
            **{f"GenMET_{name}": values for name, values in self._true_met().items()},
        }
        for kind in sorted(self.topology.needs.keys() - {"lepton", *JET_KINDS}):
            branches[kind.capitalize()] = self.collection(kind)[[*kinematics, "cutBased"]]
        for chain, particle in enumerate((4, 8)):
            branches |= {f"Truth_p{particle}{c}": self.invisible[:, chain, k] for k, c in enumerate("xyzE")}
        return {name: _single_precision(ak.Array(values)) for name, values in branches.items()}

    def write(self, path: PathLike) -> None:
        """A ROOT file with a TTree named Events.

        Args:
            path: The file. Only an earlier toy's is replaced.
        """
        import uproot

        branches = self.branches()
        with writing(path, "toy") as scratch, uproot.recreate(scratch) as file:
            file.mktree("Events", {name: values.type.content for name, values in branches.items()})
            for start in range(0, len(self), _BASKET):
                file["Events"].extend(
                    {name: values[start : start + _BASKET] for name, values in branches.items()}
                )


def _single_precision(array: Any) -> Any:
    if array.fields:
        return ak.zip({name: _single_precision(array[name]) for name in array.fields})
    return ak.values_astype(array, np.float32) if "float64" in str(array.type) else array
