"""Slow, plain numpy versions of the kernels, written from the equations."""

from itertools import product

import numpy as np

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


def masses_from_coordinates(edge, upper, lower, scale):
    r1, r2 = np.tanh([upper, lower])
    y = np.exp(edge) * np.cosh(upper) * np.cosh(lower)
    return np.sqrt(y**2 + np.exp(2 * scale) / (1 - (r1 * r2) ** 2)), y, y * r1, y * r1 * r2


def relative_losses(xi2, shares, height, width):
    own, mixed = np.split(xi2, [xi2.shape[1] - len(shares)], axis=1)
    scale = width * np.exp(np.log(mixed) @ shares)[:, None]
    real, by_chance = (-2 * np.log1p(height / (1 + values / scale)) for values in (own, mixed))
    return real - (by_chance @ shares)[:, None]
