"""Reading a model's `observe` argument."""

import collections
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxssm.observations.functions import Custom, Simulated, Unweighted, check_shape
from jaxssm.observations.text import Distributed, Exact, Group, Observation
from jaxssm.reactions.expressions import TIME, Expression, Name, names, substitute
from jaxssm.reactions.laws import parse_distribution
from jaxssm.runtime.arrays import Array, Tree
from jaxssm.runtime.errors import ModelError, quoted
from jaxssm.runtime.probing import probe


class Written(NamedTuple):
    """One entry of `observe`: parsed if it is text, and otherwise the user's function."""

    columns: tuple[str, ...]
    law: str | None = None
    arguments: tuple[Expression, ...] = ()
    function: Callable[..., Any] | Simulated | None = None
    group: Group | None = None


class Resolved(NamedTuple):
    """An entry of `observe` that is bound to a state, with the names that it depends on."""

    observation: Observation
    # These names in its expressions are no part of the state, `t` among them.
    free: tuple[str, ...]
    # These are the parameters that its function reads.
    read: frozenset[str] = frozenset()
    # Each pair is a reaction whose firings it counts, and that tally's key in the state.
    tallies: tuple[tuple[str, str], ...] = ()


def parse_observe(observe: Any) -> tuple[Written, ...]:
    if not isinstance(observe, Mapping):
        raise ModelError(
            "observe must be a dict from a data column to what it shows, such as "
            f"{{'cases': 'Poisson(I)'}}, not {observe!r:.60}."
        )
    entries = tuple(_parse_entry(key, value) for key, value in observe.items())
    check_distinct(entries)
    return entries


def check_distinct(entries: tuple[Written, ...]) -> None:
    """Raise if two entries have a column, or the name of an array of columns, in common."""
    counts = collections.Counter(column for entry in entries for column in entry.columns)
    counts.update(entry.group.name for entry in entries if entry.group and entry.group.axes)
    if repeated := [column for column, count in counts.items() if count > 1]:
        raise ModelError(f"observe names {quoted(sorted(repeated))} twice. Keep one entry.")


def explains_itself(entries: Sequence[Written], name: str, columns: Sequence[str]) -> bool:
    """Tell whether reading `name` from these columns would put one into its own law."""
    return any(name in names(*e.arguments) and set(e.columns) & set(columns) for e in entries)


def _parse_entry(key: Any, value: Any) -> Written:
    columns = key if isinstance(key, tuple) else (key,)
    if not columns or not all(isinstance(column, str) for column in columns):
        raise ModelError(
            f"A key of observe must be a column's name or a tuple of them, not {key!r}."
        )
    if isinstance(value, str) and len(columns) == 1:
        return Written(columns, *parse_distribution(value, f"observe[{key!r}]"))
    # A NumPyro distribution can be called, but cannot depend on the state.
    if isinstance(value, Simulated) or (callable(value) and not hasattr(value, "log_prob")):
        return Written(columns, function=value)
    raise ModelError(
        f"observe[{key!r}] must be text such as 'Poisson(I)' for one column, a function "
        f"(state, params, t) that returns a distribution, or Simulated(...), not {value!r:.60}."
    )


def resolve(
    entry: Written,
    state: Tree,
    entries: Mapping[str, Any],
    params: Mapping[str, tuple[int, ...]],
    tallies: Mapping[str, str] | None = None,
) -> Resolved:
    """Bind an entry to a state, given as shapes, whose scalar `entries` expressions may name.

    For a reaction network, `tallies` maps the reactions' names to the keys that would count them.
    """
    if entry.function is not None:
        return _resolve_function(entry, state, params, tallies)
    used = names(*entry.arguments)
    counted = {name: key for name, key in (tallies or {}).items() if name in used}
    arguments = tuple(
        substitute(a, {n: Name(key) for n, key in counted.items()}) for a in entry.arguments
    )
    counts = [
        counted.get(n, n)
        for n in used
        if n in entries and jnp.issubdtype(entries[n].dtype, np.integer)
    ]
    observation: Observation = (
        Distributed(entry.columns, entry.law, arguments, group=entry.group)
        if entry.law
        else Exact(entry.columns, arguments[0], tuple(counts), group=entry.group)
    )
    free = tuple(name for name in used if name not in entries)
    return Resolved(observation, free, tallies=tuple(counted.items()))


def _resolve_function(
    entry: Written,
    state: Tree,
    params: Mapping[str, tuple[int, ...]],
    tallies: Mapping[str, str] | None,
) -> Resolved:
    """Trace a user's function once, to check it and to learn which names it reads."""
    function, traits = entry.function, []
    assert function is not None

    def run(key: Array, state: Tree, params: Mapping[str, Array], t: Array) -> Tree:
        if isinstance(function, Simulated):
            value = jnp.asarray(function.fn(key, state, params, t))
            check_shape(value.shape, entry.columns)
            return value
        law = function(state, params, t)
        traits.append(Custom.describe(law, entry.columns))
        return law.log_prob(law.support.feasible_like(jnp.zeros(law.shape()))), law.sample(key)

    hidden = None if tallies is None else tuple(tallies)
    probed = probe(f"The function for {quoted(entry.columns)}", run, state, params, hidden)
    counted = {name: key for name, key in (tallies or {}).items() if name in probed.state}
    keys = None
    if tallies is not None:
        keys = (*((name, name) for name in state if name not in tallies), *counted.items())
    observation: Observation = (
        Unweighted(entry.columns, function.fn, keys, group=entry.group)
        if isinstance(function, Simulated)
        else Custom(entry.columns, function, keys, *traits[0], group=entry.group)
    )
    return Resolved(observation, (TIME,) * probed.reads_time, probed.params, tuple(counted.items()))
