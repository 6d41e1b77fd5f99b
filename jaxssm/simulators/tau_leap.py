"""Tau-leaping that never takes more of a species than there is."""

import functools
import itertools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import xlog1py, xlogy

from jaxssm.reactions.expressions import evaluate
from jaxssm.reactions.network import Network
from jaxssm.runtime.arrays import Array, as_float, total
from jaxssm.runtime.random import counts
from jaxssm.runtime.random.streams import Stream
from jaxssm.simulators.protocol import Failure, Scope, unusable
from jaxssm.simulators.shared.fixed_step import FixedStep, StepGuide, for_reaction

_LARGEST_TILT = 1e4


@dataclass(frozen=True)
class TauLeap(FixedStep):
    """Tau-leaping, which moves whole counts in fixed steps, for large populations.

    Reactions that consume a species share it out by the Euler-multinomial rule, so no count goes
    negative. The others fire a Poisson number of times.

    >>> TauLeap(0.1)
    TauLeap(dt=0.1, max_steps=100000)

    Args:
        dt: The longest step. The time between two consecutive times is cut into equal steps.
        max_steps: A path that needs more steps than this between two consecutive times is given up,
            with a warning.

    References:
        Gillespie (2001). Approximate accelerated stochastic simulation of chemically reacting
            systems. The Journal of Chemical Physics 115.

        Bretó, He, Ionides and King (2009). Time series analysis via mechanistic models. The Annals
            of Applied Statistics 3.
    """

    takes_guide: ClassVar[bool] = True

    def step(
        self, network: Network, stream: Stream, scope: Scope, size: Array
    ) -> tuple[dict[str, Array], Array]:
        return self.guided_step(network, stream, scope, size, None)[:2]

    def guided_step(
        self, network: Network, stream: Stream, scope: Scope, size: Array, guide: StepGuide | None
    ) -> tuple[dict[str, Array], Array, Array]:
        means, faults, too_many = [], [], False
        for reaction in network.reactions:
            law = evaluate(reaction.law, scope)
            hazard = reaction.with_reactants(law, scope)
            faults.append(unusable(law if reaction.mass_action else hazard))
            mean = hazard * size
            means.append(jnp.where(unusable(mean), 0, mean))
            # The limit is far from the largest float, so that sums of these stay finite.
            too_many |= mean > (
                1e30 if _consumptions(network, len(means) - 1) else counts.LARGEST_MEAN
            )
        tilts = None if guide is None else _tilts(network, scope, means, size, guide)
        unbounded, log_ratio = _poisson_firings(network, stream, means, tilts)
        bounded, log_bounded_ratio = _binomial_firings(network, stream, scope, means, tilts)
        fired = unbounded | bounded
        state = {}
        for name, changes in network.changes.items():
            terms = [(change, fired[j]) for j, change in enumerate(changes) if change]
            state[name] = scope[name] + total(change * count for change, count in terms)
            if any(change > 0 for change in changes):
                # Integers may wrap around all the way back to a positive count.
                rough = as_float(scope[name]) + total(c * as_float(count) for c, count in terms)
                too_many |= (state[name] < 0) | (rough > 3e9)
        status = Failure.OVERFLOW.first([too_many], Failure.HAZARD.first(faults))
        return state, status, log_ratio + log_bounded_ratio


class _Consumption(NamedTuple):
    """A firing takes `loss` of a species, and needs `spare` more that it gives back."""

    species: str
    loss: int
    spare: int


def _consumptions(network: Network, index: int) -> list[_Consumption]:
    """Returns how the reaction `index` consumes each species whose count it lowers."""
    reaction = network.reactions[index]
    losses = ((name, -reaction.change(name), needed) for name, needed in reaction.reactants)
    return [_Consumption(name, loss, needed - loss) for name, loss, needed in losses if loss > 0]


def _tilts(
    network: Network, scope: Scope, means: list[Array], size: Array, guide: StepGuide
) -> list[Array]:
    """Returns the factor f by which each further firing of a reaction is made likelier.

    The guide is given the rates at which the leap really fires. Those are below the hazards by
    (1 - exp(-r)) / r, where r is the expected share of a reactant that the step takes.
    """
    uses = [_consumptions(network, j) for j in range(len(means))]
    taken: dict[str, Array] = {}
    for mean, found in zip(means, uses, strict=True):
        for use in found:
            share = mean * use.loss / as_float(jnp.maximum(scope[use.species], 1))
            taken[use.species] = taken.get(use.species, 1e-12) + share
    rates = []
    for mean, found in zip(means, uses, strict=True):
        rate = mean / jnp.where(size > 0, size, 1)
        if found:
            r = functools.reduce(jnp.maximum, (taken[use.species] for use in found))
            rate = rate * -jnp.expm1(-r) / r
        rates.append(rate)
    return [
        jnp.where(rate > 0, jnp.minimum(guided / rate, _LARGEST_TILT), 1)
        for rate, guided in zip(rates, guide(rates), strict=True)
    ]


def _poisson_firings(
    network: Network, stream: Stream, means: list[Array], tilts: list[Array] | None
) -> tuple[dict[int, Array], Array]:
    """Draws Poisson(hazard x step) firings for the reactions that consume nothing.

    A tilt f multiplies the mean m, and k firings then add (f - 1) m - k log f to the log ratio.
    """
    indices = [j for j in range(len(means)) if not _consumptions(network, j)]
    if not indices:
        return {}, 0.0
    stacked = true_means = jnp.minimum(jnp.stack([means[j] for j in indices]), counts.LARGEST_MEAN)
    if tilts is not None:
        tilt = jnp.minimum(jnp.stack([tilts[j] for j in indices]), counts.LARGEST_MEAN / true_means)
        stacked = tilt * true_means
    fired = lax.map(
        lambda one: counts.poisson(for_reaction(stream, one[0]), one[1]),
        (np.array(indices), stacked),
    )
    log_ratio: Array = 0.0
    if tilts is not None:
        log_ratio = ((tilt - 1) * true_means - xlogy(as_float(fired), tilt)).sum(axis=0)
    return dict(zip(indices, fired, strict=True)), log_ratio


def _binomial_firings(
    network: Network, stream: Stream, scope: Scope, means: list[Array], tilts: list[Array] | None
) -> tuple[dict[int, Array], Array]:
    """Draws each consuming reaction's firings, as a binomial share of what earlier ones left.

    A tilt f multiplies the odds of Binomial(n, p), and k firings then add
    n log(1 + (f - 1) p) - k log f to the log ratio.
    """
    uses = {j: found for j in range(len(means)) if (found := _consumptions(network, j))}
    if not uses:
        return {}, 0.0
    consumed = list(dict.fromkeys(use.species for found in uses.values() for use in found))
    chances = {name: _firing_probabilities(name, scope[name], uses, means) for name in consumed}
    # Reactions with fewer reactants repeat their last, so that all fit in one table.
    width = max(map(len, uses.values()))
    padded = {j: found + found[-1:] * (width - len(found)) for j, found in uses.items()}
    table = np.array(
        [[(consumed.index(u.species), u.loss, u.spare) for u in row] for row in padded.values()],
        np.int32,
    )
    unit_losses = bool((table[..., 1] == 1).all())

    def fire(
        left: Array, reaction: tuple[Array, Array, list[Array], Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        """Draws one reaction's firings from its scarcest reactant, and takes what they use."""
        index, row, probabilities, tilt = reaction
        places, losses, spares = row.T
        have = [lax.dynamic_index_in_dim(left, place, keepdims=False) for place in places]
        for k in range(width):
            room = jnp.maximum(have[k] - spares[k], 0)
            room = room if unit_losses else lax.div(room, losses[k])
            if k == 0:
                trials, chance = room, probabilities[k]
            else:
                chance = jnp.where(room < trials, probabilities[k], chance)
                trials = jnp.minimum(room, trials)
        log_ratio: Array = None
        if tilt is not None:
            log_ratio = xlog1py(as_float(trials), (tilt - 1) * chance)
            chance = jnp.where(tilt * chance > 0, tilt * chance / (1 - chance + tilt * chance), 0)
        fired = counts.binomial(for_reaction(stream, index), trials, chance)
        if tilt is not None:
            log_ratio -= xlogy(as_float(fired), tilt)
        for k in range(width):
            left = lax.dynamic_update_index_in_dim(left, have[k] - losses[k] * fired, places[k], 0)
        return left, (fired, log_ratio)

    probabilities = [
        jnp.stack([chances[row[k].species][j] for j, row in padded.items()]) for k in range(width)
    ]
    # This is a loop, so that the sampler is compiled once however many reactions there are.
    amounts = jnp.stack([scope[name] for name in consumed])
    stacked = None if tilts is None else jnp.stack([tilts[j] for j in uses])
    reactions = np.array(list(uses)), table, probabilities, stacked
    _, (fired, log_ratios) = lax.scan(fire, amounts, reactions)
    return dict(zip(uses, fired, strict=True)), 0.0 if tilts is None else log_ratios.sum(axis=0)


def _firing_probabilities(
    species: str, count: Array, uses: dict[int, list[_Consumption]], means: list[Array]
) -> dict[int, Array]:
    """Returns the binomial probability of each reaction that consumes the species.

    With r_j the expected share of the species that reaction j takes in the step, and r their sum, a
    molecule leaves by j with probability (1 - exp(-r)) r_j / r. The result is conditional on the
    earlier reactions not taking it, and is per firing that there is room for.
    """
    competitors = {j: use for j, found in uses.items() for use in found if use.species == species}
    amount = as_float(jnp.maximum(count, 1))
    exits = [means[j] * use.loss / amount for j, use in competitors.items()]
    later = list(itertools.accumulate(reversed(exits)))[::-1]
    leave, stay = -jnp.expm1(-later[0]), jnp.exp(-later[0])
    scale = leave / jnp.where(later[0] > 0, later[0], 1)
    chances = {}
    for place, (j, use) in enumerate(competitors.items()):
        chance = leave if len(competitors) == 1 else exits[place] * scale
        if place:
            # The divisor is the probability that no earlier reaction took the molecule. It is
            # written as a sum, since 1 - x loses digits.
            chance = jnp.where(chance > 0, chance / (stay + later[place] * scale), 0)
        if (use.loss, use.spare) != (1, 0):
            # Three molecules have room for one pairing, but the hazard counts on all three.
            room = jnp.maximum((count - use.spare) // use.loss, 1)
            chance = chance * amount / (use.loss * as_float(room))
        chances[j] = jnp.minimum(chance, 1)
    return chances
