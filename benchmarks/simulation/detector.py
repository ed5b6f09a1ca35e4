"""From Pythia's particles to measured objects, with the resolutions of ``mf.Detector()``."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from simulation.card import CHI1, CHI2, LEFT, LEPTONS, QUARKS, RIGHT

Array = NDArray[Any]
Record = dict[str, Any]
_SOFT_MET = 12.0


class Chain(NamedTuple):
    """The true momenta of its jet, near lepton, far lepton and invisible particle."""

    momenta: list[Array]
    near_pdg: int

    @property
    def first_role(self) -> int:
        return 1 if abs(self.near_pdg) == 11 else 5


class Event(NamedTuple):
    jets: list[Record]
    leptons: list[Record]
    met: Array
    covariance: Array


def momentum(particle: Any) -> Array:
    return np.array([particle.px(), particle.py(), particle.pz(), particle.e()])


def polar(p: Array) -> Array:
    """pT, η, φ and mass, along the first axis."""
    pt = np.maximum(np.hypot(p[0], p[1]), 1e-9)
    mass = np.sqrt(np.maximum(p[3] ** 2 - (p[:3] ** 2).sum(axis=0), 0))
    return np.array([pt, np.arcsinh(p[2] / pt), np.arctan2(p[1], p[0]), mass])


def delta_r(a: Any, b: Any) -> Any:
    return np.hypot(a[1] - b[1], (a[2] - b[2] + np.pi) % (2 * np.pi) - np.pi)


def true_chains(event: Any, final: list[Any]) -> list[Chain]:
    """Each squark → χ̃₂⁰ → slepton → χ̃₁⁰, that with electrons first."""
    chains = []
    for last in (particle for particle in final if particle.id() == CHI1):
        line = [last]
        while len(line) < 4:
            line.insert(0, event[event[line[0].iTopCopyId()].mother1()])
        squark, chi2, slepton, _ = line
        if slepton.idAbs() - RIGHT in LEPTONS and chi2.id() == CHI2 and squark.idAbs() - LEFT in QUARKS:
            p = [*map(momentum, line), np.zeros(4)]
            near = -int(np.sign(slepton.id())) * (slepton.idAbs() - RIGHT)
            chains.append(Chain([a - b for a, b in pairwise(p)], near))
    return sorted(chains, key=lambda chain: chain.first_role)


def _lepton(seen: Array, pdg: int, role: int, isolation: float, sigma: float) -> Record:
    record = dict(zip(("pt", "eta", "phi"), seen)) | {
        "charge": -int(np.sign(pdg)),
        "pdgId": pdg,
        "truthRole": role,
    }
    if abs(pdg) == 11:
        return record | {"mass": 0.000511, "cutBased": 4 if isolation < 0.1 else 1}
    return record | {"mass": 0.10566, "pfRelIso04_all": isolation, "ptErr": sigma * seen[0]}


def _jet(seen: Array, role: int, tag: float) -> Record:
    return dict(zip(("pt", "eta", "phi", "mass"), seen)) | {"btagDeepFlavB": tag, "truthRole": role}


def partons(chains: list[Chain]) -> Event:
    """The paper's setting: each quark with its whole shower is a jet, and the MET is exact."""
    jets = [_jet(polar(chain.momenta[0]), chain.first_role, 0.0) for chain in chains]
    leptons = [
        _lepton(polar(chain.momenta[k]), sign * chain.near_pdg, chain.first_role + k, 0.0, 0.0)
        for chain in chains
        for k, sign in ((1, 1), (2, -1))
    ]
    return Event(jets, leptons, np.sum([chain.momenta[3][:2] for chain in chains], axis=0), np.zeros((2, 2)))


class Measurement:
    """Of one event. The MET follows every object's error, and as in NanoAOD the leptons are jets too."""

    def __init__(self, final: list[Any], chains: list[Chain], rng: np.random.Generator) -> None:
        self.rng, self.pdg = rng, np.array([particle.id() for particle in final])
        self.p = np.array([momentum(particle) for particle in final])
        self.polar = polar(self.p.T)
        self.is_seen = (abs(self.polar[1]) < 5) & ~np.isin(abs(self.pdg), (12, 14, 16, CHI1))
        self.met = rng.normal(0, _SOFT_MET, 2) - self.p[self.is_seen, :2].sum(axis=0)
        self.covariance = _SOFT_MET**2 * np.eye(2)
        self.truth = [
            (chain.first_role + k, polar(chain.momenta[k]), sign * chain.near_pdg)
            for chain in chains
            for k, sign in enumerate((0, 1, -1))
        ]

    def _smeared(self, true: Array, sigma: float) -> Array:
        scale, along = (
            max(self.rng.normal(1, sigma), 0.05),
            true[0] * np.array([np.cos(true[2]), np.sin(true[2])]),
        )
        self.met -= (scale - 1) * along
        self.covariance += sigma**2 * np.outer(along, along)
        return np.asarray(true * [scale, 1, 1, scale])

    def _role(self, true: Array, pdg: int, cone: float) -> int:
        return int(
            min([(cone, 0), *((delta_r(true, at), role) for role, at, own in self.truth if own == pdg)])[1]
        )

    def leptons(self, are_isolated: bool = True) -> list[Record]:
        found, is_lepton = [], np.isin(abs(self.pdg), LEPTONS)
        for k in np.flatnonzero(is_lepton & (self.polar[0] > 4) & (abs(self.polar[1]) < 2.5)):
            apart, pdg = delta_r(self.polar, self.polar[:, k]), int(self.pdg[k])
            is_dressing = (self.pdg == 22) & (apart < 0.1)
            true = polar(self.p[k] + self.p[is_dressing].sum(axis=0))
            isolation = are_isolated * (
                self.polar[0, self.is_seen & ~is_dressing & ~is_lepton & (apart < 0.3)].sum() / true[0]
            )
            sigma = 0.02 if abs(pdg) == 11 else float(np.hypot(0.015, 1e-4 * true[0]))
            if isolation < 0.5 and self.rng.random() < 0.97:
                found.append(
                    _lepton(self._smeared(true, sigma), pdg, self._role(true, pdg, 0.1), isolation, sigma)
                )
        return found

    def jets(self, clustered: list[Array], leptons: list[Record], b_quarks: list[Array]) -> list[Record]:
        found = []
        for true in clustered:
            is_lepton = any(
                delta_r(true, (0, own["eta"], own["phi"])) < 0.4 and own["pt"] > 0.5 * true[0]
                for own in leptons
            )
            sigma = np.sqrt((3 / true[0]) ** 2 + 0.9**2 / true[0] + 0.04**2)
            seen = (true if is_lepton else self._smeared(true, sigma)) + np.array(
                [0, *self.rng.normal(0, 0.01, 2), 0]
            )
            seen[2] = (seen[2] + np.pi) % (2 * np.pi) - np.pi
            is_b = abs(true[1]) < 2.5 and any(delta_r(true, quark) < 0.3 for quark in b_quarks)
            tag = self.rng.uniform(*((0.4, 1) if self.rng.random() < (0.78 if is_b else 0.01) else (0, 0.04)))
            if seen[0] > 15:
                found.append(_jet(seen, self._role(true, 0, 0.3), tag))
        return found
