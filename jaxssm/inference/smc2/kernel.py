"""SMC²'s kernel (Chopin, Jacob and Papaspiliopoulos 2013): every draw carries its own filter."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.stats import rankdata

from jaxssm.filters.estimation import tuning
from jaxssm.filters.estimation.estimator import Estimate, Estimator
from jaxssm.filters.protocol import Filter
from jaxssm.inference.shared import filter_choice, metropolis, weights
from jaxssm.inference.shared.filter_choice import FilterChoice
from jaxssm.inference.shared.metropolis import Thetas
from jaxssm.inference.shared.problem import FailureCounts, Problem
from jaxssm.inference.shared.proposal import MOSTLY, CrossFitted, better_share
from jaxssm.results.diagnostics import clustered_size, distinct_size
from jaxssm.runtime.arrays import take
from jaxssm.runtime.execution.layout import check_fits
from jaxssm.runtime.random.streams import Seed

_MOST_TEMPERINGS = 60
# Moves go on until no parameter's ranks are more correlated than this with where they began.
_LOW_RANK_CORRELATION = 0.4
_LOW_ACCEPTANCE = 0.2
# Moves leave little trace of an ancestor from longer ago than this many resamplings.
_GENERATIONS = 6


class Smc2State(NamedTuple):
    thetas: Thetas
    log_weights: np.ndarray
    # The number of rows taken in.
    row: int
    choice: FilterChoice
    restarts: int
    log_evidence: float
    independent_share: float
    history: dict[str, np.ndarray]
    failures: FailureCounts
    # The most of their past that moves left in the draws.
    rank_correlation: float
    # Each draw's ancestor before each of the latest resamplings, of shape (draws, resamplings).
    ancestors: np.ndarray | None = None


@dataclass
class Smc2:
    problem: Problem
    seed: Seed
    # The filters to choose among, at their starting sizes.
    filters: tuple[Filter, ...]
    draws: int
    max_particles: int = tuning.MAX_PARTICLES
    # Whether a noisy filter grows. One whose runs all die grows regardless.
    grows: bool = True
    most_moves: int = 15
    _estimators: dict[FilterChoice, Estimator] = field(default_factory=dict, init=False)

    def estimator(self, choice: FilterChoice) -> Estimator:
        if choice not in self._estimators:
            estimator = self.problem.estimator(choice.of(self.filters), self.draws, resumable=True)
            what = f"{self.draws:,} draws of {choice.particles:,} particles"
            size = 5 * self.draws * estimator.state_bytes
            check_fits(size, what, "Lower draws or max_particles.")
            self._estimators[choice] = estimator
        return self._estimators[choice]

    def init(self) -> Smc2State:
        return self.fresh(FilterChoice(0, self.filters[0].particles), 0, FailureCounts())

    def fresh(self, choice: FilterChoice, restarts: int, failures: FailureCounts) -> Smc2State:
        """A larger filter starts again from the prior.

        Swapping it in and reweighting by new / old estimate is biased where estimates can be 0.
        """
        particle_states = self.estimator(choice).blank(self.draws)
        position = self.problem.priors.sample(self.seed.child("prior", restarts), self.draws)
        zeros = np.zeros(self.draws)
        thetas = Thetas(
            position, self.problem.priors.evaluate(position)[1], zeros, zeros, particle_states
        )
        return Smc2State(thetas, zeros, 0, choice, restarts, 0.0, MOSTLY, {}, failures, 0.0)

    def progress(self, state: Smc2State) -> tuple[int, int, str]:
        return state.row, len(self.problem.data), f"{state.choice.particles} particles"

    def step(self, state: Smc2State) -> Smc2State:
        """Take in one row, or else start again with a better filter."""
        seed = self.seed.child("restart", state.restarts).child("row", state.row)
        estimator, old, stop = self.estimator(state.choice), state.thetas, state.row + 1
        values = self.problem.priors.values(old.position)
        params = self.problem.bound.params(values, self.draws)
        found, particle_states = estimator.resume(
            seed, params, old.particle_states, state.row, stop
        )
        thetas = old._replace(
            earlier=old.earlier + old.last, last=found.loglik, particle_states=particle_states
        )
        state = state._replace(thetas=thetas, row=stop, failures=state.failures.including(found))
        larger = self._surviving_filter(state, seed, found)
        if not larger:
            state, ess, rates, larger = self._temper(state, seed)
        if larger:
            return self.fresh(larger, state.restarts + 1, state.failures)
        if rates:
            values = self.problem.priors.values(state.thetas.position)
        row: dict[str, Any] = {
            "ess": ess,
            "acceptance": np.mean(rates) if rates else np.nan,
            "moves": len(rates),
            "particles": state.choice.particles,
            "log_evidence": np.nan if estimator.filter.approximation else state.log_evidence,
            **weights.describe(values, state.log_weights),
        }
        return state._replace(history=weights.extended(state.history, row))

    def sample(self, state: Smc2State, count: int | None = None) -> Thetas:
        """Equally weighted, in random order, and without their clouds."""
        return take(state.thetas._replace(particle_states=[]), self._chosen(state, count))

    def effective_size(self, state: Smc2State) -> float:
        """What the draws of `sample` are worth, given that relatives among them stay alike."""
        chosen = self._chosen(state)
        position = state.thetas.position[chosen]
        families = () if state.ancestors is None else state.ancestors[chosen].T
        return min([distinct_size(position), *(clustered_size(position, f) for f in families)])

    def _chosen(self, state: Smc2State, count: int | None = None) -> np.ndarray:
        return weights.shuffled(self.seed.child("result"), state.log_weights, count)

    def _temper(
        self, state: Smc2State, seed: Seed
    ) -> tuple[Smc2State, float, list[float], FilterChoice | None]:
        """Weigh by the last row, in stages if need be, with moves wherever the ESS is low.

        Also gives the lowest ESS, each move's acceptance, and any filter to start again with.
        """
        power, rates, ess, larger = 0.0, [], float(self.draws), None
        for stage in range(_MOST_TEMPERINGS + 1):
            gain = 1 - power if stage == _MOST_TEMPERINGS else _largest_gain(state, 1 - power)
            power = 1.0 if gain == 1 - power else power + gain
            log_weights, factor = weights.reweighted(state.log_weights, gain * state.thetas.last)
            size = weights.effective_size(log_weights)
            state = state._replace(
                log_weights=log_weights, log_evidence=state.log_evidence + factor
            )
            ess = min(ess, size)
            if power < 1 or size < self.draws / 2:
                state, accepted, larger = self._move(state, seed.child("tempering", stage), power)
                rates += accepted
            if larger or power == 1:
                break
        return state, ess, rates, larger

    def _move(
        self, state: Smc2State, seed: Seed, power: float
    ) -> tuple[Smc2State, list[float], FilterChoice | None]:
        """Resample, and move until the copies forget their parents or the filter must grow."""
        # Lets a cloud spread out again even from a single survivor.
        few = weights.effective_size(state.log_weights) < weights.FEW_SURVIVORS
        least_variance = state.thetas.position.var(axis=0) * (1e-3 if few else 0)
        ancestor_indices = weights.systematic(seed.generator(), state.log_weights)
        earlier = (
            []
            if state.ancestors is None
            else [state.ancestors[ancestor_indices, : _GENERATIONS - 1]]
        )
        state = state._replace(
            thetas=take(state.thetas, ancestor_indices),
            log_weights=np.zeros(self.draws),
            ancestors=np.column_stack([ancestor_indices, *earlier]),
        )
        began, rates, unchecked, larger = state.thetas.position, [], self.grows, None
        for number in range(self.most_moves):
            state, rate = self._propose(state, seed.child("move", number), power, least_variance)
            rates.append(rate)
            rank_correlation = _rank_correlation(began, state.thetas.position)
            if unchecked and rate < _LOW_ACCEPTANCE:
                unchecked, larger = (
                    False,
                    self._lower_variance_filter(state, seed.child("noise"), power),
                )
            if larger or rank_correlation < _LOW_RANK_CORRELATION:
                break
        return (
            state._replace(rank_correlation=max(state.rank_correlation, rank_correlation)),
            rates,
            larger,
        )

    def _propose(
        self, state: Smc2State, seed: Seed, power: float, least_variance: np.ndarray
    ) -> tuple[Smc2State, float]:
        """One Metropolis-Hastings step, and the share of draws that it moved."""
        assert state.ancestors is not None
        independent = seed.generator().random((1, self.draws)) < state.independent_share
        (move,), found = metropolis.steps(
            self.problem,
            self.estimator(state.choice),
            seed,
            state.thetas,
            CrossFitted.fit(state.thetas.position, state.ancestors[:, 0], least_variance),
            independent,
            state.row,
            power,
        )
        state = state._replace(
            thetas=move.thetas,
            independent_share=better_share(independent[0], move.jump),
            failures=state.failures.including(found),
        )
        return state, float(move.accepted.mean())

    def _lower_variance_filter(
        self, state: Smc2State, seed: Seed, power: float
    ) -> FilterChoice | None:
        points = self.problem.params(state.thetas.position[seed.generator().choice(self.draws, 8)])
        estimator, most = self.estimator(state.choice), self.max_particles
        return filter_choice.lower_variance(
            estimator, self.filters, seed, points, most, state.row, power
        )

    def _surviving_filter(
        self, state: Smc2State, seed: Seed, found: Estimate
    ) -> FilterChoice | None:
        """A filter that gets past a row which nearly every run of this one died at."""
        before, alive = state.log_weights, np.isfinite(found.loglik)
        survivors = weights.effective_size(np.where(alive, before, -np.inf))
        if not weights.collapsed(survivors, self.draws):
            return None
        estimator, larger = self.estimator(state.choice), None
        tried = f"at any of {self.draws:,} sets of parameters"
        # More particles are no cure for a fault or an exhausted budget.
        if (found.failure[~alive & np.isfinite(before)] == 0).any():
            chosen = weights.systematic(seed.generator(), before, 64)
            points = self.problem.params(state.thetas.position[chosen])
            larger, most = filter_choice.surviving(
                estimator, self.filters, seed, points, self.max_particles, state.row, survivors > 0
            )
            tried += f", with up to {most:,} particles each" * (most > 1)
        if not survivors and not larger:
            raise self.problem.impossible(state.row - 1, tried, FailureCounts().including(found))
        return larger


def _largest_gain(state: Smc2State, most: float) -> float:
    """How much of the last row can come in before the survivors' ESS halves."""
    alive = np.isfinite(state.log_weights + state.thetas.last)
    log_weights, last = state.log_weights[alive], state.thetas.last[alive]
    floor = weights.effective_size(log_weights) / 2

    def spare(log_gain: float) -> float:
        return weights.effective_size(log_weights + np.exp(log_gain) * (last - last.max())) - floor

    if spare(np.log(most)) >= 0:
        return most
    return float(np.exp(brentq(spare, -50 - np.log1p(np.ptp(last)), np.log(most), xtol=1e-2)))


def _rank_correlation(began: np.ndarray, now: np.ndarray) -> float:
    a, b = (rankdata(x, axis=0) - (len(x) + 1) / 2 for x in (began, now))
    scale = np.sqrt((a * a).sum(0) * (b * b).sum(0))
    return float(np.divide((a * b).sum(0), scale, out=np.ones(len(scale)), where=scale > 0).max())
