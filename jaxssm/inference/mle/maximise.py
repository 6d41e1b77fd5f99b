"""`mle`: maximum likelihood."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.data.table import Data
from jaxssm.filters.estimation import tuning
from jaxssm.filters.estimation.estimator import Estimator
from jaxssm.inference.mle.bounds import Bounds
from jaxssm.inference.mle.checking import CheckedMaximum, MaximumCheck
from jaxssm.inference.mle.if2 import If2, If2State
from jaxssm.inference.shared.driver import drive
from jaxssm.inference.shared.exact_likelihood import exact_loglik
from jaxssm.inference.shared.online import single_filter
from jaxssm.inference.shared.problem import FailureCounts, impossible
from jaxssm.models.shared.binding import BoundModel
from jaxssm.models.shared.model import Model, in_order
from jaxssm.presentation.labels import flattened
from jaxssm.results.fit import Fit
from jaxssm.runtime.errors import ModelError, quoted, warn, whole_number
from jaxssm.runtime.execution.layout import DeviceRequest, check_fits, read_devices
from jaxssm.runtime.labels import Axes, with_labels
from jaxssm.runtime.random.streams import Key, Seed

_START_SD = 0.5
# Where the refinement begins after L-BFGS, which gives no width of its own.
_GUESSED_WIDTH = 0.1


def mle(
    key: Key,
    model: Model,
    data: Data,
    start: Mapping[str, Any],
    *,
    bounds: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    starts: int = 6,
    iterations: int = 60,
    particles: int = 2000,
    proposal: str | None = None,
    progress: bool | None = None,
    devices: DeviceRequest = None,
) -> Fit:
    """Maximise the likelihood over the parameters in `start`, from it and from points around it.

    An exact likelihood is climbed by L-BFGS, and any other by iterated filtering (IF2). It warns if
    the search has not settled, or has stopped at a bound of 0 that `bounds` did not give.

    Args:
        key: An integer seed or a JAX key.
        model: The model.
        data: The observations.
        start: A starting value for each parameter to be fitted.
        bounds: (low, high) by name, with None for no bound. Without an entry here, a parameter that
            starts positive stays so.
        fixed: The values of parameters that are not fitted.
        starts: The number of searches. The first begins at `start`, and the others around it.
        iterations: The passes of IF2 through the data. L-BFGS takes up to five times as many steps.
        particles: The particles per start, for IF2.
        proposal: How IF2 proposes states, as for `storvik`.
        progress: Whether to show a progress bar. With None it shows on a terminal or in a notebook.
        devices: The devices that share the work: a number of them, "all", or a list of JAX devices.
            None uses the default device.

    Returns:
        A `Fit` with the best parameters, their log-likelihood, and the course of each search.

    Examples:
        >>> import jaxssm as ssm
        >>> model = ssm.ReactionModel(
        ...     "X -> 0, rate = mu", initial={"X": 50}, observe={"y": "Normal(X, 3)"}
        ... )
        >>> data = ssm.Data([1, 2], {"y": [41, 33]})
        >>> fit = ssm.mle(0, model, data, {"mu": 0.3}, starts=2, iterations=10, particles=100)
        >>> round(fit.params["mu"], 1)
        0.2

    References:
        Ionides, Nguyen, Atchadé, Stoev and King (2015). Inference for dynamic and latent variable
            models via iterated, perturbed Bayes maps. Proceedings of the National Academy of
            Sciences.

        Liu and Nocedal (1989). On the limited memory BFGS method for large scale optimization.
            Mathematical Programming.
    """
    seed, space = (
        Seed.of(key),
        Bounds(in_order(model, start, "start"), {} if bounds is None else bounds),
    )
    starts, iterations = whole_number("starts", starts), whole_number("iterations", iterations)
    particles = whole_number("particles", particles, 10)
    bound = BoundModel.of(model, fixed, space.shapes, "start or fixed", data)
    if both := space.shapes.keys() & (fixed or {}).keys():
        raise ModelError(f"{quoted(sorted(both))} is in both start and fixed. Keep it in one.")
    rows, process, exact = bound.rows(data), bound.process, tuning.exact_filter(bound.process)
    single = exact or single_filter(process, proposal)
    estimator = Estimator(
        process, rows, single, bound.shapes, starts * particles, read_devices(devices), True
    )
    origins = _START_SD * seed.child("starts").generator().standard_normal((starts, space.size))
    origins[0], failures = 0, FailureCounts()

    if exact:
        # Imported here, since Optax is slow to load.
        from jaxssm.inference.mle.lbfgs import Lbfgs

        lbfgs = Lbfgs(
            lambda free: exact_loglik(bound, rows, exact, space.values(free)), 5 * iterations
        )
        climb = drive(lbfgs, lambda: lbfgs.init(origins), "mle", progress)
        trace, unsettled = climb.trace[1:], ~climb.settled
        widths = np.full(origins.shape, _GUESSED_WIDTH)
    else:
        check_fits(
            starts * particles * (6 * estimator.state_bytes + 100 * space.size),
            f"{particles:,} particles",
            "Use fewer.",
        )
        first = If2State.at(origins, particles)
        search = drive(
            If2(bound, space, estimator, seed, iterations), lambda: first, "mle", progress
        )
        if search.dead_row >= 0:
            tried = f"with any of {starts * particles:,} particles near start"
            raise impossible(data, process, search.dead_row, tried, search.failures)
        trace, failures, unsettled = search.trace, search.failures, np.zeros(starts, bool)
        widths = search.widths

    ends, logliks = trace[-1]
    checker = Estimator(process, rows, single, bound.shapes, 48, estimator.devices)
    if not exact:
        leader = bound.params(space.values(ends[[logliks.argmax()]]), 1)
        filters = tuning.candidates(process, 256)
        checker = checker.using(
            tuning.choose(checker, filters, seed.child("tuning"), leader, 1, 0.5).filter
        )
    maximum = MaximumCheck(bound, data, space, checker, seed, failures).maximum(
        origins, ends, widths, unsettled
    )
    for text in maximum.warnings:
        warn(text)
    return _fit("L-BFGS" if exact else "IF2", space, fixed or {}, trace, maximum, process.axes)


def _fit(
    method: str,
    space: Bounds,
    fixed: Mapping[str, Any],
    trace: list[tuple[np.ndarray, np.ndarray]],
    maximum: CheckedMaximum,
    axes: Mapping[str, Axes],
) -> Fit:
    """Build the `Fit`, with its tables of starts and iterations on the natural scale."""
    positions, logliks = (np.stack(column, axis=1) for column in zip(*trace, strict=True))
    index = pd.MultiIndex.from_product(
        [range(len(positions)), range(1, len(trace) + 1)], names=["start", "iteration"]
    )
    columns = {**flattened(with_labels(space.values(positions), axes), 2), "loglik": logliks}
    ends = with_labels(space.values(maximum.ends), axes)
    table = {**flattened(ends, 1), "loglik": maximum.scores, "standard_error": maximum.errors}
    best = {n: v[maximum.best] if v.ndim > 1 else float(v[maximum.best]) for n, v in ends.items()}
    return Fit(
        method=method,
        params=with_labels(
            {**fixed, **best}, {name: axes[name] for name in axes.keys() & best.keys()}
        ),
        loglik=maximum.loglik,
        standard_error=maximum.error,
        starts=pd.DataFrame(table).rename_axis("start"),
        trace=pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index),
        warnings=tuple(maximum.warnings),
    )
