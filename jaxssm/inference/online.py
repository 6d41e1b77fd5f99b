"""What the online samplers share: parameters ride with the particles, and nothing is refiltered."""

import abc
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from jaxssm.data.table import Data
from jaxssm.filters.auxiliary import Auxiliary
from jaxssm.filters.bootstrap import Bootstrap
from jaxssm.filters.estimator import Estimator
from jaxssm.filters.kalman import Kalman
from jaxssm.filters.protocol import Filter
from jaxssm.inference import weights
from jaxssm.inference.driver import drive, from_plain, to_plain
from jaxssm.inference.problem import Problem, Troubles
from jaxssm.models.bridge import Bridge
from jaxssm.models.protocol import Process
from jaxssm.results.labels import time_index
from jaxssm.results.posterior import Posterior
from jaxssm.runtime.arrays import Tree, take
from jaxssm.runtime.errors import ModelError, one_of
from jaxssm.runtime.layout import check_fits
from jaxssm.runtime.random import Seed


class Swarm(NamedTuple):
    # What each particle knows of the parameters.
    memory: np.ndarray
    clouds: list[np.ndarray]
    log_weights: np.ndarray
    # The particle at t0 that each descends from.
    ancestors: np.ndarray
    row: int
    log_evidence: float
    history: dict[str, np.ndarray]
    troubles: Troubles


def single_filter(process: Process, proposal: str | None) -> Filter:
    """A filter of one particle. By default it is guided where a column is observed exactly."""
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
    problem: Problem
    seed: Seed
    draws: int
    proposal: str | None
    method: ClassVar[str]

    def __post_init__(self) -> None:
        self.estimator = self.build(single_filter(self.problem.process, self.proposal))
        size = 6 * self.estimator.cloud_bytes + 100 * self.problem.priors.size
        check_fits(self.draws * size, f"{self.draws:,} draws", "Ask for fewer.")

    def build(self, filter: Filter) -> Estimator:
        return self.problem.estimator(filter, self.draws, resumable=True)

    @abc.abstractmethod
    def first_memory(self) -> np.ndarray: ...

    @abc.abstractmethod
    def values(self, seed: Seed, memory: np.ndarray) -> dict[str, np.ndarray]:
        """Each particle's parameters."""

    @abc.abstractmethod
    def finish(self, swarm: Swarm) -> tuple[float, list[str], str | None]:
        """The result's ESS, its warnings, and why it is approximate, if it is."""

    def after_resampling(self, seed: Seed, memory: np.ndarray) -> np.ndarray:
        return memory

    def after_moving(self, memory: np.ndarray, state: Tree) -> np.ndarray:
        return memory

    def init(self) -> Swarm:
        clouds, count = self.estimator.blank(self.draws), self.draws
        return Swarm(
            self.first_memory(), clouds, np.zeros(count), np.arange(count), 0, 0.0, {}, Troubles()
        )

    def position(self, swarm: Swarm) -> tuple[int, int, str]:
        return swarm.row, len(self.problem.data), ""

    def step(self, swarm: Swarm) -> Swarm:
        seed, row = self.seed.child("row", swarm.row), swarm.row
        memory, clouds, log_weights, ancestors = swarm[:4]
        if weights.effective_size(log_weights) < self.draws / 2:
            parents = weights.systematic(seed.child("parents").generator(), log_weights)
            memory, clouds, ancestors = take((memory, clouds, ancestors), parents)
            memory = self.after_resampling(seed.child("jitter"), memory)
            log_weights = np.zeros(self.draws)
        params = self.problem.bound.params(self.values(seed.child("values"), memory), self.draws)
        found, clouds = self.estimator.resume(seed, params, clouds, row, row + 1)
        if not np.isfinite(log_weights + found.loglik).any():
            tried = f"with any of {self.draws:,} particles, though more draws or smc2 might"
            raise self.problem.impossible(row, tried, Troubles().including(found))
        memory = self.after_moving(memory, self.estimator.state(clouds))
        log_weights, log_factor = weights.reweighted(log_weights, found.loglik)
        log_evidence = swarm.log_evidence + log_factor
        seen = {
            "ess": weights.effective_size(log_weights),
            "lineages": 1 / np.sum(np.bincount(ancestors, weights.normalised(log_weights)) ** 2),
            "log_evidence": log_evidence,
            **weights.describe(self.values(seed.child("report"), memory), log_weights),
        }
        history, troubles = weights.extended(swarm.history, seen), swarm.troubles.including(found)
        return Swarm(
            memory, clouds, log_weights, ancestors, row + 1, log_evidence, history, troubles
        )

    def run(self, progress: bool | None, swarm: Swarm | None = None) -> Posterior:
        swarm = drive(self, lambda: swarm or self.init(), self.method, progress)
        chosen = weights.shuffled(self.seed.child("result"), swarm.log_weights)
        data = self.problem.data
        ess, warnings, approximation = self.finish(swarm)
        history = pd.DataFrame(swarm.history, time_index(data.times, data.dated))
        settings = {
            n: v
            for n, v in vars(self).items()
            if n in self.__dataclass_fields__ and n not in ("problem", "seed")
        }
        return self.problem.posterior(
            self.method,
            take(self.values(self.seed.child("values"), swarm.memory[chosen]), np.newaxis),
            None,
            swarm.troubles,
            {"ess": float(ess), "lineages": float(swarm.history["lineages"][-1])},
            warnings,
            {"state": to_plain(swarm), "settings": settings},
            approximation,
            log_evidence=swarm.log_evidence,
            history=history.drop(columns="log_evidence") if approximation else history,
        )

    @classmethod
    def update(
        cls, posterior: Posterior, key: Any, data: Data, progress: bool | None, devices: Any
    ) -> Posterior:
        saved: Mapping[str, Any] = posterior._resume
        sampler = cls(
            Problem.continuing(posterior, data, devices), Seed.of(key), **saved["settings"]
        )
        return sampler.run(progress, from_plain(Swarm, saved["state"]))
