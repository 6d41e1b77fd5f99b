"""SBML reactions, as one-way reactions with whole coefficients and hazards."""

import collections
from typing import Any

from jaxssm.models.sbml.stoichiometry import stoichiometries
from jaxssm.models.sbml.support import OR_ODE
from jaxssm.models.sbml.symbols import Symbols
from jaxssm.reactions.expressions import Call, Expression, Name, Number, call, show
from jaxssm.reactions.network import Reaction
from jaxssm.runtime.errors import ModelError

Counts = collections.Counter[str]


def read_reactions(symbols: Symbols) -> list[Reaction]:
    """Translate the reactions into hazards, splitting each reversible one in two."""
    reactions = []
    for reaction in symbols.model.getListOfReactions():
        id_ = reaction.getId()
        name, law = symbols.names[id_], symbols.meaning(id_)
        left = _side(symbols, id_, reaction.getListOfReactants())
        right = _side(symbols, id_, reaction.getListOfProducts())
        halves = _forward_and_reverse(law, left, right)
        # Level 3 has no default, so there only the law can tell.
        stated = symbols.model.getLevel() == 2 or reaction.isSetReversible()
        if not (reaction.getReversible() if stated else halves):
            reactions.append(_one_way(name, left, right, law))
        elif halves:
            reactions.append(_one_way(symbols.fresh(f"{name}_forward"), left, right, halves[0]))
            reactions.append(_one_way(symbols.fresh(f"{name}_reverse"), right, left, halves[1]))
        else:
            raise ModelError(
                f"The reaction {id_!r} is reversible, but its law, {show(law):.100}, is not "
                "clearly a forward rate minus a reverse rate. If it runs one way, set "
                f'reversible="false". Otherwise write it as two reactions. {OR_ODE}'
            )
    return reactions


def _side(symbols: Symbols, reaction: str, references: Any) -> Counts:
    """Return the whole coefficient of each species among the reactants or the products."""
    counts: Counts = collections.Counter()
    for species, coefficient, label in stoichiometries(symbols, reaction, references):
        value = symbols.constant(coefficient, label)
        if value < 0 or not float(value).is_integer():
            raise ModelError(
                f"{label} is {value:g}, but must be a whole number, 0 or more. Scale the reaction, "
                f"or write one reaction for each outcome. {OR_ODE}"
            )
        counts[species] += int(value)
    return +counts


def _one_way(name: str, left: Counts, right: Counts, law: Expression) -> Reaction:
    """Build an irreversible reaction whose hazard is `law`."""
    # Our reactions wait for all their reactants, but SBML's follow their law alone. So a species
    # on both sides stays there only where the law waits for it too.
    needed = _factors(law)
    spare = collections.Counter(
        {s: n for s, n in (left & right).items() if left[s] > 1 or s not in needed}
    )
    sides = tuple((left - spare).items()), tuple((right - spare).items())
    return Reaction(name, *sides, law, mass_action=False)


def _factors(expression: Expression, any_power: bool = False) -> set[str]:
    """Return the names that make the expression zero by being zero."""
    match expression:
        case Name(name):
            return {name}
        case Call("*", args):
            return set().union(*(_factors(arg, any_power) for arg in args))
        case Call("+", args):
            return set.intersection(*(_factors(arg, any_power) for arg in args))
        case Call("/" | "neg", args):
            return _factors(args[0], any_power)
        case Call("pow", (base, Number(power))) if power > 0:
            return _factors(base, any_power)
        case Call("pow", (base, Name())) if any_power:
            return _factors(base, any_power)
    return set()


def _forward_and_reverse(
    law: Expression, left: Counts, right: Counts
) -> tuple[Expression, Expression] | None:
    """Split a law into a forward minus a reverse rate, if there is exactly one way to do so."""
    readings = [
        (forward, reverse)
        for forward, reverse in _differences(law)
        if _driven_by(forward, left, right) and _driven_by(reverse, right, left)
    ]
    return readings[0] if len(readings) == 1 else None


def _driven_by(rate: Expression, used: Counts, made: Counts) -> bool:
    """Tell whether every net reactant is a factor of the rate, and no pure product is."""
    # The exponent of a Hill or power law is taken to be positive.
    factors = _factors(rate, any_power=True)
    return set(used - made) <= factors and factors.isdisjoint(set(made) - set(used))


def _differences(law: Expression) -> list[tuple[Expression, Expression]]:
    """Return every way to write the law as a - b, by multiplying out one of its factors."""
    match law:
        case Call("+", (first, second)):
            pairs = [(first, _negated(second)), (second, _negated(first))]
            return [(a, b) for a, b in pairs if b is not None and _negated(a) is None]
        case Call("/", (top, bottom)):
            return [(call("/", a, bottom), call("/", b, bottom)) for a, b in _differences(top)]
        case Call("*", args):
            return [
                (call("*", *args[:i], a, *args[i + 1 :]), call("*", *args[:i], b, *args[i + 1 :]))
                for i, factor in enumerate(args)
                for a, b in _differences(factor)
                # P * (P - 1) counts pairs, and is no difference of rates.
                if not isinstance(b, Number)
            ]
    return []


def _negated(term: Expression) -> Expression | None:
    """Return the term without its leading minus, or None if it has none."""
    match term:
        case Call("neg", (operand,)):
            return operand
        case Number(value) if value < 0:
            return Number(-value)
        case Call("*" | "/" as function, (first, *others)) if positive := _negated(first):
            return call(function, positive, *others)
    return None
