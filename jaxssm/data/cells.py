"""Turning a column's cells into numbers, without guessing."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from jaxssm.runtime.errors import DataError

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "-", "--", "."}
    | {"\N{EN DASH}", "\N{EM DASH}"}
)
NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_TRUTH = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True)
class Doubtful:
    """A cell that a reader could not settle. It is an error only if its column is used."""

    text: str
    problem: str


class Place(NamedTuple):
    """What an error calls a column, and the numbers of its rows if they come from a file."""

    label: str
    rows: Sequence[int] | None = None
    single: bool = False

    def fail(self, index: int, problem: str) -> NoReturn:
        """Raise a `DataError` that names the cell at `index` and its problem."""
        row = index + 1 if self.rows is None else self.rows[index]
        raise DataError(f"{self.label if self.single else f'Row {row} of {self.label}'} {problem}")


def to_cells(values: Any) -> np.ndarray:
    """Convert values to an array in which a mix of numbers and text keeps its types."""
    if np.ma.isMaskedArray(values):
        cells = values.data.astype(object)
        cells[np.ma.getmaskarray(values)] = None
        return cells
    if hasattr(values, "dtype"):
        return np.asarray(values)
    cells = np.array(values, dtype=object)
    return cells.astype(np.float64) if set(map(type, cells.flat)) <= {int, float} else cells


def is_missing(cell: Any) -> bool:
    return cell.strip().lower() in MISSING if isinstance(cell, str) else pd.isna(cell) is True


def to_numbers(cells: np.ndarray, place: Place) -> np.ndarray:
    """Convert cells to a new float64 array, with NaN for those that are missing."""
    if cells.dtype.kind in "biuf":
        numbers = cells.astype(np.float64)
    else:
        numbers = np.array([_parse_number(cell, index, place) for index, cell in enumerate(cells)])
    if np.isinf(numbers).any():
        place.fail(int(np.isinf(numbers).argmax()), "is infinite. Correct it, or leave it blank.")
    return numbers


def _parse_number(cell: Any, index: int, place: Place) -> float:
    if isinstance(cell, Doubtful):
        place.fail(index, f"holds {cell.text!r}, {cell.problem}")
    if is_missing(cell):
        return np.nan
    text = str(cell).strip().replace("\N{MINUS SIGN}", "-")
    if NUMBER.fullmatch(text) or text.lower().lstrip("+-") == "inf":
        return float(text)
    if text.lower() in _TRUTH:
        return _TRUTH[text.lower()]
    if text.startswith(("<", ">", "\N{LESS-THAN OR EQUAL TO}", "\N{GREATER-THAN OR EQUAL TO}")):
        problem = "a limit and not a value. Write one number, or leave the cell blank as missing."
    else:
        problem = "not a number. Write a plain one such as 1234.5, or leave the cell blank."
    place.fail(index, f"holds {text[:60]!r}, which is {problem}")
