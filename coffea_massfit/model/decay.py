"""What every hypothesis about the decay offers, and the plain cascade of two-body steps."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Literal, NamedTuple, cast

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.angles import LEPTON_TERMS
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.endpoints import ENDPOINTS, N, X, Y, chain_endpoints, dilepton_edge
from coffea_massfit.kinematics.layout import (
    CHAIN_COLUMNS,
    OTHER_X,
    PARTICLE_SHARE,
    TAU_SHARE,
    UPPER_SHARE,
    X_SHARE,
    Z_SHARE,
)
from coffea_massfit.kinematics.ring import RING, edge_squared
from coffea_massfit.kinematics.short_chain import JET_BLOCKS, MOST_BLOCKS
from coffea_massfit.model.angles import (
    ISOTROPIC,
    TOP_DECAY,
    AngularDistribution,
    Assignment,
    angle_parameters,
    angle_tables,
)
from coffea_massfit.model.fit_parameters import ChainCoordinates, Coordinates, Parameter
from coffea_massfit.model.masses import Masses, by_chain, named, read_masses
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.topology import Topology

Level = Literal["sketch", "rough", "quick", "comparable", "exact"]


@dataclass(frozen=True)
class Quadrature:
    """A ring has so many ``points`` per order, which the MET's normalisation merges into ``arcs``.

    No object's relative error is below ``least_sigma``. Noise in the MET is left in the recoil while its
    variance is below ``least_noise`` of the recoil's, and the leptons' thresholds shape the angles only if it
    ``has_thresholds``.
    """

    points: int
    arcs: int
    least_sigma: float
    least_noise: float = 0.0
    has_thresholds: bool = True


class Quadratures(NamedTuple):
    """The quadratures that a decay needs, by their ``Level``.

    Scans use the ``sketch``, and first descents the ``rough`` one. The ``quick`` one differs from the
    ``exact`` one by a small and smooth function. The ``comparable`` one is normalised well enough to compare
    decays.
    """

    sketch: Quadrature = Quadrature(8, 3, 0.02, 0.15, has_thresholds=False)
    rough: Quadrature = Quadrature(16, 5, 0.02, 0.15, has_thresholds=False)
    quick: Quadrature = Quadrature(16, 6, 0.005, 0.15)
    comparable: Quadrature = Quadrature(16, 16, 0.02, 0.15)
    exact: Quadrature = Quadrature(32, 24, 0.005)

    def sharpened(self) -> "Quadratures":
        """For a nearly perfect detector, so that the nodes' spacing is not what limits the resolution."""
        exact = replace(self.exact, points=max(self.exact.points, 64), least_sigma=0.001)
        return self._replace(quick=replace(self.quick, points=64, least_sigma=0.001), exact=exact)


class Departure(NamedTuple):
    """How a decay breaks the plain cascade's assumptions.

    ``assumption`` completes "It is assumed that", and ``appearance`` "The events look as if".
    ``survivors`` are the masses that a fit of the plain cascade still gets right. Below
    ``least_events`` of signal, a fit seldom notices. What it gains on a plain cascade by chance is at most a
    χ² with so many degrees of ``freedom``, at the best of about so many ``places`` that a search tries.
    """

    check: str
    assumption: str
    appearance: str
    survivors: tuple[str, ...] = ()
    least_events: int = 20
    freedom: int = 2
    places: int = 10


class Decay(ABC):
    """The signal's chains. Its parameters are ``masses`` and then ``shapes``.

    ``ladders`` lists the masses that must fall in order. Those in ``hidden`` only set a scale, and
    are not reported.
    """

    name: ClassVar[str]
    ladders: tuple[tuple[str, ...], ...]
    hidden: tuple[str, ...] = ()
    shapes: tuple[Parameter, ...] = ()
    form = RING
    blocks = 1  # of nodes, in each chain
    quadratures = Quadratures()
    gain_from_flaws = 0.27  # the usual ``least_gain``
    excluded_by = ""  # what rules it out, where it is not worth checking
    departure: ClassVar["Departure | None"] = None

    def __init__(self, topology: Topology, angles: AngularDistribution = ISOTROPIC) -> None:
        self.topology = topology
        if angles is not ISOTROPIC and (self.form != RING or topology.visible[0][-1] != "lepton"):
            raise SettingsError("spin needs a chain that ends in two leptons with an X between them")
        if angles == TOP_DECAY and not topology.has_single_leptons:
            raise SettingsError('spin="top" needs two chains of a b jet and a lepton: the topology "top"')
        if topology.is_short and (isinstance(angles, Assignment) or angle_parameters(angles)):
            raise SettingsError(
                f"the spins {angles.name} describe a chain of three steps, and these chains have two"
            )
        self.angles = angles
        self._of_angles = angle_parameters(self.angles)
        self.shapes = (*self.shapes, *self._of_angles)

    @cached_property
    def masses(self) -> tuple[str, ...]:
        """The names of all its masses, the first chain's first."""
        return tuple(dict.fromkeys(name for ladder in self.ladders for name in ladder))

    @property
    def reported(self) -> tuple[str, ...]:
        """The names of the masses that a result gives."""
        return tuple(name for name in self.masses if name not in self.hidden)

    @abstractmethod
    def coordinates(self, fixed: Mapping[str, float], guess: Array) -> Coordinates:
        """``guess`` is from ``guess_coordinates``."""

    @abstractmethod
    def endpoint(self, kind: str, chain: int, values: Array) -> Array:
        """One of ``ENDPOINTS`` for each row of values; an error if it does not exist in this decay."""

    @abstractmethod
    def edges(self, values: Array) -> dict[str, Array]:
        """Each distinct dilepton edge."""

    @abstractmethod
    def layout(self, chain: int) -> Mapping[int, str | float]:
        """By column of ``chains``, the parameter's name or the number that differs from a plain chain's."""

    @cached_property
    def _columns(self) -> tuple[Array, Array]:
        """For each of both chains' numbers, its place among the values or −1, and else its constant."""
        names = (*self.masses, *(shape.name for shape in self.shapes))
        index, constant = np.full((2, CHAIN_COLUMNS), -1), np.zeros((2, CHAIN_COLUMNS))
        for chain in (0, 1):
            for column, source in {
                Z_SHARE: 1.0,
                X_SHARE: 1.0,
                UPPER_SHARE: 1.0,
                PARTICLE_SHARE: self._of_angles[0].name if self._of_angles else 0.5,
                **self.layout(chain),
            }.items():
                if isinstance(source, str):
                    index[chain, column] = names.index(source)
                else:
                    constant[chain, column] = source
        return index, constant

    def chains(self, values: Array) -> Array:
        """The numbers of both chains, (..., 2, columns), from which the likelihood and the toys both work."""
        index, constant = self._columns
        return np.where(index >= 0, values.take(index, axis=-1), constant)

    def angle_tables(self, chains: Array) -> Array:
        """For rows of ``chains``, shaped (rows, chain, charge, 6, 5); with no terms if all is isotropic."""
        if self.angles is ISOTROPIC:
            return np.zeros((len(chains), 2, 2, 0, LEPTON_TERMS))
        by_chain_angles = [self.angles if "lepton" in kinds else ISOTROPIC for kinds in self.topology.visible]
        return np.stack(
            [angle_tables(angles, chains[:, c]) for c, angles in enumerate(by_chain_angles)], axis=1
        )

    def scale_prior(self, chains: Array) -> Array:
        """−2 ln of a prior that falls as (edge / Y)², which is flat in X/Y and N/X.

        As the masses grow at fixed differences the likelihood levels off, and without this a small
        sample of a compressed spectrum can drift to any height.
        """
        return np.asarray(-np.log(self.edge_squared(chains) / chains[..., Y] ** 2).sum(axis=-1))

    def edge_squared(self, chains: Any) -> Array:
        """The largest m_ll² in GeV², shaped like ``chains`` without their last axis."""
        return np.asarray(edge_squared(self.form, chains[..., Y], chains[..., X], chains[..., N]))

    def simpler(self) -> "Decay | None":
        """The decay whose fit suggests ``starts``; None if a scan of the coordinates finds this one."""
        return None

    def mirrors(self, values: Array) -> list[Array]:
        """Other values with the same dilepton masses, which no minimiser would walk to."""
        return []

    def starts(self, simpler: Array, guess: Array) -> Array:
        """Rows of values to try, from the masses that fit the ``simpler`` decay."""
        raise NotImplementedError

    def is_worth_checking(self, yields: Mapping[str, float]) -> bool:
        """Whether events of which the simpler decay found these yields could be of this one."""
        return yields["signal"] >= 5

    def matters(self, values: Array) -> bool:
        """Whether at these values it differs from the simpler decay by enough to spoil a mass."""
        return True

    def column(self, name: str, values: Array) -> Array:
        """One mass in GeV, from values along the last axis."""
        return values[..., self.masses.index(choose("mass", name, self.reported))]

    def counterpart(self, name: str, values: Array) -> float:
        """The mass in GeV that a fit of the plain cascade would call ``name``, for one row of values."""
        return float(self.column(name, values))

    def quantities(self, values: Array) -> dict[str, Array]:
        """The masses, and what the events fix better: each step's difference and the edges."""
        found = {name: self.column(name, values) for name in self.reported}
        for ladder in self.ladders:
            found |= {f"{a}-{b}": found[a] - found[b] for a, b in pairwise(ladder) if a not in self.hidden}
        return found | self.edges(values)

    @cached_property
    def _steps(self) -> Array:
        """The places among the values of each step's parent and daughter, shaped (2, steps)."""
        return np.array(
            [[self.masses.index(n) for n in pair] for c in self.ladders for pair in pairwise(c)]
        ).T

    def steps(self, chain: int) -> tuple[tuple[str, str, str], ...]:
        """Each decay between reported masses, as (parent, daughter, what is seen)."""
        optional = [self.topology.optional_step] if self.topology.optional_step else []
        ladder = self.ladders[chain]
        return tuple(zip(ladder, ladder[1:], (*optional, *self.topology.visible[chain])))

    def least_gain(self, values: Array) -> float:
        """In −2 ln L per signal event: more than the flaws of a true cascade, such as taus, would give it."""
        return self.gain_from_flaws

    def penalty(self, values: Array, n_signal: float) -> float:
        """What it must gain in −2 ln L to be preferred, for having more parameters than the plain cascade."""
        extra = len(self.masses) + len(self.shapes) - len(self.topology.names)
        if extra <= 0 or self.departure is None:
            return 0.0
        return float(extra * np.log(max(n_signal, 1)) + self.least_gain(values) * n_signal)

    def in_order(self, values: Array) -> Array:
        """For each row of values, whether every parent is heavier than its daughter."""
        return np.asarray((values[:, self._steps[0]] > values[:, self._steps[1]]).all(axis=1))

    def require_order(self, masses: Mapping[str, float], what: str) -> None:
        """A chain's masses that are given must fall, and only the last may be zero."""
        for chain in self.ladders:
            given = [masses[name] for name in chain if name in masses]
            falling = all(a > b for a, b in pairwise(given))
            if not falling or any(m < 0 for m in given) or any(masses.get(name) == 0 for name in chain[:-1]):
                shown = ", ".join(f"{name} = {masses[name]:g}" for name in chain if name in masses)
                raise SettingsError(f"{what} must satisfy {' > '.join(chain)} ≥ 0, unlike {shown}")

    def read(self, masses: Any, what: str = "masses") -> Array:
        """A user's ``reported`` masses as a row of all. A hidden one is put at thrice the next."""
        given = dict(zip(self.reported, read_masses(masses, self.reported, what)))
        self.require_order(given, what)
        return np.array([given.get(name, 3 * max(given.values())) for name in self.masses])

    def named(self, masses: Any, what: str = "masses") -> Masses:
        """A user's masses, checked and by name."""
        values = self.read(masses, what)
        return cast(Masses, named(self.reported, values[[self.masses.index(name) for name in self.reported]]))

    def completed(self, masses: Array) -> Array:
        """With the shapes at their starting values."""
        return np.append(masses, [shape.start for shape in self.shapes])


EDGE_KINDS = (*ENDPOINTS, "mbl")


def pair_edge_name(topology: Topology) -> str:
    """What a result calls the edge in the mass of a chain's last two particles."""
    return "mbl" if topology.has_single_leptons else "mll"


_MASSLESS = ("jet", "bjet", "lepton", "photon")


# Without a step above Y, the thresholds shape the pair's mass too much to be left out. A jet in the pair
# blurs
# the ring, which has one order only, so that fewer nodes resolve it.
_OF_DILEPTONS_ALONE = Quadratures(*(replace(level, has_thresholds=True) for level in Quadratures()))
_BLURRED = Quadrature(4, 4, 0.02, 0.15)
_OF_SINGLE_LEPTONS = Quadratures(_BLURRED, _BLURRED, _BLURRED, _BLURRED, Quadrature(12, 8, 0.005))


# A W boson decays to taus as often as to electrons or muons, and 35% of taus give one of those. Cuts on a
# lepton's isolation and origin lower that share, so it is fitted.
TAUS = Parameter("tau_share", 0.15, 0.05, 0.0, 0.4)


class Cascade(Decay):
    """Chains of two-body steps, as the topology lists them."""

    name = "cascade"

    def __init__(self, topology: Topology, angles: AngularDistribution = ISOTROPIC) -> None:
        self.ladders = topology.ladders
        if topology.optional_step:
            self.shapes = (Parameter("fourth_step", 0.5, 0.1, 0.0, 1.0),)
        if topology.has_single_leptons:
            self.quadratures, self.blocks = _OF_SINGLE_LEPTONS, JET_BLOCKS
            if angles == TOP_DECAY:
                self.shapes, self.blocks = (TAUS,), MOST_BLOCKS
        elif topology.is_short:
            self.quadratures = _OF_DILEPTONS_ALONE
        super().__init__(topology, angles)

    def layout(self, chain: int) -> Mapping[int, str | float]:
        names = self.ladders[chain]
        shares = {
            UPPER_SHARE if self.topology.optional_step else TAU_SHARE: shape.name
            for shape in self.shapes
            if shape not in self._of_angles
        }
        return dict(enumerate(names, 5 - len(names))) | {OTHER_X: names[-2]} | shares

    def coordinates(self, fixed: Mapping[str, float], guess: Array) -> ChainCoordinates:
        return ChainCoordinates(self.topology, fixed, guess)

    def endpoint(self, kind: str, chain: int, values: Array) -> Array:
        visible = self.topology.visible[chain]
        # "mll" has always stood for any chain's last pair.
        is_pair = kind in ("mll", pair_edge_name(self.topology))
        used = visible[-2 if is_pair else -3 :]
        if (not is_pair and (len(used) < 3 or kind not in ENDPOINTS)) or not set(used) <= set(_MASSLESS):
            raise SettingsError(f"the endpoint {kind} does not hold for a chain of {', '.join(visible)}")
        masses = by_chain(values, self.topology)[:, chain]
        if is_pair:
            return dilepton_edge(*masses[:, 2:].T)
        return chain_endpoints(masses[:, 1:])[:, ENDPOINTS.index(kind)]

    def edges(self, values: Array) -> dict[str, Array]:
        edge = pair_edge_name(self.topology)
        lowest = [
            names[-3:] for names, kinds in zip(self.ladders, self.topology.visible) if "lepton" in kinds
        ]
        return {
            label: dilepton_edge(*(self.column(name, values) for name in names))
            for label, names in zip((edge, f"{edge}2"), dict.fromkeys(lowest))
        }


class LowerSteps(Cascade):
    """With any fourth step left out, which makes a first scan quick."""

    def layout(self, chain: int) -> Mapping[int, str | float]:
        return {**super().layout(chain), UPPER_SHARE: 0.0}
