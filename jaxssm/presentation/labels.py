"""Labels for tables and plots."""

import html
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxssm.data.time.conversion import to_dates
from jaxssm.runtime.arrays import Array
from jaxssm.runtime.errors import number_between
from jaxssm.runtime.labels import axes_of, entry_names, with_labels

Arrays = Mapping[str, Array]
# A plot is told what to show by one name, several, or None for its default.
Names = str | Sequence[str] | None


def flattened(arrays: Mapping[str, Array], leading: int) -> dict[str, np.ndarray]:
    """Split arrays into one entry per scalar after the leading axes, as "beta", "rho[child]".

    An array without dimensions has its entries numbered, as in "rates[0]".
    """
    found: dict[str, np.ndarray] = {}
    axes = axes_of(arrays)
    for name, array in arrays.items():
        indices = list(np.ndindex(array.shape[leading:]))
        labels = [f"{name}{list(index) or ''}" for index in indices]
        if name in axes and array.ndim > leading:
            labels = entry_names(name, axes[name])
        found |= {n: np.asarray(array)[(..., *i)] for n, i in zip(labels, indices, strict=True)}
    return found


def joined(*collections: Arrays) -> dict[str, Array]:
    """Return several collections of arrays as one, with their labels."""
    arrays = {name: array for arrays in collections for name, array in arrays.items()}
    return with_labels(arrays, axes_of(*collections))


def time_index(times: np.ndarray, dated: bool) -> pd.Index:
    return pd.Index(to_dates(times) if dated else times, name="time")


def as_html(text: str, table: pd.DataFrame) -> str:
    """Return a result's description above the first and last rows of a table, as HTML."""
    lines = "<br>".join(html.escape(line.strip()) for line in text.splitlines())
    return f"<p>{lines}</p>" + table.to_html(max_rows=10, max_cols=20, float_format="{:.5g}".format)


def interval_levels(interval: float) -> tuple[float, float, float]:
    """Return the quantile levels that bound a central interval, with 0.5 between them."""
    tail = (1 - number_between("interval", interval, 0, 1)) / 2
    return tail, 0.5, 1 - tail


def percent(level: float) -> str:
    return f"{100 * level:g}%"
