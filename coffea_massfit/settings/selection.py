"""Which objects and events are kept."""

from typing import Any, Literal, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator

from coffea_massfit.errors import SettingsError
from coffea_massfit.settings.base import Settings
from coffea_massfit.settings.btag import working_point

MAX_JETS = 8
DATA_ONLY = {
    "lumi_mask",
    "triggers",
    "filters",
    "remove_duplicates",
    "is_data",
}  # simulation may differ in these


class Selection(Settings):
    """The cuts, in GeV. ``None`` turns a cut off.

    >>> Selection(jet_pt=50, era="2018").btag_threshold
    0.2783
    """

    electron_pt: NonNegativeFloat | None = 10.0
    electron_eta: PositiveFloat | None = 2.5
    electron_id: NonNegativeInt | None = 2
    electron_iso: PositiveFloat | None = None
    muon_pt: NonNegativeFloat | None = 10.0
    muon_eta: PositiveFloat | None = 2.4
    muon_id: Literal["loose", "medium", "tight"] | None = None
    muon_iso: PositiveFloat | None = 0.25
    jet_pt: NonNegativeFloat | None = 30.0
    jet_eta: PositiveFloat | None = 2.5
    jet_id: NonNegativeInt | None = None
    photon_pt: NonNegativeFloat | None = 20.0
    photon_eta: PositiveFloat | None = 2.5
    photon_id: NonNegativeInt | None = 1
    cleaning: PositiveFloat | None = 0.4
    btag: str | None = "btagDeepFlavB"
    btag_threshold: float = 0.4
    era: str | None = None
    working_point: Literal["loose", "medium", "tight"] = "medium"
    min_met: NonNegativeFloat | None = None
    z_veto: PositiveFloat | None = None
    z_window: PositiveFloat = 15.0
    max_jets: int = Field(default=4, ge=2, le=MAX_JETS)
    jet_mass: Literal["keep", "rescale_momentum", "rescale_energy"] = "keep"
    same_flavour: bool = False
    extra_lepton: bool = False
    triggers: tuple[str, ...] = ()
    filters: tuple[str, ...] = ()
    lumi_mask: str | None = None
    remove_duplicates: bool = True
    is_data: bool | None = None

    @model_validator(mode="before")
    @classmethod
    def _as_text(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        return {
            key: str(value) if key.lower() in ("era", "lumi_mask") and value else value
            for key, value in values.items()
        }

    @model_validator(mode="after")
    def _apply_era(self) -> Self:
        if self.era is None:
            return self
        era, tagger, threshold = working_point(self.era, self.working_point)
        preset = {"btag": tagger, "btag_threshold": threshold}
        for key, value in preset.items():
            if key in self.model_fields_set and getattr(self, key) != value:
                raise SettingsError(f"era {era!r} sets {key} to {value!r}; give either the era or {key}")
        self.__dict__.update(preset, era=era)
        return self

    @classmethod
    def uncut(cls, **changes: Any) -> Self:
        """e⁺e⁻μ⁺μ⁻ and two jets, with no other cut and no cleaning: for parton level."""
        cuts = [key for key in cls.model_fields if key.endswith(("_pt", "_eta", "_id", "_iso"))]
        return cls(**{**dict.fromkeys([*cuts, "cleaning", "btag"]), **changes})
