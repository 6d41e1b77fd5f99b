"""An SBML model's rate equations as fluxes, and whether hazards would give the same ones."""

import math
from collections.abc import Iterator
from typing import Any

from jaxssm.models.sbml.events import Change
from jaxssm.models.sbml.stoichiometry import stoichiometries
from jaxssm.models.sbml.symbols import Symbols
from jaxssm.reactions.expressions import (
    TIME,
    ZERO,
    Call,
    Expression,
    Name,
    Number,
    call,
    names,
    substitute,
)
from jaxssm.reactions.network import Reaction
from jaxssm.runtime.errors import ModelError

# Smaller amounts than this are no counts, and need the tolerance that fluxes get.
_SMALLEST_COUNT = 1e-9
# A law that follows the time is tried this long after t0, to see whether it turns negative.
_TRIAL_TIMES = tuple(0.01 * 1.5**power for power in range(30))
_ZERO_AT_ZERO = {"neg", "abs", "sqrt", "sin", "tan", "sinh", "tanh", "asin", "atan", "/"}


def read_fluxes(symbols: Symbols) -> list[Reaction]:
    """Translate the model's reactions and rate rules into fluxes."""
    if not symbols.species:
        raise ModelError("The model has no species and no rate rules, so nothing can be solved.")
    fluxes = [flux for r in symbols.model.getListOfReactions() for flux in _fluxes(symbols, r)]
    for id_ in symbols.rate_rules:
        name = symbols.names[id_]
        fluxes.append(_inflow(symbols.fresh(f"{name}_rule"), name, _derivative(symbols, id_)))
    # A model needs a reaction, even if only events change it.
    return fluxes or [Reaction(symbols.fresh("rest"), (), (), ZERO, mass_action=False, flux=True)]


def check_hazards_agree(symbols: Symbols, reactions: list[Reaction], events: list[Change]) -> None:
    """Raise if hazards could give another solution than SBML's rate equations.

    Hazards and their amounts stop at zero, where the rate equations carry on.
    """
    values = [symbols.first_value(Name(name)) for name in symbols.species]
    starts = [abs(value) for value in values if value]
    for reaction in reactions:
        if not all(
            _is_zero(substitute(reaction.law, {str(s): ZERO})) for s, _ in reaction.reactants
        ):
            raise ModelError(f"The law of {reaction.name!r} goes on without its reactants.")
        for delay in (0, *(_TRIAL_TIMES if TIME in names(reaction.law) else ())):
            later = substitute(reaction.law, {TIME: Number(symbols.t0 + delay)})
            values.append(symbols.first_value(later))
    for event in events:
        amounts = (value for name, value in event.assignments.items() if name in symbols.species)
        values += map(symbols.first_value, amounts)
    known = [value for value in values if value]
    # Where everything starts at zero, the laws show how large the amounts will be.
    size = min(starts) if starts else max(known, default=1.0)
    if min(known, default=0.0) < 0 or size < _SMALLEST_COUNT:
        raise ModelError("A law or an amount is negative, or too small for a count.")


def _is_zero(expression: Expression) -> bool:
    """Tell whether an expression is always zero, provided that exponents are positive."""
    match expression:
        case Call("*" | "min", args):
            return any(map(_is_zero, args))
        case Call("+", args) | Call("if", (_, *args)):
            return all(map(_is_zero, args))
        case Call("pow", (base, power)):
            return _is_zero(base) and not (isinstance(power, Number) and power.value <= 0)
        case Call(function, (first, *_)) if function in _ZERO_AT_ZERO:
            return _is_zero(first)
    return expression == ZERO


def _fluxes(symbols: Symbols, reaction: Any) -> Iterator[Reaction]:
    """Yield one flux for each coefficient that changes in time, and then the reaction itself."""
    id_ = reaction.getId()
    name, law = symbols.names[id_], symbols.meaning(id_)
    net: dict[str, float] = {}
    for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
        for species, coefficient, label in stoichiometries(symbols, id_, side):
            if symbols.varying(coefficient):
                flux = call("*", coefficient if sign > 0 else call("neg", coefficient), law)
                yield _inflow(symbols.fresh(f"{name}_{species}"), species, flux)
            elif math.isfinite(value := symbols.constant(coefficient, label)):
                net[species] = net.get(species, 0) + sign * value
            else:
                raise ModelError(f"{label} is {value:g}. Make it a finite number.")
    used = tuple((species, -change) for species, change in net.items() if change < 0)
    made = tuple((species, change) for species, change in net.items() if change > 0)
    yield Reaction(name, used, made, law, mass_action=False, flux=True)


def _inflow(name: str, species: str, flux: Expression) -> Reaction:
    """Return a reaction that adds `flux` to the derivative of one species."""
    return Reaction(name, (), ((species, 1),), flux, mass_action=False, flux=True)


def _derivative(symbols: Symbols, id_: str) -> Expression:
    """Return the derivative of the id's amount, even if its rate rule is for a concentration."""
    rate = symbols.math.read(symbols.rate_rules[id_], f"the rate rule for {id_!r}")
    rate, volume = symbols.as_amount(id_, rate), symbols.volume(id_)
    if not symbols.varying(volume):
        return rate
    compartment = symbols.model.getSpecies(id_).getCompartment()
    if compartment not in symbols.rate_rules or symbols.names[compartment] in symbols.changed:
        raise ModelError(
            f"The rate rule for the concentration of {id_!r} is not supported, since an event or "
            f"an assignment rule changes the size of {compartment!r}. Give the size a rate rule "
            "alone, or write the rule for the amount."
        )
    # d(V c) / dt = V dc / dt + c dV / dt
    return call("+", rate, call("*", symbols.meaning(id_), _derivative(symbols, compartment)))
