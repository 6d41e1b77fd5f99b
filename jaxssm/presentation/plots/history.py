"""Plots of a sequential sampler's history, row by row of the data."""

from typing import Any

import numpy as np
import pandas as pd

from jaxssm.data.time.conversion import as_times
from jaxssm.presentation.labels import Arrays, Names, flattened
from jaxssm.presentation.plots import style
from jaxssm.presentation.plots.panels import Panels, chosen
from jaxssm.runtime.errors import ModelError

_SUMMARIES = ("mean", "2.5%", "50%", "97.5%")
_DIAGNOSTICS = {"ess": "ESS", "acceptance": "acceptance rate", "particles": "particles"}


def parameters(history: pd.DataFrame, method: str, draws: Arrays, names: Names, ax: Any) -> Any:
    """Plot each parameter's posterior mean, median and 95% interval after every row."""
    known = [
        label
        for label in flattened(draws, 2)
        if all(f"{label} {part}" in history for part in _SUMMARIES)
    ]
    if not known:
        raise ModelError(f"The history from {method} holds no parameters. Use plot.")
    labels = chosen(names, known, "parameter")
    panels, times = Panels.for_series(ax, len(labels)), as_times(history.index)
    for panel, label in zip(panels.flat, labels, strict=True):
        mean, low, median, high = (history[f"{label} {part}"].to_numpy() for part in _SUMMARIES)
        x = style.time_axis(panel, *times)
        style.line(panel, x, median, "median")
        style.line(panel, x, mean, "mean", color=style.RED, linestyle="--")
        style.band(panel, x, low, high, "95%")
        style.value_axis(panel, "y", label, style.spans_decades(np.append(low, high)))
    return panels.finish()


def diagnostics(history: pd.DataFrame, method: str, ax: Any) -> Any:
    """Plot the ESS, the acceptance rate and the number of particles after every row."""
    columns = [name for name in _DIAGNOSTICS if name in history]
    if not columns:
        raise ModelError(
            f"The history from {method} holds no ESS, acceptance rate or particle "
            "count. Read .diagnostics."
        )
    panels, times = Panels.for_series(ax, len(columns)), as_times(history.index)
    for panel, name in zip(panels.flat, columns, strict=True):
        x, values = style.time_axis(panel, *times), history[name].to_numpy(float)
        if name == "acceptance":
            # Only the rows with moves have a rate.
            panel.plot(x, values, "o", color=style.BLUE, markersize=4, clip_on=False)
            if np.isnan(values).all():
                panel.text(0.5, 0.5, "no moves were made", ha="center", transform=panel.transAxes)
        else:
            steps = "steps-post" if name == "particles" else "default"
            style.line(panel, x, values, None, drawstyle=steps)
        top = 1 if name == "acceptance" else 1.08 * np.nanmax(values, initial=1)
        panel.set_ylim(0, top)
        style.value_axis(panel, "y", _DIAGNOSTICS[name], whole=name != "acceptance")
    return panels.finish()
