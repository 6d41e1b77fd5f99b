"""Pseudo-marginal Metropolis-Hastings steps for many thetas at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxssm.filters.estimation.estimator import Estimate, Estimator
from jaxssm.inference.shared.problem import Problem
from jaxssm.inference.shared.proposal import Proposer
from jaxssm.runtime.arrays import choose, take
from jaxssm.runtime.random.streams import Seed

# A fall in the log prior that a likelihood hardly ever makes up for.
STEEP_FALL = 20.0


class Thetas(NamedTuple):
    """A sampler's positions, each with the likelihood estimate that it was accepted with.

    `last` is the log-likelihood of the latest row, and `earlier` is that of the rows before it.
    """

    position: np.ndarray
    log_prior: np.ndarray
    earlier: np.ndarray
    last: np.ndarray
    particle_states: list[np.ndarray]

    def log_target(self, power: float) -> np.ndarray:
        """Return log prior + earlier + power * last, the tempered log posterior."""
        return self.log_prior + self.earlier + power * self.last


class Move(NamedTuple):
    """The thetas after one step, and which of them moved."""

    thetas: Thetas
    accepted: np.ndarray
    # The squared Mahalanobis length of the move, under the proposal's covariance.
    jump: np.ndarray


def evaluate(
    problem: Problem,
    estimator: Estimator,
    seed: Seed,
    position: np.ndarray,
    stop: int | None = None,
) -> tuple[Thetas, Estimate]:
    """Compute each position's log prior, and run its filter over the rows before `stop`."""
    (values, log_prior), runs = problem.priors.evaluate(position), len(position)
    estimate, particle_states = estimator.run(seed, problem.params(position, values), runs, stop)
    return Thetas(position, log_prior, estimate.earlier, estimate.last, particle_states), estimate


def steps(
    problem: Problem,
    estimator: Estimator,
    seed: Seed,
    thetas: Thetas,
    proposal: Proposer,
    independent: np.ndarray,
    stop: int | None = None,
    power: float = 1.0,
    split_target: Callable[[Thetas], Thetas] = lambda thetas: thetas,
) -> tuple[list[Move], Estimate]:
    """Make one Metropolis-Hastings step for each row of `independent`.

    Each step leaves invariant the posterior given the rows before `stop`, with the likelihood of
    the last of them raised to `power`. `split_target` may move other terms under that power.

    `independent`, of shape (steps, thetas), says which proposals ignore the current position. All
    after the first step must, so that the filters of every step can run as one batch.
    """
    assert independent[1:].all()
    generator, (count, size) = seed.child("proposal").generator(), thetas.position.shape
    points = proposal.draw(generator, thetas.position, independent)
    first_stage_log_uniforms, log_uniforms = -generator.standard_exponential(
        (2, *independent.shape)
    )
    log_priors = problem.priors.evaluate(points.reshape(-1, size))[1].reshape(independent.shape)
    candidates = _may_pass_first_stage(thetas.log_prior, log_priors, first_stage_log_uniforms)
    batch = np.where(candidates[..., None], points, thetas.position).reshape(-1, size)
    evaluated, estimate = evaluate(problem, estimator, seed, batch, stop)
    evaluated, moves = split_target(evaluated), []
    for step, point in enumerate(points):
        proposed = take(evaluated, np.s_[step * count : (step + 1) * count])
        first_stage_log_ratio = _steep_part(log_priors[step] - thetas.log_prior)
        log_proposal_ratio = proposal.log_density(thetas.position) - proposal.log_density(point)
        log_numerator = proposed.log_target(power) + np.where(
            independent[step], log_proposal_ratio, 0
        )
        log_threshold = thetas.log_target(power) + first_stage_log_ratio + log_uniforms[step]
        accepted = (first_stage_log_ratio > first_stage_log_uniforms[step]) & (
            log_numerator > log_threshold
        )
        jump = np.where(accepted, proposal.squared_length(point - thetas.position), 0)
        thetas = _merged(accepted, proposed, thetas)
        moves.append(Move(thetas, accepted, jump))
    return moves, estimate


def _steep_part(change: np.ndarray) -> np.ndarray:
    """Return the part of a change in the log prior that lies beyond ±`STEEP_FALL`.

    Delayed acceptance tests this part first, so absurd rates are rejected without being simulated.
    It changes sign when the move is reversed, which keeps the step exact.
    """
    return change - np.clip(change, -STEEP_FALL, STEEP_FALL)


def _may_pass_first_stage(
    log_prior: np.ndarray, log_priors: np.ndarray, first_stage_log_uniforms: np.ndarray
) -> np.ndarray:
    """Mark the proposals that pass the first test from some point that a theta may have reached."""
    lowest, candidates = log_prior, []
    for proposed, log_uniform in zip(log_priors, first_stage_log_uniforms, strict=True):
        candidates.append(_steep_part(proposed - lowest) > log_uniform)
        lowest = np.where(candidates[-1], np.minimum(lowest, proposed), lowest)
    return np.array(candidates)


def _merged(accepted: np.ndarray, proposed: Thetas, thetas: Thetas) -> Thetas:
    """Take the proposed theta where it was accepted, and the current one elsewhere."""
    if any(isinstance(leaf, jax.Array) for leaf in proposed.particle_states):
        return choose(accepted, proposed, thetas)
    # Particle states are large, so the new ones are overwritten instead of copied to a third set.
    for new, old in zip(proposed.particle_states, thetas.particle_states, strict=True):
        np.copyto(new, old, where=~accepted.reshape(-1, *[1] * (new.ndim - 1)))
    kept = choose(
        accepted, proposed._replace(particle_states=[]), thetas._replace(particle_states=[])
    )
    return kept._replace(particle_states=proposed.particle_states)
