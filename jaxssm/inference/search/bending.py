"""Coordinates in which a curved ridge of the posterior is straight.

Among many parameters, data often fix a product of some far better than each of them. A Gaussian
proposal then leaves the ridge at both ends, and a mixture needs too many draws to learn it.
"""

import copy
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxssm.inference.shared.problem import Problem
from jaxssm.priors.joint import Priors

# The ridge bends along this many of its widest axes, and goes on straight beyond this many sds.
_WIDE_AXES, _REACH = 4, 4.0
_PAIRS = np.array(list(itertools.combinations_with_replacement(range(_WIDE_AXES), 2))).T


class Bend(NamedTuple):
    """A shift along each principal axis, by a quadratic in the wider ones alone.

    So its Jacobian is 1, and a poor fit can cost draws but cannot change the posterior.
    """

    centre: np.ndarray
    # Its columns are the principal axes, one sd long, the widest first.
    axes: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def fit(
        cls, peak: np.ndarray, covariance: np.ndarray, gradient: Callable[[np.ndarray], np.ndarray]
    ) -> "Bend":
        """Fit to the part of the gradient that is even about the peak, which a Gaussian lacks."""
        variances, directions = np.linalg.eigh(covariance)
        axes, size = (directions * np.sqrt(variances))[:, ::-1], len(peak)
        scores = np.eye(size)[_PAIRS].mean(axis=0)
        slopes = gradient(peak + np.vstack([np.zeros(size), scores, -scores]) @ axes.T) @ axes
        even = np.mean(np.split(slopes[1:], 2), axis=0) - slopes[0]
        is_narrower = np.arange(size) > _PAIRS[1, :, None]
        return cls(peak, axes, np.linalg.solve(_products(scores), even) * is_narrower)

    def bent(self, straight: np.ndarray) -> np.ndarray:
        return straight + self._shift(straight)

    def straightened(self, position: np.ndarray) -> np.ndarray:
        """Invert `bent`. Each round settles one more of the wide axes."""
        straight = position
        for _ in range(_WIDE_AXES):
            straight = position - self._shift(straight)
        return straight

    def applied_to(self, problem: Problem) -> Problem:
        """Return the problem whose positions are the straight ones."""
        problem = copy.copy(problem)
        problem.priors = _BentPriors(problem.priors, self)
        return problem

    def _shift(self, straight: np.ndarray) -> np.ndarray:
        scores = np.einsum("ij,nj->ni", np.linalg.inv(self.axes), straight - self.centre)
        return np.einsum("np,pi->ni", _products(scores), self.coefficients @ self.axes.T)


class _BentPriors(Priors):
    def __init__(self, priors: Priors, bend: Bend) -> None:
        vars(self).update(vars(priors))
        self.bend = bend

    def evaluate(self, position: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        return super().evaluate(self.bend.bent(position))


def _products(scores: np.ndarray) -> np.ndarray:
    return scores.clip(-_REACH, _REACH)[:, _PAIRS].prod(axis=1)
