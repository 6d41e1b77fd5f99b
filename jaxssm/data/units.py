"""Long tables, with one row per unit and time, as one table per unit."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.data.cells import to_cells
from jaxssm.data.headers import find_column
from jaxssm.data.spreading import label_texts
from jaxssm.data.table import Data, from_columns
from jaxssm.data.time.axis import TimeOptions, read_time_axis
from jaxssm.runtime.errors import DataError, suggest, warn


def split_by_unit(
    named: Iterable[tuple[Any, Any]],
    options: TimeOptions,
    rows: Sequence[int] | None,
    spread: Any,
    unit: Any,
) -> tuple[dict[str, Data], str]:
    """Return a table for each label in the column `unit`, and that column's own name."""
    if not isinstance(unit, str):
        raise DataError(f"unit must be the name of one column, not {unit!r:.60}.")
    pairs = [(str(name).strip(), to_cells(values)) for name, values in named]
    columns = dict(pairs)
    if len(columns) < len(pairs):
        twice = next(name for name, _ in pairs if sum(name == other for other, _ in pairs) > 1)
        raise DataError(f"Two columns are called {twice!r}. Rename one of them.")
    if (column := find_column(unit, columns)) is None:
        raise DataError(f"There is no column {unit!r} to name the units. {suggest(unit, columns)}")
    cells = columns.pop(column)
    if not len(cells) or len(columns) < 2:
        raise DataError(f"Besides {column!r}, a panel needs a column of times and one of values.")
    numbers = np.arange(1, len(cells) + 1) if rows is None else np.asarray(rows)
    owners, labels = pd.factorize(np.array(label_texts(column, cells, numbers)))
    _warn_of_lookalikes(column, labels)
    # All the rows together settle the order of day and month, and the calendar of weeks. The labels
    # come last, where they tell the series apart but are not taken for the times.
    axis = read_time_axis(columns | {column: cells}, options, rows)
    if column in axis.sources:
        raise DataError(f"{column!r} names the units. Name the column of times with time='name'.")
    units = {}
    for number, label in enumerate(labels):
        own = owners == number
        part = [(name, values[own]) for name, values in columns.items()]
        times = axis._replace(times=axis.times[own])
        units[label] = from_columns(part, options, numbers[own].tolist(), spread, times)
    return units, column


def _warn_of_lookalikes(column: str, labels: Iterable[str]) -> None:
    """A slip in typing would split one series in two. But genotypes do differ by case alone."""
    seen: dict[str, str] = {}
    for label in map(str, labels):
        plain = "".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        if seen.setdefault(plain, label) != label:
            warn(
                f"Column {column!r} has both {seen[plain]!a} and {label!a}, which are read as two "
                "units. If they are one, spell them alike."
            )
            return
