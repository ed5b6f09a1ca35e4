"""The numbers of a detector that a calibration can learn."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from coffea_massfit.model.parameters.nuisances import Shift
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.jet_response import JetResponse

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


def turned(detector: Detector, steps: Mapping[str, float]) -> Detector:
    """The detector with these dials turned by so many of their ``STEPS``."""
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
        changes["jet_response"] = _jet_response(detector.jet_response, turn)
    if steps.keys() & OF_MET:
        old = detector.met_model
        odds = max(old.tail, _LEAST_TAIL) / max(1 - old.tail, _LEAST_TAIL) * factor["met_tail"]
        stochastic = max(old.stochastic, _LEAST_STOCHASTIC) * factor["stochastic"]
        changes["met_model"] = old.replace(tail=odds / (1 + odds), stochastic=stochastic)
    scales = np.multiply(
        detector.file_error_scales, [factor[name] for name in ("electron", "muon", "met_soft")]
    )
    return detector.replace(**changes, file_error_scales=scales.tolist())
