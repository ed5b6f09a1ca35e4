import numpy as np
import pytest
from helpers import SPS1A, detected

import coffea_massfit as mf
from coffea_massfit.inference.search.searching import search
from coffea_massfit.inference.setup.building import build_model
from coffea_massfit.inference.setup.options import Options
from coffea_massfit.inference.uncertainty import posterior, sampling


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


@pytest.mark.parametrize("constraints", [[], [mf.Mass("N", 96, 1)]])
def test_events_that_scatter_less_than_declared_narrow_the_intervals_only_so_far(constraints):
    """A constraint would look like events that do not scatter."""
    sample = mf.generate(SPS1A, 170, seed=1, smearing=0.02).sample()
    model = build_model(sample, Options(detector=mf.Detector(met_soft=40)), constraints)
    model, minima = search(model, np.array(SPS1A, float))
    widths = np.linalg.eigvals(posterior._cloud(model, minima, False)[1]).real
    assert widths.min() == pytest.approx(1.0 if constraints else 0.7**0.5, abs=0.01)
