import numpy as np
import pytest
from helpers import SPS1A, detected

import coffea_massfit as mf
from coffea_massfit.inference.uncertainty import sampling


def test_the_draws_follow_the_likelihood_and_not_its_faster_stand_in(monkeypatch):
    misses, regression = [], sampling._excess

    def compared(model, points, quick, weights):
        found, used = regression(model, points, quick, weights), weights > 0
        exact = model(points[used]) - quick[used]
        misses.append([np.cov(exact - own, aweights=weights[used]) for own in (0, found[used])])
        return found

    monkeypatch.setattr(sampling, "_excess", compared)
    for seed in range(3):
        mf.fit(detected((950, 380, 290, 170), 25, seed), checks=False)
    before, after = np.mean(misses, axis=0)
    assert after < 0.5 * before


def test_events_that_scatter_less_than_declared_narrow_the_intervals_only_so_far():
    sample = mf.generate(SPS1A, 170, seed=1, smearing=0.02).sample()
    honest, wary = (
        mf.fit(sample, start=SPS1A, checks=False, detector=own) for own in (None, mf.Detector(met_soft=40))
    )
    from_curvature = wary.posterior.cost_covariance[1, 1] ** 0.5
    assert honest.covariance[1, 1] ** 0.5 < wary.covariance[1, 1] ** 0.5 < 0.95 * from_curvature
    assert wary.covariance[1, 1] ** 0.5 > 0.8 * from_curvature


def test_a_constraint_is_not_taken_for_events_that_do_not_scatter():
    sample = mf.generate(SPS1A, 170, seed=1, smearing=0.02).sample()
    result = mf.fit(sample, start=SPS1A, checks=False, constraints=[mf.Mass("N", 96, 0.1)])
    assert np.ptp(result.intervals.N) == pytest.approx(0.2, rel=0.1)
