"""A user's options, each of them checked."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from importlib import import_module
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from coffea_massfit.errors import FitError, SettingsError
from coffea_massfit.model.angles import ISOTROPIC, Spin, read_spin
from coffea_massfit.model.costs import Cost
from coffea_massfit.model.decay import Decay
from coffea_massfit.model.objective import Objective
from coffea_massfit.model.rival_decays import decay_named
from coffea_massfit.sample.columns import Columns
from coffea_massfit.sample.provenance import Recipe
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
        module, class_name = _HOMES[name]
        found: type[Cost] = getattr(import_module(f"coffea_massfit.{module}"), class_name)
        return found

    def __iter__(self) -> Iterator[str]:
        return iter(_HOMES)

    def __len__(self) -> int:
        return len(_HOMES)


METHODS = _Methods()
"""The most trustworthy comes first."""


def has_likelihood(objective: Objective) -> TypeGuard["Objective[Likelihood]"]:
    """Whether its cost is the likelihood, which alone has yields, other decays and nuisances."""
    return objective.cost.kind.name == "likelihood"


def choose_method(method: str | None, topology: Topology, columns: Columns | None = None) -> type[Cost]:
    """By default, the first that applies."""
    if method is None:
        return next(cost for cost in METHODS.values() if not cost.why_not_applicable(topology, columns))
    cost = METHODS[choose("method", method, METHODS)]
    if reason := cost.why_not_applicable(topology, columns):
        other = choose_method(None, topology, columns).name
        raise FitError(f"the method {cost.name} does not apply here: {reason}. Use the method {other}.")
    return cost


@dataclass(frozen=True)
class Options:
    """The options of a fit that all its categories share, with their defaults. ``fit`` explains each.

    The others are the ``CATEGORY_OPTIONS``. The settings file and the flags use the same names.
    """

    method: str | None = None
    hypothesis: str = "cascade"
    identical: bool = True
    tie: Iterable[str] = ()
    combinations: str = "best"
    cap: float | None = None
    xi2_max: float | None = None
    constraint_scale: float | None = None
    threads: int | None = None
    spin: Spin = None
    built_in_backgrounds: bool = True
    constraints: Iterable[Any] = ()
    fixed: Mapping[str, float] | None = None
    start: Any = None
    checks: bool = True
    jet_scale_uncertainty: float | None = None

    def __post_init__(self) -> None:
        vars(self)["tie"] = (self.tie,) if isinstance(self.tie, str) else tuple(self.tie)
        if (size := self.jet_scale_uncertainty) is not None and not 0 < size < 0.5:
            raise SettingsError(f"jet_scale_uncertainty is a fraction such as 0.02, not {size!r}")

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """The options that are among some ``arguments`` of ``fit``."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls) if field.name in arguments})

    def decay(self, recipe: Recipe) -> Decay:
        """The decay that is to be fitted to events of this recipe."""
        return decay_named(
            self.hypothesis, fitted_topology(recipe, self.identical, self.tie), read_spin(self.spin)
        )

    def cost_type(self, recipe: Recipe, columns: Columns | None = None, **further: Any) -> type[Cost]:
        """The class of the cost; an error if it does not take one of the options, or of the ``further``
        ones.
        """
        cost = choose_method(self.method, recipe.topology, columns)
        for name in ("cap", "xi2_max", "constraint_scale"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and float(value) > 0):
                raise SettingsError(f"{name} must be a positive number, not {value!r}")
        given = {
            "cap": self.cap not in (None, math.inf),
            "combinations": self.is_summed,
            "xi2_max": self.xi2_max,
            "constraint_scale": self.constraint_scale,
            **further,
            "built_in_backgrounds": not self.built_in_backgrounds,
            "spin": read_spin(self.spin) is not ISOTROPIC,
            "hypothesis": self.decay(recipe).name != Options.hypothesis,
        }
        for name in (name for name, value in given.items() if value and name not in cost.options):
            takers = " and ".join(other.name for other in METHODS.values() if name in other.options)
            raise SettingsError(f"{name} applies to the method {takers} only")
        return cost

    @property
    def is_summed(self) -> bool:
        """Whether ξ² adds up all of an event's combinations."""
        return choose("combinations", self.combinations, ("best", "sum")) == "sum"


def fitted_topology(recipe: Recipe, identical: bool, tie: Iterable[str]) -> Topology:
    """The recipe's topology, with the second chain's own masses if it has any."""
    if identical and tie:
        raise SettingsError("tie only applies with identical=False; identical chains share every mass")
    topology = recipe.topology if identical else recipe.topology.untied(tie)
    alike = topology.visible[0] == topology.visible[1] and topology.masses[0] != topology.masses[1]
    if alike and topology.dilepton_chains and recipe.selection.same_flavour:
        raise SettingsError(
            "unequal chains are told apart by lepton flavour, so they cannot use same_flavour events"
        )
    return topology


def read_fixed(fixed: Mapping[str, float] | None, decay: Decay) -> dict[str, float]:
    """A user's fixed masses, in GeV by name."""
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping) or not all(
        isinstance(v, Real) and np.isfinite(float(v)) for v in fixed.values()
    ):
        raise SettingsError(f'fixed masses look like {{"N": 100.0}}, not {fixed!r}')
    values = {choose("mass", name, decay.reported): float(value) for name, value in fixed.items()}
    decay.require_order(values, "fixed masses")
    return values
