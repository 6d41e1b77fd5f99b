"""`Data`: columns of observations at known times."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.data.cells import to_numbers
from jaxssm.runtime.errors import DataError, suggest


class Data:
    """Observations at known times. NaN means missing, cell by cell.

    Rows are sorted by time, and rows that share a time are replicate observations of one state.
    A column that does not hold numbers is an error only once something asks for it.

    >>> data = Data([1, 2, 4], {"cases": [3, None, 8]})
    >>> data["cases"]
    array([ 3., nan,  8.])
    >>> data[:2].times
    array([1., 2.])
    """

    def __init__(self, times: Any, columns: Mapping[str, Any]) -> None:
        if not isinstance(columns, Mapping):
            raise DataError(
                "Data takes the times and a dict of columns, as in Data([1, 2], {'cases': [3, 5]})."
                " For a DataFrame use Data.from_frame."
            )
        unsorted = read_times(times)
        order = np.argsort(unsorted, kind="stable")
        self._times = _frozen(unsorted[order])
        self._columns: dict[str, np.ndarray | str] = {}
        for name, cells in columns.items():
            if np.shape(cells) != order.shape:
                raise DataError(
                    f"Column {name!r} has shape {np.shape(cells)}, but there are {len(order)} "
                    "times. Give one value per time, with NaN where it is missing."
                )
            try:
                self._columns[str(name)] = _frozen(to_numbers(cells, f"column {name!r}")[order])
            except DataError as error:
                self._columns[str(name)] = str(error)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, time: str | None = None) -> "Data":
        """Take the times from the column or index named `time`.

        By default that is the one called "time" or "t", else a named index, else the first column.
        """
        if not isinstance(frame, pd.DataFrame):
            raise DataError(f"from_frame takes a pandas DataFrame, not {type(frame).__name__}.")
        if frame.index.name is not None and frame.index.name not in frame.columns:
            frame = frame.reset_index()
        names = [str(name).strip() for name in frame.columns]
        for name in names:
            if names.count(name) > 1:
                raise DataError(f"Two columns are called {name!r}. Rename one of them.")
        columns = {name: frame.iloc[:, i] for i, name in enumerate(names)}
        if time is None:
            time = _time_column(columns)
        elif time not in columns:
            raise DataError(f"There is no column {time!r} for the times. {suggest(time, names)}")
        return cls(read_times(columns.pop(time), f"the time column {time!r}"), columns)

    @property
    def times(self) -> np.ndarray:
        return self._times

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self._columns)

    def __len__(self) -> int:
        return len(self._times)

    def __contains__(self, column: object) -> bool:
        return column in self._columns

    def __getitem__(self, index: str | slice) -> Any:
        if isinstance(index, slice):
            part = Data(self._times[index], {})
            for name, cells in self._columns.items():
                rows = np.sort(np.arange(len(self))[index])
                part._columns[name] = cells if isinstance(cells, str) else _frozen(cells[rows])
            return part
        if not isinstance(index, str):
            raise DataError("Index Data by a column's name or by a slice of rows, as in data[:10].")
        if index not in self._columns:
            raise DataError(f"The data have no column {index!r}. {suggest(index, self._columns)}")
        cells = self._columns[index]
        if isinstance(cells, str):
            raise DataError(cells)
        return cells

    def to_frame(self) -> pd.DataFrame:
        """The numeric columns, indexed by time."""
        numeric = {name: c for name, c in self._columns.items() if not isinstance(c, str)}
        return pd.DataFrame(numeric, index=pd.Index(self._times, name="time"))

    def __repr__(self) -> str:
        return f"Data with {len(self)} rows\n{self.to_frame().to_string(max_rows=10)}"


def read_times(times: Any, label: str = "the times") -> np.ndarray:
    if np.ndim(times) != 1 or not len(times):
        raise DataError(f"There are no rows: {label} must be a list of at least one number.")
    numbers = to_numbers(times, label)
    if np.isnan(numbers).any():
        row = np.isnan(numbers).argmax() + 1
        raise DataError(f"Row {row} of {label} is blank. Give it a time, or remove the row.")
    return numbers


def _time_column(columns: Mapping[str, pd.Series]) -> str:
    # A capital T is left alone, since it is a common name for a species.
    named = [name for name in columns if name.lower() == "time"] or ["t"] * ("t" in columns)
    if named:
        return named[0]
    if not columns:
        raise DataError("The table has no columns.")
    first = next(iter(columns))
    hint = "Say which column holds the times, with time='name'."
    try:
        times = read_times(columns[first], f"the first column, {first!r},")
    except DataError as error:
        raise DataError(f"{error} {hint}") from None
    if (np.diff(times) < 0).any():
        raise DataError(
            f"No column is called 'time', and the first, {first!r}, is not in order. {hint}"
        )
    return first


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
