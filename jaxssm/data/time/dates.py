"""Reading dates that are written as text."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxssm.data.cells import Place
from jaxssm.runtime.errors import warn

# Not from `calendar`, whose names follow the locale.
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? +)?"
    r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ]{1,2}"
    r"(\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ]{1,2}(\d{1,4})"
    r"(?:(?:t|,? +)(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?"
    r"(?: ?(?:utc|gmt|z))?(?: ?([+-]\d\d(?::?\d\d)?))?)?"
)
_ISO = re.compile(r"\d{4}-W?\d\d(-\d\d?([T ]\d.*)?)?|\d{8}T.*")
_LAST_SHORT_YEAR = 2049


class _Readings(NamedTuple):
    """What a text means in either order, or None where that is no date."""

    day_first: datetime.datetime | None
    month_first: datetime.datetime | None
    short_year: bool = False


def is_date(text: str) -> bool:
    return any(_readings(text)[:2])


def read_dates(
    texts: dict[int, str], place: Place, dayfirst: bool | None
) -> dict[int, datetime.datetime]:
    """Parse texts, keyed by their index in the column, as dates.

    Unless `dayfirst` is given, the whole column must settle the order of day and month.
    """
    readings = {index: _readings(text) for index, text in texts.items()}
    orders = [0, 1] if dayfirst is None else [int(not dayfirst)]
    for index, reading in readings.items():
        if not any(reading[:2]):
            place.fail(index, f"holds {texts[index]!r}, which is no date. Write it as 2024-01-31.")
        possible = [order for order in orders if reading[order]]
        if not possible:
            reason = "the rows above have" if dayfirst is None else f"dayfirst={dayfirst} puts"
            place.fail(
                index,
                f"holds {texts[index]!r}, but {reason} the {('day', 'month')[orders[0]]} first. "
                "Write every date in one order, such as 2024-01-31.",
            )
        orders = possible
    dates = {}
    for index, reading in readings.items():
        date = reading[:2][orders[0]]
        if date is None or date != reading[orders[-1]]:
            option = "" if place.single else ", or give the reader dayfirst=True or dayfirst=False"
            place.fail(
                index,
                f"holds {texts[index]!r}, in which the day or the month may come first. Write it "
                f"as year-month-day{option}.",
            )
        dates[index] = date
    _check_century([i for i in readings if readings[i].short_year], texts, dates, place)
    return dates


def _check_century(
    short: Sequence[int], texts: dict[int, str], dates: dict[int, datetime.datetime], place: Place
) -> None:
    """Warn of years with two digits, and raise if they span more than 50 years."""
    if not short:
        return
    first, last = (pick(short, key=lambda index: dates[index].date()) for pick in (min, max))
    if dates[last].year - dates[first].year > 50:
        place.fail(last, f"holds {texts[last]!r}, whose century is unclear. Write years in full.")
    warn(
        f"Years have two digits in {place.label}, and {texts[first]!r} is read as "
        f"{dates[first]:%Y-%m-%d}. Write years in full to be sure."
    )


def _readings(text: str) -> _Readings:
    """Parse a text as a date twice, with the day first and with the month first."""
    text = " ".join(text.split())
    if _ISO.fullmatch(text):
        with contextlib.suppress(ValueError):
            whole = f"{text}-01" if re.fullmatch(r"\d{4}-\d\d", text) else text
            date = datetime.datetime.fromisoformat(whole)
            return _Readings(date, date)
    match = _DATE.fullmatch(text.lower())
    if match is None:
        return _Readings(None, None)
    first, second, third, *clock = match.groups()
    if first.isdigit() and len(first) == 4:
        only = _build_datetime(first, second, third, clock)
        return _Readings(only, only)
    one, other = (
        _build_datetime(third, second, first, clock),
        _build_datetime(third, first, second, clock),
    )
    if first.isalpha() or second.isalpha():
        one = other = one or other
    return _Readings(one, other, short_year=len(third) == 2)


def _build_datetime(year: str, month: str, day: str, clock: list[str]) -> datetime.datetime | None:
    """Build a date from its parts as text, or return None if there is no such date."""
    if len(year) not in (2, 4):
        return None
    full = int(year) if len(year) == 4 else _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - int(year)) % 100
    month = next((str(i) for i, name in enumerate(_MONTHS, 1) if name.startswith(month)), month)
    hour, minute, second = (float(part or 0) for part in clock[:3])
    if clock[3]:
        hour = hour % 12 + 12 * (clock[3] == "pm")
    try:
        start = datetime.datetime(full, int(month), int(day), int(hour), int(minute))
        if clock[4]:
            start = start.replace(tzinfo=datetime.time.fromisoformat(f"00:00{clock[4]}").tzinfo)
        return start + datetime.timedelta(seconds=second)
    except (ValueError, OverflowError):
        return None
