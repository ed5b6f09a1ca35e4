"""What the detector makes of each object: the jets' response, the MET's error, and the resolutions."""

from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import pseudorapidity, transverse
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.settings.base import Growing, Settings
from coffea_massfit.settings.topology import JET_KINDS

_LEAST_PT, _TYPICAL_PT = 10.0, 200.0
Fraction = Annotated[float, Field(ge=0, le=1)]


@pickled_by_name
class JetResponse(Growing):
    """ln(jet / quark) before the detector: three Gaussians, for a core, a shoulder and a tail.

    The low side is radiation that leaves the cone. The defaults describe anti-kT 0.4 quark jets;
    docs/constants.md says how they are measured. For another form, subclass it and replace ``gaussians``.

    Attributes:
        fractions: Each Gaussian's share. They add up to 1.
        means: Of ln(jet / quark).
        widths: Their standard deviations.
        slope: How much the first two means rise with ln(pT / 200 GeV); 0.
        eta_slope: How much they rise with |η| − 1; 0.
        offset: In GeV, what every jet gains besides, as from pile-up; 0.
        invisible_loss: The share of a jet's loss that neutrinos carry off, and so add to the MET; 0. Only
            chains of a jet and one lepton allow for it.
    """

    fractions: tuple[Fraction, Fraction, Fraction] = (0.68, 0.20, 0.12)
    means: tuple[float, float, float] = (-0.013, -0.125, -0.27)
    widths: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat] = (0.032, 0.13, 0.38)
    slope: Annotated[float, Field(ge=-0.3, le=0.3)] = 0.0
    eta_slope: Annotated[float, Field(ge=-0.3, le=0.3)] = 0.0
    offset: Annotated[float, Field(ge=-50, le=50)] = 0.0
    invisible_loss: Fraction = 0.0
    _added: ClassVar = ("invisible_loss",)

    @model_validator(mode="after")
    def _normalised(self) -> Self:
        if abs(sum(self.fractions) - 1) > 1e-6:
            raise SettingsError(f"the jet response's fractions must add up to 1, not {self.fractions}")
        return self

    @classmethod
    def perfect(cls) -> Self:
        """The jet is the quark. The fractions then only shape the parent's Breit-Wigner."""
        return cls(fractions=(0.62, 0.28, 0.10), means=(0, 0, 0), widths=(0, 0, 0))

    def gaussians(self, pt: Array, eta: Array) -> tuple[Any, Any, Any]:
        """The fractions, means and widths. Each broadcasts against (jets, 3).

        Args:
            pt: In GeV, shaped (jets, 1).
            eta: Shaped alike.
        """
        pt = np.maximum(pt, _LEAST_PT)
        shift = self.slope * np.log(pt / _TYPICAL_PT) + self.offset / (pt + abs(self.offset))
        shift = shift + self.eta_slope * (abs(eta) - 1)
        return self.fractions, shift * np.array([1, 1, 0]) + self.means, self.widths


def response_table(response: JetResponse, p4: Array) -> Array:
    """The fraction, mean and width of each Gaussian for jets ``p4``, shaped (..., 3 Gaussians, 3)."""
    flat = p4.reshape(-1, 1, 4)
    parts = response.gaussians(transverse(flat), pseudorapidity(flat))
    table = np.stack([np.broadcast_to(part, (len(flat), 3)) for part in parts], axis=-1).astype(float)
    is_valid = np.isfinite(table).all() and (table[..., ::2] >= 0).all()
    if not is_valid or not np.allclose(table[..., 0].sum(axis=1), 1):
        raise SettingsError(
            "a jet response needs fractions that add up to 1, and widths that are not negative"
        )
    return table.reshape(*p4.shape[:-1], 3, 3)


def measured_response(response: JetResponse, p4: Array) -> Array:
    """``response_table`` for measured jets, with the logarithms of the fractions.

    Where a mean changes with the measured pT, so does the density of that pT.
    """
    table, step = response_table(response, p4), 1e-3
    slope = (response_table(response, p4 * np.exp(step))[..., 1] - table[..., 1]) / step
    table[..., 0] = np.log(table[..., 0] * np.maximum(1 - slope, 0.1) + 1e-12)
    return table


def response_core(response: JetResponse, p4: Array) -> tuple[Array, Array]:
    """The mean and variance of ln(jet / quark) without its tail, each shaped like ``p4[..., 0]``."""
    shares, means, widths = np.moveaxis(response_table(response, p4)[..., :2, :], -1, 0)
    mean = np.average(means, axis=-1, weights=shares + 1e-9)
    variance = np.average((means - mean[..., None]) ** 2 + widths**2, axis=-1, weights=shares + 1e-9)
    return mean, variance


def draw_response(response: JetResponse, p4: Array, rng: np.random.Generator) -> Array:
    """A random jet / quark for each of the quarks ``p4``, which are shaped (events, 4)."""
    table = response_table(response, p4)
    part = (table[:, :2, 0].cumsum(axis=1) <= rng.random((len(p4), 1))).sum(axis=1)
    _, mean, width = table[np.arange(len(p4)), part].T
    return np.asarray(np.exp(rng.normal(mean, width)))


DEGREES, TAIL_DEGREES = 7, 3


@pickled_by_name
class MetModel(Settings):
    """The MET's noise: what is left of its error once that of the measured objects is taken out.

    For another form, subclass it and replace ``noise``.

    Attributes:
        stochastic: In √GeV. Times √HT, it adds in quadrature to ``Detector.met_soft``.
        tail: The share of events whose noise has a long tail, as in Student's t with 3 degrees of freedom.
    """

    stochastic: NonNegativeFloat = 0.0
    tail: Annotated[float, Field(ge=0, le=1)] = 0.0

    def noise(self, soft: float, ht: Array) -> Array:
        """The noise's standard deviation in each axis, in GeV, for each event.

        Args:
            soft: ``Detector.met_soft``.
            ht: Each event's scalar sum of the pT of the stored objects, in GeV.
        """
        return np.asarray(np.sqrt(soft**2 + self.stochastic**2 * ht))


def round_peak(radius2: Array, variance: Array | float, tail: float) -> Array:
    """The density in two dimensions, per GeV², of a round error with the scale ``variance`` in GeV².

    Its core is Student's t, and not the Gaussian that toys draw, so that the flaws of real events cost
    little. ``kinematics.met_factor.student`` is the same for any covariance.
    """
    inverse = 1 / (1 + radius2 / (DEGREES * variance))
    shape = (1 - tail) * inverse ** (1 + DEGREES / 2)
    shape += tail * TAIL_DEGREES / DEGREES * inverse ** (1 + TAIL_DEGREES / 2)
    return np.asarray(shape / (2 * np.pi * variance))


def share_beyond(radius2: float, variance: Array, tail: float) -> Array:
    """The integral of ``round_peak`` outside a radius."""
    inverse = 1 / (1 + radius2 / (DEGREES * variance))
    return np.asarray((1 - tail) * inverse ** (DEGREES / 2) + tail * inverse ** (TAIL_DEGREES / 2))


def draw_noise(model: MetModel, soft: float, ht: Array, rng: np.random.Generator) -> Array:
    """Random noise in GeV, shaped (events, 2)."""
    noise = rng.normal(size=(len(ht), 2)) * model.noise(soft, ht)[:, None]
    if model.tail:
        stretch = np.sqrt(DEGREES / rng.chisquare(TAIL_DEGREES, len(ht)))
        noise *= np.where(rng.random(len(ht)) < model.tail, stretch, 1)[:, None]
    return noise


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
        met_response: The measured MET over the true one; 1. For two short chains, whose leptons make much of
            the MET, it is the factor on the hadrons' part alone.
        met_soft: The MET's noise in each axis, in GeV; 12.
        met_scale: The MET's own relative error; 0.
        met_model: How the noise grows with an event's activity, and its tail.
        met_follows_objects: Whether the objects' errors enter the MET, as in a real detector.
        use_file_errors: Whether ``Muon_ptErr``, ``Electron_energyErr`` and the MET's covariance replace
            these figures, where a file has them.
        file_error_scales: The factors on those errors of electrons, of muons and of the MET's noise; 1.
        jet_response: What a jet keeps of its quark's energy, before the detector.
        bjet_response: The same for b jets. By default it is one that was measured for b quarks, or your own
            ``jet_response`` if you give one.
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


# The benchmark b_response measures it. Neutrinos from b hadrons make it lower and wider than a light quark's.
_B_JETS = JetResponse(
    fractions=(0.33, 0.34, 0.33),
    means=(-0.016, -0.128, -0.184),
    widths=(0.021, 0.10, 0.41),
    invisible_loss=0.5,
)


def response_for(kind: str, detector: Detector) -> JetResponse:
    """The response of one ``kind`` of visible particle."""
    if kind == "bjet" and detector.bjet_response is not None:
        return detector.bjet_response
    if kind == "bjet" and detector.jet_response == JetResponse():
        return _B_JETS
    return detector.jet_response if kind in JET_KINDS else JetResponse.perfect()


def user_classes(detector: Detector) -> list[str]:
    """The names of the user's own models in it, which are code that no file can hold."""
    parts = (detector.jet_response, detector.bjet_response, detector.met_model)
    return [type(part).__name__ for part in parts if type(part) not in (JetResponse, MetModel, type(None))]


def require_storable(detector: Detector, what: str) -> None:
    """Raises if a saved ``what`` would lose a part of the detector."""
    if classes := user_classes(detector):
        raise SettingsError(
            f"the model {classes[0]} is code, which a saved {what} cannot hold. Make it with a plain "
            "Detector, "
            "and give yours to fit as detector."
        )


def met_gain(detector: Detector) -> float:
    """The part of the MET's response that it does not owe to the jets' scale."""
    return detector.met_response / (detector.jet_scale if detector.met_follows_objects else 1.0)
