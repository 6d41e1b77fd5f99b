"""Metropolis-Hastings steps for many walkers, with an estimated likelihood."""

from typing import NamedTuple

import numpy as np

from jaxssm.filters.estimator import Estimate, Estimator
from jaxssm.inference.problem import Problem
from jaxssm.inference.proposal import CrossFitted, Proposal
from jaxssm.runtime.arrays import choose, take
from jaxssm.runtime.random import Seed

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


class Move(NamedTuple):
    walkers: Walkers
    accepted: np.ndarray
    # The squared length of the move made, in the proposal's own units.
    jump: np.ndarray


def evaluate(
    problem: Problem,
    estimator: Estimator,
    seed: Seed,
    position: np.ndarray,
    stop: int | None = None,
) -> tuple[Walkers, Estimate]:
    (values, log_prior), runs = problem.priors.evaluate(position), len(position)
    found, clouds = estimator.run(seed, problem.bound.params(values, runs), runs, stop)
    return Walkers(position, log_prior, found.earlier, found.last, clouds), found


def steps(
    problem: Problem,
    estimator: Estimator,
    seed: Seed,
    walkers: Walkers,
    proposal: Proposal | CrossFitted,
    independent: np.ndarray,
    stop: int | None = None,
    power: float = 1.0,
) -> tuple[list[Move], Estimate]:
    """Each leaves invariant the posterior given the rows before `stop`, the last raised to `power`.

    `independent`, of shape (steps, walkers), says which proposals ignore where the walker stands.
    All after the first step must, so that the filters of every step can run as one batch.
    """
    assert independent[1:].all()
    generator, (count, size) = seed.child("proposal").generator(), walkers.position.shape
    points = proposal.draw(generator, walkers.position, independent)
    screens, hurdles = -generator.standard_exponential((2, *independent.shape))
    log_priors = problem.priors.evaluate(points.reshape(-1, size))[1].reshape(independent.shape)
    hopeful = _hopeful(walkers.log_prior, log_priors, screens)
    batch = np.where(hopeful[..., None], points, walkers.position).reshape(-1, size)
    evaluated, found = evaluate(problem, estimator, seed, batch, stop)
    moves = []
    for step, point in enumerate(points):
        proposed = take(evaluated, np.s_[step * count : (step + 1) * count])
        steep = _steep_part(log_priors[step] - walkers.log_prior)
        balance = proposal.log_density(walkers.position) - proposal.log_density(point)
        gained = proposed.log_target(power) + np.where(independent[step], balance, 0)
        needed = walkers.log_target(power) + steep + hurdles[step]
        accepted = (steep > screens[step]) & (gained > needed)
        jump = np.where(accepted, proposal.squared_length(point - walkers.position), 0)
        walkers = _merged(accepted, proposed, walkers)
        moves.append(Move(walkers, accepted, jump))
    return moves, found


def _steep_part(change: np.ndarray) -> np.ndarray:
    """Delayed acceptance tests this part of the change in the log prior first.

    So absurd rates are rejected unsimulated. It is odd in the move, which keeps the step exact.
    """
    return change - np.clip(change, -_STEEP_FALL, _STEEP_FALL)


def _hopeful(log_prior: np.ndarray, log_priors: np.ndarray, screens: np.ndarray) -> np.ndarray:
    """The proposals that pass the first test from some point that the walker may have reached."""
    lowest, hopeful = log_prior, []
    for proposed, screen in zip(log_priors, screens, strict=True):
        hopeful.append(_steep_part(proposed - lowest) > screen)
        lowest = np.where(hopeful[-1], np.minimum(lowest, proposed), lowest)
    return np.array(hopeful)


def _merged(accepted: np.ndarray, proposed: Walkers, walkers: Walkers) -> Walkers:
    # The clouds are large, so the new ones are overwritten instead of merged into a third set.
    for new, old in zip(proposed.clouds, walkers.clouds, strict=True):
        np.copyto(new, old, where=~accepted.reshape(-1, *[1] * (new.ndim - 1)))
    kept = choose(accepted, proposed._replace(clouds=[]), walkers._replace(clouds=[]))
    return kept._replace(clouds=proposed.clouds)
