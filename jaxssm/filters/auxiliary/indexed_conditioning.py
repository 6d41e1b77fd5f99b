"""Conditioned hazards for a leap whose reactions and columns are arrays.

They are those of `conditioning`, with the covariance V taken to be diagonal, so that the work grows
only as the entries do. A reaction that moves several columns of one array is left unguided. Several
arrays of columns guide in turn. The weights stay exact whatever the guide.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxssm.filters.auxiliary.conditioning import (
    FLOOR,
    FORECAST_ERROR_FACTOR,
    LEAST_SHARE_LEFT,
    firing_variances,
)
from jaxssm.observations.bridge import Bridge, Target
from jaxssm.observations.rows import Row
from jaxssm.reactions.entries import added_at, rows_at
from jaxssm.reactions.expressions import evaluate, names
from jaxssm.reactions.places import name_of, read
from jaxssm.runtime.arrays import Array, as_float, total
from jaxssm.runtime.numerics.gaussian import LEAST_COUNT_VARIANCE
from jaxssm.simulators.protocol import Guide, Scope, lanes_of


class _Forecast(NamedTuple):
    """One target's forecast, with a row for each column. A blank one has a precision of 0."""

    residuals: Array
    precisions: Array
    # How far one firing moves its column, for the reactions that are guided.
    slopes: dict[int, Array]


@dataclass(frozen=True)
class IndexedConditioning:
    """The guide towards one row, and the forecast of that row on which it rests."""

    bridge: Bridge
    row: Row

    def guide(self, proposal: str) -> Guide:
        """Returns the function that gives the conditioned hazards, which are always "linear"."""

        def conditioned(
            scope: Scope, hazards: list[Array], time_left: Array, step: Array = 0.0
        ) -> list[Array]:
            time_left = jnp.maximum(time_left, LEAST_SHARE_LEFT * self.row.window.duration)
            drifts, guided = self._hazard_drifts(scope, hazards), list(hazards)
            for target in self.bridge.targets:
                forecast = self._forecast(target, scope, guided, drifts, time_left, step)
                pull = forecast.residuals * forecast.precisions
                pull = jnp.concatenate([pull, jnp.zeros_like(pull[:1])])
                for j, slope in forecast.slopes.items():
                    factor = 1 + slope * rows_at(pull, target.moved[j] % len(pull))
                    # The comparison is written so that a NaN factor becomes the floor.
                    scaled, floor = guided[j] * jnp.minimum(factor, 1e10), FLOOR * hazards[j]
                    guided[j] = jnp.where(scaled > floor, scaled, floor)
            return guided

        return conditioned

    def log_lookahead(self, scope: Scope) -> Array:
        """Returns log N(y; m, V) for the forecast of the row from the start of its window."""
        network, duration = self.bridge.network, self.row.window.duration
        hazards = network.full(network.hazards(scope), lanes_of(network, scope))
        drifts, terms = self._hazard_drifts(scope, hazards), []
        for target in self.bridge.targets:
            residuals, precisions, _ = self._forecast(target, scope, hazards, drifts, duration, 0)
            precisions = jnp.minimum(precisions, 1 / LEAST_COUNT_VARIANCE if target.exact else 1e20)
            height = jnp.log(jnp.where(precisions > 0, precisions / (2 * math.pi), 1))
            terms.append((height - residuals**2 * precisions).sum(axis=0) / 2)
        return total(terms)

    def _hazard_drifts(self, scope: Scope, hazards: list[Array]) -> list[Array]:
        """Returns dh/dt, as the counts follow the current hazards."""
        network, net = self.bridge.network, self.bridge.network.net(hazards)
        counts = {name: as_float(scope[name]) for name in network.species}
        drift = {name: jnp.broadcast_to(as_float(net[name]), x.shape) for name, x in counts.items()}
        _, drifts = jax.jvp(lambda x: network.hazards({**scope, **x}), (counts,), (drift,))
        return network.full(drifts, lanes_of(network, scope))

    def _forecast(
        self,
        target: Target,
        now: Scope,
        hazards: list[Array],
        drifts: list[Array],
        time_left: Array,
        step: Array,
    ) -> _Forecast:
        network, scope = self.bridge.network, {**now, **self.row.known}
        shape = (len(target.observation.columns), *lanes_of(network, scope))
        counts = {n: as_float(scope[n]) for n in names(target.mean) if n in network.counted}
        _, push = jax.linearize(
            lambda x: jnp.broadcast_to(evaluate(target.mean, scope | x), shape), counts
        )

        def moved_by(rates: list[Array]) -> Array:
            """Returns A x rates."""
            net = network.net(rates)
            return push({n: jnp.broadcast_to(as_float(net[n]), x.shape) for n, x in counts.items()})

        (weights,) = jax.linear_transpose(push, counts)(as_float(jnp.ones(shape)))
        slopes = {
            j: total(c * read(weights, p) for p, c in network.moves[j] if name_of(p) in weights)
            for j, columns in enumerate(target.moved)
            if (columns >= 0).any()
        }
        spreads, spread = firing_variances(network, now, hazards), 0
        for j, slope in slopes.items():
            columns = np.ravel(target.moved[j])
            terms = (slope * slope * spreads[j]).reshape(len(columns), *shape[1:])
            if (columns < 0).any():
                terms, columns = rows_at(terms, np.flatnonzero(columns >= 0)), columns[columns >= 0]
            spread += added_at(shape[0], columns, terms)
        cell = target.observation.cell(self.row.cells, scope)
        residuals = target.gap(scope, cell) - time_left * moved_by(hazards)
        error = (FORECAST_ERROR_FACTOR / 2 * moved_by(drifts) * time_left * (time_left - step)) ** 2
        # Counting noise is judged halfway between the forecast and the data.
        noise = target.variance(scope, jnp.maximum(cell.value - residuals / 2, 0.5))
        variance = time_left * spread + noise + jnp.where(error < jnp.inf, error, 0)
        usable = cell.present & (variance > 1e-20)
        return _Forecast(
            jnp.where(usable, residuals, 0), jnp.where(usable, 1 / variance, 0), slopes
        )
