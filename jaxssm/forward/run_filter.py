"""`run_filter`: filtered and smoothed states at given parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxssm.data.table import Data, row_name
from jaxssm.filters.estimation import loop
from jaxssm.filters.estimation.estimator import Estimate
from jaxssm.filters.estimation.smoothing import smoothed_paths
from jaxssm.filters.protocol import Filter
from jaxssm.forward.filter_setup import filter_seed, prepare_estimator
from jaxssm.models.shared.binding import BoundModel, report
from jaxssm.models.shared.model import Model
from jaxssm.results.filtered import Filtered
from jaxssm.runtime.arrays import float_type, is_traced, ordered, take
from jaxssm.runtime.errors import ModelError, number_between, warn, whole_number


def run_filter(
    key: Any,
    model: Model,
    data: Data,
    params: Mapping[str, Any] | None = None,
    *,
    filter: Filter | None = None,
    paths: int = 0,
    quantiles: Sequence[float] = (0.025, 0.5, 0.975),
) -> Filtered:
    """Filter the data at fixed parameters.

    Each of the `paths` smoothed trajectories comes from a further, independent run.
    """
    seed, bound = filter_seed(key), BoundModel.of(model, params, {}, "params")
    paths = whole_number("paths", paths, 0)
    if is_traced((seed, bound.fixed)):
        raise ModelError("run_filter does not work under jit or vmap. Use loglik there.")
    levels = tuple(number_between("Each of quantiles", q, 0, 1) for q in np.ravel(quantiles))
    estimator = prepare_estimator(seed, bound, data, filter, {}, 1, 1)
    shared = estimator.rows, np.array(levels, float_type())
    batch = seed.keys(1), bound.params({}, 1)
    totals, history = loop.describe(estimator.settings, shared, batch, estimator.layout)
    terms, ess, summaries, widths = take(history, 0)
    summaries = ordered(summaries, bound.process.state_order)
    found, smoothed, failure, given_up = Estimate.of(totals), {}, totals.failure, totals.given_up
    if paths and np.isfinite(found.loglik[0]):
        states, runs = smoothed_paths(
            estimator, seed.child("paths"), bound.params({}, paths), paths
        )
        failure, given_up = np.append(failure, runs.failure), np.append(given_up, runs.given_up)
        alive = np.isfinite(runs.loglik)
        smoothed = {n: np.asarray(a)[alive, :, 0] for n, a in bound.process.visible(states).items()}
        if not alive.all() or runs.loglik.var() > 3:
            warn(
                f"{estimator.filter} is too noisy for these data, so the {alive.sum()} smoothed "
                "paths are biased. Use more particles, or filter=None."
            )
    report(bound.process, failure, given_up, "particle", "got weight zero")
    if paths and not smoothed:
        row = row_name(data, found.dead_row[0])
        warn(f"There are no smoothed paths, since every particle died at row {row}.")
    return Filtered(
        times=data.times,
        dated=data.dated,
        filter=estimator.filter,
        loglik=float(found.loglik[0]),
        terms=terms,
        ess=ess,
        mean={name: summary.mean for name, summary in summaries.items()},
        sd={name: summary.sd for name, summary in summaries.items()},
        levels=levels,
        quantiles={name: summary.quantiles.swapaxes(0, 1) for name, summary in summaries.items()},
        paths=smoothed,
        widths=widths or {},
        approximate=estimator.filter.approximation is not None,
    )
