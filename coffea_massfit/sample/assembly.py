"""From selected objects to a sample's columns, with their errors: the file's, or else the model's."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import massless, transverse
from coffea_massfit.kinematics.linear import solve_candidates
from coffea_massfit.sample.candidates import find_candidates, has_dileptons, jet_mask, slot_kinds, slot_layout
from coffea_massfit.sample.columns import EMPTY_SLOT, Columns, named_factors
from coffea_massfit.sample.particles import ELECTRON, MUON, Particles
from coffea_massfit.sample.provenance import Cutflow, Recipe
from coffea_massfit.settings.detector import Detector, met_gain
from coffea_massfit.settings.topology import JET_KINDS, Topology

_WORST = 0.5  # beyond this a relative error is no longer Gaussian


def model_resolution(detector: Detector, kind: str, pt: Array, flavour: Array) -> Array:
    if kind in JET_KINDS:
        pt = np.maximum(pt, 1.0)
        variance = (detector.jet_noise / pt) ** 2 + detector.jet_stochastic**2 / pt + detector.jet_constant**2
        sigma = np.sqrt(variance)
    elif kind == "lepton":
        sigma = np.where(
            flavour == ELECTRON, detector.electron, np.hypot(detector.muon, detector.muon_slope * pt)
        )
    else:
        sigma = np.full(pt.shape, detector.other)
    return np.asarray(np.minimum(sigma, _WORST))


def _file_factor(detector: Detector, flavour: Array) -> Array:
    electron, muon, _ = detector.file_error_scales
    return np.select([flavour == ELECTRON, flavour == MUON], [electron, muon], 1.0)


def object_resolution(detector: Detector, kind: str, pt: Array, flavour: Array, stored: Array) -> Array:
    usable = detector.use_file_errors & np.isfinite(stored) & (stored > 0)
    stored = stored * _file_factor(detector, flavour)
    return np.where(usable, np.minimum(stored, _WORST), model_resolution(detector, kind, pt, flavour))


def scale_covariance(p: Array, sigma: Array | float) -> Array:
    """(xx, xy, yy) of a transverse momentum whose only error is a relative one on its scale."""
    x, y = sigma * p[..., 0], sigma * p[..., 1]
    return np.stack([x * x, x * y, y * y], axis=-1)


def is_usable(covariance: Array) -> Array:
    xx, xy, yy = np.where(np.isfinite(covariance).all(axis=1, keepdims=True), covariance, 0.0).T
    return np.asarray((xx > 0) & (xx * yy > xy**2))


def _with_noise_scaled(covariance: Array, factor: float, of_objects: Array) -> Array:
    """With ``factor`` on the part of the MET's error that is not ``of_objects``."""
    return np.asarray(of_objects + factor**2 * _raised(covariance, covariance - of_objects, 0.0)[0])


def met_covariance(
    detector: Detector, met: Array, p4: Array, resolution: Array, stored: Array | None
) -> Array:
    """(xx, xy, yy). A stored covariance already holds the objects' errors, so nothing is added to it."""
    noise = detector.met_model.noise(detector.met_soft, transverse(p4).sum(axis=1))
    model: Array = scale_covariance(met, detector.met_scale) + np.outer(noise**2, [1.0, 0.0, 1.0])
    if detector.met_follows_objects:
        model += scale_covariance(p4, resolution).sum(axis=1)
    if stored is None or not detector.use_file_errors:
        return model
    is_stored = is_usable(stored)[:, None]
    if (factor := detector.file_error_scales[2]) != 1:
        stored = _with_noise_scaled(
            stored, factor, detector.met_follows_objects * scale_covariance(p4, resolution).sum(axis=1)
        )
    return np.where(is_stored, stored, model)


def _eigenvalues(covariance: Array) -> tuple[Array, Array]:
    xx, xy, yy = covariance.T
    centre, radius = 0.5 * (xx + yy), np.hypot(0.5 * (xx - yy), xy)
    return centre - radius, centre + radius


def _raised(whole: Array, rest: Array, least: float) -> tuple[Array, Array]:
    low, high = _eigenvalues(rest)
    floor = np.maximum(least, 0.1 * _eigenvalues(whole)[0])
    new_low, new_high = np.maximum(low, floor), np.maximum(high, floor)
    stretch = (new_high - new_low) / np.maximum(high - low, 1e-300)
    identity = np.array([1.0, 0.0, 1.0])
    return new_low[:, None] * identity + stretch[:, None] * (rest - low[:, None] * identity), new_low


def met_remainder(columns: Columns, follows: bool, least: float) -> tuple[Array, Array]:
    """The MET covariance without the stored objects' share, and its smaller eigenvalue.

    A file's covariance and our resolutions need not agree, so the difference is raised to a
    variance of at least ``least`` in every direction, and to a tenth of the whole's smallest.
    """
    of_objects = follows * scale_covariance(columns.p4, columns.resolution).sum(axis=1)
    return _raised(columns.met_covariance, columns.met_covariance - of_objects, least)


def _slot_resolutions(columns: Columns, kinds: Array, detector: Detector) -> Array:
    pt = transverse(columns.p4)
    by_slot = [model_resolution(detector, k, pt[:, s], columns.flavour[:, s]) for s, k in enumerate(kinds)]
    return np.asarray(np.stack(by_slot, axis=1) * columns.is_filled)


def errors_from_file(columns: Columns, recipe: Recipe) -> tuple[Array, Array]:
    """By (event, slot) and by event, whether an object's error and the MET's came from the file.

    Those are the ones that the recipe's detector does not give.
    """
    modelled = _slot_resolutions(columns, slot_kinds(recipe), recipe.detector)
    covariance = met_covariance(recipe.detector, columns.met, columns.p4, columns.resolution, None)
    return (
        ~np.isclose(columns.resolution, modelled, rtol=1e-5, atol=0),
        np.asarray(~np.isclose(columns.met_covariance, covariance, rtol=1e-5, atol=0).all(axis=1)),
    )


def with_errors_of(detector: Detector, columns: Columns, recipe: Recipe) -> Columns:
    """The events of ``recipe`` as if they had been selected with this ``detector``."""
    old, (is_stored, is_met_stored) = recipe.detector, errors_from_file(columns, recipe)
    stored = columns.resolution * _file_factor(detector, columns.flavour) / _file_factor(old, columns.flavour)
    modelled = _slot_resolutions(columns, slot_kinds(recipe), detector)
    resolution = np.where(is_stored & detector.use_file_errors, stored, modelled)
    covariance = met_covariance(detector, columns.met, columns.p4, resolution, None)
    if detector.use_file_errors and is_met_stored.any():
        # The file's noise stays, beside the objects' new errors.
        factor = detector.file_error_scales[2] / old.file_error_scales[2]
        noise = factor**2 * met_remainder(columns, old.met_follows_objects, 0.0)[0]
        stored = noise + detector.met_follows_objects * scale_covariance(columns.p4, resolution).sum(axis=1)
        covariance = np.where(is_met_stored[:, None], stored, covariance)
    return replace(columns, resolution=resolution, met_covariance=covariance)


def exempt_momentum(p4: Array, flavour: Array, topology: Topology) -> Array:
    """By event, the transverse momentum that the MET's response leaves alone, for objects (events, objects,
    4).

    A calorimeter misreads hadrons only. That matters for two short chains, whose leptons are as hard as the
    MET.
    """
    return np.asarray((p4[..., :2] * (topology.is_short & (flavour != 0))[..., None]).sum(axis=1))


def with_response(met: Array, factor: Array | float, exempt: Array) -> Array:
    """The MET as a detector reads it that has this ``factor`` on all but the ``exempt`` momentum."""
    return np.asarray(factor * met + (factor - 1) * exempt)


def without_responses(columns: Columns, recipe: Recipe) -> Columns:
    """With the detector's ``met_response`` and ``jet_scale`` divided out, and D and E solved again."""
    detector = recipe.detector
    if detector.met_response == detector.jet_scale == 1:
        return columns
    moved = (1 / detector.jet_scale - 1) * jet_mask(recipe)[:, None] * columns.p4
    met = columns.met / met_gain(detector) - detector.met_follows_objects * moved[..., :2].sum(axis=1)
    D, E, _ = solve_candidates(columns.p4 + moved, met, columns.owner, columns.slots)
    return replace(columns, p4=columns.p4 + moved, met=met, D=D, E=E)


_EVENT_COLUMNS = {
    "run": (np.uint32, 0),
    "luminosity_block": (np.uint32, 0),
    "event": (np.uint64, 0),
    "dataset": (np.uint32, 0),
    "weight": (np.float64, 1),
    "is_data": (np.bool_, False),
}


@dataclass
class Survivors:
    """The events that have passed so far, with what has been read for them."""

    rows: Array
    objects: dict[str, Particles] = field(default_factory=dict)
    values: dict[str, Array] = field(default_factory=dict)
    steps: dict[str, int] = field(default_factory=dict)
    dropped: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    bookkeeping: dict[str, Any] = field(default_factory=dict)  # for their ``Source``

    @classmethod
    def all(cls, n_events: int) -> "Survivors":
        return cls(np.arange(n_events), steps={"all events": n_events})

    def cut(self, name: str, passes: Array) -> None:
        if not passes.all():
            self.rows = self.rows[passes]
            self.objects = {kind: particles.events(passes) for kind, particles in self.objects.items()}
            self.values = {key: array[passes] for key, array in self.values.items()}
        self.steps[name] = len(self.rows)

    def require_finite(self, name: str, kinds: list[str]) -> None:
        """Drop events with a NaN or infinite value, and single objects without momentum."""
        finite = np.ones(len(self.rows), bool)
        for kind in kinds:
            finite &= self.objects[kind].finite
        for key in {"met", "weight"} & self.values.keys() if "met" in self.values else ():
            finite &= np.isfinite(self.values[key]).reshape(len(finite), 2 if key == "met" else 1).all(axis=1)
        self.dropped["events with NaN or infinite values"] += int((~finite).sum())
        self.cut(name, finite)
        for kind in kinds:
            particles = self.objects[kind]
            self.objects[kind] = particles.where(particles["pt"] > 0)
            self.dropped["objects without momentum"] += int(
                (particles.count - self.objects[kind].count).sum()
            )

    def require_dileptons(self, recipe: Recipe) -> None:
        needed = recipe.topology.needs["lepton"]
        if needed:
            pairs = "two dileptons" if recipe.selection.same_flavour else "e+e- mu+mu-"
            one = "two opposite leptons" if recipe.topology.has_single_leptons else "one dilepton"
            self.cut(pairs if needed == 4 else one, has_dileptons(self.objects["lepton"], recipe))

    def require_others(self, recipe: Recipe) -> None:
        if recipe.topology.takes_one_tag:
            tagged = self.objects["bjet"]
            untagged = self.objects.setdefault("jet", tagged.where(~tagged.present))
            self.cut("at least 2 jets", tagged.count + untagged.count >= 2)
            self.cut("a b tag", self.objects["bjet"].count > 0)
            return
        for kind, needed in recipe.topology.needs.items():
            if kind != "lepton":
                self.cut(f"at least {needed} {kind}{'s' * (needed > 1)}", self.objects[kind].count >= needed)


def _rescale_momentum(p4: Array) -> Array:
    stretch = p4[..., 3:] / np.maximum(massless(p4)[..., 3:], 1e-300)
    return np.concatenate([p4[..., :3] * stretch, p4[..., 3:]], axis=-1)


JET_MASS_TREATMENTS: Mapping[str, Callable[[Array], Array]] = {
    "keep": np.asarray,
    "rescale_momentum": _rescale_momentum,
    "rescale_energy": massless,
}


def _fill_slots(events: Survivors, recipe: Recipe) -> Particles:
    groups = []
    for kind, slots in slot_layout(recipe).items():
        group = events.objects[kind].leading(len(slots))
        sigma = object_resolution(recipe.detector, kind, group["pt"], group["flavour"], group["error"])
        group.values["resolution"] = sigma * group.present
        group.values["index"][~group.present] = EMPTY_SLOT
        if kind in JET_KINDS:
            group.values["p4"] = JET_MASS_TREATMENTS[recipe.selection.jet_mass](group["p4"])
        groups.append(group)
    return reduce(Particles.beside, groups)


def build_columns(events: Survivors, recipe: Recipe) -> tuple[Columns, Cutflow]:
    """Find and solve the candidates. ``events.values`` holds ``met`` and whatever else is known."""
    objects = _fill_slots(events, recipe)
    n_candidates, slots = find_candidates(objects, recipe)
    n_events, values = len(events.rows), events.values
    p4, met = np.ascontiguousarray(objects["p4"]), np.ascontiguousarray(values["met"])
    jets = events.objects.get("jet")
    is_data = values.get("is_data", np.zeros(n_events, bool))
    stored = values.get("met_covariance")
    if stored is not None and recipe.detector.met_follows_objects:
        is_missing = (
            values["covariance_lacks_leptons"][:, None]
            & (objects["flavour"] != 0)
            & is_usable(stored)[:, None]
        )
        stored = stored + scale_covariance(p4, objects["resolution"] * is_missing).sum(axis=1)
    columns = Columns(
        **{
            name: np.asarray(values.get(name, np.full(n_events, default))).astype(dtype)
            for name, (dtype, default) in _EVENT_COLUMNS.items()
        },
        entry=values.get("entry", events.rows).astype(np.int64),
        n_jets=(np.zeros(n_events) if jets is None else jets.count).astype(np.int32),
        met=met,
        met_covariance=met_covariance(recipe.detector, met, p4, objects["resolution"], stored),
        true_met=np.where(is_data[:, None], np.nan, values.get("true_met", np.nan * met)),
        varied_weights=values.get("varied_weights", named_factors({}, n_events)),
        p4=p4,
        charge=objects["charge"],
        flavour=objects["flavour"],
        resolution=objects["resolution"],
        index=objects["index"],
        n_candidates=n_candidates,
        slots=slots,
        D=np.empty((0, 8, 8)),
        E=np.empty((0, 8)),
    ).solved()
    events.dropped["singular or collinear candidates"] += len(slots) - len(columns.slots)
    return columns, Cutflow({**events.steps, "solvable": len(columns)}, events.dropped)
