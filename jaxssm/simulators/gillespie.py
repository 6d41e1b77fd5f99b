"""Exact simulation, event by event."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.reactions.network import Network
from jaxssm.runtime.arrays import Array, as_float, float_type
from jaxssm.runtime.errors import whole_number
from jaxssm.runtime.lanes import run_lanes
from jaxssm.runtime.random import Stream
from jaxssm.simulators.jumps import Given, Jumps, Lanes
from jaxssm.simulators.protocol import Moved, Scope, Simulator, Steer, Trouble, Window
from jaxssm.simulators.thinning import Thinning

# After this many events a float32 clock starts to lose the waits added to it, so it is reset.
_EPOCH = 2**17


@dataclass(frozen=True)
class Gillespie(Simulator):
    """Exact stochastic simulation.

    A path that needs more than `max_events` events between two consecutive times is given up:
    it gets weight zero in a filter, and a warning says so.
    """

    max_events: int = 100_000

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_events", whole_number("max_events", self.max_events))

    def cannot_steer(self, network: Network) -> str | None:
        if network.steady:
            return None
        return "conditioned hazards need a model without `t`, covariates or events in its dynamics"

    def budget_advice(self) -> str:
        return (
            f"needed more than {self.max_events:,} events between two times. If the model should "
            "not explode, check its rates. Otherwise raise Gillespie(max_events=...), or use "
            "TauLeap(dt) for a large population."
        )

    def advance(
        self,
        network: Network,
        stream: Stream,
        state: Scope,
        params: Scope,
        window: Window,
        live: Array,
        steer: Steer | None = None,
    ) -> Moved:
        method, lanes, given = prepare(network, stream, state, params, window, live, steer)
        lanes = self._run(method, lanes, given)
        events = jnp.where(lanes.running, self.max_events, -lanes.clock.imag)
        return Moved(
            lanes.state, lane_status(method, lanes, given), events, method.log_ratio(lanes)
        )

    def _run(self, method: Jumps | Thinning, lanes: Lanes, given: Given) -> Lanes:
        # The last pass only finds that no further event fits.
        passes = self.max_events + 1
        if passes <= _EPOCH:
            return run_lanes(method.step, lambda lanes: lanes.running, lanes, given, 0, passes)

        def epoch(loop: tuple[Array, Lanes, Array]) -> tuple[Array, Lanes, Array]:
            first, lanes, since = loop
            last = first + jnp.minimum(_EPOCH // 8, passes - first)
            lanes = run_lanes(
                lambda counter, lanes, fixed: method.step(counter, lanes, *fixed),
                lambda lanes: lanes.running,
                lanes,
                (given, since),
                first,
                last,
            )
            return last, *restart_clock(lanes, since)

        start = (np.int32(0), lanes, jnp.zeros(given.key0.shape, float_type()))
        return lax.while_loop(
            lambda loop: (loop[0] < passes) & loop[1].running.any(), epoch, start
        )[1]


def restart_clock(lanes: Lanes, since: Array) -> tuple[Lanes, Array]:
    """Move the time elapsed from the clock to `since`. What that sum rounds away stays behind."""
    later = jnp.where(lanes.running, since + lanes.clock.real, since)
    return lanes._replace(clock=lanes.clock - (later - since)), later


def lane_status(method: Jumps | Thinning, lanes: Lanes, given: Given) -> Array:
    status = Trouble.EXHAUSTED.first([lanes.running], method.status(lanes, given))
    for name in method.network.changes:
        status = jnp.where(lanes.state[name] < 0, Trouble.OVERFLOW.code(), status)
    return status


def prepare(
    network: Network,
    stream: Stream,
    state: Scope,
    params: Scope,
    window: Window,
    live: Array,
    steer: Steer | None = None,
) -> tuple[Jumps | Thinning, Lanes, Given]:
    """The method that suits the network, and the lanes as they enter its first pass."""
    method: Jumps | Thinning = (
        Jumps(network, window, stream.interval, steer)
        if network.steady
        else Thinning(network, window, stream.interval)
    )
    zeros = jnp.zeros(stream.shape, float_type())
    rates = {j: rate + zeros for j, rate in method.rates(params).items()}
    nothing = len(network.reactions)
    clock = lax.complex(zeros, as_float(jnp.where(live & (window.duration > 0), nothing, -1)))
    given = Given(stream.key0, stream.key1, dict(params), rates)
    return method, Lanes(dict(state), clock, method.extra(zeros, given)), given
