"""Setting up the filter for one call at given parameters."""

from collections.abc import Mapping

import numpy as np

from jaxssm.data.table import Data
from jaxssm.filters.estimation import tuning
from jaxssm.filters.estimation.estimator import Estimator
from jaxssm.filters.protocol import Filter
from jaxssm.models.shared.binding import BoundModel
from jaxssm.runtime.arrays import Array, is_traced, take
from jaxssm.runtime.errors import ModelError, warn
from jaxssm.runtime.execution.layout import DeviceRequest, read_devices
from jaxssm.runtime.random.streams import Key, Seed

# `filter=None` aims for this log-likelihood variance when one estimate is the whole answer.
_VARIANCE = 0.25


def filter_seed(key: Key) -> Seed:
    """Derive the filters' seed from a key, so that it differs from that of `simulate`.

    With the same seed, one particle would replay the very path that made the data.
    """
    return Seed.of(key).child("filter")


def prepare_estimator(
    seed: Seed,
    bound: BoundModel,
    data: Data,
    filter: Filter | None,
    varying: Mapping[str, Array],
    points: int,
    runs: int,
    devices: DeviceRequest = None,
) -> Estimator:
    """Return an estimator with the given filter, or else one tuned at these parameters.

    `varying` holds the parameters that differ among the `points` sets of parameters, and `runs`
    counts all the filter runs to be made.
    """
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
    tuning_points = np.unique(np.linspace(0, points - 1, 8).astype(int))
    trial = Estimator(process, rows, filters[0], bound.shapes, 48, estimator.devices)
    params = bound.params(take(varying, tuning_points), len(tuning_points))
    best = tuning.choose(
        trial, filters, seed.child("tuning"), params, len(tuning_points), _VARIANCE
    )
    if best.variance > 3 and best.dead_share < 1:
        warn(
            f"Even {best.filter} leaves the log-likelihood with a variance of {best.variance:.2g}. "
            "The parameters may be far from what the data support."
        )
    return estimator.using(best.filter)
