"""The errors that bad input raises. The command prints each as one message."""

from importlib.metadata import version

HAS_AWKWARD_2 = not version("awkward").startswith("1.")


class MassFitError(Exception):
    """Base of every error that names a problem with the user's input."""


class SettingsError(MassFitError):
    """A setting or an argument is unknown or impossible."""


class InputError(MassFitError):
    """A file or an array cannot be read, written or used."""


class FitError(MassFitError):
    """The sample cannot be fitted as asked."""


class MassFitWarning(UserWarning):
    """The run goes on, but the input looks suspicious."""


def first_line(error: BaseException) -> str:
    """A library's error, cut down to fit inside one of our messages."""
    lines = str(error).strip().splitlines()
    return lines[0][:200] if lines else type(error).__name__


def require_current_coffea(feature: str) -> None:
    """Beside coffea 0.7, only what starts from ``Sample.from_objects`` works."""
    if not HAS_AWKWARD_2:
        raise MassFitError(
            f"{feature} needs coffea 2025.7 or later. Beside coffea 0.7, use Sample.from_objects in your own "
            "processor; its samples can be merged, saved and fitted here, and open under either coffea."
        )
