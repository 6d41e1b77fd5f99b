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


class ModelError(ValueError):
    """A mistake in a model, its parameters, its priors or a setting."""


class DataError(ValueError):
    """A mistake in the data, or data that the model cannot produce."""


class RunWarning(UserWarning):
    """A run finished, but its result should not be trusted as it stands."""


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the trouble was found."""
    package = str(Path(__file__).parents[1])
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RunWarning, stacklevel=level)


def nearest(name: object, known: Iterable[str]) -> str | None:
    by_lower = {option.lower(): option for option in known if option != name}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.6)
    return by_lower[close[0]] if close else None


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    known = list(known)
    if close := nearest(name, known):
        return f"Did you mean {close!r}?"
    return f"The choices are {quoted(known)}." if known else "There are none."


def quoted(names: Iterable[object], most: int = 12) -> str:
    shown = [repr(name) for name in names]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def whole_number(name: str, value: Any, least: int = 1, most: int = 2**31 - 2) -> int:
    """A setting that counts something. `1e5` is welcome."""
    if not (is_number(value) and least <= value <= most and value == int(value)):
        raise ModelError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def number_between(name: str, value: Any, low: float, high: float) -> float:
    if not (is_number(value) and low <= value <= high):
        raise ModelError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    if not (is_number(value) and value > 0):
        raise ModelError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Iterable[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{name}={value!r} is not known. {suggest(value, choices)}")


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
