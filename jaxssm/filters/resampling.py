"""Resampling schemes, which choose ancestors by weight for many runs at once.

No scheme can pick a dead particle, one of weight zero, however the sums round. `_replace_dead` sees
to that.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.runtime.arrays import Array, Tree, as_float, float_type, if_any, running_sum
from jaxssm.runtime.random.streams import Stream

# Up to this many particles, rounding picks a dead one only a few times in a million draws, so any
# live one can stand in. With more it must be a neighbour, which takes longer to find.
_FEW_PARTICLES = 2**13


def uniforms_for(scheme: str, stream: Stream) -> Array:
    """Draws a scheme's uniforms, one per run if it is systematic and else one per particle."""
    lanes = stream.lanes(np.s_[:, :1]) if scheme == "systematic" else stream
    return lanes.uniforms("resample")[0]


def to_weights(log_weights: Array) -> Array:
    """Returns exp(log_weights) for logs up to 0, and 0 near underflow, where `exp` is slow."""
    least = math.log(jnp.finfo(log_weights.dtype).tiny) + 1
    return jnp.where(log_weights > least, jnp.exp(jnp.maximum(log_weights, least)), 0)


def systematic(uniforms: Array, weights: Array) -> Array:
    """Returns the ancestors at the points (i + u) / N, with one uniform u for each run."""
    ends = jnp.ceil(_cumulative_offspring(weights) - uniforms)
    ancestor_indices, offspring = ancestors_from_offspring(ends), jnp.diff(ends, prepend=0)
    # Testing for a dead parent costs far less here than by looking each parent up.
    wrong = (offspring < 0) | ((offspring > 0) & (weights == 0))
    wrong = as_float(wrong).max(axis=1) + (ends[:, -1] < weights.shape[1]) > 0
    wrong &= ends[:, -1] > 0
    return if_any(
        wrong,
        lambda: _replace_dead(ancestor_indices, weights),
        lambda: jnp.minimum(ancestor_indices, weights.shape[1] - 1),
    )


def stratified(uniforms: Array, weights: Array) -> Array:
    """Returns the ancestors at the points (i + u_i) / N, with a uniform u_i for each stratum."""
    ends = _cumulative_offspring(weights)
    stratum = jnp.clip(ends.astype(np.int32), 0, weights.shape[1] - 1)
    offsets = gather(uniforms, stratum)
    return _replace_dead(ancestors_from_offspring(stratum + (offsets < ends - stratum)), weights)


def multinomial(uniforms: Array, weights: Array) -> Array:
    """Returns one independent ancestor for each uniform, in the order drawn."""
    sums = running_sum(weights)
    levels = uniforms * sums[:, -1:]
    return _replace_dead(jax.vmap(jnp.searchsorted)(sums, levels).astype(np.int32), weights)


def residual(uniforms: Array, weights: Array) -> Array:
    """Gives each particle floor(N w) offspring, and draws the rest by the remainders."""
    expected = weights * (weights.shape[1] / _safe_total(weights))
    copies = jnp.floor(expected)
    ends, rest = running_sum(copies), expected - copies
    rest = jnp.where(rest.sum(1, keepdims=True) > 0, rest, weights)
    certain = unchanged(weights) < ends[:, -1:]
    return jnp.where(certain, ancestors_from_offspring(ends), multinomial(uniforms, rest))


SCHEMES: dict[str, Callable[[Array, Array], Array]] = {
    "systematic": systematic,
    "stratified": stratified,
    "multinomial": multinomial,
    "residual": residual,
}


def gather(tree: Tree, ancestor_indices: Array) -> Tree:
    """Indexes the particles of every run by that run's own ancestor indices."""

    def pick(leaf: Array) -> Array:
        runs, particles = leaf.shape[:2]
        flat = ancestor_indices + particles * jnp.arange(runs, dtype=np.int32)[:, None]
        lanes = leaf.reshape(runs * particles, *leaf.shape[2:])
        return lanes.at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(pick, tree)


def unchanged(like: Array) -> Array:
    """Returns the ancestor indices 0, ..., N - 1 of particles that are not resampled."""
    return jnp.broadcast_to(jnp.arange(like.shape[1], dtype=np.int32), like.shape)


def _safe_total(weights: Array) -> Array:
    """Returns each run's total weight, or 1 if that is zero, so that it can be divided by."""
    total = weights.sum(axis=1, keepdims=True)
    return jnp.where(total > 0, total, 1)


def _cumulative_offspring(weights: Array) -> Array:
    """Returns the running sum of the expected numbers of offspring N w, which ends at N."""
    return running_sum(weights * (weights.shape[1] / _safe_total(weights)))


def ancestors_from_offspring(ends: Array) -> Array:
    """Returns the ancestor indices, given the slot at which each particle's offspring end.

    A slot's ancestor is the number of particles whose offspring have ended by then.
    """
    runs, particles = ends.shape
    slots = jnp.clip(ends.astype(np.int32), 0, particles)
    flat = slots + (particles + 1) * jnp.arange(runs, dtype=np.int32)[:, None]
    ended = jnp.zeros(runs * (particles + 1), float_type()).at[flat.ravel()]
    counts = ended.add(1, mode="promise_in_bounds", wrap_negative_indices=False)
    return running_sum(counts.reshape(runs, particles + 1)[:, :-1]).astype(np.int32)


def _replace_dead(ancestor_indices: Array, weights: Array) -> Array:
    """Puts a live particle in the place of any dead one that rounding has picked."""
    ancestor_indices, live = jnp.minimum(ancestor_indices, weights.shape[1] - 1), weights > 0
    places = as_float(unchanged(weights))
    if weights.shape[1] > _FEW_PARTICLES:
        first = jnp.where(live, places, places[:, -1:]).min(axis=1, keepdims=True)
        return gather(lax.cummax(jnp.where(live, places, first), axis=1), ancestor_indices).astype(
            np.int32
        )
    last = jnp.where(live, places, 0).max(axis=1, keepdims=True).astype(np.int32)
    return jnp.where(gather(weights, ancestor_indices) > 0, ancestor_indices, last)
