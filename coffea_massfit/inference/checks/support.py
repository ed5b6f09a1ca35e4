"""Whether the events support the masses of a cost that has no errors of its own."""

from scipy.special import chdtrc

from coffea_massfit.inference.records.parts import SUPPORT_CHECK, Check
from coffea_massfit.inference.search.starts import basins, guide_of
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.objective import Objective

_RARE = 0.01


def support(model: Objective, values: Array) -> Check:
    """The verdict of the cost's guide, which has a probabilistic scale.

    It sees only 25 events for each free mass, so that its own small bias does not count.
    """
    guide, best = guide_of(model), basins(model)[0]
    rise = max(guide.at_masses(values) - best.value, 0.0)
    p_value = float(chdtrc(model.parameters.n_mass_axes, rise))
    found = f"{guide.cost.kind.symbol} lies {rise:.1f} above its minimum there"
    if p_value > _RARE:
        return Check(SUPPORT_CHECK, "passed", rise, f"The events support these masses: {found}.", (), p_value)
    sentence = f'The events do not support these masses: {found}. Use the method "{guide.cost.kind.name}".'
    return Check(SUPPORT_CHECK, "failed", rise, sentence, (), p_value)
