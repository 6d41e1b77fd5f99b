"""Comparing models by their evidence."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxssm.inference.shared.weights import normalised
from jaxssm.results.posterior import Posterior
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
    if (
        not isinstance(posteriors, Mapping)
        or not posteriors
        or not all(isinstance(p, Posterior) for p in posteriors.values())
    ):
        raise ModelError("compare takes a dict from names to results, as in {'SIR': a, 'SEIR': b}.")
    for name, posterior in posteriors.items():
        if posterior.log_evidence is None:
            reason = posterior.diagnostics.get("approximation") or f"{posterior.method} gives none."
            raise ModelError(
                f"{name!r} has no evidence: {reason} Fit it by smc2 with an exact filter."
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


def _observed(posterior: Posterior) -> dict[str, np.ndarray]:
    """Return the cells that were fitted, as (time, value) rows by column."""
    data = posterior.data
    assert data is not None
    columns = posterior.continuation.saved["columns"]
    cells = {
        name: np.column_stack([data.times, data[name]])[~np.isnan(data[name])] for name in columns
    }
    return {name: values for name, values in cells.items() if len(values)}
