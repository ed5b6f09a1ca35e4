"""Pseudo-data made from a sample's own events: scrambled, or with their parents decayed again."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import boost_from_rest, invariant_mass, pseudorapidity, transverse
from coffea_massfit.likelihood.cost import Likelihood
from coffea_massfit.likelihood.pairings import Acceptance, with_partners_traded
from coffea_massfit.model.background import Background
from coffea_massfit.model.background_shapes import SmoothDileptons
from coffea_massfit.model.costs import Cost, EventFits
from coffea_massfit.model.pair_mass import vetoed_range
from coffea_massfit.sample.accumulator import columns_of
from coffea_massfit.sample.assembly import Survivors, build_columns
from coffea_massfit.sample.candidates import slot_kinds, slot_layout
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.particles import ELECTRON, MUON, Particles
from coffea_massfit.sample.provenance import Recipe
from coffea_massfit.sample.weights import weight_per_event
from coffea_massfit.settings.topology import JET_KINDS
from coffea_massfit.toys.generation import VISIBLE_MASSES, Generator, draw_flavours
from coffea_massfit.toys.pseudo_data import SIGNAL, Part, PartMaker, drawable, part_of
from coffea_massfit.toys.toy import ToyObject

_ATTEMPTS = 12


def _turned(leptons: Array, rng: np.random.Generator) -> Array:
    """Momenta shaped (events, leptons, 4), turned at random as a whole in their common rest frame."""
    total = leptons.sum(axis=1, keepdims=True)
    at_rest = boost_from_rest(leptons, total * [-1, -1, -1, 1])
    turns = Rotation.from_quat(rng.normal(size=(len(leptons), 4))).as_matrix()
    return boost_from_rest(np.concatenate([at_rest[..., :3] @ turns, at_rest[..., 3:]], axis=-1), total)


def crossed_pairs(columns: Columns, is_leptonic: Array, veto: tuple[float, float]) -> Array:
    """The ``p4``, in which an event's two dileptons have traded their leptons of one charge.

    A background that treats electrons and muons alike, as top pairs do, makes either pairing as often. An
    event stays as it is if it has one dilepton, or if a new pair's m² would lie inside the ``veto``.
    """
    p4, cells = columns.p4.copy(), columns.last_two(is_leptonic)
    pairs = p4[cells]
    crossed = with_partners_traded(pairs, columns.charge[cells] > 0)
    m2 = invariant_mass(crossed.sum(axis=2)) ** 2
    is_vetoed = ((veto[0] < m2) & (m2 < veto[1])).any(axis=1, keepdims=True)
    p4[cells] = np.where(np.expand_dims(is_vetoed, (2, 3)), pairs, crossed)
    return p4


def with_pair_masses(pairs: Array, masses: Array) -> Array:
    """Leptons shaped (..., 2, 4), whose pairs keep their momenta and get these ``masses`` in GeV."""
    total = pairs.sum(axis=-2, keepdims=True)
    at_rest = (
        boost_from_rest(pairs, total * [-1, -1, -1, 1])
        * (masses / invariant_mass(total[..., 0, :]))[..., None, None]
    )
    energy = np.sqrt((total[..., :3] ** 2).sum(axis=-1, keepdims=True) + masses[..., None, None] ** 2)
    return boost_from_rest(at_rest, np.concatenate([total[..., :3], energy], axis=-1))


def scrambled(columns: Columns, start: Array, recipe: Recipe, rng: np.random.Generator) -> Columns:
    """The events with the leptons of ``start``, which is shaped as ``p4``, turned in their own rest frame.

    So no jet and no MET belongs to a dilepton. Their summed momentum stays, because it leans towards the MET
    and away from the jets in any background with neutrinos. The events pass the same cuts as far as they obey
    them, or stay as they were.
    """
    slots, selection = slot_kinds(recipe) == "lepton", recipe.selection
    leptons, flavour = columns.p4[:, slots], columns.flavour[:, slots]
    least, widest = np.zeros(flavour.shape), np.full(flavour.shape, np.inf)
    for name, code in (("electron", ELECTRON), ("muon", MUON)):
        momenta = leptons[flavour == code]
        least[flavour == code] = min(
            getattr(selection, f"{name}_pt") or 0, transverse(momenta).min(initial=np.inf)
        )
        widest[flavour == code] = max(
            getattr(selection, f"{name}_eta") or np.inf, abs(pseudorapidity(momenta)).max(initial=0)
        )
    p4, is_open = columns.p4.copy(), np.ones(len(columns), bool)
    for _ in range(_ATTEMPTS):
        trial = _turned(start[:, slots], rng)
        passes = is_open & ((transverse(trial) >= least) & (abs(pseudorapidity(trial)) <= widest)).all(axis=1)
        p4[np.ix_(passes, slots)] = trial[passes]
        is_open &= ~passes
    return replace(columns, p4=p4).solved()


class NoCascade(NamedTuple):
    """A fit's events, with the ``chances[component, event]`` that it gives without a signal.

    The first components are the declared ``backgrounds``, of which some have ``predictions``: a yield and its
    relative error. The last has nothing special about it: it could as
    well have made the ``crossed`` momenta, and its dileptons follow the ``smooth`` spectrum.
    """

    events: Columns
    recipe: Recipe
    backgrounds: tuple[Background, ...]
    chances: Array
    crossed: Array
    smooth: SmoothDileptons
    is_leptonic: Array
    veto: tuple[float, float]
    predictions: Mapping[str, Sequence[float]]

    def _weights(self, name: str, is_member: Array, rng: np.random.Generator) -> Array:
        """The weights of one background's events in one experiment."""
        if name not in self.predictions:
            return np.asarray(self.events.weight[is_member])
        mean, error = self.predictions[name]
        return np.full(max(rng.poisson(mean * rng.gamma(error**-2) * error**2), 1), self.events.weight.mean())

    def _own(self, rows: Array, is_plain: Array, rng: np.random.Generator) -> Part:
        """These ``rows``, scrambled. Those with nothing special get other dileptons too."""
        events = self.events.take(rows)
        is_crossed = is_plain & (rng.random(len(rows)) < 0.5)
        p4 = np.where(is_crossed[:, None, None], self.crossed[rows], events.p4)
        pairs = events.last_two(self.is_leptonic)
        masses = invariant_mass(p4[pairs].sum(axis=-2))
        masses = np.where(is_plain[:, None], self.smooth.blurred(masses, self.veto, rng), masses)
        p4[pairs] = with_pair_masses(p4[pairs], masses)
        return Part("scrambled", scrambled(events, p4, self.recipe, rng))

    def draw(self, rng: np.random.Generator) -> Iterator[list[Part]]:
        """The source of pseudo-data."""
        while True:
            component = (self.chances[:-1].cumsum(axis=0) < rng.random(len(self.events))).sum(axis=0)
            rows = np.flatnonzero(component >= len(self.backgrounds))
            parts = [self._own(rows, component[rows] == len(self.chances) - 1, rng)] if len(rows) else []
            yield parts + [
                part_of(background, weights, self.recipe, rng, may_repeat=True)
                for k, background in enumerate(self.backgrounds)
                if len(weights := self._weights(background.name, component == k, rng))
            ]


BUILT_IN_PART = "built-in backgrounds"


def _is_accepted(kind: str, p4: Array, flavour: Array, cost: Cost) -> Array:
    """The selection's thresholds, as far as the sample itself obeys them."""
    recipe, columns, passes = cost.setup.recipe, cost.columns, transverse(p4) > 0
    names = (
        {"electron": ELECTRON, "muon": MUON}
        if kind == "lepton"
        else {"jet" if kind in JET_KINDS else kind: 0}
    )
    for name, code in names.items():
        seen = columns.p4[(slot_kinds(recipe) == kind) & columns.is_filled & (columns.flavour == code)]
        least, widest = (getattr(recipe.selection, f"{name}_{cut}", None) for cut in ("pt", "eta"))
        if least is not None and (transverse(seen) > 0.99 * least).all():
            passes &= (flavour != code) | (transverse(p4) > least)
        if widest is not None and (abs(pseudorapidity(seen)) < 1.01 * widest).all():
            passes &= (flavour != code) | (abs(pseudorapidity(p4)) < widest)
    return np.asarray(passes)


def _selected(objects: list[ToyObject], met: Array, cost: Cost, accepted: Acceptance) -> Columns:
    recipe, events = cost.setup.recipe, Survivors.all(len(met))
    for kind in slot_layout(recipe):
        parts = []
        for toy_object in (object for object in objects if object.kind == kind):
            values = dict(
                zip(
                    ("px", "py", "pz", "energy", "charge"),
                    (*toy_object.p4.T[..., None], toy_object.charge[:, None]),
                )
            )
            parts.append(
                Particles.from_values(
                    values, _is_accepted(kind, toy_object.p4, toy_object.flavour, cost)[:, None]
                )
            )
            parts[-1].values["flavour"] = toy_object.flavour[:, None].astype(np.int8)
        events.objects[kind] = reduce(Particles.beside, parts)
    leptons = [toy_object for toy_object in objects if toy_object.kind == "lepton"]
    m2 = np.array(
        [
            invariant_mass(a.p4 + b.p4) ** 2 * (a.flavour == b.flavour)
            for a, b in zip(leptons[::2], leptons[1::2])
        ]
    )
    low, high = (
        vetoed_range(recipe.selection.z_veto or 0.0) if recipe.topology.has_single_leptons else accepted.veto
    )
    is_vetoed = ((m2 > low) & (m2 < high)).any(axis=0)
    events.values["met"] = met
    events.cut("cuts", (transverse(met) > accepted.least_met) & ~is_vetoed)
    events.require_dileptons(recipe)
    events.require_others(recipe)
    return build_columns(events, recipe)[0]


def _redecayed(
    cost: Cost,
    values: Array,
    fits: EventFits,
    accepted: Acceptance,
    lost_jet: float,
    size: int,
    rng: np.random.Generator,
) -> Columns:
    """What passes the cuts of ``size`` events. One seed gives like events for like ``values``."""
    columns, decay, recipe = cost.columns, cost.decay, cost.setup.recipe
    make, nothing = Generator(rng, size), np.zeros(size, int)
    is_whole = ((fits.combination[:, :, 1] >= 0) | (np.array(decay.topology.steps) < 3)).all(axis=1)
    chance = cost.weights * np.asarray(fits.signal_probability) * (is_whole + 1e-6) + 1e-300
    rows = make.rng.choice(len(columns), size, p=chance / chance.sum())
    used, p4 = fits.combination[rows], columns.p4[rows]
    parents = fits.invisible[rows] + (p4[np.arange(size)[:, None, None], used] * (used[..., None] >= 0)).sum(
        axis=2
    )

    objects, invisible = list[ToyObject](), np.zeros((size, 4))
    for c, flavour in enumerate(draw_flavours(make, decay.topology, recipe.selection.same_flavour)):
        masses = make.masses(decay, values, c, {}, VISIBLE_MASSES)
        parents[:, c, 3] = np.sqrt((parents[:, c, :3] ** 2).sum(axis=1) + masses[0] ** 2)
        visible, last = make.chain(decay, values, c, parents[:, c], masses, flavour, VISIBLE_MASSES)
        objects, invisible = objects + visible, invisible + last

    objects, met = make.detect(objects, invisible, recipe.detector, recipe.topology)
    for k, toy_object in enumerate(objects):
        is_out = ~_is_accepted(toy_object.kind, toy_object.p4, toy_object.flavour, cost) & (
            toy_object.p4[:, 3] > 0
        )
        is_kept = make.rng.random(size) >= (toy_object.kind in JET_KINDS and not decay.topology.is_short) * (
            lost_jet - is_out.mean()
        )
        objects[k] = toy_object._replace(p4=toy_object.p4 * is_kept[:, None])
    for slot, kind in enumerate(slot_kinds(recipe)):
        if kind != "lepton":
            is_free = (used != slot).all(axis=(1, 2))
            objects.append(ToyObject(kind, 0, p4[:, slot] * is_free[:, None], nothing, nothing))
    return _selected(objects, met, cost, accepted)


def _evenly(columns: Columns, chance: Array, size: int) -> Columns:
    """So many of the events, drawn so as to add as little noise as can be."""
    running = np.cumsum(chance)
    return columns.take(np.searchsorted(running, (np.arange(size) + 0.5) / size * running[-1]))


def as_fitted(cost: Likelihood, best: Array, values: Array, events: EventFits, size: int) -> PartMaker:
    """About ``size`` events in the yields of ``best``, with the signal's at ``values``.

    Their weights add up to the sample's size. A component without any is left out.
    """
    found, accepted = cost.membership(best), cost.accepted
    total = cost.weights.sum() / weight_per_event(cost.weights)
    simulated = {background.name: background.sample for background in cost.setup.backgrounds}
    chances = {name: found.chance(name) * cost.weights for name in (SIGNAL, *simulated)}
    chances[BUILT_IN_PART] = (cost.weights - sum(chances.values())).clip(0)

    def drawn(name: str, number: int, rng: np.random.Generator) -> Columns:
        if name in simulated:
            pool, weights = drawable(simulated[name])
            return _evenly(columns_of(pool), weights, number)
        if name != SIGNAL:
            return _evenly(cost.columns, chances[name], number)
        # The number that is tried must not depend on ``values``, or one seed would give other events.
        tried = (2 * number + 50) * (3 if accepted.least_met else 1)
        columns = _redecayed(cost, values, events, accepted, found.fractions()["lost_jet"], tried, rng)
        return columns.take(np.arange(min(number, len(columns))))

    def parts(rng: np.random.Generator) -> Iterator[Part]:
        for name, chance in chances.items():
            share = chance.sum() / cost.weights.sum()
            if (number := round(size * share)) and len(columns := drawn(name, number, rng)):
                yield Part(name, replace(columns, weight=np.full(len(columns), total * share / len(columns))))

    return lambda rng: (list(parts(rng)) for _ in count())
