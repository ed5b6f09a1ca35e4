"""The description of an analysis: its years, regions, processes and uncertainties, checked once."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np

from coffea_massfit.errors import InputError, MassFitWarning, SettingsError, naming
from coffea_massfit.files.addresses import PathLike
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.background import Background, luminosity_share, read_backgrounds, rebuilt
from coffea_massfit.model.nuisances import LUMINOSITY, effect_of, read_nuisances
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.years import PLAIN, Scopes, by_year, unlabelled_year, years_of
from coffea_massfit.setup.calibration import Calibration


def positive(value: Any, what: str) -> float | None:
    """A user's positive number as a float, or None."""
    if value is not None and not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise SettingsError(f"{what} must be a positive number, not {value!r}")
    return None if value is None else float(value)


@pickled_by_name
@dataclass(frozen=True, eq=False)
class Category:
    """One region of one year, in an analysis of several. All share the masses.

    An option that is left out is that of ``fit``.

    Attributes:
        sample: The events, with their own selection. None may be in another category too.
        detector: As for ``fit``.
        calibration: As for ``fit``.
        backgrounds: As for ``fit``. Those with the same name in several categories share their
            ``uncertainty``, and ``"ttZ:2017"`` is one category's alone.
        uncertainties: As for ``fit``, and besides those. One name is one parameter in all categories, so
            ``"jet_scale"`` is shared and ``"jet_scale:2017"`` is not.
        use_weights: As for ``fit``.
        year: The data that it is a region of. A year's luminosity counts once, and a label such as that of
            ``"jet_scale:2017"`` acts on all its regions. Categories that state none are one year if they
            have read the same data and state no different luminosities.
        luminosity: That of its year, in 1/fb. One region of the year may state it for all.
        control: Whether it is a control region, whose events are only counted. It may have any selection,
            and needs an expected yield for each background.
        leakage: For a control region in a fit, the signal events that it holds for each one in the other
            regions. ``Analysis`` takes it from the simulated signal, as a limit does.

    Examples:
        >>> import coffea_massfit as mf
        >>> sample = mf.generate((540, 177, 143, 96), 40, smearing=0.03).sample()
        >>> first = mf.Category(sample[:20], uncertainties={"jet_scale:2017": 0.02})
        >>> result = mf.fit({"2017": first, "2018": sample[20:]})
        >>> result.n_events, result.categories["2018"].n_events
        (40, 20)
    """

    sample: Sample
    _: KW_ONLY
    detector: Detector | None = None
    calibration: Calibration | PathLike | None = None
    backgrounds: Any = ()
    uncertainties: Mapping[str, float] | None = None
    use_weights: bool | None = None
    year: str | None = None
    luminosity: float | None = None
    control: bool = False
    leakage: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.sample, Sample):
            raise SettingsError(
                f"a fit needs a Sample, not a {type(self.sample).__name__}; select or load one first"
            )
        if not isinstance(self.detector, Detector | None):
            raise SettingsError(f"detector must be a Detector, not a {type(self.detector).__name__}")
        given = () if self.backgrounds is None else self.backgrounds
        object.__setattr__(self, "backgrounds", tuple(given) if isinstance(given, Iterable) else (given,))
        object.__setattr__(self, "uncertainties", read_nuisances(self.uncertainties))
        object.__setattr__(self, "year", None if self.year is None else str(self.year))
        object.__setattr__(self, "luminosity", positive(self.luminosity, "luminosity"))
        if positive(self.leakage or None, "leakage") and not self.control:
            raise SettingsError("leakage is for a control region")


CATEGORY_OPTIONS = (
    "detector",
    "calibration",
    "backgrounds",
    "uncertainties",
    "use_weights",
)  # ``fit`` has these too
Events = Sample | Category | Mapping[str, Sample | Category]


def _identities(sample: Sample) -> list[Array]:
    """By event, keys of which one is the same for the same event under any selection and correction.

    Simulated events repeat their numbers freely, so those need the same MET or the same leptons too.
    """
    columns = columns_of(sample)
    numbers = np.column_stack([columns.run, columns.luminosity_block, columns.event]).astype(np.uint64)
    leptons = (columns.p4[..., 3] * (columns.flavour != 0)).max(axis=1)
    is_numbered = columns.is_data & (columns.event > 0) & (columns.run > 1)
    marks = columns.met[:, 0], np.where(is_numbered, 0.0, np.where(leptons > 0, leptons, columns.met[:, 1]))
    return [np.column_stack([numbers, mark.copy().view(np.uint64)]).view("V32").ravel() for mark in marks]


def _require_apart(samples: Mapping[str, Sample]) -> None:
    """Raises if an event is in two of them."""
    keys = {name: _identities(sample) for name, sample in samples.items()}
    for first, second in combinations(keys, 2):
        shared = np.any(
            [np.isin(first_keys, other) for first_keys, other in zip(keys[first], keys[second])], axis=0
        )
        if shared.any():
            run, event = (samples[first].column(name)[shared.argmax()] for name in ("run", "event"))
            raise InputError(
                f"the categories {first!r} and {second!r} share {shared.sum():,} events, such as event "
                f"{event} of run {run}. Make their selections exclusive."
            )


@dataclass(frozen=True, eq=False)
class Description:
    """What an analysis is. Every fit, limit and plan starts from one.

    Each of the ``categories`` has all its options, and only the backgrounds and the uncertainties that act
    there. As ``declared``, they still have the luminosity's uncertainties. ``years`` and
    ``luminosity_errors`` are by category, and the stated ``luminosities`` by year.
    """

    categories: dict[str, Category]
    declared: dict[str, Category]
    scopes: Scopes
    years: dict[str, str]
    luminosities: dict[str, float]
    luminosity_errors: dict[str, dict[str, float]]

    @property
    def signal_regions(self) -> dict[str, Category]:
        """The categories whose events are fitted."""
        return {name: category for name, category in self.categories.items() if not category.control}

    @property
    def control_regions(self) -> dict[str, Category]:
        """The categories whose events are only counted."""
        return {name: category for name, category in self.categories.items() if category.control}

    def lasting_year(self, category: str) -> str | None:
        """A category's year, in a form that holds once its data have been replaced."""
        return self.categories[category].year or unlabelled_year(self.years, category, self.scopes)

    def luminosity_of(self, category: str) -> float:
        """The luminosity of a category's year, in 1/fb; an error if none was stated."""
        if self.years[category] not in self.luminosities:
            place = f"the category {category!r}" if category else "the analysis"
            raise SettingsError(f"{place} needs a luminosity in 1/fb")
        return self.luminosities[self.years[category]]

    @property
    def luminosity(self) -> float:
        """The sum over the years that have a signal region, in 1/fb."""
        return sum({self.years[name]: self.luminosity_of(name) for name in self.signal_regions}.values())


def _read_same_data(first: Sample, second: Sample) -> bool:
    """Whether both have looked at some of the same entries of a file. An empty slice has looked at none."""
    mine, theirs = (
        history_of(sample).sources if len(sample) or sample.cutflow else () for sample in (first, second)
    )
    return bool(
        {(source.identity, source.start) for source in mine} & {(s.identity, s.start) for s in theirs}
    )


def _declared(category: Category) -> list[Background]:
    """The backgrounds that are events, and not densities."""
    return [background for background in category.backgrounds if isinstance(background, Background)]


def _luminosities(
    categories: Mapping[str, Category], years: Mapping[str, str], given: Mapping[str, float | None]
) -> dict[str, float]:
    """By year, the stated one in 1/fb. A background that was scaled to another is refused."""
    stated = [(name, f"the category {name!r}", category.luminosity) for name, category in categories.items()]
    stated += [(name, f"the signal{f' of {name!r}' * bool(name)}", value) for name, value in given.items()]
    found = by_year(years, stated, "luminosity")
    scaled = [
        (name, f"the background {background.name!r}", background.normalised_to)
        for name, category in categories.items()
        for background in _declared(category)
    ]
    try:
        by_year(years, [*stated, *scaled], "luminosity")
    except SettingsError as error:
        if found or any(category.year for category in categories.values()):
            raise
        warnings.warn(
            f"The backgrounds are given for different luminosities: {error}.", MassFitWarning, stacklevel=5
        )
    return found


def _luminosity_errors(
    categories: Mapping[str, Category], years: Mapping[str, str]
) -> dict[str, dict[str, float]]:
    """By category, the uncertainties of the luminosity that any region of its year declares."""
    declared = {name: category.uncertainties or {} for name, category in categories.items()}
    sizes = {
        key: by_year(
            years,
            [(name, repr(name), found.get(key)) for name, found in declared.items()],
            f"uncertainty {key}",
        )
        for found in declared.values()
        for key in found
        if effect_of(key) == LUMINOSITY
    }
    return {
        name: {key: size[year] for key, size in sizes.items() if size.get(year)}
        for name, year in years.items()
    }


def _completed(name: str, category: Category, common: Category, scopes: Scopes) -> Category:
    """The category with the ``common`` options that it does not set."""
    return replace(
        category,
        detector=category.detector or common.detector,
        calibration=None if category.control else category.calibration or common.calibration,
        backgrounds=category.backgrounds or common.backgrounds,
        uncertainties=scopes.acting(name, common.uncertainties or {}) | dict(category.uncertainties or {}),
        use_weights=next(
            flag for flag in (category.use_weights, common.use_weights, True) if flag is not None
        ),
    )


def with_rates(background: Background, rates: Mapping[str, float]) -> Background:
    """The background with just these uncertainties of its yield."""
    return background if rates == background.rates else rebuilt(background, uncertainty=rates)


def joined_rates(
    rates: Mapping[str, float], luminosity: Mapping[str, float], process: str
) -> dict[str, float]:
    """A process's own uncertainties, and those that it has from the ``luminosity``."""
    for name in sorted(rates.keys() & luminosity.keys()):
        raise SettingsError(
            f"{process} has the uncertainty {name} twice; declare it only under uncertainties"
        )
    return {**rates, **luminosity}


def _resolved(name: str, category: Category, scopes: Scopes, luminosity: Mapping[str, float]) -> Category:
    """The category without absent backgrounds, and with the ``luminosity``'s errors moved to the others."""
    simulated, densities = read_backgrounds(category.backgrounds, recipe_of(category.sample))
    lacking = [background.name for background in simulated if background.expected is None]
    if category.control and (densities or lacking or not category.backgrounds):
        culprit = (
            f"; {[*lacking, *(density.name for density in densities)][0]!r} has none"
            if category.backgrounds
            else ""
        )
        raise SettingsError(f"a control region needs backgrounds, each with an expected yield{culprit}")

    def resolved(background: Background) -> Background:
        share = luminosity_share(background)
        errors = {key: share * size for key, size in luminosity.items() if share}
        return with_rates(
            background, joined_rates(scopes.acting(name, background.rates), errors, repr(background.name))
        )

    nuisances = {
        key: size for key, size in (category.uncertainties or {}).items() if effect_of(key) != LUMINOSITY
    }
    return replace(category, backgrounds=(*map(resolved, simulated), *densities), uncertainties=nuisances)


def _require_consistent(categories: Mapping[str, Category]) -> None:
    """Raises unless the regions and the processes of one name fit together."""
    fitted = {name: category for name, category in categories.items() if not category.control}
    if not fitted:
        raise SettingsError("every category is a control region; at least one must be fitted")
    (first, leading), *others = fitted.items()
    for name in (name for name, category in others if category.sample.topology != leading.sample.topology):
        raise SettingsError(f"the categories {first!r} and {name!r} have different topologies")
    processes = defaultdict[str, dict[str, Background]](dict)
    for name, category in categories.items():
        for background in _declared(category):
            processes[background.name][name] = background
    for process, parts in processes.items():
        present = {name: part for name, part in parts.items() if len(part.sample)}
        if not present:
            raise InputError(
                f"the background {process!r} is empty: no event passed the selection. Leave it out, "
                "or simulate more."
            )
        free = [name for name, part in present.items() if part.free]
        for name, part in present.items() if free and len(present) > 1 else ():
            if not part.free or part.expected is None:
                raise SettingsError(
                    f"the background {process!r} is free in {free[0]!r}, so it needs free=True and "
                    "an expected "
                    f"yield in {name!r}: one factor scales it everywhere"
                )


def described(given: Any, *, luminosity: Any = None, is_data: bool = True, **common: Any) -> Description:
    """Check a user's events, with the ``common`` options of ``Category``.

    A plain sample is the category named ``PLAIN``. The ``luminosity`` is one number, or one by year or by
    category. Only if the events ``is_data`` must the categories be exclusive.
    """
    given = given if isinstance(given, Mapping) else {PLAIN: given}
    if list(given) != [PLAIN] and len({str(name).strip() for name in given} - {""}) < max(len(given), 1):
        raise SettingsError("a fit of categories needs at least one, and a name of its own for each")
    found = {
        str(name): entry if isinstance(entry, Category) else Category(entry) for name, entry in given.items()
    }
    shared = Category(next(iter(found.values())).sample, **common)
    if len(found) > 1 and any(background.expected for background in _declared(shared)):
        raise SettingsError("a background's expected yield is for one category; give it to that Category")
    stated = {name: category.year for name, category in found.items()}
    scopes = Scopes.by(stated)
    for key in shared.uncertainties or {} if len(found) > 1 else ():
        if re.match(r"\d{4}", label := key.partition(":")[2]) and label not in scopes.known:
            warnings.warn(
                f"{key} names no year and no category, so it acts on all.", MassFitWarning, stacklevel=4
            )
    found = {name: _completed(name, category, shared, scopes) for name, category in found.items()}
    _require_consistent(found)
    if len(found) > 1 and is_data:
        _require_apart({name: category.sample for name, category in found.items() if len(category.sample)})
    numbers = {
        name: positive(value, "luminosity") for name, value in scopes.spread(luminosity, "luminosity").items()
    }
    years = years_of(
        stated,
        {name: numbers[name] or category.luminosity for name, category in found.items()},
        lambda first, second: is_data and _read_same_data(found[first].sample, found[second].sample),
    )
    if len(set(years.values())) > 1 and luminosity is not None and not isinstance(luminosity, Mapping):
        raise SettingsError(
            f"luminosity needs an entry for each of {', '.join(dict.fromkeys(years.values()))}, by name"
        )
    luminosities, errors, resolved = (
        _luminosities(found, years, numbers),
        _luminosity_errors(found, years),
        {},
    )
    for name, category in found.items():
        with naming(name):
            resolved[name] = _resolved(name, category, scopes, errors[name])
    return Description(resolved, found, scopes, years, luminosities, errors)


def first_fitted(given: Any) -> Sample:
    """The sample of the first category that is no control region."""
    return next(iter(described(given, is_data=False).signal_regions.values())).sample


def about(name: str, sentence: str) -> str:
    """A sentence that says which category it is about, if that has a name."""
    return sentence if name == PLAIN else f"In the category {name}: {sentence}"
