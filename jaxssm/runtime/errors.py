"""The package's errors and warning, and the checks that word them."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType
from typing import Any

_MOST_QUOTED = 12


class ModelError(ValueError):
    """A mistake in a model, its parameters, its priors or a setting."""


class DataError(ValueError):
    """A mistake in the data, or data that the model cannot produce."""


class RunWarning(UserWarning):
    """A run finished, but its result should not be trusted as it stands."""


def warn(message: str) -> None:
    """Warns at the user's own line, however deep in the package the problem was found."""
    package = str(Path(__file__).parents[1])
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RunWarning, stacklevel=level)


def nearest(name: object, known: Iterable[str]) -> str | None:
    """Returns the known name that is spelled most like `name`, or None if none is close."""
    by_lower = {option.lower(): option for option in known if option != name}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.6)
    return by_lower[close[0]] if close else None


def suggest(name: object, known: Iterable[str]) -> str:
    """Returns a sentence that offers the nearest known name, or else lists them all."""
    known = list(known)
    if close := nearest(name, known):
        return f"Did you mean {close!r}?"
    return f"The choices are {quoted(known)}." if known else "There are none."


def quoted(names: Iterable[object]) -> str:
    """Joins the first few names for a message, each in quotes."""
    shown = [repr(name) for name in names]
    return ", ".join(shown[:_MOST_QUOTED]) + (", ..." if len(shown) > _MOST_QUOTED else "")


def whole_number(name: str, value: Any, least: int = 1, most: int = 2**31 - 2) -> int:
    """Checks a setting that counts something, and returns it as an int. `1e5` is accepted."""
    if not (is_number(value) and least <= value <= most and value == int(value)):
        raise ModelError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def number_between(name: str, value: Any, low: float, high: float) -> float:
    """Checks that a setting lies from `low` to `high`, and returns it as a float."""
    if not (is_number(value) and low <= value <= high):
        raise ModelError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    """Checks that a setting is finite and positive, and returns it as a float."""
    if not (is_number(value) and value > 0):
        raise ModelError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Iterable[str]) -> None:
    """Raises `ModelError` unless a setting is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{name}={value!r} is not known. {suggest(value, choices)}")


def is_number(value: Any) -> bool:
    """Returns whether a value is a finite real number, and not a bool."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
