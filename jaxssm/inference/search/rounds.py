"""The one round of importance sampling: draw, weigh by prior x likelihood / proposal, and refit.

Every draw is weighed against the proposal that it came from, which was fitted to earlier draws
alone. Weighing against all the proposals would be biased in many dimensions, since each of them is
too high at the draws that it was fitted to.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxssm.filters.estimation.estimator import Estimator
from jaxssm.filters.protocol import Filter
from jaxssm.inference.search.mixture import Mixture
from jaxssm.inference.shared import weights
from jaxssm.inference.shared.failures import FailureCounts
from jaxssm.inference.shared.filter_choice import FilterChoice
from jaxssm.inference.shared.metropolis import STEEP_FALL
from jaxssm.inference.shared.problem import Problem
from jaxssm.runtime.arrays import take
from jaxssm.runtime.random.streams import Seed

# The filters return their particles, so this bounds the memory of one call.
_LANES_PER_CALL = 2**22
# More draws than this would improve a fit too little to pay for their time.
_MOST_FITTED = 2048


class Batch(NamedTuple):
    """Draws with importance weights, whose mean is an unbiased estimate of the evidence."""

    position: np.ndarray
    log_weights: np.ndarray
    loglik: np.ndarray
    # The work that each draw's filter took.
    events: np.ndarray
    # What the estimator drew by itself: a path, or the parameters of a panel's units.
    latent: np.ndarray

    def plus(self, later: "Batch") -> "Batch":
        if not len(self.position):
            return later
        return Batch(*map(np.concatenate, zip(self, later, strict=True)))

    @property
    def efficiency(self) -> float:
        """This is the ESS per draw."""
        return weights.effective_size(self.log_weights) / len(self.log_weights)

    @property
    def log_total(self) -> float:
        """This is the log of the weights' sum."""
        alive = np.isfinite(self.log_weights).any()
        return float(weights.log_sum(self.log_weights)) if alive else -np.inf

    def by_mode(self, proposal: Mixture) -> list["Batch"]:
        """Share out the draws among the modes, and leave out what a fit does not need."""
        light = self._replace(latent=self.latent[:, :0])
        nearest = proposal.nearest_mode(self.position)
        return [take(light, nearest == mode) for mode in range(proposal.mode_count)]

    def best(self, count: int) -> "Batch":
        """Return up to this many of the draws with the largest weights, if those are not 0."""
        alive = np.isfinite(self.log_weights).sum()
        return take(self, np.argsort(-self.log_weights)[: min(alive, count)])

    @classmethod
    def empty(cls, size: int) -> "Batch":
        return cls(np.zeros((0, size)), np.zeros(0), np.zeros(0), np.zeros(0), np.zeros((0, 0)))


@dataclass
class Rounds:
    problem: Problem
    filters: tuple[Filter, ...]
    # The draws of a usual round, for which the filters are compiled.
    draws: int
    max_particles: int

    def __post_init__(self) -> None:
        self.estimator = functools.cache(self._estimator)

    def _estimator(self, choice: FilterChoice) -> Estimator:
        # The searches need resumable filters, and so that kind is compiled already.
        return self.problem.estimator(choice.of(self.filters), self.draws, resumable=True)

    def weighed(
        self, estimator: Estimator, seed: Seed, proposal: Mixture, count: int, earlier: Batch
    ) -> tuple[Batch, FailureCounts]:
        """Draw and weigh `count` positions. `earlier` draws tell which will take the longest."""
        problem, failures = self.problem, FailureCounts()
        generator = seed.child("draws").generator()
        position = proposal.draw(generator, count)
        # A block waits for its longest paths, so draws of like cost go together.
        position = position[np.argsort(_expected_log_events(position, earlier), kind="stable")]
        values, log_prior = problem.priors.evaluate(position)
        log_chances = _log_chances(log_prior, proposal.nearest_mode(position))
        simulated = np.flatnonzero(-generator.standard_exponential(count) < log_chances)
        loglik = np.full(count, -np.inf)
        events = np.zeros(count)
        latent = np.array(problem.latent(estimator.blank(count), count))
        per_call = max(estimator.runs, _LANES_PER_CALL // estimator.filter.particles)
        for first in range(0, len(simulated), per_call):
            chosen = simulated[first : first + per_call]
            params = problem.params(position[chosen], take(values, chosen))
            estimate, states = estimator.run(seed.child("filters", first), params, len(chosen))
            latent[chosen] = problem.latent(states, len(chosen))
            loglik[chosen] = estimate.loglik
            events[chosen] = estimate.events
            failures = failures.including(estimate)
        log_weights = loglik.copy()
        log_proposal = log_chances[simulated] + proposal.log_density(position[simulated])
        log_weights[simulated] += log_prior[simulated] - log_proposal
        return Batch(position, log_weights, loglik, events, latent), failures

    def refitted(self, generator: np.random.Generator, mode: Mixture, own: Batch) -> Mixture:
        """Fit a mode again to its own draws.

        Weights that are too uneven are raised to a power below 1. That shortens the fit's step, and
        damps the filter's noise by the power squared.
        """
        if not np.isfinite(own.log_weights).any():
            return mode
        position = own.position
        log_weights = weights.flattened_to(own.log_weights, len(position) / 4)
        if len(position) > _MOST_FITTED:
            kept = weights.systematic(generator, log_weights, _MOST_FITTED)
            kept, copies = np.unique(kept, return_counts=True)
            position, log_weights = position[kept], np.log(copies)
        return Mixture.fit(generator, position, log_weights, mode.moments()[1], refits=True)


def _log_chances(log_prior: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Return the log chance with which each draw is simulated at all.

    A proposal's far tail holds absurd rates. Where the prior falls steeply there, a draw is mostly
    skipped, and otherwise its weight is divided by its chance. That keeps the weights unbiased.
    """
    log_chances = np.full(len(log_prior), -np.inf)
    for mode in np.unique(modes[np.isfinite(log_prior)]):
        own = (modes == mode) & np.isfinite(log_prior)
        middle, high = np.quantile(log_prior[own], [0.5, 0.9])
        floor = middle - 3 * (high - middle) - STEEP_FALL
        log_chances[own] = np.minimum(log_prior[own] - floor, 0)
    return log_chances


def _expected_log_events(position: np.ndarray, earlier: Batch) -> np.ndarray:
    """Predict by linear regression on the earlier draws whose filters ran to the end."""
    alive = np.flatnonzero(np.isfinite(earlier.loglik))[-512:]
    if len(alive) < 4 * position.shape[1] + 4:
        return np.zeros(len(position))
    offsets = earlier.position[alive] - earlier.position[alive].mean(axis=0)
    gram = np.einsum("ni,nj->ij", offsets, offsets)
    covariances = np.einsum("ni,n->i", offsets, np.log1p(earlier.events[alive]))
    return np.einsum("ni,i->n", position, np.linalg.lstsq(gram, covariances)[0])
