"""States and observations given the data, at any times, for many parameter draws."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxssm.data.table import Data
from jaxssm.filters import tuning
from jaxssm.filters.estimator import Estimator
from jaxssm.filters.protocol import Filter
from jaxssm.filters.smoothing import smoothed_paths
from jaxssm.models.binding import Bound, report
from jaxssm.models.paths import observe_paths
from jaxssm.models.rows import Row, cells, ordered_times
from jaxssm.results.simulation import Simulation
from jaxssm.runtime.arrays import Array, Tree, take
from jaxssm.runtime.errors import DataError, warn
from jaxssm.runtime.layout import Layout
from jaxssm.runtime.random import Seed

# One path from a filter is biased by an amount that falls with the filter's variance.
_VARIANCE = 0.5
_FEWEST_PARTICLES = 256


def predict(
    seed: Seed,
    bound: Bound,
    data: Data,
    draws: Mapping[str, Array],
    filter: Filter | None,
    times: Any,
    advance: Callable[[int], Any],
) -> Simulation:
    """One path per draw: the filter crosses the data and blank rows at the other times."""
    paths = len(next(iter(draws.values())))
    process, params = bound.process, bound.params(draws, paths)
    times, dated = (data.times, data.dated) if times is None else ordered_times(times)
    clock = bound.model._clock
    wanted = clock.read_request(times, dated)
    rows, merged = _merged(bound, data, wanted)

    filters = tuning.candidates(process, _FEWEST_PARTICLES) if filter is None else (filter,)
    estimator = Estimator(process, rows, filters[0], bound.shapes, 48)
    if estimator.can_grow:
        # Blank rows within the data shorten what a guided filter can see, and add to its noise.
        ends = clock.read(data.times, data.dated, "The times")
        splits = np.setdiff1d(wanted[(wanted > clock.start) & (wanted < ends[-1])], ends)
        if filter is None or splits.size:
            key, points = seed.child("tuning"), min(8, paths)
            filter = tuning.choose(estimator, filters, key, params, points, 2 * _VARIANCE).filter
        estimator = estimator.using(filter.resized(max(2 * filter.particles, _FEWEST_PARTICLES)))
    states, runs = smoothed_paths(estimator, seed.child("paths"), params, paths, advance)

    chosen = np.searchsorted(merged, wanted)
    states = _at_rows(states, rows, chosen)
    batch = seed.child("observe").keys(paths), params, states
    found = observe_paths(process, take(rows, chosen), batch, Layout.plan(paths, 1))
    complete = np.isfinite(runs.loglik)
    trouble = np.maximum(runs.trouble, np.where(complete, found.status, 0))
    report(
        process, trouble, runs.given_up, "particle", "got weight zero, so the paths may be biased"
    )
    if not complete.all():
        warn(
            f"For {np.sum(~complete)} of {paths} draws no particle matched the data, as .complete "
            "shows. Give predict a filter with more particles."
        )
    states, observations = found.in_order(process)
    return Simulation(times, states, observations, complete, dated)


def _merged(bound: Bound, data: Data, wanted: np.ndarray) -> tuple[Row, np.ndarray]:
    """The data's table with blank rows at the other times, and its times."""
    own = bound.rows(data)
    times = bound.model._clock.read(data.times, data.dated, "The times")
    extra = np.setdiff1d(wanted, times)
    if bound.process.stepwise:
        extra = _steps_to(extra, times, bound.model._clock.start)
    both = np.concatenate([times, extra])
    order = np.argsort(both, kind="stable")
    of_data = np.flatnonzero(order < len(times))
    blank = np.full(len(both) - len(times), np.nan)
    columns = {name: np.concatenate([data[name], blank])[order] for name in bound.process.columns}
    resets = {}
    for key, reset in own.resets.items():
        # A tally runs on through the blank rows that split a window of the data.
        resets[key] = np.arange(len(both)) > of_data[-1]
        resets[key][np.concatenate([[0], of_data[:-1] + 1])] = reset
    rows = bound.rows_at(both[order], dated=False, checked=True)
    return rows._replace(cells=cells(columns), resets=resets), both[order]


def _steps_to(wanted: np.ndarray, times: np.ndarray, start: float) -> np.ndarray:
    """For a model that takes one step per row: a row at every step up to those wanted."""
    gaps, later = np.diff(times, prepend=start), wanted[wanted != start]
    if not later.size:
        return wanted
    step = np.median(gaps[gaps > 0]) if gaps.any() else 1.0
    counts = np.round((later - times[-1]) / step).astype(int)
    off = (counts < 1) | (np.abs(times[-1] + counts * step - later) > 1e-6 * step)
    if off.any():
        raise DataError(
            "The model's transition ignores dt, so it has a state only at the data's times and "
            f"then every {step:g}, but not at t = {later[off][0]:g}. Ask for those times."
        )
    between = np.setdiff1d(np.arange(1, counts.max()), counts)
    return np.concatenate([wanted, times[-1] + between * step])


def _at_rows(states: Tree, rows: Row, chosen: np.ndarray) -> Tree:
    """The states at the chosen rows, with tallies counted from one to the next."""
    picked = take(states, np.s_[:, chosen])
    for key, reset in rows.resets.items():
        tally = states[key]
        before = np.where(reset[:, None], 0, np.roll(tally, 1, axis=1))
        wide = np.int64 if tally.dtype.kind == "i" else np.float64
        total = np.cumsum(tally - before, axis=1, dtype=wide)
        # The first window opens where the data's own does, which may be several blank rows back.
        windows = tally[:, chosen[:1]], np.diff(total[:, chosen], axis=1)
        picked[key] = np.concatenate(windows, axis=1).astype(tally.dtype)
    return picked
