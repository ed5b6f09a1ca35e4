"""The JSON files of results and limits in earlier formats, which lack the fields that came later."""

from collections.abc import Mapping
from typing import Any

# By kind of record and by format version, the fields that it brought, with what they are in an older file.
_ADDED: dict[str, dict[int, dict[str, Any]]] = {
    "result": {
        2: {
            "hypothesis": "cascade",
            "distance": None,
            "quotable": (),
            **{name: {} for name in ("checks", "yields", "parameters", "breakdown")},
        },
        3: {"met_response_shift": None},
        4: {"categories": {}},
    },
    "limit": {
        5: {
            **dict.fromkeys(("p_value_is_bound", "goodness_is_bound", "is_simulation"), False),
            **dict.fromkeys(("goodness", "sigma")),
            "cross_section_uncertainty": 0.0,
        },
    },
}
_FIELDS_OF_OLD_CHECKS = 5


def _lacking(kind: str, version: int) -> dict[str, Any]:
    added = _ADDED.get(kind, {})
    return {name: value for later in added if later > version for name, value in added[later].items()}


def in_newest_format(kind: str, content: Mapping[str, Any]) -> dict[str, Any]:
    """A file's content with all of today's fields. Its header stays as it is."""
    filled = _lacking(kind, content["format_version"]) | dict(content)
    if (kind, content["format_version"]) == ("result", 1):
        filled["quotable"] = tuple(content["masses"]) * content["valid"]
    return filled


def in_old_format(kind: str, version: int, content: Mapping[str, Any]) -> dict[str, Any]:
    """Today's content, as far as a file of that format holds it."""
    kept = {name: value for name, value in content.items() if name not in _lacking(kind, version)}
    if (kind, version) == ("result", 2):
        kept["checks"] = {
            name: dict(list(check.items())[:_FIELDS_OF_OLD_CHECKS]) for name, check in kept["checks"].items()
        }
    return kept
