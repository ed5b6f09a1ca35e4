"""The signal's density, as a ratio to the reference."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.endpoints import Y, Z
from coffea_massfit.kinematics.event_ratios import CASES, RECONSTRUCTION_COLUMNS, case_ratios
from coffea_massfit.kinematics.fourvectors import transverse
from coffea_massfit.kinematics.layout import (
    DETECTOR_COLUMNS,
    ELECTRON_ENERGY,
    JET_ENERGY,
    MOST_JETS,
    RingModel,
    filled,
    word_places,
    workspace,
)
from coffea_massfit.kinematics.ring import node_table
from coffea_massfit.likelihood.pairings import scale_column
from coffea_massfit.likelihood.prepared import PreparedEvents
from coffea_massfit.model.costs import useful_threads
from coffea_massfit.model.decay import Decay, Level, Quadrature
from coffea_massfit.model.nuisances import NUISANCES, effect_of
from coffea_massfit.model.pair_mass import PairDistribution
from coffea_massfit.resources import run_in_ranges
from coffea_massfit.settings.detector import response_for

_NO_RECONSTRUCTIONS = np.zeros((0, 2, RECONSTRUCTION_COLUMNS))


@cache
def _node_tables(form: int, points: int, swappable: tuple[bool, bool], blocks: int) -> Array:
    """Each chain's ``node_table``."""
    return np.stack([node_table(form, points, swaps, blocks) for swaps in swappable])


@dataclass(frozen=True, eq=False)
class SignalDensity:
    """The signal's density of one ``decay`` at the prepared ``events``. Its values end with those of the
    ``nuisances``.
    """

    events: PreparedEvents
    decay: Decay
    level: Level = "exact"
    nuisances: tuple[str, ...] = ()
    threads: int = 1

    @cached_property
    def quadrature(self) -> Quadrature:
        """The decay's own for this ``level``."""
        quadratures = self.decay.quadratures
        found: Quadrature = getattr(
            quadratures.sharpened() if self.events.is_sharp else quadratures, self.level
        )
        return found

    @property
    def arrays(self) -> Array:
        """Each row's ``RingEvent``."""
        return self.events.records(self.quadrature.least_sigma)

    @cached_property
    def model(self) -> Array:
        """The one ``RingModel`` that all rows share."""
        decay, quadrature = self.decay, self.quadrature
        reference, detector = self.events.reference, self.events.recipe.detector
        scales = [scale_column(kind) for kind in self.events.rows.jet_kinds]
        thresholds = reference.accepted.least_pt[: None if quadrature.has_thresholds else ELECTRON_ENERGY]
        fields = dict[str, Any](
            places=len(scales),
            count=2 * quadrature.points * decay.blocks,
            is_swappable=decay.topology.swappable,
            form=decay.form,
            blocks=decay.blocks,
            points=quadrature.points,
            arcs=quadrature.arcs * decay.blocks,
            tables=_node_tables(decay.form, quadrature.points, decay.topology.swappable, decay.blocks),
            jet_scale=scales + [0] * (MOST_JETS - len(scales)),
            recoil=reference.recoil,
            met_tail=detector.met_model.tail,
            unseen_jet=reference.unseen_jet,
            parent_width=detector.parent_width,
            follows=detector.met_follows_objects,
            invisible_loss=response_for(decay.topology.visible[1][-2], detector).invisible_loss,
            lost_jet=detector.lost_jet,
            least_sigma=quadrature.least_sigma,
            least_noise=quadrature.least_noise * reference.recoil[:, 1].min(),
            least_met=reference.accepted.least_met,
            least_pt=[*thresholds, *[0] * (DETECTOR_COLUMNS - len(thresholds))],
            veto=reference.accepted.veto,
        )
        return filled(RingModel, fields)

    def ratios(
        self, values: Array, chains: Array | None = None, reconstructions: Array = _NO_RECONSTRUCTIONS
    ) -> Array:
        """The ratio to the reference at rows of ``values``, shaped (values, rows of events, cases).

        ``chains`` are the decay's for these values. ``reconstructions`` are filled, unless they are empty.
        """
        chains = self.decay.chains(values) if chains is None else chains
        count, places = self.events.rows.jets.shape[:2]
        inputs = self.arrays.view(np.int64).reshape(count, -1), word_places(places), self.model
        detectors = np.zeros((len(values), DETECTOR_COLUMNS))
        detectors[:, JET_ENERGY] = np.log(self.events.recipe.detector.jet_scale)
        for column, name in enumerate(self.nuisances, len(self.decay.masses) + len(self.decay.shapes)):
            detectors[:, NUISANCES.index(effect_of(name))] += values[:, column]
        at = chains, detectors, self.decay.angle_tables(chains)
        fourth_step = self.events.rows.has_fourth_step or None
        out = np.zeros((len(values), count, CASES))

        per_row = (1e-5 + 2e-8 * self.quadrature.points**2) * self.decay.blocks**2

        def work(start: int, stop: int) -> None:
            case_ratios(*inputs, workspace(), fourth_step, *at, start, stop, out, reconstructions)

        run_in_ranges(work, count, useful_threads(self.threads, len(values) * count * per_row))
        return out

    def jet_energy(self, values: Array) -> float:
        """In GeV and in the frame of Z, the geometric mean over the chains with a jet; or else zero."""
        chains = self.decay.chains(values[None])[0]
        z, y = chains[chains[:, Z] > 0][:, [Z, Y]].T
        return float(((z**2 - y**2) / (2 * z)).prod() ** (1 / len(z))) if len(z) else 0.0

    def pair_distribution(self, values: Array) -> PairDistribution:
        """The distribution of the accepted pairs' masses at one row of ``values``."""
        rows, accepted, chains = self.events.rows, self.events.reference.accepted, self.decay.chains(values)
        if not self.decay.topology.is_short:
            variance = float(np.median((rows.end_sigma[:, 0] ** 2).sum(axis=-1)))
            return PairDistribution(self.decay, chains, accepted.veto, variance)
        variance = float(np.median(rows.near_sigma**2 + rows.end_sigma[..., 1] ** 2))
        near, far = np.take(accepted.least_pt, rows.end_scale).mean(axis=(0, 1))
        thresholds, response = (
            (near / np.median(rows.near_core), far),
            np.median(rows.near_response[:, 0], axis=0),
        )
        cone = (self.events.recipe.selection.cleaning or 0.0) * self.decay.topology.has_single_leptons
        least_m2 = cone**2 * np.quantile(transverse(rows.ends).prod(axis=-1), np.arange(0.025, 1, 0.05))
        return PairDistribution(self.decay, chains, accepted.veto, variance, thresholds, response, least_m2)
