"""Crossing a window in pieces, which end at the covariates' times and at repeating events."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.observations.rows import Row
from jaxssm.reactions.network import Network
from jaxssm.runtime.arrays import Array, as_float, choose_lanes, float_type, take
from jaxssm.runtime.random.streams import Stream
from jaxssm.simulators.protocol import Guide, Moved, Scope, Simulator
from jaxssm.simulators.shared.event_firing import fire_repeats


def advance_through_pieces(
    simulator: Simulator,
    network: Network,
    stream: Stream,
    state: Scope,
    params: Scope,
    row: Row,
    live: Array,
    guide: Guide | None,
) -> Moved:
    """Advance piece by piece, and fire the events that repeat at the end of each."""

    def cross(index: Array, so_far: Moved) -> Moved:
        running = live & (so_far.status == 0)
        piece, lanes = take(row.pieces, index), stream.branch(index)
        later = jnp.where(np.arange(len(durations)) > index, durations, 0).sum()
        moved = simulator.advance(
            network, lanes, so_far.state, params, piece, running, _within(guide, later)
        )
        state, status = moved.state, so_far.status + moved.status
        if network.repeats:
            now = piece, piece.duration, row.due[index + 1]
            state, failure = fire_repeats(network, lanes, state, params, *now, simulator.discrete)
            status = jnp.where(status == 0, failure, status)
        state, status = choose_lanes(running, (state, status), so_far[:2])
        log_ratio = so_far.log_ratio + moved.log_ratio if guide else so_far.log_ratio
        return Moved(state, status, so_far.events + moved.events, log_ratio)

    def maybe_cross(index: Array, so_far: Moved) -> Moved:
        return lax.cond(index < row.piece_count, cross, lambda _, same: same, index, so_far)

    assert row.pieces is not None
    zeros, durations = jnp.zeros(stream.shape, float_type()), row.pieces.duration
    # The loop also visits the padding, since only a fixed trip count can be differentiated.
    start = Moved(state, zeros.astype(np.int32), zeros, zeros if guide else as_float(0))
    return lax.fori_loop(0, len(durations), maybe_cross, start)


def _within(guide: Guide | None, later: Array) -> Guide | None:
    """Return the guide for a piece of the window, after whose end the time `later` is left."""
    if guide is None:
        return None

    def guided(
        scope: Scope, hazards: list[Array], time_left: Array, step: Array = 0.0
    ) -> list[Array]:
        return guide(scope, hazards, time_left + later, step)

    return guided
