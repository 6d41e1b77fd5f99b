"""Gaussian densities of data, which may be counts or be observed only in part."""

import math

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jaxssm.runtime.arrays import Array

# With this variance a Gaussian's peak is 1, as is the probability of a count that is certain.
LEAST_COUNT_VARIANCE = 1 / (2 * math.pi)


def masked_log_density(residual: Array, covariance: Array, present: Array) -> Array:
    """Returns log N(residual; 0, covariance), marginal over the entries that are not present."""
    # Each absent entry is made an independent unit Gaussian.
    both = present[:, None] & present[None, :]
    factor = jnp.linalg.cholesky(jnp.where(both, covariance, jnp.eye(len(present))))
    z = solve_triangular(factor, jnp.where(present, residual, 0), lower=True)
    return -(z @ z + present.sum() * math.log(2 * math.pi)) / 2 - jnp.log(jnp.diag(factor)).sum()
