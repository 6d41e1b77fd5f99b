"""`Filtered`: the filtered and smoothed states that `run_filter` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.data.time.conversion import time_text
from jaxssm.filters.protocol import Filter
from jaxssm.presentation.conversions import labelled, to_dataset
from jaxssm.presentation.labels import Names, as_html, flattened, percent, time_index
from jaxssm.runtime.arrays import take
from jaxssm.runtime.errors import ModelError


@dataclass(frozen=True, repr=False, eq=False)
class Filtered:
    """One run of a filter. States are NaN from the row at which every particle died.

    Attributes:
        times: The times of the rows of data.
        dated: Whether `times` are dates, as days since 1970.
        filter: The filter that was used.
        loglik: The log-likelihood estimate, which is the sum of `terms`.
        terms: The log-likelihood of each row, given the rows before it.
        ess: The effective sample size at each row, before resampling.
        mean: Each state's mean given the data so far, by name, with one entry per row.
        sd: Each state's standard deviation, in the same form.
        levels: The probabilities at which `quantiles` are taken.
        quantiles: Each state's quantiles given the data so far, of shape (levels, rows).
        paths: Trajectories given all the data, by name, of shape (paths, rows).
        widths: ABC's kernel widths, by column, with one entry per row.
        approximate: Whether all this is approximate, as under `LinearNoise` or an adaptive width.
    """

    times: np.ndarray
    dated: bool
    filter: Filter
    loglik: float
    terms: np.ndarray
    ess: np.ndarray
    mean: Mapping[str, np.ndarray]
    sd: Mapping[str, np.ndarray]
    levels: tuple[float, ...]
    quantiles: Mapping[str, np.ndarray]
    paths: Mapping[str, np.ndarray]
    widths: Mapping[str, np.ndarray]
    approximate: bool

    def to_frame(self) -> pd.DataFrame:
        """Convert the run to a table.

        Returns:
            A table with one row per time, which holds the ESS and every state's summaries.
        """
        parts = {"mean": self.mean, "sd": self.sd}
        parts |= {percent(level): take(self.quantiles, i) for i, level in enumerate(self.levels)}
        columns = {"loglik": self.terms, "ess": self.ess}
        tables = {label: flattened(part, 1) for label, part in parts.items()}
        columns |= {
            f"{name} {label}": tables[label][name] for name in tables["mean"] for label in tables
        }
        columns |= {f"{column} width": width for column, width in self.widths.items()}
        return pd.DataFrame(columns, time_index(self.times, self.dated))

    def to_xarray(self) -> Any:
        """Convert the run for xarray.

        Returns:
            An `xarray.Dataset` over time. For a state X it has "X mean", "X sd", "X quantiles" and
                "X paths".
        """
        coords: dict[str, Any] = {"time": time_index(self.times, self.dated)}
        variables = labelled({"loglik": self.terms, "ess": self.ess}, ("time",))
        variables |= labelled(self.mean, ("time",), " mean")
        variables |= labelled(self.sd, ("time",), " sd")
        variables |= labelled(self.widths, ("time",), " width")
        if self.levels:
            coords["level"] = list(self.levels)
            variables |= labelled(self.quantiles, ("level", "time"), " quantiles")
        if self.paths:
            coords["path"] = np.arange(len(next(iter(self.paths.values()))))
            variables |= labelled(self.paths, ("path", "time"), " paths")
        return to_dataset(variables, coords).assign_attrs(filter=str(self.filter))

    def plot(self, names: Names = None, *, ax: Any = None) -> Any:
        """Plot each state's filtered mean and outermost quantiles, and up to 20 smoothed paths.

        Args:
            names: The states to plot. By default all are plotted.
            ax: The Matplotlib Axes to draw on, one for each panel. By default a new figure is made.

        Returns:
            The Axes, or an array of them if there are several panels.
        """
        from jaxssm.presentation.plots.states import filtered

        summaries = self.mean, self.sd, self.levels, self.quantiles
        return filtered(self.times, self.dated, *summaries, self.paths, names, ax)

    def plot_widths(self, *, ax: Any = None) -> Any:
        """Plot ABC's kernel width over time, with one panel per column.

        Args:
            ax: The Matplotlib Axes to draw on, one for each panel. By default a new figure is made.

        Returns:
            The Axes, or an array of them if there are several panels.
        """
        from jaxssm.presentation.plots.states import widths

        if not self.widths:
            raise ModelError(
                f"{type(self.filter).__name__} has no kernel, so there are no widths to plot. They "
                "come from run_filter(..., filter=ABC(particles))."
            )
        return widths(self.times, self.dated, self.widths, ax)

    def __repr__(self) -> str:
        hardest = time_text(self.times[self.ess.argmin()], self.dated)
        lowest = f"\n  lowest ESS: {self.ess.min():.1f}, at {hardest}" * (self.filter.particles > 1)
        return (
            f"{self.filter} over {len(self.times)} rows\n"
            f"  log-likelihood: {self.loglik:.3f}{' (approximate)' * self.approximate}{lowest}"
        )

    def _repr_html_(self) -> str:
        return as_html(repr(self), self.to_frame())
