"""Binned counts as a HistFactory workspace, in pyhf's JSON."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.limits.templates import Channel, Template
from coffea_massfit.toys.sources import SIGNAL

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
