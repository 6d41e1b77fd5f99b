"""The times at which a hazard such as `5 if t >= 1.5 else 0` jumps, for steps to land on."""

import functools
import math
from collections.abc import Iterator

import jax.numpy as jnp

from jaxssm.reactions.expressions import (
    COMPARISONS,
    TIME,
    Call,
    Expression,
    call,
    evaluate,
    names,
    shape_of,
    without_indices,
)
from jaxssm.reactions.linear import linear_form
from jaxssm.reactions.network import Network
from jaxssm.runtime.arrays import Array
from jaxssm.simulators.protocol import Scope, Window
from jaxssm.simulators.shared.event_firing import next_stop

# An event that sets its own next time may repeat this often between two times.
MOST_REPEATS = 64


@functools.lru_cache(maxsize=64)
def switches(network: Network) -> tuple[Expression, ...]:
    """Returns left minus right of each comparison that is linear in time and names no species."""

    def search(part: Expression) -> Iterator[Expression]:
        if not isinstance(part, Call):
            return
        if part.function in COMPARISONS and not set(names(part)) & set(network.species):
            gap = call("+", part.args[0], call("neg", part.args[1]))
            form = linear_form(without_indices(gap), {TIME, *network.covariates})
            if form and form.coefficients:
                yield gap
        for arg in part.args:
            yield from search(arg)

    return tuple(dict.fromkeys(gap for r in network.reactions for gap in search(r.law)))


def next_break(network: Network, scope: Scope, window: Window, elapsed: Array) -> Array:
    """Returns the time in the window of the next switch or event, or else the window's end."""
    stop = next_stop(network, scope, window, elapsed)
    for gap in switches(network):
        first, last = (evaluate(gap, {**scope, **end}) for end in (window.begin, window.finish))
        crosses = (jnp.minimum(first, last) < 0) & (jnp.maximum(first, last) > 0)
        due = window.duration * (first / jnp.where(crosses, first - last, 1))
        due = jnp.where(crosses & (due > elapsed), due, jnp.inf)
        due = due.min(axis=tuple(range(len(shape_of(gap))))) if shape_of(gap) else due
        stop = jnp.where(due < stop, due, stop)
    return stop


def break_times(network: Network) -> tuple[Expression, ...]:
    """Returns the expressions that decide where a window breaks: switches and events' times."""
    return (*switches(network), *(t for event in network.events for t in event.trigger.times))


def most_breaks(network: Network) -> int:
    """Returns the most switches and events at which one window may have to stop."""
    changed = {name for event in network.events for name in event.targets}
    return sum(
        math.prod(shape_of(time)) * (MOST_REPEATS if changed & set(names(time)) else 1)
        for time in break_times(network)
    )
