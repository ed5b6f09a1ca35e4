"""Events without a cascade, made from a sample's own."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import boost_from_rest, pseudorapidity, transverse
from coffea_massfit.sample.building.candidates import slot_kinds
from coffea_massfit.sample.building.particles import ELECTRON, MUON
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.sample.records.provenance import Recipe

_ATTEMPTS = 12


def _turned(leptons: Array, rng: np.random.Generator) -> Array:
    """Momenta shaped (events, leptons, 4), turned at random as a whole in their common rest frame."""
    total = leptons.sum(axis=1, keepdims=True)
    at_rest = boost_from_rest(leptons, total * [-1, -1, -1, 1])
    turns = Rotation.from_quat(rng.normal(size=(len(leptons), 4))).as_matrix()
    return boost_from_rest(np.concatenate([at_rest[..., :3] @ turns, at_rest[..., 3:]], axis=-1), total)


def _about_the_beam(leptons: Array, angles: Array) -> Array:
    """Momenta shaped (events, leptons, 4), each event's turned by its own angle."""
    turned = (leptons[..., 0] + 1j * leptons[..., 1]) * np.exp(1j * angles)[:, None]
    return np.stack([turned.real, turned.imag, leptons[..., 2], leptons[..., 3]], axis=-1)


def scrambled(columns: Columns, has_met: Array, recipe: Recipe, rng: np.random.Generator) -> Columns:
    """The same events with their leptons turned, so that no jet and no MET belongs to a dilepton.

    They turn in their own rest frame. Where an event ``has_met``, they also turn about the beam, and the MET
    takes up the difference. That keeps what any background may have: the dileptons' masses, the jets, and the
    balance of it all. The events pass the same cuts as far as they obey them, or stay as they were.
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
    p4, met, is_open = columns.p4.copy(), columns.met.copy(), np.ones(len(columns), bool)
    for _ in range(_ATTEMPTS):
        trial = _about_the_beam(_turned(leptons, rng), has_met * rng.uniform(0, 2 * np.pi, len(columns)))
        balance = columns.met + (leptons - trial)[..., :2].sum(axis=1)
        passes = is_open & ((transverse(trial) >= least) & (abs(pseudorapidity(trial)) <= widest)).all(axis=1)
        passes &= transverse(balance) >= (selection.min_met or 0)
        p4[np.ix_(passes, slots)], met[passes] = trial[passes], balance[passes]
        is_open &= ~passes
    return replace(columns, p4=p4, met=met).solved()
