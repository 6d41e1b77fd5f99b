"""`run_filter`, and the filtered and smoothed states that it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.data.table import Data
from jaxssm.data.times import time_text
from jaxssm.filters import loop
from jaxssm.filters.estimator import Estimate
from jaxssm.filters.likelihood import filter_seed, prepare
from jaxssm.filters.protocol import Filter
from jaxssm.filters.smoothing import smoothed_paths
from jaxssm.models.binding import Bound, report
from jaxssm.models.model import Model
from jaxssm.results import conversions
from jaxssm.results.labels import Names, as_html, flattened, percent, time_index
from jaxssm.runtime.arrays import float_type, is_traced, ordered, take
from jaxssm.runtime.errors import ModelError, number_between, warn, whole_number


@dataclass(frozen=True, repr=False, eq=False)
class Filtered:
    """One run of a filter. States are NaN from the row at which every particle died.

    Attributes:
        loglik: The log-likelihood estimate, which is the sum of `terms`, one per row.
        ess: The effective sample size at each row, before resampling.
        mean, sd: Of each state given the data so far, by name, with one entry per row.
        quantiles: Likewise, of shape (levels, rows).
        paths: Trajectories given all the data, by name, of shape (paths, rows).
        widths: ABC's kernel widths, by column, with one entry per row.
        approximate: Whether an adaptive width makes all this approximate.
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
        """One row per time, with the ESS and every state's summaries."""
        parts = {"mean": self.mean, "sd": self.sd}
        parts |= {
            percent(level): take(dict(self.quantiles), i) for i, level in enumerate(self.levels)
        }
        columns = {"loglik": self.terms, "ess": self.ess}
        tables = {label: flattened(part, 1) for label, part in parts.items()}
        columns |= {
            f"{name} {label}": tables[label][name] for name in tables["mean"] for label in tables
        }
        columns |= {f"{column} width": width for column, width in self.widths.items()}
        return pd.DataFrame(columns, time_index(self.times, self.dated))

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` over time, with "X mean", "X sd", "X quantiles" and "X paths"."""
        return conversions.from_filtered(self)

    def plot(self, names: Names = None, *, ax: Any = None) -> Any:
        """Each state's filtered mean and outermost quantiles, and up to 20 smoothed paths."""
        from jaxssm.results.plots.states import filtered

        return filtered(self, names, ax)

    def plot_widths(self, *, ax: Any = None) -> Any:
        """ABC's kernel width over time, one panel per column."""
        from jaxssm.results.plots.states import widths

        return widths(self, ax)

    def __repr__(self) -> str:
        hardest = time_text(self.times[self.ess.argmin()], self.dated)
        return (
            f"{self.filter} over {len(self.times)} rows\n"
            f"  log-likelihood: {self.loglik:.3f}{' (approximate)' * self.approximate}\n"
            f"  lowest ESS: {self.ess.min():.1f}, at {hardest}"
        )

    def _repr_html_(self) -> str:
        return as_html(repr(self), self.to_frame())


def run_filter(
    key: Any,
    model: Model,
    data: Data,
    params: Mapping[str, Any] | None = None,
    *,
    filter: Filter | None = None,
    paths: int = 0,
    quantiles: Sequence[float] = (0.025, 0.5, 0.975),
) -> Filtered:
    """Filter the data at fixed parameters.

    Each of the `paths` smoothed trajectories comes from a further, independent run.
    """
    seed, bound = filter_seed(key), Bound.of(model, params, {}, "params")
    paths = whole_number("paths", paths, 0)
    if is_traced((seed, bound.fixed)):
        raise ModelError("run_filter does not work under jit or vmap. Use loglik there.")
    levels = tuple(number_between("Each of quantiles", q, 0, 1) for q in np.ravel(quantiles))
    estimator = prepare(seed, bound, data, filter, {}, 1, 1)
    shared = estimator.rows, np.array(levels, float_type())
    batch = seed.keys(1), bound.params({}, 1)
    tally, history = loop.describe(estimator.settings, shared, batch, estimator.layout)
    terms, ess, summaries, widths = take(history, 0)
    summaries = ordered(summaries, bound.process.state_order)
    found, smoothed, trouble, given_up = Estimate.of(tally), {}, tally.trouble, tally.given_up
    if paths and np.isfinite(found.loglik[0]):
        states, runs = smoothed_paths(
            estimator, seed.child("paths"), bound.params({}, paths), paths
        )
        trouble, given_up = np.append(trouble, runs.trouble), np.append(given_up, runs.given_up)
        alive = np.isfinite(runs.loglik)
        smoothed = {n: np.asarray(a)[alive, :, 0] for n, a in bound.process.visible(states).items()}
        if not alive.all() or runs.loglik.var() > 3:
            warn(
                f"{estimator.filter} is too noisy for these data, so the {alive.sum()} smoothed "
                "paths are biased. Use more particles, or filter=None."
            )
    report(bound.process, trouble, given_up, "particle", "got weight zero")
    if paths and not smoothed:
        row = data._row_name(found.dead_row[0])
        warn(f"There are no smoothed paths, since every particle died at row {row}.")
    return Filtered(
        times=data.times,
        dated=data.dated,
        filter=estimator.filter,
        loglik=float(found.loglik[0]),
        terms=terms,
        ess=ess,
        mean={name: summary.mean for name, summary in summaries.items()},
        sd={name: summary.sd for name, summary in summaries.items()},
        levels=levels,
        quantiles={name: summary.quantiles.swapaxes(0, 1) for name, summary in summaries.items()},
        paths=smoothed,
        widths=widths or {},
        approximate=estimator.filter.approximation is not None,
    )
