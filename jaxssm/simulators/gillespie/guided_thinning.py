"""One pass of guided thinning, for hazards that depend on time and for networks with events.

Between now and the horizon each hazard h lies within bounds L and U. The model's own process has
candidates at the rate U, of which those at the rate L are sure to fire. The guided process
multiplies the rate of the candidates by a factor f, and keeps each with the model's own chance. So
the weight is 1 / f for every candidate, times exp(-(1 - f) U wait), and needs no integral of h.
"""

import itertools
from dataclasses import dataclass

import jax.numpy as jnp

from jaxssm.runtime.arrays import Array, total
from jaxssm.simulators.gillespie.direct import Lanes, pick
from jaxssm.simulators.gillespie.guided import entry_at
from jaxssm.simulators.gillespie.thinning import Candidates, Thinning, ThinningState
from jaxssm.simulators.protocol import Guide, Scope

# The factor of candidates that may be rejected, where the guide forbids the reaction. Dropping
# those would drop the paths on which they are rejected.
_UNSURE_FACTOR = 0.2
_LARGEST_FACTOR = 1e6


@dataclass(frozen=True)
class GuidedThinning(Thinning):
    guide: Guide

    def extra(self, zeros: Array) -> ThinningState:
        return super().extra(zeros)._replace(log_ratio=zeros)

    def log_ratio(self, lanes: Lanes) -> Array:
        return lanes.extra.log_ratio

    def candidates(
        self, scope: Scope, now: Array, lower_bounds: list[Array], upper_bounds: list[Array]
    ) -> Candidates:
        scope = {**scope, **self.window.at(now)}
        hazards = [jnp.broadcast_to(h, now.shape) for h in self.network.hazards(scope)]
        guided = self.guide(scope, hazards, self.window.duration - now)
        sure, factors, rates = [], [], []
        for hazard, wanted, low, high in zip(
            hazards, guided, lower_bounds, upper_bounds, strict=True
        ):
            factor = jnp.where(hazard > 0, wanted / hazard, 1)
            factor = jnp.where(factor < _LARGEST_FACTOR, factor, _LARGEST_FACTOR)
            sure.append(factor * low)
            factors.append(jnp.where(factor > 0, factor, _UNSURE_FACTOR))
            rates.append(sure[-1] + factors[-1] * (high - low))
        sums = list(itertools.accumulate(rates))

        def decide(hazards: list[Array], level: Array) -> tuple[Array, Array]:
            reaction = pick(sums[:-1], level)
            firing = [
                rate + factor * (hazard - low)
                for rate, factor, hazard, low in zip(
                    sure, factors, hazards, lower_bounds, strict=True
                )
            ]
            fires = level - entry_at([0 * level, *sums[:-1]], reaction) < entry_at(firing, reaction)
            return jnp.where(fires, reaction, len(rates)), -jnp.log(entry_at(factors, reaction))

        return Candidates(sums[-1], decide, total(upper_bounds) - sums[-1])
