"""Covariances kept as W diag(d) Wᵀ, so that a vague variance does not round a small one away.

This is the square-root-free factorisation by weighted Gram-Schmidt (Thornton and Bierman 1977),
with pivoting. It takes no square root, so its gradient is finite where a variance is zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxssm.runtime.arrays import Array

# A sum within this many roundings of zero, relative to its terms, is taken to be zero.
_ROUNDINGS = 4
# A loading carries the rounding of the sums that made it too.
_LOADING_ROUNDINGS = 16
# Under a variance this many times the ordinary ones, the rounding of earlier rows would show too.
_VAGUE_RATIO, _VAGUE_ROUNDINGS = 3e9, 256


class Factored(NamedTuple):
    """The covariance of `loadings @ z`, for independent z with these variances."""

    loadings: Array
    variances: Array

    @classmethod
    def of(cls, covariance: Array) -> "Factored":
        """Returns the pivoted LDLᵀ factors of a covariance, which may be singular."""
        index, sizes = jnp.arange(len(covariance)), jnp.abs(jnp.diag(covariance))

        def eliminate(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            rest, waiting = carry
            variances = _zero_if_rounding(jnp.diag(rest), sizes)
            pivot = jnp.argmax(jnp.where(waiting, variances, -jnp.inf))
            waiting &= index != pivot
            slopes = jnp.where(
                waiting, _regression_slopes(rest[pivot], variances[pivot]), index == pivot
            )
            variance = jnp.where(variances[pivot] < 0, 0, variances[pivot])
            return (rest - jnp.outer(slopes, rest[pivot]), waiting), (slopes, variance)

        first = (covariance + covariance.T) / 2, index >= 0
        columns, variances = _scan_steps(eliminate, first, len(index))[1]
        return cls(columns.T, variances)

    @classmethod
    def unpacked(cls, matrix: Array) -> "Factored":
        """Reads the factors back from the matrix that `packed` returns."""
        return cls(jnp.where(jnp.eye(len(matrix), dtype=bool), 1, matrix), jnp.diag(matrix))

    @property
    def diagonal(self) -> Array:
        return (self.loadings * self.variances * self.loadings).sum(axis=1)

    def mapped(self, matrix: Array, noise: "Factored") -> "Factored":
        """Returns the covariance of `matrix @ x + noise`. The noise's columns come last."""
        variances = jnp.concatenate([self.variances, noise.variances])
        sizes = jnp.abs(matrix) @ jnp.abs(self.loadings)
        roundings = _rounding_allowances(variances)[: len(self.variances)]
        product = _zero_if_rounding(matrix @ self.loadings, sizes, roundings)
        return Factored(jnp.hstack([product, noise.loadings]), variances)

    def packed(self) -> Array:
        """Returns one square matrix, with d on the diagonal and off it a W whose own diagonal is 1.

        W is triangular in the order of its pivots, so of two mirrored entries one is zero.
        """
        count = len(self.loadings)
        _, (pivots, slopes, variances) = _orthogonalise(self, count)
        chosen = pivots[:, None] == jnp.arange(count)
        columns = jnp.where(chosen, variances[:, None], slopes)
        return jnp.where(chosen[:, None, :], columns[:, :, None], 0).sum(axis=0)

    def draw(self, key: Array) -> Array:
        """Draws from the Gaussian with mean zero and this covariance."""
        noise = jax.random.normal(key, self.variances.shape, self.variances.dtype)
        return self.loadings @ (jnp.sqrt(self.variances) * noise)


class Conditioned(NamedTuple):
    """The result of a Kalman update of x by y."""

    # The shift is added to the mean of x, and the covariance is what is left.
    shift: Array
    covariance: Factored
    # Each entry of y has an error and a variance, given the entries that were taken before it.
    innovations: Array
    variances: Array


def condition(x: Factored, y: Factored, residual: Array) -> Conditioned:
    """Conditions x on y, which is `x.mapped(...)` and lies `residual` from its mean.

    An entry of y that has no variance left is passed over.
    """
    count, noises = len(residual), len(y.variances) - len(x.variances)
    joint = jnp.vstack([y.loadings, jnp.pad(x.loadings, ((0, 0), (0, noises)))])
    rest, (pivots, slopes, variances) = _orthogonalise(Factored(joint, y.variances), count)

    def absorb(errors: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        return errors - step[1] * errors[step[0]], None

    errors = jnp.pad(residual, (0, len(x.loadings)))
    errors = lax.scan(absorb, errors, (pivots, slopes), unroll=count <= 2)[0]
    variances = jnp.where(pivots[:, None] == jnp.arange(count), variances[:, None], 0).sum(axis=0)
    return Conditioned(
        -errors[count:], Factored(rest[count:], y.variances), errors[:count], variances
    )


def is_packed(matrix: Array) -> Array:
    """Returns whether `unpacked` can read it, as it can a plain covariance only if diagonal."""
    mirrored = (matrix != 0) & (jnp.swapaxes(matrix, -1, -2) != 0)
    return ~(mirrored & ~jnp.eye(matrix.shape[-1], dtype=bool)).any(axis=(-1, -2))


def _orthogonalise(factored: Factored, count: int) -> tuple[Array, tuple[Array, Array, Array]]:
    """Regress the other rows on each of the first `count`, the most variable first.

    It returns the rows that are left, and per step its pivot, the slopes and the pivot's variance.
    """
    loadings, weights = factored
    index, roundings = jnp.arange(len(loadings)), _rounding_allowances(weights)

    def eliminate(carry: tuple[Array, Array, Array], _: None) -> tuple[Array, Array]:
        rows, sizes, waiting = carry
        variances = Factored(rows, weights).diagonal
        pivot = jnp.argmax(jnp.where(waiting, variances, -1)[:count]) if count > 1 else 0
        waiting &= index != pivot
        terms = rows * (weights * rows[pivot])
        covariances = _zero_if_rounding(
            terms.sum(axis=1), (roundings * jnp.abs(terms)).sum(axis=1), 1
        )
        slopes = jnp.where(waiting, _regression_slopes(covariances, variances[pivot]), 0)
        explained = jnp.outer(slopes, rows[pivot])
        sizes += lax.stop_gradient(jnp.abs(explained))
        step = pivot, slopes, variances[pivot]
        return (_zero_if_rounding(rows - explained, sizes, roundings), sizes, waiting), step

    first = loadings, lax.stop_gradient(jnp.abs(loadings)), index >= 0
    (rows, _, _), steps = _scan_steps(eliminate, first, count)
    return rows, steps


def _scan_steps(step: Array, first: Array, count: int) -> Array:
    return lax.scan(step, first, length=count, unroll=count <= 2)


def _rounding_allowances(variances: Array) -> Array:
    """Returns, per column, how many roundings its loadings may hold and still count as zero."""
    ordinary = jnp.where(variances < 1e-6 * variances[:, None], variances, 0).sum(axis=1)
    vague = (ordinary > 0) & (variances > _VAGUE_RATIO * ordinary)
    return jnp.where(vague, _VAGUE_ROUNDINGS, _LOADING_ROUNDINGS)


def _zero_if_rounding(value: Array, size: Array, roundings: Array = _ROUNDINGS) -> Array:
    """Sets to zero a value that is only rounding error, which a vague variance would magnify.

    Gradients pass through unchanged.
    """
    noise = jnp.abs(value) < roundings * size * jnp.finfo(value.dtype).eps
    return value - lax.stop_gradient(jnp.where(noise, value, 0))


def _regression_slopes(covariances: Array, variance: Array) -> Array:
    """Returns covariances / variance, or zero where there is no variance.

    Both are scaled first, since the gradient would otherwise square the variance.
    """
    limits = jnp.finfo(variance.dtype)
    positive = variance > limits.tiny / limits.eps
    variance = jnp.where(positive, variance, 1)
    scale = lax.stop_gradient(1 / variance)
    return jnp.where(positive, (covariances * scale) / (variance * scale), 0)
