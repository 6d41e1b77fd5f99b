"""`mle`: maximum likelihood."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from jaxssm.data.table import Data
from jaxssm.filters import tuning
from jaxssm.filters.estimator import Estimator
from jaxssm.inference.bounds import Bounds
from jaxssm.inference.driver import drive
from jaxssm.inference.exact import exact_loglik
from jaxssm.inference.if2 import If2, Search
from jaxssm.inference.online import single_filter
from jaxssm.inference.problem import Troubles, impossible
from jaxssm.models.binding import Bound
from jaxssm.models.model import Model
from jaxssm.results.fit import Fit
from jaxssm.results.labels import flattened
from jaxssm.runtime.arrays import take
from jaxssm.runtime.errors import ModelError, quoted, warn, whole_number
from jaxssm.runtime.layout import check_fits, read_devices
from jaxssm.runtime.random import Seed

_START_SD = 0.5
_REPEATS = 64
_NUDGE = 0.02


def mle(
    key: Any,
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
    devices: Any = None,
) -> Fit:
    """Maximise the likelihood over the parameters in `start`, from it and from points around it.

    `bounds` maps a name to (low, high), with None for no bound. Without an entry there, a
    parameter that starts positive stays so. An exact likelihood is climbed by L-BFGS. Any other
    takes iterated filtering, with `particles` per start and a `proposal` as for `storvik`.
    """
    seed, space = Seed.of(key), Bounds(start, {} if bounds is None else bounds)
    starts, iterations = whole_number("starts", starts), whole_number("iterations", iterations)
    particles, bound = (
        whole_number("particles", particles, 10),
        Bound.of(model, fixed, space.shapes, "start or fixed"),
    )
    if both := space.shapes.keys() & (fixed or {}).keys():
        raise ModelError(f"{quoted(sorted(both))} is in both start and fixed. Keep it in one.")
    rows, process, exact = bound.rows(data), bound.process, tuning.exact_filter(bound.process)
    single = exact or single_filter(process, proposal)
    estimator = Estimator(
        process, rows, single, bound.shapes, starts * particles, read_devices(devices), True
    )
    origins = _START_SD * seed.child("starts").generator().standard_normal((starts, space.size))
    origins[0], troubles = 0, Troubles()

    if exact:
        # Imported here, since Optax is slow to load.
        from jaxssm.inference.ascent import Ascent

        ascent = Ascent(
            lambda free: exact_loglik(bound, rows, exact, space.values(free)), 5 * iterations
        )
        climb = drive(ascent, lambda: ascent.init(origins), "mle", progress)
        trace, unsettled = climb.trace[1:], ~climb.settled
    else:
        check_fits(
            starts * particles * (6 * estimator.cloud_bytes + 100 * space.size),
            f"{particles:,} particles",
            "Use fewer.",
        )
        first = Search(np.repeat(origins[:, None], particles, axis=1), [], troubles, -1)
        search = drive(
            If2(bound, space, estimator, seed, iterations), lambda: first, "mle", progress
        )
        if search.dead_row >= 0:
            tried = f"with any of {starts * particles:,} particles near start"
            raise impossible(data, process, search.dead_row, tried, search.troubles)
        trace, troubles, unsettled = search.trace, search.troubles, np.zeros(starts, bool)

    ends = space.values(trace[-1][0])
    judge = Estimator(
        process, rows, single, bound.shapes, 48 if not exact else starts, estimator.devices
    )
    if not exact:
        leader = bound.params(take(ends, [trace[-1][1].argmax()]), 1)
        judge = judge.using(
            tuning.choose(
                judge, tuning.candidates(process, 256), seed.child("tuning"), leader, 1, 0.5
            ).filter
        )

    def judged(label: str, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log of the mean estimate at each position, and its standard error."""
        nonlocal troubles
        repeats = 1 if exact else _REPEATS
        runs = len(free) * repeats
        params = bound.params(space.values(np.repeat(free, repeats, axis=0)), runs)
        found, _ = judge.run(seed.child(label), params, runs)
        troubles = troubles.including(found)
        logs = found.loglik.reshape(-1, repeats)
        if not np.isfinite(logs).any():
            raise impossible(
                data, process, found.dead_row.max(), "from any start", Troubles().including(found)
            )
        means = logsumexp(logs, axis=1) - math.log(repeats)
        ratios = np.exp(logs - np.where(np.isfinite(means), means, 0)[:, None])
        return means, ratios.std(axis=1, ddof=int(repeats > 1)) / math.sqrt(repeats)

    scores, errors = judged("ranking", trace[-1][0])
    best = int(scores.argmax())
    # The winner's own score is flattered by having won, so it is estimated again.
    (loglik,), (error,) = judged("result", trace[-1][0][[best]])
    nudges = _NUDGE * np.concatenate(
        [np.zeros((1, space.size)), np.eye(space.size), -np.eye(space.size)]
    )
    warnings = troubles.warnings(process)
    if unsettled[best]:
        warnings.append("The optimiser was still climbing when it stopped. Raise iterations.")
    elif exact and judged("nearby", trace[-1][0][best] + nudges)[0].max() > loglik + _NUDGE:
        warnings.append(
            "The optimiser stopped short of a maximum. A hazard that jumps as the state changes "
            "misleads its gradient: make that hazard smooth."
        )
    elif starts > 1 and np.sort(scores)[-2] < scores[best] - 1 - 4 * error:
        warnings.append(
            "No two starts reached the same maximum, so there may be a higher one. Run mle again "
            "from this result, with more starts or iterations."
        )
    for text in warnings:
        warn(text)
    positions, logliks = (np.stack(column, axis=1) for column in zip(*trace, strict=True))
    index = pd.MultiIndex.from_product(
        [range(starts), range(1, len(trace) + 1)], names=["start", "iteration"]
    )
    columns = {**flattened(space.values(positions), 2), "loglik": logliks}
    table = {**flattened(ends, 1), "loglik": scores, "standard_error": errors}
    return Fit(
        method="L-BFGS" if exact else "IF2",
        params={
            **(fixed or {}),
            **{n: v[best] if v.ndim > 1 else float(v[best]) for n, v in ends.items()},
        },
        loglik=float(loglik),
        standard_error=float(error),
        starts=pd.DataFrame(table).rename_axis("start"),
        trace=pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index),
        warnings=tuple(warnings),
    )
