"""What the detector makes of each object."""

from typing import Annotated, Any, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat

from coffea_massfit.errors import SettingsError
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.settings.base import Settings
from coffea_massfit.settings.jet_response import JetResponse
from coffea_massfit.settings.met_model import MetModel
from coffea_massfit.settings.topology import JET_KINDS

Response = Annotated[float, Field(ge=0.5, le=1.5)]
Relative = Annotated[float, Field(ge=0, le=0.5)]


@pickled_by_name
class Detector(Settings):
    """Responses and relative momentum resolutions. The defaults suit CMS-like reconstructed objects, and
    ``calibrate`` measures yours.

    A jet's is ``jet_noise / pT ⊕ jet_stochastic / √pT ⊕ jet_constant``, and a muon's is
    ``muon ⊕ muon_slope · pT``.

    Attributes:
        jet_noise: In GeV; 3 by default.
        jet_stochastic: In √GeV; 0.9.
        jet_constant: 0.04.
        jet_scale: What the detector reads of a jet; 1. The MET follows this, unlike ``jet_response``, so it
            is a part of ``met_response`` too.
        electron: 0.02.
        muon: 0.015.
        muon_slope: Per GeV; 10⁻⁴.
        other: That of photons and of any other object; 0.02.
        met_response: The measured MET over the true one; 1.
        met_soft: The MET's noise in each axis, in GeV; 12.
        met_scale: The MET's own relative error; 0.
        met_model: How the noise grows with an event's activity, and its tail.
        met_follows_objects: Whether the objects' errors enter the MET, as in a real detector.
        use_file_errors: Whether ``Muon_ptErr``, ``Electron_energyErr`` and the MET's covariance replace
            these figures, where a file has them.
        file_error_scales: The factors on those errors of electrons, of muons and of the MET's noise; 1.
        jet_response: What a jet keeps of its quark's energy, before the detector.
        bjet_response: The same for b jets; by default that of the others.
        lost_jet: The expected share of chains whose jet is lost; 0.12. The fit adjusts it.
        parent_width: Γ/M of Z; 0.01.
    """

    jet_noise: NonNegativeFloat = 3.0
    jet_stochastic: NonNegativeFloat = 0.9
    jet_constant: Relative = 0.04
    jet_scale: Response = 1.0
    electron: Relative = 0.02
    muon: Relative = 0.015
    muon_slope: NonNegativeFloat = 1e-4
    other: Relative = 0.02
    met_response: Response = 1.0
    met_soft: NonNegativeFloat = 12.0
    met_scale: Relative = 0.0
    met_model: MetModel = Field(default_factory=MetModel)
    met_follows_objects: bool = True
    use_file_errors: bool = True
    file_error_scales: tuple[PositiveFloat, PositiveFloat, PositiveFloat] = (1.0, 1.0, 1.0)
    jet_response: JetResponse = Field(default_factory=JetResponse)
    bjet_response: JetResponse | None = None
    lost_jet: Annotated[float, Field(gt=0, lt=1)] = 0.12
    parent_width: Relative = 0.01

    @classmethod
    def uniform(cls, resolution: float, **changes: Any) -> Self:
        """The paper's model: every object and the MET is scaled by its own N(1, ``resolution``).

        Args:
            resolution: A fraction, such as 0.05.
            **changes: Other attributes.
        """
        scaled = dict.fromkeys(("jet_constant", "electron", "muon", "other", "met_scale"), resolution)
        absent = dict.fromkeys(("jet_noise", "jet_stochastic", "muon_slope", "met_soft"), 0.0)
        perfect = {
            "met_follows_objects": False,
            "use_file_errors": False,
            "jet_response": JetResponse.perfect(),
            "lost_jet": 0.005,
        }
        return cls(**{**scaled, **absent, **perfect, **changes})


def response_for(kind: str, detector: Detector) -> JetResponse:
    """That of one ``kind`` of visible particle."""
    if kind == "bjet" and detector.bjet_response is not None:
        return detector.bjet_response
    return detector.jet_response if kind in JET_KINDS else JetResponse.perfect()


def own_classes(detector: Detector) -> list[str]:
    """The names of the user's own models in it, which are code that no file can hold."""
    parts = (detector.jet_response, detector.bjet_response, detector.met_model)
    return [type(part).__name__ for part in parts if type(part) not in (JetResponse, MetModel, type(None))]


def require_storable(detector: Detector, what: str) -> None:
    """Raises if a saved ``what`` would lose a part of the detector."""
    if own := own_classes(detector):
        raise SettingsError(
            f"the model {own[0]} is code, which a saved {what} cannot hold. Make it with a plain Detector, "
            "and give yours to fit as detector."
        )


def met_gain(detector: Detector) -> float:
    """The part of the MET's response that it does not owe to the jets' scale."""
    return detector.met_response / (detector.jet_scale if detector.met_follows_objects else 1.0)
