"""`mle`: maximum likelihood."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.data.panel import Each, Panel
from jaxssm.data.table import Data
from jaxssm.filters.estimation import tuning
from jaxssm.filters.estimation.bounding import Trial, series_of
from jaxssm.filters.estimation.estimator import Estimator
from jaxssm.filters.finite_state.choice import required_filter
from jaxssm.filters.protocol import Filter, checked
from jaxssm.filters.twisted.filter import Twisted
from jaxssm.filters.twisted.laplace import Laplace
from jaxssm.filters.twisted.layout import first_slots
from jaxssm.inference.mle import curvature
from jaxssm.inference.mle.ascent import ascended
from jaxssm.inference.mle.checking import Maximum, Ranked, judged, without_gradient
from jaxssm.inference.mle.correction import corrected
from jaxssm.inference.mle.if2 import If2, If2State
from jaxssm.inference.mle.smooth import STEPS_PER_ITERATION, SmoothClimb
from jaxssm.inference.mle.surface import Climbed, Surface
from jaxssm.inference.shared.driver import drive
from jaxssm.inference.shared.exact_likelihood import smooth_filter
from jaxssm.inference.shared.failures import impossible
from jaxssm.inference.shared.online import single_filter
from jaxssm.models.reaction_model.process import ReactionProcess
from jaxssm.models.shared.binding import BoundModel
from jaxssm.models.shared.model import Model
from jaxssm.models.shared.units import BoundPanel
from jaxssm.presentation.labels import flattened
from jaxssm.results.fit import Fit
from jaxssm.runtime.arrays import take
from jaxssm.runtime.errors import warn, whole_number
from jaxssm.runtime.execution.layout import DeviceRequest, check_fits, read_devices
from jaxssm.runtime.labels import with_labels
from jaxssm.runtime.progress import progress_bar
from jaxssm.runtime.random.streams import Key, Seed

_USUAL_STARTS = 6
# Without noise a start is cheap, and a wide box may hide the top. Each of its sides adds starts.
_STARTS_PER_SIDE, _MOST_STARTS = 4, 32
# Where a plan costs as much as this many moves, a start takes a minute or more, and so would each
# hundred runs of the filter. Sizing a filter would then take several times the runs that it is for.
_DEAR_PLAN, _DEAR_STARTS, _DEAR_FILTER = 2e5, 2, Twisted(256)
_FEWEST_REFINEMENTS = 12


def mle(
    key: Key,
    model: Model,
    data: Data | Panel,
    start: Mapping[str, Any],
    *,
    bounds: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    starts: int | None = None,
    iterations: int = 60,
    particles: int = 2000,
    proposal: str | None = None,
    filter: Filter | None = None,
    progress: bool | None = None,
    devices: DeviceRequest = None,
) -> Fit:
    """Maximise the likelihood over the parameters in `start`, from it and from other points.

    A likelihood without noise is climbed by BFGS, a panel's by Newton steps on quadratics fitted
    to estimates nearby, and any other by iterated filtering (IF2), or under `Twisted` by BFGS on
    its smooth approximation. Newton steps refine the best of those. It warns if the search has not
    settled, if the maximum is flat, or if it lies at a bound of 0 that `bounds` did not give.

    Args:
        key: An integer seed or a JAX key.
        model: The model.
        data: The observations, or a `Panel` of them.
        start: A starting value for each parameter to be fitted. For a panel, `Each(value)` gives
            every unit a parameter of its own.
        bounds: (low, high) by name, with None for no bound. Without an entry here, a parameter that
            starts positive stays so.
        fixed: The values of parameters that are not fitted.
        starts: The number of searches. The first begins at `start`. The others are spread over
            each range that has two bounds, by logs if both are positive, and else lie around
            `start`. By default there are 6, or 2 for a very long series under `Twisted`. A
            likelihood without noise gets up to 32 over such ranges, and if most of those end low,
            more that differ from the best end in one parameter.
        iterations: The passes of IF2 through the data. BFGS takes up to five times as many steps.
        particles: The particles per start, for IF2.
        proposal: How IF2 proposes states, as for `storvik`.
        filter: `FiniteState()`, `Twisted`, or `LinearNoise()` to climb that approximation. For a
            panel it may be any filter. By default it is chosen and sized for the data.
        progress: Whether to show a progress bar. With None it shows on a terminal or in a notebook.
        devices: The devices that share the work: a number of them, "all", or a list of JAX devices.
            None uses the default device.

    Returns:
        A `Fit` with the best parameters, their log-likelihood and standard errors, and the course
        of each search.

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

        Nocedal and Wright (2006). Numerical Optimization, second edition. Springer.
    """
    surface = Surface(model, data, start, bounds, fixed)
    starts = None if starts is None else whole_number("starts", starts)
    iterations = whole_number("iterations", iterations)
    particles = whole_number("particles", particles, 10)
    search = _Search(key, surface, starts, iterations, progress, devices)
    if isinstance(bound := surface.bound, BoundPanel):
        return _fit("Newton", surface, fixed, search.by_newton(filter))
    assert isinstance(data, Data)
    table, values = bound.rows(data, quietly=True), surface.space.values(search.origins(1)[:1])
    if filter := filter or required_filter(series_of(bound, table, values)):
        filter = Trial(bound, table, values, 1).bounded(filter, quietly=True)
    if not proposal and _looks_ahead(bound, data, filter):
        return _fit("Newton", surface, fixed, search.by_laplace(filter))
    if exact := smooth_filter(bound.process, filter, "mle"):
        return _fit("L-BFGS", surface, fixed, search.by_bfgs(exact))
    return _fit("IF2", surface, fixed, search.by_if2(particles, proposal))


@dataclass
class _Search:
    key: Key
    surface: Surface
    starts: int | None
    iterations: int
    progress: bool | None
    devices: DeviceRequest

    def origins(self, usual: int) -> np.ndarray:
        generator = Seed.of(self.key).child("starts").generator()
        return self.surface.space.origins(generator, self.starts or usual)

    def by_bfgs(self, filter: Filter) -> Maximum:
        surface, space = self.surface, self.surface.space
        spread = min(_STARTS_PER_SIDE * space.spread_entries, _MOST_STARTS)
        origins = self.origins(max(spread, _USUAL_STARTS))
        surface.prepare(self.key, filter, len(origins), self.devices)
        climb = self._smooth_climb()
        end = climb.to_the_top(origins)
        if not self.starts and spread and Ranked.of(surface, end).within(1) < len(origins) / 2:
            end = climb.with_variants(end)
        ranked = Ranked.of(surface, end)
        slopes = climb.slopes(np.ones(space.size))
        maximum = self._judged(ranked, functools.partial(curvature.by_differences, slopes), False)
        if climb.undefined:
            maximum.warnings.insert(0, without_gradient(climb.undefined))
        return maximum

    def by_newton(self, filter: Filter | None) -> Maximum:
        surface, origins = self.surface, self.origins(_USUAL_STARTS)
        surface.prepare(self.key, filter, len(origins), self.devices)
        end = ascended(surface, origins, self.iterations, "mle", self.progress)
        measure = functools.partial(curvature.by_regression, surface)
        return self._judged(Ranked.of(surface, end), measure, not surface.exact)

    def by_laplace(self, filter: Filter | None) -> Maximum:
        surface, process = self.surface, self.surface.bound.process
        assert isinstance(process, ReactionProcess)
        surface.prepare(self.key, Laplace(), _DEAR_STARTS, self.devices)
        moves = first_slots(process, surface.estimator.rows, np)[-1, -1]
        if moves * Laplace().plan_cost(process) <= _DEAR_PLAN:
            return self._refined(self._smooth_climb().roughly(self.origins(_USUAL_STARTS)), filter)
        climb = self._smooth_climb()
        ranked = Ranked.of(surface, climb.roughly(self.origins(_DEAR_STARTS)))
        peak, guess = take(ranked.end[:2], ranked.best)
        measure = curvature.by_differences(climb.slopes(np.ones(len(peak))), peak)
        with progress_bar(self.progress, 2, "refining") as bar:
            # A long plan's own error would swamp the fall over less than an sd.
            found = curvature.measured(measure, guess, surface.space.bounded, exact=False)
            maximum = judged(surface, ranked, found, is_rough=True)
            bar.advance(1)
            laplace = surface.estimator
            surface.prepare(self.key, filter or _DEAR_FILTER, 1, self.devices)
            return corrected(surface, maximum, laplace)

    def by_if2(self, particles: int, proposal: str | None) -> Maximum:
        surface, origins = self.surface, self.origins(_USUAL_STARTS)
        bound, data, lanes = surface.bound, surface.data, len(origins) * particles
        assert isinstance(bound, BoundModel)
        single, devices = single_filter(bound.process, proposal), read_devices(self.devices)
        estimator = Estimator(
            bound.process, bound.rows(data), single, bound.shapes, lanes, devices, True
        )
        size = lanes * (6 * estimator.state_bytes + 100 * surface.space.size)
        check_fits(size, f"{particles:,} particles", "Use fewer.")
        if2 = If2(bound, surface.space, estimator, Seed.of(self.key), self.iterations)
        last = drive(if2, lambda: If2State.at(origins, particles), "mle", self.progress)
        if last.dead_row >= 0:
            tried = f"with any of {lanes:,} particles near start"
            raise impossible(data, bound.process, last.dead_row, tried, last.failures)
        surface.failures, zeros = last.failures, np.zeros(len(origins))
        covariance = last.widths[:, :, None] ** 2 * np.eye(surface.space.size)
        return self._refined(Climbed(last.trace[-1][0], covariance, zeros > 0, zeros, last.trace))

    def _smooth_climb(self) -> SmoothClimb:
        steps = STEPS_PER_ITERATION * self.iterations
        return SmoothClimb(self.surface, steps, "mle", self.progress)

    def _refined(self, end: Climbed, filter: Filter | None = None) -> Maximum:
        """Take Newton steps from the best end of a climb of some likelihood near the true one."""
        surface, leader = self.surface, end.position[end.trace[-1][1].argmax()]
        surface.prepare(self.key, filter, 1, self.devices, leader)
        ranked = Ranked.of(surface, end).or_from_start(surface)
        best, end = np.array([ranked.best]), ranked.end
        steps, guess = max(self.iterations, _FEWEST_REFINEMENTS), end.covariance[best]
        later = ascended(surface, end.position[best], steps, "refining", self.progress, guess)
        ranked = ranked._replace(end=end.replaced(best, later))
        return self._judged(ranked, functools.partial(curvature.by_regression, surface), True)

    def _judged(
        self, ranked: Ranked, measure_at: Callable[[np.ndarray], curvature.Measure], is_rough: bool
    ) -> Maximum:
        surface, (peak, guess) = self.surface, take(ranked.end[:2], ranked.best)
        found = curvature.measured(measure_at(peak), guess, surface.space.bounded, surface.exact)
        return judged(surface, ranked, found, is_rough)


def _looks_ahead(bound: BoundModel, data: Any, filter: Filter | None) -> bool:
    """Say whether the filter is steered by the whole series, which IF2's cannot be."""
    if filter is not None:
        return checked(filter).looks_ahead
    if bound.process.without_density():
        return False
    rows = bound.rows(data, quietly=True)
    return tuning.leading(tuning.candidates(bound.process), bound.process, rows).looks_ahead


def _fit(method: str, surface: Surface, fixed: Mapping[str, Any] | None, maximum: Maximum) -> Fit:
    """Build the `Fit`, with its tables of starts and iterations on the natural scale."""
    space, axes, (end, scores, errors) = surface.space, surface.axes, maximum.starts
    for text in maximum.warnings:
        warn(text)
    positions, logliks = (np.stack(column, axis=1) for column in zip(*end.trace, strict=True))
    index = pd.MultiIndex.from_product(
        [range(len(positions)), range(1, len(end.trace) + 1)], names=["start", "iteration"]
    )
    columns = {**flattened(with_labels(space.values(positions), axes), 2), "loglik": logliks}
    ends = with_labels(space.values(end.position), axes)
    table = {**flattened(ends, 1), "loglik": scores, "standard_error": errors}
    best = {n: v[maximum.best] if v.ndim > 1 else float(v[maximum.best]) for n, v in ends.items()}
    best |= {
        name: Each(dict(zip(surface.data, ends[name][maximum.best].tolist(), strict=True)))
        for name in surface.each
    }
    return Fit(
        method=method,
        params=with_labels(
            {**(fixed or {}), **best},
            {name: axes[name] for name in axes.keys() & best.keys() - {*surface.each}},
        ),
        loglik=float(scores[maximum.best]),
        standard_error=float(errors[maximum.best]),
        starts=pd.DataFrame(table).rename_axis("start"),
        trace=pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index),
        warnings=tuple(maximum.warnings),
        approximation=surface.estimator.filter.approximation,
        covariance=_covariance(surface, maximum),
        reached=maximum.reached,
        best=maximum.best,
    )


def _covariance(surface: Surface, maximum: Maximum) -> pd.DataFrame:
    """At a maximum, a change of coordinates only multiplies the covariance by its slopes."""
    slopes = surface.space.slopes(maximum.starts.end.position[maximum.best])
    slopes[maximum.at_bound | maximum.is_flat] = np.nan
    covariance = maximum.covariance * np.outer(slopes, slopes)
    covariance[maximum.is_flat, maximum.is_flat] = np.inf
    return pd.DataFrame(covariance, surface.entries, surface.entries)
