"""Unequal, shorter and longer chains, other particles, and more lepton pairings."""

import awkward as ak
import numpy as np
import pytest
from helpers import SPS1A, UNCUT, assert_near

import coffea_massfit as mf

UNEQUAL = (*SPS1A, 600.0, 220.0, 160.0, 110.0)
EXOTIC = mf.Topology(visible=[("bjet", "zboson", "photon")] * 2)


@pytest.mark.parametrize(
    ("topology", "masses", "method"),
    [
        (mf.Topology.preset("3+2"), (*SPS1A, 700, 500), "chi2"),
        (mf.Topology.preset("4+3"), (650, *SPS1A), "xi2"),
        (mf.Topology.preset("4+4"), (650, *SPS1A), "chi2"),
        (EXOTIC, (900, 500, 300, 120), "xi2"),
    ],
)
@pytest.mark.slow
def test_exact_events_give_every_mass_blind(topology, masses, method):
    result = mf.fit(mf.generate(masses, 30, seed=1, topology=topology).sample(), method)
    np.testing.assert_allclose(result.masses, masses, rtol=1e-3)


@pytest.mark.parametrize("method", ["xi2", "chi2", "likelihood"])
@pytest.mark.slow
def test_unequal_chains_give_eight_masses_electrons_first(method):
    sample = mf.generate(UNEQUAL, 40, seed=2).sample()
    sample = mf.Sample(sample._columns, sample._recipe.replace(topology=mf.Topology()))
    result = mf.fit(sample, method, identical=False, detector=sample.detector.replace(parent_width=5e-4))
    assert result.masses._fields == ("Z", "Y", "X", "N", "Z2", "Y2", "X2", "N2")
    np.testing.assert_allclose(result.masses, UNEQUAL, rtol=2e-3)


def test_any_subset_can_be_tied():
    sample = mf.generate((*SPS1A, 600), 40, topology=mf.Topology().untied("YXN"), smearing=0.02).sample()
    sample = mf.Sample(sample._columns, sample._recipe.replace(topology=mf.Topology()))
    result = mf.fit(sample, identical=False, tie=["Y", "X", "N"])
    assert pytest.approx(60, abs=8) == result.masses.Z2 - result.masses.Z


def test_the_likelihood_refuses_what_it_does_not_model():
    sample = mf.generate((900, 500, 300, 120), 10, topology=EXOTIC).sample()
    with pytest.raises(mf.FitError, match="a lepton at the end"):
        mf.fit(sample, "likelihood")
    with pytest.raises(mf.SettingsError, match="does not hold"):
        mf.fit(sample, "xi2", constraints=[mf.Edge("mll", 100, 1)])


@pytest.mark.slow
def test_heavy_leptons_are_left_to_chi2():
    sample = mf.generate(SPS1A, 25, visible_masses={"lepton": 15}).sample()
    with pytest.raises(mf.FitError, match="these are heavy"):
        mf.fit(sample, "likelihood")
    np.testing.assert_allclose(mf.fit(sample).masses, SPS1A, rtol=1e-3)


def test_same_flavour_events_double_the_sample(tmp_path):
    mf.generate(SPS1A, 100, same_flavour=True).write(tmp_path / "toy.root")
    usual, more = (
        mf.select(tmp_path / "toy.root", mf.Selection.uncut(same_flavour=flag), mf.Detector.uniform(0.02))
        for flag in (False, True)
    )
    assert 35 < len(usual) < 65
    assert len(more) == 100
    assert set(more.column("n_candidates")) == {2, 4}
    assert mf.xi2(more, SPS1A).max() < 1e-2
    only_same = more[more.column("n_candidates") == 4]
    np.testing.assert_allclose(mf.fit(only_same).masses, SPS1A, atol=4)
    with pytest.raises(mf.SettingsError, match="same_flavour"):
        mf.fit(more, identical=False)


def test_a_fifth_lepton_can_be_kept(exact):
    objects = {name + "s": exact.collection(name) for name in ("jet", "electron", "muon")}
    stray = mf.generate(SPS1A, 60, seed=9).collection("muon")[:, :1]
    objects["muons"] = ak.concatenate([objects["muons"], stray], axis=1)
    met = ak.zip({"px": exact.met[:, 0], "py": exact.met[:, 1]})
    assert len(mf.Sample.from_objects(**objects, met=met)) == 0
    sample = mf.Sample.from_objects(**objects, met=met, selection=mf.Selection(extra_lepton=True))
    assert set(sample.column("n_candidates")) == {4}
    assert mf.xi2(sample, SPS1A).max() < 1e-8


@pytest.mark.parametrize(
    ("topology", "masses"),
    [
        (mf.Topology.preset("3+2"), (*SPS1A, 700, 500)),
        (mf.Topology.preset("4+4"), (650, *SPS1A)),
        (mf.Topology(visible=[("bjet", "lepton", "lepton"), ("jet", "jet", "photon")]), SPS1A),
    ],
)
def test_other_topologies_are_selected_from_files(tmp_path, topology, masses):
    mf.generate(masses, 50, topology=topology).write(tmp_path / "toy.root")
    sample = mf.select(tmp_path / "toy.root", mf.Selection.uncut(btag="btagDeepFlavB"), topology=topology)
    assert len(sample) == 50
    assert np.median(mf.xi2(sample, masses)) < 1e-6


def test_z_bosons_are_built_from_leptons(tmp_path):
    # An on-shell X → N ℓ after Y → X ℓ is no Z, but the pairs near 91 GeV pass as one.
    topology = mf.Topology(visible=[("jet", "jet", "zboson")] * 2)
    mf.generate((700, 540, 190, 143, 96), 400, topology=mf.Topology.preset("4+4")).write(
        tmp_path / "toy.root"
    )
    sample = mf.select(tmp_path / "toy.root", mf.Selection.uncut(), topology=topology)
    bosons = sample.column("p4")[:, 4:6]
    assert len(sample) > 10
    assert (abs(np.sqrt(bosons[..., 3] ** 2 - (bosons[..., :3] ** 2).sum(-1)) - 91.19) < 15).all()


@pytest.mark.parametrize(
    "settings",
    [
        {"visible": [("jet", "jet")] * 2},
        {"visible": [("lepton", "jet", "lepton")] * 2},
        {"masses": [("Z", "Y", "X", "N"), ("Y", "Z", "X", "N")]},
    ],
)
def test_impossible_topologies(settings):
    with pytest.raises(mf.SettingsError):
        mf.Topology(**settings)


@pytest.mark.parametrize(
    ("topology", "masses"),
    [
        (mf.Topology.preset("4+4"), (700, *SPS1A)),
        (mf.Topology.preset("4+3"), (700, *SPS1A)),
        (mf.Topology.preset("mixed"), (700, *SPS1A)),
        (mf.Topology.preset("3+2"), (*SPS1A, 700, 500)),
        (mf.Topology(visible=[("photon", "lepton", "lepton"), ("bjet", "lepton", "lepton")]), SPS1A),
    ],
)
def test_the_likelihood_is_the_default_for_longer_and_shorter_chains(topology, masses):
    result = mf.fit(mf.generate(masses, 70, seed=3, topology=topology, smearing=0.04).sample())
    assert (result.method, result.valid) == ("likelihood", True)
    assert_near(result, masses)
    assert np.ptp(result.intervals.Y) < 30


@pytest.mark.parametrize(("steps", "low", "high"), [("3+3", 0, 0.45), ("mixed", 0.45, 0.9), ("4+4", 0.9, 1)])
@pytest.mark.slow
def test_the_share_of_fourth_steps_among_chains_with_a_jet_to_spare(steps, low, high):
    masses, mixed = (900, *SPS1A), mf.Topology.preset("mixed")
    made = mf.Topology.preset(steps)
    toy = mf.generate(masses[steps == "3+3" :], 80, seed=1, topology=made, smearing=0.04, extra_jets=1.5)
    objects = {f"{kind}s": toy.collection(kind) for kind in ("jet", "electron", "muon")}
    met = ak.zip({"px": toy.met[:, 0], "py": toy.met[:, 1]})
    sample = mf.Sample.from_objects(
        **objects,
        met=met,
        topology=mixed,
        selection=UNCUT.replace(max_jets=6),
        detector=mf.Detector.uniform(0.04),
    )
    assert low <= mf.fit(sample, fixed={"G": 900}).parameters["fourth_step"].value <= high


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.slow
def test_four_step_chains_are_unbiased_and_use_no_jet_twice(seed):
    masses, topology = (1100, 800, 320, 240, 140), mf.Topology.preset("4+4")
    toy = mf.generate(masses, 300, seed=seed, topology=topology, smearing=mf.Detector(), extra_jets=1)
    result = mf.fit(toy.sample(), checks=False)
    assert abs(result.masses.Z - result.masses.Y - 480) < 4.5
    used = result.events.combination.reshape(result.n_events, -1)
    assert (used >= 0).mean() > 0.9
    assert all(len(set(row[row >= 0])) == (row >= 0).sum() for row in used)


def test_a_second_dip_in_the_gluinos_mass_is_named():
    options = {"topology": mf.Topology.preset("4+3"), "smearing": 0.05, "extra_jets": 1}
    light, heavy = (
        mf.generate((g, *SPS1A), 15, seed=k, **options).sample() for k, g in ((4, 700), (24, 950))
    )
    result = mf.fit(light + heavy, checks=False)
    found = sorted(solution.masses.G for solution in (result, *result.alternatives))
    assert found == pytest.approx([700, 950], abs=30)
    assert any("A second minimum competes" in warning for warning in result.warnings)


def test_the_parent_of_an_optional_step_is_not_quotable():
    result = mf.fit(
        mf.generate((700, *SPS1A), 30, topology=mf.Topology.preset("mixed"), smearing=0.05).sample()
    )
    assert (result.valid, result.quotable) == (True, ("Z", "Y", "X", "N"))
