"""What the online samplers share: each particle carries its parameters, and no row is revisited."""

import abc
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from jaxssm.data.table import Data
from jaxssm.filters.auxiliary.filter import Auxiliary
from jaxssm.filters.bootstrap import Bootstrap
from jaxssm.filters.estimation.estimator import Estimator
from jaxssm.filters.kalman import Kalman
from jaxssm.filters.protocol import Filter
from jaxssm.inference.shared import weights
from jaxssm.inference.shared.checkpoint import from_plain, to_plain
from jaxssm.inference.shared.driver import drive
from jaxssm.inference.shared.failures import FailureCounts
from jaxssm.inference.shared.problem import Problem
from jaxssm.models.shared.process import Process
from jaxssm.observations.bridge import Bridge
from jaxssm.presentation.labels import time_index
from jaxssm.results.posterior import Posterior
from jaxssm.runtime.arrays import Tree, take
from jaxssm.runtime.errors import ModelError, one_of
from jaxssm.runtime.execution.layout import DeviceRequest, check_fits
from jaxssm.runtime.random.streams import Key, Seed


class OnlineState(NamedTuple):
    # What each particle knows of the parameters.
    parameter_state: np.ndarray
    particle_states: list[np.ndarray]
    log_weights: np.ndarray
    # The particle at t0 that each descends from.
    ancestors: np.ndarray
    row: int
    log_evidence: float
    history: dict[str, np.ndarray]
    failures: FailureCounts


def single_filter(process: Process, proposal: str | None) -> Filter:
    """Return a filter of one particle, guided by default where a column is observed exactly."""
    if proposal is None:
        bridge = process.bridge()
        if process.linear_gaussian:
            return Kalman()
        guided = isinstance(bridge, Bridge) and any(target.exact for target in bridge.targets)
        proposal = "linear" if guided else "bootstrap"
    one_of("proposal", proposal, ("bootstrap", "linear", "ratio"))
    if columns := process.without_density():
        raise ModelError(
            f"This method needs a density for {columns[0]!r}. Use smc2 or pmmh, with ABC."
        )
    return Bootstrap(1) if proposal == "bootstrap" else Auxiliary(1, proposal)


@dataclass
class Online(abc.ABC):
    """A particle filter over states and parameters jointly, with one particle for each draw."""

    problem: Problem
    seed: Seed
    draws: int
    proposal: str | None
    method: ClassVar[str]

    def __post_init__(self) -> None:
        self.estimator = self.build(single_filter(self.problem.process, self.proposal))
        size = 6 * self.estimator.state_bytes + 100 * self.problem.priors.size
        check_fits(self.draws * size, f"{self.draws:,} draws", "Ask for fewer.")

    def build(self, filter: Filter) -> Estimator:
        """Make the estimator that moves every particle across a row."""
        return self.problem.estimator(filter, self.draws, resumable=True)

    @abc.abstractmethod
    def first_parameter_state(self) -> np.ndarray:
        """Return what each particle knows of the parameters before any data."""

    @abc.abstractmethod
    def values(self, seed: Seed, parameter_state: np.ndarray) -> dict[str, np.ndarray]:
        """Return or draw each particle's parameters, on the natural scale."""

    @abc.abstractmethod
    def finish(self, state: OnlineState) -> tuple[float, list[str], str | None]:
        """Return the result's ESS, its warnings, and why it is approximate, if it is."""

    def after_resampling(self, seed: Seed, parameter_state: np.ndarray) -> np.ndarray:
        """Rejuvenate the resampled parameter states. By default they stay as they are."""
        return parameter_state

    def after_moving(self, parameter_state: np.ndarray, state: Tree) -> np.ndarray:
        """Update the parameter states from the new latent states. By default nothing changes."""
        return parameter_state

    def init(self) -> OnlineState:
        particle_states, count = self.estimator.blank(self.draws), self.draws
        return OnlineState(
            self.first_parameter_state(),
            particle_states,
            np.zeros(count),
            np.arange(count),
            0,
            0.0,
            {},
            FailureCounts(),
        )

    def progress(self, state: OnlineState) -> tuple[int, int, str]:
        return state.row, len(self.problem.data), ""

    def step(self, state: OnlineState) -> OnlineState:
        """Resample if the ESS is under half, then move and reweight the particles by one row."""
        seed, row = self.seed.child("row", state.row), state.row
        parameter_state, particle_states, log_weights, ancestors = state[:4]
        if weights.effective_size(log_weights) < self.draws / 2:
            ancestor_indices = weights.systematic(seed.child("parents").generator(), log_weights)
            parameter_state, particle_states, ancestors = take(
                (parameter_state, particle_states, ancestors), ancestor_indices
            )
            parameter_state = self.after_resampling(seed.child("jitter"), parameter_state)
            log_weights = np.zeros(self.draws)
        params = self.problem.bound.params(
            self.values(seed.child("values"), parameter_state), self.draws
        )
        estimate, particle_states = self.estimator.resume(
            seed, params, particle_states, row, row + 1
        )
        if not np.isfinite(log_weights + estimate.loglik).any():
            tried = f"with any of {self.draws:,} particles, though more draws or smc2 might"
            raise self.problem.impossible(row, tried, FailureCounts().including(estimate))
        parameter_state = self.after_moving(parameter_state, self.estimator.state(particle_states))
        log_weights, log_factor = weights.reweighted(log_weights, estimate.loglik)
        log_evidence = state.log_evidence + log_factor
        summary = {
            "ess": weights.effective_size(log_weights),
            "lineages": 1 / np.sum(np.bincount(ancestors, weights.normalised(log_weights)) ** 2),
            "log_evidence": log_evidence,
            **weights.describe(
                self.problem.labelled(self.values(seed.child("report"), parameter_state)),
                log_weights,
            ),
        }
        history, failures = (
            weights.extended(state.history, summary),
            state.failures.including(estimate),
        )
        return OnlineState(
            parameter_state,
            particle_states,
            log_weights,
            ancestors,
            row + 1,
            log_evidence,
            history,
            failures,
        )

    def run(self, progress: bool | None, state: OnlineState | None = None) -> Posterior:
        """Filter the remaining rows, from `state` or from the start, and build the result."""
        state = drive(self, lambda: state or self.init(), self.method, progress)
        chosen = weights.shuffled(self.seed.child("result"), state.log_weights)
        data = self.problem.data
        ess, warnings, approximation = self.finish(state)
        history = pd.DataFrame(state.history, time_index(data.times, data.dated))
        settings = {
            n: v
            for n, v in vars(self).items()
            if n in self.__dataclass_fields__ and n not in ("problem", "seed")
        }
        return self.problem.posterior(
            self.method,
            take(self.values(self.seed.child("values"), state.parameter_state[chosen]), np.newaxis),
            None,
            state.failures,
            {"ess": float(ess), "lineages": float(state.history["lineages"][-1])},
            warnings,
            {"state": to_plain(state), "settings": settings},
            approximation,
            update=self.update,
            log_evidence=state.log_evidence,
            history=history.drop(columns="log_evidence") if approximation else history,
        )

    @classmethod
    def update(
        cls,
        posterior: Posterior,
        key: Key,
        data: Data,
        progress: bool | None,
        devices: DeviceRequest,
    ) -> Posterior:
        """Continue a result of this sampler over the new rows of `data`."""
        saved: Mapping[str, Any] = posterior.continuation.saved
        sampler = cls(
            Problem.continuing(posterior, data, devices), Seed.of(key), **saved["settings"]
        )
        return sampler.run(progress, from_plain(OnlineState, saved["state"]))
