"""Vectorised Poisson and binomial samplers that stay exact for large means in float32.

Small means are drawn by inversion, large ones by Hörmann's (1993) transformed rejection, PTRS
and BTRS. A candidate is held as its distance from the mean's whole part, because float32 cannot
hold every count past 2^24.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.runtime.arrays import Array, as_float
from jaxssm.runtime.random.rejection import ATTEMPTS, by_rejection
from jaxssm.runtime.random.streams import Stream, to_uniform

LARGEST_MEAN = 2e9
_SMALL_MEAN = 10.0
# Below a mean of 10, the mass beyond this many terms is under 1e-11.
_INVERSION_TERMS = 40
# Up to this mean, later terms are negligible even in float64, so leaving them out changes no draw.
_TINY_MEAN, _FEW_TERMS = 0.5, 16


def poisson(stream: Stream, mean: Array) -> Array:
    """Draws one Poisson count per lane, for means from 0 to `LARGEST_MEAN`."""
    mean = jnp.broadcast_to(as_float(mean), stream.shape).ravel()
    whole = jnp.floor(mean)
    small = _by_inversion(stream.flat(), mean, lambda: (-mean, lambda k: mean * (1 / k)))
    fixed = _Poisson(whole, mean - whole)
    offset = by_rejection(stream.flat(), mean >= _SMALL_MEAN, _poisson_attempt, fixed)
    return jnp.where(mean < _SMALL_MEAN, small, whole.astype(np.int32) + offset).reshape(
        stream.shape
    )


def binomial(stream: Stream, trials: Array, p: Array) -> Array:
    """Draws one binomial count per lane, for integer `trials`."""
    trials = jnp.broadcast_to(trials, stream.shape).ravel().astype(np.int32)
    p = jnp.broadcast_to(as_float(p), stream.shape).ravel()
    mirrored, p = p > 0.5, jnp.minimum(p, 1 - p)
    n = as_float(trials)
    mean = n * p
    whole = jnp.floor(mean)

    def recurrence() -> tuple[Array, Callable[[int], Array]]:
        odds = p / (1 - p)
        top = odds * (n + 1)
        return n * jnp.log1p(-p), lambda k: top * (1 / k) - odds

    small = jnp.minimum(_by_inversion(stream.flat(), mean, recurrence), trials)
    fixed = _Binomial(whole, mean - whole, n - whole, p)
    offset = by_rejection(stream.flat(), mean >= _SMALL_MEAN, _binomial_attempt, fixed)
    hits = jnp.where(mean < _SMALL_MEAN, small, whole.astype(np.int32) + offset)
    return jnp.where(mirrored, trials - hits, hits).reshape(stream.shape)


def _by_inversion(
    stream: Stream, mean: Array, recurrence: Callable[[], tuple[Array, Callable[[int], Array]]]
) -> Array:
    """Counts the upper tails that exceed a uniform, given log P(0) and P(k) / P(k - 1)."""

    def draw() -> Array:
        coarse, fine = stream.bits(ATTEMPTS)
        # The second word resolves the rare firings of a tiny mean, down to 2^-46.
        u = (as_float(coarse >> np.uint32(9)) + to_uniform(fine)) * 2.0**-23
        log_zero, ratio = recurrence()
        mass, tail = jnp.exp(log_zero), -jnp.expm1(log_zero)
        # Rounding may leave a little of the tail unspent. A draw there stops where the mass ends.
        negligible = tail * jnp.finfo(u.dtype).eps / 16

        def count(terms: int, mass: Array, tail: Array) -> Array:
            # All the terms in one kernel cost less than a loop that stops early.
            found = jnp.zeros(u.shape, np.int32)
            for k in range(1, terms):
                mass = mass * ratio(k)
                found += (u < tail) & (mass > negligible)
                tail = tail - mass
            return found

        many, few = (functools.partial(count, terms) for terms in (_INVERSION_TERMS, _FEW_TERMS))
        return lax.cond(jnp.any(small & (mean > _TINY_MEAN)), many, few, mass, tail)

    small = (mean > 0) & (mean < _SMALL_MEAN)
    return lax.cond(jnp.any(small), draw, lambda: jnp.zeros(mean.shape, np.int32))


def _negative_log_mass(y: Array, mean: Array, excess: Array) -> Array:
    """Returns -log(Poisson(k; mean) sqrt(2 pi mean)), for y = k + 1/2 and excess = y - mean.

    Stirling's series in k + 1/2 needs no square root, and no special case for k = 0.
    """
    ratio = excess / (y + mean)
    square = ratio * ratio
    tail = square * (1 / 3 + square * (1 / 5 + square * (1 / 7 + square * (1 / 9))))
    near, far = ratio * (excess + 2 * y * tail), y * jnp.log(y * (1 / mean)) - excess
    inverse = 1 / y
    square = inverse * inverse
    error = inverse * (-1 / 24 + square * (7 / 2880 - square * (31 / 40320 - square / 1693)))
    for k in (2, 1, 0):
        stirling = (k + 0.5) * (math.log(k + 0.5) - 1) + math.log(2 * math.pi) / 2
        error = jnp.where(y < k + 1, math.lgamma(k + 1) - stirling, error)
    return jnp.where(jnp.abs(ratio) < 0.12, near, far) + error


class _Poisson(NamedTuple):
    """A Poisson mean, split into its whole part and its fraction."""

    whole: Array
    fraction: Array


def _poisson_attempt(law: _Poisson, u: Array, v: Array) -> tuple[Array, Array]:
    """Makes one PTRS attempt. Returns the count less `law.whole`, and whether it is accepted."""
    mean = law.whole + law.fraction
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = -0.059 + 0.02483 * b
    margin = 0.5 - jnp.abs(u)
    # With the usual shift of 0.43 the pmf pierces the hat by up to 0.6%. With 0.445 it only
    # touches, and the factor 1.001 keeps it clear.
    offset = jnp.floor((2 * a / margin + b) * u + law.fraction + 0.445)
    height = 1.001 * (1.1239 + 1.1328 / (b - 3.4)) * jnp.sqrt(2 * math.pi * mean)
    y = law.whole + offset + 0.5
    mass = jnp.exp(-_negative_log_mass(y, mean, offset + (0.5 - law.fraction)))
    return offset, (y > 0) & (v * height * margin * margin <= mass * (a + b * margin * margin))


class _Binomial(NamedTuple):
    """A binomial law whose mean is `whole + fraction`, and whose trials are `whole + rest`."""

    whole: Array
    fraction: Array
    rest: Array
    p: Array


def _binomial_attempt(law: _Binomial, u: Array, v: Array) -> tuple[Array, Array]:
    """Makes one BTRS attempt. Returns the count less `law.whole`, and whether it is accepted."""
    mean, trials = law.whole + law.fraction, law.whole + law.rest
    sd = jnp.sqrt(mean * (1 - law.p))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * law.p
    margin = 0.5 - jnp.abs(u)
    offset = jnp.floor((2 * a / margin + b) * u + law.fraction + 0.5)
    # BTRS scales its hat by the mass at the mode, which 1 / (sd sqrt(2 pi)) bounds to within
    # 1 / (7 sd^2). A hat that is a little too high costs attempts, never exactness.
    height = (2.83 + 5.1 / b) * (sd + 1 / (7 * sd)) * (1 + 0.5 / trials)
    # Up to a constant, which the last factor above bounds, the mass is that of two Poisson
    # counts whose means share out trials + 1.
    hits, misses = law.whole + offset + 0.5, law.rest - offset + 0.5
    excess = offset + (0.5 - law.fraction - law.p)
    mass = jnp.exp(
        -_negative_log_mass(hits, mean + law.p, excess)
        - _negative_log_mass(misses, law.rest + (1 - law.fraction - law.p), -excess)
    )
    below = v * height * margin * margin <= mass * (a + b * margin * margin)
    return offset, (hits > 0) & (misses > 0) & below
