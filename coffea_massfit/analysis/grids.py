"""The mass points that the ``[[simulation]]`` entries stand for."""

import ast
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from coffea_massfit.errors import SettingsError
from coffea_massfit.settings.file import SettingsFile
from coffea_massfit.settings.tables import SimulationSettings

_OPERATIONS: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}


def _value(node: Any, known: Mapping[str, float]) -> float:
    if isinstance(node, ast.BinOp):
        return _OPERATIONS[type(node.op)](_value(node.left, known), _value(node.right, known))
    return known[node.id] if isinstance(node, ast.Name) else float(node.value)


def _mass(formula: float | str, known: Mapping[str, float]) -> float:
    try:
        return _value(ast.parse(str(formula).strip(), mode="eval").body, known)
    except (SyntaxError, KeyError, AttributeError, ValueError, TypeError, ZeroDivisionError):
        raise SettingsError(
            f"the mass {formula!r} of [[simulation]] is neither a number, nor a formula in "
            f"{', '.join(known) or 'm1, m2'} with + - * /"
        ) from None


def _generated(file: Any, tree: str | None) -> Iterator[str]:
    """The mass points of which a file has or had events. A slice of a grid keeps the flags of all others."""
    from coffea_massfit.events.io.formats import open_input
    from coffea_massfit.events.selection.bookkeeping import is_of_model, mass_points
    from coffea_massfit.sample.building.sums import GENERATOR_WEIGHT, sum_in_runs

    with open_input(file.path, file.tree or tree) as opened:
        branches, totals = opened.branches(0, opened.n_entries, {}), opened.totals()
        for name in mass_points(branches):
            if sum_in_runs(totals, GENERATOR_WEIGHT, name)[0] or is_of_model(branches, name).any():
                yield name


def _names(entry: SimulationSettings, settings: SettingsFile) -> list[str]:
    """The names of the mass points in its files."""
    from coffea_massfit.events.io.inputs import expand

    if not (
        found := {name for file in expand(entry.files) for name in _generated(file, settings.ntuple.tree)}
    ):
        raise SettingsError(
            f"[[simulation]] needs the masses of {entry.files[0]}, which names no mass points"
        )
    return sorted(found)


def _cross_section(entry: SimulationSettings, name: str | None, first: float) -> float | None:
    """That of the point with this name and this ``first`` number, in pb."""
    keys = [*filter(None, [name]), f"{first:g}"]
    found = next(
        (entry.cross_sections[key] for key in keys if key in entry.cross_sections), entry.cross_section
    )
    if entry.cross_sections and found is None:
        raise SettingsError(f"cross_sections of [[simulation]] has no entry for {' or for '.join(keys)}")
    return found


def _points(entry: SimulationSettings, settings: SettingsFile) -> Iterator[SimulationSettings]:
    is_stated = entry.masses and not any(re.search("[a-df-z]", str(mass)) for mass in entry.masses)
    for name in [entry.model] if entry.model or is_stated else _names(entry, settings):
        # In such names, a p stands for the decimal point.
        parts = re.split("[_-]", name or "")
        numbers = [float(part.replace("p", ".")) for part in parts if re.fullmatch(r"\d+([p.]\d+)?", part)]
        known = {f"m{k}": number for k, number in enumerate(numbers, 1)}
        masses = [_mass(mass, known) for mass in entry.masses] or numbers
        yield entry.replace(
            model=name, masses=masses, cross_section=_cross_section(entry, name, [*numbers, *masses, 0][0])
        )


def mass_points(settings: SettingsFile) -> list[SimulationSettings]:
    """An entry for each, with its masses as numbers."""
    return [point for entry in settings.simulation for point in _points(entry, settings)]
