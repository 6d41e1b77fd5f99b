"""A loop of steps whose number is known only as it runs, and which still has a gradient.

Diffrax does this too, but takes several times as long to compile.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.runtime.arrays import Array, Tree, choose_lanes, take

# The gradient keeps this many steps at a time, and finds them again from the start.
_KEPT_STEPS = 32


class Stepper(NamedTuple):
    """How to step. Every array has the lanes on its last axes."""

    # (constants, state, where the step begins, its size) -> the new state, and its error as a share
    # of what is allowed. That error is of the order size^4, or else None if every step has size 1.
    attempt: Callable[[Tree, Tree, Array, Array], tuple[Tree, Array]]
    max_steps: int
    longest: float = 1.0


class _Loop(NamedTuple):
    count: Array
    state: Tree
    at: Array
    size: Array


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def stepped(stepper: Stepper, constants: Tree, state: Tree, end: Array) -> tuple[Tree, Array]:
    """Steps each lane from 0 to its `end`. Returns the state, and where the steps ran out."""
    loop = _until(stepper, constants, _first(stepper, state, end), end, stepper.max_steps)
    return loop.state, loop.at < end


def _first(stepper: Stepper, state: Tree, end: Array) -> _Loop:
    return _Loop(np.int32(0), state, 0 * end, 0 * end + stepper.longest)


def _step(stepper: Stepper, constants: Tree, loop: _Loop, end: Array) -> tuple[_Loop, Array]:
    """Returns the loop after one attempt, and the size taken, which is 0 if it was refused."""
    size = jnp.minimum(loop.size, end - loop.at)
    state, excess = stepper.attempt(constants, loop.state, loop.at, size)
    kept, later = size > 0, loop.size
    if excess is not None:
        excess = jnp.nan_to_num(excess, nan=jnp.inf)
        kept &= excess <= 1
        later = size * jnp.clip(0.85 * lax.rsqrt(jnp.sqrt(excess)), 0.1, 4)
        later = jnp.clip(later, 1e-7, stepper.longest)
    at = jnp.where(kept, jnp.where(size < loop.size, end, loop.at + size), loop.at)
    return _Loop(loop.count + 1, choose_lanes(kept, state, loop.state), at, later), kept * size


def _until(stepper: Stepper, constants: Tree, loop: _Loop, end: Array, count: Array) -> _Loop:
    return lax.while_loop(
        lambda loop: (loop.count < count) & (loop.at < end).any(),
        lambda loop: _step(stepper, constants, loop, end)[0],
        loop,
    )


def _forward(stepper: Stepper, constants: Tree, state: Tree, end: Array) -> Tree:
    loop = _until(stepper, constants, _first(stepper, state, end), end, stepper.max_steps)
    return (loop.state, loop.at < end), (constants, state, end, loop.count)


def _backward(stepper: Stepper, saved: Tree, cotangents: Tree) -> Tree:
    """Goes back through the steps that were taken, whose sizes count as given."""
    constants, start, end, count = saved
    blank = jax.tree.map(lambda a: jnp.zeros((_KEPT_STEPS, *a.shape), a.dtype), (start, end, end))

    def stretch(carry: tuple[Array, Tree, Tree]) -> tuple[Array, Tree, Tree]:
        stop, kept, slopes = carry
        first = jnp.maximum(stop - _KEPT_STEPS, 0)

        def record(number: Array, pair: tuple[_Loop, Tree]) -> tuple[_Loop, Tree]:
            (loop, kept), place = pair, jnp.maximum(number - first, 0)
            later, size = _step(stepper, constants, loop, end)
            entry = loop.state, loop.at, size
            return later, jax.tree.map(lambda all_, one: all_.at[place].set(one), kept, entry)

        def undo(number: Array, slopes: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
            state, at, size = take(kept, stop - first - 1 - number)

            def taken(constants: Tree, state: Tree) -> Tree:
                return choose_lanes(size > 0, stepper.attempt(constants, state, at, size)[0], state)

            by_constants, by_state = jax.vjp(taken, constants, state)[1](slopes[1])
            return jax.tree.map(jnp.add, slopes[0], by_constants), by_state

        _, kept = lax.fori_loop(np.int32(0), stop, record, (_first(stepper, start, end), kept))
        return first, kept, lax.fori_loop(np.int32(0), stop - first, undo, slopes)

    slopes = jax.tree.map(jnp.zeros_like, constants), cotangents[0]
    _, _, slopes = lax.while_loop(lambda carry: carry[0] > 0, stretch, (count, blank, slopes))
    return *slopes, jnp.zeros_like(end)


stepped.defvjp(_forward, _backward)
