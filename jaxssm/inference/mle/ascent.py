"""Newton steps on quadratics that are fitted to each unit's log-likelihood, from many starts.

It needs no gradient, so the estimates may be noisy. Every unit is tried at points of its own, so
the work grows only as the number of units, however many parameters they have between them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxssm.filters.estimation.estimator import Estimate
from jaxssm.inference.shared.failures import FailureCounts
from jaxssm.inference.shared.quadratics import fitted_quadratic, quadratic_terms
from jaxssm.runtime.random.streams import Seed

# Near a maximum the points have this share of the variance that the likelihood gives the estimate.
_EXACT_SPREAD, _NOISY_SPREAD = 0.03, 1.0
_FIRST_SD, _LARGEST_SD = 0.1, 0.7
# A step goes no more than this many sds of the points beyond their centre.
_REACH = 3.0
_LEAST_GAIN, _CALM_STEPS = 2e-3, 3


class AscentState(NamedTuple):
    """Every array has one entry for each start."""

    position: np.ndarray
    # This is the covariance of the next points.
    spread: np.ndarray
    # This counts the latest steps that gained no more than the noise could explain.
    calm: np.ndarray
    # This is the log-likelihood that noise is expected to have cost.
    shortfall: np.ndarray
    # Per iteration: each start's position, and the mean log-likelihood of its points.
    trace: list[tuple[np.ndarray, np.ndarray]]
    failures: FailureCounts

    @classmethod
    def at(cls, origins: np.ndarray) -> "AscentState":
        spread = np.tile(_FIRST_SD**2 * np.eye(origins.shape[1]), (len(origins), 1, 1))
        return cls(
            origins,
            spread,
            np.zeros(len(origins), int),
            np.zeros(len(origins)),
            [],
            FailureCounts(),
        )

    @property
    def unsettled(self) -> np.ndarray:
        return self.calm < _CALM_STEPS


@dataclass
class Ascent:
    # (seed, starts, positions of the shape (units, starts, points, size)) -> each unit's estimates.
    estimates: Callable[[Seed, np.ndarray, np.ndarray], Estimate]
    # The coordinates that each unit depends on, of the shape (units, size in one unit).
    felt: np.ndarray
    # Which coordinates are logs or logits, on which a long step would give an extreme value.
    bounded: np.ndarray
    exact: bool
    seed: Seed
    iterations: int

    @staticmethod
    def points_for(size: int, exact: bool) -> int:
        return 2 * max(quadratic_terms(size) + 2, 0 if exact else 32)

    def progress(self, state: AscentState) -> tuple[int, int, str]:
        done = len(state.trace) if state.unsettled.any() else self.iterations
        return (
            done,
            self.iterations,
            f"loglik {state.trace[-1][1].max():.1f}" if state.trace else "",
        )

    def step(self, state: AscentState) -> AscentState:
        position, spread, calm, shortfall = map(np.copy, state[:4])
        seed, going = self.seed.child("step", len(state.trace)), np.flatnonzero(state.unsettled)
        (units, size), count = self.felt.shape, self.points_for(self.felt.shape[1], self.exact)
        half = (
            seed.generator().standard_normal((units, len(going), count // 2, size)).clip(-2.5, 2.5)
        )
        points = np.tile(position[going, None], (units, 1, count, 1))
        for unit, felt in enumerate(self.felt):
            factors = np.linalg.cholesky(spread[np.ix_(going, felt, felt)])
            points[unit][..., felt] += np.einsum(
                "sij,snj->sni", factors, np.hstack([half[unit], -half[unit]])
            )
        found = self.estimates(seed.child("filters"), going, points)
        heights = found.loglik.reshape(units, len(going), count)
        levels = state.trace[-1][1].copy() if state.trace else np.zeros(len(position))
        for number, start in enumerate(going):
            own = points[:, number], heights[:, number]
            levels[start] = np.median(own[1], axis=1).sum()
            step, spread[start], gain, noise = self._newton(position[start], spread[start], *own)
            calm[start] = calm[start] + 1 if gain < _LEAST_GAIN + 4 * noise else 0
            # Once the steps are mostly noise, they are averaged.
            share = 1 if self.exact else 1 / max(calm[start], 1)
            position[start], shortfall[start] = position[start] + share * step, share * noise
        trace = [*state.trace, (position, levels)]
        return AscentState(
            position, spread, calm, shortfall, trace, state.failures.including(found)
        )

    def _newton(
        self, position: np.ndarray, spread: np.ndarray, points: np.ndarray, heights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float, float]:
        """Return a step, the next spread, the gain expected, and the part of it that is noise."""
        size, alive = len(position), np.isfinite(heights)
        if alive.mean(axis=1).min() < 0.7:
            # Too many filters died for a fit, so the points draw in on the best of the worst unit.
            worst = alive.mean(axis=1).argmin()
            if not alive[worst].any():
                return 0 * position, self._capped(4 * spread), np.inf, 0.0
            return points[worst, heights[worst].argmax()] - position, spread / 2, np.inf, 0.0
        slope, curvature, scatter = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
        for felt, own, logs, kept in zip(self.felt, points, heights, alive, strict=True):
            block, count = np.ix_(felt, felt), kept.sum()
            fit = fitted_quadratic(own[kept][:, felt], logs[kept], np.full(count, 1 / count))
            slope[felt] += fit.slope - fit.curvature @ (position[felt] - fit.centre)
            curvature[block] += fit.curvature
            scatter[block] += fit.error**2 / count * np.linalg.inv(spread[block])
        factor, aim = np.linalg.cholesky(spread), _EXACT_SPREAD if self.exact else _NOISY_SPREAD
        bends, axes = np.linalg.eigh(factor.T @ curvature @ factor)
        axes, slopes = factor @ axes, axes.T @ factor.T @ slope
        # Along each axis of the points, a step that would reach too far is taken as stiffer.
        stiffness = np.maximum(np.maximum(np.abs(bends), np.abs(slopes) / _REACH), aim / 10)
        steps = slopes / stiffness
        noise = (
            0.0 if self.exact else np.einsum("ik,ij,jk,k->", axes, scatter, axes, 0.5 / stiffness)
        )
        # The points spread out as far as the likelihood is wide, or further if the top is far off.
        wanted = np.maximum(aim / np.maximum(np.abs(bends), 1e-9), steps**2 / 2).clip(0.01, 16)
        spread = self._capped((axes * wanted ** (1 if self.exact else 0.6)) @ axes.T)
        return axes @ steps, spread, float(slopes @ steps / 2), float(noise)

    def _capped(self, spread: np.ndarray) -> np.ndarray:
        most = np.where(self.bounded, _LARGEST_SD, 1e6)
        values, axes = np.linalg.eigh(spread / np.outer(most, most))
        return (
            (axes * values.clip(max(1e-13 * values.max(), 1e-26), 1))
            @ axes.T
            * np.outer(most, most)
        )
