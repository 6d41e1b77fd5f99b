"""Setting up the filter for one call at given parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxssm.data.table import Data
from jaxssm.filters.estimation import tuning
from jaxssm.filters.estimation.estimator import Estimator
from jaxssm.filters.protocol import Filter
from jaxssm.models.shared.binding import BoundModel
from jaxssm.runtime.arrays import Array, is_traced, take
from jaxssm.runtime.errors import ModelError, warn
from jaxssm.runtime.execution.layout import read_devices
from jaxssm.runtime.random.streams import Seed

# What `filter=None` aims for when one estimate is the whole answer.
_VARIANCE = 0.25


def filter_seed(key: Any) -> Seed:
    """Apart from `simulate`'s, or one particle would replay the path that made the data."""
    return Seed.of(key).child("filter")


def prepare_estimator(
    seed: Seed,
    bound: BoundModel,
    data: Data,
    filter: Filter | None,
    varying: Mapping[str, Array],
    points: int,
    runs: int,
    devices: Any = None,
) -> Estimator:
    """An estimator with the filter given, or else one tuned at these parameters."""
    rows, process = bound.rows(data), bound.process
    filters = tuning.candidates(process, 256) if filter is None else (filter,)
    estimator = Estimator(process, rows, filters[0], bound.shapes, runs, read_devices(devices))
    if filter is not None or not filters[0].is_noisy(process):
        return estimator
    if is_traced((seed, varying, bound.fixed)):
        raise ModelError(
            "Under jit or vmap the filter cannot tune itself. Give one, such as "
            "filter=Bootstrap(1000)."
        )
    some = np.unique(np.linspace(0, points - 1, 8).astype(int))
    trial = Estimator(process, rows, filters[0], bound.shapes, 48, estimator.devices)
    params = bound.params(take(varying, some), len(some))
    best = tuning.choose(trial, filters, seed.child("tuning"), params, len(some), _VARIANCE)
    if best.variance > 3 and best.dead_share < 1:
        warn(
            f"Even {best.filter} leaves the log-likelihood with a variance of {best.variance:.2g}. "
            "The parameters may be far from what the data support."
        )
    return estimator.using(best.filter)
