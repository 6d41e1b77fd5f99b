"""Elementary functions for the inner loops, in which XLA's own take twice as long in float32.

Those loops wait on long chains of dependent operations, so these keep their chains short.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.runtime.arrays import Array

# This is the minimax fit of (log(1 + f) - f) / f^2, for 1 + f between 1 / sqrt(2) and sqrt(2).
_FIT = (
    *(-0.499999916, 0.333339502, -0.250017553, 0.199620721),
    *(-0.165705081, 0.149179735, -0.143075225, 0.0873484453),
)
_LEAST_MANTISSA = np.float32(math.sqrt(0.5)).view(np.int32)


def polynomial(coefficients: Sequence[Array], x: Array) -> Array:
    """Evaluates a polynomial whose constant term comes first, by Estrin's scheme.

    The terms are taken in pairs, which the processor works on side by side.
    """
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def positive_log(value: Array) -> Array:
    """Returns the log of finite positive values, to two units in the last place.

    It has no gradient.
    """
    if value.dtype != np.float32:
        return jnp.log(value)
    bits = lax.bitcast_convert_type(value, np.int32)
    exponent = (bits - _LEAST_MANTISSA) >> 23
    f = lax.bitcast_convert_type(bits - (exponent << 23), np.float32) - 1
    return exponent.astype(np.float32) * math.log(2) + _log1p(f)


def log_complement(p: Array) -> Array:
    """Returns log(1 - p), for p from 0 to 1/2."""
    if p.dtype != np.float32:
        return jnp.log1p(-p)
    halved = p > 1 - math.sqrt(0.5)
    return _log1p(jnp.where(halved, 1 - 2 * p, -p)) - jnp.where(halved, np.float32(math.log(2)), 0)


def stay_and_leave(exposure: Array) -> tuple[Array, Array]:
    """Returns exp(-x) and 1 - exp(-x), each with all its digits, for x from 0 up."""
    stay = jnp.exp(-exposure)
    if stay.dtype != np.float32:
        return stay, -jnp.expm1(-exposure)
    series = polynomial([(-1) ** k / math.factorial(k + 1) for k in range(8)], exposure)
    return stay, jnp.where(exposure < 0.5, exposure * series, 1 - stay)


def _log1p(f: Array) -> Array:
    return f + f * f * polynomial(_FIT, f)
