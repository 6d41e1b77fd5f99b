"""The bootstrap filter: move by the model, weigh by the data."""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxssm.filters.protocol import Filter, ParticleState, Step, StepInputs, resample, weigh
from jaxssm.filters.resampling import SCHEMES
from jaxssm.runtime.errors import number_between, one_of


@dataclass(frozen=True)
class Bootstrap(Filter):
    """The plain particle filter, for any model whose observations have a density.

    It resamples when the ESS falls below `threshold` x `particles`, so 0 never does. `resample`
    is "systematic", "stratified", "multinomial" or "residual".
    """

    resample: str = "systematic"
    threshold: float = 0.8

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("resample", self.resample, SCHEMES)
        self._set(threshold=number_between("threshold", self.threshold, 0, 1))

    def step(self, inputs: StepInputs, particle_state: ParticleState) -> Step:
        process, stream, params, row = inputs
        particle_state, ancestor_indices = resample(
            stream, particle_state, self.resample, self.threshold
        )
        moved = process.advance(
            stream, particle_state.state, params, row, particle_state.log_weights > -jnp.inf
        )
        return weigh(inputs, moved, particle_state, ancestor_indices)
