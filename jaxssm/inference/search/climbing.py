"""A search that climbs the posterior under `LinearNoise` from many starts at once, by BFGS."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxssm.filters.estimation import loop
from jaxssm.filters.estimation.estimator import Estimate, Estimator
from jaxssm.inference.search import modes
from jaxssm.inference.search.mixture import Mixture, joined
from jaxssm.inference.shared.problem import Problem
from jaxssm.inference.shared.weights import normalised
from jaxssm.runtime.random.streams import Seed

# Up to this many parameters, differences give a gradient sooner than compiling one would.
MOST_DIFFERENCED = 8
_FEWEST_STARTS = 8
_DIFFERENCE, _LONGEST_STEP = 4e-3, 1.0
# The approximation is taken to be wrong by no more than this many nats, from one mode to another.
_ROOM, _MOST_PEAKS = 30.0, 4
# It is trusted where counts are too small for it in no more than this share of the rows.
_SCARCE_SHARE = 0.1


class ClimbState(NamedTuple):
    """Every array has one entry for each start."""

    position: np.ndarray
    height: np.ndarray
    gradient: np.ndarray
    # This is BFGS's estimate of the inverse of minus the Hessian.
    inverse: np.ndarray
    # This is the share of a whole step to try next. It is 0 once a start has ended.
    stride: np.ndarray
    # This is the gain of late, as a running mean over the steps.
    pace: np.ndarray
    steps: int = 0


class Peaks(NamedTuple):
    """Laplace's approximation at each of the highest peaks."""

    mixture: Mixture
    # Whether the counts are large enough for `LinearNoise` at all of them.
    trusted: bool


@dataclass
class Climbing:
    problem: Problem
    estimator: Estimator
    seed: Seed
    # The starts are the best of these positions, and some of the others.
    candidates: np.ndarray

    @property
    def _is_large(self) -> bool:
        return self.problem.priors.size > MOST_DIFFERENCED

    @property
    def _most_steps(self) -> int:
        return 60 + 8 * self.problem.priors.size

    @property
    def _least_gain(self) -> float:
        """A start ends below this gain. Among many parameters a nat is a small part of an sd."""
        return 2e-2 if self._is_large else 2e-3

    def init(self) -> ClimbState:
        heights, size = self._heights(self.candidates)[0], self.problem.priors.size
        half = max(_FEWEST_STARTS, self.estimator.runs_per_block) // (1 if self._is_large else 2)
        order = np.argsort(-heights, kind="stable")[: np.isfinite(heights).sum()]
        others = self.seed.generator().permutation(order[half:])[:half]
        position = self.candidates[np.concatenate([order[:half], others])]
        ones, inverse = np.ones(len(position)), np.tile(np.eye(size), (len(position), 1, 1))
        if not len(position):
            return ClimbState(position, ones, position, inverse, ones, ones)
        height, gradient = self._slopes(position)
        inverse /= np.abs(gradient).max(axis=1)[:, None, None] + 1
        return ClimbState(
            position, height, gradient, inverse, ones * np.isfinite(height), 10 * ones
        )

    def progress(self, state: ClimbState) -> tuple[int, int, str]:
        done = state.steps if state.stride.any() else self._most_steps
        return done, self._most_steps, f"{np.count_nonzero(state.stride)} climbing"

    def step(self, state: ClimbState) -> ClimbState:
        """Try one step from every start that goes on, and shorten those that do not rise."""
        position, height, gradient, inverse, stride, pace = map(np.copy, state[:-1])
        going = np.flatnonzero(stride)
        steps = np.einsum("kij,kj->ki", inverse[going], gradient[going])
        steps *= (stride[going] / np.maximum(np.abs(steps).max(axis=1) / _LONGEST_STEP, 1))[:, None]
        for k, step, reached, slope in zip(
            going, steps, *self._slopes(position[going] + steps), strict=True
        ):
            gain, fall = reached - height[k], gradient[k] - slope
            if not gain > 0:
                stride[k] = stride[k] / 4 * (step @ gradient[k] > self._least_gain)
                continue
            if (bend := step @ fall) > 1e-3 * gain:
                # Far from a peak the curvature changes fast, so a timid estimate grows.
                inverse[k] *= max(1, min(bend / (fall @ inverse[k] @ fall), 4))
                turn = np.eye(len(step)) - np.outer(step, fall) / bend
                inverse[k] = turn @ inverse[k] @ turn.T + np.outer(step, step) / bend
            else:
                inverse[k] *= 2
            position[k], height[k], gradient[k] = position[k] + step, reached, slope
            pace[k] = 0.6 * pace[k] + 0.4 * gain
            stride[k] = min(3 * stride[k], 1) * (pace[k] > self._least_gain)
        # A start is given up if, at its pace, it could not come near the best in the steps left.
        stride *= height + pace * (self._most_steps - state.steps) > height.max() - _ROOM
        # It also ends once it has joined the best, as far as that one's curvature can tell.
        best = height.argmax()
        offsets = position - position[best]
        squares = np.einsum("ki,ij,kj->k", offsets, np.linalg.pinv(inverse[best]), offsets)
        near = position.shape[1] / 2
        stride *= (squares > near) | (height < height[best] - near) | (squares == 0)
        return ClimbState(position, height, gradient, inverse, stride, pace, state.steps + 1)

    def peaks(self, state: ClimbState) -> Peaks | None:
        """Fit a Gaussian at each distinct peak that may matter, or return None if there is none."""
        found: list[Mixture] = []
        evidence = []
        for k in np.argsort(-state.height):
            if not state.height[k] > state.height.max() - _ROOM or len(found) == _MOST_PEAKS:
                break
            if not any(modes.is_within(peak, state.position[[k]]).item() for peak in found):
                covariance = self._covariance(state.position[k], state.inverse[k])
                found.append(Mixture.single(state.position[k], covariance))
                evidence.append(state.height[k] + np.linalg.slogdet(covariance)[1] / 2)
        if not found:
            return None
        mixture = joined(found, normalised(np.array(evidence)) + 1e-12)
        notices = self._heights(mixture.means)[1].notices
        return Peaks(mixture, bool(notices.max() <= _SCARCE_SHARE * self.estimator.length))

    def log_posterior(self, position: np.ndarray) -> np.ndarray:
        return self._heights(position)[0]

    def _covariance(self, peak: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Measure the curvature at a peak, in a few rounds that begin from a guess."""
        # Differences need steps of about one sd. Exact gradients can stay on a curved ridge.
        rounds, reach = (2, 0.1) if self._is_large else (3, 1.0)
        widest = np.diag(1 / (4 * np.var(self.candidates, axis=0).clip(1e-12, 25)))
        for _ in range(rounds):
            values, axes = np.linalg.eigh(covariance)
            steps = (axes * np.sqrt(values.clip(1e-12 * values.max(), 1))).T
            up, down = np.split(self._slopes(peak + reach * np.concatenate([steps, -steps]))[1], 2)
            # In units of the steps, a perfect guess gives the identity.
            bends = (down - up) @ steps.T / (2 * reach)
            values, axes = np.linalg.eigh((bends + bends.T) / 2)
            inverse_steps = np.linalg.inv(steps)
            precision = (
                inverse_steps @ (axes * np.abs(values).clip(0.03, 1e3)) @ axes.T @ inverse_steps.T
            )
            covariance = np.linalg.inv(precision + 0.01 * widest)
        return (covariance + covariance.T) / 2

    def _heights(self, position: np.ndarray) -> tuple[np.ndarray, Estimate]:
        """Return the log posterior at each position, and the filters' results."""
        values, log_prior = self.problem.priors.evaluate(position)
        estimate = self.estimator.run(
            self.seed, self.problem.params(position, values), len(position)
        )[0]
        return log_prior + estimate.loglik, estimate

    def _slopes(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log posterior and its gradient, or -inf and 0 where those are not finite."""
        (count, size), estimator = position.shape, self.estimator
        differenced = not self._is_large
        step = _DIFFERENCE if differenced else 1e-6
        offsets = step * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
        around = (position[:, None] + offsets).reshape(-1, size)
        with np.errstate(all="ignore"):
            if differenced:
                heights = self._heights(around)[0].reshape(count, -1)
            else:
                # The likelihood is linearised in the values, and the priors' map to those is cheap.
                params = self.problem.params(position)
                totals, slopes = loop.gradient.run(
                    estimator.settings, estimator.rows, params, estimator.layout
                )
                values, log_prior = self.problem.priors.evaluate(around)
                heights = log_prior.reshape(count, -1) + Estimate.of(totals).loglik[:, None]
                for name in values.keys() & slopes.keys():
                    near = values[name].reshape(count, len(offsets), -1)
                    heights += np.einsum(
                        "knv,kv->kn", near - near[:, :1], slopes[name].reshape(count, -1)
                    )
            gradient = (heights[:, 1 : 1 + size] - heights[:, 1 + size :]) / (2 * step)
        sound = np.isfinite(heights).all(axis=1)
        return np.where(sound, heights[:, 0], -np.inf), np.where(sound[:, None], gradient, 0)
