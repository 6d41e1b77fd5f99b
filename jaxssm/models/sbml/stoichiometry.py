"""How much of each species a reaction changes, with conversion factors applied."""

from collections.abc import Iterator
from typing import Any

from jaxssm.models.sbml.symbols import Symbols, stated_stoichiometry
from jaxssm.reactions.expressions import Expression, Number, call
from jaxssm.runtime.errors import ModelError


def stoichiometries(
    symbols: Symbols, reaction: str, references: Any
) -> Iterator[tuple[str, Expression, str]]:
    """Yield the name, coefficient and label for errors of each species that may change."""
    for reference in references:
        id_ = reference.getSpecies()
        if symbols.kind(id_) != "species":
            raise ModelError(
                f"The reaction {reaction!r} uses {id_!r}, which is no species. Add it."
            )
        species = symbols.model.getSpecies(id_)
        if species.getBoundaryCondition() or species.getConstant():
            continue
        if symbols.has_rule(id_) or id_ in symbols.rate_rules:
            raise ModelError(
                f"Both a rule and the reaction {reaction!r} change {id_!r}. Remove one, or set "
                'boundaryCondition="true".'
            )
        label = f"stoichiometry of {id_!r} in the reaction {reaction!r}"
        coefficient = _coefficient(symbols, reference, f"the {label}")
        if factor := species.getConversionFactor() or symbols.model.getConversionFactor():
            label += f", times the conversion factor {factor!r},"
            coefficient = call("*", coefficient, symbols.meaning(factor, "a conversion factor"))
        yield symbols.names[id_], coefficient, f"The {label}"


def _coefficient(symbols: Symbols, reference: Any, label: str) -> Expression:
    if reference.isSetStoichiometryMath():
        return symbols.math.read(reference.getStoichiometryMath().getMath(), label)
    if reference.isSetId():
        return symbols.meaning(reference.getId())
    return Number(stated_stoichiometry(reference) / reference.getDenominator())
