"""The paper's own path: ξ², the relative ξ² and edges, inside a user's analysis."""

import re
import subprocess
import sys

import hist
import numpy as np
import pytest
import twins
from helpers import (
    SPS1A,
    assert_near,
    cost_of,
    delphes,
    detected,
    dileptons_from_z_bosons,
    redeclared,
    shipped,
    with_columns,
)
from iminuit import Minuit
from iminuit.cost import NormalConstraint

import coffea_massfit as mf
from coffea_massfit.kinematics.xi2 import relative_losses

C, E = (681, 260, 190, 90), (761, 280, 215, 125)


def edges(masses):
    return [mf.Edge(kind, value, 0.015 * value) for kind, value in mf.endpoints(masses).items()]


def test_the_relative_loss_equals_its_twin():
    rng = np.random.default_rng(0)
    xi2, shares, out = rng.lognormal(0, 4, (5, 70)), rng.dirichlet(np.ones(50)), np.empty((5, 20))
    relative_losses(xi2, shares, 15.0, 0.006, 0, 5, out)
    np.testing.assert_allclose(out, twins.relative_losses(xi2, shares, 15.0, 0.006), atol=1e-4)


def test_unrelated_objects_favour_no_masses_under_the_relative_loss():
    """The plain ξ² of the same events falls steeply towards low masses."""
    sample = dileptons_from_z_bosons(400, 1)
    cost, trials = cost_of(sample, "relative_xi2"), np.array([[400.0, 130, 90, 10], [900, 500, 452, 410]])
    losses = [
        cost.per_event(own) - cost.dileptons.losses(cost.decay.edge_squared(cost.decay.chains(own[None])))[0]
        for own in trials
    ]
    assert (abs(np.mean(losses, axis=1)) < 3 * np.std(losses, axis=1) / 20).all()
    assert np.median(mf.xi2(sample, trials[1])) > 5 * np.median(mf.xi2(sample, trials[0]))


@pytest.mark.parametrize(("read", "name", "masses"), [(shipped, "C_pythia", C), (delphes, "E_ATLAS", E)])
def test_the_relative_xi2_finds_the_masses_of_real_jets_where_the_plain_one_says_that_it_cannot(
    read, name, masses
):
    sample = read(name)[:100]
    result, plain = mf.fit(sample, "relative_xi2"), mf.fit(sample, "xi2")
    assert result.valid
    assert_near(result, masses, slack=0)
    assert np.ptp(result.intervals.Y) < 0.2 * masses[1]
    assert pytest.approx(0.04 * result.masses.Y, rel=0.3) == result.breakdown["method"].Y
    assert 0.7 * masses[1] > plain.masses.Y
    assert not plain.valid
    assert not plain.quotable
    for text in (repr(plain), plain.statement, mf.to_latex(plain).replace("\\_", "_")):
        assert re.search("biased.*relative_xi2", text, re.DOTALL)


def test_the_plain_xi2_is_valid_on_well_measured_events():
    result = mf.fit(mf.generate(SPS1A, 25, seed=2, smearing=0.01).sample(), "xi2")
    assert [check.verdict for check in result.checks.values()] == ["passed", "passed"]
    assert result.quotable == ("Z", "Y", "X", "N")


@pytest.mark.parametrize("method", ["xi2", "relative_xi2"])
def test_edges_do_not_make_a_measurement_of_backgrounds(method):
    for sample in (shipped("top_pairs")[:50], dileptons_from_z_bosons(50, 1)):
        result = mf.fit(sample, method, constraints=edges(SPS1A))
        assert not result.checks["cascade"].passed
        assert not result.quotable


@pytest.mark.parametrize("method", ["xi2", "relative_xi2", "likelihood"])
def test_a_fit_says_what_the_edges_give_alone(method):
    sample = detected(C, 25, 1)
    (said,) = (
        text
        for text in mf.fit(sample, method, constraints=edges(C), checks=False).warnings
        if "alone give" in text
    )
    assert re.search("Z = 681.0 ± .*N = 90.0 ± .*The events move Z by", said)
    assert not any(
        "alone give" in text
        for text in mf.fit(sample, method, constraints=edges(C)[:2], checks=False).warnings
    )


@pytest.mark.parametrize("known", [{"constraints": [mf.Mass("N", 90, 0.01)]}, {"fixed": {"N": 90}}])
def test_a_known_mass_leaves_no_room_for_the_bias_along_the_valley(known):
    result = mf.fit(shipped("C_pythia")[:50], "relative_xi2", **known)
    assert pytest.approx(90, abs=0.02) == result.masses.N
    assert 0.01 * C[1] > result.breakdown["method"].Y
    assert_near(result, C)


def test_the_relative_xi2_honours_weights():
    signal, other = detected(C, 40, 1), detected(E, 40, 2)
    mixed = signal + with_columns(other, weight=np.full(40, 1e-6))
    assert_near(mf.fit(mixed, "relative_xi2"), C, slack=0)


@pytest.mark.parametrize("name", ["Y", "Y-X"])
def test_its_profile_rises_by_about_one_at_the_ends_of_the_interval(name):
    result = mf.fit(shipped("C_pythia")[:100], "relative_xi2")
    scan = mf.profile(result, name, 7)
    assert 0.2 < np.interp(result.estimates[name][1:], scan.values, scan.rise).mean() < 3
    assert scan.rise[[0, -1]].min() > 3


def test_the_papers_path_loads_no_likelihood():
    script = (
        "import sys, coffea_massfit as mf\n"
        "sample = mf.generate((540, 177, 143, 96), 25, seed=1, smearing=0.02).sample()\n"
        "for method in ('xi2', 'relative_xi2'):\n"
        "    mf.fit(sample, method, constraints=[mf.Edge('mll', 77, 0.5)])\n"
        "print([name for name in sys.modules if 'massfit.likelihood' in name])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize(
    "options", [{}, {"uncertainties": {"muon_scale": 0.01}, "constraints": [mf.Edge("mll", 156.3, 0.5)]}]
)
def test_minuit_agrees_with_the_fit(options):
    sample = redeclared(shipped("C_pythia")[:100], is_toy=True)  # Minuit gets no allowance for the detector
    result, cost = mf.fit(sample, checks=False, **options), mf.cost_function(sample, **options)
    minuit = Minuit(cost, *np.add(result.masses, 4), *(own.value for own in result.parameters.values()))
    half_width = np.ptp(result.intervals.Y) / 2
    assert minuit.migrad().hesse().valid
    assert minuit.values["Y"] == pytest.approx(result.masses.Y, abs=0.3 * half_width)
    assert minuit.errors["Y"] == pytest.approx(half_width, rel=0.3)
    found = minuit.minos("Y").merrors["Y"]
    assert (found.upper - found.lower) / 2 == pytest.approx(half_width, rel=0.3)


def test_what_two_costs_share_counts_once(smeared):
    options = {"uncertainties": {"muon_scale": 1e-5}, "constraints": [mf.Mass("N", SPS1A[3] + 2, 1)]}
    first, second = (mf.cost_function(own, **options) for own in (smeared[:20], smeared[20:40]))
    own, at = NormalConstraint("Z", SPS1A[0], 1), (*SPS1A, 1e-5)
    for both in (first + second, own + first + second, sum([first, own, second])):
        assert both(*at) == pytest.approx(first(*at) + second(*at) - 4 - 1)
    with pytest.raises(mf.SettingsError, match="different uncertainties"):
        first + mf.cost_function(smeared[40:60], uncertainties={"muon_scale": 0.01})


def histograms(bins, n_signal=3000, weight=None):
    rng = np.random.default_rng(0)
    signal = 77 * rng.random(n_signal) ** 0.5 * rng.normal(1, 0.015, n_signal)
    spectra = (
        np.concatenate([signal, rng.gamma(3, 30, 3000), rng.normal(91.2, 2, 500)]),
        rng.gamma(3, 30, 3000),
    )
    return [hist.Hist(bins, storage="weight").fill(own, weight=weight) for own in spectra]


@pytest.mark.parametrize(
    ("bins", "weight"),
    [
        (hist.axis.Regular(300, 0, 300), None),
        (hist.axis.Regular(40, 0, 200), 0.01),
        (hist.axis.Variable(np.geomspace(10, 400, 120)), 7.0),
    ],
)
def test_an_edge_from_the_users_own_histograms(bins, weight):
    edge = mf.fit_edge(*histograms(bins, weight=weight))
    assert 0.05 < max(edge.error) < 0.6
    assert edge.value == pytest.approx(77, abs=3 * max(edge.error))


def test_histograms_that_give_no_edge():
    fine, coarse = hist.axis.Regular(300, 0, 300), hist.axis.Regular(10, 0, 300)
    with pytest.raises(mf.FitError, match="no significant edge"):
        mf.fit_edge(*histograms(fine, n_signal=0))
    with pytest.raises(mf.FitError, match="finer bins"):
        mf.fit_edge(*histograms(coarse))
    with pytest.raises(mf.FitError, match="too few"):
        mf.fit_edge(hist.Hist(fine), hist.Hist(fine))
    with pytest.raises(mf.SettingsError, match="same bins"):
        mf.fit_edge(histograms(fine)[0], histograms(coarse)[1])
    with pytest.raises(mf.SettingsError, match="one axis"):
        mf.fit_edge(hist.Hist(fine, coarse), hist.Hist(fine))
