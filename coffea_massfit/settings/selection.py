"""Which objects and events are kept, with the b-tag working points that docs/inputs.md sources."""

from typing import Any, Literal, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator

from coffea_massfit.errors import SettingsError
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.settings.base import Settings, choose

_LEVELS = ("loose", "medium", "tight")
_THRESHOLDS = {
    "2016preVFP": (0.0508, 0.2598, 0.6502),
    "2016postVFP": (0.0480, 0.2489, 0.6377),
    "2017": (0.0532, 0.3040, 0.7476),
    "2018": (0.0490, 0.2783, 0.7100),
    "2022": (0.0583, 0.3086, 0.7183),
    "2022EE": (0.0614, 0.3196, 0.7300),
    "2023": (0.0479, 0.2431, 0.6553),
    "2023BPix": (0.0480, 0.2435, 0.6563),
    "2024": (0.0246, 0.1272, 0.4648),
    "2025": (0.0246, 0.1272, 0.4648),  # those of 2024, until it has its own
}
ERAS = tuple(_THRESHOLDS)


def working_point(era: str, level: str) -> tuple[str, str, float]:
    """The era's proper name, its tagger and the threshold."""
    era = choose("era", era, _THRESHOLDS)
    return era, "btagUParTAK4B" if era >= "2024" else "btagDeepFlavB", _THRESHOLDS[era][_LEVELS.index(level)]


MAX_JETS = 8
DATA_ONLY = {
    "lumi_mask",
    "triggers",
    "filters",
    "remove_duplicates",
    "is_data",
}  # simulation may differ in these


@pickled_by_name
class Selection(Settings):
    """The cuts, in GeV. ``None`` turns a cut off.

    Attributes:
        electron_pt: The lowest; 10 by default.
        electron_eta: The largest |η|; 2.5.
        electron_id: The lowest ``cutBased``; 2. A branch that is true or false must be true.
        electron_iso: The largest ``pfRelIso03_all``; none.
        muon_pt: The lowest; 10.
        muon_eta: The largest |η|; 2.4.
        muon_id: ``"loose"``, ``"medium"`` or ``"tight"``; none.
        muon_iso: The largest ``pfRelIso04_all``; 0.25.
        jet_pt: The lowest; 30.
        jet_eta: The largest |η|; 2.5.
        jet_id: The bits of ``jetId`` that must be set: 2 is tight, and 6 adds the lepton veto; none. In
            NanoAOD v12 they are corrected with the energy fractions, and from v13 computed from those.
        photon_pt: The lowest, in topologies with photons; 20.
        photon_eta: The largest |η|; 2.5.
        photon_id: The lowest ``cutBased``; 1.
        cleaning: Jets within this ΔR of a selected lepton are dropped; 0.4.
        btag: The jets' tagger; ``"btagDeepFlavB"``.
        btag_threshold: An event with a selected jet above it is vetoed; 0.4.
        era: A CMS era such as ``"2018"`` or ``"2024"``, which sets the two above.
        working_point: The era's ``"loose"``, ``"medium"`` (the default) or ``"tight"`` threshold.
        min_met: The lowest MET; none. The likelihood is normalised to it.
        z_veto: An event with a dilepton this close to the Z boson's mass is vetoed; none. Likewise.
        z_window: How close a dilepton must be to count as a topology's ``"zboson"``; 15.
        max_jets: How many leading jets are tried, from 2 to 8; 4.
        jet_mass: ``"keep"``, or ``"rescale_momentum"`` or ``"rescale_energy"`` to make jets massless.
        same_flavour: Whether to keep 4e and 4μ events too.
        extra_lepton: Whether to keep events with a fifth lepton.
        triggers: An event must pass one of those that its file has.
        filters: It must pass all of these flags.
        lumi_mask: The path of a golden JSON, for collision data.
        remove_duplicates: Whether a collision event that several datasets hold counts once.
        is_data: Whether the events are collision data. By default the run numbers and weights decide.

    Examples:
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
        """e⁺e⁻μ⁺μ⁻ and two jets, with no other cut and no cleaning: for parton level.

        Args:
            **changes: Other attributes.
        """
        cuts = [key for key in cls.model_fields if key.endswith(("_pt", "_eta", "_id", "_iso"))]
        return cls(**{**dict.fromkeys([*cuts, "cleaning", "btag"]), **changes})
