"""The angular distributions of the six assignments, and what a fit makes of them."""

import numpy as np
import pytest
from dirac import squared_amplitude
from helpers import ROOT, SPS1A, assert_near, delphes, detected
from matplotlib.figure import Figure

import coffea_massfit as mf
from coffea_massfit.kinematics.fourvectors import chain_angles
from coffea_massfit.model.angles import ASSIGNMENTS, SPINS

MID, UED = (950.0, 380.0, 290.0, 170.0), (1040.3, 956.8, 927.4, 899.7)


def true_chain(masses, count, **options):
    toy = mf.generate(masses, count, **options)
    return [*(own.p4 for own in toy.objects[:3]), toy.invisible[:, 0]], toy.objects[1].charge


@pytest.mark.parametrize("name", ASSIGNMENTS)
@pytest.mark.parametrize("masses", [MID, (600.0, 500.0, 200.0, 30.0)])
def test_the_helicity_amplitudes_equal_dirac_traces(name, masses):
    momenta, charge = true_chain(masses, 30)
    ours = SPINS[name].density(*chain_angles(*momenta), charge, masses)
    theirs = [
        squared_amplitude(name, *(np.roll(p[k], 1) for p in momenta), -charge[k]) for k in range(len(charge))
    ]
    np.testing.assert_allclose(ours / ours.mean(), theirs / np.mean(theirs), atol=1e-4)


@pytest.mark.parametrize(("name", "masses", "share"), [("SFSF", MID, 1.0), ("FVFV", UED, 0.0)])
def test_herwigs_own_decays_have_these_distributions(name, masses, share):
    """The means of all terms of second degree, in units of their errors."""
    stored = np.load(ROOT / "tests" / "data" / "parton_angles.npz")[name].astype(float)
    cos_y, cos_x, phi, charge = stored.T
    grid = np.meshgrid(*[np.linspace(-0.98, 0.98, 50)] * 2, np.linspace(0.05, np.pi - 0.05, 30), [-1, 1])
    density = SPINS[name].density(*grid[:3], grid[3] * (2 * share - 1), masses)

    def terms(c, x, angle, q):
        s = np.sqrt((1 - c**2) * (1 - x**2)) * np.cos(angle)
        return np.array([k * t for k in (1, q) for t in (c, x, s, c * c, x * x, c * x, s * s, c * s)])

    seen = terms(cos_y, cos_x, phi, charge)
    model = terms(*(axis.ravel() for axis in grid))
    errors = seen.std(axis=1) / len(charge) ** 0.5
    assert abs((seen.mean(axis=1) - np.average(model, axis=1, weights=density.ravel())) / errors).max() < 3.5
    assert abs((seen.mean(axis=1) - model.mean(axis=1)) / errors).max() > 5


def test_toys_follow_the_assignment():
    momenta, charge = true_chain(MID, 8000, spin="SFSF", parameters={"particle_share": 0.9})
    assert 3 * np.mean(charge * chain_angles(*momenta)[0]) == pytest.approx(-0.8, abs=0.06)


@pytest.mark.slow
def test_squarks_through_delphes_are_told_from_isotropic_decays(tmp_path):
    result = mf.fit(delphes("E_ATLAS")[:150], checks=False)
    spins = mf.measure_spin(result)
    assert spins.ranking["SFSF"] < 4
    assert spins.ranking["isotropic"] > 15
    assert spins.asymmetry.high < -0.4
    assert spins.results["SFSF"].parameters["particle_share"].value > 0.7
    assert mf.plot.spin(spins, ax=Figure().subplots()).get_legend().get_texts()[0].get_text() == spins.best


def test_isotropic_decays_are_said_to_be_like_some_assignments():
    spins = mf.measure_spin(mf.fit(detected(SPS1A, 80, 1), checks=False))
    assert spins.ranking["isotropic"] < 6
    assert abs(spins.asymmetry.value) < 1.5 * np.ptp(spins.asymmetry[1:])
    assert min(spins.events_needed.values()) > 80
    assert "cannot tell" in repr(spins)


@pytest.mark.slow
def test_a_bent_dilepton_mass_names_the_assignment_to_try():
    sample = detected(MID, 100, 1, spin="FSFS")
    result = mf.fit(sample)
    assert 'spin="FSFS"' in result.checks["decay_angles"].sentence
    assert 'spin="FSFS"' in result.warnings[0]
    own = mf.fit(sample, spin="fsfs")
    assert own.valid
    assert_near(own, MID)


def test_impossible_spins():
    with pytest.raises(mf.SettingsError, match="did you mean 'SFSF'"):
        mf.generate(MID, 5, spin="SFSFF")
    with pytest.raises(mf.SettingsError, match="an X between"):
        mf.generate((540, 177, 96), 5, hypothesis="three_body", spin="SFSF")
    with pytest.raises(mf.FitError, match="only the likelihood"):
        mf.measure_spin(mf.fit(detected(SPS1A, 10, 1), "xi2"))
