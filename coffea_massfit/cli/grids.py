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


def _names(entry: SimulationSettings, settings: SettingsFile) -> list[str]:
    """Those of the mass points in its files."""
    from coffea_massfit.events.inspecting import inspect_file
    from coffea_massfit.events.io.inputs import expand

    files = expand(entry.files)
    found = {
        name
        for file in files
        for name in inspect_file(file.path, file.tree or settings.ntuple.tree).mass_points
    }
    if not found:
        raise SettingsError(
            f"[[simulation]] needs the masses of {entry.files[0]}, which names no mass points"
        )
    return sorted(found)


def _points(entry: SimulationSettings, settings: SettingsFile) -> Iterator[SimulationSettings]:
    if entry.masses and not any(re.search("[a-df-z]", str(mass)) for mass in entry.masses):
        yield entry.replace(masses=[_mass(mass, {}) for mass in entry.masses])
        return
    for name in [entry.model] if entry.model else _names(entry, settings):
        # In such names, a p stands for the decimal point.
        numbers = [
            float(part.replace("p", "."))
            for part in re.split("[_-]", name)
            if re.fullmatch(r"\d+([p.]\d+)?", part)
        ]
        known = {f"m{k}": number for k, number in enumerate(numbers, 1)}
        keys = name, *(f"{number:g}" for number in numbers[:1])
        section = next(
            (entry.cross_sections[key] for key in keys if key in entry.cross_sections), entry.cross_section
        )
        yield entry.replace(
            model=name, masses=[_mass(mass, known) for mass in entry.masses] or numbers, cross_section=section
        )


def mass_points(settings: SettingsFile) -> list[SimulationSettings]:
    """An entry for each, with its masses as numbers."""
    return [point for entry in settings.simulation for point in _points(entry, settings)]
