"""What the speed benchmark measures against: straightforward vectorised numpy, and a bare read."""

from functools import cached_property

import awkward as ak
import numpy as np
from coffea import processor

from coffea_massfit.kinematics.fourvectors import minkowski
from coffea_massfit.webber.xi2 import Xi2

B = np.kron(np.eye(2), [[-1, 1, 0, 0], [0, -1, 1, 0], [0, 0, -1, 1], [0, 0, 0, 0]])


def solve(columns, slots=None):
    """D and E by a batched numpy.linalg.solve."""
    visible = columns.p4[columns.owner[:, None, None], columns.slots[:, :, 1:] if slots is None else slots]
    A, C = np.zeros((len(visible), 8, 8)), np.zeros((len(visible), 8))
    for c in range(2):
        p1, p2, p3 = visible[:, c].swapaxes(0, 1)
        A[:, 4 * c : 4 * c + 3, 4 * c : 4 * c + 4] = 2 * visible[:, c] * [1, 1, 1, -1]
        A[:, 4 * c + 3, [c, 4 + c]] = 1
        C[:, 4 * c] = 2 * minkowski(p1, p2 + p3) + minkowski(p1, p1)
        C[:, 4 * c + 1] = 2 * minkowski(p2, p3) + minkowski(p2, p2)
        C[:, 4 * c + 2], C[:, 4 * c + 3] = minkowski(p3, p3), columns.met[columns.owner, c]
    solution = np.linalg.solve(A, np.concatenate([np.broadcast_to(B, A.shape), C[..., None]], axis=-1))
    return solution[..., :8], solution[..., 8]


class NumpyXi2(Xi2):
    """ξ² from a D and an E for every combination, all computed beforehand."""

    @cached_property
    def solutions(self):
        columns, orders = self.columns, [[0, 1, 2], [0, 2, 1]]
        slots = [
            np.stack([columns.slots[:, 0, 1:][:, a], columns.slots[:, 1, 1:][:, b]], 1)
            for a in orders
            for b in orders
        ]
        return [np.stack(part, axis=1) for part in zip(*(solve(columns, s) for s in slots))]

    def per_event(self, values):
        squares = np.tile(values, 2) ** 2
        D, E = self.solutions
        invisible = (D @ squares + E).reshape(-1, 4, 2, 4)
        values = ((minkowski(invisible, invisible) - squares[[3, 7]]) ** 2).sum(axis=-1).min(axis=-1)
        return self.loss(np.minimum.reduceat(values, self.columns.offsets[:-1]) / 1e8)

    def __call__(self, values):
        return np.array([self.per_event(row) @ self.weights for row in values])


class LoadOnly(processor.ProcessorABC):
    """Reads the branches that the default selection reads, and does nothing with them."""

    def process(self, events):
        kinematics = ["pt", "eta", "phi", "mass"]
        fields = {
            "Electron": [*kinematics, "charge", "cutBased"],
            "Muon": [*kinematics, "charge", "pfRelIso04_all", "ptErr"],
            "Jet": [*kinematics, "btagDeepFlavB"],
            "MET": ["pt", "phi", "covXX", "covXY", "covYY"],
        }
        for name in ("run", "luminosityBlock", "event", "genWeight"):
            ak.materialize(events[name])
        for name, wanted in fields.items():
            for field in wanted:
                ak.materialize(events[name][field])
        return {"events": len(events)}

    def postprocess(self, accumulator):
        return accumulator
