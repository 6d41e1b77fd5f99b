"""Elapsed times as instruments write them, such as 24:15:00 or 1 h 30 min."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.data.cells import Place
from jaxssm.data.headers import fold
from jaxssm.data.time.cycles import first_seen, wrap_position
from jaxssm.runtime.errors import warn

SECONDS = {"days": 86_400, "hours": 3_600, "minutes": 60, "seconds": 1}
_SPELLINGS = {
    "days": "d|days?",
    "hours": "h|hrs?|hours?",
    "minutes": "m|mins?|minutes?",
    "seconds": "s|secs?|seconds?",
}
_CLOCK = re.compile(
    r"(?:(?P<days>\d+)(?:\.(?=\d+:\d+:)| ?d(?:ays?)?,? ?))?(?P<first>\d+):(?P<second>[0-5]\d)"
    r"(?::(?P<third>[0-5]\d))?(?P<fraction>[.,]\d+)?(?: ?(?P<half>[ap])m)?"
)
_WITH_UNITS = re.compile(
    " ?".join(rf"(?:(?P<{unit}>\d+(?:\.\d+)?) ?(?:{names}))?" for unit, names in _SPELLINGS.items())
)
# A spreadsheet shows 24:15:00 as a quarter past midnight on the day after this one.
_SPREADSHEET_DAY_ZERO = datetime.datetime(1899, 12, 31)


def is_clock(cell: Any) -> bool:
    """Tell whether a cell is a time with colons, or a spreadsheet's or pandas' equivalent."""
    if isinstance(cell, str):
        return ":" in cell and bool(_CLOCK.fullmatch(fold(cell)))
    return isinstance(cell, datetime.time | datetime.timedelta | np.timedelta64)


def is_elapsed(cell: Any) -> bool:
    """Tell whether a cell is a duration, such as 24:15:00 or "1 h 30 min"."""
    return is_clock(cell) or bool(_amounts(cell))


def read_elapsed(
    name: str, cells: np.ndarray, unit: str | None, place: Place
) -> tuple[np.ndarray, str]:
    """Return elapsed times as numbers, and their unit.

    The unit is `unit`, or else the header's, or else the cells' own, or else days.
    """
    in_header = _unit_in_header(name)
    if all(isinstance(cell, datetime.timedelta | np.timedelta64) for cell in cells):
        if unit is None and in_header not in (None, "days"):
            warn(
                f"The durations in {place.label} are counted in days. Give "
                f"time_unit={in_header!r} to follow the header, or time_unit='days' to keep them."
            )
        unit = unit or "days"
        length = pd.Timedelta(seconds=SECONDS[unit])
        return np.array([pd.Timedelta(cell) / length for cell in cells]), unit
    minutes_first = in_header in ("minutes", "seconds") or bool(
        re.search(r"(?<![:a-z])m(m|in)?:s", fold(name))
    )
    seconds = to_seconds(cells, place, minutes_first)
    pairs = [c for c in cells if isinstance(c, str) and c.count(":") == 1 and c[-1].isdigit()]
    if pairs and not (minutes_first or in_header or re.search("h:m", fold(name))):
        warn(
            f"In {place.label}, {pairs[-1]!r} is read as hours and minutes. Add '(hh:mm)' or "
            "'(mm:ss)' to the column's name to say which is meant."
        )
    _check_midnight(seconds, place)
    in_cells = {written for cell in cells for written in _amounts(cell) or ["days"]}
    unit = unit or in_header or (in_cells.pop() if len(in_cells) == 1 else "days")
    return seconds / SECONDS[unit], unit


def to_seconds(cells: np.ndarray, place: Place, minutes_first: bool = False) -> np.ndarray:
    """Convert durations to seconds. With `minutes_first`, 15:30 is minutes and seconds."""
    seconds = [_cell_seconds(cell, minutes_first) for cell in cells]
    if None in seconds:
        index = seconds.index(None)
        place.fail(
            index,
            f"holds {str(cells[index])[:60]!r} among elapsed times. Write it as hours, minutes and "
            "seconds, such as 24:15:00.",
        )
    return np.array(seconds, np.float64)


def _cell_seconds(cell: Any, minutes_first: bool) -> float | None:
    """Return one cell's duration in seconds, or None if it holds none."""
    if pd.isna(cell) is True:
        return None
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(cell).total_seconds()
    if isinstance(cell, datetime.datetime) and cell.year == 1900:
        return (cell.replace(tzinfo=None) - _SPREADSHEET_DAY_ZERO).total_seconds()
    if amounts := _amounts(cell):
        return sum(amount * SECONDS[unit] for unit, amount in amounts.items())
    match = _CLOCK.fullmatch(fold(str(cell)))
    if match is None:
        return None
    parts = [float(part) for part in match.group("first", "second", "third") if part]
    parts[-1] += float((match["fraction"] or "0").replace(",", "."))
    if match["half"]:
        parts[0] = parts[0] % 12 + 12 * (match["half"] == "p")
    elif len(parts) == 2 and (minutes_first or match["fraction"]):
        parts.insert(0, 0)
    amounts = dict(zip(SECONDS, [float(match["days"] or 0), *parts], strict=False))
    return sum(amount * SECONDS[unit] for unit, amount in amounts.items())


def _amounts(cell: Any) -> dict[str, float]:
    """Return the amount of each unit in text such as "1 h 30 min"."""
    match = _WITH_UNITS.fullmatch(fold(cell)) if isinstance(cell, str) else None
    return {u: float(amount) for u, amount in match.groupdict().items() if amount} if match else {}


def _unit_in_header(name: str) -> str | None:
    for unit, spellings in _SPELLINGS.items():
        if re.search(rf"(^|[ (\[/])({spellings})[)\]]?$", fold(name)):
            return unit
    return None


def _check_midnight(seconds: np.ndarray, place: Place) -> None:
    """Raise for times of day that pass midnight, which would be sorted into the wrong order."""
    falls = np.flatnonzero(np.diff(seconds) < -SECONDS["days"] / 2)
    # Replicates go back to their first time, whereas a clock goes back to before it.
    wraps = wrap_position(first_seen(seconds)) or (seconds[falls + 1] < seconds[0]).any()
    if len(falls) and wraps and seconds.max() < SECONDS["days"] and (np.diff(seconds) > 0).any():
        place.fail(
            int(falls[0]) + 1,
            "goes back past midnight, so these are times of day. Add a column of dates, or count "
            "the hours on, as in 24:15:00.",
        )
