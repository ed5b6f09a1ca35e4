"""The fit, from top to bottom."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from coffea_massfit.files.addresses import PathLike
from coffea_massfit.inference.calibration.correction import Applied, calibrated, calibrated_detector
from coffea_massfit.inference.calibration.record import CALIBRATION, Calibration, read_calibration
from coffea_massfit.inference.checks.findings import diagnose, judged
from coffea_massfit.inference.checks.verdicts import run_checks
from coffea_massfit.inference.jet_scale import require_jet_scale, with_jet_scale_shift
from coffea_massfit.inference.results.parts import Finding
from coffea_massfit.inference.results.result import Result
from coffea_massfit.inference.search.minimisers import Minimum
from coffea_massfit.inference.search.searching import search
from coffea_massfit.inference.setup.building import build_model, distinct_events
from coffea_massfit.inference.setup.options import Options
from coffea_massfit.inference.summary import provenance, summarise
from coffea_massfit.inference.uncertainty.posterior import explore_posterior
from coffea_massfit.model.backgrounds.density import BackgroundDensity
from coffea_massfit.model.backgrounds.simulated import Background
from coffea_massfit.model.decays.spins import Spin
from coffea_massfit.model.objective import Objective
from coffea_massfit.sample.accumulator import Sample, columns_of, recipe_of
from coffea_massfit.settings.detector import Detector

_STARTED = (
    "The fit began at the given start and found the nearest minimum only. Leave out start for a full search."
)


def fit(
    sample: Sample,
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
    threads: int | None = None,
) -> Result:
    """Find the masses, with no starting values.

    The fit minimises the events' cost, plus a χ² for each constraint and each nuisance. The intervals
    are the central 68% of exp(−cost/2). Read ``valid`` and ``warnings`` before you quote them.

    Args:
        sample: The events. One that is repeated counts once.
        method: ``"likelihood"``, ``"chi2"``, the paper's ``"xi2"``, or ``"relative_xi2"``, which makes
            the paper's method work on real jets. The default is the likelihood, or χ² for a topology that
            the likelihood does not cover.
        hypothesis: The decay: ``"cascade"``, ``"three_body"`` (Y → ℓ ℓ N at once), ``"z_boson"``
            (Y → Z boson + N), ``"two_intermediates"`` (X > Xb), ``"two_parents"`` (Z > Zb) or
            ``"no_parent"`` (no jet makes a peak with Y).
        spin: The spins of Z, Y, X and N, which shape the decay angles: ``"SFSF"``, ``"FVFV"``, ``"FSFS"``,
            ``"FVFS"``, ``"FSFV"`` or ``"SFVF"``; or an ``AngularDistribution``. The default is isotropic.
        constraints: Measurements made on other events: each an ``Edge``, ``Edges``, ``Mass``,
            ``MassDifference``, or a function from the named masses to a χ².
        backgrounds: Your simulated ``Background`` samples, or a ``BackgroundDensity`` of your own.
            Dileptons from Z bosons need neither.
        detector: In the place of the one that the sample was selected with.
        uncertainties: Relative Gaussian uncertainties, such as 0.02, by nuisance: ``"jet_scale"``,
            ``"electron_scale"``, ``"muon_scale"``, ``"jet_resolution"``, ``"met_soft"`` and
            ``"met_response"``. The MET follows them, and the intervals include them. All but the jet scale
            are also fitted.
        calibration: A ``Calibration``, or the path of one.
        checks: Whether to test the events against the other hypotheses. The test for a cascade is
            always made.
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
        jet_scale_uncertainty: A fraction. It fills ``jet_scale_shift`` from two refits, and leaves the
            intervals alone.
        use_weights: Whether to honour the events' weights, which must not be negative.
        threads: For a large sample. The default is every core.

    Returns:
        The masses in GeV, with their intervals, checks and warnings.

    Examples:
        >>> import coffea_massfit as mf
        >>> sample = mf.generate((540, 177, 143, 96), 25, seed=1).sample()
        >>> [round(mass) for mass in mf.fit(sample, method="xi2").masses]
        [540, 177, 143, 96]
    """
    located = locate(
        sample,
        method=method,
        hypothesis=hypothesis,
        spin=spin,
        constraints=constraints,
        backgrounds=backgrounds,
        detector=detector,
        uncertainties=uncertainties,
        calibration=calibration,
        checks=checks,
        fixed=fixed,
        identical=identical,
        tie=tie,
        start=start,
        combinations=combinations,
        cap=cap,
        xi2_max=xi2_max,
        constraint_scale=constraint_scale,
        jet_scale_uncertainty=jet_scale_uncertainty,
        use_weights=use_weights,
        threads=threads,
    )
    return finish(located)


class Located(NamedTuple):
    """A fit that has found its ``minima``, with what it needs to finish."""

    model: Objective
    minima: list[Minimum]
    applied: Applied
    options: Options
    is_searched: bool
    checks: bool
    jet_scale_uncertainty: float | None
    notes: list[str]
    describe: Callable[[Objective], dict[str, Any]]


def locate(
    sample: Sample,
    *,
    constraints: Iterable[Any] = (),
    backgrounds: Any = (),
    calibration: Calibration | PathLike | None = None,
    checks: bool = True,
    fixed: Mapping[str, float] | None = None,
    tie: Iterable[str] = (),
    start: Any = None,
    jet_scale_uncertainty: float | None = None,
    comparable_with: Objective | None = None,
    **of_model: Any,
) -> Located:
    """The first half of ``fit``, with the same arguments: from the events to the calibrated minima.

    Its cost shares the reference of the one that it is ``comparable_with``.
    """
    tie = (tie,) if isinstance(tie, str) else tuple(tie)
    backgrounds = tuple(backgrounds) if isinstance(backgrounds, Iterable) else backgrounds
    options = Options(tie=tie, backgrounds=backgrounds, **of_model)
    require_jet_scale(jet_scale_uncertainty)
    sample, notes = distinct_events(sample)
    calibration = read_calibration(
        calibration,
        options.cost_type(recipe_of(sample), columns_of(sample)).name,
        options.decay(recipe_of(sample)).topology,
    )
    if calibration is not None:
        detector = calibrated_detector(calibration, options.detector, sample.detector)
        options = replace(options, detector=detector)
    model = build_model(sample, options, constraints, fixed)
    if start is not None:
        start, notes = model.cost.decay.read(start, "start"), [*notes, _STARTED]

    model, minima = search(model, start, comparable_with, options.constraint_scale)
    model, minima, applied = calibrated(model, minima, calibration, recipe_of(sample))
    describe = partial(provenance, sample, options=options, start=start, calibration=calibration)
    return Located(
        model, minima, applied, options, start is None, checks, jet_scale_uncertainty, notes, describe
    )


def finish(located: Located, *, is_rough: bool = False) -> Result:
    """The second half of ``fit``: the intervals, the checks and the verdict.

    If it ``is_rough``, the intervals come from the curvature alone.
    """
    applied = located.applied
    model, minima, posterior = explore_posterior(
        located.model,
        located.minima,
        searches=located.is_searched,
        propagated={CALIBRATION: applied.shifts},
        allows_bias=not (applied.is_calibrated and located.model.distortion is not None),
        is_rough=is_rough,
    )
    result = summarise(model, minima, posterior, applied)
    verdicts = run_checks(model, result, of_other_decays=located.checks)
    findings = [*diagnose(result, model, minima[0], located.options), *applied.findings]
    result = judged(result, verdicts, [*findings, *map(Finding, located.notes)])
    result = replace(result, provenance=located.describe(model))
    return with_jet_scale_shift(result, model, minima[0], located.jet_scale_uncertainty)
