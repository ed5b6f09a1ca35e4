"""The numbers of a detector that a calibration can learn, and their fit."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.nuisances import Shift
from coffea_massfit.settings.detector import Detector, JetResponse, response_for

# Maximum likelihood in many parameters at the price of one gradient per step. The events' own gradients give
# the curvature (Berndt, Hall, Hall and Hausman, Ann. Econ. Soc. Meas. 3 (1974) 653).


_STEP = 0.004  # in priors: far below any error, and far above the likelihood's rounding
_CLOSE = 1.0  # in −2 ln L, for all parameters together


class Found(NamedTuple):
    """The best ``steps`` and their ``covariance``, with each event's ``scores`` near them."""

    steps: Array
    covariance: Array
    scores: Array


def event_scores(costs: Callable[[Array], Array], at: Array, here: Array, step: float = _STEP) -> Array:
    """The derivatives of each event's ln L, shaped (parameters, events). ``here`` is ``costs(at)``."""
    return np.array([(here - costs(at + step * axis)) / (2 * step) for axis in np.eye(len(at))])


def scoring_fit(
    costs: Callable[[Array], Array], weights: Array, start: Array, priors: Array, iterations: int
) -> Found:
    """Minimise the sum of ``costs(steps)``, each event's −2 ln L, under Gaussian ``priors`` at zero."""
    steps, here = start, costs(start)

    def total(at: Array, terms: Array) -> float:
        return float(weights @ terms + ((at / priors) ** 2).sum())

    for _ in range(iterations):
        scores = event_scores(costs, steps, here)
        information = scores * weights @ scores.T
        gradient = scores @ weights + 0.5 * _STEP * np.diag(information) - steps / priors**2
        covariance = np.linalg.inv(information + np.diag(priors**-2.0))
        move = covariance @ gradient
        move /= max(abs(move).max() / 1.5, 1)
        before = total(steps, here)
        for length in (1.0, 0.4, 0.15):
            if (after := total(trial := steps + length * move, terms := costs(trial))) < before:
                steps, here = trial, terms
                break
        if before - after < _CLOSE:
            break
    return Found(steps, covariance, scores)


# Each dial's step is the width of its Gaussian prior around the detector that the user declared. All but
# the response's means, slopes and offset are logarithms. The response's tail is not among them: the
# masses cannot tell it from a lost jet, whose place one from radiation has taken.
OF_RESPONSE = {"shoulder": 0.7, "mean 0": 0.1, "mean 1": 0.05, "width 0": 0.7, "width 1": 0.3}
TRENDS = {"slope": 0.03, "eta_slope": 0.02, "offset": 6.0}
OF_LEPTONS = {"electron": 0.6, "muon": 0.6}
# The errors that the MET shows, by following the jets' and by its own noise.
OF_MET = {"jet_constant": 0.7, "jet_stochastic": 0.5, "met_soft": 1.0, "stochastic": 1.5, "met_tail": 1.5}
STEPS = {**OF_RESPONSE, **TRENDS, **OF_LEPTONS, **OF_MET, "met_response": 0.1, "jet_scale": 0.05}
_WORST_RESOLUTION = 0.5
_LEAST_WIDTH, _LEAST_STOCHASTIC, _LEAST_TAIL = 0.003, 0.1, 0.02  # a logarithm cannot leave zero


def _jet_response(old: JetResponse, turn: Mapping[str, float]) -> JetResponse:
    odds = np.add(old.fractions[:2], 1e-3) * np.exp([0, turn["shoulder"]])
    widths = np.maximum(old.widths[:2], _LEAST_WIDTH) * np.exp([turn["width 0"], turn["width 1"]])
    return old.replace(
        fractions=[*(odds / odds.sum() * (1 - old.fractions[2])).tolist(), old.fractions[2]],
        means=np.add(old.means, np.add(turn["mean 0"], [0, turn["mean 1"], 0])).tolist(),
        widths=[*widths.tolist(), old.widths[2]],
        **{name: getattr(old, name) + turn[name] for name in ("slope", "eta_slope", "offset")},
    )


def turned(detector: Detector, steps: Mapping[str, float], *, of_b_jets: bool = False) -> Detector:
    """The detector with these dials turned by so many ``STEPS``, for the light jets or for the b jets."""
    turn = {name: size * min(max(steps.get(name, 0.0), -4), 4) for name, size in STEPS.items()}
    factor = {name: math.exp(value) for name, value in turn.items()}
    changes: dict[str, Any] = {
        name: min(getattr(detector, name) * factor[name], _WORST_RESOLUTION)
        for name in ("electron", "muon", "jet_constant")
    }
    # The dial of the MET's response is for all of it, with the part that it owes to the jets.
    gain = turn["met_response"] - detector.met_follows_objects * turn["jet_scale"]
    shifted = Shift(jet_scale=turn["jet_scale"], met_soft=turn["met_soft"], met_response=gain).of_detector(
        detector
    )
    changes |= {name: min(max(getattr(shifted, name), 0.5), 1.5) for name in ("met_response", "jet_scale")}
    changes |= {
        "met_soft": shifted.met_soft,
        "jet_stochastic": detector.jet_stochastic * factor["jet_stochastic"],
    }
    changes["muon_slope"] = detector.muon_slope * factor["muon"]
    if steps.keys() & (OF_RESPONSE | TRENDS):
        kind = "bjet" if of_b_jets else "jet"
        changes[f"{kind}_response"] = _jet_response(response_for(kind, detector), turn)
    if steps.keys() & OF_MET:
        old = detector.met_model
        odds = max(old.tail, _LEAST_TAIL) / max(1 - old.tail, _LEAST_TAIL) * factor["met_tail"]
        stochastic = max(old.stochastic, _LEAST_STOCHASTIC) * factor["stochastic"]
        changes["met_model"] = old.replace(tail=odds / (1 + odds), stochastic=stochastic)
    scales = np.multiply(
        detector.file_error_scales, [factor[name] for name in ("electron", "muon", "met_soft")]
    )
    return detector.replace(**changes, file_error_scales=scales.tolist())
