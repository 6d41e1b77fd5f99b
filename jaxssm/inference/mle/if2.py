"""Iterated filtering, IF2 (Ionides and others 2015), from several starts in one batch."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxssm.filters.estimation.estimator import Estimator
from jaxssm.inference.mle.bounds import Bounds
from jaxssm.inference.shared import weights
from jaxssm.inference.shared.failures import FailureCounts
from jaxssm.models.shared.binding import BoundModel
from jaxssm.runtime.arrays import take
from jaxssm.runtime.random.streams import Seed

# The sd of the random walk over one whole pass of the data, at the first pass and at the last.
# It aims for these multiples of the likelihood's width.
_FIRST_WIDTHS, _LAST_WIDTHS = 4.0, 0.15
# On a log or logit scale it is at most this, however flat the likelihood.
_FIRST_SD, _LAST_SD = 0.5, 0.04
# A parameter without bounds has no natural unit, so its limit may rise in this share of the passes.
_SCALING_SHARE = 1 / 3


class If2State(NamedTuple):
    # Of shape (starts, particles, parameters).
    positions: np.ndarray
    # Per iteration: each start's mean position, and its perturbed model's log-likelihood.
    trace: list[tuple[np.ndarray, np.ndarray]]
    failures: FailureCounts
    # A row at which every particle of every start died in the latest pass, or -1.
    dead_row: int
    # Per start and parameter: the walk's sd as a multiple of its schedule, and the largest allowed.
    scales: np.ndarray
    limits: np.ndarray

    @classmethod
    def at(cls, origins: np.ndarray, particles: int) -> "If2State":
        """Return the first state, with all the particles of each start at its origin."""
        positions, ones = np.repeat(origins[:, None], particles, axis=1), np.ones(origins.shape)
        return cls(positions, [], FailureCounts(), -1, ones, ones)

    @property
    def widths(self) -> np.ndarray:
        """Estimate the likelihood's width, for each start and parameter.

        The variance of the parameter particles settles at the walk's sd times that width.
        """
        return np.maximum(self.positions.std(axis=1), _LAST_SD * self.scales) / _LAST_WIDTHS**0.5


@dataclass
class If2:
    bound: BoundModel
    bounds: Bounds
    estimator: Estimator
    seed: Seed
    iterations: int

    def progress(self, state: If2State) -> tuple[int, int, str]:
        return (
            len(state.trace),
            self.iterations,
            f"loglik {state.trace[-1][1].max():.1f}" if state.trace else "",
        )

    def step(self, state: If2State) -> If2State:
        """Filter all the data once, while each particle's parameters follow a random walk."""
        seed, rows = self.seed.child("iteration", len(state.trace)), self.estimator.length
        progress = len(state.trace) / max(1, self.iterations - 1)
        sd = state.scales * _FIRST_SD * (_LAST_SD / _FIRST_SD) ** progress
        (starts, particles, size), generator = state.positions.shape, seed.generator()
        lanes, failures, dead_row = starts * particles, state.failures, -1
        flat_positions, particle_states = (
            state.positions.reshape(lanes, size),
            self.estimator.blank(lanes),
        )
        log_weights, logliks = np.zeros((starts, particles)), np.zeros(starts)
        # What is built into the state at t0 would not feel a later change.
        frozen, shapes = self.bound.process.read_at_start, self.bounds.shapes
        at_start = np.repeat([n in frozen for n in shapes], [math.prod(s) for s in shapes.values()])
        # Controls walk and are resampled as the parameters are, but the model never sees them.
        # They show how much of the particles' narrowing is chance, and not due to the data.
        controls = state.positions[:, generator.permutation(particles)].reshape(lanes, size)
        for row in range(rows):
            share = np.where(at_start, row == 0, 1 / rows)
            noise = (sd * np.sqrt(share))[:, None] * generator.standard_normal(
                state.positions.shape
            )
            # Each control takes another particle's step, which saves drawing its own.
            others = np.roll(noise, generator.integers(1, particles), axis=1)
            flat_positions, controls = (
                flat_positions + noise.reshape(lanes, size),
                controls + others.reshape(lanes, size),
            )
            params = self.bound.params(self.bounds.values(flat_positions), lanes)
            estimate, particle_states = self.estimator.resume(
                seed.child("row", row), params, particle_states, row, row + 1
            )
            failures, factors = (
                failures.including(estimate),
                estimate.loglik.reshape(starts, particles),
            )
            alive = np.isfinite(log_weights + factors).any(axis=1)
            logliks[~alive] = -np.inf
            if not alive.any():
                # The parameter particles have still learnt from the earlier rows.
                dead_row = row
                break
            ancestor_indices = np.arange(lanes).reshape(starts, particles)
            for start in np.flatnonzero(alive):
                log_weights[start], factor = weights.reweighted(log_weights[start], factors[start])
                logliks[start] += factor
                if row == rows - 1 or weights.effective_size(log_weights[start]) < particles / 2:
                    ancestor_indices[start] = ancestor_indices[start][
                        weights.systematic(generator, log_weights[start])
                    ]
                    log_weights[start] = 0
            flat_positions, controls, particle_states = take(
                (flat_positions, controls, particle_states), ancestor_indices.ravel()
            )
        positions = flat_positions.reshape(starts, particles, size)
        trace = [*state.trace, (positions.mean(axis=1), logliks)]
        cooled = self._cooled(state, positions, controls.reshape(positions.shape), sd, progress)
        return If2State(positions, trace, failures, dead_row, *cooled)

    def _cooled(
        self,
        before: If2State,
        positions: np.ndarray,
        controls: np.ndarray,
        sd: np.ndarray,
        progress: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the walk's next scales and limits, from how much this pass narrowed the particles.

        A pass divides their variance by about 1 + sd / width.
        """
        floor = (1e-4 * sd) ** 2
        narrowing = np.log((controls.var(axis=1) + floor) / (positions.var(axis=1) + floor))
        target = np.log1p(_FIRST_WIDTHS * (_LAST_WIDTHS / _FIRST_WIDTHS) ** progress)
        change = np.clip(0.7 * (target - narrowing), -1.5, 1)
        # The particles also narrow on a steep slope, or where one alone survives. Cooling the
        # walk there would strand them.
        travelling = np.abs(positions.mean(axis=1) - before.positions.mean(axis=1)) > 1.5 * sd
        scales = before.scales * np.exp(np.where(travelling, np.maximum(change, 0.3), change))
        may_rise = ~self.bounds.bounded & (progress < _SCALING_SHARE)
        limits = np.where(may_rise, np.clip(scales, 1, 1e9), before.limits)
        return np.clip(scales, 1e-9, limits), limits
