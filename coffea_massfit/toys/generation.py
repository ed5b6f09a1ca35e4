"""A fast, seeded generator of two chains in phase space."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.decays.decay import Decay
from coffea_massfit.model.decays.spins import Spin, read_spin
from coffea_massfit.model.named_decays import decay_named
from coffea_massfit.resources import require_count
from coffea_massfit.sample.building.particles import ELECTRON, MUON
from coffea_massfit.sample.building.resolutions import met_covariance
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.detector import Detector
from coffea_massfit.settings.topology import Topology
from coffea_massfit.toys.phase_space import Generator
from coffea_massfit.toys.toy import Toy, ToyObject

VISIBLE_MASSES = {"bjet": 4.8, "zboson": 91.19}


def draw_flavours(make: Generator, topology: Topology, same_flavour: bool) -> tuple[Array, Array]:
    first, second = make.rng.choice([ELECTRON, MUON], (2, make.size))
    if same_flavour:
        return np.minimum(first, second), np.maximum(first, second)
    if topology.visible[0] == topology.visible[1]:
        first[:] = ELECTRON
    return first, ELECTRON + MUON - first


def _values(decay: Decay, masses: Any, parameters: Mapping[str, float]) -> Array:
    shapes = {shape.name: shape for shape in decay.shapes}
    given = {choose("parameter", name, shapes): value for name, value in parameters.items()}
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
            default, ``"jet_spread"``, 0.4, or with spins ``"particle_share"``, 0.85.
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

    measured, met = make.detect(objects, invisible[0] + invisible[1], detector)
    p4, sigma = (np.stack([getattr(o, name) for o in measured], axis=1) for name in ("p4", "sigma"))
    covariance = met_covariance(detector, met, p4, sigma, None)
    return Toy(
        topology, detector, same_flavour, seed, tuple(measured), met, covariance, np.stack(invisible, axis=1)
    )
