"""`loglik`, and `recommend_particles`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxssm.data.table import Data
from jaxssm.filters import loop, tuning
from jaxssm.filters.estimator import Estimator
from jaxssm.filters.protocol import Filter
from jaxssm.models.binding import Bound, report
from jaxssm.models.model import Model, read_values
from jaxssm.runtime.arrays import Array, is_traced, take
from jaxssm.runtime.errors import DataError, ModelError, positive_number, warn, whole_number
from jaxssm.runtime.layout import check_fits, read_devices
from jaxssm.runtime.random import Seed
from jaxssm.simulators.protocol import is_fault

# What `filter=None` aims for when one estimate is the whole answer.
_VARIANCE = 0.25


class Info(NamedTuple):
    """What happened in each run of `loglik`, shaped like the estimates."""

    # Particles that ran out of their event budget, or grew too large, and got weight zero.
    exhausted: Array
    # 1 where the model was at fault, with a negative or NaN hazard or density.
    faults: Array
    # The index of the first row that no particle survived, or -1.
    dead_row: Array
    events: Array


def filter_seed(key: Any) -> Seed:
    """Apart from `simulate`'s, or one particle would replay the path that made the data."""
    return Seed.of(key).child("filter")


def loglik(
    key: Any,
    model: Model,
    data: Data,
    params: Mapping[str, Any] | None = None,
    *,
    filter: Filter | None = None,
    repeats: int | None = None,
    batched: bool = False,
    info: bool = False,
    devices: Any = None,
) -> Any:
    """The log of an unbiased estimate of the likelihood, which is `-inf` if no particle survives.

    With `repeats` there are that many independent estimates. With `batched` there is one per
    entry of the leading axis of `params`, in which a scalar is shared by all; with both, the
    shape is (entries, repeats). With `info` the result is `(estimates, Info)`.

    With a `filter` given, or an exact likelihood, it works under `jit` and `vmap`. There it can
    neither warn nor raise, so a fault in the model gives NaN.
    """
    seed = filter_seed(key)
    copies = 1 if repeats is None else whole_number("repeats", repeats)
    values = read_values({} if params is None else params, "params")
    varying = {name: value for name, value in values.items() if batched and value.ndim}
    lengths = {len(value) for value in varying.values()}
    if batched and (len(lengths) != 1 or 0 in lengths):
        shapes = {name: value.shape for name, value in values.items()}
        raise ModelError(
            f"With batched=True, params must share one leading axis, but their shapes are {shapes}."
        )
    points = lengths.pop() if batched else 1
    shared = {name: value for name, value in values.items() if name not in varying}
    bound = Bound.of(model, shared, {name: v.shape[1:] for name, v in varying.items()}, "params")
    runs = points * copies
    check_fits(runs * 200, f"{runs:,} estimates", "Ask for fewer at a time.")
    estimator = prepare(seed, bound, data, filter, varying, points, runs, devices)

    batch = seed.keys(runs), bound.params(take(varying, np.repeat(np.arange(points), copies)), runs)
    estimates: Array
    if traced := is_traced(batch):
        tally = loop.estimate(estimator.settings, (estimator.rows, None), batch, estimator.layout)
        estimates = jnp.where(is_fault(tally.trouble), jnp.nan, tally.loglik)
    else:
        tally, _ = estimator.run(seed, batch[1], runs)
        report(
            bound.process,
            tally.trouble,
            tally.given_up,
            "particle",
            "got weight zero, so the likelihood may be too low",
        )
        estimates = tally.loglik
    shape = (points,) * batched + (copies,) * (repeats is not None)
    faults = is_fault(tally.trouble).astype(np.int32)
    found = (estimates, tally.given_up * (1 - faults), faults, tally.dead_row, tally.events)
    estimates, *counts = (a.reshape(shape) if traced else a.reshape(shape)[()] for a in found)
    return (estimates, Info(*counts)) if info else estimates


def prepare(
    seed: Seed,
    bound: Bound,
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


class Recommendation(NamedTuple):
    """The filter to use, and the variance, share of dead runs and events at each size tried."""

    filter: Filter
    table: pd.DataFrame

    @property
    def particles(self) -> int:
        return self.filter.particles


def recommend_particles(
    key: Any,
    model: Model,
    data: Data,
    params: Mapping[str, Any] | None = None,
    *,
    filter: Filter | None = None,
    variance: float = 1.0,
    particles: Sequence[int] = (),
    repeats: int = 100,
) -> Recommendation:
    """Measure the variance of the log-likelihood against the particle count, and recommend one.

    Give `params` near the posterior mode. The recommended filter is `filter` resized, or the
    cheapest exact one, for a variance of about `variance`. The table covers half and twice its
    size, and any sizes in `particles`.
    """
    seed, bound = filter_seed(key), Bound.of(model, params, {}, "params")
    target, repeats = positive_number("variance", variance), whole_number("repeats", repeats, 2)
    sizes = {whole_number("particles", size) for size in particles}
    filters = tuning.candidates(bound.process) if filter is None else (filter,)
    estimator = Estimator(bound.process, bound.rows(data), filters[0], bound.shapes, repeats)
    values = bound.params({}, 1)
    first, _ = estimator.run(seed, values, 1)
    report(bound.process, first.trouble, first.given_up, "particle", "got weight zero")
    best = tuning.choose(estimator, filters, seed.child("tuning"), values, 1, target)
    if best.dead_share == 1:
        raise DataError(
            f"At these parameters every run of {best.filter} died. Try parameters nearer the "
            "data, and see run_filter(...).ess for the row at which the particles die."
        )
    size = best.filter.particles
    sizes = (
        sizes | {max(1, size // 2), size, 2 * size}
        if best.filter.is_noisy(bound.process)
        else {size}
    )
    found = [
        tuning.measure(
            estimator.using(best.filter.resized(n)), seed.child("table", n), values, 1, repeats
        )
        for n in sorted(sizes)
    ]
    index = pd.Index(sorted(sizes), name="particles")
    return Recommendation(
        best.filter, pd.DataFrame([n[1:] for n in found], index, ["variance", "dead", "cost"])
    )
