"""Likelihoods that are exact, and so can be differentiated."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxssm.filters.estimation import loop
from jaxssm.filters.protocol import Filter
from jaxssm.models.shared.binding import BoundModel
from jaxssm.observations.rows import Row
from jaxssm.runtime.arrays import Array, repeat


def exact_loglik(
    bound: BoundModel, rows: Row, filter: Filter, values: Mapping[str, Array]
) -> Array:
    """Compute the log-likelihood at one set of values, in compiled code. A fault gives -inf."""
    batch = jnp.zeros((1, 2), np.uint32), bound.params(repeat(dict(values), 1), 1)
    return loop.estimate.function(
        (bound.process, filter), (jax.tree.map(jnp.asarray, rows), None), batch
    ).loglik[0]
