"""Outside knowledge of the masses. Every constraint adds a χ² to the cost."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from coffea_massfit.errors import SettingsError
from coffea_massfit.fitting.spectrum import by_chain, named, read_masses
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.endpoints import ENDPOINTS, chain_endpoints, dilepton_edge
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.topology import Topology

Error = float | tuple[float, float]
_MASSLESS = ("jet", "bjet", "lepton", "photon")


def endpoints(masses: Any) -> dict[str, float]:
    """The five endpoints of a jet-lepton-lepton chain with masses Z, Y, X, N.

    >>> round(endpoints((537.2, 176.8, 143.0, 96.1))["mll"], 2)
    76.99
    """
    return dict(zip(ENDPOINTS, chain_endpoints(read_masses(masses, Topology())).tolist()))


class Constraint(ABC):
    @abstractmethod
    def pulls(self, masses: Array, topology: Topology, softness: float = 0.0) -> Array:
        """(points, terms), whose squares add up to the χ².

        ``softness`` adds that relative error, so that a search can approach a tight constraint in steps.
        """

    @abstractmethod
    def labels(self) -> list[str]:
        """One for each term."""


def _endpoint(kind: str, chain: int, masses: Array, topology: Topology) -> Array:
    used = topology.visible[chain][-2 if kind == "mll" else -3 :]
    if (kind != "mll" and len(used) < 3) or not set(used) <= set(_MASSLESS):
        raise SettingsError(
            f"the endpoint {kind} does not hold for a chain of {', '.join(topology.visible[chain])}"
        )
    own = by_chain(masses, topology)[:, chain]
    return (
        dilepton_edge(*own[:, 2:].T)
        if kind == "mll"
        else chain_endpoints(own[:, 1:])[:, ENDPOINTS.index(kind)]
    )


def _check_chain(chain: int) -> None:
    if chain not in (0, 1):
        raise SettingsError(f"chain must be 0 or 1, not {chain!r}")


class _Measurement(Constraint):
    """A Gaussian; or two halves of one, if ``error`` is (down, up)."""

    value: float
    error: Error

    @abstractmethod
    def _predict(self, masses: Array, topology: Topology) -> Array: ...

    @abstractmethod
    def _name(self) -> str: ...

    def __post_init__(self) -> None:
        try:
            errors, value = np.array(self.error, float), float(self.value)
        except (TypeError, ValueError):
            errors, value = np.zeros(0), np.nan
        if (
            errors.shape not in ((), (2,))
            or not (np.isfinite(errors) & (errors > 0)).all()
            or not np.isfinite(value)
        ):
            raise SettingsError(
                f"{self._name()} needs a finite value and a positive error or (down, up) pair, "
                f"not {self.value!r} and {self.error!r}"
            )
        self.__dict__.update(value=value, error=tuple(errors.tolist()) if errors.ndim else float(errors))

    def _sides(self) -> tuple[float, float]:
        return self.error if isinstance(self.error, tuple) else (self.error, self.error)

    def pulls(self, masses: Array, topology: Topology, softness: float = 0.0) -> Array:
        residual = self._predict(masses, topology) - self.value
        return np.asarray(residual / np.hypot(np.where(residual < 0, *self._sides()), softness * self.value))[
            :, None
        ]

    def labels(self) -> list[str]:
        down, up = self._sides()
        return [
            f"{self._name()} = {self.value:.5g} "
            + (f"± {up:.3g}" if up == down else f"+{up:.3g} −{down:.3g}")
        ]


@dataclass(frozen=True)
class Edge(_Measurement):
    """A measured endpoint in GeV: mll, mjll, mjl_low, mjl_high or mjll_threshold.

    Measure it on other events than those in the fit. ``chain`` matters only if the chains differ.
    """

    kind: str
    value: float
    error: Error
    chain: int = 0

    def __post_init__(self) -> None:
        self.__dict__["kind"] = choose("endpoint", self.kind, ENDPOINTS)
        _check_chain(self.chain)
        super().__post_init__()
        if self.value <= 0:
            raise SettingsError(f"the endpoint {self.kind} must be positive, not {self.value:g}")

    def _name(self) -> str:
        return self.kind + "2" * self.chain

    def _predict(self, masses: Array, topology: Topology) -> Array:
        return _endpoint(self.kind, self.chain, masses, topology)


def _mass(name: str, masses: Array, topology: Topology) -> Array:
    return masses[:, topology.names.index(choose("mass", name, topology.names))]


@dataclass(frozen=True)
class Mass(_Measurement):
    """A measurement of one mass, in GeV."""

    name: str
    value: float
    error: Error

    def _name(self) -> str:
        return self.name

    def _predict(self, masses: Array, topology: Topology) -> Array:
        return _mass(self.name, masses, topology)


@dataclass(frozen=True)
class MassDifference(_Measurement):
    """A measurement of ``heavier`` − ``lighter``, in GeV."""

    heavier: str
    lighter: str
    value: float
    error: Error

    def _name(self) -> str:
        return f"{self.heavier}-{self.lighter}"

    def _predict(self, masses: Array, topology: Topology) -> Array:
        return np.asarray(_mass(self.heavier, masses, topology) - _mass(self.lighter, masses, topology))


class Edges(Constraint):
    """Several endpoints with their covariance in GeV², as when they share the jet energy scale."""

    def __init__(self, values: Mapping[str, float], covariance: ArrayLike, chain: int = 0) -> None:
        try:
            matrix = np.array(covariance, float)
        except (TypeError, ValueError):
            matrix = np.zeros(0)
        size = len(values)
        if matrix.shape != (size, size) or not size or not np.isfinite(matrix).all():
            raise SettingsError(f"{size} endpoints need a {size}×{size} covariance of finite numbers")
        if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise SettingsError("the endpoints' covariance must be symmetric and positive definite")
        self.covariance = matrix
        self.edges = [
            Edge(*item, error, chain) for item, error in zip(values.items(), np.sqrt(np.diag(matrix)))
        ]

    def pulls(self, masses: Array, topology: Topology, softness: float = 0.0) -> Array:
        residuals = np.stack([edge._predict(masses, topology) - edge.value for edge in self.edges])
        softened = self.covariance + np.diag([(softness * edge.value) ** 2 for edge in self.edges])
        return np.asarray((np.linalg.inv(np.linalg.cholesky(softened)) @ residuals).T)

    def labels(self) -> list[str]:
        return [f"{edge.labels()[0]} (decorrelated)" for edge in self.edges]


@dataclass(frozen=True)
class _Function(Constraint):
    function: Callable[[Any], float]

    def pulls(self, masses: Array, topology: Topology, softness: float = 0.0) -> Array:
        values = np.array(
            [self.function(named(topology.names, m)) if np.isfinite(m[0]) else np.inf for m in masses], float
        )
        if (values < 0).any():
            raise SettingsError(
                f"the constraint {self.labels()[0]} must return a χ², which is never negative"
            )
        return np.asarray(np.sqrt(values))[:, None]

    def labels(self) -> list[str]:
        return [getattr(self.function, "__name__", "function")]


def read_constraints(constraints: Any) -> tuple[Constraint, ...]:
    """Each is one of this module's classes, or a function from the named masses to a χ²."""
    items = (
        list(constraints)
        if isinstance(constraints, Iterable)
        else []
        if constraints is None
        else [constraints]
    )
    for item in items:
        if not isinstance(item, Constraint) and not callable(item):
            raise SettingsError(
                f"a constraint is an Edge, Edges, Mass, MassDifference or a function, not {item!r}"
            )
    return tuple(item if isinstance(item, Constraint) else _Function(item) for item in items)


def all_pulls(
    constraints: Iterable[Constraint], masses: Array, topology: Topology, softness: float = 0.0
) -> Array:
    return np.concatenate(
        [masses[:, :0], *(item.pulls(masses, topology, softness) for item in constraints)], axis=1
    )
