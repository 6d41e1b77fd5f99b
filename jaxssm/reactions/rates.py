"""Rates that multiply hazards, for which a Gamma prior is conjugate."""

import dataclasses
from collections.abc import Collection

from jaxssm.reactions.expressions import ZERO, show
from jaxssm.reactions.linear import linear_form
from jaxssm.reactions.network import Network, Reaction
from jaxssm.runtime.errors import ModelError


def linear_rates(network: Network, rates: Collection[str]) -> dict[str, dict[int, Reaction]]:
    """Return for each rate the reactions that it multiplies, by index, with the rate removed."""
    found: dict[str, dict[int, Reaction]] = {name: {} for name in rates}
    for index, reaction in enumerate(network.reactions):
        form = linear_form(reaction.law, rates)
        if form is not None and not form.coefficients:
            continue
        if form is None or form.constant != ZERO or len(form.coefficients) > 1:
            raise ModelError(
                f"In the reaction {reaction.label!r}, {show(reaction.law)} is not one unknown rate "
                "times something known, so a Gamma prior is not conjugate. Give the whole factor "
                "one name, or use smc2."
            )
        ((name, rest),) = form.coefficients.items()
        found[name][index] = dataclasses.replace(reaction, law=rest)
    for name in (name for name, reactions in found.items() if not reactions):
        raise ModelError(
            f"{name!r} is not the rate of a reaction. Fix it at a number, or use smc2."
        )
    return found
