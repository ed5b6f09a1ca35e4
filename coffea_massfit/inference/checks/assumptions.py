"""What a fit of the plain cascade assumes, by the names of the checks."""

from coffea_massfit.inference.records.parts import Check
from coffea_massfit.model.decays.decay import Departure
from coffea_massfit.model.named_decays import DECAYS

ASSUMPTIONS = tuple(dict.fromkeys(decay.departure.check for decay in DECAYS.values() if decay.departure))


def departures_of(check: str) -> list[Departure]:
    """Those that this check looks for."""
    return [
        decay.departure for decay in DECAYS.values() if decay.departure and decay.departure.check == check
    ]


def assumed(check: str, reason: str) -> str:
    """The sentence of a check that could not be made."""
    return f"It is assumed that {departures_of(check)[0].assumption} ({reason})."


def untested(check: str) -> Check:
    """The verdict of a fit that knows no other decay."""
    return Check(
        check,
        "assumed",
        0.0,
        assumed(check, "only the likelihood of two identical chains of three steps tests it"),
    )
