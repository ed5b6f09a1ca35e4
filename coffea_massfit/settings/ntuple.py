"""Where a file keeps its objects: the branch map."""

from typing import Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from coffea_massfit.errors import SettingsError
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.settings.base import Growing, Settings


@pickled_by_name
class ObjectBranches(Settings):
    """One collection's branches: pt, eta, phi with mass or energy, or px, py, pz, energy."""

    pt: str | None = None
    eta: str | None = None
    phi: str | None = None
    mass: str | None = None
    px: str | None = None
    py: str | None = None
    pz: str | None = None
    energy: str | None = None
    charge: str | None = None
    pdg_id: str | None = None
    id: str | None = None
    iso: str | None = None
    btag: str | None = None
    pt_error: str | None = None
    energy_error: str | None = None

    @model_validator(mode="after")
    def _has_momentum(self) -> Self:
        if not (all((self.pt, self.eta, self.phi)) or all((self.px, self.py, self.pz))):
            raise SettingsError("a collection's branch map needs pt, eta and phi, or px, py and pz")
        return self


@pickled_by_name
class MetBranches(Settings):
    """The missing momentum's branches: pt and phi, or px and py, and optionally its covariance."""

    pt: str | None = None
    phi: str | None = None
    px: str | None = None
    py: str | None = None
    cov_xx: str | None = None
    cov_xy: str | None = None
    cov_yy: str | None = None

    @model_validator(mode="after")
    def _has_momentum(self) -> Self:
        if not ((self.pt and self.phi) or (self.px and self.py)):
            raise SettingsError("the MET's branch map needs pt and phi, or px and py")
        return self


@pickled_by_name
class Ntuple(Growing):
    """The layout of the input files. Whatever is left out follows NanoAOD.

    Attributes:
        tree: Its name, if a ROOT file has several and none is Events.
        unit: Of momenta and masses: ``"GeV"`` or ``"MeV"``.
        jet: Branch names by role: pt, eta, phi with mass or energy, or px, py, pz and energy; id and btag.
        electron: Alike, with charge; pdg_id if the flavours share branches; id, iso and energy_error.
        muon: Alike, with pt_error.
        photon: Alike.
        met: pt and phi, or px and py; cov_xx, cov_xy and cov_yy.
        true_met: Alike, for the true MET of simulation. By default it is NanoAOD's ``GenMET``, or the sum
            of the invisible particles of a Delphes or Les Houches file. Only ``calibrate`` reads it.
        met_collection: A NanoAOD prefix such as ``"PuppiMET"``, or Delphes' ``"PuppiMissingET"``. In NanoAOD
            the default is the one that matches the jets.
        run: The branch of the run number.
        luminosity_block: That of the luminosity block.
        event: That of the event number.
        weight: That of the weight. The default is ``genWeight``, or Delphes' ``Event.Weight``.
        btag_bit: The bit that is the b tag, if the branch is a bit mask. For Delphes' ``Jet.BTag`` it is 0.
        invisible: The PDG codes of further invisible particles, for the MET of a Les Houches file and the
            true MET of Delphes. Neutrinos, and codes that belong to no Standard Model particle, need not be
            named.
        varied_weights: Branches of simulation with factors on each event's weight, or a list of them, such as
            ``"LHEScaleWeight"``. The sample keeps them, and a ``Variation`` can then name them.
    """

    tree: str | None = None
    unit: Literal["GeV", "MeV"] = "GeV"
    jet: ObjectBranches | None = None
    electron: ObjectBranches | None = None
    muon: ObjectBranches | None = None
    photon: ObjectBranches | None = None
    met: MetBranches | None = None
    true_met: MetBranches | None = None
    met_collection: str | None = None
    run: str | None = None
    luminosity_block: str | None = None
    event: str | None = None
    weight: str | None = None
    btag_bit: int | None = Field(default=None, ge=0, le=31)
    invisible: tuple[int, ...] = ()
    varied_weights: tuple[str, ...] = ()

    _added: ClassVar = ("invisible", "varied_weights")

    @model_validator(mode="after")
    def _leptons_have_charge(self) -> Self:
        for name, branches in (("electron", self.electron), ("muon", self.muon)):
            if branches is not None and branches.charge is None:
                raise SettingsError(f"the {name} branch map needs a charge")
        return self

    @property
    def is_delphes(self) -> bool:
        """Whether the MET is that of a Delphes file."""
        return self.met is not None and "MissingET" in (self.met.pt or "")

    @classmethod
    def delphes(cls, **changes: Any) -> Self:
        """Delphes output, whose leptons and photons are already identified and isolated.

        Args:
            **changes: Other attributes.
        """

        def collection(name: str, **extra: str) -> dict[str, str]:
            leaves = {"pt": "PT", "eta": "Eta", "phi": "Phi", **extra}
            return {role: f"{name}.{leaf}" for role, leaf in leaves.items()}

        layout = {
            "tree": "Delphes",
            "jet": collection("Jet", mass="Mass", btag="BTag"),
            "electron": collection("Electron", charge="Charge"),
            "muon": collection("Muon", charge="Charge"),
            "photon": collection("Photon"),
            # Not pt or px: DelphesSchema derives those as if MET were a magnitude in three dimensions.
            "met": {"pt": "MissingET.MET", "phi": "MissingET.Phi"},
        }
        return cls(**{**layout, **changes})
