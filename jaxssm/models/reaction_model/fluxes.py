"""Reaction models that are written with fluxes, whose amounts may have either sign."""

import dataclasses

from jaxssm.models.reaction_model.process import ReactionProcess
from jaxssm.runtime.arrays import Array
from jaxssm.simulators.protocol import Failure


@dataclasses.dataclass(frozen=True)
class FluxProcess(ReactionProcess):
    """A process that shows a negative amount as it is, where one with hazards shows zero."""

    def _clip_at_zero(self, value: Array) -> Array:
        return value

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
