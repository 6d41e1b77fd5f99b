"""Drawing how often each reaction fires in one leap. Arrays have one row for each entry."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import xlog1py, xlogy

from jaxssm.reactions.entries import against_lanes, rows_at
from jaxssm.runtime.arrays import Array, as_float
from jaxssm.runtime.random import counts
from jaxssm.runtime.random.streams import Stream
from jaxssm.simulators.tau_leap.schedule import Schedule

# Given the expected share of its scarcest reactant that the step takes, for each entry, this
# returns the factor f by which each further firing is made likelier.
Tilting = Callable[[Array], Array]


def draw_firings(
    schedule: Schedule, stream: Stream, amounts: Array, means: Array, tilting: Tilting | None
) -> tuple[Array, Array]:
    """Returns every entry's firings, and log(their law in the model / under the tilts).

    `amounts` has a row for each slot, and `means` is hazard x step.
    """
    amounts, means = (
        jnp.concatenate([a, jnp.zeros_like(means[:1], a.dtype)]) for a in (amounts, means)
    )
    parts, tilts = [], None
    if schedule.entries.size:
        taken, exits, later = _expected_shares(schedule, amounts, rows_at(means, schedule.entries))
    if tilting:
        shares = jnp.zeros_like(means[: len(schedule.free)])
        if schedule.entries.size:
            largest = rows_at(taken, schedule.slots).max(axis=1).reshape(-1, *stream.shape)
            shares = jnp.concatenate([largest, shares])
        tilts = tilting(rows_at(shares, schedule.positions))
        tilts = jnp.concatenate([tilts, jnp.ones_like(tilts[:1])])
    if schedule.entries.size:
        parts.append(_binomial_firings(schedule, stream, amounts, taken, exits, later, tilts))
    if schedule.free.size:
        parts.append(_poisson_firings(schedule.free, stream, means, tilts))
    fired, log_ratios = zip(*parts, strict=True)
    return rows_at(jnp.concatenate(fired), schedule.positions), sum(log_ratios)


def _poisson_firings(
    entries: np.ndarray, stream: Stream, means: Array, tilts: Array
) -> tuple[Array, Array]:
    """Draws Poisson(hazard x step) firings for the entries that consume nothing.

    A tilt f multiplies the mean m, and k firings then add (f - 1) m - k log f to the log ratio.
    """
    means, streams = (
        jnp.minimum(rows_at(means, entries), counts.LARGEST_MEAN),
        stream.for_entries(entries),
    )
    if tilts is None:
        return counts.poisson(streams, means), 0.0
    tilt = jnp.minimum(rows_at(tilts, entries), counts.LARGEST_MEAN / means)
    fired = counts.poisson(streams, tilt * means)
    return fired, ((tilt - 1) * means - xlogy(as_float(fired), tilt)).sum(axis=0)


def _expected_shares(
    schedule: Schedule, amounts: Array, means: Array
) -> tuple[Array, Array, Array]:
    """Returns three expected shares of a count that the step takes, if nothing ran out.

    They are those of all reactions for each slot, and for each use of a slot that of its own
    reaction, and of that with the reactions of later rounds.
    """
    losses = against_lanes(schedule.losses, 3, amounts.ndim - 1)
    exits = means[:, None] * losses / as_float(jnp.maximum(rows_at(amounts, schedule.slots), 1))

    def add(taken: Array, round_: tuple[Array, Array]) -> tuple[Array, Array]:
        slots, exits = round_
        later = _get(taken, slots) + exits
        return _set(taken, slots, later), later

    zeros = jnp.zeros_like(amounts, means.dtype)
    taken, later = lax.scan(add, zeros, (schedule.slots, exits), reverse=True)
    return taken, exits, later


def _binomial_firings(
    schedule: Schedule,
    stream: Stream,
    amounts: Array,
    taken: Array,
    exits: Array,
    later: Array,
    tilts: Array,
) -> tuple[Array, Array]:
    """Draws each consuming entry's firings, as a binomial share of what earlier ones left.

    With r_j the expected share of a count that entry j takes, and r their sum, a molecule leaves by
    j with probability (1 - exp(-r)) r_j / r. A tilt f multiplies the odds of Binomial(n, p), and k
    firings then add n log(1 + (f - 1) p) - k log f to the log ratio.
    """
    rank = len(stream.shape)
    simple = bool((schedule.losses == 1).all() and not schedule.spares.any())
    stays, scales = counts.exit_scales(taken)

    def fire(left: Array, round_: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        """Draws each entry's firings from its scarcest reactant, and takes what they use."""
        entries, slots, losses, spares, exits, later, tilt = round_
        losses, spares = (against_lanes(a, 2, rank) for a in (losses, spares))
        chances = counts.exit_chance(exits, later, _get(stays, slots), _get(scales, slots))
        rooms = have = _get(left, slots)
        if not simple:
            # Three molecules have room for one pairing, but the hazard counts on all three.
            count = _get(amounts, slots)
            at_first = losses * jnp.maximum((count - spares) // losses, 1)
            chances *= as_float(jnp.maximum(count, 1)) / as_float(at_first)
            rooms = jnp.maximum(have - spares, 0) // losses
        trials, chance = rooms[0], chances[0]
        for room, other in zip(rooms[1:], chances[1:], strict=True):
            trials, chance = jnp.minimum(room, trials), jnp.where(room < trials, other, chance)
        chance = jnp.minimum(chance, 1)
        log_ratio: Array = None
        if tilt is not None:
            log_ratio = xlog1py(as_float(trials), (tilt - 1) * chance)
            chance = jnp.where(tilt * chance > 0, tilt * chance / (1 - chance + tilt * chance), 0)
        fired = counts.binomial(stream.for_entries(entries), trials, chance)
        if tilt is not None:
            log_ratio = (log_ratio - xlogy(as_float(fired), tilt)).sum(axis=0)
        return _set(left, slots, have - losses * fired), (fired, log_ratio)

    tilt = None if tilts is None else rows_at(tilts, schedule.entries)
    tables = schedule.entries, schedule.slots, schedule.losses, schedule.spares
    _, (fired, log_ratios) = lax.scan(fire, amounts, (*tables, exits, later, tilt))
    return fired.reshape(-1, *stream.shape), 0.0 if tilts is None else log_ratios.sum(axis=0)


def _get(array: Array, slots: Array) -> Array:
    return array.at[slots].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _set(array: Array, slots: Array, values: Array) -> Array:
    """Writes rows. Where a slot stands twice, its values are the same."""
    return array.at[slots].set(values, mode="promise_in_bounds", wrap_negative_indices=False)
