"""Iterated filtering, IF2 (Ionides and others 2015), from several starts in one batch."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxssm.filters.estimator import Estimator
from jaxssm.inference import weights
from jaxssm.inference.bounds import Bounds
from jaxssm.inference.problem import Troubles
from jaxssm.models.binding import Bound
from jaxssm.runtime.arrays import take
from jaxssm.runtime.random import Seed

# The sd of the random walk over one whole pass of the data, at the first pass and at the last.
_FIRST_SD, _LAST_SD = 0.5, 0.04


class Search(NamedTuple):
    # Of shape (starts, particles, parameters).
    swarms: np.ndarray
    # Per iteration: each start's mean position, and its perturbed model's log-likelihood.
    trace: list[tuple[np.ndarray, np.ndarray]]
    troubles: Troubles
    # A row at which every particle of every start died in the latest pass, or -1.
    dead_row: int


@dataclass
class If2:
    bound: Bound
    bounds: Bounds
    estimator: Estimator
    seed: Seed
    iterations: int

    def position(self, state: Search) -> tuple[int, int, str]:
        return (
            len(state.trace),
            self.iterations,
            f"loglik {state.trace[-1][1].max():.1f}" if state.trace else "",
        )

    def step(self, state: Search) -> Search:
        seed, rows = self.seed.child("iteration", len(state.trace)), self.estimator.length
        sd = _FIRST_SD * (_LAST_SD / _FIRST_SD) ** (len(state.trace) / max(1, self.iterations - 1))
        (starts, particles, size), generator = state.swarms.shape, seed.generator()
        lanes, troubles, dead_row = starts * particles, state.troubles, -1
        free, clouds = state.swarms.reshape(lanes, size), self.estimator.blank(lanes)
        log_weights, logliks = np.zeros((starts, particles)), np.zeros(starts)
        # What is built into the state at t0 would not feel a later change.
        frozen, shapes = self.bound.process.read_at_start, self.bounds.shapes
        at_start = np.repeat([n in frozen for n in shapes], [math.prod(s) for s in shapes.values()])
        for row in range(rows):
            share = np.where(at_start, row == 0, 1 / rows)
            free = free + sd * np.sqrt(share) * generator.standard_normal(free.shape)
            params = self.bound.params(self.bounds.values(free), lanes)
            found, clouds = self.estimator.resume(
                seed.child("row", row), params, clouds, row, row + 1
            )
            troubles, factors = troubles.including(found), found.loglik.reshape(starts, particles)
            alive = np.isfinite(log_weights + factors).any(axis=1)
            logliks[~alive] = -np.inf
            if not alive.any():
                # The swarms have still learnt from the earlier rows.
                dead_row = row
                break
            parents = np.arange(lanes).reshape(starts, particles)
            for start in np.flatnonzero(alive):
                log_weights[start], factor = weights.reweighted(log_weights[start], factors[start])
                logliks[start] += factor
                if row == rows - 1 or weights.effective_size(log_weights[start]) < particles / 2:
                    parents[start] = parents[start][
                        weights.systematic(generator, log_weights[start])
                    ]
                    log_weights[start] = 0
            free, clouds = take((free, clouds), parents.ravel())
        swarms = free.reshape(starts, particles, size)
        return Search(swarms, [*state.trace, (swarms.mean(axis=1), logliks)], troubles, dead_row)
