"""An unbiased estimate of a panel's likelihood, given the shared parameters alone.

Each unit's factor is a mean over draws of its own parameters, weighed by prior x estimated
likelihood / proposal (Tran, Scharth, Pitt and Kohn 2013). One of those draws is kept, by its
weight. That is exact for the same reason as a path from a particle filter is.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxssm.filters.estimation.estimator import Estimate
from jaxssm.filters.estimation.panel import PanelEstimator, summed
from jaxssm.filters.protocol import Filter
from jaxssm.inference.panels.unit_proposal import Sites, UnitDraws, proposed
from jaxssm.models.shared.process import Process
from jaxssm.priors.joint import Priors
from jaxssm.runtime.arrays import Array, take
from jaxssm.runtime.execution.layout import Devices
from jaxssm.runtime.random.streams import Seed

# This bounds the memory of one call.
_MOST_UNIT_RUNS = 2**21


class Weighed(NamedTuple):
    """The units' own draws, and their filters' results. All have the axes (runs, draws, units)."""

    draws: UnitDraws
    estimate: Estimate

    @property
    def log_weights(self) -> np.ndarray:
        return self.draws.log_ratio + self.estimate.loglik


@dataclass(frozen=True)
class UnitIntegral:
    """It stands in for an `Estimator` whose rows are the units, and whose `params` are positions.

    In the place of particles it returns the values that it kept, of the shape (runs, units, size).
    """

    filters: PanelEstimator
    priors: Priors
    sites: Sites
    # The draws of each unit's own parameters in one estimate.
    draws: int
    runs: int
    resumable: bool = True

    @functools.cached_property
    def _panel(self) -> PanelEstimator:
        return self.filters.using(self.filter, self.runs * self.draws)

    def using(self, filter: Filter, runs: int | None = None) -> "UnitIntegral":
        return dataclasses.replace(self, filters=self.filters.using(filter), runs=runs or self.runs)

    @property
    def filter(self) -> Filter:
        return self.filters.filter

    @property
    def process(self) -> Process:
        return self.filters.process

    @property
    def devices(self) -> Devices:
        return self.filters.devices

    @property
    def length(self) -> int:
        return len(self.filters.rows)

    @property
    def is_noisy(self) -> bool:
        return self.filter.is_noisy(self.process) or bool(self.priors.unit_entries)

    @property
    def can_grow(self) -> bool:
        return self.filter.can_grow(self.process)

    @property
    def runs_per_block(self) -> int:
        return -(-self._panel.units[0].runs_per_block // self.draws)

    @property
    def state_bytes(self) -> int:
        return self.blank(1)[0].nbytes

    def blank(self, runs: int) -> list[Array]:
        size = sum(math.prod(entry.shape) for entry in self.priors.unit_entries)
        return [np.zeros((runs, self.length, size))]

    def run(
        self, seed: Seed, params: Mapping[str, Array], runs: int, stop: int | None = None
    ) -> tuple[Estimate, list[Array]]:
        return self.resume(seed, params, self.blank(runs), 0, stop or self.length)

    def resume(
        self, seed: Seed, params: Mapping[str, Array], kept: list[Array], first: int, stop: int
    ) -> tuple[Estimate, list[Array]]:
        """Estimates the likelihood of the units from `first` up to `stop`."""
        position, values, parts = params["position"], kept[0].copy(), []
        most = max(1, _MOST_UNIT_RUNS // (self.draws * self.length))
        for start in range(0, len(position), most):
            key, runs = seed.child("part", start), np.s_[start : start + most]
            found = self.weighed(key, position[runs], first, stop)
            values[runs, first:stop] = self._kept(key.child("kept"), found)
            parts.append(summed(self._by_unit(found), first))
        return Estimate(*map(np.concatenate, zip(*parts, strict=True))), [values]

    def weighed(self, seed: Seed, position: np.ndarray, first: int, stop: int) -> Weighed:
        """Draws the own parameters of these units at each position, and runs a filter for each."""
        repeated, count = np.repeat(position, self.draws, axis=0), len(position) * self.draws
        draws = proposed(
            self.priors, take(self.sites, np.s_[first:stop]), repeated, seed.child("own")
        )
        shared = take(self.priors.values(position), np.arange(count) // self.draws)
        params = [
            bound.params(shared | take(draws.values, np.s_[:, unit]), count)
            for unit, bound in enumerate(self.filters.bound.units[first:stop])
        ]
        estimate = self._panel.by_unit(seed, params, count, first)
        grouped = np.arange(count).reshape(-1, self.draws)
        by_run = Estimate(*(field.T for field in estimate))
        return take(Weighed(draws, by_run), grouped)

    def _by_unit(self, found: Weighed) -> Estimate:
        """Averages over the draws, which gives arrays of the shape (units, runs)."""
        loglik, estimate = (
            logsumexp(found.log_weights, axis=1) - math.log(self.draws),
            found.estimate,
        )
        by_run = Estimate(
            earlier=np.zeros_like(loglik),
            last=loglik,
            given_up=estimate.given_up.sum(axis=1),
            failure=estimate.failure.max(axis=1),
            dead_row=np.where(np.isfinite(loglik), -1, 0),
            events=estimate.events.sum(axis=1),
            notices=estimate.notices.min(axis=1),
        )
        return Estimate(*(field.T for field in by_run))

    def _kept(self, seed: Seed, found: Weighed) -> np.ndarray:
        """Picks one draw for each run and unit, by its weight."""
        shape = found.log_weights.shape
        chosen = (found.log_weights + seed.generator().gumbel(size=shape)).argmax(axis=1)
        parts = [
            found.draws.values[entry.name].reshape(*shape, -1) for entry in self.priors.unit_entries
        ]
        values = np.concatenate([np.zeros((*shape, 0)), *parts], axis=-1)
        return np.take_along_axis(values, chosen[:, None, :, None], axis=1)[:, 0]
