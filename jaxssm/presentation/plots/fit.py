"""A posterior's predictions, drawn over the data."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np

from jaxssm.data.table import Data
from jaxssm.models.reaction_model.model import ReactionModel, gap_rule
from jaxssm.models.reaction_model.process import ReactionProcess
from jaxssm.models.shared.binding import BoundModel
from jaxssm.models.shared.process import Process
from jaxssm.observations.rows import ordered_times
from jaxssm.presentation.labels import Arrays, Names, flattened
from jaxssm.presentation.plots import style
from jaxssm.presentation.plots.panels import Panels, chosen
from jaxssm.runtime.errors import ModelError
from jaxssm.runtime.labels import entry_names

_MOST_PANELS = 120


class Predicted(Protocol):
    """Paths of shape (paths, times), as `Posterior.predict` gives them."""

    @property
    def states(self) -> Arrays: ...

    @property
    def observations(self) -> Arrays: ...

    @property
    def complete(self) -> Any: ...


def fit(
    bound: BoundModel,
    data: Data,
    predict: Callable[[np.ndarray], Predicted],
    times: Any,
    names: Names,
    ax: Any,
) -> Any:
    """Plot the median and bands of predicted paths over the data, and at any further `times`."""
    clock, columns = bound.clock, bound.process.columns
    # All times here are on the model's clock.
    rows = clock.read(data.times, data.dated, "The times")
    extra = rows[:0] if times is None else clock.read_request(*ordered_times(times))
    seen = np.any([~np.isnan(data[column]) for column in columns], axis=0)
    end = rows[seen].max(initial=clock.start)
    all_times = np.union1d(rows, extra)
    cache: dict[bytes, Predicted] = {}

    def predicted(grid: np.ndarray) -> Predicted:
        if grid.tobytes() not in cache:
            cache[grid.tobytes()] = predict(grid)
        return cache[grid.tobytes()]

    process = bound.process
    if names is None:
        labels = [*columns, *_entries(process, _drifting(process))]
    else:
        # A network names its states without a run, so a wrong name is caught before simulating.
        states = (
            _entries(process, process.state_order)
            if isinstance(process, ReactionProcess)
            else list(flattened(predicted(all_times).states, 2))
        )
        labels = chosen(names, dict.fromkeys([*columns, *states]), "column or state")
    if names is None and len(labels) > _MOST_PANELS:
        raise ModelError(
            f"{len(labels)} panels are too many to read. Choose some, as in "
            f"plot_fit(names={labels[:3]})."
        )
    if ax is not None:
        # This raises for a wrong number of Axes before the slow prediction.
        Panels.for_series(ax, len(labels))

    series = {}
    for label in labels:
        ends = _window_ends(bound, data, rows, label)
        grid = all_times if ends is None else np.union1d(ends, extra[extra > end])
        result = predicted(grid)
        if not np.any(result.complete):
            raise ModelError(
                "No path matched the data, so there is no fit to draw. Raise paths, or fit again "
                "with more particles."
            )
        values = flattened(result.observations if label in columns else result.states, 2)[label]
        note = None if ends is None else _forecast_window_note(grid, end, data.dated)
        series[label] = grid, values[np.asarray(result.complete)], note

    panels, origin = Panels.for_series(ax, len(labels)), data.times[0] - rows[0]
    for panel, (label, (grid, values, note)) in zip(panels.flat, series.items(), strict=True):
        if label in columns:
            present = ~np.isnan(data[label])
            x = style.time_axis(panel, data.times[present], data.dated)
            panel.plot(x, data[label][present], "o", color="k", ms=3, zorder=3, label="data")
        style.fan(panel, style.time_axis(panel, grid + origin, data.dated), values)
        if grid[-1] > end:
            # The line lies between the last value and the first forecast, so it crosses neither.
            start = style.time_axis(panel, (end + grid[grid > end][0]) / 2 + origin, data.dated)
            panel.axvline(start, color=style.GREY, linestyle=":", label="forecast begins")
        if note:
            panel.set_title(note, loc="right", fontsize="small")
        style.value_axis(panel, "y", label, whole=values.dtype.kind == "i")
    return panels.finish()


def _entries(process: Process, states: Iterable[str]) -> list[str]:
    return [entry for name in states for entry in entry_names(name, process.axes.get(name, ()))]


def _drifting(process: Process) -> list[str]:
    """Return the parameters that random events move."""
    if not isinstance(process, ReactionProcess):
        return []
    events = process.network.events + process.network.repeats
    moved = {name for event in events if event.is_random for name in event.targets}
    return [name for name in process.network.changed_parameters if name in moved]


def _forecast_window_note(grid: np.ndarray, end: float, dated: bool) -> str | None:
    """Return a note if the forecast's windows differ in length from the data's.

    Without it, the larger counts of longer windows could pass for a surge.
    """
    gaps, ahead = np.diff(grid), grid[1:] > end
    if ahead.all() or not ahead.any():
        return None
    before, after = np.median(gaps[~ahead]), np.median(gaps[ahead])
    if np.isclose(before, after, rtol=0.15):
        return None
    unit = " day(s)" * dated
    return f"counts per {before:.3g}{unit} in the data, per {after:.3g} in the forecast"


def _window_ends(bound: BoundModel, data: Data, rows: np.ndarray, label: str) -> np.ndarray | None:
    """Return the times at which an incidence column's windows end, or None for other labels.

    Only predictions over these same windows can be compared with the column's data.
    """
    model, process = bound.model, bound.process
    if not isinstance(process, ReactionProcess) or label not in dict(process.incidence):
        return None
    assert isinstance(model, ReactionModel)
    present = ~np.isnan(data[label])
    return rows[present] if gap_rule(model, label) == "accumulate" and present.any() else rows
