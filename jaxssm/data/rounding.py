"""Removing the noise that floating-point arithmetic leaves in counts and times."""

import numpy as np

_FLOAT32_NOISE = 2 * float(np.finfo(np.float32).eps)
# This allows for a running sum of a thousand steps.
_FLOAT64_NOISE = 2e-14


def whole_if_nearly(numbers: np.ndarray, given_as: np.dtype) -> np.ndarray:
    """Round a column if only noise, as in 0.07 * 100, keeps it from being whole numbers."""
    whole = np.round(numbers) + 0.0
    largest = np.nanmax(np.abs(whole), initial=0)
    if given_as == np.float32:
        allowed = np.minimum(_FLOAT32_NOISE * np.abs(whole), 1e-3)
    else:
        # A difference of running totals carries the noise of the totals.
        allowed = np.where(whole != 0, min(1e-11 * largest, 1e-6), 0.0)
        # A tiny value may be a real measurement, unless it stands among several counts.
        if len(np.unique(whole[np.abs(whole) > 0])) > 1:
            allowed[whole == 0] = min(_FLOAT64_NOISE * largest, 1e-12)
    return numbers if (np.abs(numbers - whole) > allowed).any() else whole


def short_decimals(times: np.ndarray, given_as: np.dtype) -> np.ndarray:
    """Replace times with noise, such as 3 * 0.1, by the short decimals that were meant."""
    digits, noise = (5, _FLOAT32_NOISE) if given_as == np.float32 else (8, _FLOAT64_NOISE)
    short = np.array([time if time % 1 == 0 else float(f"{time:.{digits}g}") for time in times])
    times = np.where(np.abs(short - times) <= np.minimum(noise * np.abs(times), 1e-3), short, times)
    # A time that is a hair below zero would come before the model's start.
    return np.where((times < 0) & (-times < _FLOAT64_NOISE * min(times.max(), 1e3)), 0.0, times)


def merge_near_ties(times: np.ndarray) -> np.ndarray:
    """Replace times that differ only in their last bits by the earliest of them."""
    distinct, inverse = np.unique(times, return_inverse=True)
    apart = np.diff(distinct) > np.minimum(4 * np.spacing(np.abs(distinct[1:])), 1e-9)
    starts = np.concatenate([[True], apart])
    return distinct[starts][np.cumsum(starts) - 1][inverse]
