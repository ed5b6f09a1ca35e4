"""Pickled results of formats 1 to 3. The first two held the model's own objects, which arrive as
``Retired``.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from coffea_massfit.compat.old_modules import Retired
from coffea_massfit.model.fit_parameters import coordinates_around
from coffea_massfit.sample.provenance import Recipe
from coffea_massfit.sample.weights import fit_weights


def _of_version_1(old: Any, state: Mapping[str, Any]) -> dict[str, Any]:
    """The description of a pickled objective, whose calibration was a factor on each mass."""
    stored, topology, masses = state["provenance"]["options"], state["topology"], np.array(state["masses"])
    recipe = getattr(old.cost, "recipe", None) or Recipe(**state["provenance"]["settings"])
    columns, around = old.cost.columns, coordinates_around(topology, masses)
    true, seen = around.points(np.stack([masses, masses * old.response]))
    return {
        "method": state["method"],
        "events": (columns, fit_weights(columns, stored["use_weights"]), recipe.replace(topology=topology)),
        "decay": ("cascade", None),
        "options": {"cap": stored["cap"], "summed": stored["combinations"] == "sum"},
        "masses": ({name: getattr(state["masses"], name) for name in state["fixed"]}, None),
        "nuisances": [],
        "held": {},
        "constraints": (tuple(old.constraints), old.constraint_scale),
        "distortion": {
            "coordinates": around.guess,
            "shift": np.nan_to_num(seen - true),
            "variations": np.zeros((0, len(around))),
            "pivot": true,
            "stretch": 1.0,
        }
        if state["calibrated"]
        else None,
    }


def _of_version_2(old: Any, state: Mapping[str, Any]) -> dict[str, Any]:
    """The description of a pickled objective."""
    cost, setup, parameters = old.cost, old.cost.setup, old.parameters
    others = [other.arguments for other in parameters.others]
    described = {
        "method": state["method"],
        "events": (cost.columns, cost.weights, setup.recipe),
        "decay": (state["hypothesis"], None),
        "options": {
            name: value
            for name, value in vars(setup).items()
            if name in ("cap", "summed", "backgrounds", "nuisances")
        },
        "masses": (parameters.coordinates.fixed, getattr(parameters.coordinates, "guess", None)),
        "nuisances": [
            (name, sigma, is_measured) for name, *_, sigma, is_measured in others if sigma < math.inf
        ],
        "held": parameters.held,
        "constraints": (old.constraints, old.constraint_scale),
    }
    if hasattr(old.distortion, "shift"):
        described["distortion"] = {
            name: getattr(old.distortion, name) for name in ("shift", "variations", "pivot", "stretch")
        }
        described["distortion"]["coordinates"] = old.distortion.coordinates.guess
    if hasattr(cost, "sharpness"):
        learned_at = state["best_values"] if setup.backgrounds else None
        described["learned"] = {"at": learned_at}
    return described


def _of_version_3(described: dict[str, Any]) -> dict[str, Any]:
    """Format 3's likelihood was described by a tuple, which also held its nodes."""
    _, at, _, recoil, jet_energy = described.pop("likelihood")
    return described | {"learned": {"at": at, "recoil": recoil, "jet_energy": jet_energy or 0.0}}


def _with_categories(described: dict[str, Any]) -> dict[str, Any]:
    """They had one category, and the variations of a calibration were part of its distortion."""
    category = {name: described.pop(name, None) for name in ("events", "options", "learned", "distortion")}
    nuisances = [(name, sigma) for name, sigma, _ in described["nuisances"]]
    if distortion := category["distortion"]:
        variations = distortion.pop("variations")
        held = [described["held"][name] for name, _ in nuisances[len(nuisances) - len(variations) :]]
        distortion["shift"] = distortion["shift"] + np.array(held) @ variations
    return described | {"categories": [category | {"name": ""}], "nuisances": nuisances}


def migrated_state(state: dict[str, Any]) -> dict[str, Any]:
    """A pickled result's fields as they are today, with a description in the place of its model."""
    state = _described(state)
    is_current = not state["model"] or "categories" in state["model"]
    return state if is_current else state | {"model": _with_categories(state["model"])}


def _described(state: dict[str, Any]) -> dict[str, Any]:
    """With a description of one category in the place of its model."""
    if "hypothesis" not in state:
        old = state.pop("_objective", None)
        added = {"checks": {}, "yields": {}, "parameters": {}, "breakdown": {}, "stored_version": 1}
        added |= {
            "quotable": state["topology"].names * state["valid"],
            "best_values": np.array(state["masses"]),
        }
        return state | added | {"model": old and _of_version_1(old, state)}
    if isinstance(state["model"], Retired):
        return state | {"model": _of_version_2(state["model"], state)}
    if "likelihood" in (state["model"] or ()):
        return state | {"model": _of_version_3(state["model"])}
    return state
