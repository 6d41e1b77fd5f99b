"""One-step-ahead checks: each cell's surprise over time, and the histogram of the PITs."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrik, ndtri

from jaxssm.data.time.conversion import as_times
from jaxssm.presentation.plots import style
from jaxssm.presentation.plots.panels import Panels

_MOST_NAMED, _BINS = 5, 10


def check(table: pd.DataFrame, ax: Any) -> Any:
    panels, cells = Panels(ax, 2, 2, (5.0, 3.4)), table.reset_index()
    series, histogram = panels.flat
    x, scores = style.time_axis(series, *as_times(cells["time"])), ndtri(cells["pit"].to_numpy())
    columns = cells["column"].unique()
    # Red is kept for the cells that stand out.
    colours = [colour for colour in style.COLOURS if colour != style.RED]
    for number, column in enumerate(columns):
        own, is_named = (cells["column"] == column).to_numpy(), 1 < len(columns) <= len(colours)
        colour, label = colours[number * is_named], column if is_named else None
        series.plot(
            x[own], scores[own], "o", ms=4 if len(cells) < 200 else 2, color=colour, label=label
        )
    series.axhspan(-1.96, 1.96, color=style.GREY, alpha=0.12, linewidth=0, label="95% expected")
    if (odd := cells["surprising"].to_numpy()).any():
        series.plot(x[odd], scores[odd], "o", ms=9, mfc="none", color=style.RED, label="surprising")
    names = [name for name in table.index.names if name != "time" and cells[name].nunique() > 1]
    for k in cells[odd].nsmallest(_MOST_NAMED, "log_score").index if names else ():
        text = ", ".join(str(cells.loc[k, name]) for name in names)
        series.annotate(
            text, (x[k], scores[k]), (7, -3), textcoords="offset points", fontsize="small"
        )
    style.value_axis(series, "y", "sds from the prediction")

    counts, edges = np.histogram(cells["pit"], _BINS, (0, 1))
    histogram.stairs(counts, edges, fill=True, color=style.BLUE, alpha=0.55)
    low, high = np.ceil(bdtrik([0.025, 0.975], len(cells), 1 / _BINS))
    histogram.axhspan(low, high, color=style.GREY, alpha=0.12, linewidth=0, zorder=0)
    style.value_axis(histogram, "x", "PIT: flat is good, a U is too confident")
    style.value_axis(histogram, "y", "values", whole=True)
    histogram.set_xticks([0, 0.5, 1])
    return panels.finish()
