"""Choosing parents by weight, for many runs at once.

No scheme can pick a particle of weight zero, however the sums round: only live particles ever
write their index, and every other slot copies the nearest one written before it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.runtime.arrays import Array, Tree, as_float
from jaxssm.runtime.random import Stream


def systematic(stream: Stream, weights: Array) -> Array:
    offset = stream.lanes(np.s_[:, :1]).uniforms("resample")[0]
    return _fill(jnp.ceil(_starts(weights) - offset), weights > 0)


def stratified(stream: Stream, weights: Array) -> Array:
    starts = _starts(weights)
    stratum = jnp.clip(starts.astype(np.int32), 0, weights.shape[1] - 1)
    offsets = gather(stream.uniforms("resample")[0], stratum)
    return _fill(stratum + (offsets < starts - stratum), weights > 0)


def multinomial(stream: Stream, weights: Array) -> Array:
    """Independent draws, in the order drawn. The stream's shape sets their number."""
    sums = jnp.cumsum(weights, axis=1)
    levels = stream.uniforms("resample")[0] * sums[:, -1:]
    found = jax.vmap(jnp.searchsorted)(sums, levels).astype(np.int32)
    live = weights > 0
    first = jnp.argmax(live, axis=1, keepdims=True).astype(np.int32)
    nearest_live = lax.cummax(jnp.where(live, _indices(weights), first), axis=1)
    return gather(nearest_live, jnp.minimum(found, weights.shape[1] - 1))


def residual(stream: Stream, weights: Array) -> Array:
    expected = weights * (weights.shape[1] / weights.sum(1, keepdims=True))
    copies = expected.astype(np.int32)
    ends = jnp.cumsum(copies, axis=1)
    rest = expected - as_float(copies)
    rest = jnp.where(rest.sum(1, keepdims=True) > 0, rest, weights)
    certain = _indices(weights) < ends[:, -1:]
    return jnp.where(certain, _fill(ends - copies, copies > 0), multinomial(stream, rest))


SCHEMES: dict[str, Callable[[Stream, Array], Array]] = {
    "systematic": systematic,
    "stratified": stratified,
    "multinomial": multinomial,
    "residual": residual,
}


def gather(tree: Tree, parents: Array) -> Tree:
    """Index the particles of every run by that run's own parents."""

    def pick(leaf: Array) -> Array:
        runs, particles = leaf.shape[:2]
        flat = parents + particles * jnp.arange(runs, dtype=np.int32)[:, None]
        lanes = leaf.reshape(runs * particles, *leaf.shape[2:])
        return lanes.at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(pick, tree)


def _indices(like: Array) -> Array:
    return jnp.broadcast_to(jnp.arange(like.shape[1], dtype=np.int32), like.shape)


def _starts(weights: Array) -> Array:
    """Where each particle's share begins, on a scale from 0 to the number of particles."""
    sums = jnp.cumsum(weights, axis=1)
    scale = weights.shape[1] / jnp.where(sums[:, -1:] > 0, sums[:, -1:], 1)
    return jnp.pad(sums[:, :-1], ((0, 0), (1, 0))) * scale


def _fill(first_slot: Array, live: Array) -> Array:
    """Parents, given the first slot that each particle's children would take."""
    runs, particles = live.shape
    slots = jnp.where(live, jnp.minimum(first_slot.astype(np.int32), particles), particles)
    flat = slots + (particles + 1) * jnp.arange(runs, dtype=np.int32)[:, None]
    written = jnp.zeros(runs * (particles + 1), np.int32).at[flat.ravel()]
    marks = written.max(
        _indices(live).ravel(), mode="promise_in_bounds", wrap_negative_indices=False
    )
    return lax.cummax(marks.reshape(runs, particles + 1)[:, :-1], axis=1)
