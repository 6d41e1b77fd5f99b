"""`Simulation`: the paths that `simulate` and `predict` return."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.data.table import Data
from jaxssm.data.time.conversion import to_dates
from jaxssm.presentation.conversions import labelled, to_dataset
from jaxssm.presentation.labels import (
    Names,
    as_html,
    flattened,
    interval_levels,
    percent,
    time_index,
)
from jaxssm.runtime.arrays import Array
from jaxssm.runtime.errors import DataError, ModelError, whole_number


@dataclass(frozen=True, repr=False, eq=False)
class Simulation:
    """Paths of a model. `states[name]` and `observations[column]` have shape (paths, times).

    `complete` is false for a path that was given up, whose later values mean nothing.
    """

    times: np.ndarray
    states: Mapping[str, Array]
    observations: Mapping[str, Array]
    complete: Array
    # Whether `times` are dates, as days since 1970.
    dated: bool = False

    def data(self, path: int = 0) -> Data:
        """One path's observations, ready to be fitted."""
        path = whole_number("path", path, 0, len(self.complete) - 1)
        if not self.observations:
            raise ModelError("The model observes nothing. Give it `observe`, or read .states.")
        if not self.complete[path]:
            raise DataError(f"Path {path} was given up before its end. Pick one that is .complete.")
        times = to_dates(self.times) if self.dated else self.times
        return Data(times, {column: values[path] for column, values in self.observations.items()})

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """Mean, sd, median and central interval of the complete paths, by name and time.

        `summary().loc["cases"]` is one column's or state's table. Names are as in `to_frame`.
        """
        levels, kept, tables = interval_levels(interval), np.flatnonzero(self.complete), {}
        if not kept.size:
            raise ModelError(
                "Every path was given up before its end, so there is none to summarise. The "
                "warning that came with this result names the setting to raise."
            )
        for name, values in flattened(self._series(), 2).items():
            paths = values[kept].astype(float)
            columns = {"mean": paths.mean(axis=0), "sd": paths.std(axis=0, ddof=int(kept.size > 1))}
            columns |= {percent(level): np.quantile(paths, level, axis=0) for level in levels}
            tables[name] = pd.DataFrame(columns, time_index(self.times, self.dated))
        return pd.concat(tables, names=["name"])

    def to_frame(self) -> pd.DataFrame:
        """One row per complete path and time. A column named like a state gets " observed"."""
        kept = np.flatnonzero(self.complete)
        index = pd.MultiIndex.from_product(
            [pd.Index(kept, name="path"), time_index(self.times, self.dated)]
        )
        series = flattened(self._series(), 2)
        return pd.DataFrame({name: values[kept].ravel() for name, values in series.items()}, index)

    def to_xarray(self) -> Any:
        """The complete paths as an `xarray.Dataset` over path and time, named as in `to_frame`."""
        kept = np.flatnonzero(self.complete)
        series = {name: np.asarray(values)[kept] for name, values in self._series().items()}
        coords = {"path": kept, "time": time_index(self.times, self.dated)}
        return to_dataset(labelled(series, ("path", "time")), coords)

    def plot(self, names: Names = None, *, ax: Any = None) -> Any:
        """The complete paths, one panel per state and column. Past 20, bands describe them all."""
        from jaxssm.presentation.plots.states import simulated

        return simulated(self.times, self.dated, self._series(), self.complete, names, ax)

    def _series(self) -> dict[str, Array]:
        observed = {
            f"{c} observed" if c in self.states else c: v for c, v in self.observations.items()
        }
        return {**self.states, **observed}

    def __repr__(self) -> str:
        return (
            f"Simulation of {len(self.complete):,} path(s) at {len(self.times):,} times\n"
            f"  states: {', '.join(self.states)}\n"
            f"  observations: {', '.join(self.observations) or 'none'}"
        )

    def _repr_html_(self) -> str:
        kept = np.flatnonzero(self.complete)
        if not len(kept):
            return as_html(f"{self}\nNo path is complete.", pd.DataFrame())
        means = {n: v[kept].mean(axis=0) for n, v in flattened(self._series(), 2).items()}
        table = pd.DataFrame(means, time_index(self.times, self.dated))
        note = f"\nMeans of the {len(kept):,} complete path(s):" * (len(self.complete) > 1)
        return as_html(f"{self}{note}", table)
