"""`Data`: columns of observations at known times."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.data.cells import Place, to_cells, to_numbers
from jaxssm.data.headers import ASK_FOR_TIME, find_column, time_column
from jaxssm.data.times import as_times, spot_dates, time_text, to_dates
from jaxssm.runtime.errors import DataError, suggest


class Data:
    """Observations at known times. NaN means missing, cell by cell.

    Times are numbers or dates. Rows are sorted by time, and rows that share a time are replicate
    observations of one state. A column that does not hold numbers is an error only once something
    asks for it.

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
        self._fill(*as_times(times), columns, rows=None)

    def _fill(
        self, times: np.ndarray, dated: bool, columns: Mapping[str, Any], rows: Sequence[int] | None
    ) -> None:
        order = np.argsort(times, kind="stable")
        self._times, self._dated = _frozen(times[order]), dated
        self._row_numbers = order + 1 if rows is None else np.asarray(rows)[order]
        # An unreadable column is kept as the message that asking for it raises.
        self._columns: dict[str, np.ndarray | str] = {}
        for name, values in columns.items():
            cells = to_cells(values)
            if cells.shape != order.shape:
                raise DataError(
                    f"Column {name!r} has shape {cells.shape}, but there are {len(order)} "
                    "times. Give one value per time, with NaN where it is missing."
                )
            try:
                numbers = to_numbers(cells, Place(f"column {name!r}", rows))
                self._columns[str(name)] = _frozen(numbers[order])
            except DataError as error:
                self._columns[str(name)] = str(error)

    @classmethod
    def from_frame(
        cls, frame: pd.DataFrame, time: str | None = None, *, dayfirst: bool | None = None
    ) -> "Data":
        """Take the times from the column or index named `time`.

        By default that is the one called "time" or "t", else one of dates or with a name such as
        "day", else a named index, else the first column. `dayfirst` settles dates like 01/02/2024.
        """
        if not isinstance(frame, pd.DataFrame):
            raise DataError(f"from_frame takes a pandas DataFrame, not {type(frame).__name__}.")
        columns = [(name, frame.iloc[:, i]) for i, name in enumerate(frame.columns)]
        timed = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
        levels = [
            (name or "date", frame.index.get_level_values(level))
            for level, name in enumerate(frame.index.names)
            if (name or timed) and str(name or "date") not in frame.columns
        ]
        return from_columns([*levels, *columns], time, dayfirst)

    @property
    def times(self) -> np.ndarray:
        """Sorted, in float64. Dates are days since 1970-01-01."""
        return self._times

    @property
    def dated(self) -> bool:
        """Whether the times were given as dates."""
        return self._dated

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self._columns)

    def __len__(self) -> int:
        return len(self._times)

    def __contains__(self, column: object) -> bool:
        return isinstance(column, str) and find_column(column, self._columns) is not None

    def __getitem__(self, index: str | slice) -> Any:
        if isinstance(index, slice):
            return self._rows(np.sort(np.arange(len(self))[index]))
        if not isinstance(index, str):
            raise DataError("Index Data by a column's name or by a slice of rows, as in data[:10].")
        name = find_column(index, self._columns)
        if name is None:
            raise DataError(f"The data have no column {index!r}. {suggest(index, self._columns)}")
        cells = self._columns[name]
        if isinstance(cells, str):
            raise DataError(cells)
        return cells

    def _rows(self, rows: np.ndarray) -> "Data":
        if not len(rows):
            raise DataError(f"That slice holds none of the {len(self)} rows. Keep at least one.")
        part = copy.copy(self)
        part._times, part._row_numbers = _frozen(self._times[rows]), self._row_numbers[rows]
        part._columns = {
            name: cells if isinstance(cells, str) else _frozen(cells[rows])
            for name, cells in self._columns.items()
        }
        return part

    def _row_name(self, index: int) -> str:
        """For messages: the row's number as it was given, before any sorting, and its time."""
        return f"{self._row_numbers[index]} ({time_text(self._times[index], self._dated)})"

    def to_frame(self) -> pd.DataFrame:
        """The numeric columns, indexed by time or date."""
        numeric = {name: c for name, c in self._columns.items() if not isinstance(c, str)}
        times = to_dates(self._times) if self._dated else self._times
        return pd.DataFrame(numeric, index=pd.Index(times, name="time"))

    def __repr__(self) -> str:
        lines = [f"Data with {len(self)} rows", self.to_frame().to_string(max_rows=10)]
        lines += [f"Set aside: {c}" for c in self._columns.values() if isinstance(c, str)]
        return "\n".join(lines)


def from_columns(
    named: Iterable[tuple[Any, Any]],
    time: str | None,
    dayfirst: bool | None,
    rows: Sequence[int] | None = None,
) -> Data:
    """Data from (name, cells) pairs that include the times. `rows` numbers the rows in errors."""
    columns: dict[str, np.ndarray] = {}
    for name, values in named:
        if str(name).strip() in columns:
            raise DataError(f"Two columns are called {name!r}. Rename one of them.")
        columns[str(name).strip()] = to_cells(values)
    if not any(map(len, columns.values())):
        raise DataError("The table is empty. It needs a column of times and at least one row.")
    chosen = time_column(columns) if time is None else find_column(str(time), columns)
    if time is not None and chosen is None:
        raise DataError(f"There is no column {time!r} for the times. {suggest(time, columns)}")
    name = chosen or next(iter(columns))
    cells = columns.pop(name)
    try:
        times, dated = as_times(cells, f"the time column {name!r}", dayfirst=dayfirst, rows=rows)
    except DataError as error:
        raise DataError(f"{error} {ASK_FOR_TIME}" if chosen is None else str(error)) from None
    if chosen is None and not dated and (np.diff(times) < 0).any():
        raise DataError(
            f"No column is called 'time', and the first, {name!r}, is not in order. {ASK_FOR_TIME}"
        )
    if not dated:
        times, dated = spot_dates(times, name)
    data = Data.__new__(Data)
    data._fill(times, dated, columns, rows)
    return data


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
