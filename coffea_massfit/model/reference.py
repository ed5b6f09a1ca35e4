"""The parts of the ring likelihood that do not depend on the masses, the backgrounds among them."""

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import massless, minkowski, transverse
from coffea_massfit.kinematics.ring import ring_basis
from coffea_massfit.kinematics.ring_likelihood import RingEvents
from coffea_massfit.model.weights import shuffled_order, weighted_median
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.resolutions import met_remainder, scale_covariance
from coffea_massfit.settings.detector import Detector

_MIXED_PAIRS = 2000
_STUDENT_DEGREES = 10


def falling_density(x: Array, median: float) -> Array:
    """A broad density on x > 0 that has no scale but its median."""
    return median / (x + median) ** 2


def student_density(distance2: Array, determinant: float) -> Array:
    """Student's t in two dimensions, by the covariance's determinant and the distance that it measures."""
    shrink = _STUDENT_DEGREES - 2
    norm = _STUDENT_DEGREES / (2 * np.pi * shrink * np.sqrt(determinant))
    return np.asarray(norm * (1 + distance2 / shrink) ** (-_STUDENT_DEGREES / 2 - 1))


def _jet_lepton_logs(jets: Array, leptons: Array) -> tuple[Array, Array]:
    """The sum and difference of ln(p_jet·p_lepton) for the two leptons, as [row, chain, jet]."""
    products = (leptons.reshape(-1, 4, 4) * [-1.0, -1.0, -1.0, 1.0]) @ jets.swapaxes(1, 2)
    logs = np.log(np.maximum(products, 1e-12)).reshape(len(jets), 2, 2, -1)
    return logs[:, :, 0] + logs[:, :, 1], logs[:, :, 0] - logs[:, :, 1]


def unrelated_jet_density(jets: Array, share: Array, leptons: Array, m2: Array, weights: Array) -> Array:
    """2π times the density per d³p/E of a jet that has nothing to do with a dilepton.

    It is fitted in the jet-lepton invariants, on pairs of different events. A density in the
    laboratory frame would not match the signal's, which is invariant, and would bias the masses.
    """
    n_rows, log_m2 = len(jets), np.log(m2)[..., None]
    shifts = np.arange(1, max(min(n_rows, _MIXED_PAIRS // n_rows + 2), 2))
    own = np.tile(np.arange(n_rows), len(shifts))
    other = (own + np.repeat(shifts, n_rows)) % n_rows
    total, difference = _jet_lepton_logs(jets[other], leptons[own])
    weight = np.broadcast_to(((weights[own] * weights[other])[:, None] * share[other])[:, None], total.shape)
    weight = weight / weight.sum()
    mean_m2, mean_total = (weight * log_m2[own]).sum(), (weight * total).sum()
    x, y = log_m2[own] - mean_m2, total - mean_total
    slope = (weight * x * y).sum() / ((weight * x * x).sum() + 1e-3)
    variances = (weight * (y - slope * x) ** 2).sum() + 1e-2, (weight * difference**2).sum() + 1e-2

    total, difference = _jet_lepton_logs(jets, leptons)
    residual = total - mean_total - slope * (log_m2 - mean_m2)
    density = student_density(residual**2 / variances[0] + difference**2 / variances[1], np.prod(variances))
    return np.asarray(density * m2[..., None] * np.exp(-total))


def unrelated_dilepton_density(leptons: Array, m2: Array, weights: Array) -> Array:
    """Equal parts: soft pairs, as from taus; pairs like the sample's; and leptons from different chains."""
    crossed = 2 * minkowski(leptons[:, 0, :, None], leptons[:, 1, None, :])
    scales = weighted_median(m2, weights[:, None]), weighted_median(crossed, weights[:, None, None])
    return np.asarray(np.mean([falling_density(m2, s) for s in (scales[0] / 6, *scales)], axis=0))


def _peak(radius2: Array, variance: Array) -> Array:
    """The round case of the kernel's ``met_density``."""
    return np.asarray((1 + radius2 / (7 * variance)) ** -4.5 / (2 * np.pi * variance))


def recoil_model(recoil2: Array, weights: Array) -> Array:
    """(share, variance) of round peaks that describe the squared recoil of the two chains."""
    start = weighted_median(recoil2, weights) * np.array([0.15, 1.0, 6.0])
    shares, variances = np.full(3, 1 / 3), start
    for _ in range(10):  # expectation-maximisation, steadied by two imaginary events per peak
        density = shares * _peak(recoil2[:, None], variances)
        members = weights[:, None] * density / density.sum(axis=1, keepdims=True)
        counts = members.sum(axis=0) + 2
        spreads = 0.5 * recoil2 @ (members * 9 / (7 + recoil2[:, None] / variances))
        shares, variances = counts / counts.sum(), (spreads + 2 * start) / counts
    return np.stack([shares, variances], axis=1)


def assignment_shares(share: Array) -> Array:
    """The prior of giving jets j and k to the chains, where the last index is a lost jet.

    It sums to 1 for each number of lost jets.
    """
    pairs = share[:, :, None] * share[:, None, :] * (1 - np.eye(share.shape[1]))
    table = np.pad(pairs / pairs.sum(axis=(1, 2), keepdims=True), ((0, 0), (0, 1), (0, 1)), constant_values=1)
    table[:, :-1, -1] = table[:, -1, :-1] = 0.5 * share
    return table


def recoil_ratios(rest: Array, jets: Array, shares: Array, recoil: Array, unseen_jet: float) -> Array:
    """The density of each assignment's recoil, over that of a MET which knows nothing of the masses."""
    seen = np.pad(jets[..., :2], ((0, 0), (0, 1), (0, 0)))
    recoil2 = ((rest[:, None, None] + seen[:, :, None] + seen[:, None, :]) ** 2).sum(axis=-1)
    is_lost = np.arange(seen.shape[1]) == jets.shape[1]
    density = np.zeros(recoil2.shape)
    for share, variance in recoil:
        blurred = variance + unseen_jet * (is_lost[:, None] * 1.0 + is_lost)
        density += share * _peak(recoil2, blurred)
    return np.asarray(density / ((shares * density).sum(axis=(1, 2), keepdims=True) / 3))


def lepton_pairings(columns: Columns) -> tuple[Array, Array]:
    """The event and the four lepton slots of each distinct pairing among the candidates."""
    slots, owner = columns.slots[:, :, 2:], columns.owner
    is_new = np.concatenate([[True], (owner[1:] != owner[:-1]) | (slots[1:] != slots[:-1]).any(axis=(1, 2))])
    return owner[is_new], slots[is_new]


def ring_events(
    columns: Columns, jet_slots: range, weights: Array, detector: Detector, least_sigma: float
) -> tuple[RingEvents, Array]:
    """The kernel's input, in shuffled order, and each row's lepton slots."""
    owner, slots = lepton_pairings(columns)
    leptons = massless(columns.p4[owner[:, None, None], slots])
    m2 = 2 * minkowski(leptons[:, :, 0], leptons[:, :, 1])
    order = shuffled_order(m2.sum(axis=1))
    owner, slots, leptons, m2 = owner[order], slots[order], leptons[order], m2[order]
    pairing_share = 1 / np.bincount(owner)[owner]
    row_weights = weights[owner] * pairing_share

    most_jets = int((columns.index[:, jet_slots.start : jet_slots.stop] >= 0).sum(axis=1).max())
    places = slice(jet_slots.start, jet_slots.start + most_jets)
    jets = columns.p4[owner, places]
    share = transverse(jets) / transverse(jets).sum(axis=1, keepdims=True)
    assignments = assignment_shares(share)

    # Given a measured MET with a scale error σ, the true one averages 1 + 3σ² times as much.
    met = columns.met[owner] * (1 + 3 * detector.met_scale**2)
    jet_pt2 = weighted_median(transverse(jets[:, :2]) ** 2, row_weights[:, None])
    covariance, floor = met_remainder(columns, detector.met_follows_objects, 0.1 * least_sigma**2 * jet_pt2)
    covariance, floor = covariance[owner], floor[owner]
    if detector.met_follows_objects:  # the nodes carry their own leptons' errors; the others' stay here
        sigma = columns.resolution[owner]
        sigma[np.arange(len(owner))[:, None, None], slots] = 0
        covariance += scale_covariance(columns.p4[owner], sigma).sum(axis=1)
    rest = met + leptons[..., :2].sum(axis=(1, 2))
    recoil = recoil_model(
        ((rest + jets[:, :2, :2].sum(axis=1)) ** 2).sum(axis=1) + 1e-3 * jet_pt2, row_weights
    )

    arrays = {
        "owner": owner,
        "pairing_share": pairing_share,
        "leptons": leptons,
        "basis": ring_basis(leptons[:, :, 0], leptons[:, :, 1]),
        "m2": m2,
        "lepton_sigma": np.maximum(columns.resolution[owner[:, None, None], slots], least_sigma),
        "n_jets": (share > 0).sum(axis=1),
        "jets": jets,
        "jet_sigma": np.maximum(columns.resolution[owner, places], least_sigma),
        "jet_share": share,
        "assignment_share": assignments,
        "met": met,
        "met_covariance": covariance,
        "met_floor": floor,
        "unrelated_m2": unrelated_dilepton_density(leptons, m2, row_weights),
        "unrelated_jet": unrelated_jet_density(jets, share, leptons, m2, row_weights),
        "recoil": recoil,
        "recoil_ratio": recoil_ratios(rest, jets, assignments, recoil, jet_pt2),
    }
    return RingEvents(**{k: np.ascontiguousarray(v) for k, v in arrays.items()}, unseen_jet=jet_pt2), slots
