"""Choosing parents by weight, for many runs at once.

No scheme can pick a particle of weight zero, however the sums round: `_only_live` sees to that.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.runtime.arrays import Array, Tree, as_float, float_type, running_sum
from jaxssm.runtime.random.streams import Stream

# Up to this many particles, rounding picks a dead one only a few times in a million draws, so any
# live one can stand in. With more it must be a neighbour, which takes longer to find.
_FEW = 2**13


def uniforms_for(scheme: str, stream: Stream) -> Array:
    lanes = stream.lanes(np.s_[:, :1]) if scheme == "systematic" else stream
    return lanes.uniforms("resample")[0]


def to_weights(log_weights: Array) -> Array:
    """`exp` for logs up to 0, without the slow path that results near underflow take."""
    least = math.log(jnp.finfo(log_weights.dtype).tiny) + 1
    return jnp.where(log_weights > least, jnp.exp(jnp.maximum(log_weights, least)), 0)


def systematic(uniforms: Array, weights: Array) -> Array:
    return _only_live(_fill(jnp.ceil(_ends(weights) - uniforms)), weights)


def stratified(uniforms: Array, weights: Array) -> Array:
    ends = _ends(weights)
    stratum = jnp.clip(ends.astype(np.int32), 0, weights.shape[1] - 1)
    offsets = gather(uniforms, stratum)
    return _only_live(_fill(stratum + (offsets < ends - stratum)), weights)


def multinomial(uniforms: Array, weights: Array) -> Array:
    """Independent draws, in the order drawn. There are as many as there are uniforms."""
    sums = running_sum(weights)
    levels = uniforms * sums[:, -1:]
    return _only_live(jax.vmap(jnp.searchsorted)(sums, levels).astype(np.int32), weights)


def residual(uniforms: Array, weights: Array) -> Array:
    expected = weights * (weights.shape[1] / _total(weights))
    copies = jnp.floor(expected)
    ends, rest = running_sum(copies), expected - copies
    rest = jnp.where(rest.sum(1, keepdims=True) > 0, rest, weights)
    certain = unchanged(weights) < ends[:, -1:]
    return jnp.where(certain, _fill(ends), multinomial(uniforms, rest))


SCHEMES: dict[str, Callable[[Array, Array], Array]] = {
    "systematic": systematic,
    "stratified": stratified,
    "multinomial": multinomial,
    "residual": residual,
}


def gather(tree: Tree, ancestor_indices: Array) -> Tree:
    """Index the particles of every run by that run's own parents."""

    def pick(leaf: Array) -> Array:
        runs, particles = leaf.shape[:2]
        flat = ancestor_indices + particles * jnp.arange(runs, dtype=np.int32)[:, None]
        lanes = leaf.reshape(runs * particles, *leaf.shape[2:])
        return lanes.at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(pick, tree)


def unchanged(like: Array) -> Array:
    """The parents of particles that are not resampled."""
    return jnp.broadcast_to(jnp.arange(like.shape[1], dtype=np.int32), like.shape)


def _total(weights: Array) -> Array:
    total = weights.sum(axis=1, keepdims=True)
    return jnp.where(total > 0, total, 1)


def _ends(weights: Array) -> Array:
    """Where each particle's share ends, on a scale from 0 to the number of particles."""
    return running_sum(weights * (weights.shape[1] / _total(weights)))


def _fill(ends: Array) -> Array:
    """Parents, given the slot at which each particle's children end.

    A slot's parent is the number of particles whose children have ended by then.
    """
    runs, particles = ends.shape
    slots = jnp.clip(ends.astype(np.int32), 0, particles)
    flat = slots + (particles + 1) * jnp.arange(runs, dtype=np.int32)[:, None]
    ended = jnp.zeros(runs * (particles + 1), float_type()).at[flat.ravel()]
    counts = ended.add(1, mode="promise_in_bounds", wrap_negative_indices=False)
    return running_sum(counts.reshape(runs, particles + 1)[:, :-1]).astype(np.int32)


def _only_live(ancestor_indices: Array, weights: Array) -> Array:
    """Where rounding has picked a dead particle, a live one takes its place."""
    ancestor_indices, live = jnp.minimum(ancestor_indices, weights.shape[1] - 1), weights > 0
    places = as_float(unchanged(weights))
    if weights.shape[1] > _FEW:
        first = jnp.where(live, places, places[:, -1:]).min(axis=1, keepdims=True)
        return gather(lax.cummax(jnp.where(live, places, first), axis=1), ancestor_indices).astype(
            np.int32
        )
    last = jnp.where(live, places, 0).max(axis=1, keepdims=True).astype(np.int32)
    return jnp.where(gather(weights, ancestor_indices) > 0, ancestor_indices, last)
