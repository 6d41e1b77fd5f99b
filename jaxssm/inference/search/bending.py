"""Rounds that fit a `Bend` to the posterior under `LinearNoise`, which has no noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxssm.inference.search.bend import Bend
from jaxssm.inference.search.climbing import MOST_DIFFERENCED, Peaks
from jaxssm.inference.search.mixture import Mixture
from jaxssm.runtime.random.streams import Seed

# The work of a fit grows as the fifth power of the number of parameters.
_MOST_PARAMETERS = 40
_MOST_ROUNDS = 8
# The rounds end once the misfit is this small, or more than this share of the last round's.
_SMALL_MISFIT, _STALLED = 0.5, 0.85


def suits_a_bend(peaks: Peaks) -> bool:
    """Say whether there is one trusted peak, in too many dimensions for a mixture to follow it."""
    count, size = peaks.mixture.means.shape
    return peaks.trusted and count == 1 and MOST_DIFFERENCED < size <= _MOST_PARAMETERS


class BendState(NamedTuple):
    bend: Bend
    # These are all the draws so far, and the log posterior at each.
    position: np.ndarray
    heights: np.ndarray
    # This is the mean absolute error of the log density, at the last round's draws.
    misfit: float = math.inf
    rounds: int = 0
    ended: bool = False


@dataclass
class Bending:
    log_posterior: Callable[[np.ndarray], np.ndarray]
    # This is Laplace's approximation at the only peak.
    peak: Mixture
    seed: Seed
    draws: int

    @property
    def straight_peak(self) -> Mixture:
        size = self.peak.means.shape[1]
        return Mixture.single(np.zeros(size), np.eye(size))

    def init(self) -> BendState:
        return BendState(Bend.of_gaussian(*self.peak.moments()), self.peak.means[:0], np.zeros(0))

    def progress(self, state: BendState) -> tuple[int, int, str]:
        return _MOST_ROUNDS if state.ended else state.rounds, _MOST_ROUNDS, ""

    def step(self, state: BendState) -> BendState:
        straight = self.straight_peak.draw(
            self.seed.child("round", state.rounds).generator(), self.draws
        )
        position, log_jacobian = state.bend.bent(straight)
        heights = self.log_posterior(position)
        if not (alive := np.isfinite(heights)).any():
            return state._replace(ended=True)
        # The ESS would not do here. It is high while no draw has reached the ridge's ends.
        errors = (heights + log_jacobian + (straight**2).sum(axis=1) / 2)[alive]
        misfit = float(np.abs(errors - np.median(errors)).mean())
        ended = misfit < _SMALL_MISFIT or _STALLED * state.misfit < misfit < 4 * _SMALL_MISFIT
        position = np.concatenate([state.position, position[alive]])
        heights = np.concatenate([state.heights, heights[alive]])
        bend = state.bend.refitted(position, heights)
        return BendState(bend, position, heights, misfit, state.rounds + 1, ended)
