"""The three costs, by the names that users give them."""

from coffea_massfit.errors import FitError
from coffea_massfit.model.costs.chi2 import Chi2
from coffea_massfit.model.costs.interface import Cost
from coffea_massfit.model.costs.xi2 import Xi2
from coffea_massfit.model.likelihood.cost import Likelihood
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.topology import Topology

METHODS: dict[str, type[Cost]] = {cost.name: cost for cost in (Likelihood, Chi2, Xi2)}
"""The most trustworthy comes first."""


def choose_method(method: str | None, topology: Topology, columns: Columns | None = None) -> type[Cost]:
    """By default, the first that applies."""
    if method is None:
        return next(cost for cost in METHODS.values() if not cost.why_not_applicable(topology, columns))
    cost = METHODS[choose("method", method, METHODS)]
    if reason := cost.why_not_applicable(topology, columns):
        other = choose_method(None, topology, columns).name
        raise FitError(f"the method {cost.name} does not apply here: {reason}. Use the method {other}.")
    return cost
