"""Telling replicates from rows that only look like them: long tables and line lists."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxssm.data.cells import NUMBER, Doubtful, is_missing
from jaxssm.data.headers import calendar_part, fold, letters
from jaxssm.runtime.errors import quoted, warn

COUNT_THE_CASES = (
    "The table looks like a line list, with one row per case. Count the cases on each date first, "
    "with 0 for dates that have none, as in frame.resample('D', on='date').size()."
)
_REPLICATE = re.compile(r"(bio(logical)?|tech(nical)?)?(rep|replicate|repeat|run)(id|no|number)?")
_CASE_ID = re.compile(r"(case|patient|person|record)(id|no|number)|patient|person")
_PERSONAL = re.compile(r"age(years|yrs)?|sex|gender|outcome|name")
# These columns label rows even when they hold numbers.
_LABEL = re.compile(r"(.* )?(id|code|fips)|region|location|site|county|district|age ?group|well")


def is_text(cells: np.ndarray) -> bool:
    """Tell whether a column holds labels, and not numbers with a stray word or a "<5"."""
    if cells.dtype.kind not in "OUS":
        return False
    distinct = {str(cell): cell for cell in cells}.values()
    words = [_is_word(cell) for cell in distinct if not is_missing(cell)]
    return 2 * sum(words) > len(words)


def tells_apart(times: np.ndarray, cells: np.ndarray) -> bool:
    """Tell whether a column differs between rows at half or more of the times that repeat."""
    groups: dict[str, list[str]] = {}
    for time, cell in zip(times, cells, strict=True):
        groups.setdefault(str(time), []).append(str(cell))
    differs = [len(set(group)) > 1 for group in groups.values() if len(group) > 1]
    return any(differs) and 2 * sum(differs) >= len(differs)


def has_groups(times: np.ndarray, columns: Mapping[str, np.ndarray]) -> bool:
    """Tell whether labels split the rows into series, in none of which a time repeats."""
    labels = [c for n, c in columns.items() if _is_label(n, c) or _REPLICATE.fullmatch(letters(n))]
    rows = {tuple(map(str, row)) for row in zip(times, *labels, strict=True)}
    return len(set(times)) < len(rows) == len(times)


def is_line_list(columns: Mapping[str, np.ndarray], times_repeat: bool) -> bool:
    """Tell whether each row seems to be one case. `columns` need not include the times."""
    personal = [name for name in columns if _PERSONAL.fullmatch(letters(name))]
    case_ids = [
        name
        for name, cells in columns.items()
        if (_CASE_ID.fullmatch(letters(name)) or letters(name) in ("id", "case"))
        and len(set(map(str, cells))) == len(cells) > 1
        and (letters(name) != "case" or personal or is_text(cells))
    ]
    measured = [
        name
        for name, cells in columns.items()
        if not (name in personal or name in case_ids or _is_label(name, cells))
        and cells.dtype.kind != "M"
    ]
    if measured:
        return times_repeat and any(personal or letters(name) != "id" for name in case_ids)
    return bool(case_ids or len(personal) > 1 or (times_repeat and columns))


def warn_of_pooling(times: np.ndarray, columns: Mapping[str, np.ndarray]) -> None:
    """Warn if rows that share a time belong to different places, groups or periods."""
    labels = [
        name
        for name, cells in columns.items()
        if not _REPLICATE.fullmatch(letters(name))
        and _is_label(name, cells)
        and tells_apart(times, cells)
    ]
    if labels:
        warn(
            "Rows that share a time are pooled as replicate observations of one state, but "
            f"{quoted(labels)} tell{'s' * (len(labels) == 1)} them apart. Keep the rows of one "
            f"{labels[0]!r}, add them up, or give each its own column with "
            f"spread={labels[0]!r}. If they are independent series, read them with "
            f"unit={labels[0]!r}. If each row is one case, count them. If they are replicates, "
            "remove the column or call it 'replicate'."
        )


def _is_label(name: str, cells: np.ndarray) -> bool:
    """Tell whether a column names groups of rows, and so holds no measurements."""
    return bool(_LABEL.fullmatch(fold(name)) or calendar_part(name)) or is_text(cells)


def _is_word(cell: Any) -> bool:
    if isinstance(cell, Doubtful):
        return False
    text = str(cell).strip().lower()
    return not (NUMBER.fullmatch(text.strip("<>=% ")) or text in ("true", "false"))
