"""`StateSpaceModel`: any simulator written in JAX."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxssm.models.shared.model import Built, Model, Shapes
from jaxssm.models.shared.process import Process, scalars
from jaxssm.observations.functions import each_particle
from jaxssm.observations.inputs import Input
from jaxssm.observations.parsing import Written, explains_itself, parse_observe, resolve
from jaxssm.observations.rows import Row
from jaxssm.observations.text import View
from jaxssm.reactions.expressions import TIME
from jaxssm.runtime.arrays import Array, Tree, as_float
from jaxssm.runtime.errors import ModelError
from jaxssm.runtime.probing import Probe, probe
from jaxssm.runtime.random.streams import Stream
from jaxssm.simulators.protocol import Failure, Guide, Moved


class StateSpaceModel(Model):
    """A Markov process given by two JAX functions, each written for one particle.

    Args:
        initial: `initial(key, params)` returns the state at `t0`, as any pytree of arrays.
        transition: `transition(key, state, params, t, dt)` returns the state at `t + dt`. It is
            not called where two rows share a time, and otherwise once per row.
        observe: As for `ReactionModel`. Text may name the state's scalar entries. A state that is
            one bare array is called "x".
        params: Default values of parameters.
        t0: When `initial` holds: 0 by default.
    """

    initial: Callable[..., Any]
    transition: Callable[..., Any]
    observe: Mapping[Any, Any]
    _written: tuple[Written, ...]

    def __init__(
        self,
        initial: Callable[..., Any],
        transition: Callable[..., Any],
        observe: Mapping[Any, Any],
        *,
        params: Mapping[str, Any] | None = None,
        t0: Any = None,
    ) -> None:
        super().__init__(
            initial=initial, transition=transition, observe=observe, params=params, t0=t0
        )
        if not callable(initial) or not callable(transition):
            raise ModelError(
                "StateSpaceModel takes two functions, initial(key, params) and "
                "transition(key, state, params, t, dt), and then the dict observe."
            )
        self._set(_written=parse_observe(observe))

    def __repr__(self) -> str:
        columns = ", ".join(column for entry in self._written for column in entry.columns)
        return f"StateSpaceModel observing {columns or 'nothing'}"

    def _build(self, shapes: Shapes, columns: tuple[str, ...]) -> Built:
        state, probes = _infer_state_types(self.initial, self.transition, shapes)
        entries = {name: leaf for name, leaf in named(state).items() if not leaf.shape}
        found = [resolve(entry, state, entries, shapes) for entry in self._written]
        free = dict.fromkeys(name for entry in found for name in entry.free)
        given = [name for name in free if name in columns and name not in {TIME, *shapes}]
        given = [name for name in given if not explains_itself(self._written, name, [name])]
        needed = tuple(name for name in free if name not in {TIME, *given})
        read = frozenset(needed).union(*(p.params for p in probes), *(e.read for e in found))

        def with_gap(key: Array, state: Tree, params: Tree, dt: Array) -> Tree:
            return self.transition(key, state, params, as_float(0), dt)

        process = FunctionProcess(
            observations=tuple(entry.observation for entry in found),
            parameters=tuple(sorted(read)),
            reads_time=TIME in free or probes[1].reads_time,
            inputs=tuple(Input(name, (name,)) for name in given),
            initial=self.initial,
            transition=self.transition,
            types=tuple(leaf.dtype for leaf in jax.tree.leaves(state)),
            reads_gap=probe("transition", with_gap, state, shapes).reads_time,
            initial_params=probes[0].params,
        )
        return Built(process, needed, tuple(entries))


def _infer_state_types(
    initial: Callable, transition: Callable, shapes: Shapes
) -> tuple[Tree, list[Probe]]:
    """Return the state's shapes and types, and the probes of the two functions.

    Types are widened until the transition keeps them, so a state that starts as the integer 0
    and then moves by fractions is held as floats.
    """
    first = probe(
        "initial(key, params)", lambda key, _, p, t: _as_arrays(initial(key, p)), (), shapes
    )
    state = first.output
    if not jax.tree.leaves(state):
        raise ModelError(
            "initial(key, params) returned no state. Return an array or a dict of them."
        )
    while True:
        later = probe(
            "transition(key, state, params, t, dt)",
            lambda key, state, p, t: _as_arrays(transition(key, state, p, t, as_float(1))),
            state,
            shapes,
        )
        before, after = (
            jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (state, later.output)
        )
        if before != after:
            raise ModelError(
                f"transition must return a state of the same structure and shapes as initial does, "
                f"{before}, but it returns {after}."
            )
        wider = jax.tree.map(
            lambda a, b: jax.ShapeDtypeStruct(a.shape, jnp.promote_types(a.dtype, b.dtype)),
            state,
            later.output,
        )
        if [a.dtype for a in jax.tree.leaves(wider)] == [a.dtype for a in jax.tree.leaves(state)]:
            return wider, [first, later]
        state = wider


def _as_arrays(tree: Tree) -> Tree:
    return jax.tree.map(jnp.asarray, tree)


def named(state: Tree) -> dict[str, Any]:
    """Name the state's leaves by their paths, as "S" or "hosts.S", or else "x", "x0", "x1"."""
    found = {}
    for path, leaf in jax.tree.leaves_with_path(state):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        found[name if name and not name[0].isdigit() else f"x{name}"] = leaf
    return found


@dataclass(frozen=True)
class FunctionProcess(Process):
    """The `Process` of a model whose initial state and transition are functions."""

    initial: Callable[..., Any]
    transition: Callable[..., Any]
    types: tuple[Any, ...]
    # This says whether the transition depends on dt.
    reads_gap: bool
    initial_params: frozenset[str]
    takes_proposal: ClassVar[bool] = True

    @property
    def stepwise(self) -> bool:
        return not self.reads_gap

    @property
    def read_at_start(self) -> frozenset[str]:
        return self.initial_params

    def start(self, stream: Stream, params: Mapping[str, Array], row: Row) -> Moved:
        keys = stream.jax_keys("start")
        state = self._cast_state(
            each_particle(lambda p, key: _as_arrays(self.initial(key, p)), params, keys)
        )
        return Moved(state, Failure.INITIAL.first([_has_nan(state)]))

    def advance(
        self,
        stream: Stream,
        state: Tree,
        params: Mapping[str, Array],
        row: Row,
        live: Array,
        guide: Guide | None = None,
    ) -> Moved:
        def move(params: Tree, key: Array, state: Tree, t: Array, dt: Array) -> tuple[Tree, Array]:
            return self.transition(key, state, params, t, dt), 0.0

        return self._move(move, stream, state, params, row)

    def propose(
        self,
        proposal: Callable[..., Any],
        stream: Stream,
        state: Tree,
        params: Mapping[str, Array],
        row: Row,
    ) -> Moved:
        y = {name: jnp.where(cell.present, cell.value, jnp.nan) for name, cell in row.cells.items()}

        def move(params: Tree, key: Array, state: Tree, t: Array, dt: Array) -> tuple[Tree, Array]:
            result = proposal(key, state, params, t, dt, y)
            expected = jax.tree.map(jnp.shape, (state, 0.0))
            if not isinstance(result, tuple) or jax.tree.map(jnp.shape, result) != expected:
                raise ModelError(
                    "A proposal must return (state, log_ratio): a state shaped like the one that "
                    "it got, and the number log(transition density / proposal density)."
                )
            return result

        return self._move(move, stream, state, params, row)

    def _move(
        self,
        move: Callable[..., tuple[Tree, Array]],
        stream: Stream,
        state: Tree,
        params: Mapping[str, Array],
        row: Row,
    ) -> Moved:
        """Apply `move` to every particle, unless the window is empty.

        `move(params, key, state, t, dt)` returns one particle's new state and its log ratio.
        """

        def one(params: Tree, key: Array, state: Tree) -> tuple[Tree, Array]:
            moved, log_ratio = move(params, key, state, row.window.begin[TIME], row.window.duration)
            return self._cast_state(_as_arrays(moved)), as_float(log_ratio)

        moved, log_ratio = lax.cond(
            row.window.duration > 0,
            lambda: each_particle(one, params, stream.jax_keys(), state),
            lambda: (state, as_float(jnp.zeros(stream.shape))),
        )
        status = Failure.TRANSITION.first([_has_nan(moved), ~(log_ratio < jnp.inf)])
        return Moved(moved, status, 1, log_ratio)

    def visible(self, state: Tree) -> dict[str, Array]:
        return named(state)

    def view(self, state: Tree, params: Mapping[str, Array], row: Row) -> View:
        entries = {name: leaf for name, leaf in named(state).items() if leaf.ndim == 2}
        return View(state, params, scalars(params) | row.known | entries)

    def explain(self, status: int) -> str:
        failure, index = Failure.decode(status)
        if failure == Failure.COLUMN:
            return super().explain(status)
        if failure == Failure.TRANSITION and index:
            return "The proposal returned a log ratio that is NaN or +inf."
        culprit = "initial state" if failure == Failure.INITIAL else "transition"
        return f"The model's {culprit} gave NaN. Check it, and the parameters that it was given."

    def _cast_state(self, state: Tree) -> Tree:
        leaves, structure = jax.tree.flatten(state)
        return jax.tree.unflatten(
            structure, [a.astype(t) for a, t in zip(leaves, self.types, strict=True)]
        )


def _has_nan(state: Tree) -> Array:
    """Tell for each particle whether any entry of its state is NaN."""
    flags = [
        jnp.isnan(leaf).reshape(*leaf.shape[:2], -1).any(-1) for leaf in jax.tree.leaves(state)
    ]
    return jnp.stack(flags).any(0)
