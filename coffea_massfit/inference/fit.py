"""The fit, from top to bottom."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.errors import SettingsError, naming
from coffea_massfit.files.addresses import PathLike
from coffea_massfit.inference.checks import agreement, run_checks
from coffea_massfit.inference.findings import diagnose, judged
from coffea_massfit.inference.profiles import with_jet_scale_shift
from coffea_massfit.inference.results import CategoryResults, FitsAlone, Result
from coffea_massfit.inference.summary import provenance, summarise
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.angles import Spin
from coffea_massfit.model.background import Background
from coffea_massfit.model.background_shapes import BackgroundDensity
from coffea_massfit.model.constraints import Edge
from coffea_massfit.model.objective import Objective, is_smooth
from coffea_massfit.progress import reporter
from coffea_massfit.records import Finding
from coffea_massfit.sample.accumulator import Sample, recipe_of
from coffea_massfit.search.minimisers import Minimum
from coffea_massfit.search.searching import search
from coffea_massfit.search.starts import polished
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.years import PLAIN
from coffea_massfit.setup.building import (
    build_model,
    controls_of,
    cost_type_of,
    with_distinct_events,
)
from coffea_massfit.setup.calibration import (
    Calibration,
    calibrated_detector,
    read_calibration,
    require_counted_once,
    varied_effects,
)
from coffea_massfit.setup.categories import (
    CATEGORY_OPTIONS,
    Category,
    Events,
    about,
    described,
)
from coffea_massfit.setup.options import Options
from coffea_massfit.uncertainty.correction import Applied, calibrated, overcorrection
from coffea_massfit.uncertainty.posterior import explore_posterior
from coffea_massfit.uncertainty.sampling import IN_A_STUDY, QUOTED, Effort
from coffea_massfit.uncertainty.sources import Gathered, gathered, lacking_signal
from coffea_massfit.uncertainty.systematics import Leverage, noise_note, with_systematics

_STARTED = (
    "The fit began at the given start and found the nearest minimum only. Leave out start for a full search."
)


def fit(
    sample: Sample | Category | Mapping[str, Sample | Category],
    method: str | None = None,
    *,
    hypothesis: str = "cascade",
    spin: Spin = None,
    constraints: Iterable[Any] = (),
    backgrounds: Iterable[Background | BackgroundDensity] = (),
    detector: Detector | None = None,
    uncertainties: Mapping[str, float] | None = None,
    calibration: Calibration | PathLike | None = None,
    checks: bool = True,
    fixed: Mapping[str, float] | None = None,
    identical: bool = True,
    tie: Iterable[str] = (),
    start: Any = None,
    combinations: str = "best",
    cap: float | None = None,
    xi2_max: float | None = None,
    constraint_scale: float | None = None,
    jet_scale_uncertainty: float | None = None,
    use_weights: bool = True,
    built_in_backgrounds: bool = True,
    threads: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Find the masses, with no starting values.

    The fit minimises the events' cost, plus a χ² for each constraint. The intervals are the central 68% of
    exp(−cost/2), widened by the systematic uncertainties. Read ``valid`` and ``warnings`` before you quote
    them.

    Args:
        sample: The events, of which one that is repeated counts once. Or several years or channels that share
            the masses, each as a ``Category`` or a ``Sample`` under its name. Control regions are among them.
        method: ``"likelihood"``, ``"chi2"``, the paper's ``"xi2"``, or ``"relative_xi2"``, which makes
            the paper's method work on real jets. The default is the likelihood, or χ² for a topology that
            the likelihood does not cover.
        hypothesis: The decay: ``"cascade"``, ``"three_body"`` (Y → ℓ ℓ N at once), ``"z_boson"``
            (Y → Z boson + N), ``"two_intermediates"`` (X > Xb), ``"two_parents"`` (Z > Zb) or
            ``"no_parent"`` (no jet makes a peak with Y).
        spin: The spins of Z, Y, X and N, which shape the decay angles: ``"SFSF"``, ``"FVFV"``, ``"FSFS"``,
            ``"FVFS"``, ``"FSFV"`` or ``"SFVF"``; or an ``AngularDistribution``. The default is isotropic.
            ``"top"`` is the top quark's decay, with its leptons from taus, for the topology of that name.
        constraints: Measurements made on other events: each an ``Edge``, ``Edges``, ``Mass``,
            ``MassDifference``, or a function from the named masses to a χ².
        backgrounds: Your simulated ``Background`` samples, or a ``BackgroundDensity`` of your own.
            Dileptons from Z bosons need neither.
        detector: In the place of the one that the sample was selected with.
        uncertainties: Relative Gaussian uncertainties, such as 0.02, by nuisance: ``"jet_scale"``,
            ``"electron_scale"``, ``"muon_scale"``, ``"jet_resolution"``, ``"met_soft"`` and
            ``"met_response"``. The MET follows them, and the intervals include them. A label may follow a
            colon: ``"jet_scale:2017"`` is a parameter of its own, and only for a category of that name if
            there is one. Without a calibration, ``"met_response"`` and ``"jet_scale"`` have defaults that
            allow for an unknown detector. Your values replace them, and 0 says that the response is known.
            ``"luminosity"`` acts on the yields that are normalised to it.
        calibration: A ``Calibration``, or the path of one.
        checks: Whether to test the events against the other hypotheses, and the categories against
            each other. The test for a cascade is always made.
        fixed: Masses to hold, in GeV by name.
        identical: Whether both chains have the same masses. If not, the second has Z2, Y2 and so on.
        tie: With ``identical=False``, the masses that stay shared.
        start: Masses in GeV. The fit then finds the minimum nearest to them, instead of searching.
        combinations: For ξ², ``"best"`` takes each event's best combination, and ``"sum"`` adds all.
        cap: The most that one event adds to χ² (14 by default) or to ξ², in (100 GeV)⁴. For ξ² the
            default is no cap, or with constraints one chosen from the data; ``math.inf`` is no cap.
        xi2_max: The paper's cut: a larger total ξ², in (100 GeV)⁴, makes the result invalid.
        constraint_scale: The ξ² that counts as one unit of a constraint's χ², in (100 GeV)⁴. The
            default is the capped ξ² per degree of freedom, and at least (1% of Y²)².
        jet_scale_uncertainty: A fraction. It fills ``jet_scale_shift`` from two refits, for
            information only. To put the jet energy scale into the intervals, use ``uncertainties``.
        use_weights: Whether to honour the events' weights, which must not be negative.
        built_in_backgrounds: Whether the likelihood has its own backgrounds beside yours. Switch them off
            only if you have declared every one, as a limit assumes.
        threads: For a large sample. The default is every core.
        progress: By default a long fit shows a bar in a terminal or a notebook, and False silences it.
    Returns:
        The masses in GeV, with their intervals, checks and warnings.

    Examples:
        >>> import coffea_massfit as mf
        >>> sample = mf.generate((540, 177, 143, 96), 25, seed=1).sample()
        >>> [round(mass) for mass in mf.fit(sample, method="xi2").masses]
        [540, 177, 143, 96]
    """
    arguments = {name: value for name, value in locals().items() if name not in ("sample", "progress")}
    with reporter(progress, "Fitting"):
        return finish(locate(sample, **arguments))


class Located(NamedTuple):
    """A fit that has found its ``minima``, with what it needs to finish.

    The ``categories`` are those with events, and each has one of the ``applied``.
    """

    model: Objective
    minima: list[Minimum]
    categories: dict[str, Category]
    controls: dict[str, Category]
    names: tuple[str, ...]
    applied: list[Applied]
    options: Options
    start: Array | None
    notes: list[str]


def with_calibrations(categories: Mapping[str, Category], options: Options) -> dict[str, Category]:
    """Each with its calibration read and checked, and with the detector that this gives."""
    method, found = cost_type_of(categories, options).name, dict(categories)
    for name, category in categories.items():
        with naming(name):
            topology = options.decay(recipe_of(category.sample)).topology
            if (calibration := read_calibration(category.calibration, method, topology)) is not None:
                require_counted_once(category.uncertainties or {}, varied_effects(calibration))
                detector = calibrated_detector(calibration, category.detector, category.sample.detector)
                found[name] = replace(category, calibration=calibration, detector=detector)
    return found


def locate(sample: Events, *, beside: Located | None = None, **others: Any) -> Located:
    """The first half of ``fit``, with the same arguments: from the events to the calibrated minima.

    ``beside`` the fit of another decay, it shares that one's reference and starts from its masses. Its cost
    is then only resolved well enough to compare the two, until it is ``refined``.
    """
    description = described(sample, **{name: others.pop(name) for name in CATEGORY_OPTIONS if name in others})
    given, controls = description.signal_regions, description.control_regions
    options = Options(**others)
    categories, notes = with_distinct_events(given)
    categories = with_calibrations(categories, options)
    model = build_model(categories, options, controls_of(controls))
    for edge in (edge for edge in model.constraints if isinstance(edge, Edge)):
        if edge.category is not None and edge.category not in given:
            raise SettingsError(f"an edge names the category {edge.category!r}, which this fit does not have")
    start = None if options.start is None else model.cost.decay.read(options.start, "start")
    notes += [_STARTED] * (start is not None)
    if beside is not None and is_smooth(model):
        model = model.changed(cost=model.cost.at_level("comparable"))
    like = None if beside is None else (beside.model, beside.minima)
    model, minima = search(model, start, like, options.constraint_scale)
    model, minima, applied = calibrated(model, minima, categories)
    return Located(
        model,
        minima,
        categories,
        controls,
        tuple(description.categories),
        applied,
        options,
        start,
        notes,
    )


def refined(located: Located) -> Located:
    """The same fit with its cost resolved exactly."""
    if not is_smooth(located.model):
        return located
    model = located.model.changed(cost=located.model.cost.at_level("exact"))
    return located._replace(
        model=model, minima=polished(model, [minimum.point for minimum in located.minima])
    )


_NEGLIGIBLE = 0.1  # of a mass's error, to which such a shift adds half a per cent


def _alone(located: Located, name: str) -> Result:
    """The fit of one category by itself, without the constraints, which belong to no category."""
    options = replace(
        located.options,
        method=located.model.cost.kind.name,
        constraints=(),
        start=None,
        checks=False,
        jet_scale_uncertainty=None,
    )
    events = (
        {name: located.categories[name], **located.controls} if located.controls else located.categories[name]
    )
    return finish(locate(events, **vars(options)))


def _of_categories(located: Located, result: Result, sources: Gathered) -> Iterator[Finding]:
    """The findings on each category's calibration and on the variations of its backgrounds."""
    names, posterior = located.model.cost.decay.masses, result.posterior
    for (name, category), applied, shifts in zip(
        located.categories.items(), located.applied, sources.backgrounds
    ):
        yield from applied.findings
        found = list[Finding]()
        if posterior is not None:
            errors = np.sqrt(np.diag(posterior.covariance(posterior.draws[:, : len(names)])))
            found += [
                Finding(noise_note(label, shift, names))
                for label, shift in shifts.items()
                if shift.is_noise and (np.array(shift.size) > _NEGLIGIBLE * errors).any()
            ]
            found += overcorrection(applied, result.live().values[: len(names)], errors)
        found += lacking_signal(category.backgrounds, applied.variations)
        yield from (finding._replace(message=about(name, finding.message)) for finding in found)


def fit_in_study(sample: Events, *, has_allowances: bool = True, **options: Any) -> Result:
    """``fit`` as one of many, on one thread and with fewer draws."""
    return finish(locate(sample, **{"threads": 1, **options}), IN_A_STUDY, has_allowances=has_allowances)


def finish(located: Located, effort: Effort | None = QUOTED, *, has_allowances: bool = True) -> Result:
    """The second half of ``fit``: the intervals, the checks and the verdict.

    Without any ``effort``, the intervals come from the curvature alone. A calibration's own fits measure what
    others allow for, so none of them ``has_allowances``.
    """
    model, minima, categories, applied = located.model, located.minima, located.categories, located.applied
    posterior, spread, sources = None, None, Gathered([], [{} for _ in categories], [{} for _ in categories])
    if model.cost.kind.is_probabilistic:
        leverage = Leverage(model, minima[0].point)
        sources = gathered(leverage, list(categories.values()), applied, has_allowances=has_allowances)
        if sources.systematics:
            model, minima, spread = with_systematics(model, minima, leverage, sources.systematics)
        minima, posterior = explore_posterior(
            model, minima, spread, searches=located.start is None, effort=effort
        )
    recorded = provenance(categories, model, located.options, located.start, sources)
    result = replace(
        summarise(model, minima, posterior, applied), provenance=recorded | {"notes": located.notes}
    )
    verdicts = run_checks(model, result, of_other_decays=located.options.checks)
    if located.names != (PLAIN,):
        alone = FitsAlone(partial(_alone, located))
        result = replace(result, categories=CategoryResults(located.names, result.live(), alone))
        if located.options.checks and len(categories) > 1:
            verdicts.append(agreement(result.live(), alone, spread.tension if spread else 0.0))
    findings = [
        *diagnose(result, model, minima[0], located.options),
        *_of_categories(located, result, sources),
    ]
    result = judged(result, verdicts, [*findings, *map(Finding, located.notes)])
    return with_jet_scale_shift(result, model, minima[0], located.options.jet_scale_uncertainty)
