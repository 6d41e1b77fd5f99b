"""When `filter=None` means the master equation."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxssm.filters.finite_state.box import Box
from jaxssm.filters.finite_state.extent import ALWAYS_WHOLE, largest_starts
from jaxssm.filters.finite_state.filter import FiniteState, obstacle
from jaxssm.filters.finite_state.sizing import Series, Sizing
from jaxssm.filters.finite_state.uniformisation import terms_for
from jaxssm.filters.linear_noise.filter import LinearNoise
from jaxssm.filters.protocol import Filter
from jaxssm.models.reaction_model.burn_in import STATIONARY
from jaxssm.runtime.arrays import Array, on_host, total
from jaxssm.runtime.errors import warn

# Beyond this many states, a fit to snapshots would take hours.
_MOST_FOR_SNAPSHOTS = 2**15
# A row takes a small particle filter about as long as this many updates of a state.
_UPDATES_PER_ROW = 2**14


def required_filter(series: Sequence[Series]) -> Filter | None:
    """Returns the filter for snapshots or a stationary start, which particles cannot serve."""
    process = series[0].process
    if process.burn_in == STATIONARY and not process.continuous:
        return FiniteState()
    if all(one.rows.individuals is None for one in series):
        return None
    if not (reason := obstacle(process)):
        if (states := states_needed(series)) <= _MOST_FOR_SNAPSHOTS:
            return FiniteState()
        reason = f"it has {states:,} states"
    if not process.deterministic:
        warn(
            f"The snapshots are fitted by LinearNoise(), since FiniteState() does not suit the "
            f"model: {reason}. That is approximate. Give filter= to choose for yourself."
        )
    return LinearNoise()


def states_needed(series: Sequence[Series]) -> int:
    first = Sizing(FiniteState(), series).first
    return max(first.box_for(one.process, one.rows).size for one in series)


def is_cheaper_than_particles(
    fixed: Sequence[Series], typical: Sequence[Series], affordable: float
) -> bool:
    """Says whether the box holds every state that can be reached, and is quick to cross.

    The tables are given twice: with the fixed parameters alone, and with typical values of all.
    Where bounds would cut off paths, they could hide a mode, so particles are kept.
    """
    process = fixed[0].process
    if any(not s.params.keys() >= set(process.parameters) for s in typical):
        return False
    sizing = Sizing(FiniteState(), fixed)
    if sizing.larger(filter := sizing.first) != filter:
        return False
    boxes = [filter.box_for(one.process, one.rows) for one in fixed]
    if max(box.size for box in boxes) > ALWAYS_WHOLE:
        return False
    rows = sum(len(one.rows.window.duration) for one in fixed)
    work = sum(map(_updates, boxes, typical))
    return bool(work <= max(rows * _UPDATES_PER_ROW, affordable))


def _updates(box: Box, series: Series) -> float:
    """Returns about how many updates of a state one run takes, from the hazards at t0."""
    process, (_, rows, params) = box.axes.process, series
    scope = process.scope(params)
    scope |= {name: a[0][..., None, None] for name, a in rows.window.begin.items()}
    start = largest_starts(box.axes, params, rows)[0]

    def fastest() -> Array:
        counts, possible = box.counts(box.corner_of(start[:, None]))
        hazards = process.simulated.hazards(scope | box.named(counts))
        return jnp.where(possible, jnp.nan_to_num(total(hazards)), 0).max()

    with on_host():
        rate = max(float(jax.jit(fastest)()), 0)
    durations = np.append(rows.window.duration, np.float64(process.burn_in or 0))
    return float(box.size * terms_for(rate * durations, np).sum())
