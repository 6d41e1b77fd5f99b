"""Times as float64: numbers as they are, and dates as days since 1970-01-01."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.data.cells import NUMBER, Place, is_missing, to_cells, to_numbers
from jaxssm.data.rounding import short_decimals
from jaxssm.data.time.dates import is_date, read_dates
from jaxssm.runtime.errors import DataError, warn

_EPOCH = np.datetime64("1970-01-01", "us")
# A spreadsheet gives this number to 1970-01-01.
_SPREADSHEET_EPOCH = 25_569
_DAY = np.timedelta64(1, "D")


def as_times(
    values: Any,
    label: str = "the times",
    *,
    dayfirst: bool | None = None,
    rows: Sequence[int] | None = None,
) -> tuple[np.ndarray, bool]:
    """Return the times as floats in their given order, and whether they were dates.

    `rows` numbers them in errors.

    >>> as_times(["1970-01-02", "1970-01-03 12:00"])
    (array([1. , 2.5]), True)
    """
    cells = to_cells(values)
    if cells.ndim != 1 or not len(cells):
        raise DataError(
            f"Give {label} as a list of at least one number or date, such as range(15, 29) or "
            "pandas.date_range('2024-03-15', periods=14)."
        )
    return _convert(cells, Place(label, rows), dayfirst)


def as_time(value: Any, label: str = "the time") -> tuple[float, bool]:
    """Return one time as a float, and whether it was a date."""
    cells = to_cells(value)
    if cells.ndim:
        raise DataError(f"Give {label} as one number or date, not {value!r:.60}.")
    times, dated = _convert(cells.reshape(1), Place(label, single=True), None)
    return float(times[0]), dated


def zoned_readings(value: Any) -> tuple[float, float]:
    """Return one date as days since 1970, first by its own wall clock and then in UTC."""
    date = to_cells(value).reshape(1)[0]
    if isinstance(date, str):
        date = read_dates({0: str(date)}, Place("the time", single=True), None)[0]
    local = float((_wall_clock(date) - _EPOCH) / _DAY)
    offset = date.utcoffset() if getattr(date, "tzinfo", None) else datetime.timedelta(0)
    return local, local - offset / datetime.timedelta(days=1)


def to_dates(days: Any) -> Any:
    """Convert days since 1970-01-01 to `datetime64`, to the millisecond, in the same shape."""
    milliseconds = np.rint(np.asarray(days, np.float64) * 86_400_000)
    return milliseconds.astype(np.int64).astype("datetime64[ms]")[()]


def time_text(time: float, dated: bool) -> str:
    return str(np.datetime_as_string(to_dates(time), "auto")) if dated else f"time {time:.10g}"


def spot_dates(times: np.ndarray, name: str) -> tuple[np.ndarray, bool]:
    """Read a column of numbers such as 20240131 as dates, where it plainly holds dates.

    It returns the times, and whether they are dates.
    """
    if ((times > 18e6) & (times < 21e6) & (times % 1 == 0)).all():
        # As numbers, 20240131 and 20240201 would be 70 days apart.
        dates = pd.to_datetime(times.astype(int).astype(str), format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            return as_times(dates)
    if "month" in name.lower() and ((times > 18e4) & (times < 21e4) & (times % 1 == 0)).all():
        dates = pd.to_datetime(times.astype(int).astype(str), format="%Y%m", errors="coerce")
        if not dates.hasnans:
            return as_times(dates)
    if name.lower() in ("date", "dates", "datetime") and ((times > 2e4) & (times < 6e4)).all():
        days = times - _SPREADSHEET_EPOCH
        warn(
            f"Column {name!r} is read as a spreadsheet's day numbers, so {times[0]:g} is "
            f"{to_dates(days[0]).astype('datetime64[D]')}. Write dates as 2024-01-31 to be sure, "
            "or call the column 'time' to keep the numbers."
        )
        return days, True
    return times, False


def holds_date(cell: Any) -> bool:
    if isinstance(cell, str):
        return is_date(cell)
    return isinstance(cell, datetime.date | np.datetime64 | pd.Period)


def _convert(cells: np.ndarray, place: Place, dayfirst: bool | None) -> tuple[np.ndarray, bool]:
    """Convert cells to times, and tell whether they were dates."""
    if cells.dtype.kind in "biuf":
        blank = np.isnan(cells)
    else:
        blank = np.array([is_missing(cell) for cell in cells])
    if blank.any():
        cure = "Give a number or a date." if place.single else "Give it a time, or remove the row."
        place.fail(int(blank.argmax()), f"is blank. {cure}")
    if cells.dtype.kind in "biuf":
        return short_decimals(to_numbers(cells, place), cells.dtype), False
    if all(isinstance(cell, datetime.timedelta | np.timedelta64) for cell in cells):
        return np.array([pd.Timedelta(cell) / pd.Timedelta(days=1) for cell in cells]), False
    if holds_date(cells[0]):
        texts = {i: str(c) for i, c in enumerate(cells) if isinstance(c, str) or not holds_date(c)}
        dates = read_dates(texts, place, dayfirst)
        return _dates_as_days([dates.get(i, cell) for i, cell in enumerate(cells)]), True
    for index, cell in enumerate(cells):
        if holds_date(cell):
            place.fail(index, f"holds the date {str(cell)!r} among numbers. Use one or the other.")
        if isinstance(cell, str) and not NUMBER.fullmatch(cell.replace("\u2212", "-").strip()):
            place.fail(
                index,
                f"holds {cell[:60]!r}, which is no time. Write a number, or a date such as "
                "2024-01-31 or 2024-01-31 08:30.",
            )
    return short_decimals(to_numbers(cells, place), cells.dtype), False


def _dates_as_days(dates: Sequence[Any]) -> np.ndarray:
    """Convert dates to days since 1970-01-01.

    Times with a zone become UTC, except that a daily series keeps its dates and whole days.
    """
    local = np.array([_wall_clock(date) for date in dates])
    zones = [date.utcoffset() if getattr(date, "tzinfo", None) else 0 for date in dates]
    offsets = np.array(zones, "timedelta64[us]")
    days = local.astype("datetime64[D]")
    time_of_day = local - days
    if (time_of_day == time_of_day[0]).all() and (days.min() < days.max() or not time_of_day[0]):
        # One offset for all rows keeps a change to summer time out of the gaps.
        offset = offsets[local.argmin()]
        keeps_dates = time_of_day[0] and ((local - offset).astype("datetime64[D]") == days).all()
        offsets = np.full_like(offsets, offset if keeps_dates else 0)
    return (local - offsets - _EPOCH) / _DAY


def _wall_clock(date: Any) -> np.datetime64:
    """Return a date's local date and time, without its zone."""
    if isinstance(date, pd.Period):
        date = date.start_time
    return np.datetime64(date.replace(tzinfo=None) if getattr(date, "tzinfo", None) else date, "us")
