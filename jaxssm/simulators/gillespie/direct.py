"""One pass of Gillespie's direct method over all lanes, for hazards that hold between events."""

import abc
import itertools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.reactions.expressions import evaluate
from jaxssm.reactions.network import Network
from jaxssm.runtime.arrays import Array, Tree, as_float, total
from jaxssm.runtime.numerics.elementary import positive_log
from jaxssm.runtime.random.streams import Stream
from jaxssm.simulators.protocol import Failure, Scope, Window, unusable


class Lanes(NamedTuple):
    """What the event loop carries from one pass to the next, lane by lane."""

    state: dict[str, Array]
    # The real part is the time elapsed. The imaginary part is the reaction just chosen or, once
    # the lane has ended, minus its number of passes. XLA compiles one kernel per array, so two
    # arrays would compute the hazards and the random numbers twice.
    clock: Array
    extra: Tree


class LaneConstants(NamedTuple):
    """What stays the same from pass to pass, lane by lane."""

    key0: Array
    key1: Array
    params: dict[str, Array]
    rates: dict[int, Array]


def tick(clock: Array, counter: Array, elapsed: Array, chosen: Array, ended: Array) -> Array:
    """Returns the clock after a pass. A lane that had already ended keeps its clock."""
    running = clock.imag >= 0
    mark = jnp.where(ended, as_float(-1 - counter), as_float(chosen))
    return lax.complex(
        jnp.where(running, elapsed, clock.real), jnp.where(running, mark, clock.imag)
    )


def pick(sums: list[Array], level: Array) -> Array:
    """Returns the reaction chosen, as the number of cumulative hazards at or below `level`."""
    return jnp.asarray(total((level >= partial).astype(np.int32) for partial in sums), np.int32)


@dataclass(frozen=True)
class Method(abc.ABC):
    """A way to take lanes through a window, one pass at a time."""

    network: Network
    window: Window
    interval: Array
    # These are for `run_lanes`, where its defaults do not suit.
    narrowings: ClassVar[tuple[int, ...] | None] = None

    def rates(self, params: Scope) -> dict[int, Array]:
        """Returns the reactions' rates, by index, where they need working out only once."""
        return {}

    def begin(self, live: Array) -> Array:
        """Returns the clock before the first pass, with no reaction chosen yet."""
        mark = as_float(jnp.where(live, len(self.network.reactions), -1))
        return lax.complex(jnp.zeros_like(mark), mark)

    def extra(self, zeros: Array) -> Tree:
        """Returns the first value of whatever else this method carries from pass to pass."""
        return None

    def running(self, lanes: Lanes) -> Array:
        return lanes.clock.imag >= 0

    def passes(self, lanes: Lanes) -> Array:
        """Returns the number of passes that each lane took, for lanes that have ended."""
        return -lanes.clock.imag

    def log_ratio(self, lanes: Lanes) -> Array:
        """Returns log(the path's density under the model / under the hazards simulated)."""
        return 0.0

    def chances(self, counter: Array, given: LaneConstants) -> tuple[Array, Array]:
        """Draws a pass's Exp(1) wait, and the uniform that picks its reaction."""
        for_wait, for_choice = Stream(given.key0, given.key1, self.interval).uniforms(counter)
        return -positive_log(for_wait), for_choice

    @abc.abstractmethod
    def step(self, counter: Array, lanes: Lanes, given: LaneConstants, since: Array = 0) -> Lanes:
        """Makes one pass. `since` is the time that has been taken off the lanes' clocks."""

    @abc.abstractmethod
    def status(self, lanes: Lanes, given: LaneConstants) -> Array:
        """Returns the `Failure` code of each lane that failed, and 0 for the others."""


class Jumps(Method):
    """The direct method, which waits Exp(h_0) and picks reaction j with probability h_j / h_0."""

    def rates(self, params: Scope) -> dict[int, Array]:
        reactions = enumerate(self.network.reactions)
        return {j: evaluate(r.law, params) for j, r in reactions if r.mass_action}

    def step(self, counter: Array, lanes: Lanes, given: LaneConstants, since: Array = 0) -> Lanes:
        # The reaction chosen in the last pass fires in this one. The loop's boundary makes XLA
        # store the choice, where it would otherwise recompute every hazard for every species.
        state, now = self.network.fire(lanes.state, lanes.clock.imag), lanes.clock.real
        scope, duration = {**given.params, **state}, self.window.duration - since
        hazards = self.hazards(scope, given)
        sums = list(itertools.accumulate(hazards))
        wait, chosen = self.draw(counter, sums, given)
        faulty = self.faulty(hazards, sums[-1], given)
        elapsed = jnp.where(faulty, jnp.nan, now + wait)
        spent = jnp.where(self.running(lanes) & ~faulty, jnp.minimum(wait, duration - now), 0)
        clock = tick(lanes.clock, counter, elapsed, chosen, ~(elapsed < duration))
        return Lanes(self.exposed(state, scope, spent), clock, None)

    def status(self, lanes: Lanes, given: LaneConstants) -> Array:
        hazards = self.hazards({**given.params, **lanes.state}, given)
        stopped = jnp.isnan(lanes.clock.real)
        flags = [
            (stopped & unusable(hazard)) | (unusable(given.rates[j]) if j in given.rates else False)
            for j, hazard in enumerate(hazards)
        ]
        # Finite hazards may still sum to infinity.
        return Failure.OVERFLOW.first([stopped], Failure.HAZARD.first(flags))

    def hazards(self, scope: Scope, given: LaneConstants) -> list[Array]:
        return [
            jnp.broadcast_to(
                r.with_reactants(given.rates[j], scope) if j in given.rates else r.hazard(scope),
                given.key0.shape,
            )
            for j, r in enumerate(self.network.reactions)
        ]

    def draw(self, counter: Array, sums: list[Array], given: LaneConstants) -> tuple[Array, Array]:
        """Draws the wait and the reaction, given the running sums of the hazards."""
        unit_wait, for_choice = self.chances(counter, given)
        # The absolute value turns a total of -0.0 into an endless wait.
        return unit_wait / jnp.abs(sums[-1]), pick(sums[:-1], for_choice * sums[-1])

    def faulty(self, hazards: list[Array], their_total: Array, given: LaneConstants) -> Array:
        """Returns whether a hazard is negative, or their total is not finite.

        A bad mass-action rate is left to `status`, which saves a test in every pass.
        """
        faulty = unusable(their_total)
        for j, hazard in enumerate(hazards):
            faulty |= hazard < 0 if j not in given.rates else False
        return faulty

    def exposed(self, state: dict[str, Array], scope: Scope, spent: Array) -> dict[str, Array]:
        """Adds hazard x `spent` to the exposures, the integrals that conjugate updates need."""
        return state | {
            key: state[key] + spent * total(reaction.hazard(scope) for reaction in reactions)
            for key, reactions in self.network.exposures
        }
