"""A thinned Delphes file as the branches of NanoAOD."""

from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot

_LEPTONS = {
    "Electron": (11, {"mass": np.float32(0.000511), "cutBased": np.int32(4)}),
    "Muon": (13, {"mass": np.float32(0.10566), "pfRelIso04_all": np.float32(0)}),
}


def _roles(objects: Any, chains: list[Any], lepton: int | None, cone: float) -> Any:
    """As ``*_truthRole``: 1, 2 and 3 in the chain with electrons, 5, 6 and 7 in that with muons."""
    roles = []
    for own, true in zip(objects[["eta", "phi"]].to_list(), chains):
        targets = [
            ((1 if flavour == 11 else 5) + place, *directions[place])
            for flavour, directions in true
            for place in ((0,) if lepton is None else (1, 2) * (flavour == lepton))
        ]
        roles.append(
            [
                min([(cone, 0), *((_apart(seen, eta, phi), role) for role, eta, phi in targets)])[1]
                for seen in own
            ]
        )
    return ak.values_astype(ak.unflatten(np.concatenate(roles), ak.num(objects)), np.int32)


def _apart(seen: dict[str, float], eta: float, phi: float) -> float:
    return float(np.hypot(seen["eta"] - eta, (seen["phi"] - phi + np.pi) % (2 * np.pi) - np.pi))


def as_nanoaod(path: Path, chains_by_number: dict[int, Any], block: int) -> Any:
    """The events, in this luminosity ``block``. Delphes stores only leptons that pass its own cuts."""
    tree = uproot.open(path)["Delphes"]

    def read(name: str, *leaves: str) -> Any:
        return ak.zip({leaf.lower(): tree[f"{name}.{leaf}"].array() for leaf in leaves})

    chains = [chains_by_number[number] for number in tree["Event.Number"].array()[:, 0]]
    jets, met = read("Jet", "PT", "Eta", "Phi", "Mass"), read("MissingET", "MET", "Phi")[:, 0]
    tag = ak.values_astype(tree["Jet.BTag"].array() & 1, np.float32)
    found = {"Jet": {**dict(zip(jets.fields, ak.unzip(jets))), "btagDeepFlavB": tag}}
    found["Jet"]["truthRole"] = _roles(jets, chains, None, 0.3)
    for name, (pdg, constants) in _LEPTONS.items():
        own = read(name, "PT", "Eta", "Phi", "Charge")
        found[name] = {**dict(zip(own.fields, ak.unzip(own))), **constants, "pdgId": -pdg * own.charge}
        found[name]["truthRole"] = _roles(own, chains, pdg, 0.1)
    invisible = read("Particle", "PT", "Phi")
    x, y = (ak.to_numpy(ak.sum(invisible.pt * along(invisible.phi), axis=1)) for along in (np.cos, np.sin))
    return ak.zip(
        {
            "run": np.ones(len(met), np.uint32),
            "luminosityBlock": np.full(len(met), block, np.uint32),
            "event": np.arange(1, len(met) + 1, dtype=np.uint64),
            "genWeight": np.ones(len(met), np.float32),
            **{name: ak.zip(fields) for name, fields in found.items()},
            "MET_pt": met.met,
            "MET_phi": met.phi,
            "GenMET_pt": np.hypot(x, y),
            "GenMET_phi": np.arctan2(y, x),
            "Truth_isSignal": np.array([len(own) == 2 for own in chains]),
        },
        depth_limit=1,
    )


def write(path: Path, branches: dict[str, Any]) -> None:
    """A TTree named Events, in the place of ``path`` only once it is whole."""
    branches, scratch = (
        {name: ak.Array(values) for name, values in branches.items()},
        path.with_suffix(".partial"),
    )
    with uproot.recreate(scratch, compression=uproot.ZSTD(9)) as file:
        file.mktree("Events", {name: values.type.content for name, values in branches.items()}).extend(
            branches
        )
    scratch.replace(path)
