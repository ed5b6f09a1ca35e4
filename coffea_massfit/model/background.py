"""A background that the user declares, from simulation or from data."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, InitVar, dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.errors import InputError, MassFitWarning, SettingsError
from coffea_massfit.model.background_shapes import BUILT_IN, INCOMPLETE, SOFT_EVENTS, BackgroundDensity
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.columns import concatenate
from coffea_massfit.sample.merging import pooling_notes
from coffea_massfit.sample.normalisation import selected_cross_section, summary
from coffea_massfit.sample.provenance import Cutflow, Recipe, differences
from coffea_massfit.sample.variations import (
    Member,
    as_variation,
    keeping_arrays,
    members_of,
    read_variations,
    with_yields,
)
from coffea_massfit.sample.weights import effective_size
from coffea_massfit.settings.selection import DATA_ONLY

_FB_PER_PB = 1000
_RESERVED = ("signal", INCOMPLETE, SOFT_EVENTS, *(kind.name for kind in BUILT_IN))
_FILE_LAYOUT = {
    "ntuple": True,
    "hook": True,
    "lumi_mask": True,
    "detector": True,
    "is_toy": True,
}
_IDENTIFICATION = {"electron_id", "electron_iso", "muon_id", "muon_iso"}


def _is_number(value: Any) -> bool:
    """Whether it is a finite number, and no truth value."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(float(value))


def expected_events(
    sample: Sample, luminosity: float, cross_section: float | None, sum_of_weights: float | None, what: str
) -> float:
    """After the cuts, for a ``luminosity`` in 1/fb. ``what`` names the simulation in an error."""
    sources = history_of(sample).sources if sample.cutflow else ()  # a slice is no longer what they held
    try:
        kept = selected_cross_section(columns_of(sample), sources, cross_section, sum_of_weights)
    except SettingsError as error:
        raise SettingsError(f"{what}: {error}") from error
    if not kept > 0:
        raise InputError(f"the weights of {what} must add up to more than zero")
    return _FB_PER_PB * luminosity * kept


def _with_stated(sample: Sample, cross_section: float | None, sum_of_weights: float | None) -> Sample:
    """A single dataset records what the user says of it, so that the tables show that."""
    history = history_of(sample)
    if len({source.dataset for source in history.sources}) != 1:
        return sample
    sources = tuple(source.with_stated(cross_section, sum_of_weights) for source in history.sources)
    return Sample(columns_of(sample), recipe_of(sample), replace(history, sources=sources))


def read_rates(uncertainty: Any, process: str, what: str) -> dict[str, float]:
    """The relative uncertainties of a ``process``'s yield by name, from one fraction or from named ones."""
    is_named = isinstance(uncertainty, Mapping)
    sizes = uncertainty if is_named else {f"normalisation_{process}": uncertainty}
    for name, size in sizes.items():
        if not _is_number(size) or not -2 * is_named <= size <= 2 or not str(name).strip():
            raise SettingsError(f"the uncertainty of {what} is a fraction between 0 and 2, not {size!r}")
    return {str(name).strip(): float(size) for name, size in sizes.items() if size}


def _less_simulation(sample: Sample, subtracted: Iterable["Background"], what: str) -> Sample:
    """Weighted collision events, joined by simulated ones that count against them."""
    parts = [columns_of(sample)]
    for other in subtracted:
        if not isinstance(other, Background) or other.expected is None:
            raise SettingsError(f"what is subtracted from {what} is a Background with an expected yield")
        require_like(other.sample, recipe_of(sample), f"what is subtracted from {what}")
        if len(columns := columns_of(other.sample)):
            parts.append(replace(columns, weight=-columns.weight * other.expected / columns.weight.sum()))
    parts = [replace(part, is_data=np.full(len(part), k == 0)) for k, part in enumerate(parts)]
    return Sample(concatenate(parts), recipe_of(sample), replace(history_of(sample), cutflow=Cutflow()))


@pickled_by_name
@dataclass(frozen=True, eq=False)
class Background:
    """Events that are not signal, from simulation or from weighted collision data.

    The fit learns from them the dileptons' masses, the shares of Z bosons and of real MET, and how
    much of a cascade they hold. Their own limited number widens the uncertainty of the yield.

    Attributes:
        sample: The events, with the selection and the topology of your data. Weights may be negative. It may
            be empty in some categories, unless ``expected`` says otherwise.
        name: Its key in ``Result.yields``. Backgrounds of one name in several categories are one process.
        expected: The number of events that you expect in the fitted sample. Without it, each category fits
            its own yield.
        uncertainty: Of ``expected``, as a fraction. Or several by name, such as ``{"theory": 0.1,
            "statistics:2017": 0.05}``: one name is one parameter in all processes, a label that names a year
            or a category acts only there, and a negative size moves the other way.
        cross_section: In pb, before any cut; by default the ``xsec`` in the fileset's metadata.
        luminosity: In 1/fb. With the cross-section, it sets ``expected`` and ``normalised_to``.
        sum_of_weights: Of all the events that were generated, if the files do not tell.
        variations: Other versions of it, by name: each a sample, an (up, down) pair or a ``Variation``. They
            change its shape and its yield.
        free: Whether the data decide one factor on ``expected``, which all categories share.
        from_data: Whether the events are weighted collision data, as for fake leptons. Their sum of weights
            is then ``expected``, and they may have other cuts on the leptons' identification and isolation.
        subtract: For a background from data, simulated ones that its events hold too. Each is a
            ``Background`` with the same weighting applied, and its expected yield is taken off.
        normalised_to: The luminosity in 1/fb that ``expected`` rests on, and whose uncertainty it takes.

    Examples:
        >>> import coffea_massfit as mf
        >>> other = mf.generate((900, 420, 300, 60), 200, seed=1, smearing=0.05).sample()
        >>> mf.Background(other, name="other chain", expected=20, uncertainty=0.3).name
        'other chain'
    """

    sample: Sample
    name: str = "background"
    _: KW_ONLY
    expected: float | None = None
    uncertainty: float | Mapping[str, float] = 0.0
    cross_section: InitVar[float | None] = None
    luminosity: InitVar[float | None] = None
    sum_of_weights: InitVar[float | None] = None
    variations: Mapping[str, Any] | None = None
    free: bool = False
    from_data: bool = False
    subtract: InitVar[Iterable["Background"]] = ()
    normalised_to: float | None = None

    def __post_init__(
        self,
        cross_section: float | None,
        luminosity: float | None,
        sum_of_weights: float | None,
        subtract: Iterable["Background"],
    ) -> None:
        what, subtracted = (
            f"the background {self.name!r}",
            list(subtract) if isinstance(subtract, Iterable) else [subtract],
        )
        if not isinstance(self.name, str) or not self.name.strip() or self.name in _RESERVED:
            raise SettingsError(f"{what} needs another name: any text but {', '.join(_RESERVED)}")
        if not isinstance(sample := self.sample, Sample):
            raise SettingsError(
                f"{what} needs a Sample, not a {type(sample).__name__}; select or load one first"
            )
        stated = {"cross_section": cross_section, "luminosity": luminosity, "sum_of_weights": sum_of_weights}
        for name, value in (
            stated | {"number of expected events": self.expected, "normalised_to": self.normalised_to}
        ).items():
            if value is not None and not (_is_number(value) and (value > 0 or not len(sample))):
                raise SettingsError(f"{what} needs a positive {name}, not {value!r}")
        if (cross_section and not luminosity) or (luminosity and self.expected is not None):
            raise SettingsError(f"{what} takes either expected, or both cross_section and luminosity")
        if any(stated.values()) if self.from_data else subtracted:
            raise SettingsError(
                f"{what} takes either from_data and subtract, or a cross_section and a luminosity"
            )
        if len(sample) == 0 and self.expected:
            raise InputError(
                f"{what} is empty: no event passed the selection. Leave it out, or simulate more."
            )
        if len(sample) == 0:
            vars(self).update(expected=0.0, variations=None, uncertainty=0.0)
            return
        if self.from_data and self.expected is None:
            sample = _less_simulation(sample, subtracted, what)
        if not (total := float(sample.column("weight").sum())) > 0:
            raise InputError(f"the weights of {what} add up to {total:g}, and must add up to more than zero")
        expected = self.expected or (total if self.from_data else None)
        expected = (
            expected_events(sample, luminosity, cross_section, sum_of_weights, what)
            if luminosity
            else expected
        )
        if (rates := self.rates) and expected is None:
            raise SettingsError(f"{what} has an uncertainty but no expected yield")
        varied = {name: as_variation(given) for name, given in read_variations(self.variations).items()}
        sample, varied = keeping_arrays(sample, varied)
        luminosities = (luminosity, self.normalised_to, *(other.normalised_to for other in subtracted))
        vars(self).update(
            sample=_with_stated(sample, cross_section, sum_of_weights)
            if cross_section or sum_of_weights
            else sample,
            expected=expected and float(expected),
            uncertainty=rates if isinstance(self.uncertainty, Mapping) else float(self.uncertainty),
            variations=varied or None,
            normalised_to=next((float(value) for value in luminosities if value), None),
        )
        self.members()  # raises now
        for note in pooling_notes(self.sample) if self.sample.cutflow else ():
            warnings.warn(f"In {what}: {note}", MassFitWarning, stacklevel=3)

    @property
    def effective_events(self) -> float:
        """The number of equal weights that would be as precise as its events."""
        return effective_size(self.sample.column("weight"))

    @property
    def rates(self) -> dict[str, float]:
        """The relative uncertainties of its yield, by name."""
        return read_rates(self.uncertainty, self.name, f"the background {self.name!r}")

    def members(self) -> dict[str, tuple[str, list[Member]]]:
        """By variation, how it combines, and its samples or its factors on the weights."""
        varied = (self.variations or {}).items()
        return {
            name: (variation.combine, members_of(name, variation, self.sample)) for name, variation in varied
        }

    def describe(self) -> dict[str, Any]:
        """The record of it in a result's provenance."""
        optional = {"variations": list(self.variations or ()), "free": self.free, "from_data": self.from_data}
        return {
            "name": self.name,
            "expected": self.expected,
            "uncertainty": math.hypot(*self.rates.values()),
            "n_events": len(self.sample),
            "effective_events": self.effective_events,
            "inputs": [source.path for source in history_of(self.sample).sources],
            "datasets": summary(columns_of(self.sample), history_of(self.sample).sources, self.expected),
        } | {key: value for key, value in optional.items() if value}


def rebuilt(background: Background, **changes: Any) -> Background:
    """The background with other fields. The user has heard what there is to say of its events."""
    with warnings.catch_warnings(action="ignore", category=MassFitWarning):
        return replace(background, **changes)


def varied_members(background: Background) -> dict[str, tuple[str, list[tuple[Member, float]]]]:
    """By variation, how it combines, and each member with its further factor on the yield."""
    return {
        name: (combine, with_yields((background.variations or {})[name], background.sample, members))
        for name, (combine, members) in background.members().items()
    }


def luminosity_share(background: Background) -> float:
    """The part of its yield that grows with the luminosity's true value. A subtraction's is negative."""
    if background.normalised_to is None or not background.from_data:
        return float(background.normalised_to is not None)
    weights = background.sample.column("weight")
    return float(weights @ ~background.sample.column("is_data") / weights.sum())


@pickled_by_name
class Control(NamedTuple):
    """A control region, as a fit needs it. It holds ``leakage`` signal events for each fitted one."""

    name: str
    n_events: int
    backgrounds: tuple[Background, ...]
    leakage: float = 0.0


def yield_prior(
    background: Background, per_event: float, uncertainty: float | None = None
) -> tuple[float, float]:
    """The (a, b) of ν^a e^(−bν), for a fit in which an event has the weight ``per_event``.

    An ``uncertainty`` takes the place of the background's own.
    """
    if background.expected is None or (background.free and uncertainty is None):
        return 0.0, 0.0
    uncertainty = math.hypot(*background.rates.values()) if uncertainty is None else uncertainty
    strength = 1 / (uncertainty**2 + 1 / background.effective_events)
    return strength, strength / (background.expected * per_event)


def require_like(simulated: Sample, recipe: Recipe, what: str, *, is_loose: bool = False) -> None:
    """Raises unless it was selected as the sample of ``recipe`` was. ``what`` names it.

    One that ``is_loose`` may identify its leptons otherwise.
    """
    ignored: Any = _FILE_LAYOUT | {"selection": DATA_ONLY | (_IDENTIFICATION if is_loose else set())}
    mine, theirs = (one.model_dump(exclude=ignored) for one in (recipe, recipe_of(simulated)))
    if mine["topology"] != theirs["topology"]:
        raise SettingsError(f"{what} has another topology than the sample")
    if changes := list(differences(mine, theirs)):
        raise SettingsError(f"the sample and {what} have different selections: {changes[0]}")


def read_backgrounds(
    given: Any, recipe: Recipe
) -> tuple[tuple[Background, ...], tuple[BackgroundDensity, ...]]:
    """A user's simulated backgrounds, and those that are densities."""
    backgrounds = tuple(given) if isinstance(given, Iterable) else () if given is None else (given,)
    names = list(_RESERVED)
    for background in backgrounds:
        if isinstance(background, Background):
            require_like(
                background.sample,
                recipe,
                f"the background {background.name!r}",
                is_loose=background.from_data,
            )
        elif not isinstance(background, BackgroundDensity):
            raise SettingsError(
                f"each background is a Background(sample, name=...), not a {type(background).__name__}"
            )
        if background.name in names:
            raise SettingsError(f"two backgrounds are named {background.name!r}")
        names.append(background.name)
    simulated = tuple(
        background
        for background in backgrounds
        if isinstance(background, Background) and len(background.sample)
    )
    return simulated, tuple(
        background for background in backgrounds if isinstance(background, BackgroundDensity)
    )
