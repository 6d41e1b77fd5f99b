"""Comparing results: models by their evidence, and posteriors by eye."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.data.panel import Panel
from jaxssm.inference.shared.weights import normalised
from jaxssm.presentation.labels import Names
from jaxssm.results.posterior import Posterior, plottable
from jaxssm.runtime.errors import DataError, ModelError, quoted, warn
from jaxssm.storage.records import same


def compare(posteriors: Mapping[str, Posterior]) -> pd.DataFrame:
    """Compare models by their evidence.

    Args:
        posteriors: The results by name. They must have been fitted to the same values at the same
            times.

    Returns:
        A table with the best model first. It gives each log evidence, the log Bayes factor against
            the best, and the model's probability if all were equally likely beforehand.
    """
    _check(posteriors, "compare")
    for name, posterior in posteriors.items():
        if posterior.log_evidence is None:
            reason = posterior.diagnostics.get("approximation") or f"{posterior.method} gives none."
            raise ModelError(
                f"{name!r} has no evidence: {reason} Fit it by infer with an exact filter."
            )
    first, *others = posteriors
    for name in others:
        if not same(_observed(posteriors[first]), _observed(posteriors[name])):
            raise DataError(
                f"{first!r} and {name!r} were fitted to different data, so their evidences cannot "
                "be compared. Fit both to the same rows and columns."
            )
    if doubtful := [name for name, p in posteriors.items() if p.diagnostics["warnings"]]:
        warn(
            f"The runs for {quoted(doubtful)} gave warnings. Read them before you trust this table."
        )
    evidence = np.array([posterior.log_evidence for posterior in posteriors.values()], float)
    table = {
        "log_evidence": evidence,
        "log_bayes_factor": evidence - evidence.max(),
        "probability": normalised(evidence).round(6),
    }
    return pd.DataFrame(table, pd.Index(posteriors, name="model")).sort_values(
        "log_evidence", ascending=False
    )


def plot_posteriors(
    posteriors: Mapping[str, Posterior], names: Names = None, *, ax: Any = None
) -> Any:
    """Plot several posteriors over each other, to compare samplers, priors or models.

    Args:
        posteriors: The results by name.
        names: The parameters to plot. By default they are all that any of the results has.
        ax: The Matplotlib Axes to draw on, one for each panel. By default a new figure is made.

    Returns:
        The Axes, or an array of them if there are several panels.
    """
    from jaxssm.presentation.plots.draws import overlaid

    _check(posteriors, "plot_posteriors")
    return overlaid(
        {label: plottable(posterior) for label, posterior in posteriors.items()}, names, ax
    )


def _check(posteriors: Any, caller: str) -> None:
    if (
        not isinstance(posteriors, Mapping)
        or not posteriors
        or not all(isinstance(p, Posterior) for p in posteriors.values())
    ):
        raise ModelError(
            f"{caller} takes a dict of results by name, as in {{'SIR': a, 'SEIR': b}}."
        )


def _observed(posterior: Posterior) -> dict[str, np.ndarray]:
    """Return the cells that were fitted, as (time, value) rows by column."""
    data, columns = posterior.data, posterior.continuation.saved["columns"]
    assert data is not None
    cells = {
        f"{label} {name}": np.column_stack([table.times, table[name]])[~np.isnan(table[name])]
        for label, table in (data if isinstance(data, Panel) else {"": data}).items()
        for name in columns
    }
    return {name: values for name, values in cells.items() if len(values)}
