"""HistFactory workspaces (Cranmer et al., CERN-OPEN-2012-016): writing ours, and reading any."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from coffea_massfit.errors import InputError, SettingsError, first_line
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.limits.kernel import FREE, GAUSSIAN, POISSON, Arrays, fit_experiments
from coffea_massfit.limits.templates import Channel, Template
from coffea_massfit.toys.pseudo_data import SIGNAL

MEASUREMENT, SIGNAL_EVENTS = "coffea-massfit", "signal_events"
_NEGLIGIBLE = 1e-3  # a relative change of every count
_ENOUGH_FOR_GAUSSIAN = 10  # effective events of all backgrounds in a bin, as in Combine
_ALMOST_NONE = 0.01  # events that stand for none, because a factor can carry no error where there is no count
_MOST_IN_THIN_BIN = 50  # events of an estimate, for the bound of their factor

Sides = dict[int, tuple[Array, Array]]
"""By the place of a template among all, its change at +1 and at −1."""


class _Names:
    """The parameters' names. The user's stay as they are, and each of ours differs from all others."""

    def __init__(self, declared: Iterable[str]) -> None:
        declared = list(declared)
        self._taken = set(declared)
        self._given: dict[Any, str] = {name: name for name in declared if "/" not in name}

    def of(self, key: Any, wanted: str | None = None) -> str:
        """The name of one of the user's uncertainties, or of what we call ``key``."""
        if key not in self._given:
            name = (wanted or key).replace("/", "_")  # pyhf splits names at a slash
            while name in self._taken:
                name += "_"
            self._taken.add(name)
            self._given[key] = name
        return self._given[key]


def _nuisances(templates: Sequence[Template], source: str) -> Iterator[Sides]:
    """The independent parts of one uncertainty. A hundred replicas need no more than there are counts."""
    changes = {
        k: template.changes[source] for k, template in enumerate(templates) if source in template.changes
    }
    parts: list[Sides] = [
        {k: (change.shifts[0], change.shifts[1]) for k, change in changes.items() if change.is_pair}
    ]
    if rows := {k: change.shifts for k, change in changes.items() if not change.is_pair}:
        count = max(map(len, rows.values()))
        scale = np.concatenate([abs(templates[k].counts) + templates[k].weight for k in rows])
        table = (
            np.hstack([np.pad(shifts, [(0, count - len(shifts)), (0, 0)]) for shifts in rows.values()])
            / scale
        )
        if count > 1:
            _, sizes, directions = np.linalg.svd(table, full_matrices=False)
            table = sizes[:, None] * directions * np.where(directions.sum(axis=1, keepdims=True) < 0, -1, 1)
        ends = np.cumsum([len(templates[k].counts) for k in rows])
        symmetric = [
            {k: (shift, -shift) for k, shift in zip(rows, np.split(row * scale, ends))}
            for n, row in enumerate(table)
            if n == 0 or abs(row).max() > _NEGLIGIBLE
        ]
        parts = [parts[0] | symmetric[0], *symmetric[1:]]
    yield from parts


def _modifier(name: str, kind: str, data: Any) -> dict[str, Any]:
    return {"name": name, "type": kind, "data": data}


def _with_statistics(channel: Channel, names: _Names) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """The channel's samples with the statistical errors of their estimates, and the bounds that those need.

    A bin with enough events has one Gaussian factor for all backgrounds. In a thinner one, each background
    has a Poisson term of its own (Barlow and Beeston, Comput. Phys. Commun. 77 (1993) 219).
    """
    backgrounds = [template for template in channel.templates if template.name != SIGNAL]
    counts = np.array([template.counts for template in backgrounds])
    # A bin without an event of some background could well have had one.
    variances = np.array([np.where(t.variances > 0, t.variances, t.weight**2) for t in backgrounds])
    is_gaussian = (counts.sum(axis=0) ** 2 >= _ENOUGH_FOR_GAUSSIAN * variances.sum(axis=0)) | (
        counts < 0
    ).any(axis=0)
    samples, bounds, label = [], [], channel.name or "events"
    for template in channel.templates[: len(channel.templates) - len(backgrounds)]:
        shares = template.counts.clip(0) * template.counts.sum() / template.counts.clip(0).sum()
        errors = np.sqrt(template.variances) * (shares > 0)
        statistics = _modifier(
            names.of((SIGNAL, label), f"statistics_signal_{label}"), "staterror", errors.tolist()
        )
        modifiers = [_modifier(names.of((), SIGNAL_EVENTS), "normfactor", None), statistics]
        samples.append({"name": SIGNAL, "data": shares.tolist(), "modifiers": modifiers})
    for template, variance in zip(backgrounds, variances):
        is_empty = ~is_gaussian & (template.counts == 0)
        nominal = np.where(is_empty, _ALMOST_NONE * template.weight, template.counts)
        nominal *= template.counts.sum() / nominal.sum()
        errors, modifiers = np.sqrt(np.where(is_empty, _ALMOST_NONE * template.weight**2, variance)), []
        if is_gaussian.any():
            modifiers.append(
                _modifier(
                    names.of((label,), f"statistics_{label}"), "staterror", (errors * is_gaussian).tolist()
                )
            )
        if not is_gaussian.all():
            name = names.of((template.name, label), f"statistics_{template.name}_{label}")
            modifiers.append(_modifier(name, "shapesys", (errors * ~is_gaussian).tolist()))
            most = 10 + _MOST_IN_THIN_BIN * (errors / np.where(is_gaussian, np.inf, nominal)) ** 2
            bounds.append({"name": name, "bounds": [[1e-10, high] for high in most.tolist()]})
        samples.append({"name": template.name, "data": nominal.tolist(), "modifiers": modifiers})
    return samples, bounds


def workspace_of(channels: Sequence[Channel], is_blind: bool) -> dict[str, Any]:
    """The workspace. If it ``is_blind``, the expected backgrounds stand in for the observations."""
    templates = [template for channel in channels for template in channel.templates]
    names = _Names(name for template in templates for name in (*template.rates, *template.changes))
    described, observations, parameters, samples = [], [], list[dict[str, Any]](), list[dict[str, Any]]()
    for channel in channels:
        of_channel, bounds = _with_statistics(channel, names)
        expected = np.sum([sample["data"] for sample in of_channel if sample["name"] != SIGNAL], axis=0)
        described.append({"name": channel.name or "events", "samples": of_channel})
        observations.append(
            {"name": channel.name or "events", "data": (expected if is_blind else channel.observed).tolist()}
        )
        samples, parameters = samples + of_channel, parameters + bounds
    most = 100 + 10 * float(
        sum(channel.observed.sum() for channel in channels) + sum(t.counts.sum() for t in templates)
    )
    factors = set()
    for template, sample in zip(templates, samples):
        for name, size in template.rates.items():
            factor = (1 + abs(size)) ** float(np.sign(size))
            sample["modifiers"].append(_modifier(names.of(name), "normsys", {"hi": factor, "lo": 1 / factor}))
        if template.is_free:
            factors.add(name := names.of((template.name, None), f"factor_{template.name}"))
            sample["modifiers"].append(_modifier(name, "normfactor", None))
    for source in dict.fromkeys(source for template in templates for source in template.changes):
        for part, sides in enumerate(_nuisances(templates, source), 1):
            name = names.of(source) if part == 1 else names.of((source, part), f"{source}[{part}]")
            for k, (up, down) in ((k, pair) for k, pair in sides.items() if np.any(pair)):
                nominal = np.array(samples[k]["data"])
                high, low = (
                    np.where(nominal < 0, nominal + shift, (nominal + shift).clip(0)) for shift in (up, down)
                )
                samples[k]["modifiers"].append(
                    _modifier(name, "histosys", {"hi_data": high.tolist(), "lo_data": low.tolist()})
                )
    poi = names.of((), SIGNAL_EVENTS)
    free = [{"name": name, "bounds": [[0.0, most]], "inits": [1.0]} for name in (poi, *sorted(factors))]
    return {
        "measurements": [{"name": MEASUREMENT, "config": {"poi": poi, "parameters": [*free, *parameters]}}],
        "channels": described,
        "observations": observations,
        "version": "1.0.0",
    }


# A HistFactory workspace (Cranmer et al., CERN-OPEN-2012-016), read into the arrays that the kernel fits.
# pyhf defines the format and its interpolations, and is the kernel's twin in the tests.


MODIFIERS = ("normfactor", "normsys", "histosys", "staterror", "shapesys")
_POWERS = np.arange(1, 7)
# The value and two derivatives of a polynomial at +1 and at −1, from its six coefficients.
_MATCHING = np.linalg.inv(
    [
        side**_POWERS * side**order * factors
        for order, factors in enumerate((1, _POWERS, _POWERS * (_POWERS - 1)))
        for side in (1.0, -1.0)
    ]
)


class Experiments(NamedTuple):
    """Rows of ``counts`` by bin, and of ``auxiliary`` measurements by parameter."""

    counts: Array
    auxiliary: Array

    def take(self, rows: Any) -> "Experiments":
        return Experiments(self.counts[rows], self.auxiliary[rows])


class ProcessCells(NamedTuple):
    """One sample of a channel. It ``is_signal`` if the parameter of interest scales it."""

    channel: str
    name: str
    cells: slice
    is_signal: bool
    variances: Array


@dataclass
class _Parameter:
    """pyhf's defaults for a parameter, until the measurement replaces them."""

    name: str
    constraint: int
    start: float
    bounds: Sequence[float]
    auxiliary: float = 0.0
    precision: float = 0.0
    bin: int = -1
    is_fixed: bool = False


@dataclass
class _Reader:
    """Collects the modifiers, each as (the key of its parameter, its terms), by process or by cell."""

    parameters: dict[Any, _Parameter] = field(default_factory=dict)
    kinds: dict[str, str] = field(default_factory=dict)
    factors: list[list[tuple[Any, Any]]] = field(default_factory=list)
    shapes: list[list[tuple[Any, Any]]] = field(default_factory=list)
    gammas: list[list[tuple[Any, Any]]] = field(default_factory=list)
    totals: dict[Any, Array] = field(default_factory=lambda: defaultdict(lambda: np.zeros(2)))

    def process(self, counts: Array, modifiers: Sequence[Mapping[str, Any]], first_bin: int) -> Array:
        """Take in one sample, and return its statistical variances."""
        self.factors.append([])
        self.shapes += (shapes := [list[tuple[Any, Any]]() for _ in counts])
        self.gammas += (gammas := [list[tuple[Any, Any]]() for _ in counts])
        variances = np.zeros(len(counts))
        if len({(modifier["name"], modifier["type"]) for modifier in modifiers}) < len(modifiers):
            raise ValueError("a sample has two modifiers of one name and type")
        for modifier in modifiers:
            name, kind, data = modifier["name"], modifier["type"], modifier["data"]
            if kind not in MODIFIERS:
                raise SettingsError(
                    f"the workspace's modifier {name!r} has the type {kind!r}, which is not supported; "
                    f"the supported ones are {', '.join(MODIFIERS)}"
                )
            if self.kinds.setdefault(name, family := kind.replace("histosys", "normsys")) != family:
                raise ValueError(f"the name {name!r} is given to modifiers that cannot share a parameter")
            if kind == "normfactor":
                self.parameters.setdefault(name, _Parameter(name, FREE, 1.0, (0.0, 10.0)))
                self.factors[-1].append((name, np.zeros(8)))
            elif family == "normsys":
                self.parameters.setdefault(name, _Parameter(name, GAUSSIAN, 0.0, (-5.0, 5.0), 0.0, 1.0))
                if kind == "normsys":
                    self.factors[-1].append((name, _factor_terms(data["hi"], data["lo"])))
                else:
                    up, down = (
                        _numbers(data["hi_data"], counts) - counts,
                        counts - _numbers(data["lo_data"], counts),
                    )
                    for cell, terms in zip(shapes, zip((up + down) / 2, (up - down) / 16)):
                        cell += [(name, terms)] * any(terms)
            else:
                variances += (squares := _numbers(data, counts) ** 2)
                for b, (cell, count, square) in enumerate(zip(gammas, counts, squares), first_bin):
                    constraint = GAUSSIAN if kind == "staterror" else POISSON
                    self.parameters.setdefault(
                        (name, b), _Parameter(name, constraint, 1.0, (1e-10, 10.0), bin=b)
                    )
                    self.totals[name, b] += count, square
                    cell.append(((name, b), ()))
        return variances

    def measured(self, configured: Sequence[Mapping[str, Any]]) -> dict[Any, _Parameter]:
        """The parameters with the measurement's settings; the gammas last, and only those that act."""
        by_name = defaultdict(list)
        for key, parameter in self.parameters.items():
            by_name[parameter.name].append(parameter)
            if parameter.bin >= 0:
                count, square = self.totals[key]
                parameter.is_fixed = not (count > 0 and square > 0)
                parameter.precision = 0.0 if parameter.is_fixed else count**2 / square
                parameter.auxiliary = parameter.precision if parameter.constraint == POISSON else 1.0
        fields = {"inits": "start", "bounds": "bounds", "auxdata": "auxiliary", "factors": "precision"}
        for given in configured:
            for k, parameter in enumerate(by_name[given["name"]]):
                vars(parameter).update({fields[key]: given[key][k] for key in fields if key in given})
                parameter.precision = given["sigmas"][k] ** -2 if "sigmas" in given else parameter.precision
                parameter.is_fixed |= bool(given.get("fixed"))
        acting = {key: p for key, p in self.parameters.items() if p.bin < 0 or p.precision}
        return dict(sorted(acting.items(), key=lambda item: (item[1].bin, item[1].name)))


def _numbers(values: Any, like: Array | None = None) -> Array:
    found = np.array(values, float)
    if found.ndim != 1 or not np.isfinite(found).all() or (like is not None and len(found) != len(like)):
        raise ValueError("each list of a channel needs one finite number for each of its bins")
    return found


def _factor_terms(up: float, down: float) -> Array:
    """The coefficients of pyhf's ``code4``: a polynomial that meets the exponentials at ±1 with two
    derivatives.
    """
    if not (0 < up < math.inf and 0 < down < math.inf):
        raise ValueError("the factors of a normsys must be positive")
    high, low = math.log(up), math.log(down)
    ends = up - 1, down - 1, high * up, -low * down, high**2 * up, low**2 * down
    return np.append([high, low], _MATCHING @ ends)


def _packed(
    lists: Sequence[Sequence[tuple[Any, Any]]], places: Mapping[Any, int], width: int
) -> tuple[Array, Array, Array]:
    """Where each list starts, and the parameter and the terms of each entry."""
    lists = [[entry for entry in entries if entry[0] in places] for entries in lists]
    flat = [entry for entries in lists for entry in entries]
    # Unsigned, so that the kernel does not test each index for wrapping around.
    return (
        np.cumsum([0, *map(len, lists)]).astype(np.uint32),
        np.array([places[key] for key, _ in flat], np.uint32),
        np.array([terms for _, terms in flat], float).reshape(len(flat), width),
    )


@dataclass(frozen=True, eq=False)
class BinnedModel:
    """A workspace's likelihood. ``poi`` is the place of the parameter of interest among the ``names``.

    That parameter may have any value from zero up, whatever its bounds in the workspace.
    """

    arrays: Arrays
    names: tuple[str, ...]
    start: Array
    bounds: Array
    poi: int
    data: Experiments
    channels: Mapping[str, slice]
    processes: tuple[ProcessCells, ...]

    @classmethod
    def of(cls, workspace: Any) -> "BinnedModel":
        """The model of a workspace's first measurement."""
        try:
            return cls._read(workspace)
        except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else first_line(error)
            raise InputError(f"this is not a HistFactory workspace in pyhf's JSON: {cause}") from error

    @classmethod
    def _read(cls, workspace: Mapping[str, Any]) -> "BinnedModel":
        config, reader = workspace["measurements"][0]["config"], _Reader()
        observed = {entry["name"]: _numbers(entry["data"]) for entry in workspace["observations"]}
        channels, processes, nominal, cell_bins, n_bins = {}, [], list[float](), list[int](), 0
        if len({channel["name"] for channel in workspace["channels"]}) < len(workspace["channels"]):
            raise ValueError("two channels have one name")
        for channel in sorted(workspace["channels"], key=lambda channel: channel["name"]):
            seen = observed[name := channel["name"]]
            for sample in channel["samples"]:
                counts, modifiers = _numbers(sample["data"], seen), sample["modifiers"]
                variances = reader.process(counts, modifiers, n_bins)
                is_signal = any(modifier["name"] == config["poi"] for modifier in modifiers)
                cells = slice(len(nominal), len(nominal) + len(counts))
                processes.append(ProcessCells(name, sample["name"], cells, is_signal, variances))
                nominal += [*counts]
                cell_bins += range(n_bins, n_bins + len(counts))
            channels[name], n_bins = slice(n_bins, n_bins + len(seen)), n_bins + len(seen)
        by_key = reader.measured(config.get("parameters", ()))
        places, parameters = {key: k for k, key in enumerate(by_key)}, list(by_key.values())
        if reader.kinds.get(config["poi"]) != "normfactor":
            raise ValueError(f"the parameter of interest {config['poi']!r} must be a normfactor")
        if (counts := np.concatenate([observed[name] for name in channels])).min() < 0:
            raise ValueError("an observed count is negative")
        bounds = np.array(
            [(p.start, p.start) if p.is_fixed else p.bounds for p in parameters], float
        ).T.copy()
        bounds[:, places[config["poi"]]] = 0, np.inf
        arrays = Arrays(
            np.array(nominal),
            np.array(cell_bins, np.uint32),
            np.array([0, *(process.cells.stop for process in processes)], np.uint32),
            *_packed(reader.factors, places, 8),
            *_packed(reader.shapes, places, 2),
            *_packed(reader.gammas, places, 0)[:2],
            np.array([max(parameter.bin, 0) for parameter in parameters], np.uint32),
            np.array([parameter.constraint for parameter in parameters]),
            np.array([parameter.precision for parameter in parameters], float),
            sum(parameter.bin < 0 for parameter in parameters),
            n_bins,
        )
        return cls(
            arrays,
            tuple(parameter.name for parameter in parameters),
            np.array([parameter.start for parameter in parameters], float).clip(*bounds),
            bounds,
            places[config["poi"]],
            Experiments(counts[None], np.array([[parameter.auxiliary for parameter in parameters]], float)),
            channels,
            tuple(processes),
        )

    def fit(
        self, experiments: Experiments, starts: Array, held: Mapping[int, float] | None = None
    ) -> tuple[Array, Array]:
        """Each experiment's least cost, which is NaN if its fit fails, and its parameters there.

        ``held`` fixes some parameters, by their places.
        """
        bounds = self.bounds.copy()
        points = np.array(np.broadcast_to(starts, experiments.auxiliary.shape), order="C")
        for place, value in (held or {}).items():
            bounds[:, place] = value
        costs = fit_experiments(tuple(self.arrays), points, *experiments, bounds)[0]
        if (
            len(failed := np.flatnonzero(np.isnan(costs))) and starts is not self.start
        ):  # such as from a negative rate
            costs[failed], points[failed] = self.fit(experiments.take(failed), self.start, held)
        return costs, points

    def cells(self, point: Array) -> Array:
        """The expected events of each process in each bin."""
        return fit_experiments(tuple(self.arrays), point[None].copy(), *self.data, np.array([point, point]))[
            1
        ]

    def by_bin(self, cells: Array) -> Array:
        return np.bincount(self.arrays.cell_bins, cells, self.arrays.n_bins)

    def asimov(self, point: Array) -> Experiments:
        """The experiment in which every count and auxiliary measurement is as expected at this ``point``."""
        auxiliary = np.where(self.is_poisson, point * self.arrays.precisions, point * self.is_gaussian)
        return Experiments(self.by_bin(self.cells(point)).clip(0)[None], auxiliary[None])

    def with_signal(self, point: Array, strength: float) -> Array:
        """The ``point`` with another value of the parameter of interest."""
        return np.where(np.arange(len(point)) == self.poi, strength, point)

    @cached_property
    def is_gaussian(self) -> Array:
        return np.asarray(self.arrays.constraints == GAUSSIAN)

    @cached_property
    def is_poisson(self) -> Array:
        return np.asarray(self.arrays.constraints == POISSON)

    @cached_property
    def is_floating(self) -> Array:
        """By parameter, whether a fit without a signal varies it."""
        return np.asarray((self.bounds[0] < self.bounds[1]) & (np.arange(len(self.start)) != self.poi))
