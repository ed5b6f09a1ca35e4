"""Ranking the hypotheses about the decay."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.inference.fit import Located, finish, locate, refined
from coffea_massfit.inference.results import Result
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.angles import read_spin
from coffea_massfit.model.constraints import all_pulls, read_constraints
from coffea_massfit.model.decay import Decay, Level
from coffea_massfit.model.objective import Objective
from coffea_massfit.model.rival_decays import DECAYS, angles_for, decay_named
from coffea_massfit.progress import reporter
from coffea_massfit.setup.categories import Events, first_fitted
from coffea_massfit.setup.options import has_likelihood

_EXCLUDED, _CLOSE = 10.0, 13.0  # in −2 ln L; a rough score is known to about 3


def _applies(constraint: Any, decay: Decay) -> bool:
    """Whether the decay has the masses and endpoints that the constraint needs."""
    masses = decay.completed(decay.read([100.0 * k for k in range(len(decay.reported), 0, -1)]))
    try:
        all_pulls((constraint,), masses[None], decay, 0.0)
    except (SettingsError, AttributeError):  # a user's function may name a mass that this decay lacks
        return False
    return True


def _scores(fits: Sequence[tuple[Objective, Array]], level: Level, is_wanted: Array | None = None) -> Array:
    """The penalised costs at their best values. The constraints differ between them, so they do not count."""
    n_signal = max(model.cost.signal_size(values) for model, values in fits)
    scores = []
    for model, values in fits if is_wanted is None else compress(fits, is_wanted):
        cost = model.cost
        if has_likelihood(model):
            cost = model.cost.each(lambda likelihood: likelihood.with_few_lost_jets().at_level(level))
        alone = model.changed(cost=cost, constraints=()).at(values[None])[0]
        scores.append(alone + cost.decay.penalty(values, n_signal))
    return np.array(scores)


def compare(
    sample: Events, hypotheses: Iterable[str] | None = None, *, progress: bool | None = None, **options: Any
) -> list[Result]:
    """Fit each hypothesis about the decay without starting values, and rank them.

    The ranking is by −2 ln L plus a penalty for a hypothesis with k parameters more than the plain
    cascade: k ln n + c n, for n signal events. The second term is for the flaws of any real sample, from
    which extra freedom always gains; c is 0.1 to 0.7 (docs/constants.md). No hypothesis may lose more than a
    fifth of its jets. One that is more than 10 behind the best is not valid, and one more than 13 behind gets
    only rough intervals, from the curvature.

    Args:
        sample: The events, or their categories, as for ``fit``.
        hypotheses: Their names, as for ``fit``. The default is all six.
        progress: As for ``fit``.
        **options: For ``fit``. Each hypothesis takes those constraints and fixed masses that apply to it.

    Returns:
        The best first, each with its ``hypothesis`` and its ``distance`` from the best.

    Examples:
        >>> import coffea_massfit as mf
        >>> toy = mf.generate((540, 177, 96), 40, hypothesis="three_body", smearing=0.05)
        >>> mf.compare(toy.sample(), ["cascade", "three_body"])[0].hypothesis
        'three_body'
    """
    if refused := {"hypothesis", "start"} & options.keys():
        raise SettingsError(f"compare searches anew for every hypothesis, so it takes no {min(refused)}")
    topology = first_fitted(sample).topology
    names = DECAYS if hypotheses is None else [hypotheses] if isinstance(hypotheses, str) else hypotheses
    decays = {decay.name: decay for decay in (decay_named(name, topology) for name in names)}
    if not decays:
        raise SettingsError("compare needs at least one hypothesis")
    constraints, fixed = read_constraints(options.pop("constraints", None)), options.pop("fixed", None) or {}
    if isinstance(backgrounds := options.get("backgrounds"), Iterable):
        options["backgrounds"] = tuple(backgrounds)
    angles = read_spin(options.pop("spin", None))
    known = {name for decay in decays.values() for name in decay.reported}
    unusable = [c for c in constraints if not any(_applies(c, decay) for decay in decays.values())]
    with reporter(progress, "Comparing the hypotheses") as update:
        located = list[Located]()
        for name, decay in sorted(decays.items(), key=lambda item: item[0] != Result.hypothesis):
            one = locate(
                sample,
                **{"method": "likelihood", "checks": False, **options},
                hypothesis=name,
                beside=located[0] if located else None,
                spin=angles_for(name, angles),
                constraints=[c for c in constraints if _applies(c, decay) or c in unusable],
                fixed={
                    mass: value
                    for mass, value in fixed.items()
                    if mass in decay.reported or mass not in known
                },
            )
            located.append(one)
            update(len(located), len(decays) + 1)
        first = _scores([(one.model, one.model.values(one.minima[0].point)) for one in located], "comparable")
        is_close = first <= first.min() + _CLOSE
        results = [
            finish(refined(one) if k else one) if is_close[k] else finish(one, None)
            for k, one in enumerate(located)
        ]
    # The close ones are told apart exactly, and the others keep their distance from the first leader.
    scores, exact = first - first.min(), _scores([result.live()[:2] for result in results], "exact", is_close)
    scores[is_close] = exact - exact[first[is_close].argmin()]
    best = results[scores.argmin()]
    return [
        _placed(results[k], float(scores[k] - scores.min()), best) for k in np.argsort(scores, kind="stable")
    ]


def _placed(result: Result, distance: float, best: Result) -> Result:
    """The result with its ``distance``, and not valid if that is large."""
    if distance <= _EXCLUDED:
        return replace(result, distance=distance)
    warning = f"The hypothesis {best.hypothesis} ranks higher, by {distance:.0f} in −2 ln L plus penalties."
    survivors = getattr(DECAYS[best.hypothesis].departure, "survivors", ())
    quotable = tuple(
        name for name in result.quotable if name in survivors and result.hypothesis == Result.hypothesis
    )
    return replace(
        result, distance=distance, valid=False, quotable=quotable, warnings=(warning, *result.warnings)
    )
