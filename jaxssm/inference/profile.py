"""`profile`: the likelihood along one parameter, with the others at their best."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.data.panel import Panel
from jaxssm.data.table import Data
from jaxssm.filters.protocol import Filter
from jaxssm.inference.mle.surface import Surface
from jaxssm.models.shared.model import Model, read_values
from jaxssm.presentation.labels import flattened
from jaxssm.results.profile import FEWEST_VALUES, Profile
from jaxssm.runtime.errors import ModelError, suggest, warn, whole_number
from jaxssm.runtime.execution.layout import DeviceRequest
from jaxssm.runtime.labels import with_labels
from jaxssm.runtime.random.streams import Key


def profile(
    key: Key,
    model: Model,
    data: Data | Panel,
    start: Mapping[str, Any],
    name: str,
    values: Any,
    *,
    bounds: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    filter: Filter | None = None,
    iterations: int = 40,
    progress: bool | None = None,
    devices: DeviceRequest = None,
) -> Profile:
    """Hold one parameter at each of some values, and maximise the likelihood over the others.

    All the values climb side by side in one batch. Each finds a local maximum near `start`.

    Args:
        key: An integer seed or a JAX key.
        model: The model.
        data: The observations, or a `Panel` of them.
        start: A starting value for each parameter to be fitted, best that of `mle`.
        name: The parameter to profile, or one entry of it, such as "rho[child]".
        values: At least five values of it, which should reach past both ends of its interval.
        bounds: (low, high) by name, as for `mle`.
        fixed: The values of parameters that are not fitted. They override those in `start`.
        filter: The filter. With None the exact one is used if there is one, and otherwise a
            particle filter is chosen and sized at `start`.
        iterations: The most Newton steps that each value may take.
        progress: Whether to show a progress bar. With None it shows on a terminal or in a notebook.
        devices: The devices that share the work: a number of them, "all", or a list of JAX devices.
            None uses the default device.

    Returns:
        A `Profile`, with a table, `interval(level)` and `plot()`.

    References:
        Ionides, Bretó, Park, Smith and King (2017). Monte Carlo profile confidence intervals for
            dynamic systems. Journal of the Royal Society Interface 14.
    """
    if not isinstance(name, str):
        raise ModelError(f"name must be the name of one parameter, not {name!r:.60}.")
    grid = np.unique(read_values({name: values}, "values", precise=True)[name])
    if len(grid) < FEWEST_VALUES:
        raise ModelError(f"values needs at least {FEWEST_VALUES} different numbers. Give 10 to 20.")
    iterations = whole_number("iterations", iterations)
    if isinstance(start, Mapping) and isinstance(fixed or {}, Mapping):
        start = {n: value for n, value in start.items() if n not in (fixed or {})}
        start = start if name.partition("[")[0] in start else {name: np.median(grid), **start}
    surface = Surface(model, data, start, bounds, fixed)
    if name not in (entries := surface.entries):
        raise ModelError(f"{name!r} is not one number among start. {suggest(name, entries)}")
    surface.pinned, starts = (entries.index(name), grid), np.arange(len(grid))
    surface.prepare(key, filter, len(grid), devices)
    end = surface.climb(np.zeros((len(grid), surface.space.size)), iterations, "profile", progress)
    loglik, errors = surface.scores("result", end.position, starts)
    if np.isfinite(loglik).sum() < FEWEST_VALUES:
        raise surface.impossible(f"at most of these values of {name!r}")
    filter, warnings = surface.estimator.filter, surface.failures.warnings(surface.bound.process)
    # A point far below the top has no say in the interval.
    matters = loglik > loglik.max() - 10
    if (end.unsettled & matters).any():
        warnings.append(
            f"The search was still climbing at {name} = {grid[end.unsettled & matters][0]:.4g}, so "
            "the interval may be too narrow. Raise iterations, or start from the result of mle."
        )
    if errors[matters].max() > 0.5:
        warnings.append(
            f"Near the top the points have errors of up to {errors[matters].max():.2g}, so they "
            f"may be too low. Give a larger filter than {filter}."
        )
    for text in warnings:
        warn(text)
    columns = flattened(with_labels(surface.values(end.position, starts), surface.axes), 1)
    table = {"loglik": loglik, "standard_error": np.hypot(errors, end.shortfall), **columns}
    return Profile(name, pd.DataFrame(table).set_index(name), filter.approximation, tuple(warnings))
