"""A reaction network: stoichiometry and hazards."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax.numpy as jnp

from jaxssm.reactions.expressions import TIME, Expression, evaluate, names, show
from jaxssm.reactions.triggers import NetworkEvent
from jaxssm.runtime.arrays import Array, as_float

# The coefficients are ints, except in a flux.
Side: TypeAlias = tuple[tuple[str, Any], ...]


@dataclass(frozen=True)
class Reaction:
    """One reaction, whose `law` is a rate under `mass_action`, and else the whole hazard."""

    name: str | None
    reactants: Side
    products: Side
    law: Expression
    mass_action: bool
    # A flux is a term of the rate equations as written. It may have either sign, and it goes on
    # when its reactants have run out.
    flux: bool = False

    def change(self, species: str) -> int:
        """Return the net change of a species in one firing."""
        return dict(self.products).get(species, 0) - dict(self.reactants).get(species, 0)

    def hazard(self, scope: Mapping[str, Array], discrete: bool = True) -> Array:
        return self.with_reactants(evaluate(self.law, scope), scope, discrete)

    def with_reactants(
        self, law: Array, scope: Mapping[str, Array], discrete: bool = True
    ) -> Array:
        """Return the hazard, given the value of the `rate` or `hazard` expression."""
        for species, needed in self.reactants:
            if self.mass_action:
                count = as_float(scope[species])
                law = law * count
                for used in range(1, needed):
                    law = law * ((count - used if discrete else count) * (1 / (used + 1)))
            elif discrete:
                law = jnp.where(scope[species] >= needed, law, 0)
        return law

    @property
    def equation(self) -> str:
        sides = (
            " + ".join(_term(name, count) for name, count in side) or "0"
            for side in (self.reactants, self.products)
        )
        return " -> ".join(sides)

    @property
    def label(self) -> str:
        return self.name or self.equation

    def hazard_text(self, discrete: bool = True) -> str:
        """Return the hazard as text, with the factors of mass action written out."""
        if not self.mass_action or not self.reactants:
            return show(self.law)
        factors = [
            name if n == 1 else f"choose({name}, {n})" if discrete else f"{name}^{n} / {n}!"
            for name, n in self.reactants
        ]
        return " * ".join([show(self.law, context=6), *factors])


def _term(species: str, coefficient: float) -> str:
    """Write one term of an equation, such as "2 I"."""
    # A plus sign in an exponent would be read as the start of the next term.
    number = str(coefficient).removesuffix(".0").replace("e+", "e")
    return species if coefficient == 1 else f"{number} {species}"


@dataclass(frozen=True)
class Network:
    species: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    # A tally is an entry of the state that counts firings. Each is (key, index of the reaction).
    tallies: tuple[tuple[str, int], ...] = ()
    # An exposure is an entry that integrates hazards over time. Each is (key, reactions to sum).
    exposures: tuple[tuple[str, tuple[Reaction, ...]], ...] = ()
    covariates: tuple[str, ...] = ()
    events: tuple[NetworkEvent, ...] = ()

    @functools.cached_property
    def changes(self) -> dict[str, tuple[int, ...]]:
        """For each species and tally, what every reaction adds to it."""
        indices = range(len(self.reactions))
        return {
            **{name: tuple(r.change(name) for r in self.reactions) for name in self.species},
            **{key: tuple(int(j == counted) for j in indices) for key, counted in self.tallies},
        }

    @functools.cached_property
    def names_in_hazards(self) -> tuple[str, ...]:
        return names(*(reaction.law for reaction in self.reactions))

    @property
    def has_fluxes(self) -> bool:
        """Whether the reactions are written as fluxes, which holds for all of them or none."""
        return any(reaction.flux for reaction in self.reactions)

    @property
    def steady(self) -> bool:
        """Whether the hazards change only when a reaction fires."""
        return not self.events and not {TIME, *self.covariates} & set(self.names_in_hazards)

    def hazards(self, scope: Mapping[str, Array], discrete: bool = True) -> list[Array]:
        return [reaction.hazard(scope, discrete) for reaction in self.reactions]

    def fire(self, state: Mapping[str, Array], reaction: Array) -> dict[str, Array]:
        """Apply one reaction per lane. An index that is out of range does nothing."""
        fired = dict(state)
        for name, changes in self.changes.items():
            for j, change in enumerate(changes):
                if change:
                    fired[name] = jnp.where(reaction == j, state[name] + change, fired[name])
        return fired
