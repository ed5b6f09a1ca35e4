"""Resolutions and the jet response."""

from typing import Annotated, Any, Self

from pydantic import Field, NonNegativeFloat, model_validator

from coffea_massfit.errors import SettingsError
from coffea_massfit.settings.base import Settings

Fraction = Annotated[float, Field(ge=0, le=1)]
Relative = Annotated[float, Field(ge=0, le=0.5)]


class JetResponse(Settings):
    """ln(jet / quark) before the detector: three Gaussians, for a core, a shoulder and a tail.

    The low side is radiation that leaves the cone. The defaults describe anti-kT 0.4 quark jets;
    docs/methods.md says how they were measured.

    Attributes:
        fractions: Each Gaussian's share. They add up to 1.
        means: Of ln(jet / quark).
        widths: Their standard deviations.
    """

    fractions: tuple[Fraction, Fraction, Fraction] = (0.68, 0.20, 0.12)
    means: tuple[float, float, float] = (-0.013, -0.125, -0.27)
    widths: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat] = (0.032, 0.13, 0.38)

    @model_validator(mode="after")
    def _normalised(self) -> Self:
        if abs(sum(self.fractions) - 1) > 1e-6:
            raise SettingsError(f"the jet response's fractions must add up to 1, not {self.fractions}")
        return self

    @classmethod
    def perfect(cls) -> Self:
        """The jet is the quark. The fractions then only shape the parent's Breit-Wigner."""
        return cls(fractions=(0.62, 0.28, 0.10), means=(0, 0, 0), widths=(0, 0, 0))


class Detector(Settings):
    """Relative momentum resolutions; the defaults suit CMS-like reconstructed objects.

    A jet's is ``jet_noise / pT ⊕ jet_stochastic / √pT ⊕ jet_constant``, and a muon's is
    ``muon ⊕ muon_slope · pT``.

    Attributes:
        jet_noise: In GeV; 3 by default.
        jet_stochastic: In √GeV; 0.9.
        jet_constant: 0.04.
        electron: 0.02.
        muon: 0.015.
        muon_slope: Per GeV; 10⁻⁴.
        other: That of photons and of any other object; 0.02.
        met_soft: The MET's noise in each axis, in GeV; 12.
        met_scale: The MET's own relative error; 0.
        met_follows_objects: Whether the objects' errors enter the MET, as in a real detector.
        use_file_errors: Whether ``Muon_ptErr``, ``Electron_energyErr`` and the MET's covariance replace
            these figures, where a file has them.
        jet_response: What a jet keeps of its quark's energy. A calibration replaces it.
        bjet_response: The same for b jets; by default that of the others.
        lost_jet: The expected share of chains whose jet is lost; 0.12. The fit adjusts it.
        parent_width: Γ/M of Z; 0.01.
    """

    jet_noise: NonNegativeFloat = 3.0
    jet_stochastic: NonNegativeFloat = 0.9
    jet_constant: Relative = 0.04
    electron: Relative = 0.02
    muon: Relative = 0.015
    muon_slope: NonNegativeFloat = 1e-4
    other: Relative = 0.02
    met_soft: NonNegativeFloat = 12.0
    met_scale: Relative = 0.0
    met_follows_objects: bool = True
    use_file_errors: bool = True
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
