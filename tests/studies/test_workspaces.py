"""The statistics of a limit, beside exact sums, pyhf and cabinetry."""

import cabinetry
import numpy as np
import pyhf
import pytest
from scipy.optimize import brentq
from scipy.stats import poisson
from workspaces import counting, in_pyhf, limit_by_pyhf, random_workspace

import coffea_massfit as mf
from coffea_massfit.limits.cls import FORMULAE, TOYS, ProfileRatio, upper_limit
from coffea_massfit.limits.histfactory import BinnedModel

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::RuntimeWarning:pyhf")


@pytest.mark.parametrize("seed", range(6))
def test_the_likelihood_and_its_statistic_are_pyhfs(seed):
    """With more bins than parameters, and with fewer: each has a way of its own to solve for a step."""
    specification = random_workspace(seed, 3, *((2, 2) if seed < 3 else (1, 6)))
    (twin, data), model, rng = (
        in_pyhf(specification),
        BinnedModel.of(specification),
        np.random.default_rng(seed),
    )
    config = twin.config
    places = np.concatenate([np.flatnonzero(np.array(model.names) == name) for name in config.par_order])
    differences = []
    for _ in range(5):
        point = np.where(
            model.start == 0, rng.normal(0, 1.3, len(places)), rng.uniform(0.8, 1.3, len(places))
        )
        cost = model.fit(model.data, point, dict(enumerate(point)))[0][0]
        differences.append(cost + 2 * twin.logpdf(point[places], data)[0])
    assert np.ptp(differences) < 1e-8
    fits = config.suggested_init(), config.suggested_bounds(), config.suggested_fixed()
    for strength in (4.0, 15.0):
        expected = float(pyhf.infer.test_statistics.qmu_tilde(strength, data, twin, *fits))
        assert ProfileRatio(model, model.data).statistic(strength) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize(
    ("observed", "background"), [(0, 0.001), (0, 4.0), (0, 8.0), (1, 0.5), (3, 3.0), (9, 2.0), (10, 40.0)]
)
def test_toys_give_the_exact_limit_of_a_count(observed, background):
    def exact(count):
        return brentq(
            lambda s: poisson.cdf(count, s + background) / poisson.cdf(count, background) - 0.05, 0, 99
        )

    found = mf.workspace_limit(counting([1], [background], [observed]))
    assert found.calculator == "toys"
    assert found.observed == pytest.approx(exact(observed), rel=0.02)
    assert found.expected[2] == pytest.approx(exact(poisson.median(background)), rel=0.03)
    assert found.p_value == pytest.approx(
        poisson.sf(observed - 1, background) if observed > background else 1, rel=0.1
    )


@pytest.mark.parametrize("seed", range(2))
def test_large_counts_give_pyhfs_limit_by_formulae_and_by_toys(seed):
    specification = random_workspace(seed, 80, 1, 2, 2)
    formulae, toys = (upper_limit(BinnedModel.of(specification), 4000, 0, way) for way in (FORMULAE, TOYS))
    assert formulae.observed == pytest.approx(limit_by_pyhf(specification, formulae.observed), rel=0.01)
    assert (toys.observed, *toys.expected) == pytest.approx((formulae.observed, *formulae.expected), rel=0.06)


def test_one_bin_tells_another_its_background():
    """Half of the expected events are seen in the first bin, so about 2.6 are expected in the second."""
    found = mf.workspace_limit(counting([0, 1], [100, 5], [50, 8], 0.5))
    assert found.p_value == pytest.approx(0.006, rel=0.3)
    assert found.factors["background"].value == pytest.approx(0.56, abs=0.03)


@pytest.mark.parametrize("factor", [1.5**-2, 1.5**2])
def test_a_true_signal_is_rarely_excluded_if_the_background_is_two_errors_off(factor):
    rng = np.random.default_rng(0)
    counts = rng.poisson([100 * factor, 9 * factor + 12], (120, 2))
    limits = [
        mf.workspace_limit(counting([0, 1], [100, 9], seen, 0.5), n_toys=2000).observed for seen in counts
    ]
    assert 1 <= np.count_nonzero(np.less(limits, 12)) <= 11  # 6 ± 2.4 at 5%


@pytest.mark.parametrize("observed", [[95, 31, 4], [100, 8, 0]], ids=["as expected", "a deep deficit"])
def test_seeds_hardly_change_a_limit(observed):
    specification = counting([0.1, 0.4, 0.5], [100, 30, 8], observed, 0.2, 0.05)
    found = [mf.workspace_limit(specification, seed=seed) for seed in range(4)]
    limits = np.array([[limit.observed, *limit.expected] for limit in found])
    assert (limits.std(axis=0) < 0.015 * limits.mean(axis=0)).all()


def test_a_p_value_that_is_a_bound_says_so():
    found = mf.workspace_limit(counting([1], [0.01], [20]))
    assert found.p_value_is_bound
    assert "p < 1e-12, more than 7.0σ" in str(found)


def test_the_review_is_cabinetrys():
    specification = random_workspace(1, 60, 1, 3)
    limit, (twin, data) = mf.workspace_limit(specification), in_pyhf(specification)
    start, is_fixed = twin.config.suggested_init(), twin.config.suggested_fixed()
    start[twin.config.poi_index], is_fixed[twin.config.poi_index] = 0.0, True
    fitted = cabinetry.fit.fit(twin, data, init_pars=start, fix_pars=is_fixed)
    for name, (value, _, high) in limit.pulls.items():
        k = fitted.labels.index(name)
        assert (value, high - value) == pytest.approx((fitted.bestfit[k], fitted.uncertainty[k]), abs=0.05)
    after = cabinetry.model_utils.prediction(twin, fit_results=fitted)
    value, _, high = limit.review.after.total(limit.review.cells_of())
    assert (value, high - value) == pytest.approx(
        (np.sum(after.model_yields), after.total_stdev_model_channels[0][-1]), rel=0.03
    )
    start = fitted.bestfit.tolist()
    start[twin.config.poi_index] = limit.expected[2]
    ranking = cabinetry.fit.ranking(twin, twin.expected_data(start).tolist(), init_pars=start)
    for name, moves in limit.impacts.items():
        k = ranking.labels.index(name)
        assert moves == pytest.approx(
            (ranking.postfit_down[k], ranking.postfit_up[k]), rel=0.1, abs=0.01 * limit.expected[2]
        )


def test_what_cannot_be_fitted_is_named():
    specification = counting([1], [3], [3])
    modifiers = specification["channels"][0]["samples"][1]["modifiers"]
    modifiers.append({"name": "anything", "type": "shapefactor", "data": None})
    with pytest.raises(mf.SettingsError, match="'anything' has the type 'shapefactor'"):
        mf.workspace_limit(specification)
    modifiers[0]["type"] = "normfactor"
    specification["channels"][0]["samples"][1]["data"] = [-1.0]
    with pytest.raises(mf.FitError, match="does not converge"):
        mf.workspace_limit(specification)
    with pytest.raises(mf.InputError, match="lacks 'measurements'"):
        mf.workspace_limit({"channels": []})


def test_a_shape_that_can_take_the_whole_signal_away_still_gives_a_limit():
    """Some toys then fit an endless signal at a vanishing rate."""
    plain, varied = (counting([0.0, 1.0], [20.0, 0.2], [20, 0], rate=0.1) for _ in range(2))
    shape = {"name": "scales", "type": "histosys", "data": {"hi_data": [0, 1.25], "lo_data": [0, 0.75]}}
    varied["channels"][0]["samples"][0]["modifiers"].append(shape)
    limits = [mf.workspace_limit(varied, n_toys=2000, seed=seed).observed for seed in range(4)]
    assert limits == pytest.approx([mf.workspace_limit(plain).observed] * 4, rel=0.15)
