"""What an uncalibrated fit allows for: an unknown detector, the quarks' shower, and a method's own bias."""

import numpy as np

from coffea_massfit.inference.calibration.record import Calibration
from coffea_massfit.inference.calibration.suitability import named_effect, varied_effects
from coffea_massfit.inference.setup.categories import Category
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.coordinates import EDGE, JET_SCALE, TOP_SCALE, UPPER_RATIO
from coffea_massfit.model.cost_interface import Allowance
from coffea_massfit.model.parameters.distortion import coordinates_around, valley
from coffea_massfit.model.parameters.nuisances import effect_of
from coffea_massfit.sample.accumulator import recipe_of
from coffea_massfit.settings.topology import Topology

UNKNOWN_DETECTOR = {"met_response": 0.05, "jet_scale": 0.03}  # from the benchmark unknown_detector
# The shower lowers all masses alike, as a lower scale of the jets does. The benchmark bias_sources measures
# it.
SHOWER_AS_NUISANCE = {"jet_scale": 0.015}


def default_nuisances(category: Category) -> dict[str, float]:
    """Those of an uncalibrated category, for each effect of which the user has said nothing."""
    if recipe_of(category.sample).knows_detector:
        return {}
    stated: set[str | None] = {effect_of(name) for name in category.uncertainties or {}}
    if isinstance(category.calibration, Calibration):
        for name, effects in varied_effects(category.calibration).items():
            stated |= {named_effect(name), *effects}
    return {name: size for name, size in UNKNOWN_DETECTOR.items() if name not in stated}


def allowed_steps(topology: Topology, masses: Array, allowance: Allowance) -> Array:
    """Rows of independent steps in the coordinates of the plain cascade, at these ``masses``."""
    kinds = coordinates_around(topology, masses).kinds
    moved = (JET_SCALE, TOP_SCALE), (EDGE,), (UPPER_RATIO,)
    directions = [valley(topology, masses)[0], *(np.isin(kinds, own) for own in moved)]
    return np.asarray(np.array(allowance)[:, None] * directions)
