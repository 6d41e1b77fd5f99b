"""Numbers that start again, as weeks do at New Year and hours do at midnight."""

import numpy as np


def first_seen(numbers: np.ndarray) -> np.ndarray:
    """Return the distinct numbers, in the order in which they first appear."""
    return np.array(list(dict.fromkeys(numbers)))


def wrap_position(numbers: np.ndarray) -> int | None:
    """Find the index at which distinct numbers start again, as in 51, 52, 1, 2 or its reverse."""
    for rising in (numbers, -numbers) if len(numbers) > 2 else (numbers,):
        steps = np.diff(rising)
        falls = np.flatnonzero(steps < 0)
        if len(falls) == 1 and rising[-1] < rising[0] and -steps.min() >= steps.max():
            return int(falls[0]) + 1
    return None
