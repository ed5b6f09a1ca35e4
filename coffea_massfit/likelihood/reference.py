"""The reference density: objects that have nothing to do with each other, fitted on the sample.

Every component of the likelihood is a ratio to it.
"""

from typing import NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import minkowski, transverse
from coffea_massfit.kinematics.layout import JET, UPPER
from coffea_massfit.kinematics.met import share_above
from coffea_massfit.likelihood.pairings import Acceptance, Pairings
from coffea_massfit.model.background_shapes import SmoothDileptons, accepted_density, falling_density
from coffea_massfit.sample.provenance import Recipe
from coffea_massfit.sample.weights import effective_size, weighted_median
from coffea_massfit.settings.detector import round_peak

_MIXED_PAIRS = 1000
_ROWS_APART = 14  # an event with one tag among eight jets has so many
_BEYOND_MIXED = 0.05  # the share of a broad spectrum beside the mixed pairs', whose tails are not measured
_STUDENT_DEGREES = 10
_LEAST_RECOIL = 0.1  # of a peak's variance, where the noise seems to explain all of it
# With a fourth step, a jet that is not one chain's is often the other's, and follows that one's dilepton.
# Without this share such a jet looks too unlikely by chance, and pushes G and Z up.
_OF_OTHER_CHAIN = 0.1


def student_density(distance2: Array, determinant: Array | float) -> Array:
    """Student's t in two dimensions, by the covariance's determinant and the distance that it measures."""
    shrink = _STUDENT_DEGREES - 2
    norm = _STUDENT_DEGREES / (2 * np.pi * shrink * np.sqrt(determinant))
    return np.asarray(norm * (1 + distance2 / shrink) ** (-_STUDENT_DEGREES / 2 - 1))


def _jet_lepton_logs(jets: Array, ends: Array) -> tuple[Array, Array]:
    """The sum and difference of ln(p_jet·p_lepton) for the two leptons, as [row, chain, jet]."""
    products = (ends.reshape(-1, 4, 4) * [-1.0, -1.0, -1.0, 1.0]) @ jets.swapaxes(1, 2)
    logs = np.log(np.maximum(products, 1e-12)).reshape(len(jets), 2, 2, -1)
    return logs[:, :, 0] + logs[:, :, 1], logs[:, :, 0] - logs[:, :, 1]


def _peak_densities(peaks: Array, total: Array, difference: Array) -> Array:
    """Each peak's share times its density, along a new last axis."""
    shares, means, of_total, of_difference = peaks
    distance2 = (total[..., None] - means) ** 2 / of_total + difference[..., None] ** 2 / of_difference
    return np.asarray(shares * student_density(distance2, of_total * of_difference))


def _fitted_peaks(total: Array, difference: Array, weights: Array) -> Array:
    """The ``peaks`` of an ``UnrelatedJet``, by expectation-maximisation with two pseudo-counts for each."""
    mean = np.average(total, weights=weights)
    spread = np.average((total - mean) ** 2, weights=weights) + 1e-2
    across = np.average(difference**2, weights=weights) + 1e-2
    peaks = np.array([[1 / 3, mean + side * spread**0.5, spread / 2, across] for side in (-1, 0, 1)]).T
    for _ in range(10):
        members = _peak_densities(peaks, total, difference)
        members *= (weights / members.sum(axis=1))[:, None]
        counts = members.sum(axis=0) + 2
        means = (total @ members + 2 * peaks[1]) / counts
        of_total = (((total[:, None] - means) ** 2 * members).sum(axis=0) + spread) / counts
        peaks = np.array(
            [counts / counts.sum(), means, of_total, (difference**2 @ members + 2 * across) / counts]
        )
    return peaks


class UnrelatedJet(NamedTuple):
    """A jet that has nothing to do with a dilepton.

    It is fitted in the jet-lepton invariants, on pairs of different events. A density in the
    laboratory frame would not match the signal's, which is invariant, and would bias the masses.
    The chains' jets and those from radiation can differ much in pT, so it has three ``peaks``: their
    shares, their means around a line in ln m_ll², and their variances in the sum and in the difference.
    """

    slope: float
    peaks: Array

    @classmethod
    def fitted(cls, jets: Array, share: Array, ends: Array, m2: Array, weights: Array) -> "UnrelatedJet":
        """The density of these rows' jets beside other rows' leptons. ``share`` is by [row, chain, jet]."""
        n_rows = len(jets)
        shifts = np.arange(1, max(min(n_rows, _MIXED_PAIRS // n_rows + 2), 2))
        event_rows = np.tile(np.arange(n_rows), len(shifts))
        other = (event_rows + np.repeat(shifts, n_rows)) % n_rows
        weight = (weights[event_rows] * weights[other] + 1e-30)[:, None, None] * share[other]
        arrays = np.broadcast_arrays(
            weight, np.log(m2)[event_rows, :, None], *_jet_lepton_logs(jets[other], ends[event_rows])
        )
        weight, log_m2, total, difference = (array[weight > 0] for array in arrays)
        weight /= weight.sum()
        centred = log_m2 - weight @ log_m2
        slope = (weight * centred) @ total / (weight @ centred**2 + 1e-3)
        return cls(slope, _fitted_peaks(total - slope * log_m2, difference, weight * effective_size(weights)))

    def density(self, jets: Array, ends: Array, m2: Array) -> Array:
        """2π times that per d³p/E, by [row, chain, jet]."""
        total, difference = _jet_lepton_logs(jets, ends)
        by_peak = _peak_densities(self.peaks, total - self.slope * np.log(m2)[..., None], difference)
        return np.asarray(by_peak.sum(axis=-1) * m2[..., None] * np.exp(-total))


def recoil_model(recoil2: Array, weights: Array, tail: float) -> Array:
    """(share, variance) of round peaks that describe the squared recoil of the two chains."""
    start = weighted_median(recoil2, weights) * np.array([0.15, 1.0, 6.0])
    shares, variances = np.full(3, 1 / 3), start
    for _ in range(10):  # expectation-maximisation, steadied by two pseudo-counts per peak
        density = shares * round_peak(recoil2[:, None], variances, tail)
        members = weights[:, None] * density / density.sum(axis=1, keepdims=True)
        counts = members.sum(axis=0) + 2
        spreads = 0.5 * recoil2 @ (members * 9 / (7 + recoil2[:, None] / variances))
        shares, variances = counts / counts.sum(), (spreads + 2 * start) / counts
    return np.stack([shares, variances], axis=1)


def assignment_shares(share: Array) -> Array:
    """The prior of giving jets j and k to the chains, where the last index is a lost jet.

    It sums to 1 for each choice of which chains have lost theirs.
    """
    pairs = share[:, 0, :, None] * share[:, 1, None, :] * (1 - np.eye(share.shape[-1]))
    table = np.ones((len(share), share.shape[-1] + 1, share.shape[-1] + 1))
    table[:, :-1, :-1] = pairs / np.maximum(pairs.sum(axis=(1, 2), keepdims=True), 1e-300)
    table[:, :-1, -1], table[:, -1, :-1] = share[:, 0], share[:, 1]
    return table


def _before_noise(peaks: Array, noise: Array, weights: Array) -> Array:
    """The ``peaks`` less the mean variance of the MET's ``noise``, which is added after the chains recoil."""
    shares, variances = peaks.T
    left = variances - np.average(noise, weights=weights)
    return np.column_stack([shares, np.maximum(left, _LEAST_RECOIL * variances)])


def _fitted_recoil(rows: Pairings, order: Array, weights: Array, tail: float) -> tuple[Array, float]:
    """The ``recoil`` and ``unseen_jet`` of a ``Reference``, in GeV², from the rows ``order``.

    Which jets are the chains' is not known yet, so every choice counts, the harder ones more.
    """
    jets, seen = rows.jets[order, :, :2], rows.met[order] + rows.ends[order, :, :, :2].sum(axis=(1, 2))
    if not rows.jet_kinds:  # no jet can be lost, so ``unseen_jet`` only sets a scale
        unseen = weighted_median(transverse(rows.ends[order]) ** 2, weights[:, None, None])
        return _before_noise(
            recoil_model((seen**2).sum(axis=1) + 1e-3 * unseen, weights, tail), rows.met_noise[order], weights
        ), unseen
    hardness = (rows.jet_share[order, :, JET] > 0) * transverse(jets)[:, None]
    choices = assignment_shares(hardness)[:, :-1]
    choices = choices[:, :, :-1] if rows.kinds[1][JET] else choices[:, :, -1:]
    choices = weights[:, None, None] * choices / choices.sum(axis=(1, 2), keepdims=True)
    recoil = (seen[:, None] + jets)[:, :, None] + (jets[:, None] if rows.kinds[1][JET] else 0)
    unseen = weighted_median(transverse(jets) ** 2, choices.sum(axis=2))
    peaks = recoil_model((recoil**2).sum(axis=-1)[choices > 0] + 1e-3 * unseen, choices[choices > 0], tail)
    return _before_noise(peaks, rows.met_noise[order], weights), unseen


def _mixed_pairs(ends: Array, weights: Array) -> SmoothDileptons:
    """The spectrum of a jet with another event's lepton, which is also that of a wrong pairing."""
    n_rows = len(ends)
    shifts = np.arange(_ROWS_APART, _ROWS_APART + _MIXED_PAIRS // n_rows + 4)
    jet, lepton = (
        np.tile(np.arange(n_rows), len(shifts)),
        np.add.outer(shifts, np.arange(n_rows)).ravel() % n_rows,
    )
    m2 = np.maximum(2 * minkowski(ends[jet, :, 0], ends[lepton, :, 1]), 1e-6)
    return SmoothDileptons(np.sqrt(m2).ravel(), np.repeat(weights[jet] * weights[lepton], 2))


class Reference(NamedTuple):
    """``unseen_jet`` is a lost jet's variance in each axis, and ``jets`` are by (level, kind).

    Chains of a jet and a lepton have the spectrum of their ``mixed_pairs``.
    """

    accepted: Acceptance
    pair_medians: tuple[float, ...]
    other_pairs: tuple[float, float]
    jets: dict[tuple[int, str], UnrelatedJet]
    recoil: Array
    unseen_jet: float
    met_tail: float
    mixed_pairs: SmoothDileptons | None = None

    @classmethod
    def fitted(cls, rows: Pairings, weights: Array, accepted: Acceptance, recipe: Recipe) -> "Reference":
        """On the rows that have a weight.

        An optional fourth step competes with extra jets, which are softer than the chains' own.
        """
        order = np.flatnonzero(weights)
        weights, ends, m2, jets, share = (
            a[order] for a in (weights, rows.ends, rows.m2, rows.jets, rows.jet_share)
        )
        if recipe.topology.optional_step:
            share[:, :, UPPER, :2] *= 0.02
        unrelated = {}
        for level, kind in {
            (level, kind) for chain in rows.kinds for level, kind in enumerate(chain) if kind
        }:
            serves = np.array([chain[level] == kind for chain in rows.kinds])[:, None]
            unrelated[level, kind] = UnrelatedJet.fitted(jets, share[:, :, level] * serves, ends, m2, weights)

        # Equal parts: soft pairs, as from taus; pairs like the sample's; and leptons from different chains.
        typical = weighted_median(m2[:, rows.has_lepton], weights[:, None])
        crossed = weighted_median(
            2 * minkowski(ends[:, 0, :, None], ends[:, 1, None, :]), weights[:, None, None]
        )
        mean = np.average(np.log(m2[:, 1]), weights=weights)
        spread = np.sqrt(np.average((np.log(m2[:, 1]) - mean) ** 2, weights=weights) + 0.1)

        tail = recipe.detector.met_model.tail
        recoil, unseen = _fitted_recoil(rows, order, weights, tail)
        return cls(
            accepted,
            (typical / 6, typical, crossed),
            (float(mean), float(spread)),
            unrelated,
            recoil,
            unseen,
            tail,
            _mixed_pairs(ends, weights) if recipe.topology.has_single_leptons else None,
        )

    def with_recoil_of(self, rows: Pairings, weights: Array) -> "Reference":
        """With the recoil of these ``rows``, whose events have these ``weights``."""
        weights = weights[rows.owner] * rows.row_share
        order = np.flatnonzero(weights)
        recoil, unseen = _fitted_recoil(rows, order, weights[order], self.met_tail)
        return self._replace(recoil=recoil, unseen_jet=unseen)

    def unbalanced(self, met: Array) -> "Reference":
        """For mixed events, with a recoil so broad against this ``met`` that it says little, and no MET cut.

        They do not balance, so the MET's factor would otherwise be a ratio of two far tails, which is noise.
        """
        shares, variances = self.recoil.T
        recoil = np.column_stack([shares, np.maximum(variances, 10 * np.median((met**2).sum(axis=1)))])
        return self._replace(recoil=recoil, accepted=self.accepted._replace(least_met=0.0))

    def pair_density(self, rows: Pairings) -> Array:
        """Of each chain's m². That of jets is logistic in its logarithm."""
        leptons = np.mean(
            [falling_density(rows.m2, m, self.accepted.veto) for m in self.pair_medians], axis=0
        )
        mean, width = self.other_pairs[0], 0.55 * self.other_pairs[1]
        others = 0.25 / (np.cosh((np.log(rows.m2) - mean) / (2 * width)) ** 2 * width * rows.m2)
        if self.mixed_pairs is not None:
            mixed = accepted_density(self.mixed_pairs, rows.m2, self.accepted.veto)
            others = (1 - _BEYOND_MIXED) * mixed + _BEYOND_MIXED * others
        return np.asarray(np.where(rows.is_leptonic, leptons, others))

    def jet_density(self, rows: Pairings) -> Array:
        """By [row, chain, level, jet]."""
        density = np.ones(rows.jet_share.shape)
        other = _OF_OTHER_CHAIN * rows.has_fourth_step
        for (level, kind), unrelated in self.jets.items():
            chains = [chain for chain in (0, 1) if rows.kinds[chain][level] == kind]
            beside_leptons = unrelated.density(rows.jets, rows.ends, rows.m2)
            density[:, chains, level] = ((1 - other) * beside_leptons + other * beside_leptons[:, ::-1])[
                :, chains
            ]
        return density

    def met_densities(self, rows: Pairings) -> tuple[Array, Array]:
        """Per GeV², the density of a MET which knows nothing of the masses.

        It comes for each choice of both jets, shaped as ``assignment_shares`` are, and then by row for any
        choice. Whichever two jets are the chains', the others balance their recoil. So each choice has a
        density of its own, or a hard jet from radiation would be taken for a chain's because it balances.
        """
        jets, cut = np.pad(rows.jets[..., :2], ((0, 0), (0, 1), (0, 0))), self.accepted.least_met
        seen = rows.ends[..., :2].sum(axis=(1, 2))[:, None, None] + jets[:, :, None] + jets[:, None, :]
        recoil2 = ((seen + rows.met[:, None, None]) ** 2).sum(axis=-1)
        is_lost, (first_has_jet, has_jet) = (
            np.arange(jets.shape[1]) == rows.jets.shape[1],
            (chain[JET] is not None for chain in rows.kinds),
        )
        n_lost = is_lost[:, None] * float(first_has_jet) + is_lost * has_jet
        blur = rows.met_noise[:, None, None] + self.unseen_jet * n_lost
        density, passing = np.zeros(recoil2.shape), np.zeros(recoil2.shape)
        for share, variance in self.recoil:
            scale = variance + blur
            density += share * round_peak(recoil2, scale, self.met_tail)
            passing += share * (share_above(seen[..., 0], seen[..., 1], scale, 0, scale, cut) if cut else 1)
        prior = assignment_shares(rows.jet_share[:, :, JET]) * np.where(is_lost[:, None] == is_lost, 1, 0.5)
        accepted = (prior * passing).sum(axis=(1, 2))
        total = (prior * density).sum(axis=(1, 2)) / accepted
        by_choice = density * (prior.sum(axis=(1, 2)) / accepted)[:, None, None]
        is_whole = (is_lost[:, None] != first_has_jet) & (is_lost != has_jet)
        return np.where(is_whole, by_choice, total[:, None, None]), total
