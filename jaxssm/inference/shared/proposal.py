"""Metropolis-Hastings proposals, fitted to the mean and covariance of a sample of positions."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

# Shares of independent proposals.
MOSTLY, EVENLY, SELDOM = 5 / 6, 1 / 2, 1 / 4
# Tails heavier than the posterior's keep an independent proposal from sticking in them.
_DEGREES_OF_FREEDOM = 8
_FOLDS = 4


class Proposer(Protocol):
    """What Metropolis-Hastings needs of a proposal."""

    def draw(
        self, generator: np.random.Generator, position: np.ndarray, independent: np.ndarray
    ) -> np.ndarray:
        """Draw from a fixed law where `independent` is set, and else take a symmetric step."""

    def squared_length(self, offsets: np.ndarray) -> np.ndarray:
        """Measure moves on the proposal's own scale."""

    def log_density(self, position: np.ndarray) -> np.ndarray:
        """Return the log density of the fixed law, up to a constant."""


# (positions, least variance) -> a proposal fitted to them.
FitProposal: TypeAlias = Callable[[np.ndarray, np.ndarray], Proposer]


class Proposal(NamedTuple):
    """A Student t fitted to the posterior, or else a random walk of the same shape."""

    mean: np.ndarray
    # The lower Cholesky factor of the covariance.
    factor: np.ndarray

    @classmethod
    def fit(cls, position: np.ndarray, least_variance: np.ndarray | float = 0.0) -> "Proposal":
        """Fit the mean and covariance, with `least_variance` added to the diagonal."""
        offsets = position - position.mean(axis=0)
        covariance = np.einsum("ni,nj->ij", offsets, offsets) / (len(position) - 1)
        ridge = least_variance + 1e-9 * np.diag(covariance) + 1e-24
        return cls(position.mean(axis=0), np.linalg.cholesky(covariance + np.diag(ridge)))

    def noise(self, generator: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Draw Gaussian noise with mean zero and the fitted covariance."""
        return _times(self.factor, generator.standard_normal((*shape, len(self.mean))))

    def draw(
        self, generator: np.random.Generator, position: np.ndarray, independent: np.ndarray
    ) -> np.ndarray:
        """Propose from the Student t where `independent` is true, and by random walk elsewhere.

        The last axis of `independent` follows the positions.
        """
        noise, each = self.noise(generator, independent.shape), (*independent.shape, 1)
        t_scale = np.sqrt(_DEGREES_OF_FREEDOM / generator.chisquare(_DEGREES_OF_FREEDOM, each))
        # A range of step sizes suits a curved posterior too, and needs no tuning.
        step_size = 2.4 / math.sqrt(len(self.mean)) * 4.0 ** -(generator.random(each) ** 2)
        student_t, random_walk = self.mean + t_scale * noise, position + step_size * noise
        return np.where(independent[..., None], student_t, random_walk)

    def squared_length(self, offsets: np.ndarray) -> np.ndarray:
        """Return the squared Mahalanobis length of each offset."""
        return np.sum(_times(np.linalg.inv(self.factor), offsets) ** 2, axis=-1)

    def log_density(self, position: np.ndarray) -> np.ndarray:
        """Return the log density of the Student t, up to a constant."""
        power = (_DEGREES_OF_FREEDOM + len(self.mean)) / 2
        return -power * np.log1p(self.squared_length(position - self.mean) / _DEGREES_OF_FREEDOM)


class CrossFitted(NamedTuple):
    """A `Proposal` for each fold of the draws, fitted to the other folds.

    A proposal fitted to the very draws that it moves is too high at each of them. With tens of
    parameters that breaks the balance of the move, and biases the posterior.
    """

    folds: np.ndarray
    proposals: list[Proposer]

    @classmethod
    def fit(
        cls,
        fit: FitProposal,
        position: np.ndarray,
        families: np.ndarray,
        least_variance: np.ndarray,
    ) -> Proposer:
        """Fit a proposal for each fold, or a single one if there are too few families.

        The draws of one of the `families` share a fold, since they began as copies.
        """
        distinct, index = np.unique(families, return_inverse=True)
        if len(distinct) < 2 * position.shape[1] + 2 * _FOLDS:
            return fit(position, least_variance)
        folds = index % _FOLDS
        return cls(folds, [fit(position[folds != k], least_variance) for k in range(_FOLDS)])

    def draw(
        self, generator: np.random.Generator, position: np.ndarray, independent: np.ndarray
    ) -> np.ndarray:
        points = np.empty((*independent.shape, position.shape[1]))
        for k, proposal in enumerate(self.proposals):
            own = self.folds == k
            points[..., own, :] = proposal.draw(generator, position[own], independent[..., own])
        return points

    def squared_length(self, offsets: np.ndarray) -> np.ndarray:
        return self._by_fold([p.squared_length for p in self.proposals], offsets)

    def log_density(self, position: np.ndarray) -> np.ndarray:
        return self._by_fold([p.log_density for p in self.proposals], position)

    def _by_fold(
        self, functions: list[Callable[[np.ndarray], np.ndarray]], rows: np.ndarray
    ) -> np.ndarray:
        """Apply `function` to each row, with the proposal of that row's fold."""
        results = np.empty(len(rows))
        for k, function in enumerate(functions):
            results[self.folds == k] = function(rows[self.folds == k])
        return results


def better_share(independent: np.ndarray, jump: np.ndarray) -> float:
    """Return the next share of independent proposals, favouring the kind that jumped further."""
    if independent.all() or not independent.any():
        return EVENLY
    return MOSTLY if jump[independent].mean() >= jump[~independent].mean() else SELDOM


def _times(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Apply the matrix to each row without BLAS, whose threads would take the filters' cores."""
    return np.einsum("ij,...j->...i", matrix, rows)
