"""A fast, seeded generator: two chains in phase space, and what a detector makes of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.endpoints import G, N, X, Y, Z, dilepton_edge
from coffea_massfit.kinematics.fourvectors import (
    boost_from_rest,
    chain_angles,
    invariant_mass,
    minkowski,
    transverse,
)
from coffea_massfit.kinematics.layout import (
    EXTRA_WIDTH,
    OTHER_X,
    OTHER_Z,
    TAU_SHARE,
    UPPER_SHARE,
    X_SHARE,
    Z_SHARE,
)
from coffea_massfit.kinematics.ring import RING
from coffea_massfit.model.angles import Spin, density_at, highest_density, pair_shape, read_spin
from coffea_massfit.model.decay import TAUS, Decay
from coffea_massfit.model.pair_mass import draw_pair_masses
from coffea_massfit.model.rival_decays import decay_named
from coffea_massfit.resources import require_count
from coffea_massfit.sample.assembly import exempt_momentum, met_covariance, model_resolution, with_response
from coffea_massfit.sample.particles import ELECTRON, MUON
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.detector import Detector, draw_noise, draw_response, met_gain, response_for
from coffea_massfit.settings.topology import JET_KINDS, Topology
from coffea_massfit.toys.toy import Toy, ToyObject

_KEPT = np.linspace(0, 1, 101)  # of a tau's momentum, by its lepton
MIN_SCALE = 0.05  # a Gaussian scale must not turn a momentum round
# Per chain, for (upper jet, jet, near, far); the lower three are the paper's particle numbers.
ROLES = ((9, 1, 2, 3), (10, 5, 6, 7))


def steps_of(decay: Decay, c: int) -> tuple[str, ...]:
    """A chain's visible particles, with that of an optional step."""
    optional = decay.topology.optional_step
    return (optional, *decay.topology.visible[c]) if optional else decay.topology.visible[c]


@dataclass(frozen=True)
class Generator:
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

    def _breit_wigners(self, poles: list[float], widths: list[float], visible: list[float]) -> list[Array]:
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
        """The measured object, and how far the detector and any neutrinos have moved it."""
        p4 = balanced = true.p4
        if true.kind in JET_KINDS and true.role:
            kept = draw_response(response := response_for(true.kind, detector), p4, self.rng)[:, None]
            p4 = p4 * kept
            balanced = p4 + true.p4 * (1 - np.minimum(kept, 1) ** response.invisible_loss)
        read = p4 * (detector.jet_scale if true.kind in JET_KINDS else 1.0)
        sigma = model_resolution(detector, true.kind, transverse(read), true.flavour)
        measured = read * np.maximum(self.rng.normal(1, sigma), MIN_SCALE)[:, None]
        return true._replace(p4=measured, sigma=sigma), measured - balanced

    def masses(
        self, decay: Decay, values: Array, c: int, widths: Mapping[str, float], light: Mapping[str, float]
    ) -> list[Array]:
        """Chain ``c``'s, heaviest first. Without an X, the pair's mass stands in its place."""
        chain, names, kinds = decay.chains(values)[c], decay.layout(c), steps_of(decay, c)

        def drawn(*swap: int) -> Array:
            columns = [swap[1] if (k,) == swap[:1] else k for k in (G, Z, Y, X, N)[-len(kinds) - 1 :]]
            columns = [k for k in columns if k != X or decay.form == RING]
            step_widths = [widths.get(str(names[k]), 0.0) for k in columns]
            visible = [light.get(kind, 0.0) for kind in kinds][: len(columns) - 1]
            return np.array(self._breit_wigners(chain[columns].tolist(), step_widths, visible))

        found = drawn()
        for column, other, share in ((Z, OTHER_Z, Z_SHARE), (X, OTHER_X, X_SHARE)):
            if chain[share] < 1 and decay.form == RING:
                found = np.where(self.rng.random(self.size) < chain[share], found, drawn(column, other))
        if chain[EXTRA_WIDTH] > 0:
            spread = np.exp(self.rng.normal(0, chain[EXTRA_WIDTH], self.size))
            found[0] = np.sqrt(found[1] ** 2 + (found[0] ** 2 - found[1] ** 2) * spread)
        if chain[UPPER_SHARE] < 1:
            found[0] = np.where(self.rng.random(self.size) < chain[UPPER_SHARE], found[0], found[1])
        if decay.form != RING:
            pair = draw_pair_masses(decay.form, chain, self.rng, self.size)
            found = np.insert(found, -1, pair * (found[-2] - found[-1]) / (chain[Y] - chain[N]), axis=0)
        return list(found)

    def _momenta(
        self, decay: Decay, c: int, parent: Array, masses: Sequence[Array], light: Mapping[str, float]
    ) -> Array:
        """In phase space, the visible particles and then the invisible one, shaped (particles, events, 4)."""
        kinds, momenta = steps_of(decay, c), []
        for kind, heavy, daughter in zip(kinds if decay.form == RING else kinds[:-2], masses, masses[1:]):
            visible, rest = self.decay(parent, light.get(kind, 0.0), daughter)
            happens = (heavy > daughter)[:, None]
            momenta.append(visible * happens)
            parent = np.where(happens, rest, parent)
        if decay.form != RING:
            pair, parent = self.decay(parent, masses[-2], masses[-1])
            momenta += self.decay(pair, 0.0, 0.0)
        return np.array([*momenta, parent])

    def chain(
        self,
        decay: Decay,
        values: Array,
        c: int,
        parent: Array,
        masses: Sequence[Array],
        flavour: Array,
        light: Mapping[str, float],
    ) -> tuple[list[ToyObject], Array]:
        """A chain's visible particles and the invisible one. The angles follow the decay's, by rejection."""
        kinds = steps_of(decay, c)
        charge = self.rng.choice([-1, 1], self.size)
        momenta = self._momenta(decay, c, parent, masses, light)
        tables = decay.angle_tables(decay.chains(values[None]))[0, c]
        is_open = np.full(self.size, tables.size > 0 and "lepton" in kinds)
        if decay.topology.has_single_leptons:
            charge = np.full(self.size, 1 - 2 * c)
        near_charge = charge * (-1) ** (len(kinds) - 1)
        while is_open.any():
            if len(kinds) > 2:
                density = density_at(tables, *chain_angles(*momenta[-4:]), near_charge)
            else:
                edge2 = dilepton_edge(*masses[:3]) ** 2
                density = pair_shape(tables, (2 * minkowski(momenta[0], momenta[1]) / edge2).clip(0, 1))
            is_open &= density < self.rng.uniform(0, highest_density(tables), self.size)
            momenta[:, is_open] = self._momenta(decay, c, parent, masses, light)[:, is_open]
        if tau_share := decay.chains(values)[c, TAU_SHARE]:
            kept = np.interp(self.rng.random(self.size), (4 * _KEPT - _KEPT**4) / 3, _KEPT)
            neutrinos = (self.rng.random(self.size) < tau_share)[:, None] * (1 - kept)[:, None] * momenta[-2]
            momenta[-2:] += [-neutrinos, neutrinos]
        objects = []
        for kind, role, p4 in zip(kinds, ROLES[c][-len(kinds) :], momenta):
            charge, is_lepton = -charge, kind == "lepton"
            objects.append(ToyObject(kind, role, p4, charge * is_lepton, flavour * is_lepton))
        return objects, momenta[-1]

    def detect(
        self, objects: Sequence[ToyObject], invisible: Array, detector: Detector, topology: Topology
    ) -> tuple[list[ToyObject], Array]:
        """The measured objects and MET. ``invisible`` is the sum of both chains'."""
        measured, errors = zip(*(self.measure(true, detector) for true in objects))
        met = (invisible - detector.met_follows_objects * sum(errors))[:, :2]
        scale = self.rng.normal(1, detector.met_scale, (self.size, 1))
        ht = np.sum([transverse(found.p4) for found in measured], axis=0)
        p4, flavour = (
            np.stack([getattr(found, name) for found in measured], axis=1) for name in ("p4", "flavour")
        )
        met = with_response(met * scale, met_gain(detector), exempt_momentum(p4, flavour, topology))
        return list(measured), met + draw_noise(detector.met_model, detector.met_soft, ht, self.rng)


VISIBLE_MASSES = {"bjet": 4.8, "zboson": 91.19}


def draw_flavours(make: Generator, topology: Topology, same_flavour: bool) -> tuple[Array, Array]:
    first, second = make.rng.choice([ELECTRON, MUON], (2, make.size))
    if topology.has_single_leptons:
        return first, second
    if same_flavour:
        return np.minimum(first, second), np.maximum(first, second)
    if topology.visible[0] == topology.visible[1]:
        first[:] = ELECTRON
    return first, ELECTRON + MUON - first


def _values(decay: Decay, masses: Any, parameters: Mapping[str, float]) -> Array:
    shapes = {shape.name: shape for shape in decay.shapes}
    given = {choose("parameter", name, shapes): value for name, value in parameters.items()}
    given = {TAUS.name: 0.0} | given if TAUS.name in shapes else given
    for name, value in given.items():
        if not shapes[name].low <= value <= shapes[name].high:
            raise SettingsError(f"{name} must lie between {shapes[name].low:g} and {shapes[name].high:g}")
    return np.append(decay.read(masses), [given.get(name, shape.start) for name, shape in shapes.items()])


def generate(
    masses: Any,
    n_events: int,
    *,
    seed: int = 0,
    topology: Topology | None = None,
    hypothesis: str = "cascade",
    spin: Spin = None,
    parameters: Mapping[str, float] | None = None,
    widths: Mapping[str, float] | None = None,
    smearing: float | Detector = 0.0,
    extra_jets: float = 0.0,
    same_flavour: bool = False,
    visible_masses: Mapping[str, float] | None = None,
) -> Toy:
    """Toy events of any decay that ``fit`` knows.

    Args:
        masses: In GeV, by name or in the order of a result's. Eight give unequal chains.
        n_events: How many.
        seed: The same one gives the same events.
        topology: The chains; by default two of jet, lepton, lepton.
        hypothesis: The decay, as for ``fit``.
        spin: The decay angles, as for ``fit``.
        parameters: Its other numbers: ``"X_share"``, ``"Z_share"`` or ``"fourth_step"``, each 0.5 by
            default, ``"jet_spread"``, 0.4, or with spins ``"particle_share"``, 0.85. With
            ``spin="top"``, ``"tau_share"`` is that of leptons from taus, 0.
        widths: In GeV, by the mass's name.
        smearing: The paper's relative error on every object, or a whole ``Detector``.
        extra_jets: The mean number of unrelated jets.
        same_flavour: Whether half of the events are 4e or 4μ.
        visible_masses: In GeV, for any kind of visible particle.

    Examples:
        >>> import coffea_massfit as mf
        >>> mf.generate((540, 177, 96), 10, hypothesis="three_body", smearing=mf.Detector())
        Toy(10 events)
    """
    topology = topology or (Topology().untied() if np.size(masses) == 8 else Topology())
    decay = decay_named(hypothesis, topology, read_spin(spin))
    values = _values(decay, masses, parameters or {})
    widths = {choose("mass", name, decay.reported): width for name, width in (widths or {}).items()}
    if extra_jets < 0 or any(width < 0 for width in widths.values()):
        raise SettingsError("widths and extra_jets cannot be negative")
    detector = smearing if isinstance(smearing, Detector) else Detector.uniform(smearing)
    make = Generator(np.random.default_rng(seed), require_count(n_events, "n_events"))
    light, nothing = {**VISIBLE_MASSES, **(visible_masses or {})}, np.zeros(n_events, int)

    objects, count = [], make.rng.poisson(extra_jets, n_events)
    for k in range(count.max()):
        pt = (20 + make.rng.exponential(0.1 * values.max(), n_events)) * (count > k)
        p4 = make.from_pt(pt, make.rng.normal(0, 1.5, n_events), 0.0)
        objects.append(ToyObject("jet", 0, p4, nothing, nothing))
    recoil = sum((jet.p4[:, :2] for jet in objects), np.zeros((n_events, 2)))

    chains = [make.masses(decay, values, c, widths, light) for c in (0, 1)]
    invisible, flavours = [], draw_flavours(make, topology, same_flavour)
    for c, parent in enumerate(make.pair(chains[0][0], chains[1][0], recoil)):
        visible, last = make.chain(decay, values, c, parent, chains[c], flavours[c], light)
        objects += visible
        invisible.append(last)

    measured, met = make.detect(objects, invisible[0] + invisible[1], detector, topology)
    p4, sigma = (np.stack([getattr(o, name) for o in measured], axis=1) for name in ("p4", "sigma"))
    covariance = met_covariance(detector, met, p4, sigma, None)
    return Toy(
        topology, detector, same_flavour, seed, tuple(measured), met, covariance, np.stack(invisible, axis=1)
    )
