"""A background from the user's simulation."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, InitVar, dataclass, replace
from numbers import Real
from typing import Any, cast

from coffea_massfit.errors import InputError, MassFitWarning, SettingsError
from coffea_massfit.model.backgrounds.built_in import BUILT_IN, SOFT_EVENTS
from coffea_massfit.model.backgrounds.density import BackgroundDensity
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.merging import pooling_notes
from coffea_massfit.sample.normalisation import selected_cross_section, summary
from coffea_massfit.sample.records.provenance import Recipe, differences
from coffea_massfit.sample.variations import Member, as_variation, keeping_arrays, members_of, read_variations
from coffea_massfit.sample.weights import effective_size
from coffea_massfit.settings.selection import DATA_ONLY

_FB_PER_PB = 1000
_RESERVED = ("signal", "other", SOFT_EVENTS, *(kind.name for kind in BUILT_IN))
_FILE_LAYOUT = {
    "ntuple": True,
    "hook": True,
    "lumi_mask": True,
    "detector": True,
    "is_toy": True,
    "selection": DATA_ONLY,
}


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


@pickled_by_name
@dataclass(frozen=True, eq=False)
class Background:
    """Simulated events that are not signal, for ``fit``.

    The fit learns from them the dileptons' masses, the shares of Z bosons and of real MET, and how
    much of a cascade they hold. The simulation's own size widens the uncertainty of the yield.

    Attributes:
        sample: The events, with the selection and the topology of your data. Weights may be negative.
        name: Its key in ``Result.yields``.
        expected: The number of events that you expect in the fitted sample. Without it, the yield is free.
        uncertainty: Of ``expected``, as a fraction.
        cross_section: In pb, before any cut; by default the ``xsec`` in the fileset's metadata.
        luminosity: In 1/fb. With the cross-section, it sets ``expected``.
        sum_of_weights: Of all the events that were generated, if the files do not tell.
        variations: Other shapes of it, by name: each a sample, an (up, down) pair or a ``Variation``. How
            far they move the masses becomes an uncertainty. Other weights change the expected yield too.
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
    uncertainty: float = 0.0
    cross_section: InitVar[float | None] = None
    luminosity: InitVar[float | None] = None
    sum_of_weights: InitVar[float | None] = None
    variations: Mapping[str, Any] | None = None

    def __post_init__(
        self, cross_section: float | None, luminosity: float | None, sum_of_weights: float | None
    ) -> None:
        what = f"the background {self.name!r}"
        if not isinstance(self.name, str) or not self.name.strip() or self.name in _RESERVED:
            raise SettingsError(f"{what} needs another name: any text but {', '.join(_RESERVED)}")
        if not isinstance(self.sample, Sample):
            raise SettingsError(
                f"{what} needs a Sample, not a {type(self.sample).__name__}; select or load one first"
            )
        if len(self.sample) == 0:
            raise InputError(
                f"{what} is empty: no event passed the selection. Leave it out, or simulate more."
            )
        if not (total := self.sample.column("weight").sum()) > 0:
            raise InputError(f"the weights of {what} add up to {total:g}, and must add up to more than zero")
        stated = {"cross_section": cross_section, "luminosity": luminosity, "sum_of_weights": sum_of_weights}
        for name, value in stated.items():
            if value is not None and not (_is_number(value) and value > 0):
                raise SettingsError(f"{what} needs a positive {name}, not {value!r}")
        if (cross_section and not luminosity) or (luminosity and self.expected is not None):
            raise SettingsError(f"{what} takes either expected, or both cross_section and luminosity")
        if luminosity:
            expected = expected_events(self.sample, luminosity, cross_section, sum_of_weights, what)
            object.__setattr__(self, "expected", expected)
        if cross_section or sum_of_weights:
            object.__setattr__(self, "sample", _with_stated(self.sample, cross_section, sum_of_weights))
        if self.expected is not None and not (_is_number(self.expected) and self.expected > 0):
            raise SettingsError(f"{what} needs a positive number of expected events, not {self.expected!r}")
        if not _is_number(self.uncertainty) or not 0 <= self.uncertainty <= 2:
            raise SettingsError(
                f"the uncertainty of {what} is a fraction between 0 and 2, not {self.uncertainty!r}"
            )
        if self.uncertainty and self.expected is None:
            raise SettingsError(f"{what} has an uncertainty but no expected yield")
        varied = {name: as_variation(own) for name, own in read_variations(self.variations).items()}
        sample, varied = keeping_arrays(self.sample, varied)
        object.__setattr__(self, "sample", sample)
        object.__setattr__(self, "variations", varied or None)
        self.members()  # raises now
        for note in pooling_notes(self.sample) if self.sample.cutflow else ():
            warnings.warn(f"In {what}: {note}", MassFitWarning, stacklevel=3)

    @property
    def effective_events(self) -> float:
        """The number of equal weights that would be as precise as the simulation."""
        return effective_size(self.sample.column("weight"))

    def members(self) -> dict[str, tuple[str, list[Member]]]:
        """By variation, how it combines, and its samples or its factors on the weights."""
        varied = (self.variations or {}).items()
        return {name: (own.combine, members_of(name, own, self.sample)) for name, own in varied}

    def describe(self) -> dict[str, Any]:
        """As a result's provenance names it."""
        return {
            "name": self.name,
            "expected": self.expected and float(self.expected),
            "uncertainty": float(self.uncertainty),
            "n_events": len(self.sample),
            "effective_events": self.effective_events,
            "inputs": [source.path for source in history_of(self.sample).sources],
            "datasets": summary(columns_of(self.sample), history_of(self.sample).sources, self.expected),
        } | ({"variations": list(self.variations)} if self.variations else {})


def yield_prior(
    background: Background, per_event: float, uncertainty: float | None = None
) -> tuple[float, float]:
    """The (a, b) of ν^a e^(−bν), for a fit in which an event has the weight ``per_event``.

    An ``uncertainty`` takes the place of the background's own.
    """
    if background.expected is None:
        return 0.0, 0.0
    uncertainty = background.uncertainty if uncertainty is None else uncertainty
    strength = 1 / (uncertainty**2 + 1 / background.effective_events)
    return strength, strength / (background.expected * per_event)


def require_like(simulated: Sample, recipe: Recipe, what: str) -> None:
    """Raises unless it was selected as the sample of ``recipe`` was. ``what`` names it."""
    mine = recipe.model_dump(exclude=cast(Any, _FILE_LAYOUT))
    theirs = recipe_of(simulated).model_dump(exclude=cast(Any, _FILE_LAYOUT))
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
            require_like(background.sample, recipe, f"the background {background.name!r}")
        elif not isinstance(background, BackgroundDensity):
            raise SettingsError(
                f"each background is a Background(sample, name=...), not a {type(background).__name__}"
            )
        if background.name in names:
            raise SettingsError(f"two backgrounds are named {background.name!r}")
        names.append(background.name)
    simulated = tuple(background for background in backgrounds if isinstance(background, Background))
    return simulated, tuple(
        background for background in backgrounds if isinstance(background, BackgroundDensity)
    )
