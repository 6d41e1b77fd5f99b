"""Log probabilities of counts that keep their digits in float32.

The textbook forms subtract terms of size n log n, which leaves nothing by n = 1e6. These use
the saddle-point form of Loader (2000), in which every term is of the size of the result.
"""

import math

import jax.numpy as jnp
from jax.scipy.special import gammaln

from jaxssm.runtime.arrays import Array

_LOG_2PI = math.log(2 * math.pi)


def stirling_series(n: Array) -> Array:
    """log n! minus Stirling's approximation, to 3e-8 from n = 3 and 1e-13 from n = 12."""
    inverse = 1 / n
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))


def _stirling_error(n: Array) -> Array:
    small = jnp.minimum(n, 12.0)
    direct = gammaln(small + 1) - (small + 0.5) * jnp.log(small) + small - _LOG_2PI / 2
    return jnp.where(n < 12, direct, stirling_series(jnp.maximum(n, 12.0)))


def deviance(count: Array, mean: Array, excess: Array) -> Array:
    """count log(count / mean) - excess, for positive arguments and excess = count - mean."""
    ratio = excess / (count + mean)
    square = ratio * ratio
    tail = square * (1 / 3 + square * (1 / 5 + square * (1 / 7 + square * (1 / 9 + square / 11))))
    near = ratio * (excess + 2 * count * tail)
    # Two logs, since the quotient overflows for a tiny mean.
    log_ratio = jnp.where(
        mean < 1, jnp.log(count) - jnp.log(mean), jnp.log(count / (mean + (mean < 1)))
    )
    return jnp.where(jnp.abs(ratio) < 0.15, near, count * log_ratio - excess)


def _positive(value: Array) -> Array:
    """A stand-in where the branch is not taken, so that its gradient is not NaN."""
    return jnp.where(value > 0, value, 1.0)


def poisson_log_pmf(count: Array, mean: Array) -> Array:
    k, m = _positive(count), _positive(mean)
    inside = -_stirling_error(k) - deviance(k, m, k - m) - (_LOG_2PI + jnp.log(k)) / 2
    return jnp.where(count == 0, -mean, jnp.where((count > 0) & (mean > 0), inside, -jnp.inf))


def _binomial_inside(hits: Array, misses: Array, p: Array, q: Array) -> Array:
    trials = hits + misses
    excess = hits * q - misses * p
    return (
        _stirling_error(trials)
        - _stirling_error(hits)
        - _stirling_error(misses)
        - deviance(hits, trials * p, excess)
        - deviance(misses, trials * q, -excess)
        - (_LOG_2PI + jnp.log(hits * (misses / trials))) / 2
    )


def binomial_log_pmf(count: Array, trials: Array, p: Array) -> Array:
    misses = trials - count
    inside = _binomial_inside(_positive(count), _positive(misses), _positive(p), _positive(1 - p))
    inside = jnp.where(count == 0, trials * jnp.log1p(-jnp.where(p < 1, p, 0.0)), inside)
    inside = jnp.where(misses == 0, trials * jnp.log(_positive(p)), inside)
    possible = (count >= 0) & (misses >= 0) & ((p > 0) | (count == 0)) & ((p < 1) | (misses == 0))
    return jnp.where(possible, inside, -jnp.inf)


def negative_binomial_log_pmf(count: Array, mean: Array, size: Array) -> Array:
    k, m = _positive(count), _positive(mean)
    inside = _binomial_inside(size, k, size / (size + m), m / (size + m)) - jnp.log1p(k / size)
    at_zero = -size * jnp.log1p(mean / size)
    return jnp.where(count == 0, at_zero, jnp.where((count > 0) & (mean > 0), inside, -jnp.inf))
