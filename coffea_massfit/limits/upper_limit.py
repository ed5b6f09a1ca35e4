"""An upper limit, from top to bottom."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from coffea_massfit.errors import InputError, SettingsError, naming
from coffea_massfit.files.addresses import PathLike
from coffea_massfit.files.reading import read_json
from coffea_massfit.inference.fit import with_calibrations
from coffea_massfit.limits.cls import NOISY, likely_causes, upper_limit
from coffea_massfit.limits.histfactory import BinnedModel, workspace_of
from coffea_massfit.limits.record import BAD_FIT, Limit
from coffea_massfit.limits.templates import NO_SIGNAL, Channel, Process, channel, require_yields
from coffea_massfit.model.angles import Spin
from coffea_massfit.model.background import Background, expected_events, read_rates, require_like
from coffea_massfit.model.masses import named
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.resources import require_count
from coffea_massfit.sample.accumulator import Sample, history_of, recipe_of
from coffea_massfit.sample.merging import is_simulated_sample
from coffea_massfit.sample.normalisation import datasets
from coffea_massfit.sample.provenance import SUMS_IN_RUNS
from coffea_massfit.sample.variations import (
    Variation,
    as_variation,
    efficiency,
    generated_means,
    members_of,
    read_variations,
    with_yields,
)
from coffea_massfit.settings.detector import Detector
from coffea_massfit.setup.building import distinct_events
from coffea_massfit.setup.calibration import Calibration, require_counted_once
from coffea_massfit.setup.categories import (
    Description,
    Events,
    about,
    described,
    joined_rates,
    positive,
)
from coffea_massfit.setup.options import Options
from coffea_massfit.toys.pseudo_data import SIGNAL

TOYS = 10_000
_THREE_SIGMA = 1.35e-3


@pickled_by_name
@dataclass(frozen=True, eq=False)
class Signal:
    """Simulated signal at one set of masses, for an ``Analysis`` to calibrate on, plan with and set a limit
    on.

    Whatever differs between the categories is given by their names, or by their years.

    Attributes:
        sample: The events, under the cuts of your data. A control region needs none.
        masses: The true ones, in GeV.
        cross_section: In pb; by default the ``xsec`` in the fileset's metadata.
        sum_of_weights: Of all the events that were generated, if the files do not tell.
        uncertainty: Of its yield: a fraction, or several by name as for a ``Background``.
        variations: By name, as for ``calibrate``.
        cross_section_uncertainty: That of the prediction, as a fraction. It is drawn as a band, and is not in
            the limit.
    """

    sample: Sample | Mapping[str, Sample]
    masses: Any
    _: KW_ONLY
    cross_section: float | Mapping[str, float] | None = None
    sum_of_weights: float | Mapping[str, float] | None = None
    uncertainty: float | Mapping[str, Any] = 0.0
    variations: Mapping[str, Any] | None = None
    cross_section_uncertainty: float = 0.0

    def __post_init__(self) -> None:
        for sample in self.sample.values() if isinstance(self.sample, Mapping) else [self.sample]:
            if not isinstance(sample, Sample):
                raise SettingsError(
                    f"the simulated signal is a Sample, not a {type(sample).__name__}; select or "
                    "load one first"
                )
            if len(sample) and not sample.column("weight").sum() > 0:
                raise InputError("the weights of the simulated signal must add up to more than zero")
        if (positive(self.cross_section_uncertainty or None, "cross_section_uncertainty") or 0) >= 1:
            raise SettingsError(
                f"cross_section_uncertainty is a fraction below 1, not {self.cross_section_uncertainty!r}"
            )


class PlacedSignal:
    """A ``signal`` in the categories of an analysis: its samples, variations and yields by category."""

    def __init__(self, signal: Signal, description: Description) -> None:
        self.signal, self.description, scopes = signal, description, description.scopes
        regions, given = list(description.signal_regions), signal.sample
        if not isinstance(given, Mapping) and len(regions) > 1:
            raise SettingsError("simulated needs an entry for each of the categories, by name")
        samples = scopes.spread(given if isinstance(given, Mapping) else {regions[0]: given}, "simulated")
        self.given: dict[str, Sample] = {
            name: sample for name, sample in samples.items() if sample is not None
        }
        self.samples = {name: sample for name, sample in self.given.items() if len(sample)}
        self._sections, self._sums = (
            {
                name: positive(value, what)
                for name, value in scopes.spread(getattr(signal, what), what).items()
            }
            for what in ("cross_section", "sum_of_weights")
        )
        varied = {}
        for source, entry in read_variations(signal.variations).items():
            if isinstance(entry, Mapping):
                varied[source] = scopes.spread(
                    entry, f"the variation {source!r}", self.given.keys() & regions
                )
            else:  # every sample has its own weights of a name; other members belong to the signal region
                variation = as_variation(entry)
                is_named = all(isinstance(member, str) for member in variation.members)
                varied[source] = dict.fromkeys(self.samples if is_named else regions, variation)
        self.variations: dict[str, dict[str, Variation]] = {
            name: {
                source: as_variation(entry[name])
                for source, entry in varied.items()
                if entry.get(name) is not None
            }
            for name in self.samples
        }

    def require_everywhere(self) -> None:
        """Raises unless every signal region has a simulation, and each was selected as its data were."""
        for name in sorted(self.description.signal_regions.keys() - self.given.keys()):
            raise SettingsError(
                f"simulated needs an entry for each of the categories, by name; {name!r} has none"
            )
        for name, sample in self.given.items():
            with naming(name):
                require_like(
                    sample, recipe_of(self.description.categories[name].sample), "the simulated signal"
                )

    @property
    def is_selected(self) -> bool:
        """Whether any signal region has an event of it."""
        return bool(self.samples.keys() & self.description.signal_regions.keys())

    def cross_sections(self) -> dict[str, float]:
        """By category, in pb; none if no category has one."""
        found = {
            name: self._sections[name]
            or sum(dataset.cross_section or 0.0 for dataset in datasets(history_of(sample).sources))
            for name, sample in self.samples.items()
        }
        for name in (name for name, section in found.items() if any(found.values()) and not section):
            raise SettingsError(
                f"the signal has no cross_section in {name!r}, though it has one in other categories"
            )
        return found if any(found.values()) else {}

    def yields(self) -> dict[str, float]:
        """By category, the selected events: at its cross-section, or else at 1 pb. It needs the
        luminosities."""
        sections, found = self.cross_sections(), {}
        for name, sample in self.samples.items():
            luminosity = self.description.luminosity_of(name)
            with naming(name):
                found[name] = expected_events(
                    sample, luminosity, sections.get(name, 1.0), self._sums[name], "the simulated signal"
                )
        return found

    def in_signal_regions(self, by_category: Mapping[str, float]) -> float:
        """The sum of some numbers over the categories that are fitted."""
        return sum(value for name, value in by_category.items() if name in self.description.signal_regions)

    def shares(self) -> dict[str, float]:
        """By category, its events for one in the signal regions. Without luminosities, the weights tell."""
        sizes = {name: float(sample.column("weight").sum()) for name, sample in self.samples.items()}
        sizes = self.yields() if self.description.luminosities else sizes
        return {name: size / self.in_signal_regions(sizes) for name, size in sizes.items()}

    def normalisation(self) -> dict[str, float | None]:
        """The ``efficiency``, the ``luminosity`` and the ``predicted`` events of a limit."""
        description = self.description
        if not description.luminosities:
            if any(self._sections.values()):
                raise SettingsError("a cross_section needs a luminosity in 1/fb too")
            shares = {
                name: efficiency(sample, self._sums[name]) or 0.0 for name, sample in self.samples.items()
            }
            is_known = len(set(description.years.values())) == 1 and all(shares.values())
            return {"efficiency": self.in_signal_regions(shares) if is_known else None}
        sections, yields = self.cross_sections(), self.yields()
        per_pb = self.in_signal_regions(
            {name: size / sections.get(name, 1.0) for name, size in yields.items()}
        )
        return {
            "efficiency": per_pb / (1000 * description.luminosity),
            "luminosity": description.luminosity,
            "predicted": self.in_signal_regions(yields) if sections else None,
        }

    def processes(self) -> Iterator[tuple[str, Process]]:
        """Each category that has some of it, and its part there of a signal of one event."""
        description, given = self.description, self.signal.uncertainty
        is_by_category = isinstance(given, Mapping) and set(map(str, given)) <= description.scopes.known | {
            ""
        }
        sizes = (
            description.scopes.spread(given, "uncertainty")
            if is_by_category
            else dict.fromkeys(self.samples, given)
        )
        for name, share in self.shares().items():
            sample, category = self.samples[name], description.categories[name]
            with naming(name):
                rates = description.scopes.acting(name, read_rates(sizes[name] or 0.0, SIGNAL, "the signal"))
                errors = description.luminosity_errors[name] if description.luminosities else {}
                varied = {
                    source: (
                        variation.combine,
                        with_yields(
                            variation, sample, members_of(source, variation, sample, of_efficiency=True)
                        ),
                    )
                    for source, variation in self.variations[name].items()
                }
                of_backgrounds = (
                    source for background in category.backgrounds for source in background.variations or ()
                )
                require_counted_once(
                    category.uncertainties or {}, dict.fromkeys([*varied, *of_backgrounds], ())
                )
                yield name, Process(SIGNAL, sample, share, joined_rates(rates, errors, "the signal"), varied)

    def notes(self) -> Iterator[str]:
        """What a reader of the limit should know of the simulation."""
        for name in (name for name in self.description.signal_regions if name not in self.samples):
            yield about(name, "No simulated signal is selected, so its events are only counted.")
        for name, variations in self.variations.items():
            members = {
                m for variation in variations.values() for m in variation.members if isinstance(m, str)
            }
            for branch in sorted(members & SUMS_IN_RUNS.keys()):
                if generated_means(branch, self.samples[name]) is None:
                    yield (
                        f"The signal's files have no {SUMS_IN_RUNS[branch]}, so its {branch} also vary the "
                        "total cross-section, which makes the limit weaker than it need be."
                    )


def workspace_limit(workspace: Mapping[str, Any] | PathLike, *, n_toys: int = TOYS, seed: int = 0) -> Limit:
    """The 95% CLs upper limit on the parameter of interest of a HistFactory workspace.

    The statistic is the LHC's profile likelihood ratio q̃. Its distribution comes from asymptotic formulae if
    every count is large, and else from toys in each of which the nuisances are fitted. ``limit`` does no
    more than build a workspace and call this, so you can add a channel to ``limit.workspace`` and run it
    again. The parameter of interest may have any value from zero up, whatever its bounds.

    Args:
        workspace: pyhf's JSON, or the path of it, with any number of channels. Its first measurement is used.
            The modifiers may be ``normfactor``, ``normsys``, ``histosys``, ``staterror`` and ``shapesys``,
            with pyhf's default interpolations.
        n_toys: The number of toys, at least 2,000.
        seed: For the toys.

    Returns:
        A ``Limit`` without masses.

    Examples: >>> import coffea_massfit as mf >>> signal = {"name": "signal", "data": [1], "modifiers":
    [{"name": "mu", "type": "normfactor", "data": None}]} >>> workspace = { ...     "channels": [{"name": "a",
    "samples": [signal, {"name": "b", "data": [4], "modifiers": []}]}], ...     "observations": [{"name": "a",
    "data": [0]}], ...     "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": []}}],
    ... } >>> round(mf.workspace_limit(workspace).observed, 1) 3.0
    """
    content = copy.deepcopy(dict(workspace)) if isinstance(workspace, Mapping) else read_json(workspace)
    model = BinnedModel.of(content)
    found, notes = (
        upper_limit(model, require_count(n_toys, "n_toys", 2000), require_count(seed, "seed", 0)),
        [],
    )
    if found.goodness.value < BAD_FIT:
        notes.append(
            f"The backgrounds alone do not describe the data ({found.goodness}). {likely_causes(model)}"
        )
    if found.excess.value < _THREE_SIGMA or found.excess.is_bound:
        notes.append(
            "The data hold a clear excess of events like this signal, so the limit is weak. Fit them with "
            "mf.fit, and call mf.significance (massfit run --significance), which allows for the search "
            "over masses."
        )
    if found.noise > NOISY:
        notes.append(
            f"Few toys look like these data, so the observed limit is uncertain by {found.noise:.0%} or so."
        )
    return Limit(
        named((), ()),
        found.observed,
        found.expected,
        found.excess.value,
        found.calculator,
        content,
        notes=tuple(notes),
        p_value_is_bound=found.excess.is_bound,
        goodness=found.goodness.value,
        goodness_is_bound=found.goodness.is_bound,
    )


def _negative_bins(channels: Iterable[Channel]) -> Iterator[str]:
    for name, templates, _ in channels:
        for template in (template for template in templates if template.counts.min() < 0):
            fate = "counts as empty" if template.name == SIGNAL else "stays so, and lowers the total"
            yield about(
                name, f"{template.name} is negative in bin {template.counts.argmin() + 1}, which {fate}."
            )


def require_limit_inputs(description: Description) -> None:
    """Raises unless a limit can be set on such an analysis."""
    for name, category in description.categories.items():
        with naming(name):
            require_yields(category.backgrounds)
    for name in description.signal_regions if description.luminosities else ():
        description.luminosity_of(name)
    declared = {name for errors in description.luminosity_errors.values() for name in errors}
    acting = {
        name for category in description.categories.values() for b in category.backgrounds for name in b.rates
    }
    for name in sorted(declared - acting) if not description.luminosities else ():
        raise SettingsError(
            f"the uncertainty {name} acts on nothing, because nothing is normalised to a luminosity"
        )


def limit_on(
    description: Description, signal: Signal, options: Options, *, blind: bool, n_toys: int, seed: int
) -> Limit:
    """The limit on one signal in an analysis. If none of it is selected, the limit has no numbers."""
    require_limit_inputs(description)
    placed, regions = PlacedSignal(signal, description), description.signal_regions
    placed.require_everywhere()
    decay = options.decay(recipe_of(next(iter(regions.values())).sample))
    masses = decay.named(signal.masses, "true masses")
    facts: dict[str, Any] = {
        "masses": masses,
        "is_simulation": not blind
        and any(is_simulated_sample(c.sample) for c in description.categories.values()),
        "cross_section_uncertainty": float(signal.cross_section_uncertainty),
    }
    if not placed.is_selected:
        note = (
            f"At {' / '.join(f'{mass:g}' for mass in masses)} GeV {NO_SIGNAL}, so that point is not excluded."
        )
        return Limit(
            observed=None,
            expected=(),
            p_value=None,
            calculator="none",
            workspace={},
            efficiency=0.0,
            notes=(note,),
            **facts,
        )
    facts |= placed.normalisation()
    processes, channels = dict(placed.processes()), []
    for name, category in (description.categories | with_calibrations(regions, options)).items():
        with naming(name):
            data = (
                category.sample[:0] if blind or not category.sample else distinct_events(category.sample)[0]
            )
            channels.append(
                channel(name, replace(category, sample=data), processes.get(name), masses, options)
            )
    found = workspace_limit(workspace_of(channels, blind), n_toys=n_toys, seed=seed)
    notes = tuple(dict.fromkeys([*found.notes, *placed.notes(), *_negative_bins(channels)]))
    facts |= dict.fromkeys(("observed", "p_value", "goodness") * blind)
    return replace(found, notes=notes, **facts)


def limit(
    sample: Events,
    simulated: Sample | Mapping[str, Sample],
    true_masses: Any,
    *,
    backgrounds: Iterable[Background] = (),
    cross_section: float | Mapping[str, float] | None = None,
    cross_section_uncertainty: float = 0.0,
    luminosity: float | Mapping[str, float] | None = None,
    sum_of_weights: float | Mapping[str, float] | None = None,
    signal_uncertainty: float | Mapping[str, Any] = 0.0,
    uncertainties: Mapping[str, float] | None = None,
    variations: Mapping[str, Any] | None = None,
    detector: Detector | None = None,
    calibration: Calibration | PathLike | None = None,
    hypothesis: str = "cascade",
    spin: Spin = None,
    use_weights: bool = True,
    blind: bool = False,
    n_toys: int = TOYS,
    seed: int = 0,
) -> Limit:
    """The 95% CLs upper limit on the number of signal events in the signal regions, at one set of masses.

    The events are counted in bins of a ``Discriminant``, which the simulation alone chooses. A control region
    has one bin. The counts and all uncertainties make a HistFactory workspace, whose ``workspace_limit`` this
    is.

    Args:
        sample: The data, in which each event counts once; or categories, as for ``fit``. It may be empty.
        simulated: Signal events under the same cuts; for categories, a sample for each by name, though a
            control region needs none. Their shares follow their luminosities and efficiencies, or without
            luminosities their sums of weights.
        true_masses: Those of the simulated signal, in GeV.
        backgrounds: Every one that matters, each with an expected yield.
        cross_section: The signal's, in pb; by default the ``xsec`` in the fileset's metadata. It gives the
            limit on the signal strength. It may be given by year or by category.
        cross_section_uncertainty: That of the prediction, as a fraction, for the bands of the plots.
        luminosity: In 1/fb; for several years, by year or by category. It gives the limit on the
            cross-section.
        sum_of_weights: Of all the signal events that were generated, if the files do not tell; alike.
        signal_uncertainty: Of the signal's yield, as a fraction; by year or by category; or by name, as for a
            ``Background``.
        uncertainties: As for ``fit``, but without any default. They change the signal and the simulated
            backgrounds together.
        variations: Those of the signal, as for ``calibrate``; for categories, each may be given by name.
            A background has its own.
        detector: As for ``fit``.
        calibration: As for ``fit``. Only its detector is used.
        hypothesis: As for ``fit``.
        spin: As for ``fit``.
        use_weights: Whether to honour the simulation's weights, which may be negative.
        blind: Whether to give only the expected limits. No event of ``sample`` is then looked at.
        n_toys: The number of toys, at least 2,000.
        seed: For the toys.

    Examples:
        >>> import coffea_massfit as mf
        >>> signal = mf.generate((540, 177, 143, 96), 200, smearing=0.05).sample()
        >>> other = mf.generate((900, 420, 300, 60), 200, seed=1, smearing=0.05).sample()
        >>> rare = mf.Background(other, "other chain", expected=0.01)
        >>> round(mf.limit(signal[:0], signal, (540, 177, 143, 96), backgrounds=[rare]).observed)
        3
    """
    require_count(n_toys, "n_toys", 2000)
    require_count(seed, "seed", 0)
    common: dict[str, Any] = {
        "backgrounds": backgrounds,
        "uncertainties": uncertainties,
        "detector": detector,
        "calibration": calibration,
    }
    description = described(sample, luminosity=luminosity, use_weights=use_weights, **common)
    signal = Signal(
        simulated,
        true_masses,
        cross_section=cross_section,
        sum_of_weights=sum_of_weights,
        uncertainty=signal_uncertainty,
        variations=variations,
        cross_section_uncertainty=cross_section_uncertainty,
    )
    found = limit_on(
        description,
        signal,
        Options("likelihood", hypothesis, spin=spin),
        blind=blind,
        n_toys=n_toys,
        seed=seed,
    )
    if not found.expected:
        raise InputError(NO_SIGNAL)
    return found
