"""Firing a network's events, for every simulator.

An event fires when its condition turns from false to true. The state remembers whether each
condition held, and holds the parameters that events change.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.reactions.counting import amount
from jaxssm.reactions.expressions import TIME, Expression, evaluate, names
from jaxssm.reactions.network import Network
from jaxssm.reactions.triggers import NetworkEvent, passed
from jaxssm.runtime.arrays import Array
from jaxssm.simulators.protocol import Failure, Scope, Window

_LONGEST_CASCADE = 32


def internal_state(network: Network, params: Scope) -> dict[str, Array]:
    """Returns what the state must hold for the events, as it stands before t0."""
    held = {_held_key(i): np.int32(not event.at_start) for i, event in enumerate(network.events)}
    targets = (name for event in network.events for name, _ in event.assignments)
    return held | {name: params[name] for name in targets if name not in network.species}


def next_stop(network: Network, scope: Scope, window: Window, elapsed: Array) -> Array:
    """Returns the next time in the window at which an event may be due, or else its end."""
    stop = window.duration
    for event in network.events:
        for time in event.trigger.times:
            due = _time_in_window(time, scope, window)
            stop = jnp.where(due > elapsed, jnp.minimum(stop, due), stop)
    return stop


def settle(
    network: Network,
    state: Scope,
    params: Scope,
    window: Window,
    elapsed: Array,
    discrete: bool,
    differentiable: bool = True,
) -> tuple[dict[str, Array], Array]:
    """Fires the due events in order, and those they set off. Returns the state and status."""
    status = jnp.zeros(jnp.shape(state[network.species[0]]), np.int32)
    if not network.events:
        return dict(state), status

    def condition(event: NetworkEvent, state: Scope) -> Array:
        scope = {**params, **state, **window.at(elapsed)}
        for i, time in enumerate(event.trigger.times):
            scope[passed(i)] = elapsed >= _time_in_window(time, scope, window)
        return jnp.broadcast_to(evaluate(event.trigger.condition, scope) != 0, status.shape)

    def fire_all(_: int, loop: tuple[dict[str, Array], Array, Array]) -> tuple[dict, Array, Array]:
        """Makes one round of the events. The last result is nonzero where any of them fired."""
        state, status = dict(loop[0]), loop[1]
        firing = []
        for index, event in enumerate(network.events):
            scope, holds = {**params, **state, **window.at(elapsed)}, condition(event, state)
            firing.append(holds & (state[_held_key(index)] == 0) & (status == 0))
            state[_held_key(index)] = holds.astype(np.int32)
            for name, expression in event.assignments:
                if name in network.species:
                    value, valid = amount(expression, scope, discrete)
                else:
                    value = evaluate(expression, scope)
                    valid = jnp.isfinite(value)
                state[name] = jnp.where(firing[-1] & valid, value, state[name])
                status = jnp.where(firing[-1] & ~valid, Failure.EVENT.code(index), status)
            # A condition that this event turns false may be turned true again by the next.
            for i, other in enumerate(network.events):
                if set(names(other.when)) & set(dict(event.assignments)):
                    state[_held_key(i)] = jnp.where(condition(other, state), state[_held_key(i)], 0)
        return state, status, Failure.EVENT.first(firing)

    loop = (dict(state), status, status + 1)
    if differentiable and not discrete:
        # A fixed number of rounds can be differentiated.
        state, status, unsettled = lax.fori_loop(0, len(network.events) + 2, fire_all, loop)
    else:
        _, (state, status, unsettled) = lax.while_loop(
            lambda counted: (counted[0] < _LONGEST_CASCADE) & jnp.any(counted[1][2] != 0),
            lambda counted: (counted[0] + 1, fire_all(*counted)),
            (0, loop),
        )
    return dict(state), jnp.maximum(status, unsettled)


def _held_key(index: int) -> str:
    """Returns the key of the state that remembers whether an event's condition held."""
    return f"held {index}"


def _time_in_window(time: Expression, scope: Scope, window: Window) -> Array:
    """Returns `time` counted from the window's start, or infinity if it is past the end.

    Times are compared before subtracting, so that an event at a row's time always precedes the row.
    """
    due = evaluate(time, scope)
    inside = jnp.minimum(due - window.begin[TIME], window.duration)
    at_the_end = jnp.where(due == window.finish[TIME], window.duration, jnp.inf)
    return jnp.where(due < window.finish[TIME], inside, at_the_end)
