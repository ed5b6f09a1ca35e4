"""The CLs limit of a workspace (A. Read, J. Phys. G 28 (2002) 2693), by asymptotic formulae or by toys."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from coffea_massfit.errors import FitError, importing_extra
from coffea_massfit.kinematics.compiling import Array

LEVEL = 0.05
BANDS = ndtr(np.arange(-2.0, 3.0))
_ENOUGH_FOR_FORMULAE = 10  # events in every bin, both expected and seen
_DRAWS = 1000  # of the nuisances; each serves many toys
_LEAST_QUANTILE = 0.01  # of the backgrounds' toys: a deeper deficit counts as this one
_FIRST, _STEP, _MOST_STEPS = 2.5, 1.15, 120  # of the scan, in signal events


class Bounds(NamedTuple):
    """The ``observed`` and the five ``expected`` limits in events, and the backgrounds' ``p_value``."""

    observed: float
    expected: tuple[float, ...]
    p_value: float
    calculator: str


def require_pyhf() -> Any:
    """The module pyhf."""
    with importing_extra(
        "a limit needs pyhf: install the 'limits' extra of coffea-massfit, or pip install pyhf"
    ):
        import pyhf
        import pyhf.schema.validator
    return pyhf


def _crossings(cls: Callable[[float], Array], first: float, step: float) -> Array:
    """Where each of the values of ``cls(signal events)`` falls to the level, in a scan upwards."""
    tried, values = [0.0], [np.ones(1 + len(BANDS))]
    while (np.min(values, axis=0) > LEVEL).any():
        if len(tried) > _MOST_STEPS:
            raise FitError("no number of signal events is excluded; check the uncertainties of the signal")
        tried.append(first * step ** (len(tried) - 1))
        values.append(np.clip(cls(tried[-1]), 1e-4, 1))
    logs = np.log(np.array(values).T / LEVEL)
    below = (logs <= 0).argmax(axis=1)
    return np.array([np.interp(0, log[[k, k - 1]], [tried[k], tried[k - 1]]) for log, k in zip(logs, below)])


def _first_guess(signal: Array, background: Array) -> float:
    """A number of signal events that not even the most favourable deficit excludes."""
    return max(_FIRST, 0.5 / float(np.sqrt((signal**2 / background).sum())))


def _by_formulae(pyhf: Any, workspace: Any, first: float) -> Bounds:
    """Those of Cowan et al., arXiv:1007.1727."""
    data = workspace.data(model := workspace.model())

    def cls(events: float) -> Array:
        observed, expected = pyhf.infer.hypotest(events, data, model, return_expected_set=True)
        return np.asarray(np.nan_to_num(np.array([observed, *expected], float)))

    observed, *expected = _crossings(cls, first, _STEP**2).tolist()
    return Bounds(
        observed,
        tuple(expected),
        float(pyhf.infer.hypotest(0.0, data, model, test_stat="q0")),
        "asymptotic formulae",
    )


def _rates(workspace: Any, rng: np.random.Generator) -> tuple[Array, Array]:
    """By (draw, bin), the signal per event and the background, with the nuisances drawn from their priors.

    The first draw is the nominal one.
    """
    model = workspace.model(batch_size=_DRAWS)
    config, points = model.config, np.tile(model.config.suggested_init(), (_DRAWS, 1))
    for name in config.auxdata_order:
        own = config.param_set(name)
        points[1:, config.par_slice(name)] = rng.normal(
            own.auxdata, own.width(), (_DRAWS - 1, own.n_parameters)
        )
    points = np.where(
        config.suggested_fixed(), points[0], points.clip(*np.array(config.suggested_bounds()).T)
    )
    found = []
    for events in (0.0, 1.0):
        points[:, config.poi_index] = events
        found.append(np.asarray(model.expected_actualdata(points)))
    return (found[1] - found[0]).clip(0), found[0].clip(0)


def _by_toys(
    signal: Array, background: Array, observed: Array, n_toys: int, rng: np.random.Generator
) -> Bounds:
    """The statistic is the likelihood ratio at the nominal rates, which needs no fit (T. Junk,
    hep-ex/9902006).

    A toy with a signal is one without, plus that signal. So CLs is the chance that a toy which lies at or
    below the data stays there when the signal is added.
    """
    repeats = -(-n_toys // _DRAWS)
    draw = np.repeat(np.arange(_DRAWS), repeats)
    alone, picks = rng.poisson(background[draw]), rng.random(len(draw))
    # Each toy takes a signal that was drawn with its own nuisances.
    places = np.arange(len(draw)) % repeats

    def weights(events: float) -> Array:
        return np.asarray(np.log1p(events * signal[0] / background[0]))

    def cls(events: float) -> Array:
        statistic, added = alone @ weights(events), rng.poisson(events * signal[draw]) @ weights(events)
        order = np.argsort(statistic)
        least, *bands = statistic[order[(np.append(_LEAST_QUANTILE, BANDS) * len(order)).astype(int)]]
        found = []
        for cut in np.array([max(observed @ weights(events), least), *bands]) + 1e-9:
            toys = order[(picks * np.count_nonzero(statistic <= cut)).astype(int)]
            found.append(np.mean(statistic[toys] + added[draw[toys] * repeats + places] <= cut))
        return np.array(found)

    limit, *expected = _crossings(cls, _first_guess(signal[0], background[0]), _STEP).tolist()
    above = np.count_nonzero((alone - observed) @ weights(expected[2]) > -1e-9)
    return Bounds(limit, tuple(sorted(expected)), (above + 1) / (len(alone) + 1), "toys")


def bounds_of(specification: dict[str, Any], n_toys: int, seed: int) -> Bounds:
    """By the formulae if every bin has enough events for them, and else by toys."""
    pyhf, rng = require_pyhf(), np.random.default_rng(seed)
    with (
        warnings.catch_warnings(action="ignore", category=DeprecationWarning),
        np.errstate(divide="ignore", invalid="ignore"),
    ):
        workspace = pyhf.Workspace(specification)
        signal, background = _rates(workspace, rng)
        observed = np.concatenate([workspace.observations[name] for name in workspace.channels])
        if min(background[0].min(), observed.min()) >= _ENOUGH_FOR_FORMULAE:
            return _by_formulae(pyhf, workspace, _first_guess(signal[0], background[0]))
    return _by_toys(signal, background, observed, n_toys, rng)
