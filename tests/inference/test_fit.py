"""The options of ``fit``, its constraints and its warnings."""

import pickle

import numpy as np
import pytest
from helpers import SPECTRA, SPS1A, with_columns
from iminuit import Minuit
from iminuit.cost import NormalConstraint

import coffea_massfit as mf

METHODS = ["xi2", "chi2", "likelihood"]


@pytest.mark.parametrize("masses", [*SPECTRA, (300.0, 280.0, 265.0, 250.0), (5000.0, 900.0, 500.0, 20.0)])
@pytest.mark.parametrize("method", ["xi2", "chi2"])
def test_exact_events_give_the_masses_blind(masses, method):
    result = mf.fit(mf.generate(masses, 25, seed=1).sample(), method)
    np.testing.assert_allclose(result.masses, masses, rtol=1e-3)
    assert result.valid
    assert (result.intervals is None) == (method == "xi2")


@pytest.mark.parametrize("masses", [(5000.0, 900.0, 500.0, 20.0), (2000.0, 600.0, 200.0, 10.0)])
@pytest.mark.slow
def test_the_search_does_not_stall_when_the_invisible_particle_is_light(masses):
    for seed in range(30, 40):
        result = mf.fit(mf.generate(masses, 25, seed=seed).sample(), "xi2")
        np.testing.assert_allclose(result.masses, masses, rtol=1e-3)


@pytest.mark.slow
def test_the_blind_search_is_as_deep_as_starts_near_the_truth(smeared):
    for start in range(0, 200, 25):
        part = smeared[start : start + 25]
        near_truth = min(mf.fit(part, "xi2", start=np.add(SPS1A, shift)).cost for shift in (-30, 0, 30))
        assert mf.fit(part, "xi2").cost <= 1.01 * near_truth


@pytest.mark.parametrize("method", METHODS)
def test_a_tight_constraint_is_met_and_a_loose_one_changes_nothing(smeared, method):
    sample = smeared[:25]
    free = mf.fit(sample, method)
    uncapped = {"cap": np.inf} if method == "xi2" else {}
    loose = mf.fit(sample, method, constraints=[mf.Edge("mll", 80, 1e4)], **uncapped)
    np.testing.assert_allclose(loose.masses, free.masses, atol=1.5)  # a tenth of an error
    tight = mf.fit(
        sample, method, constraints=[mf.Edge("mll", 78, 0.001), mf.Mass("N", 105, 0.001)], **uncapped
    )
    assert mf.endpoints(tight.masses)["mll"] == pytest.approx(78, abs=0.01)
    assert pytest.approx(105, abs=0.01) == tight.masses.N
    assert tight.cost > free.cost
    if method != "xi2":
        assert np.ptp(tight.intervals.N) == pytest.approx(0.002, rel=0.4)


def test_each_kind_of_constraint_adds_its_chi2(smeared):
    sample, fixed, edges = smeared[:10], dict(zip("ZYXN", SPS1A)), mf.endpoints(SPS1A)

    def added(constraint):
        return mf.fit(sample, fixed=fixed, constraints=[constraint]).cost - mf.fit(sample, fixed=fixed).cost

    assert added(mf.Edge("mjll", edges["mjll"] + 4, (2, 8))) == pytest.approx(4)
    assert added(mf.Edge("mjll", edges["mjll"] - 4, (2, 8))) == pytest.approx(0.25)
    assert added(mf.MassDifference("Y", "N", 80.7 + 3, 1)) == pytest.approx(9)
    assert added(lambda masses: (masses.Z - 538) ** 2) == pytest.approx(4)
    covariance, offsets = np.array([[4.0, 3.0], [3.0, 9.0]]), np.array([1.0, -2.0])
    both = mf.Edges({"mjl_low": edges["mjl_low"] + 1, "mjl_high": edges["mjl_high"] - 2}, covariance)
    assert added(both) == pytest.approx(offsets @ np.linalg.solve(covariance, offsets))


def test_the_constraint_scale_of_xi2_can_be_set(smeared):
    options = {
        "fixed": dict(zip("ZYXN", SPS1A)),
        "constraints": [mf.Mass("N", 94.1, 1)],
        "constraint_scale": 10,
        "cap": np.inf,
    }
    assert mf.fit(smeared[:10], "xi2", **options).cost == pytest.approx(
        mf.xi2(smeared[:10], SPS1A).sum() + 40
    )


def test_endpoints_alone_list_several_solutions():
    edges = [
        mf.Edge(kind, value, 1) for kind, value in mf.endpoints(SPS1A).items() if kind != "mjll_threshold"
    ]
    solutions = mf.fit_endpoints(edges)
    assert len(solutions) > 1
    assert any(np.allclose(solution.masses, SPS1A, atol=0.1) for solution in solutions)
    with pytest.raises(mf.FitError, match="4 free masses"):
        mf.fit_endpoints(edges[:3])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fixed", [{"N": 96.1}, {"Z": 540.0}, {"Y": 176.8, "N": 96.1}])
def test_fixed_masses(exact, method, fixed):
    result = mf.fit(mf.smear(exact.sample()[:25], 0.02), method, fixed=fixed)
    assert {name: getattr(result.masses, name) for name in fixed} == fixed
    assert result.cost <= result.live().model.at_masses(SPS1A)
    np.testing.assert_allclose(result.masses, SPS1A, atol=15 if method == "xi2" else 5)


def test_the_papers_cut_and_sum(smeared):
    best = mf.fit(smeared[:25], "xi2")
    assert (
        best.cost
        == pytest.approx(mf.xi2(smeared[:25], best.masses).sum())
        == pytest.approx(best.events.cost.sum())
    )
    assert mf.fit(smeared[:25], "xi2", xi2_max=2 * best.cost).valid
    assert not mf.fit(smeared[:25], "xi2", xi2_max=best.cost / 2).valid
    summed = mf.fit(smeared[:25], "xi2", combinations="sum")
    assert summed.cost == pytest.approx(mf.xi2(smeared[:25], summed.masses, combinations="sum").sum())


def test_dominating_events_are_reported_and_a_cap_tames_them(exact):
    sample = exact.sample()[:30]
    met = sample.column("met").copy()
    met[0] += 3000
    spoilt = with_columns(sample, met=met)
    assert any("dominate" in warning for warning in mf.fit(spoilt, "xi2").warnings)
    np.testing.assert_allclose(mf.fit(spoilt, "xi2", cap=1.0).masses, SPS1A, rtol=1e-3)


def test_a_mass_at_its_bound_is_reported():
    result = mf.fit(mf.generate((500, 200, 120, 0), 25).sample(), "xi2")
    assert any("N is at its lower bound" in warning for warning in result.warnings)


def test_a_competing_minimum_is_reported():
    other = (640.0, 276.8, 243.0, 199.0)
    both = mf.generate(SPS1A, 15, seed=1).sample() + mf.generate(other, 15, seed=2).sample()
    result = mf.fit(both, "xi2", cap=0.05)
    assert any("second minimum" in warning for warning in result.warnings)
    found = sorted([result.masses.Y, result.alternatives[0].masses.Y])
    np.testing.assert_allclose(found, [SPS1A[1], other[1]], rtol=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_weights_are_honoured(smeared, method):
    sample = smeared[:50]
    plain = mf.fit(sample[:25], method)
    weighted = mf.fit(with_columns(sample, weight=np.repeat([7.0, 0.0], 25)), method)
    np.testing.assert_allclose(weighted.masses, plain.masses, atol=1.5)
    negative = with_columns(sample[:25], weight=np.linspace(-1, 5, 25))
    with pytest.raises(mf.FitError, match="negative weights"):
        mf.fit(negative, method)
    assert mf.fit(negative, method, use_weights=False).masses == pytest.approx(plain.masses)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "likelyhood"}, "did you mean 'likelihood'"),
        ({"fixed": {"Y": 100, "N": 150}}, "Z > Y > X > N"),
        ({"fixed": {"W": 100}}, "unknown mass"),
        ({"start": (1, 2, 3)}, "4 numbers"),
        ({"cap": 3}, "cap applies"),
        ({"xi2_max": 100}, "xi2 only"),
        ({"constraints": ["mll"]}, "a constraint is"),
        ({"constraints": [lambda masses: -1]}, "never negative"),
        ({"tie": ["N"]}, "identical=False"),
    ],
)
def test_impossible_options(smeared, options, message):
    with pytest.raises(mf.SettingsError, match=message):
        mf.fit(smeared[:10], **options)


def test_impossible_constraints():
    for make in (
        lambda: mf.Edge("mll", 77, 0),
        lambda: mf.Edge("mxx", 77, 1),
        lambda: mf.Edges({"mll": 77}, [[-1]]),
    ):
        with pytest.raises(mf.SettingsError):
            make()


def test_too_few_events(smeared):
    with pytest.raises(mf.FitError, match="no events"):
        mf.fit(smeared[:0])
    with pytest.raises(mf.FitError, match="too few events to fit: 2"):
        mf.fit(smeared[:2])
    assert np.isfinite(mf.fit(smeared[:3]).masses).all()


def test_profiles_and_contours_agree_with_the_intervals(smeared):
    result = mf.fit(smeared[:100])
    scan, error = mf.profile(result, "N", 7), np.ptp(result.intervals.N) / 2
    assert scan.rise[3] == pytest.approx(0, abs=0.05)
    assert 0.5 < scan.rise[[2, 4]].mean() < 2.5
    assert np.ptp(mf.contour(result, "N", "Z", 8).lines[0.68][:, 0]) / 2 == pytest.approx(
        1.5 * error, rel=0.4
    )
    assert np.ptp(result.derived["Y-X"][1:]) < 0.3 * np.ptp(result.intervals.Y)


def test_the_jet_scale_shift_is_that_of_a_refit(smeared):
    sample = smeared[:50]
    result = mf.fit(sample, jet_scale_uncertainty=0.02)
    scales = np.where(np.arange(8) < 4, 1.02, 1)[:, None]
    moved = np.subtract(mf.fit(with_columns(sample, p4=sample.column("p4") * scales)).masses, result.masses)
    np.testing.assert_allclose(result.jet_scale_shift, moved, atol=0.7)
    assert result.jet_scale_shift.Z > 2


def test_a_cost_adds_to_the_users_own(smeared):
    result, cost = mf.fit(smeared[:25]), mf.cost_function(smeared[:25])
    assert cost(*result.masses) == pytest.approx(result.cost)
    minuit = Minuit(cost + NormalConstraint("N", result.masses.N + 3, 0.1), *result.masses).migrad()
    assert minuit.values["N"] == pytest.approx(result.masses.N + 3, abs=0.1)


def test_a_result_pickles(result):
    assert pickle.loads(pickle.dumps(result)).masses == result.masses


@pytest.mark.slow
def test_xi2_with_endpoints_is_as_good_as_the_endpoints_alone(selected):
    rng, alone, joint = np.random.default_rng(0), [], []
    for start in range(0, 125, 25):
        sizes = {kind: (value, 0.015 * value) for kind, value in mf.endpoints(SPS1A).items()}
        edges = [mf.Edge(kind, rng.normal(*size), size[1]) for kind, size in sizes.items()]
        alone.append(mf.fit_endpoints(edges)[0].masses)
        joint.append((result := mf.fit(selected[start : start + 25], "xi2", constraints=edges)).masses)
    assert np.linalg.norm(np.subtract(joint, SPS1A)) < 1.15 * np.linalg.norm(np.subtract(alone, SPS1A))
    assert any(f"at most {result.provenance['options']['cap']:.3g}" in text for text in result.warnings)


@pytest.mark.slow
def test_an_ensemble_redraws_its_constraints_even_from_a_generator(smeared):
    found = mf.ensemble(smeared, SPS1A, size=15, checks=False, constraints=(c for c in [mf.Mass("N", 50, 1)]))
    assert all(result.pulls for result in found.results)
    assert 0.5 < found.rmse[3] < 1.6


def test_events_without_weight_change_no_figure(smeared):
    plain = mf.fit(smeared[:25])
    padded = mf.fit(with_columns(smeared[:65], weight=np.repeat([1.0, 0.0], [25, 40])))
    assert padded.goodness == pytest.approx(plain.goodness, rel=0.1)


def test_a_dominating_weight_is_named(smeared):
    with pytest.raises(mf.FitError, match="Event 1 has a weight of 1e"):
        mf.fit(with_columns(smeared[:25], weight=np.append(1e9, np.ones(24))))
    result = mf.fit(with_columns(smeared[:25], weight=np.append(10, np.ones(24))))
    assert any("Event 1 has a weight of 10" in warning for warning in result.warnings)


def test_a_repeated_event_counts_once(smeared):
    result = mf.fit(sum([smeared[:3]] * 10))
    assert (result.n_events, result.valid) == (3, False)
    assert any("27 of 30 events repeat" in warning for warning in result.warnings)
