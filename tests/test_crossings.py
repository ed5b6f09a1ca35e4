"""Every pair of features together gives a result, or the product's own error."""

import pickle
from functools import cache
from itertools import combinations, product

import numpy as np
import pytest
from helpers import SPS1A, detected, with_columns

import coffea_massfit as mf

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::coffea_massfit.MassFitWarning")]
CHOICES = {
    "method": ("likelihood", "relative_xi2", "chi2", "xi2"),
    "events": ("plain", "weighted", "years"),
    "is_calibrated": (False, True),
    "known": ("nothing", "edge", "mass"),
    "kept": ("in memory", "pickle", "json"),
    "output": ("text", "latex", "report", "profile"),
}


def pairs_in(case):
    return set(combinations(enumerate(case), 2))


def covering_cases():
    """Few cases that hold every pair of choices, chosen greedily from a seeded order."""
    cases = list(product(*CHOICES.values()))
    np.random.default_rng(0).shuffle(cases)
    missing = set().union(*map(pairs_in, cases))
    while missing:
        yield (best := max(cases, key=lambda case: len(pairs_in(case) & missing)))
        missing -= pairs_in(best)


@cache
def calibration(method):
    return mf.calibrate(detected(SPS1A, 120, 5), SPS1A, 25, method=method, n_samples=10)


def fitted(method, events, is_calibrated, known):
    sample = detected(SPS1A, 30, 1)
    if events == "weighted":
        sample = with_columns(sample, weight=np.linspace(0.5, 2, len(sample)))
    return mf.fit(
        {"2017": sample[:14], "2018": sample[14:]} if events == "years" else sample,
        method,
        calibration=calibration(method) if is_calibrated else None,
        constraints=[mf.Edge("mll", 77.0, 0.5)] * (known == "edge"),
        fixed={"N": SPS1A[3]} if known == "mass" else None,
        checks=False,
    )


@pytest.mark.parametrize(list(CHOICES), list(covering_cases()))
def test_features_in_pairs(method, events, is_calibrated, known, kept, output, tmp_path):
    if method == "xi2" and is_calibrated:
        with pytest.raises(mf.SettingsError, match="no intervals to calibrate"):
            fitted(method, events, is_calibrated, known)
    result = original = fitted(method, events, is_calibrated and method != "xi2", known)
    assert result.masses.Z > result.masses.Y > result.masses.X > result.masses.N >= 0
    if method != "xi2":
        assert pytest.approx(SPS1A[1], rel=0.25) == result.masses.Y
    if kept == "pickle":
        result = pickle.loads(pickle.dumps(result))
    elif kept == "json":
        result.save(tmp_path / "result.json")
        result = mf.Result.load(tmp_path / "result.json")
    assert result.to_dict() == original.to_dict()
    make = {
        "text": lambda: result.statement + repr(result),
        "latex": lambda: mf.to_latex(result),
        "report": lambda: mf.write_report(result, tmp_path / "report").read_text(encoding="utf-8"),
        "profile": lambda: repr(mf.profile(result, "Y", points=3)),
    }[output]
    if kept == "json" and output in ("report", "profile"):
        with pytest.raises(mf.FitError, match="loaded from JSON"):
            make()
    else:
        assert "Y" in make()
