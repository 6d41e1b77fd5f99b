"""Judging where an optimiser's starts ended: which is best, and whether it is a maximum."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxssm.data.table import Data
from jaxssm.filters.estimator import Estimator
from jaxssm.filters.tuning import exact_filter
from jaxssm.inference.bounds import Bounds
from jaxssm.inference.problem import Troubles, impossible
from jaxssm.models.binding import Bound
from jaxssm.runtime.random import Seed

_REPEATS = 64
_NUDGE = 0.02


class Verdict(NamedTuple):
    # Per start: the log-likelihood at its end, and that estimate's standard error.
    scores: np.ndarray
    errors: np.ndarray
    best: int
    loglik: float
    error: float
    warnings: list[str]


@dataclass
class Judge:
    bound: Bound
    data: Data
    space: Bounds
    estimator: Estimator
    seed: Seed
    troubles: Troubles

    def verdict(self, ends: np.ndarray, unsettled: np.ndarray) -> Verdict:
        scores, errors = self._scores("ranking", ends)
        best = int(scores.argmax())
        # The winner's own score is flattered by having won, so it is estimated again.
        (loglik,), (error,) = self._scores("result", ends[[best]])
        warnings = self.troubles.warnings(self.bound.process)
        if unsettled[best]:
            warnings.append("The optimiser was still climbing when it stopped. Raise iterations.")
        elif self._is_exact and self._highest_near(ends[best]) > loglik + _NUDGE:
            warnings.append(
                "The optimiser stopped short of a maximum. A hazard that jumps as the state "
                "changes misleads its gradient: make that hazard smooth."
            )
        elif len(ends) > 1 and np.sort(scores)[-2] < scores[best] - 1 - 4 * error:
            warnings.append(
                "No two starts reached the same maximum, so there may be a higher one. Run mle "
                "again from this result, with more starts or iterations."
            )
        return Verdict(scores, errors, best, float(loglik), float(error), warnings)

    @property
    def _is_exact(self) -> bool:
        return self.estimator.filter == exact_filter(self.bound.process)

    def _highest_near(self, position: np.ndarray) -> float:
        steps = np.eye(len(position))
        nearby = position + _NUDGE * np.concatenate([0 * steps[:1], steps, -steps])
        return self._scores("nearby", nearby)[0].max()

    def _scores(self, label: str, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log of the mean estimate at each position, and its standard error."""
        repeats = 1 if self._is_exact else _REPEATS
        repeated = np.repeat(positions, repeats, axis=0)
        params = self.bound.params(self.space.values(repeated), len(repeated))
        found, _ = self.estimator.run(self.seed.child(label), params, len(repeated))
        self.troubles = self.troubles.including(found)
        logs = found.loglik.reshape(-1, repeats)
        if not np.isfinite(logs).any():
            row, troubles = found.dead_row.max(), Troubles().including(found)
            raise impossible(self.data, self.bound.process, row, "from any start", troubles)
        means = logsumexp(logs, axis=1) - math.log(repeats)
        ratios = np.exp(logs - np.where(np.isfinite(means), means, 0)[:, None])
        return means, ratios.std(axis=1, ddof=int(repeats > 1)) / math.sqrt(repeats)
