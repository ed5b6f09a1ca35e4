"""The one validator behind every group of settings."""

import difflib
from collections.abc import Iterable
from typing import Any, ClassVar, Literal, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, model_serializer, model_validator

from coffea_massfit.errors import SettingsError


def unknown_name(kind: str, name: object, known: Iterable[str]) -> SettingsError:
    """The error for a misspelt name, with the nearest known one."""
    by_lower = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0)
    hint = f"; did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    if 1 < len(by_lower) <= 8:
        hint += f" The choices are {', '.join(by_lower.values())}."
    return SettingsError(f"unknown {kind} {name!r}{hint}")


def choose(kind: str, name: object, known: Iterable[str]) -> str:
    """The known name that ``name`` spells, in any letter case."""
    options = list(known)
    if name in options:
        return str(name)
    for option in options:
        if _plain(option) == _plain(name):
            return option
    raise unknown_name(kind, name, options)


def _plain(name: object) -> str:
    return str(name).strip().lower().replace("-", "_").replace(" ", "_")


def _normalise(key: str, value: Any, annotation: Any) -> Any:
    types = (annotation, *get_args(annotation))
    if bool in types:
        return value
    if type(None) in types and (value is False or (isinstance(value, str) and _plain(value) == "none")):
        return None  # TOML has no null
    if isinstance(value, bool):
        raise SettingsError(f"{key} cannot be {str(value).lower()}")
    if isinstance(value, str):
        for option in types:
            if get_origin(option) is Literal:
                return choose(f"value of {key}", value, get_args(option))
        if get_origin(annotation) is tuple:
            return (value,)
    if isinstance(value, int) and get_args(annotation) == (int, ...):
        return (value,)
    return value


class Settings(BaseModel):
    """Frozen settings whose keys and choices ignore letter case, and whose errors name the key."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, str_strip_whitespace=True, defer_build=True)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            problem = error.errors()[0]
            key = ".".join(map(str, (type(self).__name__.lower().removesuffix("settings"), *problem["loc"])))
            got = "" if problem["type"] == "missing" else f", not {problem['input']!r}"
            raise SettingsError(f"{key}: {problem['msg'].lower()}{got}") from None

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        clean = {}
        for spelling, value in values.items():
            key = choose("setting", spelling, cls.model_fields)
            if key in clean:
                raise SettingsError(f"the setting {key!r} is given twice")
            clean[key] = _normalise(key, value, cls.model_fields[key].annotation)
        return clean

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A pickle from an earlier release lacks the settings that came later."""
        known = type(self).model_fields
        added = {
            k: f.get_default(call_default_factory=True)
            for k, f in known.items()
            if k not in state["__dict__"]
        }
        super().__setstate__({**state, "__dict__": {**state["__dict__"], **added}})

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some values changed.

        Args:
            **changes: By attribute.
        """
        given = {key: getattr(self, key) for key in self.model_fields_set}
        return type(self)(
            **{**given, **{choose("setting", key, type(self).model_fields): v for key, v in changes.items()}}
        )


class Growing(Settings):
    """A record whose checksum stays what it was when it gains fields."""

    _added: ClassVar[tuple[str, ...]]

    @model_serializer(mode="wrap")
    def _without_unused(self, dump: Any) -> Any:
        """The plain values without the ``_added`` fields that are empty."""
        return {key: value for key, value in dump(self).items() if value or key not in self._added}
