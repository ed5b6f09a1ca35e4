"""The decays that could be mistaken for the plain cascade, and all hypotheses by name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.endpoints import (
    ENDPOINTS,
    JET_SCALE,
    LOWER_EDGE,
    UPPER_EDGE,
    UPPER_EDGE_SHARE,
    N,
    X,
    Y,
    Z,
    chain_endpoints,
    dilepton_edge,
)
from coffea_massfit.kinematics.layout import EXTRA_WIDTH, OTHER_X, OTHER_Z, X_SHARE, Z_SHARE
from coffea_massfit.kinematics.ring import BOSON, MAX_POINTS, RING, SPHERE, Z_BOSON
from coffea_massfit.model.angles import ISOTROPIC, AngularDistribution
from coffea_massfit.model.background_shapes import TWO_BOSONS_AND_MET
from coffea_massfit.model.decay import Cascade, Decay, Departure, Quadratures
from coffea_massfit.model.fit_parameters import LadderCoordinates, Parameter
from coffea_massfit.model.masses import read_masses
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.topology import Topology

_LEAST_SHARE, _RARE_SHARE = 0.12, 0.3
TO_Y, THROUGH_X = ("Z", "Y", "jet"), (("Y", "X", "lepton"), ("X", "N", "lepton"))


def parent_mass(y: Array | float, n: Array | float, scale: Array | float) -> Array:
    """The Z at which jet-lepton masses have this ``scale``, √((Z² − Y²)(1 − N²/Y²)).

    Events fix the scale far better than any mass, so starts keep it.
    """
    return np.asarray(np.sqrt(y**2 + scale**2 / (1 - (n / y) ** 2)))


def jet_scale(z: float, y: float, n: float) -> float:
    """√((Z² − Y²)(1 − N²/Y²)) in GeV, which sets the size of the jet-lepton masses."""
    return float(np.sqrt((z**2 - y**2) * (1 - (n / y) ** 2)))


def grid(*axes: Any) -> list[Array]:
    """Every combination, as one flat array for each axis."""
    return [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]


class Variant(Decay):
    """Two alike jet-lepton-lepton chains, with one ladder of masses. ``twins`` may be given in any order."""

    decays: tuple[tuple[str, str, str], ...]
    twins: tuple[str, ...] = ()
    least_split = 0.0  # of the heavier twin
    rare_twin_gain = 0.0  # flaws look most like a twin with a small share

    def __init__(self, topology: Topology, angles: AngularDistribution = ISOTROPIC) -> None:
        if not self.applies_to(topology):
            raise SettingsError(
                f"the hypothesis {self.name} is for two identical jet-lepton-lepton chains with "
                "the usual names"
            )
        super().__init__(topology, angles)

    @staticmethod
    def applies_to(topology: Topology) -> bool:
        """Whether the topology is that of two identical jet-lepton-lepton chains."""
        plain = Topology()
        return (topology.visible, topology.ladders) == (plain.visible, plain.ladders)

    def matters(self, values: Array) -> bool:
        """Twins must lie well apart, and each must have a fair share, which is the first of the shapes."""
        if not self.twins:
            return True
        heavier, lighter = (self.column(name, values) for name in self.twins)
        return bool(
            1 - lighter / heavier > self.least_split
            and abs(values[len(self.masses)] - 0.5) < 0.5 - _LEAST_SHARE
        )

    def least_gain(self, values: Array) -> float:
        is_rare = self.twins and abs(values[len(self.masses)] - 0.5) > 0.5 - _RARE_SHARE
        return self.rare_twin_gain if is_rare else super().least_gain(values)

    def counterpart(self, name: str, values: Array) -> float:
        """Of twins, the commoner one."""
        is_rarer = name in self.twins and values[len(self.masses)] < 0.5
        return super().counterpart(self.twins[1] if is_rarer else name, values)

    def steps(self, chain: int) -> tuple[tuple[str, str, str], ...]:
        return self.decays

    def simpler(self) -> Decay:
        return Cascade(self.topology)

    def coordinates(self, fixed: Mapping[str, float], guess: Array) -> LadderCoordinates:
        return LadderCoordinates(self.masses, fixed, guess)

    def endpoint(self, kind: str, chain: int, values: Array) -> Array:
        """By default, those of the chain through the heavier of any two masses."""
        masses = self.chains(np.pad(values, ((0, 0), (0, len(self.shapes)))))[:, 0]
        if kind == "mll" and self.form != BOSON:
            return np.asarray(np.sqrt(self.edge_squared(masses)))
        if self.form != RING or self.hidden:
            raise SettingsError(f"the endpoint {kind} does not apply to the hypothesis {self.name}")
        return chain_endpoints(masses[:, Z : N + 1])[:, ENDPOINTS.index(kind)]

    def edges(self, values: Array) -> dict[str, Array]:
        return (
            {"mll": dilepton_edge(*(self.column(name, values) for name in "YXN"))}
            if self.form == RING
            else {}
        )

    def read(self, masses: Any, what: str = "masses") -> Array:
        given = read_masses(masses, self.reported, what)
        places = [self.reported.index(name) for name in self.twins]
        given[places] = np.sort(given[places])[::-1]
        return super().read(given, what)


class ThreeBody(Variant):
    name, ladders, form, blocks = "three_body", (("Z", "Y", "N"),), SPHERE, 2
    gain_from_flaws = 0.0  # on true cascades it loses
    decays = TO_Y, ("Y", "N", "two leptons")
    departure = Departure(
        "x_exists",
        "X exists",
        "Y decays to two leptons and N at once, so that there is no X",
        freedom=1,
        places=1,
    )

    def layout(self, chain: int) -> Mapping[int, str | float]:
        return {Z: "Z", Y: "Y", N: "N", X: "Y", OTHER_X: "Y", X_SHARE: 0.5}

    def endpoint(self, kind: str, chain: int, values: Array) -> Array:
        if kind != "mjll":
            return super().endpoint(kind, chain, values)
        z, y, n = values[:, :3].T
        return np.asarray(np.where(y * y < z * n, np.sqrt((z * z - y * y) * (1 - (n / y) ** 2)), z - n))

    def edges(self, values: Array) -> dict[str, Array]:
        return {"mll": values[..., 1] - values[..., 2]}

    def starts(self, simpler: Array, guess: Array) -> Array:
        z, y, x, n = simpler
        # This spectrum falls towards its end, so a triangle stops short of it.
        gap, ratio = grid(dilepton_edge(y, x, n) * np.array([1.02, 1.15]), [0.2, 0.45, 0.62, 0.78])
        light, heavy = gap * ratio / (1 - ratio), gap / (1 - ratio)
        return np.stack([parent_mass(heavy, light, jet_scale(z, y, n)), heavy, light], axis=1)


_USUAL = Quadratures().exact


class ZBoson(Variant):
    name, ladders, form, blocks = "z_boson", (("Z", "Y", "N"),), BOSON, 2
    # Nothing bounds its sphere. Few nodes favour one that is too large, and give its valley false dips.
    quadratures = Quadratures(
        rough=_USUAL, quick=_USUAL, comparable=_USUAL, exact=replace(_USUAL, points=MAX_POINTS)
    )
    gain_from_flaws = 0.0  # no flaw makes dileptons with the Z boson's mass
    decays = TO_Y, ("Y", "N", "Z boson")
    departure = Departure(
        "x_exists", "X exists", "Y decays to a Z boson and N, so that there is no X", freedom=3
    )
    excluded_by = "too few events have two dileptons at the Z boson's mass"

    def layout(self, chain: int) -> Mapping[int, str | float]:
        return {Z: "Z", Y: "Y", N: "N", X: "Y", OTHER_X: "Y", X_SHARE: 0.5}

    def is_worth_checking(self, yields: Mapping[str, float]) -> bool:
        return yields.get(TWO_BOSONS_AND_MET, 0) >= max(5, yields["signal"])

    def starts(self, simpler: Array, guess: Array) -> Array:
        """A cascade learns nothing from these events, so they come from the events' own scale."""
        scales = np.exp(guess[0, JET_SCALE] + np.linspace(-0.6, 0.4, 7))
        gap, ratio, scale = grid(Z_BOSON + np.array([8, 25, 60, 130, 260, 520]), [0.15, 0.45, 0.7], scales)
        light, heavy = gap * ratio / (1 - ratio), gap / (1 - ratio)
        return np.stack([parent_mass(heavy, light, scale), heavy, light], axis=1)


class TwoIntermediates(Variant):
    name, ladders, blocks = "two_intermediates", (("Z", "Y", "X", "Xb", "N"),), 2
    twins, shapes = ("X", "Xb"), (Parameter("X_share", 0.5, 0.08, 0.02, 0.98),)
    rare_twin_gain = 0.7
    decays = TO_Y, *THROUGH_X, ("Y", "Xb", "lepton"), ("Xb", "N", "lepton")
    departure = Departure(
        "one_edge",
        "the dileptons have one edge",
        "the chains pass through two different X, which make two edges",
    )

    def layout(self, chain: int) -> Mapping[int, str | float]:
        return {Z: "Z", Y: "Y", X: "X", OTHER_X: "Xb", X_SHARE: "X_share", N: "N"}

    def edges(self, values: Array) -> dict[str, Array]:
        _, y, x, other, n = np.moveaxis(values[..., :5], -1, 0)
        return {"mll": dilepton_edge(y, x, n), "mll2": dilepton_edge(y, other, n)}

    def endpoint(self, kind: str, chain: int, values: Array) -> Array:
        """The higher of the two; for the threshold, the lower."""
        both = [chain_endpoints(values[:, [0, 1, x, 4]])[:, ENDPOINTS.index(kind)] for x in (2, 3)]
        return np.asarray((np.min if kind == "mjll_threshold" else np.max)(both, axis=0))

    def mirrors(self, values: Array) -> list[Array]:
        z, y, x, other, n, share = values[:6]
        rows = []
        for a, b in ((y * n / x, other), (x, y * n / other), (y * n / x, y * n / other)):
            a, b = np.clip([a, b], n + 1e-3 * y, None)
            rows.append(np.array([z, y, max(a, b), min(a, b), n, share if a > b else 1 - share]))
        return rows

    def least_gain(self, values: Array) -> float:
        """Flaws such as taus make dileptons softer, so none can give a rare edge above the common one."""
        first, second = self.edges(values).values()
        upper_share = values[len(self.masses)] if first > second else 1 - values[len(self.masses)]
        return 0.0 if upper_share < 0.5 else super().least_gain(values)

    def starts(self, simpler: Array, guess: Array) -> Array:
        """The cascade finds one edge. The other may lie above or below it, and the dileptons suggest a pair.

        X and Y N / X give the same edge, so the other X is tried on both sides.
        """
        z, y, x, n = simpler
        found = dilepton_edge(y, x, n)
        trials = [(found, found * factor, 0.25) for factor in (0.45, 0.6, 0.8, 1.2, 1.5, 1.9)]
        lower, upper = np.exp(guess[0, [LOWER_EDGE, UPPER_EDGE]])
        upper_share = guess[0, UPPER_EDGE_SHARE]
        trials += [(lower, upper, upper_share), (upper, lower, 1 - upper_share)]
        edge, other, share = np.repeat(np.array(trials).T, 2, axis=1)
        side = np.tile([-1, 1], len(trials))
        # Raising Y and N together changes little, and makes room for an edge above Y − N.
        heavy = np.maximum(y, n + 1.01 * np.maximum(edge, other))

        def intermediate(pair_edge: Array, sign: Array) -> Array:
            total = heavy**2 + n**2 - pair_edge**2
            square = (total + sign * np.sqrt(np.maximum(total**2 - 4 * (heavy * n) ** 2, 0))) / 2
            return np.asarray(np.sqrt(square).clip(n + 1e-3 * y))

        first, second = intermediate(edge, np.sign(x * x - y * n)), intermediate(other, side)
        masses = np.maximum(first, second), np.minimum(first, second), n + 0 * heavy
        parent = parent_mass(heavy, n, jet_scale(z, y, n))
        return np.column_stack([parent, heavy, *masses, np.where(first > second, 1 - share, share)])


class TwoParents(Variant):
    name, ladders = "two_parents", (("Z", "Zb", "Y", "X", "N"),)
    twins, shapes = ("Z", "Zb"), (Parameter("Z_share", 0.5, 0.08, 0.02, 0.98),)
    least_split = 0.07  # below it, the fit of one Z gives their mean
    gain_from_flaws, rare_twin_gain = 0.15, 0.4
    decays = TO_Y, ("Zb", "Y", "jet"), *THROUGH_X
    departure = Departure(
        "one_parent",
        "there is one narrow Z",
        "the chains start from two parents of different mass, or a heavier particle adds a jet of its own",
        ("Y", "X", "N"),
        40,
    )

    def layout(self, chain: int) -> Mapping[int, str | float]:
        return {Z: "Z", OTHER_Z: "Zb", Z_SHARE: "Z_share", Y: "Y", X: "X", N: "N"}

    def starts(self, simpler: Array, guess: Array) -> Array:
        """The cascade finds the commoner parent, or lies between the two."""
        z, y, x, n = simpler
        below = [(0.01, -step, 0.82) for step in (0.15, 0.25, 0.38, 0.55, 0.8)]
        above = [(step, -0.01, 0.18) for step in (0.15, 0.25, 0.38, 0.55, 0.8)]
        trials = np.array([*below, *above, (0.13, -0.13, 0.5)])
        parents = parent_mass(y, n, jet_scale(z, y, n) * np.exp(trials[:, :2]))
        return np.column_stack([parents, np.tile([y, x, n], (len(trials), 1)), trials[:, 2]])


class NoParent(Variant):
    """The jets still move with Y, so their mass with it is broad, around a hidden Z."""

    name, ladders, hidden = "no_parent", (("Z", "Y", "X", "N"),), ("Z",)
    shapes = (Parameter("jet_spread", 0.4, 0.04, 0.2, 1.2),)  # of ln (m(jet, Y)² − Y²)
    gain_from_flaws = 0.1
    decays = THROUGH_X
    departure = Departure(
        "one_parent",
        "there is one narrow Z",
        "no jet makes a peak with Y, as in a three-body decay of a gluino",
        ("Y", "X", "N"),
        40,
        freedom=1,
        places=1,
    )

    def layout(self, chain: int) -> Mapping[int, str | float]:
        return {Z: "Z", Y: "Y", X: "X", N: "N", EXTRA_WIDTH: "jet_spread"}

    def starts(self, simpler: Array, guess: Array) -> Array:
        z, y, x, n = simpler
        parents = parent_mass(y, n, jet_scale(z, y, n) * np.array([0.88, 1.0]))
        return np.column_stack([parents, np.tile([y, x, n], (len(parents), 1))])


DECAYS: dict[str, type[Decay]] = {
    decay.name: decay for decay in (Cascade, ThreeBody, ZBoson, TwoIntermediates, TwoParents, NoParent)
}


def decay_named(hypothesis: str, topology: Topology, angles: AngularDistribution = ISOTROPIC) -> Decay:
    """The decay that a user's ``hypothesis`` spells."""
    return DECAYS[choose("hypothesis", hypothesis, DECAYS)](topology, angles)


def angles_for(hypothesis: str, angles: AngularDistribution) -> AngularDistribution:
    """These, if the hypothesis has an X for them to describe; else the isotropic ones."""
    return angles if DECAYS[choose("hypothesis", hypothesis, DECAYS)].form == RING else ISOTROPIC


def other_decays(topology: Topology, angles: AngularDistribution = ISOTROPIC) -> list[Decay]:
    """The decays that could be mistaken for this topology's cascade."""
    names = [name for name, decay in DECAYS.items() if decay.departure and Variant.applies_to(topology)]
    return [decay_named(name, topology, angles_for(name, angles)) for name in names]
