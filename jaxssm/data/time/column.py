"""Choosing the column that holds the times, and saying so when another disagrees with it."""

import re
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxssm.data.cells import NUMBER, Place
from jaxssm.data.headers import calendar_part, fold, letters, mentions_week, time_rank
from jaxssm.data.replicates import tells_apart
from jaxssm.data.time.conversion import as_times, holds_date, to_dates
from jaxssm.data.time.elapsed import is_clock
from jaxssm.data.time.weeks import week_numbers, year_weeks
from jaxssm.runtime.errors import DataError, RunWarning, quoted, warn

ASK_FOR_TIME = "Say which column holds the times, with time='name'."
_BOUND_OF_PERIOD = re.compile(r"week|start|begin|end(ing|date|$)|^end|^from$|^to$")


def plain_choice(columns: Mapping[str, np.ndarray]) -> str | None:
    """Return the column that holds the times by itself, going by its name or its dates."""
    best = _best_named(columns)
    # A year beside a week repeats, and its rows must not pass for replicates.
    if len(best) > 1 and len(set(map(str, columns[best[0]]))) < len(columns[best[0]]):
        return None
    return best[0] if best else next(iter(columns))


def time_column(columns: Mapping[str, np.ndarray]) -> str | None:
    """Return the column that is marked as the times or as their finest part, if there is one."""
    best = _best_named(columns)
    plain = plain_choice(columns) if best else None
    if plain and time_rank(plain) > 1:
        return plain
    # With one row a year, a week or a month is an observation, such as that of the peak.
    if (
        plain
        and calendar_part(plain) == "year"
        and len(set(columns[plain])) == len(columns[plain]) > 2
    ):
        return plain
    part = _finest_part(columns)
    dates = [name for name in best if holds_date(columns[name][0])]
    if plain and calendar_part(plain) != "year":
        dates = [plain]
    # A date of publication is the same in every week, and a year or a month in several.
    if part and not (
        dates and (part in dates or not tells_apart(columns[dates[0]], columns[part]))
    ):
        return part
    if plain or not best:
        first = next(iter(columns))
        clocks = (n for n in columns if n == first or re.search("time|elapsed", letters(n)))
        return plain or next((name for name in clocks if is_clock(columns[name][0])), None)
    name = (dates or best)[0]
    if any(tells_apart(columns[name], columns[other]) for other in best):
        raise DataError(f"The times could be in any of {quoted(best)}. {ASK_FOR_TIME}")
    return name


def partner(name: str, part: str, columns: Mapping[str, np.ndarray]) -> str | None:
    """Find the column of years or months that goes with one, as ISO_YEAR does with ISO_WEEK."""

    def likeness(other: str) -> tuple[bool, bool]:
        same = all((word in letters(name)) == (word in letters(other)) for word in ("iso", "mmwr"))
        return same, "season" not in letters(other)

    return max((n for n in columns if calendar_part(n) == part), key=likeness, default=None)


def warn_of_rivals(
    name: str,
    times: np.ndarray,
    dated: bool,
    others: Mapping[str, np.ndarray],
    dayfirst: bool | None,
) -> None:
    """Warn if one of the other columns could as well hold the times, and gives different ones."""
    for other, cells in others.items():
        if not (time_rank(other) or holds_date(cells[0])):
            continue
        try:
            with warnings.catch_warnings(action="ignore", category=RunWarning):
                rival, rival_dated = as_times(cells, dayfirst=dayfirst)
        except DataError:
            continue
        # A coarser column, such as the month beside the date, is no rival.
        if len(np.unique(rival)) < len(np.unique(times)):
            continue
        if fold(name) in ("date", "dates") and not dated:
            problem = f"holds no dates, and {other!r} could hold the times too"
            agree = np.array_equal(times, rival)
        else:
            problem = f"disagrees with {other!r}"
            if dated and rival_dated:
                bounds = _BOUND_OF_PERIOD.search(letters(name)) or _BOUND_OF_PERIOD.search(
                    letters(other)
                )
                agree = np.abs(times - rival).max() < 1 or bool(bounds and _in_step(times, rival))
            elif dated:
                agree = _counts_dates(other, rival, times)
            else:
                agree = _counts_dates(name, times, rival) if rival_dated else _in_step(times, rival)
        if not agree:
            warn(f"The times are taken from column {name!r}, which {problem}. {ASK_FOR_TIME}")
            return


def _best_named(columns: Mapping[str, np.ndarray]) -> list[str]:
    """Return the columns that rank highest as the times, by their names or their dates."""
    ranks = {name: time_rank(name) or holds_date(cells[0]) for name, cells in columns.items()}
    return [name for name, rank in ranks.items() if rank and rank == max(ranks.values())]


def _finest_part(columns: Mapping[str, np.ndarray]) -> str | None:
    """Return a column of days, weeks or months that the table can place in time."""
    parts = {calendar_part(name): name for name in reversed(list(columns))}
    if {"year", "month", "day"} <= parts.keys():
        return parts["day"]
    for name, cells in columns.items():
        if mentions_week(name) and year_weeks(name, cells[:1], Place(name)):
            return name
    # One bad cell must not hide the column, or the error could not name that cell.
    if "week" in parts and any(
        week_numbers(np.array([c])) is not None for c in columns[parts["week"]][:3]
    ):
        # Beside a day or an hour, a week with no year may be the coarser of the two.
        finer = [n for n in columns if time_rank(n) and calendar_part(n) in (None, "day")]
        # With no year, "MW" is as likely a molecular weight as a Meldewoche.
        alone = len(parts["week"]) > 2 and all(holds_date(columns[name][0]) for name in finer)
        if "year" in parts or alone:
            return parts["week"]
    if {"year", "month"} <= parts.keys() and NUMBER.fullmatch(str(columns[parts["month"]][0])):
        return parts["month"]
    return None


def _counts_dates(name: str, numbers: np.ndarray, days: np.ndarray) -> bool:
    """Tell whether numbers count along with dates, or are a part of them such as the month."""
    dates = pd.DatetimeIndex(to_dates(days))
    parts = dates.day, dates.day_of_year, dates.month, dates.year, dates.hour
    if time_rank(name) == 1 and any(np.array_equal(numbers, part) for part in parts):
        return True
    if calendar_part(name) == "week":
        # ISO and MMWR weeks are at most one apart, and either year may have a week 53.
        offsets = (numbers - dates.isocalendar().week.to_numpy(float) + 1) % 52
        if (offsets <= 2).all():
            return True
    length = {"day": 1, "week": 7}.get(calendar_part(name) or "")
    return np.ptp(days - length * numbers) < length if length else _in_step(numbers, days)


def _in_step(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two columns differ only in origin and unit, allowing for unequal months."""
    if not (np.ptp(first) and np.ptp(second)):
        return np.ptp(first) == np.ptp(second)
    one, other = ((times - times.min()) / np.ptp(times) for times in (first, second))
    return bool(np.abs(one - other).max() <= 0.1 * np.median(np.diff(np.unique(one))))
