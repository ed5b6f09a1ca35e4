"""Pseudo-data from a fit. The signal has the sample's own parents, decayed and measured again."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import count

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import invariant_mass, pseudorapidity, transverse
from coffea_massfit.likelihood.cost import Likelihood
from coffea_massfit.likelihood.preparation.acceptance import Acceptance
from coffea_massfit.model.cost_interface import Cost, EventFits
from coffea_massfit.sample.accumulator import columns_of
from coffea_massfit.sample.building.assembly import Survivors, build_columns
from coffea_massfit.sample.building.candidates import slot_kinds
from coffea_massfit.sample.building.particles import ELECTRON, MUON, Particles
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.weights import weight_per_event
from coffea_massfit.settings.topology import JET_KINDS
from coffea_massfit.toys.generation import VISIBLE_MASSES, draw_flavours
from coffea_massfit.toys.phase_space import Generator
from coffea_massfit.toys.pseudo_data import Part, Source
from coffea_massfit.toys.sources import SIGNAL, drawable
from coffea_massfit.toys.toy import ToyObject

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
    for kind in recipe.topology.needs:
        parts = []
        for toy_object in (own for own in objects if own.kind == kind):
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
    leptons = [own.p4 for own in objects if own.kind == "lepton"]
    m2 = np.array([invariant_mass(a + b) ** 2 for a, b in zip(leptons[::2], leptons[1::2])])
    is_vetoed = ((m2 > accepted.veto[0]) & (m2 < accepted.veto[1])).any(axis=0)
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

    objects, met = make.detect(objects, invisible, recipe.detector)
    for k, toy_object in enumerate(objects):
        is_out = ~_is_accepted(toy_object.kind, toy_object.p4, toy_object.flavour, cost) & (
            toy_object.p4[:, 3] > 0
        )
        is_kept = make.rng.random(size) >= (toy_object.kind in JET_KINDS) * (lost_jet - is_out.mean())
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


def as_fitted(cost: Likelihood, best: Array, values: Array, events: EventFits, size: int) -> Source:
    """About ``size`` events in the yields of ``best``, with the signal's at ``values``.

    Their weights add up to the sample's size. A component without any is left out.
    """
    found, accepted = cost.category.membership(best), cost.category.events.reference.accepted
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
