"""The auxiliary filter: particles are steered towards the next row, and weighed to make up."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp

from jaxssm.filters.conditioning import Conditioning
from jaxssm.filters.protocol import Cloud, Filter, Stage, Step, resample, weigh
from jaxssm.filters.resampling import SCHEMES
from jaxssm.models.bridge import Bridge
from jaxssm.models.protocol import Process
from jaxssm.models.rows import Row
from jaxssm.runtime.arrays import Array, Tree
from jaxssm.runtime.errors import ModelError, number_between, one_of

# No particle is written off by a forecast that is only approximate.
_LOOKAHEAD_RANGE = 30.0


@dataclass(frozen=True)
class Auxiliary(Filter):
    """A guided filter, for observations that are exact or precise.

    For a reaction network `proposal` is "linear" or "ratio", two ways to condition the hazards on
    the next row. A `preweight` from 0 to 1 also resamples by a forecast of that row, raised to
    that power.

    For a `StateSpaceModel` it is a function `proposal(key, state, params, t, dt, y)` for one
    particle, where `y` maps columns to the next row's values, NaN if missing. It returns the new
    state and log(the model's transition density / the proposal's density).
    """

    proposal: str | Callable[..., Any] = "linear"
    preweight: float = 0.0
    _: KW_ONLY
    resample: str = "systematic"
    threshold: float = 0.8

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.proposal):
            one_of("proposal", self.proposal, ("linear", "ratio"))
        one_of("resample", self.resample, SCHEMES)
        self._set(
            preweight=number_between("preweight", self.preweight, 0, 1),
            threshold=number_between("threshold", self.threshold, 0, 1),
        )
        if callable(self.proposal) and self.preweight:
            raise ModelError("preweight needs proposal='linear' or 'ratio'. Leave it at 0.")

    def event_cost(self, process: Process) -> float:
        bridge = process.bridge()
        return 2 + len(bridge.targets) / 2 if isinstance(bridge, Bridge) else 1.0

    def check(self, process: Process, rows: Row) -> None:
        super().check(process, rows)
        if callable(self.proposal):
            if not process.takes_proposal:
                raise ModelError(
                    "A proposal function needs a StateSpaceModel. Use proposal='linear'."
                )
        elif isinstance(reason := process.bridge(), str):
            own = ", or give Auxiliary your own proposal function" * process.takes_proposal
            raise ModelError(f"Auxiliary cannot guide this model: {reason}. Use Bootstrap{own}.")

    def step(self, stage: Stage, cloud: Cloud) -> Step:
        process, stream, params, row = stage
        if callable(self.proposal):
            cloud, parents = resample(stream, cloud, self.resample, self.threshold)
            moved = process.propose(self.proposal, stream, cloud.state, params, row)
            return weigh(stage, moved, cloud, parents)
        bridge = process.bridge()
        assert isinstance(bridge, Bridge)
        conditioning = Conditioning(bridge, row)
        preweights = self._preweights(stage, cloud.state, conditioning) if self.preweight else None
        cloud, parents = resample(stream, cloud, self.resample, self.threshold, preweights)
        steer = conditioning.linear if self.proposal == "linear" else conditioning.ratio
        moved = process.advance(
            stream, cloud.state, params, row, cloud.log_weights > -jnp.inf, steer
        )
        return weigh(stage, moved, cloud, parents)

    def _preweights(self, stage: Stage, state: Tree, conditioning: Conditioning) -> Array:
        opening = stage.row.opening(state)
        scope = stage.process.view(opening, stage.params, stage.row).scope
        logs = self.preweight * jnp.broadcast_to(
            conditioning.log_lookahead(scope), stage.stream.shape
        )
        logs = jnp.where(jnp.isfinite(logs), logs, jnp.finfo(logs.dtype).min)
        return jnp.maximum(logs - logs.max(axis=1, keepdims=True), -_LOOKAHEAD_RANGE)
