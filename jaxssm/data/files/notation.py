"""Decimal commas and thousands separators: settling what 1,234 and 1.234 mean."""

import re
from collections.abc import Sequence
from typing import Any

from jaxssm.data.cells import Doubtful, is_missing

_LOOKALIKES = str.maketrans("\N{MINUS SIGN}\N{FULLWIDTH FULL STOP}", "-.")
_APOSTROPHES = "'\N{RIGHT SINGLE QUOTATION MARK}"


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark and thousands separator."""
    groups = [rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+" for mark in (group, " ", f"[{_APOSTROPHES}]")]
    lakhs = rf"[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    whole = "|".join([r"\d+", *groups, *[lakhs] * (group == ",")])
    return re.compile(rf"[+-]?(?:(?:{whole})(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _number_pattern(r"\.", ","), ",": _number_pattern(",", r"\.")}


def readings(cell: str) -> dict[str, str]:
    """Map each decimal mark under which the text is a number to that number as plain text."""
    if cell.isdecimal():
        return dict.fromkeys(_PATTERNS, cell)
    text = " ".join(cell.split()).translate(_LOOKALIKES)
    return {
        mark: re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", ".")
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }


def with_plain_numbers(
    columns: Sequence[Sequence[Any]], separator: str | None, decimal: str | None
) -> list[list[Any]]:
    """Rewrite numbers with a decimal point and no grouping. A cell left in doubt says so.

    The decimal mark is `decimal`, else the one that the column shows, else the table.
    """
    parsed = [[readings(c) if isinstance(c, str) else {} for c in column] for column in columns]
    shown = [{mark for cell in column if len(cell) == 1 for mark in cell} for column in parsed]
    # A stray number in a column of notes says nothing about the others.
    in_table = {
        mark
        for column, cells, marks in zip(columns, parsed, shown, strict=True)
        if all(read or is_missing(cell) for cell, read in zip(column, cells, strict=True))
        for mark in marks
    }
    plain = []
    for column, cells, marks in zip(columns, parsed, shown, strict=True):
        marks = {decimal} if decimal else marks or in_table or _customary_marks(column, separator)
        pairs = zip(column, cells, strict=True)
        plain.append([_settle(cell, read, marks) if read else cell for cell, read in pairs])
    return plain


def _customary_marks(column: Sequence[Any], separator: str | None) -> set[str]:
    """Return the decimal mark that goes with the separator, unless the cells leave doubt."""
    if separator == ",":
        return {"."}
    mark = "," if separator == ";" else "."
    # Beside a bare 987, a 1.234 is as likely a count as a measurement to three places.
    return {mark} if all(mark in str(cell) or is_missing(cell) for cell in column) else set()


def _settle(cell: str, read: dict[str, str], marks: set[str]) -> str | Doubtful:
    """Return the one number that a cell means under these decimal marks, or else `Doubtful`."""
    meanings = {read.get(mark) for mark in marks or _PATTERNS}
    if len(meanings) == 1 and (meaning := meanings.pop()):
        return meaning
    if len(read) == 1:
        return Doubtful(
            cell, "whose decimal mark is not the one in use. Write all numbers with the same mark."
        )
    return Doubtful(
        cell,
        "which may be a fraction or a number of thousands. Name the decimal mark, with "
        "decimal='.' or decimal=','.",
    )
