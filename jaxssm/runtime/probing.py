"""Tracing users' functions once, without compiling, to learn what they read and return."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxssm.runtime.arrays import Array, Tree, float_type
from jaxssm.runtime.errors import ModelError, suggest


class Spy(Mapping[str, Array]):
    """A dict that notes which names are read. `hidden` ones are found only when asked for."""

    def __init__(
        self, values: Mapping[str, Array], kind: str, hidden: tuple[str, ...] = ()
    ) -> None:
        self._values, self._kind, self._hidden = dict(values), kind, hidden
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            raise _UnknownName(
                f"reads the {self._kind} {name!r}, which has no value here. "
                f"{suggest(name, self._values)}"
            )
        self.read.add(name)
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._values if name not in self._hidden)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _flatten(spy: Any) -> tuple[list[Array], Any]:
    return [spy[name] for name in spy], tuple(spy)


def _unflatten(names: Any, values: Any) -> Any:
    return dict(zip(names, values, strict=True))


# This lets users pass a `Spy` through their own `jit` or `scan`, which counts as reading it all.
jax.tree_util.register_pytree_node(Spy, _flatten, _unflatten)


class _UnknownName(KeyError):
    """A function read a name with no value. It is a KeyError so that `get` and `in` work."""


class Probe(NamedTuple):
    """The shapes that a function returns, the names that it reads, and whether it uses `t`."""

    output: Tree
    params: frozenset[str]
    state: frozenset[str]
    reads_time: bool


def probe(
    label: str,
    function: Callable[[Array, Tree, Mapping[str, Array], Array], Tree],
    state: Tree,
    params: Mapping[str, tuple[int, ...]],
    hidden: tuple[str, ...] | None = None,
) -> Probe:
    """Trace `function(key, state, params, t)` for one particle, given the parameters' shapes.

    With `hidden`, the state is a flat dict, and its use is watched too.
    """
    spies: dict[str, Spy] = {}

    def watched(t: Array, words: Array, state: Tree, values: dict[str, Array]) -> Tree:
        spies["params"] = Spy(values, "parameter")
        if hidden is not None:
            state = spies["state"] = Spy(state, "species or reaction", hidden)
        return function(
            jax.random.wrap_key_data(words, impl="threefry2x32"), state, spies["params"], t
        )

    values = {name: jax.ShapeDtypeStruct(shape, float_type()) for name, shape in params.items()}
    time, words = jax.ShapeDtypeStruct((), float_type()), jax.ShapeDtypeStruct((2,), np.uint32)
    try:
        traced, output = jax.make_jaxpr(watched, return_shape=True)(time, words, state, values)
    except _UnknownName as error:
        raise ModelError(f"{label} {error.args[0]}") from None
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ModelError(
            f"{label} must be written in JAX: use jax.numpy for numpy and math, jnp.where for `if`,"
            " and jax.lax.scan or fori_loop for a loop whose length varies."
        ) from error
    uses = [*traced.jaxpr.outvars, *(var for step in traced.jaxpr.eqns for var in step.invars)]
    read = {kind: frozenset(spy.read) for kind, spy in spies.items()}
    reads_time = any(var is traced.jaxpr.invars[0] for var in uses)
    return Probe(output, read["params"], read.get("state", frozenset()), reads_time)
