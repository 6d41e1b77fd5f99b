"""Checking data that count what happened since the previous row."""

from collections.abc import Collection

import numpy as np

from jaxssm.data.table import Data
from jaxssm.models.reaction_process import ReactionProcess
from jaxssm.runtime.errors import DataError

_COUNTS = "counts what happened since the previous row"


def check_incidence(
    process: ReactionProcess, data: Data, elapsed: np.ndarray, with_gaps: Collection[str]
) -> None:
    """`elapsed` is each row's time since t0. `with_gaps` are the columns with a rule for blanks."""
    tallies = [key for _, key in process.incidence]
    for column, _ in process.incidence:
        if (repeats := np.flatnonzero(np.diff(elapsed) == 0)).size:
            raise DataError(
                f"Rows {data._row_name(repeats[0])} and {data._row_name(repeats[0] + 1)} share a "
                f"time, but column {column!r} {_COUNTS}. Merge them into one row."
            )
        (entry,) = (entry for entry in process.observations if column in entry.columns)
        if elapsed[0] == 0 and data[column][0] > 0 and entry.is_zero_without(tallies):
            raise DataError(
                f"Row {data._row_name(0)} of column {column!r} is {data[column][0]:g}, but it lies "
                "at the model's start, t0, when nothing has happened yet. Set t0 to when that "
                "row's period began, with model.replace(t0=...)."
            )
        blank = np.isnan(data[column])
        # A blank is ambiguous only if a value follows it and its own window is not empty.
        doubtful = np.flatnonzero(blank & (np.cumsum(~blank[::-1])[::-1] > 0) & (elapsed > 0))
        if column not in with_gaps and doubtful.size:
            raise DataError(
                f"Row {data._row_name(doubtful[0])} of column {column!r} is blank, and the column "
                f"{_COUNTS}. If that report was lost, give the model gaps={{{column!r}: 'reset'}}. "
                f"If the next value covers it, give gaps={{{column!r}: 'accumulate'}}."
            )
