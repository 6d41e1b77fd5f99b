"""Log probabilities of counts that keep their digits in float32.

The textbook forms subtract terms of size n log n, which leaves nothing by n = 1e6. These use
the saddle-point form of Loader (2000), in which every term is of the size of the result.
"""

import math

import jax.numpy as jnp
from jax.scipy.special import gammaln, log_ndtr

from jaxssm.runtime.arrays import Array

_LOG_2PI = math.log(2 * math.pi)


def stirling_series(n: Array) -> Array:
    """Returns log n! less Stirling's approximation, to 3e-8 from n = 3 and 1e-13 from n = 12."""
    inverse = 1 / n
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))


def _stirling_error(n: Array) -> Array:
    """Returns log n! less Stirling's approximation, for any positive n."""
    small = jnp.minimum(n, 12.0)
    direct = gammaln(small + 1) - (small + 0.5) * jnp.log(small) + small - _LOG_2PI / 2
    return jnp.where(n < 12, direct, stirling_series(jnp.maximum(n, 12.0)))


def deviance(count: Array, mean: Array, excess: Array) -> Array:
    """Returns count log(count / mean) - excess, for count, mean > 0 and excess = count - mean."""
    ratio = excess / (count + mean)
    square = ratio * ratio
    tail = square * (1 / 3 + square * (1 / 5 + square * (1 / 7 + square * (1 / 9 + square / 11))))
    near = ratio * (excess + 2 * count * tail)
    # A mean below 1 takes two logs, since the quotient overflows for a tiny mean.
    log_ratio = jnp.where(
        mean < 1, jnp.log(count) - jnp.log(mean), jnp.log(count / (mean + (mean < 1)))
    )
    return jnp.where(jnp.abs(ratio) < 0.15, near, count * log_ratio - excess)


def _positive_or_one(value: Array) -> Array:
    """Puts 1 in place of a value that is not positive, so an unused branch has no NaN gradient."""
    return jnp.where(value > 0, value, 1.0)


def poisson_log_pmf(count: Array, mean: Array) -> Array:
    k, m = _positive_or_one(count), _positive_or_one(mean)
    inside = -_stirling_error(k) - deviance(k, m, k - m) - (_LOG_2PI + jnp.log(k)) / 2
    return jnp.where(count == 0, -mean, jnp.where((count > 0) & (mean > 0), inside, -jnp.inf))


def _binomial_saddle_point(successes: Array, failures: Array, p: Array, q: Array) -> Array:
    """Returns the binomial log probability of positive counts, with q = 1 - p."""
    trials = successes + failures
    excess = successes * q - failures * p
    return (
        _stirling_error(trials)
        - _stirling_error(successes)
        - _stirling_error(failures)
        - deviance(successes, trials * p, excess)
        - deviance(failures, trials * q, -excess)
        - (_LOG_2PI + jnp.log(successes * (failures / trials))) / 2
    )


def binomial_log_pmf(count: Array, trials: Array, p: Array) -> Array:
    failures = trials - count
    inside = _binomial_saddle_point(
        _positive_or_one(count),
        _positive_or_one(failures),
        _positive_or_one(p),
        _positive_or_one(1 - p),
    )
    inside = jnp.where(count == 0, trials * jnp.log1p(-jnp.where(p < 1, p, 0.0)), inside)
    inside = jnp.where(failures == 0, trials * jnp.log(_positive_or_one(p)), inside)
    possible = (
        (count >= 0) & (failures >= 0) & ((p > 0) | (count == 0)) & ((p < 1) | (failures == 0))
    )
    return jnp.where(possible, inside, -jnp.inf)


def negative_binomial_log_pmf(count: Array, mean: Array, size: Array) -> Array:
    """Returns the log probability of `count`, where the variance is mean + mean^2 / size."""
    k, m = _positive_or_one(count), _positive_or_one(mean)
    inside = _binomial_saddle_point(size, k, size / (size + m), m / (size + m)) - jnp.log1p(
        k / size
    )
    at_zero = -size * jnp.log1p(mean / size)
    return jnp.where(count == 0, at_zero, jnp.where((count > 0) & (mean > 0), inside, -jnp.inf))


def gamma_log_density(y: Array, shape: Array, rate: Array) -> Array:
    """Returns the log density at y > 0, which is shape / y times a Poisson mass at `shape`."""
    a = _positive_or_one(shape)
    return jnp.where(shape > 0, poisson_log_pmf(a, rate * y) + jnp.log(a) - jnp.log(y), -jnp.inf)


def beta_binomial_log_pmf(count: Array, trials: Array, a: Array, b: Array) -> Array:
    """Returns the log probability as that of one negative binomial given its sum with another."""
    inside = (
        negative_binomial_log_pmf(count, trials * (a / (a + b)), a)
        + negative_binomial_log_pmf(jnp.maximum(trials - count, 0), trials * (b / (a + b)), b)
        - negative_binomial_log_pmf(trials, trials, a + b)
    )
    return jnp.where(count <= trials, inside, -jnp.inf)


def rounded_normal_log_pmf(count: Array, mean: Array, sd: Array) -> Array:
    """Returns the log of a Normal's mass within 0.5 of `count`, with all below 0.5 put on 0."""
    width = 1 / _positive_or_one(sd)
    # The lower tail keeps its digits, so the interval is reflected into it.
    middle = -jnp.abs(count - mean) * width
    # Where the density hardly changes across the interval, a difference would lose its digits.
    narrow = width * (1 - middle) < (0.3 if width.dtype == jnp.float32 else 0.02)
    curvature = jnp.where(narrow, width * width * (middle * middle - 1) / 24, 0)
    series = jnp.log(width) - (middle * middle + _LOG_2PI) / 2 + jnp.log1p(curvature)
    upper, lower = (log_ndtr(middle + side * width / 2) for side in (1, -1))
    apart = jnp.where(narrow | ~(lower < upper), -jnp.inf, lower - upper)
    inside = jnp.where(narrow, series, upper + jnp.log(-jnp.expm1(apart)))
    spread = jnp.where(count == 0, log_ndtr((0.5 - mean) * width), inside)
    matches = (mean < count + 0.5) & ((mean >= count - 0.5) | (count == 0))
    return jnp.where(sd > 0, spread, jnp.where(matches | (mean == count), 0, -jnp.inf))
