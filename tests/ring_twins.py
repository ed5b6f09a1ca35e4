"""Slow, plain numpy versions of the likelihood's kernels, written from the equations."""

from functools import partial

import numpy as np
from scipy import integrate, stats
from twins import dot

from coffea_massfit.kinematics.met import share_above  # tested against sampling

WITHIN, TAPER, WIDEST_SPREAD, LEAST_ACCEPTANCE = 0.85, 1e-2, 0.65, 0.02


def student(offset, covariance, tail):
    """The MET's density, with 7 degrees of freedom and a tail with 3."""
    distance = np.einsum("...i,...ij,...j", offset, np.linalg.inv(covariance), offset)
    shape = (1 - tail) * (1 + distance / 7) ** -4.5 + tail * 3 / 7 * (1 + distance / 7) ** -2.5
    return shape / (2 * np.pi * np.sqrt(np.linalg.det(covariance)))


def passes(energy, cut):
    """The chance that a particle with this energy in the frame of Z has a pT above the cut."""
    return 1 / (1 + 0.445 * (cut / energy) ** 2 + 0.431 * (cut / energy) ** 3)


def lepton_factor(masses, m2, cut, shape, cos_y, phi):
    """The spins' ``shape`` times the chance that both leptons pass, for directions of the jet."""
    z, y, x, n = np.square(masses)
    cos_x = max(1 - 2 * m2 * x / ((y - x) * (x - n)), -1)
    near, far = (y - x) / (2 * masses[1]), (x - n + m2) / (2 * masses[1])
    between = np.arccos(max(1 - m2 / (2 * near * far), -1))
    cos_far = cos_y * np.cos(between) + np.sqrt(1 - cos_y**2) * np.cos(phi) * np.sin(between)
    near, far = (
        e * (z + y - (z - y) * c) / (2 * masses[0] * masses[1]) for e, c in ((near, cos_y), (far, cos_far))
    )
    return np.maximum(shape(cos_y, cos_x, phi), 1e-3) * passes(near, cut) * passes(far, cut)


def mean_lepton_factor(masses, m2, cut, shapes):
    cos_y, phi = np.meshgrid(np.linspace(-0.975, 0.975, 40), np.linspace(0.04, np.pi - 0.04, 40))
    return np.mean([lepton_factor(masses, m2, cut, shape, cos_y, phi) for shape in shapes])


def node_lepton_factor(masses, m2, cut, shapes, jet, leptons, parents):
    """For the nodes' momenta of Y, of which the second half has the leptons swapped."""
    _, y, x, n = np.square(masses)
    between, found = np.arccos(max(1 - 2 * m2 * y / ((y - x) * (x - n + m2)), -1)), []
    for shape, (near, far), own in zip(shapes, (leptons, leptons[::-1]), np.split(parents, 2)):
        cos_y = (1 - 2 * y * dot(jet, near) / ((y - x) * dot(jet, own))).clip(-1, 1)
        cos_far = 1 - 2 * y * dot(jet, far) / ((x - n + m2) * dot(jet, own))
        cos_phi = (cos_far - cos_y * np.cos(between)) / (np.sin(between) * np.sqrt(1 - cos_y**2) + 1e-9)
        found.append(lepton_factor(masses, m2, cut, shape, cos_y, np.arccos(cos_phi.clip(-1, 1))))
    return np.concatenate(found)


def jet_threshold_factor(masses, jet, sigma, response, cut, parents):
    draws = stats.norm.ppf(np.linspace(0.0025, 0.9975, 200))[:, None]
    energies = (
        (masses[0] ** 2 - masses[1] ** 2)
        / (2 * masses[0])
        * np.exp(response[:, 1] + draws * np.hypot(response[:, 2], sigma))
    )
    mean = np.average(passes(energies, cut).mean(axis=0), weights=np.exp(response[:, 0]))
    return passes(dot(jet, parents) / masses[0], cut) / mean


def passing(mean, scale, cut):
    if not cut:
        return np.ones(mean.shape[:-1])
    return share_above(mean[..., 0], mean[..., 1], scale[..., 0, 0], scale[..., 0, 1], scale[..., 1, 1], cut)


def outer(a):
    return a[..., :, None] * a[..., None, :]


def ring_nodes(masses, leptons, basis, sigma, follows, points):
    """Each node's p_Y and its three spreads, and the same for its share of the MET."""
    _, y, x, n = np.square(masses)
    m2, variance = 2 * dot(*leptons), (sigma**2).sum()
    room = np.log((y - x) * (x - n) / x / m2)
    shift = stats.truncnorm(-np.inf, (room - 1.5 * variance) / variance**0.5, 1.5 * variance, variance**0.5)
    grid = np.linspace(shift.ppf(1e-9), min(room, shift.ppf(1 - 1e-9)), 4001)
    radius = np.sqrt(x * np.expm1(room - grid).clip(0))
    r = integrate.trapezoid(radius * shift.pdf(grid), grid)
    r_variance = integrate.trapezoid((radius - r) ** 2 * shift.pdf(grid), grid)

    share, ratio_sd, spread = sigma**2 / variance, sigma.prod() / variance**0.5, np.pi / points
    scales, convex = np.exp(share * shift.mean()), 1 + (share**2 * shift.var() + ratio_sd**2) / 2
    true, inverse = leptons * (scales * convex)[:, None], convex / scales
    directions = np.array([share * shift.std(), [ratio_sd, -ratio_sd]])  # of the two ln scales
    phi = 2 * np.pi * (np.arange(points) + 0.5) / points
    outward, onward = (np.stack([np.cos(phi + a), np.sin(phi + a)], 1) @ basis for a in (0, np.pi / 2))
    inner, radial = r * np.exp(-(spread**2) / 2), np.sqrt(r_variance + (r * spread**2) ** 2 / 2)
    means, spreads = [], []
    for near, far in ((0, 1), (1, 0)):
        via_near, via_far = (
            (x - n) / m2 * inverse[far] * leptons[near],
            (y - x) / m2 * inverse[near] * leptons[far],
        )
        by_scale = np.zeros((2, 4))
        by_scale[near], by_scale[far] = true[near] - via_far, -via_near
        of_m2, of_ratio = directions @ by_scale
        means.append(true[near] + via_near + via_far + inner * outward)
        spreads.append(
            np.stack([inner * spread * onward, of_m2 - radial * outward, of_ratio + 0 * outward], 1)
        )
    mean, spreads = np.concatenate(means), np.concatenate(spreads)
    seen = follows * leptons.sum(0) + (1 - follows) * true.sum(0)
    seen_spreads = (1 - follows) * np.vstack([np.zeros(4), directions @ true])
    return mean, spreads, (mean - seen)[:, :2], (spreads - seen_spreads)[..., :2], m2 * np.exp(shift.mean())


def jet_factor(masses, jet, sigma, response, model, nodes):
    """Per node: the density, the weight under the prior, and the MET's shift with its second moment."""
    mean, spreads, _, met_spreads, _ = nodes
    gap, d = masses[0] ** 2 - masses[1] ** 2, dot(jet, mean)
    root = np.sqrt(d**2 + gap * max(dot(jet, jet), 0))
    k, gradient = (d + root) / gap, dot(jet, spreads) / root[:, None]
    gradient /= np.maximum(np.linalg.norm(gradient, axis=1, keepdims=True) / WIDEST_SPREAD, 1)
    blur = (gradient**2).sum(1)[:, None]
    (log_fraction, centre, width), of_parent = response.T, np.array([0.9, 3.0, 12.0])
    variance = (
        sigma**2 + width**2 + np.minimum(of_parent * model.parent_width * masses[0] ** 2 / gap, 0.5) ** 2
    )
    centre = centre - sigma**2 / 2
    residual, total = np.log(k)[:, None] - blur / 2 - centre + 2 * variance, variance + blur
    parts = np.exp(log_fraction + 2 * (variance - centre)) * stats.norm.pdf(residual, 0, total**0.5) + 1e-300
    density = 2 * masses[1] ** 2 / gap**2 * parts.sum(1)
    slope = np.average(residual / total, 1, parts)
    curve = np.average((residual / total) ** 2 - 1 / total, 1, parts)
    lever = model.follows * sigma**2 * jet[:2] + np.einsum("nt,nti->ni", gradient, met_spreads)
    prior = np.minimum(masses[0] / (mean[:, 3] + jet[3] / k), 1) ** 5
    return density, density * prior, -slope[:, None] * lever, curve[:, None, None] * outer(lever)


def lost_jet_factor(masses, nodes):
    gamma, recoil = (
        np.maximum(nodes[0][:, 3:] / masses[1], 1),
        (masses[0] ** 2 + masses[1] ** 2) / (2 * masses[0] * masses[1]),
    )
    cosine, weight = np.polynomial.legendre.leggauss(200)
    prior = (gamma * recoil + cosine * np.sqrt((gamma**2 - 1) * (recoil**2 - 1))) ** -5.0 @ weight / 2
    return np.ones(len(prior)), prior, np.zeros((len(prior), 2)), np.zeros((len(prior), 2, 2))


def arc_members(weights, count):
    """Each node's weight in each arc."""
    borders = np.append(0, np.cumsum(weights**0.25)) / (weights**0.25).sum() * count
    arc = np.arange(count)[:, None]
    return (
        (np.minimum(borders[1:], arc + 1) - np.maximum(borders[:-1], arc)).clip(0)
        / np.diff(borders)
        * weights
    )


def thickened(covariance):
    return covariance + 1e-4 * np.einsum("nii->n", covariance)[:, None, None] * np.eye(2)


def matrix(xx, xy, yy):
    return np.array([[xx, xy], [xy, yy]])


def case_ratios(signal, masses, n, angles=lambda cos_y, cos_x, phi, charge: 1.0):
    """One row of the kernel of that name, for identical chains of three steps."""
    events, model = signal.arrays.view(np.recarray), signal.model.view(np.recarray)[0]
    jets, lost = list(np.flatnonzero(events.jet_share[n, 0, 0])), events.jets.shape[1]
    places, chains, dileptons = [*jets, lost], [], []
    for c in range(2):
        sigma = events.end_sigma[n, c]
        nodes = ring_nodes(masses, events.ends[n, c], events.basis[n, c], sigma, model.follows, model.points)
        factors = [
            jet_factor(
                masses, events.jets[n, j], events.jet_sigma[n, j], events.responses[n, j], model, nodes
            )
            for j in jets
        ]
        density, weight, shift, second = map(np.array, zip(*factors, lost_jet_factor(masses, nodes)))
        cut = model.least_pt[events.end_scale[n, c, 0]]
        shapes = [partial(angles, charge=2 * positive - 1) for positive in events.is_positive[n, c]]
        typical = mean_lepton_factor(masses, nodes[4], cut, shapes)
        for place, j in enumerate(jets):
            jet = events.jets[n, j]
            factor = (
                node_lepton_factor(masses, nodes[4], cut, shapes, jet, events.ends[n, c], nodes[0]) / typical
            )
            factor *= jet_threshold_factor(
                masses, jet, events.jet_sigma[n, j], events.responses[n, j], model.least_pt[0], nodes[0]
            )
            density[place] *= factor
            weight[place] *= factor
        ratio = density.mean(1) / np.append(events.unrelated_jet[n, c, 0, jets], 1)
        chains.append((nodes, ratio, weight / weight.sum(1, keepdims=True), shift, second))
        edge2, variance = (
            (masses[1] ** 2 - masses[2] ** 2) * (1 - (masses[3] / masses[2]) ** 2),
            (sigma**2).sum(),
        )
        below = stats.norm.cdf(np.log(edge2 / events.m2[n, c]), 1.5 * variance, variance**0.5)
        whole = np.mean(
            [mean_lepton_factor(masses, m2, cut, shapes) for m2 in edge2 * np.linspace(0.01, 0.99, 50)]
        )
        dileptons.append(np.exp(variance) * below * typical / whole / edge2 / events.unrelated_m2[n, c])

    prior = np.append((1 - model.lost_jet) * events.jet_share[n, 0, 0, jets], model.lost_jet)
    noise, by_node, by_arc = matrix(*events.met_parts[n, :3] + events.met_parts[n, 3:6]), [], []
    for c, (nodes, ratio, weight, shift, second) in enumerate(chains):
        wanted = prior * chains[1 - c][1]
        mix = (prior * ratio * np.append(1 - wanted[:-1] / wanted.sum(), 1))[:, None] * weight + 1e-300
        mix /= mix.sum(0)
        mean_shift = np.einsum("jn,jni->ni", mix, shift)
        centre = nodes[2] + mean_shift
        spread = outer(nodes[3]).sum(1) + np.einsum("jn,jnik->nik", mix, second) - outer(mean_shift)
        spread = thickened(spread)
        by_node.append((centre, spread))
        counts = [model.arcs] * len(jets) + [model.arcs // 3 + 1]
        parts = np.vstack([arc_members(own.clip(1e-10), count) for own, count in zip(weight, counts)])
        owner = np.repeat(np.arange(len(places)), counts)
        within = parts / parts.sum(-1, keepdims=True)
        mean = within @ centre
        moment = np.einsum("an,nik->aik", within, spread + WITHIN * outer(centre))
        seen = np.vstack([events.jets[n, jets, :2], [0, 0]]) + events.ends[n, c, :, :2].sum(0)
        blur = moment - WITHIN * outer(mean)
        by_arc.append(
            (
                mean + seen[owner],
                blur,
                np.eye(len(places))[:, owner] * parts.sum(-1),
                seen[owner],
                owner == len(jets),
            )
        )

    def pairs(first, second, measured):
        return first[0][:, None] + second[0], first[1][:, None] + second[1] + measured

    late = events.met_parts[n, 8] * np.eye(2)  # the noise that comes after the recoil
    (predicted, covariance), (recoil, blur) = pairs(*by_node, noise), pairs(*by_arc, noise - late)
    covariance[np.linalg.eigvalsh(covariance)[..., 0] <= 0] = noise  # the kernel clamps these rare pairs
    density = student(events.met[n] - predicted, covariance, model.met_tail)
    share = late @ np.linalg.inv(covariance)
    expected = np.einsum("...ik,...k->...i", share, events.met[n] - predicted)
    squared = (expected**2).sum(axis=-1) + np.einsum("...ii", late - share @ late)
    with_met, *sums = (
        chains[0][2] @ (density * x) @ chains[1][2].T for x in (1, *expected.transpose(2, 0, 1), squared)
    )
    mean = np.stack(sums[:2], axis=-1) / with_met[..., None]
    is_unseen, seen = 1.0 * np.equal(places, lost), np.vstack([events.jets[n, jets, :2], [0, 0]])
    wider = (sums[2] / with_met - (mean**2).sum(axis=-1)) / 2 + model.unseen_jet * (
        is_unseen[:, None] + is_unseen
    )
    balance = events.met[n] + events.ends[n, :, :, :2].sum(axis=(0, 1)) + seen[:, None] + seen - mean
    with_met *= sum(
        share * student(balance, (variance + wider)[..., None, None] * np.eye(2), model.met_tail)
        for share, variance in model.recoil
    )
    with_met /= events.unrelated_met[n][np.ix_(places, places)]
    accepted = (
        chains[0][2] @ passing(predicted, covariance, model.least_met) @ chains[1][2].T + LEAST_ACCEPTANCE
    )
    overlap, visible = 0, by_arc[0][3][:, None] + by_arc[1][3]
    unseen = model.unseen_jet * (by_arc[0][4][:, None] * 1.0 + by_arc[1][4])[..., None, None]
    for share, variance in model.recoil:
        peak = (variance + unseen) * np.eye(2)
        both, pull = blur + peak, peak @ np.linalg.inv(blur + peak)
        product = np.einsum("...ik,...k->...i", pull, recoil) - visible, peak - pull @ peak + late
        overlap += share * student(recoil, both, model.met_tail) * passing(*product, model.least_met)
    without_met = by_arc[0][2] @ overlap @ by_arc[1][2].T

    is_lost, out = np.equal(places, lost), np.zeros(10)
    shares = events.assignment_share[n][np.ix_(places, places)] * np.outer(chains[0][1], chains[1][1])
    for first, second in np.ndindex(2, 2):
        share = shares * np.outer(is_lost == first, is_lost == second)
        both, tapered = (
            np.prod(dileptons) * share.sum() / (1 + (first != second)),
            (share - TAPER * share.sum()).clip(0),
        )
        both *= np.average(accepted, weights=tapered) / accepted[-1, -1]
        out[3 + first + second] += both
        out[first + second] += both * (tapered * with_met).sum() / (tapered * without_met).sum()
    for c, ratio in enumerate(dileptons):
        out[6 + 2 * c : 8 + 2 * c] = ratio * events.jet_share[n, c, 0, jets] @ chains[c][1][:-1], ratio
    return out * events.row_share[n]


def mixture_cost(ratios, backgrounds, state, expected, prior):
    """The extended −2 ln L. ``prior`` is the (a, b) of the first background's yield."""
    (one, none, lost, bad, family), yields, size = state[:5], state[5:], ratios.shape[1]
    total = (
        (1 - one - none) * stats.binom.pmf([0, 1, 2], 2, lost) @ ((1 - bad) * ratios[:3] + bad * ratios[3:6])
    )
    total += one * np.array([1 - lost, lost]) @ (ratios[6:8] + ratios[8:]) / 2 + none
    events = np.log((family * total + yields @ backgrounds) / size).sum() + size - family - yields.sum()

    def shares(f):
        return np.array([f[0], f[1], 1 - f[0] - f[1], f[2], 1 - f[2], f[2], 1 - f[2], f[3], 1 - f[3]])

    gamma = stats.gamma(prior[0] + 1, scale=1 / prior[1])
    constraint = gamma.logpdf(yields[0]) - gamma.logpdf(prior[0] / prior[1])
    return -2 * (events + constraint + 4 * shares(expected) @ np.log(shares(state) / shares(expected)))
