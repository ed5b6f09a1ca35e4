"""A chain's squared amplitude from Feynman rules and Dirac traces, which shares nothing with the package."""

import numpy as np

METRIC = np.diag([1.0, -1, -1, -1])
_PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
GAMMA = np.array([np.kron([[0, 1], [1, 0]], np.eye(2)), *(np.kron([[0, 1], [-1, 0]], s) for s in _PAULI)])
CHIRAL = {-1: np.diag([1, 1, 0, 0]), 1: np.diag([0, 0, 1, 1])}


def slash(p):
    return np.einsum("m,mab->ab", METRIC @ p, GAMMA)


def dot(a, b):
    return a @ METRIC @ b


def spinor(p, helicity):
    """u of a massless fermion. An antifermion's v is that of the opposite helicity."""
    values, vectors = np.linalg.eigh(CHIRAL[helicity] @ slash(p) @ GAMMA[0])
    return vectors[:, -1] * values[-1] ** 0.5


def bar(u):
    return u.conj() @ GAMMA[0]


def polarisations(p):
    """The sum over a massive vector's, with upper indices."""
    return -METRIC + np.outer(p, p) / dot(p, p)


def fermion(p):
    return slash(p) + dot(p, p) ** 0.5 * np.eye(4)


def _emission(letter, p, helicity):
    """ū, with γ if the boson at the vertex is a vector: rows by the boson's index."""
    row = bar(spinor(p, helicity))
    return np.einsum("a,mab->mb", row, GAMMA) if letter == "V" else row[None]


def _absorption(letter, p, helicity):
    """The column of an outgoing antifermion of this helicity, by the boson's index."""
    column = spinor(p, -helicity)
    return GAMMA @ column if letter == "V" else column[None]


def _boson(letter, p):
    return METRIC @ polarisations(p) @ METRIC if letter == "V" else np.eye(1)


def squared_amplitude(spins, jet, near, far, invisible, near_helicity):
    """Momenta are (E, px, py, pz).

    The jet has negative helicity, and the far lepton the near one's opposite.
    """
    x = far + invisible
    y = x + near
    z = y + jet
    if spins[0] == "S":  # two fermion lines: jet-Y-near, and far-N
        first = np.einsum(
            "a,ab,mb->m", _emission("S", jet, -1)[0], fermion(-y), _absorption(spins[2], near, near_helicity)
        )
        second = (first @ _boson(spins[2], x)) @ _emission(spins[2], far, -near_helicity)
        return (second @ fermion(-invisible) @ GAMMA[0] @ second.conj()).real
    # Z-jet, and near-X-far.
    line = np.einsum(
        "ma,ab,nb->mn",
        _emission(spins[1], near, near_helicity),
        fermion(-x),
        _absorption(spins[3], far, -near_helicity),
    )
    rows = np.einsum("ma,mk,kn->na", _emission(spins[1], jet, -1), _boson(spins[1], y), line)
    return np.einsum(
        "na,ab,nk,kb->", rows, fermion(z) @ GAMMA[0], _boson(spins[3], invisible), rows.conj()
    ).real
