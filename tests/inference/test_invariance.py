"""A result depends on the events, and not on their order, their chunks or the number of threads.

Nor does a fit leave anything behind.
"""

import gc
import weakref

import numpy as np
import pytest
from helpers import SPS1A, detected, dileptons_from_z_bosons

import coffea_massfit as mf


def said(result):
    told = result.to_dict()
    verdicts = {name: (check.verdict, check.figure) for name, check in result.checks.items()}
    return result.masses, result.intervals, told["yields"], verdicts, result.valid, result.warnings


@pytest.mark.parametrize(
    ("method", "n_signal", "n_bosons"),
    [
        ("likelihood", 25, 0),
        ("likelihood", 130, 60),
        ("chi2", 20, 0),
        ("xi2", 120, 0),
        ("relative_xi2", 120, 0),
    ],
)
def test_the_order_and_the_threads_change_nothing(method, n_signal, n_bosons):
    sample = detected(SPS1A, n_signal, n_signal)
    sample = sample + dileptons_from_z_bosons(n_bosons, 1) if n_bosons else sample
    order = np.random.default_rng(n_signal).permutation(len(sample))
    first, second = mf.fit(sample, method, threads=1), mf.fit(sample[order], method, threads=3)
    np.testing.assert_equal(said(second), said(first))
    np.testing.assert_array_equal(second.events.invisible, first.events.invisible[order])


def test_the_chunks_change_nothing(ntuple):
    cuts = mf.Selection(min_met=300)
    whole, pieces = (mf.fit(mf.select(ntuple, cuts, chunksize=size)) for size in (1000, 37))
    np.testing.assert_equal(said(pieces), said(whole))


def test_a_fit_that_is_let_go_frees_its_arrays_at_once():
    """Or a run of pseudo-experiments would pile them up between the collector's rare visits."""
    gc.disable()
    try:
        cost = weakref.ref(mf.fit(detected(SPS1A, 20, 1)).live().model.cost)
        assert cost() is None
    finally:
        gc.enable()
