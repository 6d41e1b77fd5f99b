"""A small SMC² run, which shows other samplers where the posterior lies."""

import contextlib
import dataclasses

import numpy as np

from jaxssm.inference.shared.checkpoint import Checkpoint
from jaxssm.inference.shared.driver import drive
from jaxssm.inference.smc2.kernel import Smc2, Smc2State
from jaxssm.runtime.errors import DataError

PILOT_DRAWS = 256
_MOVES = 5


def pilot(
    sampler: Smc2, progress: bool | None, checkpoint: Checkpoint | None
) -> tuple[Smc2State, np.ndarray]:
    """Run a small SMC², and return its last state and `PILOT_DRAWS` equally weighted positions."""

    def run(label: str, draws: int) -> tuple[Smc2State, np.ndarray]:
        seed = sampler.seed.child(label)
        small = dataclasses.replace(sampler, seed=seed, draws=draws, most_moves=_MOVES)
        state = drive(small, small.init, label, progress, checkpoint)
        return state, small.sample(state, PILOT_DRAWS).position

    # The data may only seem impossible, where little of the priors' mass can produce them.
    with contextlib.suppress(DataError):
        return run("pilot", PILOT_DRAWS)
    return run("larger pilot", max(sampler.draws, 16 * PILOT_DRAWS))
