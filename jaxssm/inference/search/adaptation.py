"""Fitting a proposal to each mode that a search found, and sizing the filter there.

Each round weighs fresh draws from all the modes, and refits every mode to its own draws. The
weights are raised to a power below 1 where they are too uneven, which damps the filter's noise by
that power squared. So a small filter does most of the work.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxssm.filters.estimation import tuning
from jaxssm.filters.estimation.estimator import Estimator
from jaxssm.filters.protocol import Filter
from jaxssm.inference.search import modes
from jaxssm.inference.search.batches import Batch, evaluated_priors, weighed_batch
from jaxssm.inference.search.mixture import Mixture, joined, squared_distance
from jaxssm.inference.shared import weights
from jaxssm.inference.shared.filter_choice import FilterChoice
from jaxssm.inference.shared.problem import FailureCounts, Problem
from jaxssm.runtime.arrays import Array, take
from jaxssm.runtime.random.streams import Seed

# With a log-likelihood variance v, an effective draw costs exp(v) / v, which is least at v = 1.
# Past the second of these variances, a larger filter is worth compiling.
_TARGET_VARIANCE, _TOLERABLE_VARIANCE = 0.9, 1.7
_MOST_ROUNDS_PER_FILTER, _MOST_TUNINGS = 10, 4
# A mode is dropped once its evidence is this many nats below the best, whatever the noise hides.
_NEGLIGIBLE = 10.0
# The most nats that noise, or a fit that has not arrived, is taken to hide.
_ROOM = 20.0


class AdaptationState(NamedTuple):
    # The components' shares follow the modes' estimated shares of the posterior.
    mixture: Mixture
    choice: FilterChoice
    failures: FailureCounts
    # The latest round's draws.
    batch: Batch
    # The variance of the log-likelihood, at the mode where it is largest.
    variance: float = math.nan
    rounds: int = 0
    rounds_with_filter: int = 0
    tunings: int = 0
    # Whether the proposal fits every mode, and whether the rounds have ended.
    matched: bool = False
    ended: bool = False


class _Refit(NamedTuple):
    """What one round showed of one mode."""

    mixture: Mixture
    log_evidence: float
    variance: float
    # Whether the fit hardly moved, and whether the weights were as even as the noise allows.
    steady: bool
    matched: bool
    # Draws from the mode, at which a filter can be tried.
    position: np.ndarray


@dataclass
class Adaptation:
    problem: Problem
    seed: Seed
    filters: tuple[Filter, ...]
    # The draws per mode and round, and the `runs` that the estimators lay their blocks out for.
    draws: int
    runs: int
    max_particles: int
    # Whether the filter is sized for a single mode too, and not only to decide between several.
    sizes_filter: bool
    least_particles: int = 1

    def __post_init__(self) -> None:
        self.estimator = functools.cache(self._estimator)

    def _estimator(self, choice: FilterChoice) -> Estimator:
        # The searches need resumable filters, and so that kind is compiled already.
        return self.problem.estimator(choice.of(self.filters), self.runs, resumable=True)

    def progress(self, state: AdaptationState) -> tuple[int, int, str]:
        remark = f"{state.mixture.mode_count} mode(s), {state.choice.of(self.filters)}"
        return state.rounds, state.rounds + (0 if state.ended else 2), remark

    def step(self, state: AdaptationState) -> AdaptationState:
        seed, estimator = self.seed.child("round", state.rounds), self.estimator(state.choice)
        old = [state.mixture.of_mode(mode) for mode in range(state.mixture.mode_count)]
        proposal, count = joined(old, np.ones(len(old))).defended(), self.draws * len(old)
        batch, failures = weighed_batch(
            self.problem, estimator, seed, proposal, count, state.batch, state.failures
        )
        nearest = proposal.nearest_mode(batch.position)
        refits = [
            refit
            for number, mode in enumerate(old)
            for refit in self._refit(
                estimator, seed.child("mode", number), mode, take(batch, nearest == number)
            )
        ]
        refits = _merged(_contenders(refits, state))
        evidence = np.array([refit.log_evidence for refit in refits])
        shares = weights.normalised(np.maximum(evidence, -1e300)) + 1e-12
        noisiest = max(refits, key=lambda refit: refit.variance)
        state = state._replace(
            mixture=joined([refit.mixture for refit in refits], shares),
            failures=failures,
            batch=batch,
            variance=noisiest.variance,
            rounds=state.rounds + 1,
            rounds_with_filter=state.rounds_with_filter + 1,
            matched=all(refit.matched for refit in refits),
        )
        if (self.sizes_filter or len(refits) > 1) and self._is_too_small(state):
            # A filter is noisier far from a mode, so it is sized only once the fit has arrived.
            if not (noisiest.steady or state.rounds_with_filter >= 4):
                return state
            choice = self._better_filter(state, seed.child("tuning"), noisiest.position)
            state = state._replace(tunings=state.tunings + 1)
            if choice != state.choice:
                return state._replace(choice=choice, rounds_with_filter=0)
        out_of_rounds = state.rounds_with_filter >= _MOST_ROUNDS_PER_FILTER
        return state._replace(ended=state.matched or out_of_rounds)

    def params(self, position: np.ndarray) -> dict[str, Array]:
        return self.problem.bound.params(evaluated_priors(self.problem, position)[0], len(position))

    def _refit(self, estimator: Estimator, seed: Seed, old: Mixture, batch: Batch) -> list[_Refit]:
        """Refit one mode to its own draws. It becomes several if those fall apart."""
        generator, count = seed.generator(), len(batch.position)
        if not np.isfinite(batch.log_weights).any():
            return [_Refit(old, -math.inf, math.inf, True, False, old.draw(generator, 8))]
        tempered = weights.flattened_to(batch.log_weights, count / 4)
        chosen = generator.permutation(weights.systematic(generator, tempered, self.draws))
        variance, position = 0.0, batch.position[chosen]
        if estimator.filter.is_noisy(self.problem.process):
            variance = tuning.measure(estimator, seed, self.params(position[:8]), 8, 8).variance
        log_evidence, (mean, covariance) = weights.log_sum(batch.log_weights), old.moments()
        if (parts := modes.fit_modes(generator, position, 0.01 * covariance)).mode_count > 1:
            shares = np.bincount(parts.modes, parts.shares)
            return [
                _Refit(
                    parts.of_mode(k), log_evidence + np.log(share), variance, False, False, position
                )
                for k, share in enumerate(shares)
            ]
        new = Mixture.fit(generator, batch.position, tempered, covariance)
        new_mean, new_covariance = new.moments()
        shift = squared_distance(new_mean[None], mean, np.linalg.cholesky(new_covariance))[0]
        growth = np.linalg.slogdet(new_covariance)[1] - np.linalg.slogdet(covariance)[1]
        steady = bool(shift < 0.3 * len(mean) and abs(growth) < 0.6 * len(mean))
        efficiency = weights.effective_size(batch.log_weights) / count
        matched = efficiency > (0.2 * math.exp(-min(variance, 3)) if steady else 0.5)
        return [_Refit(new, log_evidence, variance, steady, matched, position)]

    def _is_too_small(self, state: AdaptationState) -> bool:
        if state.choice.particles < self.least_particles:
            return True
        return (
            state.variance > _TOLERABLE_VARIANCE
            and state.tunings < _MOST_TUNINGS
            and state.choice.particles < self.max_particles
            and self.estimator(state.choice).can_grow
        )

    def _better_filter(
        self, state: AdaptationState, seed: Seed, position: np.ndarray
    ) -> FilterChoice:
        particles = state.choice.particles
        if particles < self.least_particles:
            return state.choice._replace(particles=self.least_particles)
        estimator = self.estimator(state.choice)
        # Another kind of filter costs a compilation, so it is tried only where much is to gain.
        rivals = state.tunings == 0 and state.variance > 8 * _TARGET_VARIANCE
        filters = [f.resized(particles) for f in self.filters] if rivals else [estimator.filter]
        # A few very low estimates can inflate a small filter's variance, so it grows by steps.
        most, points = min(self.max_particles, 8 * particles), self.params(position[:8])
        best = tuning.choose(estimator, filters, seed, points, 8, _TARGET_VARIANCE, most).filter
        return FilterChoice.among(
            self.filters, best.resized(max(best.particles, self.least_particles))
        )


def _contenders(refits: list[_Refit], state: AdaptationState) -> list[_Refit]:
    """Drop the modes that cannot matter, and keep the others, best first.

    A noisy filter usually understates a mode's evidence, by up to half its variance. A poor mode is
    noisy too, so that room shrinks each time that the filter grows. A fit that is still moving may
    gain as well, and gets more room in the first rounds.
    """
    refits = sorted(refits, key=lambda refit: -refit.log_evidence)

    def may_matter(refit: _Refit) -> bool:
        room = min(refit.variance / 2, _ROOM / 4**state.tunings)
        room += _ROOM if state.rounds < 3 and not refit.steady else 0
        return refit.log_evidence + room > refits[0].log_evidence - _NEGLIGIBLE

    return [refits[0], *filter(may_matter, refits[1 : modes.MOST_MODES])]


def _merged(refits: list[_Refit]) -> list[_Refit]:
    """Join the modes that overlap. The draws were shared out among them, so evidence adds."""
    merged = []
    for group in modes.overlapping([refit.mixture for refit in refits]):
        evidence = np.maximum([refits[k].log_evidence for k in group], -1e300)
        mixture = joined([refits[k].mixture for k in group], weights.normalised(evidence) + 1e-9)
        merged.append(
            refits[group[0]]._replace(
                mixture=mixture._replace(modes=0 * mixture.modes),
                log_evidence=weights.log_sum(evidence),
            )
        )
    return merged
