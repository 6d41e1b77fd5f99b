"""Turning a column's cells into numbers, without guessing."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.runtime.errors import DataError

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-"})
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}.*")


def to_numbers(cells: Any, label: str) -> np.ndarray:
    """A float64 copy, with NaN for missing cells."""
    if np.ma.isMaskedArray(cells):
        cells = np.where(np.ma.getmaskarray(cells), None, cells.data)
    array = np.asarray(cells)
    if array.dtype.kind in "biuf":
        numbers = array.astype(np.float64)
    else:
        numbers = np.array([_number(cell, row, label) for row, cell in enumerate(array, 1)])
    if np.isinf(numbers).any():
        row = np.isinf(numbers).argmax() + 1
        raise DataError(f"Row {row} of {label} is infinite. Correct it, or leave it blank.")
    return numbers


def _number(cell: Any, row: int, label: str) -> float:
    if pd.isna(cell):
        return np.nan
    text = str(cell).strip().replace("\N{MINUS SIGN}", "-")
    if text.lower() in MISSING:
        return np.nan
    dated = isinstance(cell, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64)
    if NUMBER.fullmatch(text) and not dated:
        return float(text)
    if dated or _DATE.fullmatch(text):
        cure = "Write dates as numbers, such as days since the start."
    else:
        cure = "Write a plain number such as 1234.5, or leave the cell blank."
    raise DataError(f"Row {row} of {label} holds {text!r}, which is not a number. {cure}")
