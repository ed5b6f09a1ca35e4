"""The detector's scales and resolutions: as parameters of a fit, and as a change of events."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.sample.assembly import exempt_momentum, met_remainder, scale_covariance, with_response
from coffea_massfit.sample.candidates import jet_mask, slot_kinds
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.particles import ELECTRON, MUON
from coffea_massfit.sample.provenance import Recipe
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.detector import Detector


class Shift(NamedTuple):
    """How a detector differs from the declared one: the logarithms of factors, in the order that the kernels
    read.

    The likelihood's kernel undoes what ``of_events`` does.
    """

    jet_scale: float = 0.0
    electron_scale: float = 0.0
    muon_scale: float = 0.0
    jet_resolution: float = 0.0
    met_soft: float = 0.0
    met_response: float = 0.0

    def of_momenta(
        self, p4: Array, flavour: Array, is_jet: Array, met: Array, recipe: Recipe
    ) -> tuple[Array, Array]:
        """Objects shaped (events, objects, 4) and their MET, as that detector reads them."""
        kinds = [np.broadcast_to(is_jet, flavour.shape), flavour == ELECTRON, flavour == MUON]
        moved = (
            np.expm1(np.select(kinds, [self.jet_scale, self.electron_scale, self.muon_scale]))[..., None] * p4
        )
        met = met - recipe.detector.met_follows_objects * moved[..., :2].sum(axis=1)
        exempt = exempt_momentum(p4 + moved, flavour, recipe.topology)
        return p4 + moved, with_response(met, math.exp(self.met_response), exempt)

    def of_events(self, columns: Columns, recipe: Recipe) -> Columns:
        """The events as that detector would have recorded them.

        They cannot be measured again, so a better declared resolution stands for a worse true one.
        """
        follows, is_jet = recipe.detector.met_follows_objects, jet_mask(recipe)
        p4, met = self.of_momenta(columns.p4, columns.flavour, is_jet, columns.met, recipe)
        resolution = columns.resolution * np.exp(-self.jet_resolution * is_jet)
        noise = met_remainder(columns, follows, 0.0)[0] * math.exp(2 * (self.met_response - self.met_soft))
        covariance = noise + follows * scale_covariance(p4, resolution).sum(axis=1)
        return replace(columns, p4=p4, met=met, resolution=resolution, met_covariance=covariance).solved()

    def rejects(self, columns: Columns, recipe: Recipe) -> Array:
        """By event, whether that detector would read it below a threshold in pT or in the MET."""
        selection, is_jet, kinds = recipe.selection, jet_mask(recipe), slot_kinds(recipe)
        least = np.select(
            [
                np.broadcast_to(is_jet, columns.flavour.shape),
                columns.flavour == ELECTRON,
                columns.flavour == MUON,
            ],
            [selection.jet_pt or 0.0, selection.electron_pt or 0.0, selection.muon_pt or 0.0],
        )

        def passes(p4: Array, met: Array) -> Array:
            is_above = columns.is_filled & (transverse(p4) > least)
            serves = np.where(is_jet & recipe.topology.takes_one_tag, "bjet", kinds)
            counts = [
                is_above[:, serves == kind].sum(axis=1) >= n for kind, n in recipe.topology.needs.items()
            ]
            return np.asarray(np.all([*counts, transverse(met) >= (selection.min_met or 0.0)], axis=0))

        shifted = self.of_momenta(columns.p4, columns.flavour, is_jet, columns.met, recipe)
        return np.asarray(passes(columns.p4, columns.met) & ~passes(*shifted))

    def of_detector(self, detector: Detector) -> Detector:
        """That detector, but for the leptons' scales, which no ``Detector`` holds."""
        logs = dict.fromkeys(("jet_noise", "jet_stochastic", "jet_constant"), self.jet_resolution) | {
            "jet_scale": self.jet_scale,
            "met_soft": self.met_soft,
            "met_response": self.met_response + detector.met_follows_objects * self.jet_scale,
        }
        return detector.model_copy(
            update={name: getattr(detector, name) * math.exp(log) for name, log in logs.items()}
        )


NUISANCES = Shift._fields
LUMINOSITY = "luminosity"  # it is declared like them, and changes only yields


def effect_of(name: str) -> str:
    """The field of ``Shift`` that a nuisance changes: its name, less the label that may follow a colon."""
    return name.partition(":")[0]


def shift_of(sizes: Mapping[str, float]) -> Shift:
    """The shift of nuisances with these values."""
    return Shift(
        *(sum(size for name, size in sizes.items() if effect_of(name) == kind) for kind in NUISANCES)
    )


def read_nuisances(uncertainties: Mapping[str, float] | None) -> dict[str, float]:
    """A user's uncertainties by their proper names. A zero stays, because it replaces a default."""
    if uncertainties is None:
        return {}
    if not isinstance(uncertainties, Mapping):
        raise SettingsError(f'uncertainties look like {{"jet_scale": 0.02}}, not {uncertainties!r}')
    found: dict[str, float] = {}
    for given, size in uncertainties.items():
        kind, _, label = str(given).partition(":")
        kind = choose("nuisance", kind, (*NUISANCES, LUMINOSITY))
        name, most = (
            f"{kind}:{label.strip()}".removesuffix(":"),
            0.2 if kind.endswith(("scale", "response", LUMINOSITY)) else 1.0,
        )
        if not isinstance(size, Real) or isinstance(size, bool) or not 0 <= float(size) <= most:
            raise SettingsError(f"the uncertainty {name} is a fraction between 0 and {most:g}, not {size!r}")
        if name in found:
            raise SettingsError(f"the uncertainty {name} is given twice")
        found[name] = float(size)
    return found


def nonzero(sizes: Mapping[str, float] | None) -> dict[str, float]:
    """The uncertainties that make a parameter."""
    return {name: size for name, size in (sizes or {}).items() if size}


def scales_by_category(sizes: Mapping[str, Mapping[str, Any]], shares: Mapping[str, float]) -> dict[str, Any]:
    """What a constraint needs to know of the nuisances that have these ``sizes`` in each category.

    ``"muon_scale:2017"`` is all that acts on that category's muons, and ``"muon_scale"`` its mean over the
    categories, which have these ``shares``.
    """
    found = defaultdict[str, Any](float)
    for category, nuisances in sizes.items():
        for name, size in nuisances.items():
            found[f"{effect_of(name)}:{category}"] += size
            found[effect_of(name)] += size * shares.get(category, 0) / sum(shares.values())
    return dict(found)
