"""Finding a column by its name, and the column that holds the times."""

import re
import unicodedata
from collections.abc import Collection, Mapping

import numpy as np

from jaxssm.data.times import holds_date
from jaxssm.runtime.errors import DataError, quoted

ASK_FOR_TIME = "Say which column holds the times, with time='name'."
_UNIT = r"( ?[(\[].*[)\]])?"
_TIME = re.compile(rf"times?{_UNIT}")
_CALENDAR = re.compile(
    rf"(date|datetime|timestamp|year|month|week|day|hour|minute|second)s?{_UNIT}"
)


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def find_column(name: str, columns: Collection[str]) -> str | None:
    """The column of that name, or else the only one that differs just in case or spacing."""
    if name in columns:
        return name
    alike = [column for column in columns if fold(column) == fold(name)]
    return alike[0] if len(alike) == 1 else None


def time_rank(name: str) -> int:
    """3 for "time", 2 for "t", 1 for a word such as "date" or "week", else 0."""
    if _TIME.fullmatch(fold(name)):
        return 3
    # A capital T is left alone, since it is a common name for a species.
    return 2 if name == "t" else int(bool(_CALENDAR.fullmatch(fold(name))))


def time_column(columns: Mapping[str, np.ndarray]) -> str | None:
    """The column whose name or dates mark it as the times, if there is one."""
    ranks = {name: time_rank(name) or holds_date(cells[0]) for name, cells in columns.items()}
    best = [name for name, rank in ranks.items() if rank and rank == max(ranks.values())]
    # A year beside a week repeats, and its rows must not pass for replicates.
    if len(best) > 1 and len(set(map(str, columns[best[0]]))) < len(columns[best[0]]):
        raise DataError(f"The times could be in any of {quoted(best)}. {ASK_FOR_TIME}")
    return best[0] if best else None
