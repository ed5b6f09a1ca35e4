"""The jagged candidates: every way to hand an event's objects to the two chains."""

import math
from typing import Any

import awkward as ak
import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.kinematics.linear import ABSENT
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.particles import ELECTRON, MUON, Particles
from coffea_massfit.sample.provenance import Recipe
from coffea_massfit.settings.topology import JET_KINDS

MAX_ASSIGNMENTS = 360
_KNOWN: dict[Any, dict[bytes, Array]] = {}


def slot_layout(recipe: Recipe) -> dict[str, range]:
    """Which of an event's object slots hold each kind of particle."""
    selection, layout, start, assignments = recipe.selection, {}, 0, 1
    for kind, needed in sorted(recipe.topology.needs.items()):
        if kind == "lepton":
            size = needed + selection.extra_lepton
        else:
            size = selection.max_jets if kind in JET_KINDS else needed + (kind != "zboson")
            if size < needed:
                raise SettingsError(f"this topology needs max_jets of at least {needed}, not {size}")
            assignments *= math.perm(size, needed)
        layout[kind] = range(start, start + size)
        start += size
    if recipe.topology.takes_one_tag:
        layout["jet"] = range(start, start + selection.max_jets - 1)
    if assignments > MAX_ASSIGNMENTS:
        raise SettingsError(
            f"these settings give {assignments} assignments per event and the limit is {MAX_ASSIGNMENTS}; "
            "lower max_jets"
        )
    return layout


def jet_mask(recipe: Recipe) -> Array:
    """By slot, whether it holds a jet."""
    return np.isin(slot_kinds(recipe), JET_KINDS)


def slot_kinds(recipe: Recipe) -> Array:
    """By slot, the kind of particle that it holds."""
    return np.array([kind for kind, slots in slot_layout(recipe).items() for _ in slots])


def has_dileptons(leptons: Particles, recipe: Recipe) -> Array:
    """Per event, whether the leptons form just the opposite-sign pairs that the topology needs."""
    needed = recipe.topology.needs["lepton"]
    is_few = leptons.count <= needed + recipe.selection.extra_lepton
    if recipe.topology.has_single_leptons:
        positive, negative = (leptons.where(sign * leptons["charge"] > 0).count for sign in (1, -1))
        return np.asarray(is_few & (positive > 0) & (negative > 0))

    def pairs(flavour: int) -> Array:
        particles = leptons.where(leptons["flavour"] == flavour)
        count: Array = np.minimum(
            particles.where(particles["charge"] > 0).count, particles.where(particles["charge"] < 0).count
        )
        return count

    ee, mumu = pairs(ELECTRON), pairs(MUON)
    enough = ee + mumu >= needed // 2
    if needed == 4 and not recipe.selection.same_flavour:
        enough = (ee > 0) & (mumu > 0)
    return np.asarray(enough & is_few)


class _Assignments:
    """Partial candidates, as flat columns that grow by one jagged product at a time."""

    def __init__(self, n_events: int) -> None:
        self.n_events = n_events
        self.owner = np.arange(n_events)
        self.slots = np.full((n_events, 2, 4), ABSENT, np.int8)

    def extend(self, chain: int, place: int, options: Any) -> None:
        """Pair every partial candidate with every object of its event that it has not used."""
        partial = ak.unflatten(np.arange(len(self.owner)), np.bincount(self.owner, minlength=self.n_events))
        row, slot = (ak.to_numpy(ak.flatten(side)) for side in ak.unzip(ak.cartesian([partial, options])))
        unused = (self.slots[row] != slot[:, None, None]).all(axis=(1, 2))
        self.keep(row[unused])
        self.slots[:, chain, place] = slot[unused]

    def keep(self, rows: Array) -> None:
        self.owner, self.slots = self.owner[rows], self.slots[rows]

    def look_up(self, values: Array, chain: int, place: int) -> Array:
        found: Array = values[self.owner, self.slots[:, chain, place]]
        return found


def _pair_leptons(found: _Assignments, objects: Particles, recipe: Recipe, options: Any) -> None:
    topology, charge, flavour = recipe.topology, objects["charge"], objects["flavour"]
    if topology.has_single_leptons:  # the first chain is the particle's, and the second the antiparticle's
        for chain, sign in enumerate((1, -1)):
            found.extend(chain, 3, options)
            found.keep(sign * found.look_up(charge, chain, 3) > 0)
    chains = topology.dilepton_chains
    for chain in chains:
        found.extend(chain, 2, options)
        found.extend(chain, 3, options)
        found.keep(
            (found.slots[:, chain, 2] < found.slots[:, chain, 3])
            & (found.look_up(charge, chain, 2) * found.look_up(charge, chain, 3) < 0)
            & (found.look_up(flavour, chain, 2) == found.look_up(flavour, chain, 3))
        )
    if len(chains) == 2:
        if topology.visible[0] == topology.visible[1]:  # electrons come first, and so does their chain
            found.keep(found.slots[:, 0, 2] < found.slots[:, 1, 2])
        if not recipe.selection.same_flavour:
            found.keep(found.look_up(flavour, 0, 2) != found.look_up(flavour, 1, 2))


def _enumerate(objects: Particles, recipe: Recipe) -> list[Array]:
    n_events = len(objects.present)
    found = _Assignments(n_events)
    options = {}
    for kind, slots in slot_layout(recipe).items():
        present = objects.present[:, slots.start : slots.stop]
        options[kind] = ak.unflatten(slots.start + np.nonzero(present)[1], present.sum(axis=1))
    if recipe.topology.takes_one_tag:  # beside a single tag, any other jet may be the second b
        untagged = options["jet"][ak.broadcast_arrays(ak.num(options["bjet"]) == 1, options["jet"])[0]]
        options["bjet"] = ak.concatenate([options["bjet"], untagged], axis=1)
    if "lepton" in options:
        _pair_leptons(found, objects, recipe, options["lepton"])
    for chain, kinds in enumerate(recipe.topology.visible):
        for place, kind in enumerate(kinds, start=4 - len(kinds)):
            if kind != "lepton":
                found.extend(chain, place, options[kind])
        if recipe.topology.swappable[chain]:
            found.keep(found.slots[:, chain, 2] < found.slots[:, chain, 3])
    if recipe.topology.takes_one_tag:
        found.keep(np.asarray(np.isin(found.slots[:, :, 2], slot_layout(recipe)["bjet"]).any(axis=1)))
    return np.split(found.slots, np.cumsum(np.bincount(found.owner, minlength=n_events))[:-1])


def find_candidates(objects: Particles, recipe: Recipe) -> tuple[Array, Array]:
    """Each event's number of candidates, and their ``slots[candidate, chain, place]``.

    A near/far swap is not a new candidate: it only permutes two columns of A⁻¹. The candidates
    depend only on which slots are filled with which charge and flavour, and few such patterns
    occur, so each is enumerated once per process.
    """
    if len(objects.present) == 0:
        return np.zeros(0, np.int32), np.zeros((0, 2, 4), np.int8)
    codes = (objects.present * (4 * objects["flavour"] + objects["charge"] + 2)).astype(np.uint8, order="C")
    patterns, first, which = np.unique(
        codes.view(f"V{codes.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    kind = recipe.topology.visible, recipe.selection.same_flavour, tuple(slot_layout(recipe).values())
    known, keys = _KNOWN.setdefault(kind, {}), [pattern.tobytes() for pattern in patterns]
    if new := [k for k, key in enumerate(keys) if key not in known]:
        known.update(zip((keys[k] for k in new), _enumerate(objects.events(first[new]), recipe)))
    slots = [known[keys[k]] for k in which]
    return np.array([len(slot) for slot in slots], np.int32), np.concatenate(slots)


_BEAM_ENERGY = 7000.0  # GeV: no object at the LHC has more


def unit_notes(columns: Columns, recipe: Recipe, *, only_mixed: bool = False) -> list[str]:
    """A warning for each kind of object whose typical pT is impossible in GeV.

    With ``only_mixed``, it keeps silent if all are: a file's unit is then wrong, which is said elsewhere.
    """
    pt, kinds = transverse(columns.p4), slot_kinds(recipe)
    groups = {
        f"{kind}s": (kinds == kind) & columns.is_filled for kind in dict.fromkeys(kinds) if kind != "lepton"
    }
    groups |= {"electrons": columns.flavour == ELECTRON, "muons": columns.flavour == MUON}
    values = {name: pt[members] for name, members in groups.items()} | {"MET": transverse(columns.met)}
    in_mev = {name: np.median(seen) > _BEAM_ENERGY for name, seen in values.items() if len(seen)}
    if only_mixed and all(found for name, found in in_mev.items() if name != "MET"):
        return []
    return [
        f"The momenta of the {name} look like MeV, but are taken as GeV. Divide them by 1000."
        for name, found in in_mev.items()
        if found
    ]
