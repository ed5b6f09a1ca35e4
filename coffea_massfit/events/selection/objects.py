"""Reading and identifying the objects of the events that are still in the running."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from coffea_massfit.errors import InputError
from coffea_massfit.events.io.branches import Branches
from coffea_massfit.events.io.lhe import is_visible
from coffea_massfit.events.schema.branch_map import BranchMap
from coffea_massfit.events.schema.nanoaod import JET_ID_INPUTS, JET_ID_REPAIR, jet_id_bits, repaired_jet_id
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import azimuth, invariant_mass, pseudorapidity
from coffea_massfit.kinematics.ring import Z_BOSON
from coffea_massfit.sample.building.jagged import flatten, padded
from coffea_massfit.sample.building.particles import ELECTRON, MUON, Particles
from coffea_massfit.sample.building.user_objects import met_values
from coffea_massfit.sample.records.columns import named_factors
from coffea_massfit.sample.records.provenance import Recipe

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
