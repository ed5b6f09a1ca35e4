"""The costs, by the names that users give them."""

from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import TYPE_CHECKING, TypeGuard

from coffea_massfit.errors import FitError
from coffea_massfit.model.cost_interface import Cost
from coffea_massfit.model.objective import Objective
from coffea_massfit.sample.records.columns import Columns
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.topology import Topology

if TYPE_CHECKING:
    from coffea_massfit.likelihood.cost import Likelihood

_HOMES = {
    "likelihood": ("likelihood.cost", "Likelihood"),
    "chi2": ("webber.chi2", "Chi2"),
    "relative_xi2": ("webber.relative", "RelativeXi2"),
    "xi2": ("webber.xi2", "Xi2"),
}


class _Methods(Mapping[str, type[Cost]]):
    """Each is imported when it is asked for, so that the paper's method never loads the likelihood."""

    def __getitem__(self, name: str) -> type[Cost]:
        module, own = _HOMES[name]
        found: type[Cost] = getattr(import_module(f"coffea_massfit.{module}"), own)
        return found

    def __iter__(self) -> Iterator[str]:
        return iter(_HOMES)

    def __len__(self) -> int:
        return len(_HOMES)


METHODS = _Methods()
"""The most trustworthy comes first."""


def has_likelihood(objective: Objective) -> TypeGuard["Objective[Likelihood]"]:
    """Whether its cost is the likelihood, which alone has yields, other decays and nuisances."""
    return objective.cost.kind.name == next(iter(_HOMES))


def choose_method(method: str | None, topology: Topology, columns: Columns | None = None) -> type[Cost]:
    """By default, the first that applies."""
    if method is None:
        return next(cost for cost in METHODS.values() if not cost.why_not_applicable(topology, columns))
    cost = METHODS[choose("method", method, METHODS)]
    if reason := cost.why_not_applicable(topology, columns):
        other = choose_method(None, topology, columns).name
        raise FitError(f"the method {cost.name} does not apply here: {reason}. Use the method {other}.")
    return cost
