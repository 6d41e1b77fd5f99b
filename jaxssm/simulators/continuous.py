"""Hazards of continuous amounts, which may overshoot where counts could not."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp

from jaxssm.reactions.bounds import bounds
from jaxssm.reactions.expressions import ONE, Call, Expression, Number, call, evaluate, names
from jaxssm.reactions.network import Network, Reaction
from jaxssm.runtime.arrays import Array
from jaxssm.simulators.protocol import Scope, Trouble

# An infinite hazard of amounts past this is blamed on their growth, and not on its law.
_VAST = 1e12


def hazard(reaction: Reaction, law: Array, scope: Scope) -> Array:
    """Zero if the law is negative or NaN, or a reactant is used up. No amount may be negative."""
    value = reaction.with_reactants(jnp.where(law >= 0, law, 0), scope, discrete=False)
    return value if reaction.mass_action else jnp.where(_supplied(reaction, scope), value, 0)


def hazards(network: Network, scope: Scope) -> list[Array]:
    return [hazard(r, evaluate(r.law, scope), scope) for r in network.reactions]


def faults(
    network: Network,
    scope: Scope,
    overshoot: Callable[[Array], Array],
    rounding: Sequence[Array] | None = None,
) -> Array:
    """A status that names the first reaction whose law is wrong.

    A negative law is excused if it would be positive within `overshoot(amount)` of the amounts,
    unless it has a negative rate as a factor. So is one within its `rounding` of zero.
    """
    flags = []
    for j, reaction in enumerate(network.reactions):
        law = evaluate(reaction.law, scope)
        negative, infinite = law < (-rounding[j] if rounding else 0), law == jnp.inf
        if amounts := {n: scope[n] for n in names(reaction.law) if n in network.species}:
            near = {
                name: (jnp.maximum(x - overshoot(x), 0), x + overshoot(x))
                for name, x in amounts.items()
            }
            rate = evaluate(_rate(reaction.law, network.species), scope)
            negative &= (rate < 0) | ~(bounds(reaction.law, scope, near)[1] > 0)
            for x in amounts.values():
                infinite &= x < _VAST
        wrong = negative | infinite | jnp.isnan(law)
        flags.append(wrong if reaction.mass_action else wrong & _supplied(reaction, scope))
    return Trouble.HAZARD.first(flags)


def _supplied(reaction: Reaction, scope: Scope) -> Array:
    supplied = True
    for name, _ in reaction.reactants:
        supplied &= scope[name] > 0
    return supplied


def _rate(law: Expression, species: tuple[str, ...]) -> Expression:
    """The product of the factors that name no species. A minus sign as written is no rate."""
    if isinstance(law, Call) and law.function in ("*", "/", "neg"):
        return call("*", ONE, *(_rate(factor, species) for factor in law.args))
    if isinstance(law, Number) or set(names(law)) & set(species):
        return ONE
    return call("sign", law)
