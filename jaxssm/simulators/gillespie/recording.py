"""Recording every event of Gillespie's paths."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.reactions.entries import LANES, lanes_last
from jaxssm.reactions.network import Network
from jaxssm.runtime.arrays import Array, Tree, take
from jaxssm.runtime.execution.blocks import Kernel
from jaxssm.runtime.execution.layout import Layout
from jaxssm.runtime.random.streams import Seed, Stream
from jaxssm.simulators.gillespie.direct import Lanes
from jaxssm.simulators.gillespie.simulator import lane_status, prepare, restart_clock
from jaxssm.simulators.protocol import Window

_PASSES_PER_CALL = 1024


class Recording(NamedTuple):
    """Each path's event times and reaction indices, with its final state and status.

    The times are in float64, and count from the start of the window.
    """

    times: list[np.ndarray]
    reactions: list[np.ndarray]
    state: dict[str, np.ndarray]
    status: np.ndarray


@Kernel
def _record(network: Network, shared: tuple[Window, Array, Array], batch: Tree) -> Tree:
    """Makes the next `_PASSES_PER_CALL` passes, and keeps the clock after each one."""
    (window, first, passes), (keys, params, state, clock, since) = shared, batch
    stream = Stream.for_particles(keys, 1).flat()
    params = {name: lanes_last(value, 1) for name, value in params.items()} | {LANES: since}
    method, lanes, given = prepare(network, stream, state, params, window, clock.imag >= 0)
    # The reaction chosen last in the previous call is still to fire.
    lanes = lanes._replace(clock=jnp.where(first > 0, clock, lanes.clock))

    def step(lanes: Lanes, counter: Array) -> tuple[Lanes, Array]:
        lanes = lax.cond(
            counter < passes, lambda: method.step(counter, lanes, given, since), lambda: lanes
        )
        return lanes, jnp.where(counter < passes, lanes.clock, -1j)

    lanes, clocks = lax.scan(step, lanes, first + jnp.arange(_PASSES_PER_CALL, dtype=np.int32))
    status = lane_status(method, lanes, given)
    lanes, later = restart_clock(method, lanes, since)
    return lanes.state, lanes.clock, later, clocks.T, status


def record_events(
    network: Network,
    seed: Seed,
    state: Mapping[str, np.ndarray],
    params: Mapping[str, np.ndarray],
    window: Window,
    live: np.ndarray,
    max_events: int,
) -> Recording:
    """Simulates each live path through the window, and returns all of its events."""
    paths, dtype = len(live), window.duration.dtype
    keys, layout = seed.keys(paths), Layout.plan(paths, 1, bytes_per_lane=32 * _PASSES_PER_CALL)
    clock = np.where(live, 0, -1j).astype(np.result_type(dtype, np.complex64))
    since = np.zeros(paths, dtype)
    parts = []
    for first in range(0, max_events + 1, _PASSES_PER_CALL):
        shared = window, np.int32(first), np.int32(max_events + 1)
        state, clock, later, clocks, status = _record(
            network, shared, (keys, params, state, clock, since), layout
        )
        path, place = np.nonzero((clocks.imag >= 0) & (clocks.imag < len(network.reactions)))
        fired = clocks[path, place]
        parts.append(
            (path, since[path].astype(np.float64) + fired.real, fired.imag.astype(np.int32))
        )
        since = later
        if (clock.imag < 0).all():
            break
    path, *columns = (np.concatenate(column) for column in zip(*parts, strict=True))
    cuts = np.cumsum(np.bincount(path, minlength=paths))[:-1]
    times, reactions = (
        np.split(column, cuts) for column in take(columns, np.argsort(path, kind="stable"))
    )
    return Recording(times, reactions, dict(state), status)
