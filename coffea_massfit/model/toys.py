"""A fast, seeded generator of two cascades in phase space."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import boost_from_rest, invariant_mass, transverse
from coffea_massfit.model.decays.cascade import Cascade
from coffea_massfit.model.toy_events import Toy, ToyObject
from coffea_massfit.resources import require_count
from coffea_massfit.sample.candidates import JET_KINDS
from coffea_massfit.sample.particles import ELECTRON, MUON
from coffea_massfit.sample.resolutions import met_covariance, model_resolution
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.topology import Topology

MIN_SCALE = 0.05  # a Gaussian scale must not turn a momentum round
_VISIBLE_MASSES = {"bjet": 4.8, "zboson": 91.19}
# Per chain, for (upper jet, jet, near, far); the lower three are the paper's particle numbers.
ROLES = ((9, 1, 2, 3), (10, 5, 6, 7))


@dataclass(frozen=True)
class _Generator:
    rng: np.random.Generator
    size: int

    def from_pt(self, pt: Array, rapidity: Array, mass: Array | float) -> Array:
        phi, across = self.rng.uniform(-np.pi, np.pi, self.size), np.hypot(pt, mass)
        return np.stack(
            [pt * np.cos(phi), pt * np.sin(phi), across * np.sinh(rapidity), across * np.cosh(rapidity)], -1
        )

    def decay(self, parent: Array, first: Array | float, second: Array | float) -> tuple[Array, Array]:
        """Isotropic, into two particles of these masses."""
        mass = invariant_mass(parent)
        energy = (mass**2 + first**2 - second**2) / (2 * mass)
        direction = self.rng.normal(size=(self.size, 3))
        direction *= (np.sqrt(np.maximum(energy**2 - first**2, 0)) / np.linalg.norm(direction, axis=1))[
            :, None
        ]
        daughter = boost_from_rest(np.concatenate([direction, energy[:, None]], axis=1), parent)
        return daughter, parent - daughter

    def chain_masses(self, poles: list[float], widths: list[float], visible: list[float]) -> list[Array]:
        """Breit-Wigners, cut at five widths and at half the room to either neighbour."""
        room = np.array(poles[:-1]) - poles[1:] - visible
        if (room <= 0).any():
            raise SettingsError(f"the masses {poles} leave no room for visible particles of {visible} GeV")
        reach = np.minimum(
            np.minimum(np.append(room, 0), np.insert(room, 0, np.inf)) * 0.49, np.multiply(5, widths)
        )
        limits = np.arctan2(reach, np.divide(widths, 2))
        return [
            p + w / 2 * np.tan(self.rng.uniform(-a, a, self.size)) for p, w, a in zip(poles, widths, limits)
        ]

    def pair(self, first: Array, second: Array, recoil: Array) -> tuple[Array, Array]:
        """Two parents from a falling spectrum above threshold, with a little radiation besides ``recoil``."""
        mass = (first + second) * (1 + self.rng.gamma(1.5, 0.25, self.size))
        total = (
            self.rng.normal(size=(self.size, 2)) * (mass * self.rng.exponential(0.06, self.size))[:, None]
            - recoil
        )
        rapidity, across = self.rng.normal(0, 0.5, self.size), np.hypot(mass, transverse(total))
        system = np.column_stack([total, across * np.sinh(rapidity), across * np.cosh(rapidity)])
        return self.decay(system, first, second)

    def measure(self, true: ToyObject, detector: Detector) -> tuple[ToyObject, Array]:
        """The measured object, and how far the detector alone has moved it."""
        p4 = true.p4
        if true.kind in JET_KINDS and true.role:
            response = detector.jet_response
            part = self.rng.choice(3, self.size, p=np.divide(response.fractions, sum(response.fractions)))
            p4 = (
                p4
                * np.exp(self.rng.normal(np.take(response.means, part), np.take(response.widths, part)))[
                    :, None
                ]
            )
        sigma = model_resolution(detector, true.kind, transverse(p4), true.flavour)
        measured = p4 * np.maximum(self.rng.normal(1, sigma), MIN_SCALE)[:, None]
        return true._replace(p4=measured, sigma=sigma), measured - p4


def _flavours(make: _Generator, topology: Topology, same_flavour: bool) -> tuple[Array, Array]:
    first, second = make.rng.choice([ELECTRON, MUON], (2, make.size))
    if same_flavour:
        return np.minimum(first, second), np.maximum(first, second)
    if topology.visible[0] == topology.visible[1]:
        first[:] = ELECTRON
    return first, ELECTRON + MUON - first


def generate(
    masses: Any,
    n_events: int,
    *,
    seed: int = 0,
    topology: Topology | None = None,
    widths: Mapping[str, float] | None = None,
    smearing: float | Detector = 0.0,
    extra_jets: float = 0.0,
    same_flavour: bool = False,
    visible_masses: Mapping[str, float] | None = None,
) -> Toy:
    """Toy events for any masses, in the order of ``topology.names``; eight give unequal chains.

    ``smearing`` is the paper's relative error or a whole ``Detector``. ``widths`` are in GeV, by
    mass name. ``extra_jets`` is the mean number of unrelated jets. With ``same_flavour``, half of
    the events are 4e or 4μ. ``visible_masses`` gives a mass to any kind of visible particle.
    """
    topology = topology or (Topology().untied() if np.size(masses) == 8 else Topology())
    poles = dict(zip(topology.names, Cascade(topology).read(masses).tolist()))
    widths = {choose("mass", name, poles): width for name, width in (widths or {}).items()}
    if extra_jets < 0 or any(width < 0 for width in widths.values()):
        raise SettingsError("widths and extra_jets cannot be negative")
    detector = smearing if isinstance(smearing, Detector) else Detector.uniform(smearing)
    make = _Generator(np.random.default_rng(seed), require_count(n_events, "n_events"))
    light = {**_VISIBLE_MASSES, **(visible_masses or {})}
    nothing = np.zeros(n_events, int)

    objects, count = [], make.rng.poisson(extra_jets, n_events)
    for k in range(count.max()):
        pt = (20 + make.rng.exponential(0.1 * max(poles.values()), n_events)) * (count > k)
        objects.append(
            ToyObject("jet", 0, make.from_pt(pt, make.rng.normal(0, 1.5, n_events), 0.0), nothing, nothing)
        )
    recoil = sum((jet.p4[:, :2] for jet in objects), np.zeros((n_events, 2)))

    chains = [
        make.chain_masses(
            [poles[n] for n in names], [widths.get(n, 0.0) for n in names], [light.get(k, 0.0) for k in kinds]
        )
        for names, kinds in zip(topology.masses, topology.visible)
    ]
    invisible, flavours = [], _flavours(make, topology, same_flavour)
    for c, parent in enumerate(make.pair(chains[0][0], chains[1][0], recoil)):
        charge, kinds = make.rng.choice([-1, 1], n_events), topology.visible[c]
        for kind, role, daughter_mass in zip(kinds, ROLES[c][-len(kinds) :], chains[c][1:]):
            visible, parent = make.decay(parent, light.get(kind, 0.0), daughter_mass)
            charge = -charge
            is_lepton = kind == "lepton"
            objects.append(ToyObject(kind, role, visible, charge * is_lepton, flavours[c] * is_lepton))
        invisible.append(parent)

    measured, errors = zip(*(make.measure(true, detector) for true in objects))
    met = (invisible[0] + invisible[1] - detector.met_follows_objects * sum(errors))[:, :2]
    met = met * make.rng.normal(1, detector.met_scale, (n_events, 1)) + make.rng.normal(
        0, detector.met_soft, met.shape
    )
    p4, sigma = (np.stack([getattr(o, name) for o in measured], axis=1) for name in ("p4", "sigma"))
    covariance = met_covariance(detector, met, p4, sigma, None)
    return Toy(topology, detector, same_flavour, seed, measured, met, covariance, np.stack(invisible, axis=1))
