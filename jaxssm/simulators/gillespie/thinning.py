"""One exact pass over all lanes, for hazards that depend on time and for networks with events.

Candidates arrive at a rate that interval arithmetic proves to be above the hazards until some
horizon, and each is kept with probability hazard / bound (Lewis and Shedler 1979).
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxssm.reactions.expressions import TIME
from jaxssm.reactions.intervals import bounds
from jaxssm.runtime.arrays import Array, choose_lanes, float_type, total
from jaxssm.runtime.random.streams import Stream
from jaxssm.simulators.gillespie.direct import LaneConstants, Lanes, Method, pick, tick
from jaxssm.simulators.protocol import Failure, Scope, unusable
from jaxssm.simulators.shared.event_firing import next_stop, settle


class ThinningState(NamedTuple):
    # The bound holds this far ahead. A rejection halves it, and reaching the horizon doubles it.
    lookahead: Array
    status: Array
    # Only a guided process has one.
    log_ratio: Array = None


class Candidates(NamedTuple):
    """The candidates' law until the horizon."""

    rate: Array
    # (hazards at the candidate's time, a level uniform below `rate`) -> the reaction that fires,
    # or the number of reactions for none, and the candidate's log(model's rate / this rate).
    decide: Callable[[list[Array], Array], tuple[Array, Array]]
    # The model's own rate of candidates, less this one.
    shortfall: Array = 0.0


class Thinning(Method):
    def candidates(
        self, scope: Scope, now: Array, lower_bounds: list[Array], upper_bounds: list[Array]
    ) -> Candidates:
        def decide(hazards: list[Array], level: Array) -> tuple[Array, Array]:
            return pick(list(itertools.accumulate(hazards)), level), 0.0

        return Candidates(total(upper_bounds), decide)

    def extra(self, zeros: Array) -> ThinningState:
        return ThinningState(zeros + self.window.duration, zeros.astype(np.int32))

    def status(self, lanes: Lanes, given: LaneConstants) -> Array:
        return lanes.extra.status

    def step(self, counter: Array, lanes: Lanes, given: LaneConstants, since: Array = 0) -> Lanes:
        """Moves to the next candidate and accepts or rejects it, or else moves to the horizon."""
        network, window, clock, lookahead = (
            self.network,
            self.window,
            lanes.clock,
            lanes.extra.lookahead,
        )
        scope, now = {**given.params, **lanes.state}, since + clock.real
        shortest = 4 * jnp.finfo(float_type()).eps * window.duration
        stop = next_stop(network, scope, window, now)
        varies = bool({TIME, *network.covariates} & set(network.names_in_hazards))
        horizon = jnp.minimum(stop, now + jnp.maximum(lookahead, shortest)) if varies else stop
        lower_bounds, upper_bounds = self._hazard_bounds(scope, now, horizon)
        candidates = self.candidates(scope, now, lower_bounds, upper_bounds)

        unit_wait, for_choice = self.chances(counter, given)
        elapsed = clock.real + unit_wait / jnp.abs(candidates.rate)
        candidate = elapsed < horizon - since
        elapsed = jnp.where(candidate, elapsed, horizon - since)
        now = jnp.where(candidate, jnp.minimum(since + elapsed, horizon), horizon)
        hazards = network.hazards({**scope, **window.at(now)})
        flags = [
            (candidate & unusable(hazard)) | ((lookahead <= shortest) & jnp.isinf(top))
            for hazard, top in zip(hazards, upper_bounds, strict=True)
        ]
        no_reaction = len(hazards)
        chosen, log_factor = candidates.decide(hazards, for_choice * candidates.rate)
        status = Failure.HAZARD.first(flags)
        chosen = jnp.where(candidate & (status == 0), chosen, no_reaction)
        lookahead = lookahead * jnp.where(candidate, jnp.where(chosen == no_reaction, 0.5, 1), 2)

        stream = Stream(given.key0, given.key1, self.interval).branch("events").at(counter)
        fired = network.fire(lanes.state, chosen)
        state, failure = settle(network, stream, fired, given.params, window, now, discrete=True)
        status = jnp.where(status == 0, failure, status)
        ended = (status != 0) | (~candidate & (horizon >= window.duration))
        extra = ThinningState(jnp.clip(lookahead, shortest, window.duration), status)
        if (log_ratio := lanes.extra.log_ratio) is not None:
            wait = elapsed - clock.real
            # An unbounded hazard gives a wait of zero, which must add nothing.
            survival = jnp.where(wait > 0, -candidates.shortfall * wait, 0)
            gain = survival + jnp.where(candidate, log_factor, 0)
            extra = extra._replace(log_ratio=log_ratio + gain)
        state, extra = choose_lanes(self.running(lanes), (state, extra), (lanes.state, lanes.extra))
        return Lanes(state, tick(clock, counter, elapsed, chosen, ended), extra)

    def _hazard_bounds(
        self, scope: Scope, now: Array, horizon: Array
    ) -> tuple[list[Array], list[Array]]:
        """Returns a lower and an upper bound on each hazard between `now` and `horizon`."""
        first, last = self.window.at(now), self.window.at(horizon)
        ranges = {n: (jnp.minimum(a, last[n]), jnp.maximum(a, last[n])) for n, a in first.items()}
        lower_bounds, upper_bounds = [], []
        for reaction in self.network.reactions:
            low, high = bounds(reaction.law, scope, ranges)
            # Bounding the size sends candidates to negative hazards too, where they are reported.
            size = jnp.maximum(jnp.abs(low), jnp.abs(high))
            ways = reaction.with_reactants(jnp.ones_like(now), scope)
            upper_bounds.append(
                jnp.where(ways > 0, jnp.nan_to_num(size, nan=jnp.inf, posinf=jnp.inf) * ways, 0)
            )
            lower_bounds.append(jnp.where((low > 0) & (low < jnp.inf), low * ways, 0))
        return lower_bounds, upper_bounds
