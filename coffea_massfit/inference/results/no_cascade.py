"""What a fit says when the events hold no cascade."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from scipy.special import betainc

from coffea_massfit.inference.costs.methods import METHODS
from coffea_massfit.inference.records import display
from coffea_massfit.inference.records.parts import shows_other_decay

HOW_TO_LIMIT = (
    "For a result to publish, set an upper limit with massfit limit or mf.limit. Those need a simulated "
    "signal, and simulated backgrounds with their expected yields."
)


def lacks_cascade(result: Any) -> bool:
    """Whether the test for a cascade has failed in this ``Result``, and no other decay explains that.

    The plain ξ² cannot tell: on real jets it ends far from the masses of a true cascade, and fails there.
    """
    check = result.checks.get("cascade")
    return (
        check is not None
        and METHODS[result.method].is_probabilistic
        and not check.passed
        and not shows_other_decay(result.checks.values())
    )


def _prediction(background: Mapping[str, Any]) -> tuple[float, float, float] | None:
    """A recorded background's yield, and the parts of its error that are shared and its own; if it has
    one."""
    count, alone = background["expected"], background["effective_events"] ** -0.5
    if "prediction" not in background:  # before format 5
        return (count, count * background["uncertainty"], count * alone) if count else None
    if background["prediction"] is None:
        return None
    count, error = background["prediction"]
    return count, count * math.sqrt(max(error**2 - alone**2, 0)), count * alone


def _expected(result: Any) -> tuple[dict[str, tuple[float, float]], bool]:
    """By background, its expected number and that number's error; and whether all events have one."""
    records = result.provenance.get("categories", {"": result.provenance}).values()
    declared = [record.get("options", {}).get("backgrounds", ()) for record in records]
    parts = defaultdict(list)
    for background in (background for backgrounds in declared for background in backgrounds):
        parts[background["name"]].append(_prediction(background))
    found = {}
    for name, predictions in ((name, known) for name, known in parts.items() if None not in known):
        counts, shared, alone = zip(*predictions)
        found[name] = sum(counts), math.hypot(sum(shared), *alone)
    return found, all(declared) and len(found) == len(parts)


def count_table(result: Any) -> display.Table:
    """The selected events of a ``Result``, and each background as it was fitted and as it was expected."""
    expected, is_whole = _expected(result)

    def shown(count: float, error: float) -> str:
        return display.with_errors(count, count - error, count + error)

    rows = [
        [name, display.with_errors(*fitted), shown(*expected[name]) if name in expected else ""]
        for name, fitted in result.yields.items()
        if name != "signal"
    ]
    counts, errors = zip(*expected.values()) if expected else ((), ())
    whole = (
        shown(sum(counts), math.hypot(*errors))
        if is_whole
        else "not fully declared"
        if expected
        else "not declared"
    )
    return ["component", "events", "expected background"], [
        ["all selected", f"{result.n_events:,}", whole],
        *rows,
    ]


def headline(result: Any) -> str:
    """That there is no cascade in a ``Result``, with the p-value of its count if every background is
    known.
    """
    expected, is_whole = _expected(result)
    said = f"No cascade is seen in these {result.n_events:,} events."
    if is_whole:
        mean, variance = (
            sum(own[0] for own in expected.values()),
            sum(own[1] ** 2 for own in expected.values()),
        )
        # A Poisson count around a mean that follows a gamma distribution.
        p_value = betainc(result.n_events, mean**2 / variance, variance / (mean + variance))
        said += (
            f" The backgrounds expect {mean:.3g}, and give at least as many with p = "
            f"{max(p_value, 1e-99):.2g}."
        )
    return said
