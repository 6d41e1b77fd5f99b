"""SMC²'s kernel (Chopin, Jacob and Papaspiliopoulos 2013): every draw carries its own filter."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.stats import rankdata

from jaxssm.filters import tuning
from jaxssm.filters.estimator import Estimate, Estimator
from jaxssm.filters.protocol import Filter
from jaxssm.inference import metropolis, sizing, weights
from jaxssm.inference.metropolis import Walkers
from jaxssm.inference.problem import Problem, Troubles
from jaxssm.inference.proposal import MOSTLY, CrossFitted, better_share
from jaxssm.inference.sizing import Choice
from jaxssm.results.diagnostics import clustered_size, distinct_size
from jaxssm.runtime.arrays import take
from jaxssm.runtime.layout import check_fits
from jaxssm.runtime.random import Seed

_MOST_TEMPERINGS = 60
# Moves go on until no parameter's ranks are more correlated than this with where they began.
_MEMORY = 0.4
_LOW_ACCEPTANCE = 0.2
# Moves leave little trace of an ancestor from longer ago than this many resamplings.
_GENERATIONS = 6


class Population(NamedTuple):
    walkers: Walkers
    log_weights: np.ndarray
    # The number of rows taken in.
    row: int
    choice: Choice
    restarts: int
    log_evidence: float
    independent_share: float
    history: dict[str, np.ndarray]
    troubles: Troubles
    # The most of their past that moves left in the draws.
    memory: float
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
    _estimators: dict[Choice, Estimator] = field(default_factory=dict, init=False)

    def estimator(self, choice: Choice) -> Estimator:
        if choice not in self._estimators:
            estimator = self.problem.estimator(choice.of(self.filters), self.draws, resumable=True)
            what = f"{self.draws:,} draws of {choice.particles:,} particles"
            size = 5 * self.draws * estimator.cloud_bytes
            check_fits(size, what, "Lower draws or max_particles.")
            self._estimators[choice] = estimator
        return self._estimators[choice]

    def init(self) -> Population:
        return self.fresh(Choice(0, self.filters[0].particles), 0, Troubles())

    def fresh(self, choice: Choice, restarts: int, troubles: Troubles) -> Population:
        """A larger filter starts again from the prior.

        Swapping it in and reweighting by new / old estimate is biased where estimates can be 0.
        """
        clouds = self.estimator(choice).blank(self.draws)
        position = self.problem.priors.sample(self.seed.child("prior", restarts), self.draws)
        zeros = np.zeros(self.draws)
        walkers = Walkers(position, self.problem.priors.evaluate(position)[1], zeros, zeros, clouds)
        return Population(walkers, zeros, 0, choice, restarts, 0.0, MOSTLY, {}, troubles, 0.0)

    def position(self, state: Population) -> tuple[int, int, str]:
        return state.row, len(self.problem.data), f"{state.choice.particles} particles"

    def step(self, state: Population) -> Population:
        """Take in one row, or else start again with a better filter."""
        seed = self.seed.child("restart", state.restarts).child("row", state.row)
        estimator, old, stop = self.estimator(state.choice), state.walkers, state.row + 1
        values = self.problem.priors.values(old.position)
        params = self.problem.bound.params(values, self.draws)
        found, clouds = estimator.resume(seed, params, old.clouds, state.row, stop)
        walkers = old._replace(earlier=old.earlier + old.last, last=found.loglik, clouds=clouds)
        state = state._replace(walkers=walkers, row=stop, troubles=state.troubles.including(found))
        larger = self._rescue(state, seed, found)
        if not larger:
            state, ess, rates, larger = self._temper(state, seed)
        if larger:
            return self.fresh(larger, state.restarts + 1, state.troubles)
        if rates:
            values = self.problem.priors.values(state.walkers.position)
        row: dict[str, Any] = {
            "ess": ess,
            "acceptance": np.mean(rates) if rates else np.nan,
            "moves": len(rates),
            "particles": state.choice.particles,
            "log_evidence": np.nan if estimator.filter.approximation else state.log_evidence,
            **weights.describe(values, state.log_weights),
        }
        return state._replace(history=weights.extended(state.history, row))

    def sample(self, state: Population, count: int | None = None) -> Walkers:
        """Equally weighted, in random order, and without their clouds."""
        return take(state.walkers._replace(clouds=[]), self._chosen(state, count))

    def effective_size(self, state: Population) -> float:
        """What the draws of `sample` are worth, given that relatives among them stay alike."""
        chosen = self._chosen(state)
        position = state.walkers.position[chosen]
        families = () if state.ancestors is None else state.ancestors[chosen].T
        return min([distinct_size(position), *(clustered_size(position, f) for f in families)])

    def _chosen(self, state: Population, count: int | None = None) -> np.ndarray:
        return weights.shuffled(self.seed.child("result"), state.log_weights, count)

    def _temper(
        self, state: Population, seed: Seed
    ) -> tuple[Population, float, list[float], Choice | None]:
        """Weigh by the last row, in stages if need be, with moves wherever the ESS is low.

        Also gives the lowest ESS, each move's acceptance, and any filter to start again with.
        """
        power, rates, ess, larger = 0.0, [], float(self.draws), None
        for stage in range(_MOST_TEMPERINGS + 1):
            gain = 1 - power if stage == _MOST_TEMPERINGS else _largest_gain(state, 1 - power)
            power = 1.0 if gain == 1 - power else power + gain
            log_weights, factor = weights.reweighted(state.log_weights, gain * state.walkers.last)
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
        self, state: Population, seed: Seed, power: float
    ) -> tuple[Population, list[float], Choice | None]:
        """Resample, and move until the copies forget their parents or the filter must grow."""
        # Lets a cloud spread out again even from a single survivor.
        few = weights.effective_size(state.log_weights) < weights.FEW_SURVIVORS
        least_variance = state.walkers.position.var(axis=0) * (1e-3 if few else 0)
        parents = weights.systematic(seed.generator(), state.log_weights)
        earlier = [] if state.ancestors is None else [state.ancestors[parents, : _GENERATIONS - 1]]
        state = state._replace(
            walkers=take(state.walkers, parents),
            log_weights=np.zeros(self.draws),
            ancestors=np.column_stack([parents, *earlier]),
        )
        began, rates, unchecked, larger = state.walkers.position, [], self.grows, None
        for number in range(self.most_moves):
            state, rate = self._propose(state, seed.child("move", number), power, least_variance)
            rates.append(rate)
            memory = _memory(began, state.walkers.position)
            if unchecked and rate < _LOW_ACCEPTANCE:
                unchecked, larger = False, self._quieter(state, seed.child("noise"), power)
            if larger or memory < _MEMORY:
                break
        return state._replace(memory=max(state.memory, memory)), rates, larger

    def _propose(
        self, state: Population, seed: Seed, power: float, least_variance: np.ndarray
    ) -> tuple[Population, float]:
        """One Metropolis-Hastings step, and the share of draws that it moved."""
        assert state.ancestors is not None
        independent = seed.generator().random((1, self.draws)) < state.independent_share
        (move,), found = metropolis.steps(
            self.problem,
            self.estimator(state.choice),
            seed,
            state.walkers,
            CrossFitted.fit(state.walkers.position, state.ancestors[:, 0], least_variance),
            independent,
            state.row,
            power,
        )
        state = state._replace(
            walkers=move.walkers,
            independent_share=better_share(independent[0], move.jump),
            troubles=state.troubles.including(found),
        )
        return state, float(move.accepted.mean())

    def _quieter(self, state: Population, seed: Seed, power: float) -> Choice | None:
        points = self.problem.params(state.walkers.position[seed.generator().choice(self.draws, 8)])
        estimator, most = self.estimator(state.choice), self.max_particles
        return sizing.quieter(estimator, self.filters, seed, points, most, state.row, power)

    def _rescue(self, state: Population, seed: Seed, found: Estimate) -> Choice | None:
        """A filter that gets past a row which nearly every run of this one died at."""
        before, alive = state.log_weights, np.isfinite(found.loglik)
        survivors = weights.effective_size(np.where(alive, before, -np.inf))
        if not weights.collapsed(survivors, self.draws):
            return None
        estimator, larger = self.estimator(state.choice), None
        tried = f"at any of {self.draws:,} sets of parameters"
        # More particles are no cure for a fault or an exhausted budget.
        if (found.trouble[~alive & np.isfinite(before)] == 0).any():
            chosen = weights.systematic(seed.generator(), before, 64)
            points = self.problem.params(state.walkers.position[chosen])
            larger, most = sizing.surviving(
                estimator, self.filters, seed, points, self.max_particles, state.row, survivors > 0
            )
            tried += f", with up to {most:,} particles each" * (most > 1)
        if not survivors and not larger:
            raise self.problem.impossible(state.row - 1, tried, Troubles().including(found))
        return larger


def _largest_gain(state: Population, most: float) -> float:
    """How much of the last row can come in before the survivors' ESS halves."""
    alive = np.isfinite(state.log_weights + state.walkers.last)
    log_weights, last = state.log_weights[alive], state.walkers.last[alive]
    floor = weights.effective_size(log_weights) / 2

    def spare(log_gain: float) -> float:
        return weights.effective_size(log_weights + np.exp(log_gain) * (last - last.max())) - floor

    if spare(np.log(most)) >= 0:
        return most
    return float(np.exp(brentq(spare, -50 - np.log1p(np.ptp(last)), np.log(most), xtol=1e-2)))


def _memory(began: np.ndarray, now: np.ndarray) -> float:
    a, b = (rankdata(x, axis=0) - (len(x) + 1) / 2 for x in (began, now))
    scale = np.sqrt((a * a).sum(0) * (b * b).sum(0))
    return float(np.divide((a * b).sum(0), scale, out=np.ones(len(scale)), where=scale > 0).max())
