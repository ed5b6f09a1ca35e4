"""b-tag working points per CMS era: DeepJet's, and UParT's from 2024. docs/inputs.md gives the sources."""

from coffea_massfit.settings.base import choose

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
