"""Binned counts as a HistFactory workspace (Cranmer et al., CERN-OPEN-2012-016), in pyhf's JSON."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.studies.exclusion.templates import Channel

MEASUREMENT, SIGNAL_EVENTS = "coffea-massfit", "signal_events"
_NEGLIGIBLE = 1e-3  # a relative change of every count


def _reduced(channels: Sequence[Channel], source: str) -> Iterator[list[list[Array]]]:
    """Each independent part of one uncertainty, as its change by channel and template.

    A hundred replicas need no more parts than there are counts.
    """
    templates = [template for channel in channels for template in channel.templates]
    count = max(len(template.changes.get(source, ())) for template in templates)
    rows = [template.changes.get(source, np.zeros((0, len(template.counts)))) for template in templates]
    table = np.hstack([np.pad(row, [(0, count - len(row)), (0, 0)]) for row in rows])
    scale = np.concatenate([template.counts + template.errors for template in templates])
    relative = table / scale
    if count > 2:
        _, sizes, directions = np.linalg.svd(relative, full_matrices=False)
        relative = sizes[:, None] * directions
    for row in (row for row in relative if abs(row).max() > _NEGLIGIBLE):
        parts = iter(np.split(row * scale, np.cumsum([len(template.counts) for template in templates])))
        yield [[next(parts) for _ in channel.templates] for channel in channels]


def _modifier(name: str, kind: str, data: Any) -> dict[str, Any]:
    return {"name": name, "type": kind, "data": data}


def workspace_of(channels: Sequence[Channel], is_blind: bool) -> dict[str, Any]:
    """If it ``is_blind``, the expected backgrounds stand in for the observations."""
    described, observations = list[dict[str, Any]](), list[dict[str, Any]]()
    for channel in channels:
        name, samples = channel.name or "events", []
        for k, template in enumerate(channel.templates):
            modifiers = [_modifier(SIGNAL_EVENTS, "normfactor", None)] * (k == 0)
            # A factor can carry no error where there is no count, so those of the other backgrounds take it.
            modifiers.append(
                _modifier(
                    f"{'simulated_signal' if k == 0 else 'simulated_backgrounds'}_{name}",
                    "staterror",
                    (template.errors * ((template.counts > 0) | (k > 0))).tolist(),
                )
            )
            if size := template.uncertainty:
                modifiers.append(
                    _modifier(
                        f"normalisation_{template.name}", "normsys", {"hi": 1 + size, "lo": 1 / (1 + size)}
                    )
                )
            samples.append({"name": template.name, "data": template.counts.tolist(), "modifiers": modifiers})
        described.append({"name": name, "samples": samples})
        expected = np.sum([own.counts for own in channel.templates[1:]], axis=0)
        observations.append({"name": name, "data": (expected if is_blind else channel.observed).tolist()})

    sources = dict.fromkeys(
        source for channel in channels for own in channel.templates for source in own.changes
    )
    for source in sources:
        for part, changes in enumerate(_reduced(channels, source)):
            for channel, description, of_channel in zip(channels, described, changes):
                for template, sample, change in zip(channel.templates, description["samples"], of_channel):
                    sides = {
                        "hi_data": (template.counts + change).clip(0).tolist(),
                        "lo_data": (template.counts - change).clip(0).tolist(),
                    }
                    sample["modifiers"] += [
                        _modifier(source + f"_{part + 1}" * bool(part), "histosys", sides)
                    ] * bool(change.any())

    most = (
        100
        + 10 * sum(sum(observation["data"]) for observation in observations)
        + 10 * sum(own.counts.sum() for c in channels for own in c.templates)
    )
    parameter = {"name": SIGNAL_EVENTS, "bounds": [[0.0, float(most)]], "inits": [1.0]}
    return {
        "measurements": [{"name": MEASUREMENT, "config": {"poi": SIGNAL_EVENTS, "parameters": [parameter]}}],
        "channels": described,
        "observations": observations,
        "version": "1.0.0",
    }
