"""Every source of systematic uncertainty in a fit, and how far it moves the masses."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.endpoints import EDGE, JET_SCALE, TOP_SCALE, UPPER_RATIO, dilepton_edge
from coffea_massfit.model.background import Background, varied_members
from coffea_massfit.model.costs import Allowance
from coffea_massfit.model.decay import Cascade
from coffea_massfit.model.fit_parameters import coordinates_around, valley
from coffea_massfit.model.masses import by_chain
from coffea_massfit.model.nuisances import effect_of, nonzero
from coffea_massfit.records import CALIBRATION, METHOD_BIAS, SHOWER, Finding
from coffea_massfit.sample.accumulator import Sample, recipe_of
from coffea_massfit.sample.candidates import jet_mask
from coffea_massfit.sample.variations import Member, varied_sample
from coffea_massfit.settings.topology import Topology
from coffea_massfit.setup.calibration import Calibration, VariationShift, named_effect, varied_effects
from coffea_massfit.setup.categories import Category
from coffea_massfit.setup.options import has_likelihood
from coffea_massfit.uncertainty.correction import Applied
from coffea_massfit.uncertainty.systematics import Leverage, Systematic, combined, gev_per_step, pull_of

UNKNOWN_DETECTOR = {"met_response": 0.05, "jet_scale": 0.03}  # from the benchmark unknown_detector
# The shower lowers all masses alike, as a lower scale of the jets does. The benchmark bias_sources measures
# it.
SHOWER_AS_NUISANCE = {"jet_scale": 0.015}
_LIGHT = 0.4  # N/X: below it, that response can move N by as much as N itself


def default_nuisances(category: Category) -> dict[str, float]:
    """The default nuisances of an uncalibrated category, for effects that the user has not stated."""
    if recipe_of(category.sample).knows_detector:
        return {}
    stated: set[str | None] = {effect_of(name) for name in category.uncertainties or {}}
    if not jet_mask(recipe_of(category.sample)).any():
        stated.add("jet_scale")
    if isinstance(category.calibration, Calibration):
        for name, effects in varied_effects(category.calibration).items():
            stated |= {named_effect(name), *effects}
    return {name: size for name, size in UNKNOWN_DETECTOR.items() if name not in stated}


def allowed_steps(topology: Topology, masses: Array, allowance: Allowance) -> Array:
    """Rows of independent steps in the coordinates of the plain cascade, at these ``masses``."""
    kinds = coordinates_around(topology, masses).kinds
    moved = (JET_SCALE, TOP_SCALE), (EDGE,), (UPPER_RATIO,)
    directions = [valley(topology, masses)[0], *(np.isin(kinds, kinds_moved) for kinds_moved in moved)]
    return np.asarray(np.array(allowance)[:, None] * directions)


def _off_the_bound(topology: Topology, masses: Array) -> Array:
    """A step up the valley that stands in for an unknown MET response, where N is so light that no slope can.

    The cost depends on N², so every slope in N vanishes at zero. The step raises Y and X by the response's
    error at a fixed edge, and fades as N grows.
    """
    space, chains = coordinates_around(topology, masses), by_chain(masses, topology)
    raised = masses.copy()
    for names, (*_, y, x, n) in zip(topology.masses, chains):
        rise = UNKNOWN_DETECTOR["met_response"] * y * max(1 - (n / x / _LIGHT) ** 2, 0)
        room = 1 - dilepton_edge(y, x, n) ** 2 / ((y + rise) ** 2 - (x + rise) ** 2)
        raised[[topology.names.index(name) for name in names]] = (
            y + rise,
            x + rise,
            (x + rise) * max(room, 0) ** 0.5,
        )
    return np.asarray(np.subtract(*space.points(np.array([raised, masses]))))


_FOLDS = 4  # of a simulation, each of which is left out in turn for the statistical error


def _costs(leverage: Leverage, k: int, name: str, sample: Sample, factor: float, fold: int | None) -> Array:
    """Category ``k``'s at the probes, with a background's shape from this ``sample`` without one ``fold``."""
    assert has_likelihood(leverage.model)
    cost, placing = leverage.model.near(leverage.point).cost.parts[k], leverage.model.cost.placings[k]
    # By event number, so that a varied copy loses the same events.
    numbers = sample.column("event") if sample.column("event").any() else np.arange(len(sample))
    is_kept = numbers % _FOLDS != fold
    kept = sample[is_kept] if sample.column("weight") @ is_kept > 0 else sample
    changed = cost.with_background(name, kept, factor, placing.apparent(leverage.values))
    return changed(placing.apparent(leverage.probes))


def _steps(
    leverage: Leverage,
    k: int,
    background: Background,
    members: Sequence[tuple[Member, float]],
    fold: int | None = None,
) -> Array:
    """The move of category ``k`` from the nominal shape to each member's, both without one ``fold``."""
    nominal, steps = _costs(leverage, k, background.name, background.sample, 1.0, fold), []
    for member in members:
        varied = _costs(leverage, k, background.name, *varied_sample(background.sample, *member), fold)
        steps.append(leverage.steps(pull_of(varied - nominal), leverage.shares[k])[0])
    return np.array(steps)


def background_shifts(leverage: Leverage, k: int) -> Iterator[tuple[str, str, VariationShift]]:
    """For each variation of a background of category ``k``: both their names, and its shift.

    The statistical error is the jackknife's of the member that moves the masses most.
    """
    for background in leverage.model.cost.parts[k].setup.backgrounds:
        for name, (combine, members) in varied_members(background).items():
            to_gev = gev_per_step(leverage.coordinates, leverage.point)
            shifts = _steps(leverage, k, background, members)
            largest = members[int(abs(shifts @ to_gev).max(axis=1).argmax())]
            folds = (
                np.vstack([_steps(leverage, k, background, [largest], fold) for fold in range(_FOLDS)])
                @ to_gev
            )
            errors = np.tile(np.sqrt(_FOLDS - 1) * folds.std(axis=0), (len(members), 1))
            yield background.name, name, combined(shifts, errors, combine, to_gev)


def lacking_signal(backgrounds: Iterable[Any], of_signal: Collection[str]) -> Iterator[Finding]:
    """A finding for each variation of the detector that the ``backgrounds`` have, and the signal has not."""
    names = (name for background in backgrounds for name in getattr(background, "variations", None) or ())
    for name in dict.fromkeys(names):
        if name not in of_signal and (effect := named_effect(name)):
            yield Finding(
                f"The variation {name} moves only the backgrounds, so its row is not the whole {effect}. "
                "Give the signal's variation to the calibration too."
            )


class Gathered(NamedTuple):
    """The ``systematics`` of a fit.

    For each category follow the ``defaults`` among its nuisances, and what the variations of its
    ``backgrounds`` do.
    """

    systematics: list[Systematic]
    defaults: list[dict[str, float]]
    backgrounds: list[dict[str, VariationShift]]


def _of_nuisances(leverage: Leverage, declared: Sequence[Mapping[str, float]]) -> Iterator[Systematic]:
    """A nuisance's effect is pooled over its categories, or their noise would seem to measure it."""
    for name in dict.fromkeys(name for of_category in declared for name in of_category):
        sizes = {k: of_category[name] for k, of_category in enumerate(declared) if name in of_category}
        pulls = np.sum([size * leverage.response(k, effect_of(name)) for k, size in sizes.items()], axis=0)
        per_unit = leverage.steps(pulls, np.array(list(sizes.values())) @ leverage.shares[list(sizes)])
        sigma = max(sizes.values())
        yield from (
            Systematic(name, name, k, size * per_unit, sigma, size / sigma) for k, size in sizes.items()
        )


def _of_calibration(
    leverage: Leverage, k: int, calibration: Calibration, applied: Applied
) -> Iterator[Systematic]:
    """A calibration's variations and its own error, which categories with the same simulation share."""
    yield from (Systematic(name, name, k, steps, 1.0) for name, steps in applied.variations.items())
    steps = [*applied.steps]
    for shift in applied.shifts if has_likelihood(leverage.model) else ():
        pull = np.sum([size * leverage.response(k, effect) for effect, size in shift.items()], axis=0)
        steps += [*leverage.steps(pull, leverage.shares[k])]
    if applied.share:
        steps += [*applied.share**0.5 * leverage.axes.T]
    if steps:
        yield Systematic(
            calibration.simulation or calibration.describe()["sha256"], CALIBRATION, k, np.array(steps)
        )


def gathered(
    leverage: Leverage, categories: Sequence[Category], applied: Sequence[Applied], *, has_allowances: bool
) -> Gathered:
    """The systematics of all ``categories``. If the fit ``has_allowances``, they stand in for a missing
    calibration.
    """
    cost = leverage.model.cost
    is_bare = [has_allowances and not correction.is_corrected for correction in applied]
    # The other methods have no nuisances, and allow for the detector together with their own bias.
    is_modelled = [bare and has_likelihood(leverage.model) for bare in is_bare]
    defaults = [
        default_nuisances(category) if flag else {} for category, flag in zip(categories, is_modelled)
    ]
    nuisances = [nonzero(category.uncertainties) | added for category, added in zip(categories, defaults)]
    found = Gathered([*_of_nuisances(leverage, nuisances)], defaults, [{} for _ in categories])
    showers = list[dict[str, float]]()
    for k, (category, correction, part) in enumerate(zip(categories, applied, cost.parts)):
        for background, name, shift in background_shifts(leverage, k):
            found.systematics.append(Systematic(name, name, k, np.array(shift.steps), 1.0))
            found.backgrounds[k][f"{name} of {background}"] = shift
        if isinstance(category.calibration, Calibration):
            found.systematics.extend(_of_calibration(leverage, k, category.calibration, correction))
        if is_bare[k] and part.allowance is not None and isinstance(cost.decay, Cascade):
            # One fixed mass closes the valley of two short chains.
            is_closed = cost.decay.topology.is_short and leverage.has_fixed_mass
            allowance = part.allowance._replace(valley=0.0) if is_closed else part.allowance
            steps = allowed_steps(cost.decay.topology, leverage.masses, allowance)
            if cost.decay.topology.is_short and not is_closed and "met_response" in defaults[k]:
                steps = np.vstack([steps, _off_the_bound(cost.decay.topology, leverage.masses)])
            found.systematics.append(Systematic(METHOD_BIAS, METHOD_BIAS, k, steps))
        has_shower = (
            is_modelled[k] and not part.setup.recipe.knows_detector and jet_mask(part.setup.recipe).any()
        )
        showers.append(SHOWER_AS_NUISANCE if has_shower else {})
    found.systematics.extend(
        Systematic(SHOWER, SHOWER, shower.category, shower.steps)
        for shower in _of_nuisances(leverage, showers)
    )
    return found
