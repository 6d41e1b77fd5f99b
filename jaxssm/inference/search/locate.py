"""Running every search, and turning what they found into a proposal.

No one search is safe. Row by row loses a mode that only late rows favour. Tempering all the rows
loses a narrow mode at which small filters die. So both are run, and the weights then decide. Where
those would be slow, a third climbs the linear noise approximation.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxssm.filters.estimation import tuning
from jaxssm.filters.estimation.estimator import Estimator
from jaxssm.filters.linear_noise.filter import LinearNoise
from jaxssm.filters.protocol import Filter
from jaxssm.inference.search import modes
from jaxssm.inference.search.adaptation import Adaptation, AdaptationState
from jaxssm.inference.search.batches import Batch
from jaxssm.inference.search.bending import Bend
from jaxssm.inference.search.climbing import MOST_DIFFERENCED, Climbing, Peaks
from jaxssm.inference.search.mixture import Mixture, joined, squared_distance
from jaxssm.inference.search.row_by_row import RowByRow, widened
from jaxssm.inference.search.tempering import Tempering, is_alive
from jaxssm.inference.shared import weights
from jaxssm.inference.shared.checkpoint import Checkpoint
from jaxssm.inference.shared.driver import State, Stepper, drive
from jaxssm.inference.shared.filter_choice import FilterChoice
from jaxssm.inference.shared.problem import FailureCounts, Problem
from jaxssm.inference.shared.smc2_kernel import Smc2, Smc2State
from jaxssm.observations.text import Exact
from jaxssm.presentation.labels import flattened
from jaxssm.runtime.errors import DataError, ModelError
from jaxssm.runtime.random.streams import Seed

SEARCH_DRAWS = 256
_DRAWS_PER_PARAMETER = 32
_ROUGH_PARTICLES, _PILOT_DRAWS = 32, 32
# A start that is too stiff for these few steps would hold up all the others.
_SEARCHING_FILTER = LinearNoise(max_steps=64)
# A search takes longer than compiling the approximation if one pass of it costs this many events.
_COSTLY_PASS = 4e7
# This is the covariance of about 250 states, in bytes.
_LARGEST_APPROXIMATION = 2**18
# A draw counts for nothing if its log weight is this far below the largest.
_NEGLIGIBLE_WEIGHT = 8.0
# The shares of the time limit by which each search, and then the adaptation, must have ended.
_DEADLINES = {
    "climbing": 0.2,
    "row by row": 0.3,
    "tempering": 0.55,
    "from start": 0.65,
    "adapting": 0.85,
}


class Located(NamedTuple):
    """Where the posterior lies, and the rounds that found that out."""

    adaptation: Adaptation
    state: AdaptationState
    # Whether every search ran to its end, within the time limit.
    complete: bool
    # Whether a search climbed the linear noise approximation.
    climbed: bool = False

    @property
    def estimator(self) -> Estimator:
        return self.adaptation.estimator(self.state.choice)

    def points(self, seed: Seed, count: int = SEARCH_DRAWS) -> np.ndarray:
        """Return rough draws from the posterior, at each of which a filter survived."""
        batch, mixture = self.state.batch, self.state.mixture
        nearest = joined(mixture.by_mode(), np.ones(mixture.mode_count)).nearest_mode(
            batch.position
        )
        log_weights = np.full(len(nearest), -np.inf)
        for number, (mode, share) in enumerate(
            zip(mixture.by_mode(), mixture.mode_shares, strict=True)
        ):
            own = (nearest == number) & np.isfinite(batch.log_weights)
            # The last round may hold draws from a mode that has since been dropped.
            least = batch.log_weights[own].max(initial=-np.inf) - _NEGLIGIBLE_WEIGHT
            own &= modes.is_within(mode, batch.position) | (batch.log_weights > least)
            if own.any():
                even = weights.flattened_to(batch.log_weights[own], own.sum() / 4)
                log_weights[own] = even - weights.log_sum(even) + np.log(share)
        if not np.isfinite(log_weights).any():
            return mixture.draw(seed.generator(), count)
        return batch.position[weights.shuffled(seed, log_weights, count)]

    def missed_modes(self, position: np.ndarray) -> list[str]:
        """Return a warning if another sampler's draws leave out a mode that holds much mass."""
        mixture = self.state.mixture
        for mode, share in zip(mixture.by_mode(), mixture.mode_shares, strict=True):
            mean, held = mode.moments()[0], np.mean(modes.is_within(mode, position))
            if share > 0.1 and held < share / 10 and not self._is_amid(mean, position):
                values = self.adaptation.problem.priors.values(mean[None])
                place = [f"{n} = {v[0]:.3g}" for n, v in flattened(values, 1).items()]
                return [
                    f"A search found another mode, near {', '.join(place[:8])}, which holds about "
                    f"{share:.0%} of the posterior but {held:.0%} of these draws. Do not trust "
                    "this result. Use infer, which weighs every mode that it finds."
                ]
        return []

    def _is_amid(self, mean: np.ndarray, position: np.ndarray) -> bool:
        """Say whether the only mode found lies among these draws.

        A filter that nearly always dies leaves the search a few points, and so too narrow a mode.
        """
        if self.state.mixture.mode_count > 1:
            return False
        limit = chdtri(len(mean), 0.01)
        shapes = (mode.moments() for mode in modes.ModeProposal.fit(position, 0).mixture.by_mode())
        return any(
            squared_distance(mean[None], m, np.linalg.cholesky(c)) < limit for m, c in shapes
        )


def prior_widths(draws: np.ndarray) -> np.ndarray:
    """Return each coordinate's interquartile range, or 1 if that is less."""
    return np.minimum(np.ptp(np.quantile(draws, [0.25, 0.75], axis=0), axis=0), 1)


@dataclass
class Search:
    """The settings that all the searches of one call share."""

    problem: Problem
    seed: Seed
    filters: tuple[Filter, ...]
    max_particles: int
    progress: bool | None
    checkpoint: Checkpoint | None = None
    # When the call began and when its time is up, by `time.monotonic`.
    time_limit: tuple[float, float] | None = None
    linear_noise: bool | None = None
    # Whether the result may have coordinates of its own, which only its own `problem` can read.
    may_bend: bool = False

    def __post_init__(self) -> None:
        self.draws = max(SEARCH_DRAWS, _DRAWS_PER_PARAMETER * self.problem.priors.size)
        self.complete, self.climbed = True, False
        self.bend: Bend | None = None

    def locate(
        self, start: np.ndarray | None = None, sizes_filter: bool = False, least_particles: int = 1
    ) -> Located:
        """Search, also from the positions `start`, and fit a proposal to the modes found."""
        first = self.first_state(start)
        problem = self.bend.applied_to(self.problem) if self.bend else self.problem
        return self.adapted(problem, first, "adapting", sizes_filter, least_particles)

    def first_state(self, start: np.ndarray | None) -> AdaptationState:
        """Run the searches, and return a mixture with equal shares for all the modes they found."""
        filter = self._rough_filter().of(self.filters)
        wider = widened(self.problem, self.seed.child("widening"), filter, self.draws)
        peaks = self._peaks(wider, start)
        choice, failures, endings = self._searched(wider, start, peaks)
        if self.bend:
            endings = [self.bend.straightened(ending) for ending in endings]
        generator, guess = self.seed.child("modes").generator(), self._guess()
        found = [modes.fit_modes(generator, ending, guess) for ending in endings]
        parts = [mode for mixture in found for mode in mixture.by_mode()]
        if peaks and peaks.trusted:
            # What the other searches found at these peaks is only a rougher picture of them.
            parts = [part for part in parts if not modes.is_within(part, peaks.mixture.means).any()]
        parts += peaks.mixture.by_mode() if peaks else []
        groups = [joined([parts[k] for k in g], np.ones(len(g))) for g in modes.overlapping(parts)]
        mixture, empty = joined(groups, np.ones(len(groups))), Batch.empty(len(guess))
        return AdaptationState(mixture, choice, failures, empty)

    def adapted(
        self,
        problem: Problem,
        first: AdaptationState,
        label: str,
        sizes_filter: bool = False,
        least_particles: int = 1,
    ) -> Located:
        settings = self.filters, self.draws, self.max_particles, sizes_filter, least_particles
        adaptation = Adaptation(problem, self.seed.child(label), *settings)
        state = self.staged(adaptation, lambda: first, label)
        return Located(adaptation, state, self.complete, self.climbed)

    def _peaks(self, wider: Problem, start: np.ndarray | None) -> Peaks | None:
        """Climb the linear noise approximation, unless it does not apply or would not pay."""
        problem, seed, first = self.problem, self.seed.child("climbing"), self.filters[0]
        is_given, stages = (
            isinstance(first, LinearNoise),
            self.checkpoint.stages if self.checkpoint else {},
        )
        # A checkpoint may have gone past this stage without it.
        if self.linear_noise is False or (stages and "climbing" not in stages):
            return None
        if not (is_given or first.can_grow(problem.process)):
            return None
        try:
            estimator = problem.estimator(
                first if is_given else _SEARCHING_FILTER, self.draws, True
            )
        except ModelError:
            return None
        if not (self.linear_noise or self._pays(estimator, seed)):
            return None
        candidates = wider.priors.sample(seed, self.draws)
        if start is not None:
            candidates = np.concatenate([candidates, start[:32]])
        climbing, self.climbed = Climbing(problem, estimator, seed, candidates), True
        peaks = climbing.peaks(self.staged(climbing, climbing.init, "climbing"))
        if peaks and is_given:
            peaks = peaks._replace(trusted=True)
        self.bend = climbing.bend(peaks) if peaks and self.may_bend else None
        return peaks

    def _pays(self, approximation: Estimator, seed: Seed) -> bool:
        """Say whether the other searches would take longer than compiling and climbing does."""
        problem, filter = self.problem, self._rough_filter().of(self.filters)
        if approximation.state_bytes > _LARGEST_APPROXIMATION:
            return False
        if problem.priors.size > MOST_DIFFERENCED or filter == approximation.filter:
            return True
        params = problem.params(problem.priors.sample(seed, _PILOT_DRAWS))
        noise = tuning.measure(
            problem.estimator(filter, self.draws, True), seed, params, _PILOT_DRAWS, 1
        )
        # Most draws from a vague prior die out early, but one that fits has to follow the counts,
        # with about two events for each step up or down.
        observed = (name for entry in problem.process.observations for name in entry.columns)
        columns = (problem.data[name] for name in observed)
        followed = 2 * sum(np.abs(np.diff(c[np.isfinite(c)])).sum() for c in columns)
        return max(noise.spent, followed * filter.particles) * self.draws > _COSTLY_PASS

    def _searched(
        self, wider: Problem, start: np.ndarray | None, peaks: Peaks | None
    ) -> tuple[FilterChoice, FailureCounts, list[np.ndarray]]:
        """Return the filter used, the failures met, and each search's final positions.

        Where the climb can be trusted it takes the place of the search by rows, and a smaller
        tempering looks for what the approximation cannot see.
        """
        problem, choice, trusted = self.problem, self._rough_filter(), bool(peaks and peaks.trusted)
        filters, failures, endings = (choice.of(self.filters),), FailureCounts(), []
        moves = 2 if filters[0].is_noisy(problem.process) else 4
        settings: dict[str, Any] = {
            "draws": self.draws // 4 if trusted else self.draws,
            "runs": self.draws,
            "max_particles": choice.particles,
            "most_moves": moves,
        }

        def run(label: str, sampler: Smc2) -> Smc2State:
            state = self.staged(sampler, sampler.init, label)
            if is_alive(state):
                alive = np.where(np.isfinite(state.thetas.last), state.log_weights, -np.inf)
                endings.append(sampler.sample(state._replace(log_weights=alive)).position)
            return state

        # The data may only seem impossible to a small filter, which the last resort settles.
        with contextlib.suppress(DataError):
            if not trusted:
                state = run(
                    "row by row", RowByRow(wider, self.seed.child("rows"), filters, **settings)
                )
                # What fails outside the user's priors is no concern of theirs.
                failures = state.failures if wider is problem else failures
        references: dict[str, Mixture | None] = {"tempering": None}
        if (
            trusted
            and problem.priors.size > MOST_DIFFERENCED
            and isinstance(filters[0], LinearNoise)
        ):
            # The climb saw this very likelihood, and among so many parameters it searches better.
            references = {}
        if start is not None:
            generator = self.seed.child("start").generator()
            near = modes.fit_modes(generator, start, self._guess())
            # Nothing tells how wide the posterior is around given values, so narrower laws join in.
            scales = [near._replace(factors=near.factors * scale) for scale in (1, 0.1, 0.01)]
            references["from start"] = joined(scales, np.array([4.0, 1, 1]))
        for label, reference in references.items():
            seed = self.seed.child(label)
            sampler = Tempering(
                problem, seed, filters, **settings, reference=reference, ends_when_stuck=True
            )
            if peaks and trusted and reference is None and filters[0].is_noisy(problem.process):
                sampler.most_events = self._most_events(
                    sampler.estimator(choice._replace(place=0)), peaks
                )
            failures = failures.plus(run(label, sampler).failures)
        if not endings and not peaks:
            # The last resort has more draws and a filter that grows. It names an impossible row.
            kinds = tuple(f.resized(choice.particles) for f in self.filters)
            seed, draws = self.seed.child("last resort"), 16 * SEARCH_DRAWS
            state = run(
                "larger search",
                RowByRow(problem, seed, kinds, draws, self.max_particles, most_moves=moves),
            )
            choice, failures = state.choice, failures.plus(state.failures)
        return choice, failures, endings

    def _most_events(self, estimator: Estimator, peaks: Peaks) -> float | None:
        """Bound the tempering's events. With many more it is slow, and the climb can see well."""
        means = np.repeat(peaks.mixture.means, 8, axis=0)
        found = estimator.run(self.seed.child("events"), self.problem.params(means), len(means))[0]
        return 2 * float(found.events.max()) if np.isfinite(found.loglik).any() else None

    def _rough_filter(self) -> FilterChoice:
        """Return a small filter, which is guided only if it must match a column exactly."""
        process, first = self.problem.process, self.filters[0]
        if not first.can_grow(process):
            return FilterChoice(0, first.particles)
        if any(isinstance(entry, Exact) for entry in process.observations):
            # With fewer particles than this, nearly every run would miss an exact column.
            most = max(self.max_particles, first.particles)
            return FilterChoice(0, min(2 * _ROUGH_PARTICLES, most))
        costs = [filter.event_cost(process) for filter in self.filters]
        return FilterChoice(int(np.argmin(costs)), min(first.particles, _ROUGH_PARTICLES))

    def _guess(self) -> np.ndarray:
        """Return a small covariance, which stands in where a search ends on very few points."""
        draws = self.problem.priors.sample(self.seed.child("widening"), self.draws)
        return np.diag((0.01 * prior_widths(draws)) ** 2 + 1e-24)

    def staged(self, stepper: Stepper[State], init: Callable[[], State], label: str) -> State:
        """Run one stage within its share of the time, and note whether it reached its end."""
        deadline = None
        if self.time_limit:
            began, end = self.time_limit
            deadline = began + _DEADLINES.get(label, 1) * (end - began)
        # A later stage must not be resumed from a search that was cut short.
        checkpoint = self.checkpoint if self.complete else None
        state = drive(stepper, init, label, self.progress, checkpoint, deadline)
        done, total, _ = stepper.progress(state)
        self.complete &= done >= total
        return state
