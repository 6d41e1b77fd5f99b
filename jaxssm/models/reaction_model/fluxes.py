"""Reaction models that are written with fluxes, whose amounts may have either sign."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxssm.models.reaction_model.initial import Start, parse_initial
from jaxssm.models.reaction_model.process import ReactionProcess
from jaxssm.models.shared.process import scalars
from jaxssm.observations.laws import parse_distribution
from jaxssm.observations.rows import Row
from jaxssm.observations.text import View
from jaxssm.reactions.counting import signed
from jaxssm.reactions.expressions import Number
from jaxssm.reactions.triggers import NetworkEvent
from jaxssm.runtime.arrays import Array, Tree
from jaxssm.runtime.errors import is_number
from jaxssm.simulators.protocol import Failure


@dataclasses.dataclass(frozen=True)
class FluxProcess(ReactionProcess):
    """A process that shows a negative amount as it is, where one with hazards shows zero."""

    def visible(self, state: Tree) -> dict[str, Array]:
        return {name: state[name] for name in self.network.species}

    def view(self, state: Tree, params: Mapping[str, Array], row: Row) -> View:
        return View(state, params, scalars(params) | row.window.finish | state)

    def explain(self, status: int) -> str:
        failure, index = Failure.decode(status)
        if failure != Failure.HAZARD:
            return super().explain(status)
        reaction = self.network.reactions[index]
        return (
            f"The flux of the reaction {reaction.label!r}, {reaction.hazard_text()}, became "
            "infinite or NaN. Check its parameters. An amount may fall below zero, so guard one "
            "under a root or a logarithm with max(0, ...)."
        )


def signed_starts(initial: Mapping[str, Any]) -> tuple[Start, ...]:
    """Parse `initial` as `parse_initial` does, but allow negative numbers and expressions."""
    negative = {
        species: Number(number)
        for species, value in initial.items()
        if (number := _constant(species, value)) is not None and number < 0
    }
    starts = parse_initial({**initial, **dict.fromkeys(negative, 0)}, discrete=False)
    return tuple(
        start
        if start.law
        else start._replace(arguments=(signed(negative.get(start.species, start.arguments[0])),))
        for start in starts
    )


def signed_event(event: NetworkEvent) -> NetworkEvent:
    """Return a copy of the event that may set negative amounts."""
    assignments = tuple((name, signed(value)) for name, value in event.assignments)
    return dataclasses.replace(event, assignments=assignments)


def _constant(species: str, value: Any) -> float | None:
    """Return the value of an entry of `initial` if it is a constant, and otherwise None."""
    if isinstance(value, str):
        law, (first, *_) = parse_distribution(value, f"initial[{species!r}]")
        return first.value if law is None and isinstance(first, Number) else None
    return float(value) if np.shape(value) == () and is_number(np.asarray(value).item()) else None
