"""Refining a maximum by Newton steps on quadratics fitted to the log-likelihood around it.

No gradient is needed, so the log-likelihood may be noisy. The points spread out or draw in until
they match the likelihood's own width in every direction.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# An exact likelihood is cheap, so it gets more rounds, and is followed to smaller gains.
_NOISY_ROUNDS, _EXACT_ROUNDS = 10, 20
_NOISY_LEAST_GAIN, _EXACT_LEAST_GAIN = 0.02, 1e-3
# The curvature that the points aim for. It puts their sd at 0.7 standard errors.
_CURVATURE = 0.5
# Beyond this many parameters, the cross terms would need too many points.
_MOST_COUPLED = 12
_LONGEST_STEP = 6.0
_STEP_SHARES = np.array([0, 0.25, 0.5, 1])
# A search that still gains this much log-likelihood in its last round has not settled.
_LARGE_GAIN = 0.1


class Quadratic(NamedTuple):
    """A fitted quadratic, described along its principal axes in units of the points' sd."""

    axes: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray
    slope_error: float


@dataclass
class Refinement:
    # One log-likelihood estimate per position, and a precise one. Both take a label for the seed.
    rough: Callable[[str, np.ndarray], np.ndarray]
    precise: Callable[[str, np.ndarray], np.ndarray]
    # Which coordinates are logs or logits, on which a long step would give an extreme value.
    bounded: np.ndarray
    generator: np.random.Generator
    exact: bool

    def run(self, position: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return the refined position, and whether it settled.

        `spread` has one column for each direction in which the points are scattered.
        """
        gain, least_gain = 0.0, _EXACT_LEAST_GAIN if self.exact else _NOISY_LEAST_GAIN
        for turn in range(_EXACT_ROUNDS if self.exact else _NOISY_ROUNDS):
            spread = spread / np.maximum(self._reach(spread), 1)
            fit = self._fit(f"points {turn}", position, spread)
            if fit is None:
                spread = spread / 4
                continue
            spread = spread @ fit.axes
            step = fit.slopes / np.maximum(
                fit.curvatures, np.abs(fit.slopes) / _LONGEST_STEP + 1e-9
            )
            step[np.abs(fit.slopes) < 2.5 * fit.slope_error] = 0
            gain, taken = 0.0, 0
            if step @ (fit.slopes - fit.curvatures * step / 2) > least_gain:
                tried = position + _STEP_SHARES[:, None] * (spread @ step)
                scores = self.precise(f"step {turn}", tried)
                if taken := int(scores.argmax()):
                    position, gain = tried[taken], scores[taken] - scores[0]
            # Strong curvature of either sign shows that the points lie too far apart.
            growth = np.clip(np.sqrt(_CURVATURE / (np.abs(fit.curvatures) + 1e-9)), 0.03, 5)
            has_room = self._reach(spread) < 0.5
            matched = (growth > 0.4).all() and not ((growth > 2.5) & has_room).any()
            if matched and gain <= least_gain:
                break
            spread = spread * growth
        return position, bool(gain < _LARGE_GAIN)

    def _reach(self, spread: np.ndarray) -> np.ndarray:
        """Return how far each direction of `spread` moves any log or logit coordinate."""
        return np.abs(spread[self.bounded]).max(axis=0, initial=0)

    def _fit(self, label: str, position: np.ndarray, spread: np.ndarray) -> Quadratic | None:
        """Fit a quadratic around `position` by least squares, or return None if many runs die."""
        size = len(position)
        rows, columns = np.triu_indices(size) if size <= _MOST_COUPLED else np.diag_indices(size)
        terms = 1 + size + len(rows)
        half = self.generator.standard_normal((max(72, 3 * terms), size)).clip(-2.5, 2.5)
        points = np.concatenate([half, -half])
        logliks = self.rough(label, position + points @ spread.T)
        finite = np.isfinite(logliks)
        if finite.mean() < 0.6:
            return None
        points, logliks = points[finite], logliks[finite]
        design = np.column_stack(
            [np.ones(len(points)), points, points[:, rows] * points[:, columns]]
        )
        coefficients = np.linalg.lstsq(design, logliks)[0]
        variance = np.sum((logliks - design @ coefficients) ** 2) / (len(points) - terms)
        upper = np.zeros((size, size))
        upper[rows, columns] = coefficients[1 + size :]
        curvatures, axes = np.linalg.eigh(-upper - upper.T)
        slopes = coefficients[1 : 1 + size] @ axes
        return Quadratic(axes, slopes, curvatures, float(np.sqrt(variance / len(points))))
