"""From a file's bytes to rows of cells: encodings, separators and Excel workbooks."""

import codecs
import csv
import io
import re
import zipfile
from typing import Any, TypeAlias

from jaxssm.data.cells import Doubtful
from jaxssm.runtime.errors import DataError
from jaxssm.runtime.optional import require

# These are the rows that hold anything, by their number in the file.
Rows: TypeAlias = dict[int, list[Any]]

WORKBOOK_MARK = b"PK\x03\x04"
_OLD_WORKBOOK_MARK = b"\xd0\xcf\x11\xe0"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAVE_AGAIN = "Save the table as CSV or as an .xlsx workbook."


def decode(content: bytes, encoding: str | None) -> str:
    """Decode a file by `encoding`, else by its byte order mark, else as UTF-8 or cp1252."""
    if content.startswith(_OLD_WORKBOOK_MARK):
        raise DataError(f"This is an old or password-protected workbook. {_SAVE_AGAIN}")
    marked = next((n for mark, n in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    if marked is None and 0 in content[:2]:
        marked = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding or marked or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding or marked:
            raise DataError(
                f"The file cannot be read as {encoding or marked} ({error}). Name its encoding, as "
                "in encoding='cp1251', or save it as UTF-8."
            ) from None
        # Digits are the same in every code page, so a wrong guess can only misspell a name.
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise DataError(f"The file is not text. {_SAVE_AGAIN}")
    return text


def text_lines(text: str) -> list[str]:
    """Split text into lines, without the invisible marks that editors leave in it."""
    text = re.sub("[\N{BYTE ORDER MARK}\N{ZERO WIDTH SPACE}\x1a]", "", text)
    return re.split(r"\r\n|\r|\n", text)


def split(lines: list[str], separator: str) -> Rows:
    """Split lines into cells at the separator, and leave out the empty rows."""
    if separator == " ":
        lines = [line.expandtabs().strip() for line in lines]
        # A comment mark stays with its first word, so that it is not counted as a column.
        lines = [re.sub(r'^# +([^\s"]+)', r'"# \1"', line) for line in lines]
    # A last, empty line is a row of its own unless an open quote swallows it.
    ended = (f"{line}\n" for line in [*lines, ""])
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True)
    rows: Rows = {}
    start = 1
    try:
        for cells in reader:
            rows[start] = [cell.strip() for cell in cells]
            start = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Row {start} is not CSV ({error}). Check its quotes.") from None
    if rows[max(rows)]:
        raise DataError(f"Row {max(rows)} opens a quote that never ends. Close it, or remove it.")
    return {row: cells for row, cells in rows.items() if any(cells)}


def read_sheets(content: bytes) -> dict[str, Rows]:
    """Return the rows of each sheet of a workbook, by the sheet's name."""
    openpyxl = require("openpyxl", "Reading Excel files")
    try:
        # In this mode openpyxl visits only the cells that the file holds.
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only)
            for only in (True, False)
        )
        return {
            sheet.title: _sheet_rows(sheet, formulas[sheet.title]) for sheet in values.worksheets
        }
    except (zipfile.BadZipFile, KeyError, OSError, ValueError, SyntaxError):
        raise DataError(f"This is an archive or a damaged workbook. {_SAVE_AGAIN}") from None


def _sheet_rows(values: Any, formulas: Any) -> Rows:
    """Return the rows of a sheet, given once with its saved values and once with formulas."""
    # The size that a sheet declares includes empty cells that only have a format.
    values.reset_dimensions()
    formulas.reset_dimensions()
    rows = {}
    for row, (saved, written) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        cells = list(map(_cell_value, saved, written))
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows[row] = cells
    return rows


def _cell_value(cell: Any, written: Any) -> Any:
    """Return a cell's saved value, or `Doubtful` for a formula that has none."""
    if cell.value is None and cell.data_type == "n" and written.data_type == "f":
        problem = "a formula with no saved result. Open the workbook in Excel and save it again."
        return Doubtful(str(written.value), problem)
    if isinstance(cell.value, str):
        return cell.value.strip()
    return "" if cell.value is None else cell.value
