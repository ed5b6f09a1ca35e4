"""Reading and identifying objects, and refusing values that would silently give a wrong selection."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from coffea_massfit.errors import InputError
from coffea_massfit.events.branch_map import (
    JET_ID_INPUTS,
    JET_ID_REPAIR,
    BranchMap,
    jet_id_bits,
    quality_cuts,
    repaired_jet_id,
)
from coffea_massfit.events.formats import Branches
from coffea_massfit.events.lhe import is_visible
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import azimuth, invariant_mass, pseudorapidity
from coffea_massfit.kinematics.ring import Z_BOSON
from coffea_massfit.sample.columns import named_factors
from coffea_massfit.sample.particles import ELECTRON, MUON, Particles, flatten, padded
from coffea_massfit.sample.provenance import Recipe
from coffea_massfit.sample.user_objects import met_values

_FLAVOURS = {"electron": ELECTRON, "muon": MUON}


@dataclass(frozen=True)
class ObjectReader:
    """Values in GeV and float64, for chosen rows of a chunk."""

    branches: Branches
    branch_map: BranchMap
    recipe: Recipe

    @property
    def _to_gev(self) -> float:
        return 1e-3 if self.recipe.ntuple.unit == "MeV" else 1.0

    @property
    def _btag_bit(self) -> int | None:
        bit = self.recipe.ntuple.btag_bit
        is_delphes = self.branch_map.collections["jet"]["btag"].endswith(".BTag")
        return 0 if bit is None and is_delphes else bit

    def _padded(self, names: dict[str, str], rows: Array) -> tuple[dict[str, Array], Array]:
        if len(rows) == 0:  # then nothing needs decompressing
            return {role: np.zeros((0, 1)) for role in names}, np.zeros((0, 1), bool)
        read = {role: padded(self.branches[name], rows, role) for role, name in names.items()}
        first, (_, present) = next(iter(read.items()))
        for role, (_, other) in read.items():
            if not np.array_equal(present, other):
                raise InputError(f"the branches {names[first]} and {names[role]} differ in length")
        return {role: values for role, (values, _) in read.items()}, present

    def count(self, name: str) -> Array:
        """The number of stored objects in every event of the chunk."""
        names = self.branch_map.collections[name]
        return flatten(self.branches[names.get("pt") or names["px"]])[1]

    def scalar(self, branch: str, rows: Array) -> Array:
        if len(rows) == 0:
            return np.zeros(0)
        starts, counts, content = flatten(self.branches[branch], rows)
        if not counts.all():
            raise InputError(f"the branch {branch} has no value in some events")
        return np.asarray(content[starts])

    def varied_weights(self, rows: Array) -> Array:
        """A field for each branch, or for each place in its lists; NaN where a list is shorter."""
        found = dict[str, Array]()
        for name in self.branch_map.varied_weights if len(rows) else ():
            factors, present = padded(self.branches[name], rows)
            columns = np.where(present, factors, np.nan).T
            found |= {
                f"{name}[{k}]" if len(columns) > 1 else name: column for k, column in enumerate(columns)
            }
        return named_factors(found, len(rows))

    def met(self, rows: Array) -> dict[str, Array]:
        found = met_values(*self._padded(self.branch_map.met, rows))
        return found | {
            k: found[k] * self._to_gev**n for k, n in (("met", 1), ("met_covariance", 2)) if k in found
        }

    def true_met(self, rows: Array) -> Array:
        """Shaped (rows, 2): a stored vector, or the sum of the generator's invisible final particles."""
        values, present = self._padded(self.branch_map.true_met, rows)
        if "status" not in values:
            return met_values(values, present)["met"] * self._to_gev
        pt = values["pt"] * (
            present
            & (values["status"] == 1)
            & ~is_visible(abs(values["pdg_id"]), self.recipe.ntuple.invisible)
        )
        sums = [(pt * turn(values["phi"])).sum(axis=1) for turn in (np.cos, np.sin)]
        return np.asarray(np.stack(sums, axis=1) * self._to_gev)

    def particles(self, name: str, rows: Array) -> Particles:
        values, present = self._padded(self.branch_map.collections[name], rows)
        if JET_ID_REPAIR[0] in values and "id" in values:
            values["id"] = repaired_jet_id(values)
        elif JET_ID_INPUTS[0] in values:
            values["id"] = jet_id_bits(values, self.recipe.selection.era)
        if "btag" in values and (bit := self._btag_bit) is not None:
            values["btag"] = np.where(values["btag"] >= 0, values["btag"] // 2**bit % 2, 0)
        if "pdg_id" in values and name in _FLAVOURS:
            present = present & (abs(values["pdg_id"]) == _FLAVOURS[name])
        found = Particles.from_values(values, present, _FLAVOURS.get(name, 0), self._to_gev)
        found.values["identified"] = np.all([found.present, *self.passes(name, found).values()], axis=0)
        return found

    def leptons(self, rows: Array) -> Particles:
        return self.particles("electron", rows).beside(self.particles("muon", rows))

    def passes(self, name: str, found: Particles) -> dict[str, Array]:
        """By the role that each active cut reads."""
        pt, eta, level, iso = (
            getattr(self.recipe.selection, f"{name}_{cut}", None) for cut in ("pt", "eta", "id", "iso")
        )
        passes = {}
        if pt is not None:
            passes["pt"] = found["pt"] > pt
        if eta is not None:
            with np.errstate(all="ignore"):
                passes["eta"] = (
                    abs(found["eta"] if "eta" in found.values else pseudorapidity(found["p4"])) < eta
                )
        if "id" in found.values and level is not None:
            level = 1 if isinstance(level, str) else level
            is_mask = level > 1 and self.branch_map.collections[name].get("id", "jetId").lower().endswith(
                "jetid"
            )
            passes["id"] = found["id"].astype(int) & level == level if is_mask else found["id"] >= level
        if "iso" in found.values and iso is not None:
            passes["iso"] = found["iso"] < iso
        return passes


def identified(particles: Particles) -> Particles:
    return particles.where(particles["identified"])


def cleaned(particles: Particles, others: Particles, cone: float | None) -> Particles:
    """Without those within ΔR = ``cone`` of one of ``others``: every isolated lepton is also a jet."""
    if cone is None:
        return particles
    eta, phi = pseudorapidity(particles["p4"]), azimuth(particles["p4"])
    apart = np.ones(particles.present.shape, bool)
    for other, present in zip(others["p4"].swapaxes(0, 1), others.present.T):
        turn = (phi - azimuth(other)[:, None] + np.pi) % (2 * np.pi) - np.pi
        apart &= (np.hypot(eta - pseudorapidity(other)[:, None], turn) > cone) | ~present[:, None]
    return particles.where(apart)


def opposite_sign_pairs(leptons: Particles) -> tuple[Array, Array, Array, Array]:
    """The two places of each pair; and per event and pair, its mass (NaN if none) and if of one flavour."""
    places = range(max(leptons.present.shape[1], 2))
    a, b = np.minimum(np.array(list(combinations(places, 2))).T, leptons.present.shape[1] - 1)
    exists = (
        leptons.present[:, a]
        & leptons.present[:, b]
        & (leptons["charge"][:, a] * leptons["charge"][:, b] < 0)
    )
    mass = np.where(exists, invariant_mass(leptons["p4"][:, a] + leptons["p4"][:, b]), np.nan)
    return a, b, mass, leptons["flavour"][:, a] == leptons["flavour"][:, b]


def distance_to_z(leptons: Particles) -> tuple[Array, Array, Array]:
    """Per event, the places of the e⁺e⁻ or μ⁺μ⁻ pair nearest the Z mass, and how near it is."""
    a, b, mass, same_flavour = opposite_sign_pairs(leptons)
    distance = np.where(same_flavour & np.isfinite(mass), abs(mass - Z_BOSON), np.inf)
    best = distance.argmin(axis=1)
    return a[best], b[best], distance.min(axis=1)


def split_z_boson(leptons: Particles, window: float) -> tuple[Particles, Particles]:
    """The best Z → ℓℓ candidate, and the leptons that remain."""
    a, b, distance = distance_to_z(leptons)
    rows, found = np.arange(len(a)), distance < window
    p4 = (leptons["p4"][rows, a] + leptons["p4"][rows, b])[:, None]
    values = dict(zip(("px", "py", "pz", "energy"), np.moveaxis(p4, -1, 0)))
    places = np.arange(leptons.present.shape[1])
    used = found[:, None] & ((places == a[:, None]) | (places == b[:, None]))
    return Particles.from_values(values, found[:, None]), leptons.where(~used)


_JETS_TO_JUDGE = 20  # a working tagger also gives the odd jet −1
_ENOUGH_TO_BLAME, _EXAMINED_EVENTS = 10, 2000
_MEV_THRESHOLD = 2000.0  # no lepton spectrum has a median pT near this in GeV, nor below it in MeV


def holds_placeholders(branches: Branches, name: str) -> bool:
    scores = flatten(branches[name])[2]
    if len(scores) == 0 or scores.dtype.kind != "f" or (scores >= 0).any():
        return False
    constant = len(scores) >= _JETS_TO_JUDGE and (scores == scores[0]).all()
    return bool(constant or not (scores > -100).any())


def working_taggers(branches: Branches) -> list[str]:
    """NanoAOD's b-against-light scores that hold real values."""
    names = [n for n in branches if n.startswith("Jet_btag") and n.endswith(("B", "CSVV2", "CMVA"))]
    return [n.removeprefix("Jet_") for n in names if "Cv" not in n and not holds_placeholders(branches, n)]


def typical_pt(branches: Branches, collections: dict[str, dict[str, str]]) -> float:
    """The median over the first objects of the first lepton collection that has any."""
    for name in sorted(collections, key=lambda name: name == "jet"):
        values = flatten(branches[collections[name].get("pt") or collections[name]["px"]])[2][:5000]
        distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        if len(values := abs(distinct[counts <= max(0.1 * len(values), 3)])):  # what repeats is padding
            return float(np.median(values))
    return float("nan")


def check_values(branches: Branches, branch_map: BranchMap, unit: str) -> list[str]:
    """Raise on a dead tagger; return warnings on a doubtful unit."""
    tagger = branch_map.collections.get("jet", {}).get("btag")
    if tagger and holds_placeholders(branches, tagger):
        raise InputError(
            f"the b tagger {tagger} holds only placeholders. Set selection.btag, with its btag_threshold, "
            f"to one of: {', '.join([*working_taggers(branches), 'none'])}"
        )
    pt = typical_pt(branches, branch_map.collections)
    if unit == "GeV" and looks_like_mev(pt):
        return ['The momenta look like MeV but were read as GeV. Set ntuple.unit = "MeV".']
    if unit == "MeV" and pt < _MEV_THRESHOLD / 4:
        return ['The momenta look like GeV but were read as MeV. Set ntuple.unit = "GeV".']
    return []


def looks_like_mev(pt: float) -> bool:
    return pt > _MEV_THRESHOLD


def _held(values: Array) -> str:
    distinct = np.unique(values)
    if len(distinct) <= 4:
        return "only " + ", ".join(
            f"{value:g}" if distinct.dtype != bool else str(value) for value in distinct
        )
    return f"values from {np.nanmin(distinct):.4g} to {np.nanmax(distinct):.4g}"


def fatal_cuts(reader: ObjectReader, cutflow: Mapping[str, int]) -> Iterator[str]:
    """For a chunk of which nothing is left: each cut that nothing passes, with its branch's values."""
    names, selection, branches = reader.branch_map, reader.recipe.selection, reader.branches
    rows = np.arange(min(len(branches), _EXAMINED_EVENTS))

    def blame(setting: str, what: str, branch: str) -> str:
        values = _held(flatten(branches[branch])[2])
        return (
            f"selection.{setting} = {getattr(selection, setting)!r} removes every {what}: {branch} "
            f"holds {values}."
        )

    for name, roles in names.collections.items():
        found = reader.particles(name, rows)
        real, passes = found.present & (found["pt"] > 0), reader.passes(name, found)
        settings = {role: cut[0] for role, cut in quality_cuts(name, selection).items()}
        if "btag" in found.values and "bjet" not in reader.recipe.topology.needs:
            passes["btag"], settings["btag"] = ~(found["btag"] > selection.btag_threshold), "btag_threshold"
        for role, passed in passes.items():
            if real.sum() >= _ENOUGH_TO_BLAME and not passed[real].any():
                yield blame(
                    settings.get(role, f"{name}_{role}"), name, roles.get(role) or next(iter(roles.values()))
                )
        if (
            "charge" in roles
            and real.sum() >= 2 * _ENOUGH_TO_BLAME
            and not {-1, 1} <= {*found["charge"][real]}
        ):
            yield (
                f"No two {name}s have opposite charges: {roles['charge']} holds "
                f"{_held(flatten(branches[roles['charge']])[2])}."
            )
    if len(rows) < _ENOUGH_TO_BLAME:
        return
    is_dead = {flag: not (flatten(branches[flag])[2] > 0).any() for flag in (*names.triggers, *names.filters)}
    yield from (blame("filters", "event", flag) for flag in names.filters if is_dead[flag])
    if all(is_dead[flag] for flag in names.triggers):
        yield from (blame("triggers", "event", flag) for flag in names.triggers)
    met = np.hypot(*reader.met(np.arange(len(branches)))["met"].T)
    if selection.min_met is not None and not (met > selection.min_met).any():
        yield blame("min_met", "event", names.used["met"])
    if selection.lumi_mask and "run" in names.ids and cutflow.get("luminosity mask") == 0:
        yield blame("lumi_mask", "event", names.ids["run"])
