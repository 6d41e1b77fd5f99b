"""Tau-leaping that never takes more of a species than there is."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.reactions.expressions import evaluate
from jaxssm.reactions.network import Network
from jaxssm.runtime.arrays import Array, as_float, total
from jaxssm.runtime.random import counts
from jaxssm.runtime.random.streams import Stream
from jaxssm.simulators.protocol import Failure, Scope, unusable
from jaxssm.simulators.shared.fixed_step import FixedStep, for_reaction


@dataclass(frozen=True)
class TauLeap(FixedStep):
    """Whole counts, moved in equal steps of at most `dt`: for large populations.

    Reactions that consume a species share it out by the Euler-multinomial rule, so no count goes
    negative. The others fire a Poisson number of times. A path that needs more than `max_steps`
    steps between two consecutive times is given up, with a warning.

    >>> TauLeap(0.1)
    TauLeap(dt=0.1, max_steps=100000)
    """

    def step(
        self, network: Network, stream: Stream, scope: Scope, size: Array
    ) -> tuple[dict[str, Array], Array]:
        means, faults, too_many = [], [], False
        for reaction in network.reactions:
            law = evaluate(reaction.law, scope)
            hazard = reaction.with_reactants(law, scope)
            faults.append(unusable(law if reaction.mass_action else hazard))
            mean = hazard * size
            means.append(jnp.where(unusable(mean), 0, mean))
            # Far from the largest float, so that sums of these stay finite.
            too_many |= mean > (1e30 if _uses(network, len(means) - 1) else counts.LARGEST_MEAN)
        fired = _unbounded(network, stream, means) | _bounded(network, stream, scope, means)
        state = {}
        for name, changes in network.changes.items():
            terms = [(change, fired[j]) for j, change in enumerate(changes) if change]
            state[name] = scope[name] + total(change * count for change, count in terms)
            if any(change > 0 for change in changes):
                # Integers may wrap around all the way back to a positive count.
                rough = as_float(scope[name]) + total(c * as_float(count) for c, count in terms)
                too_many |= (state[name] < 0) | (rough > 3e9)
        return state, Failure.OVERFLOW.first([too_many], Failure.HAZARD.first(faults))


class _Use(NamedTuple):
    """A firing takes `loss` of a species, and needs `spare` more that it gives back."""

    species: str
    loss: int
    spare: int


def _uses(network: Network, index: int) -> list[_Use]:
    reaction = network.reactions[index]
    losses = ((name, -reaction.change(name), needed) for name, needed in reaction.reactants)
    return [_Use(name, loss, needed - loss) for name, loss, needed in losses if loss > 0]


def _unbounded(network: Network, stream: Stream, means: list[Array]) -> dict[int, Array]:
    """The firings of the reactions that consume nothing."""
    indices = [j for j in range(len(means)) if not _uses(network, j)]
    if not indices:
        return {}
    stacked = jnp.minimum(jnp.stack([means[j] for j in indices]), counts.LARGEST_MEAN)
    fired = lax.map(
        lambda one: counts.poisson(for_reaction(stream, one[0]), one[1]),
        (np.array(indices), stacked),
    )
    return dict(zip(indices, fired, strict=True))


def _bounded(
    network: Network, stream: Stream, scope: Scope, means: list[Array]
) -> dict[int, Array]:
    """The firings of the others, each a binomial share of what those before it have left."""
    uses = {j: found for j in range(len(means)) if (found := _uses(network, j))}
    if not uses:
        return {}
    consumed = list(dict.fromkeys(use.species for found in uses.values() for use in found))
    chances = {name: _chances(name, scope[name], uses, means) for name in consumed}
    # Reactions with fewer reactants repeat their last, so that all fit in one table.
    width = max(map(len, uses.values()))
    padded = {j: found + found[-1:] * (width - len(found)) for j, found in uses.items()}
    table = np.array(
        [[(consumed.index(u.species), u.loss, u.spare) for u in row] for row in padded.values()],
        np.int32,
    )
    singly = bool((table[..., 1] == 1).all())

    def fire(left: Array, reaction: tuple[Array, Array, list[Array]]) -> tuple[Array, Array]:
        index, row, offers = reaction
        places, losses, spares = row.T
        have = [lax.dynamic_index_in_dim(left, place, keepdims=False) for place in places]
        for k in range(width):
            room = jnp.maximum(have[k] - spares[k], 0)
            room = room if singly else lax.div(room, losses[k])
            if k == 0:
                trials, chance = room, offers[k]
            else:
                chance = jnp.where(room < trials, offers[k], chance)
                trials = jnp.minimum(room, trials)
        fired = counts.binomial(for_reaction(stream, index), trials, chance)
        for k in range(width):
            left = lax.dynamic_update_index_in_dim(left, have[k] - losses[k] * fired, places[k], 0)
        return left, fired

    offers = [
        jnp.stack([chances[row[k].species][j] for j, row in padded.items()]) for k in range(width)
    ]
    # A loop, so that the sampler is compiled once however many reactions there are.
    amounts = jnp.stack([scope[name] for name in consumed])
    _, fired = lax.scan(fire, amounts, (np.array(list(uses)), table, offers))
    return dict(zip(uses, fired, strict=True))


def _chances(
    species: str, count: Array, uses: dict[int, list[_Use]], means: list[Array]
) -> dict[int, Array]:
    """For each reaction that consumes the species, its chance per firing that there is room for."""
    rivals = {j: use for j, found in uses.items() for use in found if use.species == species}
    amount = as_float(jnp.maximum(count, 1))
    exits = [means[j] * use.loss / amount for j, use in rivals.items()]
    later = list(itertools.accumulate(reversed(exits)))[::-1]
    leave, stay = -jnp.expm1(-later[0]), jnp.exp(-later[0])
    scale = leave / jnp.where(later[0] > 0, later[0], 1)
    chances = {}
    for place, (j, use) in enumerate(rivals.items()):
        chance = leave if len(rivals) == 1 else exits[place] * scale
        if place:
            # Given that no earlier reaction took the molecule. Summed, since 1 - x loses digits.
            chance = jnp.where(chance > 0, chance / (stay + later[place] * scale), 0)
        if (use.loss, use.spare) != (1, 0):
            # Three molecules have room for one pairing, but the hazard counts on all three.
            room = jnp.maximum((count - use.spare) // use.loss, 1)
            chance = chance * amount / (use.loss * as_float(room))
        chances[j] = jnp.minimum(chance, 1)
    return chances
