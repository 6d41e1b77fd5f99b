"""Plots of simulated paths and filtered states."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxssm.presentation.labels import Arrays, Names, flattened, percent
from jaxssm.presentation.plots import style
from jaxssm.presentation.plots.panels import Panels, chosen
from jaxssm.runtime.arrays import Array
from jaxssm.runtime.errors import ModelError

# More lines than this are a blur.
_MOST_PATHS = 20


def simulated(
    times: np.ndarray,
    dated: bool,
    series: Arrays,
    complete: Array,
    names: Names,
    ax: Any,
    points: Mapping[str, tuple[np.ndarray, np.ndarray]],
) -> Any:
    """Plot the complete simulated paths, with their median and bands if there are many."""
    series, complete = flattened(series, 2), np.asarray(complete)
    labels = chosen(names, series, "state or column")
    if not complete.any():
        raise ModelError(
            "Every path was given up before its end, so there is none to plot. The warning that "
            "came with this result names the setting to raise."
        )
    panels = Panels.for_series(ax, len(labels))
    for panel, label in zip(panels.flat, labels, strict=True):
        x = style.time_axis(panel, times, dated)
        paths = series[label][complete]
        shown = paths[:_MOST_PATHS]
        name = f"{len(shown)} of {len(complete):,} paths" if len(shown) < len(complete) else None
        if len(paths) > _MOST_PATHS:
            style.fan(panel, x, paths)
            style.line(panel, x, shown, name, color=style.GREY, lw=0.5, alpha=0.4, zorder=1.5)
        else:
            style.line(panel, x, shown, name, lw=1.2, alpha=len(shown) ** -0.35)
        if paths.min() < 0 < paths.max():
            panel.axhline(0, color=style.GREY, lw=0.8)
        if label in points:
            style.data_points(panel, *points[label], dated)
            # Vague priors reach far above any data, which must still be seen.
            size = np.nanmax(np.abs(points[label][1]), initial=0)
            if np.quantile(paths, 0.95, axis=0).max() > 20 * size > 0:
                panel.set_yscale("symlog", linthresh=1 if paths.dtype.kind == "i" else size / 100)
                panel.set_ylim(bottom=min(0, paths.min()))
        style.value_axis(panel, "y", label, whole=paths.dtype.kind == "i")
    return panels.finish()


def filtered(
    times: np.ndarray,
    dated: bool,
    mean_by_state: Arrays,
    sd_by_state: Arrays,
    levels: tuple[float, ...],
    quantiles: Arrays,
    paths: Arrays,
    names: Names,
    ax: Any,
) -> Any:
    """Plot each state's filtered mean with a band, and any smoothed paths."""
    means, sds = flattened(mean_by_state, 1), flattened(sd_by_state, 1)
    quantiles, paths = flattened(quantiles, 2), flattened(paths, 2)
    labels = chosen(names, means, "state")
    if all(np.isnan(mean).all() for mean in means.values()):
        raise ModelError(
            "Every particle died at the first row, so there are no states to plot. Use more "
            "particles, or check the parameters."
        )
    panels = Panels.for_series(ax, len(labels))
    for panel, label in zip(panels.flat, labels, strict=True):
        x, mean = style.time_axis(panel, times, dated), means[label]
        style.line(panel, x, mean, "filtered mean", zorder=3)
        if len(set(levels)) > 1:
            low, high = quantiles[label][[np.argmin(levels), np.argmax(levels)]]
            style.band(panel, x, low, high, f"{percent(min(levels))} to {percent(max(levels))}")
        else:
            style.band(panel, x, mean - 2 * sds[label], mean + 2 * sds[label], "mean ± 2 sd")
        if len(shown := paths.get(label, mean[:0])[:_MOST_PATHS]):
            alpha = len(shown) ** -0.3
            style.line(panel, x, shown, "smoothed paths", color=style.RED, lw=0.7, alpha=alpha)
        if (dead := np.isnan(mean)).any():
            panel.axvline(x[dead.argmax()], color=style.GREY, ls=":", label="all particles died")
        style.value_axis(panel, "y", label)
    return panels.finish()


def widths(times: np.ndarray, dated: bool, by_column: Arrays, ax: Any) -> Any:
    """Plot the width of the ABC kernel for each column over time."""
    panels = Panels.for_series(ax, len(by_column))
    for panel, (column, values) in zip(panels.flat, by_column.items(), strict=True):
        x, present = style.time_axis(panel, times, dated), ~np.isnan(values)
        style.line(panel, x[present], values[present], None, marker="o", markersize=3)
        log = style.spans_decades(values)
        style.value_axis(panel, "y", f"kernel width\n{column}", log)
        if not log and present.any():
            panel.set_ylim(0, 1.08 * values[present].max())
    return panels.finish()
