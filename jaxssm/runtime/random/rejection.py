"""Rejection sampling over many lanes at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.runtime.arrays import Array, Tree, on_cpu
from jaxssm.runtime.random.streams import Stream

# An attempt fails at most 1 time in 3, so all of these fail with probability under 1e-30.
ATTEMPTS = 64
_GROUP = 8
# A lane without a draw yet holds this plus its number of attempts.
_PENDING = np.int32(np.iinfo(np.int32).min)


def by_rejection(
    stream: Stream,
    needed: Array,
    attempt: Callable[..., tuple[Array, Array]],
    law: Tree,
    attempts_for_all: int = 2,
) -> Array:
    """Returns each lane's first accepted candidate.

    `attempt(law, u, v)` takes uniforms about 0 and in (0, 1), and returns a whole number and
    whether it is accepted. After `attempts_for_all` few lanes are left, and on a CPU each group of
    lanes shares one more. That changes the speed and never the result.
    """
    group = _GROUP if on_cpu() else 1

    def uniforms(key0: Array, key1: Array, counter: Array) -> Array:
        # The two go in one array, or XLA runs the generator once for each.
        u, v = Stream(key0, key1, stream.interval).uniforms(counter)
        return lax.complex(u - 0.5, v)

    def pending(offset: Array) -> Array:
        return offset < _PENDING + ATTEMPTS

    def retry(offset: Array, law: Tree, pair: Array) -> Array:
        candidate, accepted = attempt(law, pair.real, pair.imag)
        tried = jnp.where(accepted, candidate.astype(np.int32), offset + 1)
        return jnp.where(pending(offset), tried, offset)

    def grouped(values: Array) -> Array:
        return jnp.pad(values, (0, -len(values) % group)).reshape(group, -1)

    def first_pending(offsets: Array) -> Array:
        """Returns each group's first lane that has no draw yet, or `group` if all have one."""
        member = jnp.full(offsets.shape[1], group, np.int32)
        for index in reversed(range(group)):
            member = jnp.where(pending(offsets[index]), index, member)
        return member

    def draw() -> Array:
        pairs = uniforms(stream.key0, stream.key1, np.arange(attempts_for_all)[:, None])
        offsets, _ = lax.scan(lambda offset, pair: (retry(offset, law, pair), None), start, pairs)
        fixed = jax.tree.map(grouped, (stream.key0, stream.key1, law))

        def fetch(offsets: Array, member: Array) -> tuple[Array, Tree, Array]:
            place = jnp.minimum(member, group - 1)
            offset, (key0, key1, law) = jax.tree.map(
                lambda rows: lax.select_n(place, *rows), (offsets, fixed)
            )
            return offset, law, uniforms(key0, key1, offset - _PENDING)

        def retry_one_per_group(loop: tuple[Array, Array]) -> tuple[Array, Array]:
            offsets, member = loop
            # The condition is always true. Without it XLA would fetch again in each later kernel.
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(fetch, *loop))
            fetched = lax.cond(member[0] >= 0, fetch, lambda *_: blank, *loop)
            served = np.arange(group, dtype=np.int32)[:, None] == member
            offsets = jnp.where(served, retry(*fetched), offsets)
            return offsets, first_pending(offsets)

        loop = grouped(offsets), first_pending(grouped(offsets))
        offsets, _ = lax.while_loop(lambda loop: loop[1].min() < group, retry_one_per_group, loop)
        return offsets.ravel()[: len(start)]

    start = jnp.where(needed, _PENDING, np.int32(0))
    return lax.cond(jnp.any(needed), draw, lambda: start)
