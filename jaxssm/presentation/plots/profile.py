"""A profile likelihood, with its interval."""

from typing import Any

import numpy as np
import pandas as pd

from jaxssm.presentation.plots import style
from jaxssm.presentation.plots.panels import Panels


def profile(
    table: pd.DataFrame,
    places: np.ndarray,
    curve: np.ndarray,
    cutoff: float,
    ends: np.ndarray,
    level: float,
    log: bool,
    ax: Any,
) -> Any:
    panels = Panels(ax, 1, 1, (6.0, 3.6))
    panel, shown = panels.flat[0], table[np.isfinite(table["loglik"])]
    panel.errorbar(
        shown.index,
        shown["loglik"],
        2 * shown["standard_error"],
        fmt="o",
        color="k",
        ms=3,
        label="points",
    )
    panel.plot(places, curve, color=style.BLUE, label="smoothed")
    panel.axhline(cutoff, color=style.GREY, linestyle=":", label="cutoff")
    inside = np.clip(ends, shown.index[0], shown.index[-1])
    panel.axvspan(
        *inside, color=style.BLUE, alpha=0.15, linewidth=0, label=f"{100 * level:g}% interval"
    )
    # Points far below the cutoff must not flatten the top.
    drop = curve.max() - cutoff
    bottom, top = panel.get_ylim()
    panel.set_ylim(max(bottom, cutoff - 5 * drop), min(top, curve.max() + drop))
    if len(below := shown[shown["loglik"] < panel.get_ylim()[0]]):
        floor = np.full(len(below), panel.get_ylim()[0])
        panel.plot(below.index, floor, "kv", ms=4, clip_on=False, label="far below")
    style.value_axis(panel, "x", str(table.index.name), log and style.spans_decades(places))
    style.value_axis(panel, "y", "log-likelihood")
    return panels.finish()
