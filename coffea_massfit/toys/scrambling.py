"""Events without a cascade, made from a sample's own."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import boost_from_rest, invariant_mass, pseudorapidity, transverse
from coffea_massfit.likelihood.preparation.pairings import with_partners_traded
from coffea_massfit.model.backgrounds.simulated import Background
from coffea_massfit.model.backgrounds.smooth import SmoothDileptons
from coffea_massfit.sample.building.candidates import slot_kinds
from coffea_massfit.sample.building.particles import ELECTRON, MUON
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.records.provenance import Recipe
from coffea_massfit.toys.pseudo_data import Part
from coffea_massfit.toys.sources import part_of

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
        own = leptons[flavour == code]
        least[flavour == code] = min(
            getattr(selection, f"{name}_pt") or 0, transverse(own).min(initial=np.inf)
        )
        widest[flavour == code] = max(
            getattr(selection, f"{name}_eta") or np.inf, abs(pseudorapidity(own)).max(initial=0)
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
        """Those of one background's events in one experiment."""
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
