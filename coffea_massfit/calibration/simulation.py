"""Simulated events whose masses are known, their fits, and what each event does to the masses."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.inference.fit import fit_in_study
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import azimuth, pseudorapidity, transverse
from coffea_massfit.model.fit_parameters import Coordinates
from coffea_massfit.sample.accumulator import Sample, columns_of, recipe_of
from coffea_massfit.sample.candidates import jet_mask
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.particles import ELECTRON, MUON
from coffea_massfit.setup.calibration import VariationShift
from coffea_massfit.uncertainty.posterior import LEAST_SCATTER
from coffea_massfit.uncertainty.systematics import combined, cost_axes, event_pulls, gev_per_step

LEAST_EVENTS, MOST_EVENTS = 200, 3000  # to learn a detector from


class Simulation(NamedTuple):
    """The events of one spectrum, with the weights of a fit and their true ``masses``."""

    columns: Columns
    weights: Array
    masses: Array

    def rows(self, which: Array) -> "Simulation":
        return Simulation(self.columns.take(which), self.weights[which], self.masses)


_SAME_DIRECTION = 1e-3  # in η and φ: a varied copy keeps its leptons' directions
_SEEN_CHANGE = 5e-4  # of a median scale


class WholeFit(NamedTuple):
    """A whole sample's fitted ``masses`` in GeV, and steps of the coordinates: independent statistical
    ``errors``, and by event of the sample its ``influence`` per unit of weight.
    """

    masses: Array
    errors: Array
    influence: Array


def fit_whole(sample: Sample, options: Mapping[str, Any]) -> WholeFit:
    """An event's influence is how far it moves the minimum (Hampel, J. Am. Stat. Assoc. 69 (1974) 383)."""
    result = fit_in_study(sample, **options)
    (model, values, _), posterior = result.live(), result.posterior
    assert posterior is not None
    count, point = model.parameters.n_masses, model.parameters.point(values)
    axes, weights = cost_axes(model, posterior.cost_covariance, point), model.cost.weights
    per_weight = event_pulls(model, point, axes, np.ones(len(weights)))
    per_weight -= np.average(per_weight, axis=1, weights=weights)[:, None]
    variances, turn = np.linalg.eigh((per_weight * weights) @ (per_weight * weights).T)
    errors = axes @ turn * np.sqrt(variances.clip(LEAST_SCATTER))
    influence = (axes @ per_weight).T[model.in_sample_order(), :count] * weights.sum()
    return WholeFit(values[:count], np.linalg.cholesky(errors[:count] @ errors[:count].T).T, influence)


def _partners(nominal: Sample, varied: Sample) -> Array:
    """For each varied event, the place of the nominal one that it is a copy of; or else −1."""
    from scipy.spatial import KDTree

    def directions(sample: Sample) -> Array:
        columns = columns_of(sample)
        ends = columns.p4[columns.last_two([0])][:, 0]
        return np.hstack([np.sort(pseudorapidity(ends)), np.sort(azimuth(ends))])

    distance, place = KDTree(directions(nominal)).query(directions(varied))
    return np.where(distance < _SAME_DIRECTION, place, -1)


def _effects(nominal: Sample, varied: Sample, partners: Array) -> set[str]:
    """The scales that differ between the copies. The MET follows the objects, so it counts only alone."""
    if (is_copy := partners >= 0).mean() < 0.5:
        return set()

    def scales(sample: Sample) -> dict[str, Array]:
        columns, pt = columns_of(sample), transverse(sample.column("p4"))
        kinds = {
            "jet_scale": jet_mask(recipe_of(sample)),
            "electron_scale": columns.flavour == ELECTRON,
            "muon_scale": columns.flavour == MUON,
        }
        return {name: (pt * is_member).max(axis=1) for name, is_member in kinds.items()} | {
            "met_response": transverse(columns.met)
        }

    before, after, found = scales(nominal[partners[is_copy]]), scales(varied[is_copy]), set()
    for name in before:
        changes = np.log((after[name] + 1e-9) / (before[name] + 1e-9))
        # A resolution moves as many up as down.
        if abs(np.median(changes)) > _SEEN_CHANGE and abs(np.sign(changes).mean()) > 0.5:
            found.add(name)
        elif name == "jet_scale" and np.median(abs(changes)) > _SEEN_CHANGE:
            found.add("jet_resolution")
    return found - {"met_response"} or found


class Nominal(NamedTuple):
    """A simulated ``sample`` with its ``whole`` fit, in the ``coordinates`` around its true masses.

    Its ``weights`` may be negative, unlike those of the fit.
    """

    sample: Sample
    weights: Array
    whole: WholeFit
    coordinates: Coordinates

    def _parts(self) -> Array:
        """By event, its part of the fit's deviation."""
        return np.asarray(self.whole.influence * (self.weights / self.weights.sum())[:, None])

    def _reweighted(self, factors: Array) -> tuple[Array, Array]:
        """The shift under these factors on the weights, and rows whose squares add up to its variance."""
        rows = self._parts() * (factors * self.weights.sum() / (factors @ self.weights) - 1)[:, None]
        return rows.sum(axis=0), rows

    def _replaced(self, other: "Nominal", partners: Array) -> tuple[Array, Array]:
        """The same for another sample. What a copy shares with its partner cancels."""
        rows, theirs = -self._parts(), other._parts()
        np.add.at(rows, partners[partners >= 0], theirs[partners >= 0])
        fitted = self.coordinates.points(np.array([other.whole.masses, self.whole.masses]))
        return fitted[0] - fitted[1], np.vstack([rows, theirs[partners < 0]])

    def shift(self, members: Sequence["Array | Nominal"], combine: str) -> VariationShift:
        """The shift of a variation whose ``members`` are factors on the weights, or other fitted samples."""
        to_gev = gev_per_step(self.coordinates, self.coordinates.points(self.whole.masses[None])[0])
        shifts, errors, effects = [], [], set[str]()
        for member in members:
            if isinstance(member, Nominal):
                shift, rows = self._replaced(member, partners := _partners(self.sample, member.sample))
                effects |= _effects(self.sample, member.sample, partners)
            else:
                shift, rows = self._reweighted(member)
            shifts.append(shift)
            errors.append(np.linalg.norm(rows @ to_gev, axis=0))
        return combined(np.array(shifts), np.array(errors), combine, to_gev, tuple(sorted(effects)))
