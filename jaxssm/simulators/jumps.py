"""One pass of Gillespie's direct method over all lanes, for hazards that hold between events."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.reactions.expressions import evaluate
from jaxssm.reactions.network import Network
from jaxssm.runtime.arrays import Array, Tree, as_float, total
from jaxssm.runtime.random import Stream
from jaxssm.simulators.protocol import Scope, Steer, Trouble, Window


class Lanes(NamedTuple):
    state: dict[str, Array]
    # The real part is the time elapsed. The imaginary part is the reaction just chosen or, once
    # the lane has ended, minus its number of passes. XLA compiles one kernel per array, so two
    # arrays would compute the hazards and the random numbers twice.
    clock: Array
    extra: Tree

    @property
    def running(self) -> Array:
        return self.clock.imag >= 0


class Given(NamedTuple):
    """What stays the same from pass to pass, lane by lane."""

    key0: Array
    key1: Array
    params: dict[str, Array]
    rates: dict[int, Array]


class _Steered(NamedTuple):
    log_ratio: Array
    # Drawn a pass ahead, or the kernels for the clock and for the ratio would each draw them.
    draws: Array


def tick(clock: Array, counter: Array, elapsed: Array, chosen: Array, ended: Array) -> Array:
    running = clock.imag >= 0
    mark = jnp.where(ended, as_float(-1 - counter), as_float(chosen))
    return lax.complex(
        jnp.where(running, elapsed, clock.real), jnp.where(running, mark, clock.imag)
    )


def pick(sums: list[Array], level: Array) -> Array:
    """How many of the running sums of the hazards lie at or below `level`."""
    return jnp.asarray(total((level >= partial).astype(np.int32) for partial in sums), np.int32)


def unusable(hazard: Array) -> Array:
    return ~((hazard >= 0) & (hazard < jnp.inf))


@dataclass(frozen=True)
class Jumps:
    network: Network
    window: Window
    interval: Array
    steer: Steer | None = None

    def rates(self, params: Scope) -> dict[int, Array]:
        """The mass-action rates, which need working out only once."""
        reactions = enumerate(self.network.reactions)
        return {j: evaluate(r.law, params) for j, r in reactions if r.mass_action}

    def extra(self, zeros: Array, given: Given) -> Tree:
        return _Steered(zeros, self._draws(0, given)) if self.steer else None

    def log_ratio(self, lanes: Lanes) -> Array:
        return lanes.extra.log_ratio if self.steer else 0.0

    def step(self, counter: Array, lanes: Lanes, given: Given, since: Array = 0) -> Lanes:
        """`since` is the time that has been taken off the lanes' clocks."""
        # The reaction chosen in the last pass fires in this one. The loop's boundary makes XLA
        # store the choice, where it would otherwise recompute every hazard for every species.
        state = self.network.fire(lanes.state, lanes.clock.imag)
        scope = {**given.params, **state}
        hazards = true_hazards = self._hazards(scope, given)
        duration = self.window.duration - since
        left = duration - lanes.clock.real
        if self.steer:
            hazards = self.steer(scope, true_hazards, left)
        sums = list(itertools.accumulate(hazards))
        draws = lanes.extra.draws if self.steer else self._draws(counter, given)
        # The absolute value turns a total of -0.0 into an endless wait.
        wait = draws.real / jnp.abs(sums[-1])
        chosen = pick(sums[:-1], draws.imag * sums[-1])
        true_total = total(true_hazards) if self.steer else sums[-1]
        faulty = unusable(true_total)
        for j, hazard in enumerate(true_hazards):
            faulty |= hazard < 0 if j not in given.rates else False
        elapsed = jnp.where(faulty, jnp.nan, lanes.clock.real + wait)
        ended = ~(elapsed < duration)
        spent = jnp.where(lanes.running & ~faulty, jnp.minimum(wait, left), 0)
        for key, reactions in self.network.exposures:
            state[key] = state[key] + spent * total(r.hazard(scope) for r in reactions)
        extra = None
        if self.steer:
            ratio = _entry(true_hazards, chosen) / _entry(hazards, chosen)
            gain = jnp.where(ended, 0, jnp.log(ratio)) - (true_total - sums[-1]) * spent
            log_ratio = lanes.extra.log_ratio + jnp.where(lanes.running & ~faulty, gain, 0)
            extra = _Steered(log_ratio, self._draws(counter + 1, given))
        return Lanes(state, tick(lanes.clock, counter, elapsed, chosen, ended), extra)

    def status(self, lanes: Lanes, given: Given) -> Array:
        hazards = self._hazards({**given.params, **lanes.state}, given)
        stopped = jnp.isnan(lanes.clock.real)
        flags = [
            (stopped & unusable(hazard)) | (unusable(given.rates[j]) if j in given.rates else False)
            for j, hazard in enumerate(hazards)
        ]
        # Finite hazards may still sum to infinity.
        return Trouble.OVERFLOW.first([stopped], Trouble.HAZARD.first(flags))

    def _draws(self, counter: Array, given: Given) -> Array:
        """An exponential for the wait and a uniform for the choice, as one complex number."""
        for_wait, for_choice = Stream(given.key0, given.key1, self.interval).uniforms(counter)
        return lax.complex(-jnp.log(for_wait), for_choice)

    def _hazards(self, scope: Scope, given: Given) -> list[Array]:
        shape = given.key0.shape
        return [
            jnp.broadcast_to(
                r.with_reactants(given.rates[j], scope) if j in given.rates else r.hazard(scope),
                shape,
            )
            for j, r in enumerate(self.network.reactions)
        ]


def _entry(values: list[Array], index: Array) -> Array:
    found = values[0]
    for j, value in enumerate(values[1:], 1):
        found = jnp.where(index == j, value, found)
    return found
