"""One Metropolis-Hastings step for many walkers, with an estimated likelihood."""

import math
from typing import NamedTuple

import numpy as np

from jaxssm.filters.estimator import Estimate, Estimator
from jaxssm.inference.problem import Problem
from jaxssm.runtime.arrays import choose
from jaxssm.runtime.random import Seed

# Tails heavier than the posterior's keep an independent proposal from sticking in them.
_DEGREES_OF_FREEDOM = 8
# A fall in the log prior that a likelihood hardly ever makes up for.
_STEEP_FALL = 20.0


class Walkers(NamedTuple):
    """Each keeps the estimate that it was accepted with, split as in `Estimate`."""

    position: np.ndarray
    log_prior: np.ndarray
    earlier: np.ndarray
    last: np.ndarray
    clouds: list[np.ndarray]

    def log_target(self, power: float) -> np.ndarray:
        return self.log_prior + self.earlier + power * self.last


class Proposal(NamedTuple):
    """A Student t fitted to the posterior, or else a random walk of the same shape."""

    mean: np.ndarray
    factor: np.ndarray
    independent_share: float

    @classmethod
    def fit(
        cls, position: np.ndarray, independent_share: float, least_variance: np.ndarray
    ) -> "Proposal":
        offsets = position - position.mean(axis=0)
        covariance = np.einsum("ni,nj->ij", offsets, offsets) / (len(position) - 1)
        ridge = least_variance + 1e-9 * np.diag(covariance) + 1e-24
        return cls(
            position.mean(0), np.linalg.cholesky(covariance + np.diag(ridge)), independent_share
        )

    def squared_length(self, offsets: np.ndarray) -> np.ndarray:
        return np.sum(times(np.linalg.inv(self.factor), offsets) ** 2, axis=1)

    def log_density(self, position: np.ndarray) -> np.ndarray:
        power = (_DEGREES_OF_FREEDOM + len(self.mean)) / 2
        return -power * np.log1p(self.squared_length(position - self.mean) / _DEGREES_OF_FREEDOM)


class Info(NamedTuple):
    accepted: np.ndarray
    independent: np.ndarray
    # The squared length of the move made, in the proposal's own units.
    jump: np.ndarray
    estimate: Estimate


def times(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Without BLAS, whose threads would spin on the cores that the filters need."""
    return np.einsum("ij,nj->ni", matrix, rows)


def evaluate(
    problem: Problem,
    estimator: Estimator,
    seed: Seed,
    position: np.ndarray,
    prior: tuple[dict[str, np.ndarray], np.ndarray],
    stop: int | None = None,
) -> tuple[Walkers, Estimate]:
    """`prior` is what `Priors.evaluate` gives for these positions."""
    values, log_prior = prior
    found, clouds = estimator.run(
        seed, problem.bound.params(values, len(position)), len(position), stop
    )
    return Walkers(position, log_prior, found.earlier, found.last, clouds), found


def step(
    problem: Problem,
    estimator: Estimator,
    seed: Seed,
    walkers: Walkers,
    proposal: Proposal,
    stop: int | None = None,
    power: float = 1.0,
) -> tuple[Walkers, Info]:
    """Leaves invariant the posterior given the rows before `stop`, the last raised to `power`."""
    generator, (count, size) = seed.child("proposal").generator(), walkers.position.shape
    independent = generator.random((count,)) < proposal.independent_share
    noise = times(proposal.factor, generator.standard_normal((count, size)))
    tails = np.sqrt(_DEGREES_OF_FREEDOM / generator.chisquare(_DEGREES_OF_FREEDOM, (count, 1)))
    # A range of step sizes suits a curved posterior too, and needs no tuning.
    stride = 2.4 / math.sqrt(size) * 4.0 ** -(generator.random((count, 1)) ** 2)
    position = np.where(
        independent[:, None], proposal.mean + tails * noise, walkers.position + stride * noise
    )
    # Delayed acceptance: the steep part of the prior ratio is tested first, so that absurd rates
    # are rejected without being simulated. It is odd in the move, which keeps the step exact.
    prior = problem.priors.evaluate(position)
    change = prior[1] - walkers.log_prior
    steep = change - np.clip(change, -_STEEP_FALL, _STEEP_FALL)
    possible = steep > -generator.standard_exponential(count)
    if not possible.all():
        position = choose(possible, position, walkers.position)
        prior = problem.priors.evaluate(position)

    proposed, found = evaluate(problem, estimator, seed, position, prior, stop)
    balance = np.where(
        independent, proposal.log_density(walkers.position) - proposal.log_density(position), 0
    )
    hurdle = walkers.log_target(power) + steep - generator.standard_exponential(count)
    accepted = possible & (proposed.log_target(power) + balance > hurdle)
    jump = np.where(accepted, proposal.squared_length(position - walkers.position), 0)
    # The clouds are large, so the new ones are overwritten instead of merged into a third set.
    for new, old in zip(proposed.clouds, walkers.clouds, strict=True):
        np.copyto(new, old, where=~accepted.reshape(-1, *[1] * (new.ndim - 1)))
    kept = choose(accepted, proposed._replace(clouds=[]), walkers._replace(clouds=[]))
    return kept._replace(clouds=proposed.clouds), Info(accepted, independent, jump, found)


def better_share(independent: np.ndarray, jump: np.ndarray) -> float:
    """Mostly the kind of proposal that moved further, and still some of the other."""
    if independent.all() or not independent.any():
        return 0.5
    return 0.85 if jump[independent].mean() >= jump[~independent].mean() else 0.25
