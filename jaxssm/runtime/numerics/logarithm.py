"""A logarithm for the event loop, in which XLA's own takes twice as long."""

import math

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


def positive_log(value: Array) -> Array:
    """Returns the log of finite positive values, to two units in the last place.

    It has no gradient.
    """
    if value.dtype != np.float32:
        return jnp.log(value)
    bits = lax.bitcast_convert_type(value, np.int32)
    exponent = (bits - _LEAST_MANTISSA) >> 23
    f = lax.bitcast_convert_type(bits - (exponent << 23), np.float32) - 1
    # The terms are taken in pairs, which the processor works on side by side.
    a, b, c, d = (_FIT[k] + _FIT[k + 1] * f for k in range(0, 8, 2))
    square = f * f
    series = (a + square * b) + square * square * (c + square * d)
    return exponent.astype(np.float32) * math.log(2) + (f + square * series)
