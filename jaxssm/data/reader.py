"""`read_csv`: finding the table in a text file."""

import codecs
import csv
import io
import os
import re
from pathlib import Path
from typing import IO, Any

import pandas as pd

from jaxssm.data.cells import NUMBER
from jaxssm.data.table import Data
from jaxssm.runtime.errors import DataError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[,.]\d{3}")


def read_csv(path: str | os.PathLike[str] | IO[Any], time: str | None = None) -> Data:
    """Read a table with a header row, from a path or an open file.

    `time` names the column of times: by default "time" or "t", else the first. Blank cells and
    `NA` are missing. Commas, semicolons or tabs may separate the cells.
    """
    content = path.read() if hasattr(path, "read") else Path(path).expanduser().read_bytes()
    text = content if isinstance(content, str) else _decode(content)
    text = text.removeprefix("\N{BYTE ORDER MARK}")
    # A decimal comma splits rows as evenly as a separator does, so the comma comes last.
    for separator in "\t;,":
        rows = _split(text, separator)
        if 2 * sum(len(cells) > 1 for cells in rows.values()) > len(rows):
            break
    else:
        raise DataError(
            "The file holds no table. It needs a header row, a column of times and a column of "
            "observations, separated by commas, semicolons or tabs."
        )
    frame = _table(rows)
    if separator != ",":
        frame = _with_decimal_points(frame, separator)
    return Data.from_frame(frame, time)


def _decode(content: bytes) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DataError("This is a workbook or an archive, not text. Save the table as CSV.")
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only misspell a name.
        return content.decode("cp1252", errors="replace")


def _split(text: str, separator: str) -> dict[int, list[str]]:
    """The rows that hold anything, by line number."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        rows = {reader.line_num: [cell.strip() for cell in cells] for cells in reader}
    except csv.Error as error:
        raise DataError(f"Line {reader.line_num} is not CSV ({error}). Check its quotes.") from None
    return {line: cells for line, cells in rows.items() if any(cells)}


def _table(rows: dict[int, list[str]]) -> pd.DataFrame:
    """The header is the last row above the first that holds a number, so titles are skipped."""
    lines = list(rows)
    numeric = (i for i, line in enumerate(lines) if any(map(_looks_numeric, rows[line])))
    first = next(numeric, None)
    if first is None:
        raise DataError("The file has no rows of numbers below its header.")
    if first == 0:
        raise DataError(
            f"Line {lines[0]} holds numbers where the header should be. Start the file with a row "
            "that names each column, such as 'time,cases'."
        )
    header = rows[lines[first - 1]]
    for line in lines[: first - 1]:
        if sum(map(bool, rows[line])) >= max(2, sum(map(bool, header))):
            raise DataError(
                f"Lines {line} and {lines[first - 1]} both look like a header. Keep one row of "
                "names, and give every row below it a number for its time."
            )
    body = []
    for line in lines[first:]:
        if any(rows[line][len(header) :]):
            raise DataError(
                f"Line {line} has more cells than the header has names. Name every column, and "
                "write numbers without commas."
            )
        body.append((rows[line] + [""] * len(header))[: len(header)])
    # An unnamed column is a row index, or a spreadsheet's empty margin.
    named = [i for i, name in enumerate(header) if name]
    return pd.DataFrame(body, columns=header, dtype=object).iloc[:, named]


def _looks_numeric(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or _DECIMAL_COMMA.fullmatch(cell))


def _with_decimal_points(frame: pd.DataFrame, separator: str) -> pd.DataFrame:
    """Settle from the whole table whether 1,234 and 1.234 are fractions or thousands."""
    cells = frame.to_numpy().ravel()
    telling = [cell for cell in cells if _looks_numeric(cell) and not _GROUPED.fullmatch(cell)]
    commas, points = (any(mark in cell for cell in telling) for mark in ",.")
    if points and not commas:
        return frame

    def convert(cell: str) -> str:
        if commas and not points and _DECIMAL_COMMA.fullmatch(cell):
            return cell.replace(",", ".")
        # A remark makes the cell unreadable, which is an error only if its column is used.
        doubtful = _GROUPED.fullmatch(cell) and (commas or separator == ";")
        return f"{cell} (a fraction, or thousands?)" if doubtful else cell

    return frame.map(convert)
