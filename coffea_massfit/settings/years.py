"""Years, and the labels that tie an uncertainty to one year or one category."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, cast

from coffea_massfit.errors import SettingsError

PLAIN = ""  # the name of the one category that a plain sample is


class Scopes(NamedTuple):
    """By category, the labels that stand for it: its name, and its year if it states one."""

    of: Mapping[str, frozenset[str]]

    @classmethod
    def by(cls, years: Mapping[str, str | None]) -> "Scopes":
        """For categories that state these ``years``."""
        return cls({name: frozenset({name, year or name}) - {PLAIN} for name, year in years.items()})

    @property
    def known(self) -> frozenset[str]:
        """The labels of all categories."""
        return frozenset().union(*self.of.values())

    def acting(self, category: str, sizes: Mapping[str, float]) -> dict[str, float]:
        """The uncertainties without those whose label is another category's or year's."""
        foreign = self.known - self.of[category]
        return {name: size for name, size in sizes.items() if name.partition(":")[2] not in foreign}

    def spread(self, value: Any, what: str, needed: Iterable[str] = ()) -> dict[str, Any]:
        """By category, one common ``value``, or that under its name or year. Those ``needed`` must have
        one."""
        if not isinstance(value, Mapping):
            return dict.fromkeys(self.of, value)
        given = {str(key): entry for key, entry in value.items()}
        for key in sorted(given.keys() - self.known - self.of.keys()):
            raise SettingsError(f"{what} has an entry for {key!r}, which is no category and no year")
        keys = {
            name: name if name in given else next(iter(labels & given.keys()), None)
            for name, labels in self.of.items()
        }
        for name in (name for name in needed if keys[name] is None):
            raise SettingsError(
                f"{what} needs an entry for each of the categories, by name; {name!r} has none"
            )
        return {name: None if key is None else given[key] for name, key in keys.items()}


def years_of(
    stated: Mapping[str, str | None],
    luminosities: Mapping[str, float | None],
    share_data: Callable[[str, str], bool],
) -> dict[str, str]:
    """By category, its ``stated`` year; or that of another with the same data and luminosity; or its name."""
    years = {name: year for name, year in stated.items() if year}
    for name in (name for name in stated if name not in years):
        alike = (
            year
            for other, year in years.items()
            if share_data(name, other) and len({luminosities[name], luminosities[other]} - {None}) < 2
        )
        years[name] = next(alike, name)
    return {name: years[name] for name in stated}


def by_year(
    years: Mapping[str, str], stated: Iterable[tuple[str, str, float | None]], what: str
) -> dict[str, float]:
    """The one value of each year, from what is ``stated`` as (category, by whom, value)."""
    found = dict[str, tuple[str, float]]()
    for category, source, value in (entry for entry in stated if entry[2] is not None):
        first, known = found.setdefault(year := years[category], (source, cast(float, value)))
        if not math.isclose(known, cast(float, value), rel_tol=1e-6):
            subject = f"the year {year!r}" if year else "an analysis"
            unit = "/fb" * (what == "luminosity")
            raise SettingsError(
                f"{subject} has one {what}, but it is given as {known:g}{unit} for {first}, "
                f"{value:g}{unit} for {source}"
            )
    return {year: value for year, (_, value) in found.items()}


def unlabelled_year(years: Mapping[str, str], category: str, scopes: Scopes) -> str | None:
    """A name for the year that a category shares without saying so, which no label stands for."""
    sharing = [name for name, year in years.items() if year == years[category]]
    is_stated = any(years[category] in scopes.of[name] - {name} for name in sharing)
    return None if len(sharing) < 2 else years[category] if is_stated else " + ".join(sharing)
