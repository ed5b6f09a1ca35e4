"""Slow, plain numpy versions of the kernels, written from the equations."""

from itertools import product

import numpy as np
from scipy import integrate, stats

METRIC = np.array([-1.0, -1.0, -1.0, 1.0])
B = np.kron(np.eye(2), [[-1, 1, 0, 0], [0, -1, 1, 0], [0, 0, -1, 1], [0, 0, 0, 0]])


def dot(a, b):
    return (a * b * METRIC).sum(-1)


def linear_system(visible, met):
    """The paper's A and C. ``visible`` is (2, 3, 4): each chain's jet, near and far particle."""
    A, C = np.zeros((8, 8)), np.zeros(8)
    for c, (p1, p2, p3) in enumerate(visible):
        A[4 * c : 4 * c + 3, 4 * c : 4 * c + 4] = -2 * visible[c] * METRIC
        A[4 * c + 3, [c, 4 + c]] = 1
        C[4 * c : 4 * c + 4] = (
            2 * dot(p1, p2 + p3) + dot(p1, p1),
            2 * dot(p2, p3) + dot(p2, p2),
            dot(p3, p3),
            met[c],
        )
    return A, C


def residuals(chains, met, masses):
    """The shell residuals, from each chain's three or four visible momenta and its masses."""
    A, C = linear_system(np.array([chain[-3:] for chain in chains]), met)
    invisible = np.linalg.solve(A, B @ np.square([*masses[0][-4:], *masses[1][-4:]]) + C).reshape(2, 4)
    found = [dot(p, p) - m[-1] ** 2 for p, m in zip(invisible, masses)]
    tops = [(p + chain.sum(0), m[0]) for p, chain, m in zip(invisible, chains, masses) if len(chain) == 4]
    return np.array(found + [dot(p, p) - m**2 for p, m in tops])


def combinations(columns, event):
    """The slots of both chains, for every candidate and near/far order."""
    for slots in columns.slots[columns.offsets[event] : columns.offsets[event + 1]]:
        chains = [[slot for slot in chain if slot >= 0] for chain in slots]
        yield from product(*[(chain, [*chain[:-2], chain[-1], chain[-2]]) for chain in chains])


def xi2_table(columns, masses):
    """Per event, the ξ² of all its combinations, each with an inversion of its own."""
    return [
        [
            (residuals([columns.p4[n, s] for s in slots], columns.met[n], masses) ** 2).sum() / 1e8
            for slots in combinations(columns, n)
        ]
        for n in range(len(columns))
    ]


def short_chain_xi2(long, short, met, masses):
    """The better of the long chain's two roots, for one 3+2 combination; None if they are complex."""
    (z, y, x, n), (g, q, n2) = (np.square(m) for m in masses)
    rows, (p1, p2, p3) = -2 * long * METRIC, long
    side = [
        y - z + 2 * dot(p1, p2 + p3) + dot(p1, p1),
        x - y + 2 * dot(p2, p3) + dot(p2, p2),
        n - x + dot(p3, p3),
    ]
    point, free = np.linalg.lstsq(rows, side, rcond=None)[0], np.linalg.svd(rows)[2][-1]
    roots = np.roots([dot(free, free), 2 * dot(point, free), dot(point, point) - n])
    if np.iscomplexobj(roots):
        return None
    values, (a, b) = [], short
    for p4 in (point + root * free for root in roots):
        side = [q - g + 2 * dot(a, b) + dot(a, a), n2 - q + dot(b, b), *(met - p4[:2])]
        p8 = np.linalg.solve(np.vstack([-2 * short * METRIC, np.eye(4)[:2]]), side)
        values.append((dot(p8, p8) - n2) ** 2 / 1e8)
    return min(values)


def chi2(found, event, slots, masses, step=1e-6):
    """χ² of one combination, with every derivative taken numerically."""
    p4, met, used = found["p4"][event], found["met"][event], [slot for chain in slots for slot in chain]

    def shifted(scales=0.0, met_shift=0.0, masses=masses):
        moved = p4 * (1 + np.zeros(len(p4)) + scales)[:, None]
        return residuals([moved[chain] for chain in slots], met + met_shift, masses)

    def slope(change):
        return (shifted(**change(step)) - shifted(**change(-step))) / (2 * step)

    by_met = np.array([slope(lambda h, k=k: {"met_shift": 100 * h * np.eye(2)[k]}) / 100 for k in range(2)]).T
    xx, xy, yy = found["met_covariance"][event]
    rest, columns = np.array([[xx, xy], [xy, yy]]), []
    for slot in used:
        direct, sigma = (
            slope(lambda h, slot=slot: {"scales": h * np.eye(len(p4))[slot]}),
            found["sigma"][event, slot],
        )
        followed = found["follows"] * p4[slot, :2]
        rest -= sigma**2 * np.outer(followed, followed)
        columns += [sigma * (direct - by_met @ followed), found["extra_sigma"][event, slot] * direct]
    for c, chain in enumerate(masses):
        for k in range(len(chain) - 3):
            gap = chain[k] ** 2 - chain[k + 1] ** 2

            def widen(h, c=c, k=k, gap=gap):
                squares = [np.square(m) for m in masses]
                squares[c][k] += 2 * gap * h
                return {"masses": [np.sqrt(s) for s in squares]}

            columns.append(found["parent_sigma"] * slope(widen))
    r = shifted()
    return r @ np.linalg.solve(np.transpose(columns) @ columns + by_met @ rest @ by_met.T, r)


def student(offset, covariance):
    """The MET's density, with 7 degrees of freedom."""
    distance = np.einsum("...i,...ij,...j", offset, np.linalg.inv(covariance), offset)
    return (1 + distance / 7) ** -4.5 / (2 * np.pi * np.sqrt(np.linalg.det(covariance)))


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
    return mean, spreads, (mean - seen)[:, :2], (spreads - seen_spreads)[..., :2]


def jet_factor(masses, jet, sigma, model, nodes):
    """Per node: the density, the weight under the prior, and the MET's shift with its second moment."""
    mean, spreads, _, met_spreads = nodes
    gap, d = masses[0] ** 2 - masses[1] ** 2, dot(jet, mean)
    root = np.sqrt(d**2 + gap * max(dot(jet, jet), 0))
    k, gradient = (d + root) / gap, dot(jet, spreads) / root[:, None]
    blur = (gradient**2).sum(1)[:, None]
    fraction, centre, width, of_parent = model.response.T
    variance = (
        sigma**2 + width**2 + np.minimum(of_parent * model.parent_width * masses[0] ** 2 / gap, 0.5) ** 2
    )
    centre = centre - sigma**2 / 2
    residual, total = np.log(k)[:, None] - blur / 2 - centre + 2 * variance, variance + blur
    parts = fraction * np.exp(2 * (variance - centre)) * stats.norm.pdf(residual, 0, total**0.5) + 1e-300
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


def hypothesis_ratios(events, model, masses, n):
    """One row of the kernel of that name, for identical chains."""
    jets, lost, points = list(range(events.n_jets[n])), events.jets.shape[1], model.turn.shape[1] // 2
    places, chains, dileptons = [*jets, lost], [], []
    for c in range(2):
        sigma = events.lepton_sigma[n, c]
        nodes = ring_nodes(masses, events.leptons[n, c], events.basis[n, c], sigma, model.follows, points)
        factors = [jet_factor(masses, events.jets[n, j], events.jet_sigma[n, j], model, nodes) for j in jets]
        density, weight, shift, second = map(np.array, zip(*factors, lost_jet_factor(masses, nodes)))
        ratio = density.mean(1) / np.append(events.unrelated_jet[n, c, jets], 1)
        chains.append((nodes, ratio, weight * (ratio / weight.sum(1))[:, None], shift, second))
        edge2, variance = (
            (masses[1] ** 2 - masses[2] ** 2) * (1 - (masses[3] / masses[2]) ** 2),
            (sigma**2).sum(),
        )
        below = stats.norm.cdf(np.log(edge2 / events.m2[n, c]), 1.5 * variance, variance**0.5)
        dileptons.append(np.exp(variance) * below / edge2 / events.unrelated_m2[n, c])

    prior = np.append((1 - model.lost_jet) * events.jet_share[n, jets], model.lost_jet)
    xx, xy, yy = events.met_covariance[n]
    measured, by_node, by_jet = np.array([[xx, xy], [xy, yy]]), [], []
    for c, (nodes, _, weight, shift, second) in enumerate(chains):
        wanted = prior * chains[1 - c][2].sum(1)
        mix = (prior * np.append(1 - wanted[:-1] / wanted.sum(), 1))[:, None] * weight
        mix /= mix.sum(0)
        own, mean_shift = outer(nodes[3]).sum(1), np.einsum("jn,jni->ni", mix, shift)
        by_node.append(
            (nodes[2] + mean_shift, own + np.einsum("jn,jnik->nik", mix, second) - outer(mean_shift))
        )
        mix, centres = weight / weight.sum(1, keepdims=True), nodes[2] + shift
        centre = np.einsum("jn,jni->ji", mix, centres)
        covariance = np.einsum("jn,jnik->jik", mix, own + second - outer(shift) + outer(centres)) - outer(
            centre
        )
        covariance[-1] += events.unseen_jet * np.eye(2)
        seen = np.vstack([events.jets[n, jets, :2], [0, 0]]) + events.leptons[n, c, :, :2].sum(0)
        by_jet.append((centre + seen, covariance))

    def pairs(first, second):
        return first[0][:, None] + second[0], first[1][:, None] + second[1] + measured

    (predicted, covariance), (recoil, blur) = pairs(*by_node), pairs(*by_jet)
    covariance[np.linalg.eigvalsh(covariance)[..., 0] <= 0] = measured  # the kernel clamps these rare pairs
    with_met = chains[0][2] @ student(events.met[n] - predicted, covariance) @ chains[1][2].T
    with_met *= events.recoil_ratio[n][np.ix_(places, places)]
    without_met = sum(
        share * student(recoil, blur + variance * np.eye(2)) for share, variance in events.recoil
    )
    without_met *= np.outer(chains[0][2].sum(1), chains[1][2].sum(1))
    n_lost, out = np.add.outer(*[np.equal(places, lost) * 1] * 2), np.zeros(8)
    for count in range(3):
        share = events.assignment_share[n][np.ix_(places, places)] * (n_lost == count)
        out[3 + count] = np.prod(dileptons) * (share * np.outer(chains[0][1], chains[1][1])).sum()
        out[count] = out[3 + count] * (share * with_met).sum() / (share * without_met).sum()
    out[6] = np.mean(
        [ratio * events.jet_share[n, jets] @ chain[1][:-1] for ratio, chain in zip(dileptons, chains)]
    )
    out[7] = np.mean(dileptons)
    return out * events.pairing_share[n]


def mixture_cost(ratios, fractions, expected, strength):
    one, none, lost, bad = fractions
    by_lost = stats.binom.pmf([0, 1, 2], 2, lost)
    total = (1 - one - none) * by_lost @ ((1 - bad) * ratios[:3] + bad * ratios[3:6])
    total += one * ((1 - lost) * ratios[6] + lost * ratios[7]) + none

    def shares(f):
        return np.array([f[0], f[1], 1 - f[0] - f[1], f[2], 1 - f[2], f[2], 1 - f[2], f[3], 1 - f[3]])

    return -2 * (
        np.log(total).sum() + strength * shares(expected) @ np.log(shares(fractions) / shares(expected))
    )


def masses_from_coordinates(edge, upper, lower, scale):
    r1, r2 = np.tanh([upper, lower])
    y = np.exp(edge) * np.cosh(upper) * np.cosh(lower)
    return np.sqrt(y**2 + np.exp(2 * scale) / (1 - (r1 * r2) ** 2)), y, y * r1, y * r1 * r2
