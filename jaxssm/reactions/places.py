"""Places in the state: a plain name, or the entries of an array that one line works on."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxssm.reactions.entries import Shape, added_at, flat_positions, gathered
from jaxssm.reactions.expressions import Call, Expression, Name, constant_values, names
from jaxssm.runtime.arrays import Array

# The call is a "take" with constant indices, which have the shape of the line's entries.
Place: TypeAlias = str | Call


def place_of(name: str, indices: Sequence[Expression]) -> Place:
    return Call("take", (Name(name), *indices)) if indices else name


def as_expression(place: Place) -> Expression:
    return Name(place) if isinstance(place, str) else place


def name_of(place: Place) -> str:
    return place if isinstance(place, str) else names(place)[0]


def _indices(place: Call) -> list[np.ndarray]:
    return [np.asarray(constant_values(index)) for index in place.args[1:]]


def positions_of(place: Place, shape: Shape) -> np.ndarray:
    """Return where the place lies in its flattened array, which has this shape."""
    return np.array(0) if isinstance(place, str) else flat_positions(_indices(place), shape)


def read(scope: Mapping[str, Array], place: Place) -> Array:
    """Return the values at a place, in the type that they have."""
    value = scope[name_of(place)]
    return value if isinstance(place, str) else gathered(value, _indices(place))


def written(array: Array, place: Place, values: Array) -> Array:
    """Return the array with `values` at a place."""
    if isinstance(place, str):
        return values
    return array.at[tuple(index.astype(np.int32) for index in _indices(place))].set(values)


def summed_into(shape: Shape, place: Place, values: Array, entries: Shape) -> Array:
    """Return an array of `shape`, with the values of a line's `entries` summed at their place."""
    if isinstance(place, str):
        return values.sum(axis=0, dtype=values.dtype) if entries else values
    rows = values if entries else values[None]
    flat = added_at(math.prod(shape), positions_of(place, shape).ravel(), rows)
    return flat.reshape(shape + flat.shape[1:])


class Stack(NamedTuple):
    """An array of the state that an unrolled network holds as one key per entry."""

    name: str
    shape: Shape
    keys: tuple[str, ...]


def unstacked(stacks: Sequence[Stack], state: Mapping[str, Array]) -> dict[str, Array]:
    state = dict(state)
    for name, shape, keys in stacks:
        array = state.pop(name)
        state |= zip(keys, array.reshape(len(keys), *array.shape[len(shape) :]), strict=True)
    return state


def stacked(stacks: Sequence[Stack], state: Mapping[str, Array]) -> dict[str, Array]:
    state = dict(state)
    for name, shape, keys in stacks:
        rows = jnp.stack([state.pop(key) for key in keys])
        state[name] = rows.reshape(shape + rows.shape[1:])
    return state
