"""Outside knowledge of the masses. Every constraint adds a χ² to the cost."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from coffea_massfit.errors import SettingsError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.endpoints import ENDPOINTS, chain_endpoints
from coffea_massfit.model.decay import EDGE_KINDS, Cascade, Decay
from coffea_massfit.model.masses import named
from coffea_massfit.pickling import pickled_by_name
from coffea_massfit.settings.base import choose
from coffea_massfit.settings.topology import Topology

Error = float | tuple[float, float]


def endpoints(masses: Any) -> dict[str, float]:
    """The five endpoints of a jet-lepton-lepton chain with masses Z, Y, X, N.

    Args:
        masses: Z, Y, X and N in GeV, as a sequence or by name.

    Returns:
        ``mll``, ``mjll``, ``mjl_low``, ``mjl_high`` and ``mjll_threshold``, in GeV.

    Examples:
        >>> round(endpoints((537.2, 176.8, 143.0, 96.1))["mll"], 2)
        76.99
    """
    return dict(zip(ENDPOINTS, chain_endpoints(Cascade(Topology()).read(masses)).tolist()))


class Constraint(ABC):
    """Outside knowledge of the masses: the base of ``Edge``, ``Edges``, ``Mass`` and ``MassDifference``.

    Each adds a χ² to the cost. A function from the named masses to a χ² also serves as a constraint.
    """

    @abstractmethod
    def pulls(self, masses: Array, decay: Decay, softness: float = 0.0) -> Array:
        """(points, terms), whose squares add up to the χ².

        ``softness`` adds that relative error, so that a search can approach a tight constraint in steps.
        """

    def scaled_pulls(
        self, masses: Array, decay: Decay, softness: float, scales: Mapping[str, Array]
    ) -> Array:
        """``pulls``, where the detector is off by ``scales``, as ``scales_by_category`` gives them by row."""
        return self.pulls(masses, decay, softness)

    @abstractmethod
    def labels(self) -> list[str]:
        """One for each term."""

    def fluctuated(self, truth: Array, decay: Decay, rng: np.random.Generator) -> "Constraint":
        """The same measurement, made anew in a world with the masses ``truth``."""
        return self

    def read_by(self, scales: Mapping[str, float]) -> "Constraint":
        """The same measurement, as a detector reads it that is off by these ``scales``."""
        return self


def _check_chain(chain: int) -> None:
    """Raises unless it names one of the two chains."""
    if chain not in (0, 1):
        raise SettingsError(f"chain must be 0 or 1, not {chain!r}")


class _Measurement(Constraint):
    """A Gaussian; or two halves of one, if ``error`` is (down, up)."""

    value: float
    error: Error

    @abstractmethod
    def predict(self, masses: Array, decay: Decay) -> Array:
        """The measured quantity in GeV at each row of ``masses``, shaped (rows,)."""

    @abstractmethod
    def _name(self) -> str:
        """The name of the measured quantity."""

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

    def sides(self) -> tuple[float, float]:
        """The errors downwards and upwards, in GeV."""
        return self.error if isinstance(self.error, tuple) else (self.error, self.error)

    def pulls(self, masses: Array, decay: Decay, softness: float = 0.0) -> Array:
        return self._pulls(self.predict(masses, decay), softness)

    def _pulls(self, predicted: Array, softness: float) -> Array:
        """The pulls of the ``predicted`` values in GeV, shaped (rows, 1)."""
        residual = predicted - self.value
        return np.asarray(residual / np.hypot(np.where(residual < 0, *self.sides()), softness * self.value))[
            :, None
        ]

    def fluctuated(self, truth: Array, decay: Decay, rng: np.random.Generator) -> Constraint:
        pull = float(rng.normal())
        value = float(self.predict(truth[None], decay)[0]) - pull * self.sides()[pull > 0]
        return cast(Constraint, replace(cast(Any, self), value=max(value, self._lowest())))

    def _lowest(self) -> float:
        """The least value that it can have, in GeV."""
        return -np.inf

    def labels(self) -> list[str]:
        down, up = self.sides()
        return [
            f"{self._name()} = {self.value:.5g} "
            + (f"± {up:.3g}" if up == down else f"+{up:.3g} −{down:.3g}")
        ]


@pickled_by_name
@dataclass(frozen=True)
class Edge(_Measurement):
    """A measured endpoint. Measure it on other events than those in the fit.

    Args:
        kind: ``"mll"``, ``"mjll"``, ``"mjl_low"``, ``"mjl_high"`` or ``"mjll_threshold"``. Chains of a
            jet and a lepton have ``"mbl"`` alone.
        value: In GeV.
        error: In GeV: one number, or (down, up).
        chain: 0 or 1. It matters only if the chains differ.
        follows_scales: Whether it was measured with the same detector as the fit's events. It then moves with
            the nuisances ``"electron_scale"`` and ``"muon_scale"`` equally, and with ``"jet_scale"``,
            whatever their labels.
        category: The one on whose detector it was measured. By default it follows all, each by its share of
            the fitted events.
    """

    kind: str
    value: float
    error: Error
    chain: int = 0
    follows_scales: bool = field(default=False, kw_only=True)
    category: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.__dict__["kind"] = choose("endpoint", self.kind, EDGE_KINDS)
        _check_chain(self.chain)
        super().__post_init__()
        if self.value <= 0:
            raise SettingsError(f"the endpoint {self.kind} must be positive, not {self.value:g}")

    def _name(self) -> str:
        return self.kind + "2" * self.chain

    def predict(self, masses: Array, decay: Decay) -> Array:
        return decay.endpoint(self.kind, self.chain, masses)

    def scaled_pulls(
        self, masses: Array, decay: Decay, softness: float, scales: Mapping[str, Array]
    ) -> Array:
        return self._pulls(self.predict(masses, decay) * self.factor(scales), softness)

    def factor(self, scales: Mapping[str, Any]) -> Any:
        """By which it reads too high in a detector that is off by these ``scales``."""
        label = "" if self.category is None else f":{self.category}"
        kinds = "electron", "muon", "jet"
        electrons, muons, jets = (scales.get(f"{kind}_scale{label}", 0.0) for kind in kinds)
        leptons = (electrons + muons) / 2
        # A squared mass is a product of two momenta: the leptons', or mostly a jet's and a lepton's.
        return np.exp(self.follows_scales * (leptons if self.kind == "mll" else (leptons + jets) / 2))

    def read_by(self, scales: Mapping[str, float]) -> Constraint:
        return replace(self, value=self.value * self.factor(scales))


@pickled_by_name
@dataclass(frozen=True)
class Mass(_Measurement):
    """A measurement of one mass.

    Args:
        name: The mass, such as ``"N"``.
        value: In GeV.
        error: In GeV: one number, or (down, up).
    """

    name: str
    value: float
    error: Error

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.value < self._lowest():
            raise SettingsError(
                f"the mass {self.name} cannot be {self.value:g} GeV. The sign of a mass in an SLHA file is "
                f"only a phase, so give {-self.value:g}"
            )

    def _lowest(self) -> float:
        return -2 * self.sides()[1]  # a measurement of a light particle can lie a little below zero

    def _name(self) -> str:
        return self.name

    def predict(self, masses: Array, decay: Decay) -> Array:
        return decay.column(self.name, masses)


@pickled_by_name
@dataclass(frozen=True)
class MassDifference(_Measurement):
    """A measurement of the difference of two masses.

    Args:
        heavier: The first mass's name.
        lighter: The name of the mass that is subtracted.
        value: In GeV.
        error: In GeV: one number, or (down, up).
    """

    heavier: str
    lighter: str
    value: float
    error: Error

    def _name(self) -> str:
        return f"{self.heavier}-{self.lighter}"

    def predict(self, masses: Array, decay: Decay) -> Array:
        return np.asarray(decay.column(self.heavier, masses) - decay.column(self.lighter, masses))


@pickled_by_name
class Edges(Constraint):
    """Several endpoints with correlated errors, as when they share the jet energy scale.

    Args:
        values: In GeV, by the kinds that ``Edge`` takes.
        covariance: In GeV², in the order of ``values``.
        chain: 0 or 1. It matters only if the chains differ.
        follows_scales: As for ``Edge``. Leave the scales out of ``covariance`` then.
    """

    def __init__(
        self,
        values: Mapping[str, float],
        covariance: ArrayLike,
        chain: int = 0,
        *,
        follows_scales: bool = False,
    ) -> None:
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
            Edge(*item, error, chain, follows_scales=follows_scales)
            for item, error in zip(values.items(), np.sqrt(np.diag(matrix)))
        ]

    def pulls(self, masses: Array, decay: Decay, softness: float = 0.0) -> Array:
        return self.scaled_pulls(masses, decay, softness, {})

    def scaled_pulls(
        self, masses: Array, decay: Decay, softness: float, scales: Mapping[str, Array]
    ) -> Array:
        residuals = np.stack([e.predict(masses, decay) * e.factor(scales) - e.value for e in self.edges])
        softened = self.covariance + np.diag([(softness * edge.value) ** 2 for edge in self.edges])
        return np.asarray((np.linalg.inv(np.linalg.cholesky(softened)) @ residuals).T)

    def fluctuated(self, truth: Array, decay: Decay, rng: np.random.Generator) -> Constraint:
        true = [edge.predict(truth[None], decay)[0] for edge in self.edges]
        return self._with_values(abs(rng.multivariate_normal(true, self.covariance)))

    def read_by(self, scales: Mapping[str, float]) -> Constraint:
        return self._with_values([edge.value * edge.factor(scales) for edge in self.edges])

    def _with_values(self, values: Iterable[float]) -> "Edges":
        """The same endpoints with these values in GeV."""
        by_kind, first = {edge.kind: value for edge, value in zip(self.edges, values)}, self.edges[0]
        return Edges(by_kind, self.covariance, first.chain, follows_scales=first.follows_scales)

    def labels(self) -> list[str]:
        return [f"{edge.labels()[0]} (decorrelated)" for edge in self.edges]


@pickled_by_name
@dataclass(frozen=True)
class FunctionConstraint(Constraint):
    function: Callable[[Any], float]

    def pulls(self, masses: Array, decay: Decay, softness: float = 0.0) -> Array:
        rows = np.stack([decay.column(name, masses) for name in decay.reported], axis=1)
        values = np.array(
            [self.function(named(decay.reported, m)) if np.isfinite(m[0]) else np.inf for m in rows], float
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
    return tuple(item if isinstance(item, Constraint) else FunctionConstraint(item) for item in items)


def all_pulls(
    constraints: Iterable[Constraint],
    masses: Array,
    decay: Decay,
    softness: float = 0.0,
    scales: Mapping[str, Array] | None = None,
) -> Array:
    """Every constraint's pulls side by side, shaped (rows, terms). ``scales`` shift the detector."""
    pulls = [item.scaled_pulls(masses, decay, softness, scales or {}) for item in constraints]
    return np.concatenate([masses[:, :0], *pulls], axis=1)
