"""A sample's objects as the likelihood arranges them, and the cuts to which it is normalised."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import massless, minkowski, transverse
from coffea_massfit.kinematics.layout import ELECTRON_ENERGY, JET_ENERGY, MUON_ENERGY, UNSCALED, UPPER
from coffea_massfit.kinematics.ring import Z_BOSON
from coffea_massfit.model.pair_mass import vetoed_range
from coffea_massfit.sample.assembly import exempt_momentum, met_remainder, scale_covariance, with_response
from coffea_massfit.sample.candidates import jet_mask, slot_layout
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.particles import ELECTRON
from coffea_massfit.sample.provenance import Recipe
from coffea_massfit.settings.detector import measured_response, met_gain, response_core, response_for
from coffea_massfit.settings.topology import JET_KINDS

_SCALES = {"jet": JET_ENERGY, "bjet": JET_ENERGY, "photon": UNSCALED}
STEP_KINDS = tuple(_SCALES)
_EXACT = np.array([[0.0, 0, 0], [-99, 0, 0], [-99, 0, 0]])  # the table of a response that is always 1
_SELF_SUFFICIENT = 300  # events


class Pairings(NamedTuple):
    """The fields are those of ``RingEvent``, with each row's ``owner`` and the objects' ``slots``.

    By chain, ``is_leptonic`` says that it ends in a dilepton, and ``has_lepton`` that its pair's mass has a
    spectrum which is worth testing. ``kinds[chain][level]`` is the kind of object in each higher step, or
    None. The MET is without its
    response, and ``met_noise`` is the variance in each axis of the error that no object shares.
    """

    owner: Array
    slots: Array
    row_share: Array
    ends: Array
    m2: Array
    end_sigma: Array
    end_scale: Array
    end_follows: Array
    near_response: Array
    near_core: Array
    near_sigma: Array
    is_positive: Array
    is_leptonic: Array
    has_lepton: Array
    kinds: list[tuple[str | None, ...]]
    jet_kinds: list[str]
    jet_slots: Array
    jets: Array
    jet_sigma: Array
    responses: Array
    jet_share: Array
    met: Array
    met_covariance: Array
    met_noise: Array

    @property
    def has_fourth_step(self) -> bool:
        """Whether either chain has a step above Z."""
        return any(chain[UPPER] for chain in self.kinds)

    @property
    def starts(self) -> Array:
        """Each event's first row."""
        return np.flatnonzero(np.diff(self.owner, prepend=-1))

    def by_event(self, values: Array) -> Array:
        """The mean over each event's rows, which are the last axis."""
        return np.asarray(np.add.reduceat(values * self.row_share, self.starts, axis=-1))

    def dileptons(self, weights: Array) -> tuple[Array, Array]:
        """The mass in GeV of every pair with a lepton, and its share of these ``weights`` of the events."""
        masses = np.sqrt(self.m2[:, self.has_lepton])
        return masses.ravel(), np.repeat(weights[self.owner] * self.row_share, masses.shape[1])


def with_partners_traded(pairs: Array, is_positive: Array) -> Array:
    """Momenta shaped (events, dileptons, 2, 4), after the dileptons have traded their positive leptons."""
    is_traded = is_positive[..., None]
    return np.where(is_traded, (is_traded * pairs).sum(axis=2, keepdims=True)[:, ::-1], pairs)


def scale_column(kind: str) -> int:
    """The column of the detector's factors that scales this kind of particle."""
    return _SCALES[kind]


def _normalised(shares: Array) -> Array:
    """The same, adding up to 1 along the last axis unless they are all zero."""
    return np.asarray(shares / np.maximum(shares.sum(axis=-1, keepdims=True), 1e-300))


def pairings(columns: Columns, recipe: Recipe) -> Pairings:
    """The events' objects, arranged in one row for each choice of the chains' last two."""
    topology, detector, layout = recipe.topology, recipe.detector, slot_layout(recipe)
    owner, slots = columns.end_choices()
    cells = owner[:, None, None], slots
    ends, measured = massless(columns.p4[cells]), columns.resolution[cells]
    sigma, scale = measured.copy(), np.where(columns.flavour[cells] == ELECTRON, ELECTRON_ENERGY, MUON_ENERGY)
    prior, follows = np.ones(len(owner)), np.full((len(owner), 2), float(detector.met_follows_objects))
    near_response, near_core = np.tile(_EXACT, (len(owner), 2, 1, 1)), np.ones((len(owner), 2))
    for chain, visible in enumerate(topology.visible):
        for k, kind in ((k, kind) for k, kind in enumerate(visible[-2:]) if kind != "lepton"):
            mean, variance = response_core(response := response_for(kind, detector), ends[:, chain, k])
            if k == 0:
                near_response[:, chain] = measured_response(response, ends[:, chain, k])
                near_response[:, chain, :, 1] -= mean[:, None]
                near_core[:, chain] = np.exp(mean)
            ends[:, chain, k] /= np.exp(mean)[:, None]
            sigma[:, chain, k] = np.sqrt(measured[:, chain, k] ** 2 + variance)
            scale[:, chain, k] = _SCALES[kind]
            prior *= transverse(ends[:, chain, k])
    # Radiation that leaves a jet's cone is still seen, so the MET follows only the detector's part.
    follows *= ((measured**2).sum(axis=-1) + 1e-12) / ((sigma**2).sum(axis=-1) + 1e-12)

    kinds = [(*visible[-3::-1], topology.optional_step, None)[:2] for visible in topology.visible]
    is_filled = np.asarray(columns.is_filled.any(axis=0))
    places = [(k, s) for k in STEP_KINDS if k in kinds[0] + kinds[1] for s in layout[k] if is_filled[s]]
    jet_kinds, jet_slots = [kind for kind, _ in places], np.array([slot for _, slot in places], int)
    jets = columns.p4[owner[:, None], jet_slots]
    pt = transverse(jets) * (jet_slots != slots.reshape(-1, 4, 1)).all(axis=1)
    serves = np.array([[[kind == wanted for kind in jet_kinds] for wanted in chain] for chain in kinds], bool)
    # The jet next to Y is usually among the hardest; a gluino's may be any.
    shares = _normalised(np.stack([pt, pt > 0], axis=1)[:, None] * serves)
    tables = [measured_response(response_for(kind, detector), jets[:, k]) for k, kind in enumerate(jet_kinds)]
    responses = np.reshape(tables, (len(tables), len(owner), 3, 3)).swapaxes(0, 1)
    exempt = exempt_momentum(columns.p4, columns.flavour, topology)
    return Pairings(
        owner,
        slots,
        prior / np.bincount(owner, prior)[owner],
        ends,
        2 * minkowski(ends[:, :, 0], ends[:, :, 1]),
        sigma,
        scale,
        follows,
        near_response,
        near_core,
        measured[:, :, 0],
        (columns.charge[cells] > 0).astype(int),
        np.isin((0, 1), topology.dilepton_chains),
        np.array([visible[-1] == "lepton" for visible in topology.visible]),
        kinds,
        jet_kinds,
        jet_slots,
        jets,
        columns.resolution[owner[:, None], jet_slots],
        responses,
        shares,
        # Given a measured MET with a scale error σ, the true one averages 1 + 3σ² times as much.
        with_response(columns.met * (1 + 3 * detector.met_scale**2), 1 / met_gain(detector), exempt)[owner],
        columns.met_covariance[owner] / met_gain(detector) ** 2,
        met_remainder(columns, detector.met_follows_objects, 0.0)[1][owner] / met_gain(detector) ** 2,
    )


def met_parts(columns: Columns, rows: Pairings, recipe: Recipe, least: float) -> Array:
    """That field of ``RingEvent``.

    The nodes carry their own ends' errors, and the other objects' stay here.
    """
    follows, owner = recipe.detector.met_follows_objects, rows.owner
    soft, floor = (part / met_gain(recipe.detector) ** 2 for part in met_remainder(columns, follows, least))
    is_other, is_jet = np.full(columns.index[owner].shape, float(follows)), jet_mask(recipe)
    is_other[np.arange(len(owner))[:, None, None], rows.slots] = 0
    p4 = columns.p4[owner] * is_other[..., None]
    covariances = scale_covariance(p4, columns.resolution[owner])
    if recipe.topology.has_single_leptons:  # the pair's mass tells only a part of the jet's own error
        near = owner[:, None], rows.slots[:, :, 0]
        covariances[np.arange(len(owner))[:, None], near[1]] = (follows - rows.end_follows)[
            ..., None
        ] * scale_covariance(columns.p4[near], rows.near_sigma)
    return np.column_stack(
        [
            soft[owner] + ~is_jet @ covariances,
            is_jet @ covariances,
            is_jet @ p4[..., :2],
            floor[owner],
            exempt_momentum(columns.p4, columns.flavour, recipe.topology)[owner],
        ]
    )


def topped_up(parts: Sequence[tuple[Pairings, Array]], place: int) -> tuple[Pairings, Array]:
    """The rows and the events' weights of the category at this ``place``, with those of others if it is
    small.

    What a few events alone say of their reference is noise, which would move the masses.
    """
    sizes = np.array([weights.sum() for _, weights in parts])
    share = min((_SELF_SUFFICIENT - sizes[place]) / max(sizes.sum() - sizes[place], 1e-9), 1.0)
    if len(parts) == 1 or share <= 0:
        return parts[place]
    places, pooled = max(rows.jets.shape[1] for rows, _ in parts), defaultdict[str, list[Array]](list)
    for k, (rows, weights) in enumerate(parts):
        # The events come in a random order, so the first of them are a fair part.
        used = np.flatnonzero(
            (weights[rows.owner] > 0) & (rows.owner < len(weights) * (1 if k == place else share))
        )
        pooled["weights"].append((weights[rows.owner] * rows.row_share)[used])
        for name in ("ends", "m2", "met", "met_noise"):
            pooled[name].append(getattr(rows, name)[used])
        room = (0, places - rows.jets.shape[1])
        pooled["jets"].append(np.pad(rows.jets[used], [(0, 0), room, (0, 0)]))
        pooled["jet_share"].append(np.pad(rows.jet_share[used], [(0, 0), (0, 0), (0, 0), room]))
    arrays: dict[str, Any] = {name: np.concatenate(found) for name, found in pooled.items()}
    weights = arrays.pop("weights")
    return parts[place][0]._replace(
        owner=np.arange(len(weights)), row_share=np.ones(len(weights)), **arrays
    ), weights


_CHANCE_OF_A_LIMIT = 1e-3
_NEIGHBOURS = 30


class Acceptance(NamedTuple):
    """The least MET in GeV, the vetoed range of m_ll², and what a user should hear of them.

    ``least_pt`` holds the thresholds of jets, electrons and muons, in GeV.
    """

    least_met: float = 0.0
    veto: tuple[float, float] = (0.0, 0.0)
    notes: tuple[str, ...] = ()
    least_pt: tuple[float, ...] = (0.0, 0.0, 0.0)


def _sharp_limit(met: Array, known: float) -> float | None:
    """Uncut events are about evenly dense in MET² near the origin, so a gap there is a cut."""
    area = np.sort(met**2) - known**2
    count = min(len(area) // 2, _NEIGHBOURS)
    if count < 2 or area[count] <= 0 or (1 - area[0] / area[count]) ** count > _CHANCE_OF_A_LIMIT:
        return None
    return float(np.sqrt(known**2 + max(area[0] - (area[count] - area[0]) / count, 0)))


def _thresholds(rows: Pairings, recipe: Recipe) -> tuple[tuple[float, ...], list[str]]:
    """The thresholds of jets, electrons and muons in GeV, and a note on each that nobody declared.

    One is zero where the events do not obey the declared one. Short chains depend on them so much that an
    undeclared one is sought.
    """
    jets = transverse(rows.jets[:, np.isin(rows.jet_kinds, JET_KINDS)])
    if recipe.topology.is_short:
        jets = (transverse(rows.ends[:, :, 0]) * rows.near_core)[rows.end_scale[:, :, 0] == JET_ENERGY]
    leptons = (transverse(rows.ends)[rows.end_scale == k] for k in (ELECTRON_ENERGY, MUON_ENERGY))
    thresholds, notes = [], []
    for name, pt in zip(("jet_pt", "electron_pt", "muon_pt"), (jets[jets > 0], *leptons)):
        cut = getattr(recipe.selection, name) or 0.0
        cut *= bool((pt < 0.9 * cut).sum() <= 0.002 * len(pt))
        found = _sharp_limit(np.unique(pt[pt >= cut]), cut) if recipe.topology.is_short else None
        if found is not None and found > 1.1 * cut and not recipe.is_toy:
            cut = found
            notes.append(
                f"The events seem to have {name} = {cut:.0f} GeV, which the selection does not declare. "
                "The fit "
                "allows for it; declare the exact cut."
            )
        thresholds.append(cut)
    return tuple(thresholds), notes


def acceptance(rows: Pairings, recipe: Recipe, is_used: Array) -> Acceptance:
    """The declared cuts as far as the events obey them, and a limit in the MET that nobody declared.

    That limit is given without the MET's response.
    """
    first = np.flatnonzero(np.diff(rows.owner, prepend=-1))[is_used]
    selection, response = recipe.selection, met_gain(recipe.detector)
    met, least, notes = response * transverse(rows.met[first]), selection.min_met or 0.0, []
    if (met < 0.9 * least).mean() > 0.1:
        notes.append(
            f"The selection declares MET > {least:g} GeV, but many events lie below, so the fit "
            "ignores that cut."
        )
        least = 0.0
    if (found := _sharp_limit(met[met >= least], least)) is not None:
        notes.append(
            f"The events show a lower limit of about {found:.0f} GeV in the MET that the selection does not "
            "declare. The fit allows for it; declare the exact cut as min_met."
        )
        least = found
    window = (selection.z_veto or 0.0) * bool(rows.is_leptonic.any())
    if (abs(np.sqrt(rows.m2[:, rows.is_leptonic]) - Z_BOSON) < 0.8 * window).sum() > 0.02 * len(rows.m2):
        notes.append(
            "The selection declares a Z boson veto, but events lie inside it, so the fit ignores that cut."
        )
        window = 0.0
    veto = vetoed_range(window)
    thresholds, undeclared = _thresholds(rows, recipe)
    return Acceptance(least / response, veto, (*notes, *undeclared), thresholds)
