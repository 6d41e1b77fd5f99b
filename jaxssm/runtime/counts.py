"""Vectorised Poisson and binomial samplers that stay exact for large means in float32.

Small means are drawn by inversion, large ones by Hörmann's (1993) transformed rejection, PTRS
and BTRS. A candidate is held as its distance from the mean's whole part, because float32 cannot
hold every count past 2^24.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.runtime.arrays import Array, Tree, as_float
from jaxssm.runtime.densities import deviance, stirling_series
from jaxssm.runtime.lanes import run_lanes
from jaxssm.runtime.random import Stream, to_uniform

LARGEST_MEAN = 2e9
_SMALL_MEAN = 10.0
# Below a mean of 10, the mass beyond this many terms is under 1e-11.
_INVERSION_TERMS = 40
_INVERSION_BURST = 4
# An attempt fails at most 1 time in 3, so all of these fail with probability under 1e-30.
_ATTEMPTS = 64
_PENDING = np.int32(np.iinfo(np.int32).min)


def poisson(stream: Stream, mean: Array) -> Array:
    """One draw per lane, for means from 0 to `LARGEST_MEAN`."""
    mean = jnp.broadcast_to(as_float(mean), stream.shape).ravel()
    whole = jnp.floor(mean)
    small = _invert(stream.flat(), mean, lambda: (-mean, lambda k: mean * (1 / k)))
    fixed = _Poisson(whole, mean - whole)
    offset = _reject(stream.flat(), mean >= _SMALL_MEAN, _poisson_attempt, fixed)
    return jnp.where(mean < _SMALL_MEAN, small, whole.astype(np.int32) + offset).reshape(
        stream.shape
    )


def binomial(stream: Stream, trials: Array, p: Array) -> Array:
    """One draw per lane, for integer `trials`."""
    trials = jnp.broadcast_to(trials, stream.shape).ravel().astype(np.int32)
    p = jnp.broadcast_to(as_float(p), stream.shape).ravel()
    mirrored, p = p > 0.5, jnp.minimum(p, 1 - p)
    n = as_float(trials)
    mean = n * p
    whole = jnp.floor(mean)

    def recurrence() -> tuple[Array, Callable[[Array], Array]]:
        odds = p / (1 - p)
        return n * jnp.log1p(-p), lambda k: odds * ((n - (k - 1)) * (1 / k))

    small = jnp.minimum(_invert(stream.flat(), mean, recurrence), trials)
    fixed = _Binomial(whole, mean - whole, n - whole, p)
    offset = _reject(stream.flat(), mean >= _SMALL_MEAN, _binomial_attempt, fixed)
    hits = jnp.where(mean < _SMALL_MEAN, small, whole.astype(np.int32) + offset)
    return jnp.where(mirrored, trials - hits, hits).reshape(stream.shape)


def _invert(
    stream: Stream, mean: Array, recurrence: Callable[[], tuple[Array, Callable[[Array], Array]]]
) -> Array:
    """Count the upper tails that exceed a uniform, given log P(0) and P(k) / P(k - 1)."""

    def draw() -> Array:
        coarse, fine = stream.bits(_ATTEMPTS)
        # The second word resolves the rare firings of a tiny mean, down to 2^-46.
        u = (as_float(coarse >> np.uint32(9)) + to_uniform(fine)) * 2.0**-23
        log_zero, ratio = recurrence()
        mass, tail = jnp.exp(log_zero), -jnp.expm1(log_zero)
        # Rounding may leave a little of the tail unspent. A draw there stops where the mass ends.
        negligible = tail * jnp.finfo(u.dtype).eps / 16

        def burst(loop: tuple[Array, ...]) -> tuple[Array, ...]:
            done, count, mass, tail = loop
            for k in range(1, _INVERSION_BURST + 1):
                mass = mass * ratio(as_float(done + k))
                count += (u < tail) & (mass > negligible)
                tail = tail - mass
            return done + _INVERSION_BURST, count, mass, tail

        def counting(loop: tuple[Array, ...]) -> Array:
            done, count = loop[:2]
            return (done < _INVERSION_TERMS) & jnp.any(small & (count == done))

        start = (np.int32(0), jnp.zeros(u.shape, np.int32), mass, tail)
        return lax.while_loop(counting, burst, start)[1]

    small = (mean > 0) & (mean < _SMALL_MEAN)
    return lax.cond(jnp.any(small), draw, lambda: jnp.zeros(mean.shape, np.int32))


def _reject(
    stream: Stream, needed: Array, attempt: Callable[..., tuple[Array, Array]], law: Tree
) -> Array:
    def step(counter: Array, offset: Array, fixed: Tree) -> Array:
        key0, key1, law = fixed
        u, v = Stream(key0, key1, stream.interval).uniforms(counter)
        candidate, accepted = attempt(law, u - 0.5, v)
        return jnp.where((offset == _PENDING) & accepted, candidate.astype(np.int32), offset)

    start = jnp.where(needed, _PENDING, np.int32(0))
    fixed = (stream.key0, stream.key1, law)

    def draw() -> Array:
        # A third width adds half to the time to compile, and saves next to nothing.
        return run_lanes(step, lambda k: k == _PENDING, start, fixed, 0, _ATTEMPTS, widths=2)

    return lax.cond(jnp.any(needed), draw, lambda: start)


def _stirling_error(count: Array) -> Array:
    first, second = (math.lgamma(n + 1) - (n + 0.5) * math.log(n) + n for n in (1, 2))
    exact = jnp.where(count < 2, first, second) - math.log(2 * math.pi) / 2
    return jnp.where(count < 3, exact, stirling_series(count))


class _Poisson(NamedTuple):
    whole: Array
    fraction: Array


def _poisson_attempt(law: _Poisson, u: Array, v: Array) -> tuple[Array, Array]:
    mean = law.whole + law.fraction
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = -0.059 + 0.02483 * b
    margin = 0.5 - jnp.abs(u)
    # With the usual shift of 0.43 the pmf pierces the hat by up to 0.6%. With 0.445 it only
    # touches, and the factor 1.001 keeps it clear.
    offset = jnp.floor((2 * a / margin + b) * u + law.fraction + 0.445)
    height = v * 1.001 * (1.1239 + 1.1328 / (b - 3.4)) / (a / (margin * margin) + b)
    count = law.whole + offset
    k = jnp.maximum(count, 1)
    exponent = _stirling_error(k) + deviance(k, mean, offset - law.fraction)
    scale = jnp.where(count > 0, jnp.sqrt(2 * math.pi * k), 1)
    mass = jnp.exp(-jnp.where(count > 0, exponent, mean))
    return offset, (count >= 0) & (height * scale <= mass)


class _Binomial(NamedTuple):
    whole: Array
    fraction: Array
    rest: Array
    p: Array


def _binomial_attempt(law: _Binomial, u: Array, v: Array) -> tuple[Array, Array]:
    mean, trials = law.whole + law.fraction, law.whole + law.rest
    sd = jnp.sqrt(mean * (1 - law.p))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * law.p
    margin = 0.5 - jnp.abs(u)
    offset = jnp.floor((2 * a / margin + b) * u + law.fraction + 0.5)
    # BTRS scales its hat by the mass at the mode, which 1 / (sd sqrt(2 pi)) bounds to within
    # 1 / (7 sd^2). A hat that is a little too high costs attempts, never exactness.
    peak = (1 + 1 / (7 * sd * sd)) / math.sqrt(2 * math.pi)
    height = v * (2.83 + 5.1 / b) * peak / (a / (margin * margin) + b)
    hits, misses = law.whole + offset, law.rest - offset
    k, m, excess = jnp.maximum(hits, 1), jnp.maximum(misses, 1), offset - law.fraction
    exponent = (
        _stirling_error(k)
        + _stirling_error(m)
        - stirling_series(trials)
        + deviance(k, mean, excess)
        + deviance(m, law.rest - law.fraction, -excess)
    )
    inside = (hits > 0) & (misses > 0)
    at_an_end = -trials * jnp.where(hits > 0, jnp.log(law.p), jnp.log1p(-law.p))
    scale = jnp.where(inside, jnp.sqrt(2 * math.pi * k * (m / trials)), 1)
    mass = jnp.exp(-jnp.where(inside, exponent, at_an_end))
    return offset, (hits >= 0) & (misses >= 0) & (height * scale <= mass)
