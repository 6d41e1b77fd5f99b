"""A loop over many lanes that finish at different times."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxssm.runtime.arrays import Array, Tree, choose, running_sum

_NARROWING = 3
_NARROWEST = 96
# At some other widths, such as 682, XLA does not vectorise the loop.
_WHOLE_VECTORS = 64
_MOST_WIDTHS = 3
# Every width compiles a few kernels per array, which a large network cannot afford.
_MOST_ARRAYS = 48
# On an accelerator each test for a loop's end is a round trip to the host, unless the trip count
# is fixed.
_ACCELERATOR_BURST = 32
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def run_lanes(
    step: Callable[[Array, Tree, Tree], Tree],
    running: Callable[[Tree], Array],
    carry: Tree,
    fixed: Tree,
    first: Array,
    last: Array,
    widths: int = _MOST_WIDTHS,
    narrowing: int = _NARROWING,
) -> Tree:
    """Repeat `carry = step(counter, carry, fixed)` from `first`, until `last` or no lane runs.

    Every array in `carry` and `fixed` has the lanes last, and `step` must leave finished
    lanes as they are. On a CPU, once most lanes have finished, the others are gathered into a
    narrower loop. That changes the speed and never the result. Each of the `widths` compiles its
    own copy of `step`, and is about `narrowing` times narrower than the last.
    """
    on_cpu = jax.default_backend() == "cpu"
    narrowable = on_cpu and len(jax.tree.leaves((carry, fixed))) <= _MOST_ARRAYS

    def run(counter: Array, carry: Tree, fixed: Tree, widths_left: int) -> Tree:
        """Loops at this width until few lanes run, and finishes those in a narrower loop."""
        width = jax.tree.leaves(carry)[0].shape[-1]
        narrower = round(width / narrowing / _WHOLE_VECTORS) * _WHOLE_VECTORS
        if widths_left == 1 or narrower < _NARROWEST:
            narrower = 0

        def crowded(loop: tuple[Array, Tree]) -> Array:
            """Returns whether passes remain, and more lanes run than the narrower loop holds."""
            return (loop[0] < last) & (jnp.sum(running(loop[1]), dtype=jnp.int32) > narrower)

        def long_burst(start: Array, carry: Tree) -> tuple[Array, Tree]:
            def within(offset: Array, carry: Tree) -> Tree:
                return choose(offset < last - start, step(start + offset, carry, fixed), carry)

            end = start + jnp.minimum(_ACCELERATOR_BURST, last - start)
            return end, lax.fori_loop(0, _ACCELERATOR_BURST, within, carry)

        def burst(loop: tuple[Array, Tree]) -> tuple[Array, Tree]:
            """Makes several passes without testing for the end of the loop."""
            if not on_cpu:
                return long_burst(*loop)
            # Short bursts at first suit intervals with few events, longer ones the rest.
            length = 2 + jnp.minimum(loop[0] // 8, 6)
            end = loop[0] + jnp.minimum(length, last - loop[0])
            return end, lax.fori_loop(loop[0], end, lambda i, c: step(i, c, fixed), loop[1])

        counter, carry = lax.while_loop(crowded, burst, (counter, carry))
        if not narrower:
            return carry
        mask = running(carry)
        slots = jnp.where(mask, running_sum(mask[None])[0].astype(jnp.int32) - 1, narrower)
        lanes = jnp.arange(width, dtype=jnp.int32)
        # Spare slots repeat lane 0, which is harmless: both copies take the same steps.
        kept = (
            jnp.zeros(narrower, jnp.int32)
            .at[slots]
            .set(lanes, mode="drop", wrap_negative_indices=False)
        )
        few = jax.tree.map(lambda a: a.at[..., kept].get(**_IN_BOUNDS), (carry, fixed))
        finished = run(counter, few[0], few[1], widths_left - 1)
        return jax.tree.map(lambda a, b: a.at[..., kept].set(b, **_IN_BOUNDS), carry, finished)

    return run(jnp.asarray(first, jnp.int32), carry, fixed, widths if narrowable else 1)
