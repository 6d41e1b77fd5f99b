"""Finding the table among a file's rows, between its titles, notes and totals."""

import re
from typing import Any, NamedTuple

from jaxssm.data.cells import is_missing
from jaxssm.data.headers import fold, time_rank
from jaxssm.data.notation import readings
from jaxssm.data.sources import Rows
from jaxssm.data.times import holds_date
from jaxssm.runtime.errors import DataError

_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?")
_UNIT = re.compile(r"[(\[]\D*[)\]]|s|sec|min|h|hr|d|(second|minute|hour|day|week|month|year)s?")


class Table(NamedTuple):
    names: list[str]
    rows: list[int]
    columns: list[list[Any]]


def is_value(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(readings(cell)) or holds_date(cell)


def find_header(rows: Rows, time: str | None) -> int | None:
    """Of the rows of names above the data, the last of those that best name a time."""
    ranks: dict[int, int] = {}
    for row, cells in rows.items():
        filled = _filled(_uncommented(cells))
        if len(filled) < 2:
            continue
        names = [cell for cell in filled if not is_value(cell)]
        rank = 4 if time and fold(time) in map(fold, names) else max(map(time_rank, ["", *names]))
        if len(names) == len(filled):
            bracketed = all(name.startswith(("(", "[")) for name in names)
            if not (_is_units(filled) and (bracketed or any(ranks.values()))):
                ranks[row] = rank
        elif rank > 1 and len(filled) > 2 and not ranks and not is_value(filled[0]):
            # Names may be numbers, as in "time,1,2,3".
            ranks[row] = rank
        elif _is_data(filled) and not _is_comment(cells):
            break
    return max(reversed(ranks), key=ranks.__getitem__, default=None)


def find_table(rows: Rows, time: str | None, separator: str | None = None) -> Table:
    top = find_header(rows, time)
    if top is None:
        raise DataError(
            "The file holds no table. It needs a header such as 'time,cases' and, below it, a "
            "column of times and a column of observations."
        )
    header = _uncommented(rows[top])
    body = _body(rows, top)
    named = [i for i, name in enumerate(header) if name != ""]
    for row, cells in body.items():
        # An unquoted comma in a number spills into the next column, even an unnamed one.
        spilled = separator == "," and any(map(is_value, cells[named[-1] + 1 :]))
        # Between spaces there is no telling which cell was left out.
        short = separator == " " and len(cells) < len(header)
        if spilled or short or _filled(cells[len(header) :]):
            raise DataError(
                f"Row {row} has {len(cells)} cells, but the header in row {top} has {len(named)} "
                "names. Name every column, quote any number with a comma, and write NA for a gap."
            )

    def column(i: int) -> list[Any]:
        return [cells[i] if i < len(cells) else "" for cells in body.values()]

    names, columns = [" ".join(str(header[i]).split()) for i in named], list(map(column, named))
    index = column(named[0] - 1) if named[0] else [""]
    if time is None and is_value(index[0]) and not any(map(time_rank, names)):
        if holds_date(index[0]):
            return Table(["date", *names], list(body), [index, *columns])
        if not any(holds_date(cells[0]) for cells in columns):
            raise DataError(
                f"The first column has no name in row {top}, so it may hold times or row numbers. "
                "Call it 'time', or name another column with time='name'."
            )
    return Table(names, list(body), columns)


def _body(rows: Rows, top: int) -> Rows:
    body = {
        row: cells
        for row, cells in rows.items()
        if row > top and cells != rows[top] and _filled(cells) and not _is_comment(cells)
    }
    if body and _is_units(_filled(body[min(body)])):
        del body[min(body)]
    while body and _is_footer(_filled(body[last := next(reversed(body))])):
        del body[last]
    if not body:
        raise DataError(f"There are no rows of data below the header in row {top}.")
    return body


def _filled(cells: list[Any]) -> list[Any]:
    return [cell for cell in cells if not is_missing(cell)]


def _is_data(filled: list[Any]) -> bool:
    """Unlike a detail above the table, such as "Population,120"."""
    return is_value(filled[0]) or sum(map(is_value, filled)) > 1


def _is_comment(cells: list[Any]) -> bool:
    # Beside numbers, "#REF!" or "#12" is a cell.
    first = str(cells[0])
    return first.startswith("# ") or (first.startswith("#") and not any(map(is_value, cells)))


def _uncommented(cells: list[Any]) -> list[Any]:
    """NumPy writes its header as a comment."""
    if isinstance(cells[0], str) and cells[0].startswith("#") and len(cells[0]) > 1:
        return [cells[0][1:].strip(), *cells[1:]]
    return cells


def _is_units(filled: list[Any]) -> bool:
    return not any(map(is_value, filled)) and any(_UNIT.fullmatch(fold(cell)) for cell in filled)


def _is_footer(filled: list[Any]) -> bool:
    first = filled[0]
    # A lone "76;90" is a row with the wrong separator, not a note.
    if is_value(first) or first[0].isdigit():
        return False
    return len(filled) == 1 or bool(_TOTAL.fullmatch(fold(first)))
