"""Wide tables, whose times run across the header with one series in each row."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxssm.data.cells import NUMBER, is_missing, to_cells
from jaxssm.data.headers import calendar_part, find_column, mentions_week, names_time, time_rank
from jaxssm.data.replicates import is_text
from jaxssm.data.time.conversion import holds_date
from jaxssm.data.time.elapsed import is_clock, is_elapsed
from jaxssm.data.time.weeks import is_year_week
from jaxssm.runtime.errors import DataError


def is_written_time(cell: Any) -> bool:
    """Tell whether a cell is a date, a week or a time with colons, and so no plain number."""
    return holds_date(cell) or is_clock(cell) or is_year_week(cell)


def holds_time(cell: Any) -> bool:
    """Tell whether a cell could be a time of any kind, a plain number included."""
    return is_written_time(cell) or is_elapsed(cell) or bool(NUMBER.fullmatch(str(cell)))


def turned(columns: Mapping[str, np.ndarray], time: str | None) -> dict[str, np.ndarray] | None:
    """Transpose a wide table so that its times run down, or return None if it is not wide."""
    corner, first = next(iter(columns.items()))
    # An instrument writes "Time [s],0,900" above a row for each well.
    named = names_time(corner) and is_text(first) and not any(map(holds_time, first))
    times = [name for name in columns if (holds_time if named else is_written_time)(name)]
    labels = {name: cells for name, cells in columns.items() if name not in times}
    if len(times) < 2 or (corner in labels and is_written_time(first[0])):
        return None
    if any(names_time(name) and holds_time(cells[0]) for name, cells in labels.items()):
        return None
    if (
        time is not None
        and (chosen := find_column(time, columns))
        and not (named and chosen == corner)
    ):
        return None
    says_when = named and (time_rank(corner) or calendar_part(corner) or mentions_week(corner))
    table = {time or (corner if says_when else "time"): to_cells(times)}
    rows = zip(*(columns[name] for name in times), strict=True)
    for name, row in zip(_series_names(labels, len(first)), rows, strict=True):
        if name in table:
            raise DataError(
                f"The times run across the header, and two rows are called {name!r}. Give each row "
                "a name of its own in the first column."
            )
        table[name] = to_cells(list(row))
    return table


def _series_names(labels: Mapping[str, np.ndarray], count: int) -> list[str]:
    """Return a name for each row of a wide table.

    The names are the first column of text that tells all rows apart, or else all the text
    joined, or else a column of codes.
    """
    written = {
        name: ["" if is_missing(cell) else str(cell).strip() for cell in cells]
        for name, cells in labels.items()
    }
    text = [written[name] for name, cells in labels.items() if is_text(cells)]
    joined = [", ".join(filter(None, parts)) for parts in zip(*text, strict=True)]
    choices = [*text, joined, *written.values()]
    for names in choices:
        if all(names) and len(set(names)) == count:
            return names
    return joined or ["value"] * count
