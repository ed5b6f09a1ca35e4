"""A sample and its reference, as the likelihood's kernels take them."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from coffea_massfit.kinematics.chain_weights import JET, RingEvents, RingModel
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.nodes import node_table
from coffea_massfit.kinematics.ring import ring_basis
from coffea_massfit.model.backgrounds.shape import Seen
from coffea_massfit.model.backgrounds.standard import standard_factors
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.pairings import Pairings, response_for, scale_column
from coffea_massfit.model.reference import Reference, assignment_shares
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.provenance import Recipe
from coffea_massfit.settings.detector import Detector

# A Breit-Wigner as three Gaussians: their widths in half-widths, matched to the response's components.
_BREIT_WIGNER = (0.9, 3.0, 12.0)


@dataclass(frozen=True)
class Sharpness:
    """How finely the likelihood is resolved.

    A ring has so many ``points`` per order, which the MET's normalisation merges into ``arcs``. No
    object's relative error is below ``least_sigma``.
    """

    points: int
    arcs: int
    least_sigma: float


SKETCH_ARCS = 8
BLURRED = Sharpness(points=16, arcs=5, least_sigma=0.02)
COMPARABLE = Sharpness(points=16, arcs=16, least_sigma=0.02)  # normalised well enough to compare decays
USUAL = Sharpness(points=32, arcs=24, least_sigma=0.005)
SHARP = Sharpness(points=64, arcs=24, least_sigma=0.001)
SHARPEST = Sharpness(points=160, arcs=24, least_sigma=0.0002)


def sharpness_for(columns: Columns, recipe: Recipe) -> Sharpness:
    """Enough ring points that their spacing is not what limits the resolution."""
    typical = np.median(columns.resolution[columns.is_filled])
    return USUAL if np.hypot(typical, recipe.detector.jet_response.widths[0]) > 0.015 else SHARP


def ring_events(rows: Pairings, reference: Reference) -> tuple[RingEvents, Seen]:
    """Without the ``met_parts``, which depend on the sharpness."""
    assignments, pairs = assignment_shares(rows.jet_share[:, :, JET]), reference.pair_density(rows)
    recoils, met_density = reference.met_densities(rows, assignments)
    arrays = rows._asdict() | {
        "basis": ring_basis(rows.ends[:, :, 0], rows.ends[:, :, 1]),
        "assignment_share": assignments,
        "met_parts": np.zeros((0, 0)),
        "unrelated_m2": pairs,
        "unrelated_jet": reference.jet_density(rows),
        "recoil_ratio": recoils / met_density[:, None, None],
    }
    events = RingEvents(*(np.ascontiguousarray(arrays[name]) for name in RingEvents._fields))
    return events, Seen(rows, standard_factors(rows, reference.accepted, pairs, met_density), pairs)


@cache
def _tables(form: int, points: int, swappable: tuple[bool, bool]) -> Array:
    return np.stack([node_table(form, points, swaps) for swaps in swappable])


def ring_model(
    rows: Pairings, reference: Reference, decay: Decay, detector: Detector, sharpness: Sharpness
) -> RingModel:
    responses = [response_for(kind, detector) for kind in rows.jet_kinds]
    tables = [[np.log(np.add(r.fractions, 1e-12)), r.means, r.widths, _BREIT_WIGNER] for r in responses]
    return RingModel(
        decay.form,
        decay.blocks,
        sharpness.points,
        sharpness.arcs * decay.blocks,
        _tables(decay.form, sharpness.points, decay.topology.swappable),
        np.array(tables, float).swapaxes(1, 2).copy(),
        np.array([scale_column(kind) for kind in rows.jet_kinds]),
        reference.recoil,
        reference.unseen_jet,
        float(detector.parent_width),
        float(detector.met_follows_objects),
        float(detector.lost_jet),
        sharpness.least_sigma,
        float(reference.accepted.least_met),
        reference.accepted.veto,
    )
