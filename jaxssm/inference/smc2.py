"""SMC² (Chopin, Jacob and Papaspiliopoulos 2013): every parameter particle carries a filter."""

import contextlib
import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.stats import rankdata

from jaxssm.data.table import Data
from jaxssm.filters import tuning
from jaxssm.filters.estimator import Estimate, Estimator
from jaxssm.filters.protocol import Filter
from jaxssm.inference import metropolis, sizing, weights
from jaxssm.inference.driver import Checkpoint, drive, from_plain, to_plain
from jaxssm.inference.metropolis import Proposal, Walkers
from jaxssm.inference.problem import Problem, Troubles
from jaxssm.inference.sizing import Choice
from jaxssm.models.model import Model
from jaxssm.results.diagnostics import distinct_size
from jaxssm.results.labels import time_index
from jaxssm.results.posterior import UPDATERS, Posterior
from jaxssm.results.records import is_whole, record, restore
from jaxssm.runtime.arrays import take
from jaxssm.runtime.errors import DataError, ModelError, whole_number
from jaxssm.runtime.layout import check_fits
from jaxssm.runtime.random import Seed

PILOT_DRAWS = 256
_MOST_MOVES, _PILOT_MOVES = 15, 5
_MOST_TEMPERINGS = 60
# Moves go on until no parameter's ranks are more correlated than this with where they began.
_MEMORY = 0.4
_LOW_ACCEPTANCE = 0.2
_FEW_SURVIVORS = 20


class Population(NamedTuple):
    walkers: Walkers
    log_weights: np.ndarray
    # The number of rows taken in.
    row: int
    choice: Choice
    restarts: int
    log_evidence: float
    independent_share: float
    history: dict[str, np.ndarray]
    troubles: Troubles
    # The lowest ESS at any point, and the most of their past that moves left in the draws.
    lowest_ess: float
    memory: float


@dataclass
class Smc2:
    problem: Problem
    seed: Seed
    # The filters to choose among, at their starting sizes.
    filters: tuple[Filter, ...]
    draws: int
    max_particles: int = tuning.MAX_PARTICLES
    # Whether a noisy filter grows. One whose runs all die grows regardless.
    grows: bool = True
    most_moves: int = _MOST_MOVES
    _estimators: dict[Choice, Estimator] = field(default_factory=dict, init=False)

    def estimator(self, choice: Choice) -> Estimator:
        if choice not in self._estimators:
            estimator = self.problem.estimator(choice.of(self.filters), self.draws, resumable=True)
            what = f"{self.draws:,} draws of {choice.particles:,} particles"
            check_fits(
                5 * self.draws * estimator.cloud_bytes, what, "Lower draws or max_particles."
            )
            self._estimators[choice] = estimator
        return self._estimators[choice]

    def init(self) -> Population:
        return self.fresh(Choice(0, self.filters[0].particles), 0, Troubles())

    def fresh(self, choice: Choice, restarts: int, troubles: Troubles) -> Population:
        """A larger filter starts again from the prior.

        Swapping it in and reweighting by new / old estimate is biased where estimates can be 0.
        """
        clouds = self.estimator(choice).blank(self.draws)
        position = self.problem.priors.sample(self.seed.child("prior", restarts), self.draws)
        zeros = np.zeros(self.draws)
        walkers = Walkers(position, self.problem.priors.evaluate(position)[1], zeros, zeros, clouds)
        return Population(
            walkers, zeros, 0, choice, restarts, 0.0, 0.85, {}, troubles, self.draws, 0.0
        )

    def position(self, state: Population) -> tuple[int, int, str]:
        return state.row, len(self.problem.data), f"{state.choice.particles} particles"

    def step(self, state: Population) -> Population:
        """Take in one row, or else start again with a better filter."""
        seed, old = (
            self.seed.child("restart", state.restarts).child("row", state.row),
            state.walkers,
        )
        estimator, stop = self.estimator(state.choice), state.row + 1
        found, clouds = estimator.resume(
            seed, self.problem.params(old.position), old.clouds, state.row, stop
        )
        walkers = old._replace(earlier=old.earlier + old.last, last=found.loglik, clouds=clouds)
        state = state._replace(walkers=walkers, row=stop, troubles=state.troubles.including(found))
        if larger := self._rescue(state, seed, found):
            return self.fresh(larger, state.restarts + 1, state.troubles)

        power, rates, ess = 0.0, [], float(self.draws)
        for tempering in range(_MOST_TEMPERINGS + 1):
            gain = 1 - power if tempering == _MOST_TEMPERINGS else _largest_gain(state, 1 - power)
            power = 1.0 if gain == 1 - power else power + gain
            log_weights, log_factor = weights.reweighted(
                state.log_weights, gain * state.walkers.last
            )
            size = weights.effective_size(log_weights)
            state = state._replace(
                log_weights=log_weights, log_evidence=state.log_evidence + log_factor
            )
            ess = min(ess, size)
            if power < 1 or size < self.draws / 2:
                state, accepted, larger = self._move(
                    state, seed.child("tempering", tempering), power
                )
                rates += accepted
                if larger:
                    return self.fresh(larger, state.restarts + 1, state.troubles)
            if power == 1:
                break
        row: dict[str, Any] = {
            "ess": ess,
            "acceptance": np.mean(rates) if rates else np.nan,
            "moves": len(rates),
            "particles": state.choice.particles,
            "log_evidence": np.nan if estimator.filter.approximation else state.log_evidence,
            **weights.describe(
                self.problem.priors.values(state.walkers.position), state.log_weights
            ),
        }
        return state._replace(
            history=weights.extended(state.history, row), lowest_ess=min(state.lowest_ess, ess)
        )

    def _move(
        self, state: Population, seed: Seed, power: float
    ) -> tuple[Population, list[float], Choice | None]:
        """Resample, and move until the copies forget their parents or the filter must grow."""
        # Lets a cloud spread out again even from a single survivor.
        few = weights.effective_size(state.log_weights) < _FEW_SURVIVORS
        least_variance = state.walkers.position.var(axis=0) * (1e-3 if few else 0)
        walkers = take(state.walkers, weights.systematic(seed.generator(), state.log_weights))
        began, share, troubles, rates = (
            walkers.position,
            state.independent_share,
            state.troubles,
            [],
        )
        unchecked, larger = self.grows, None
        for move in range(self.most_moves):
            proposal = Proposal.fit(walkers.position, share, least_variance)
            key, estimator = seed.child("move", move), self.estimator(state.choice)
            walkers, info = metropolis.step(
                self.problem, estimator, key, walkers, proposal, state.row, power
            )
            share, troubles = (
                metropolis.better_share(info.independent, info.jump),
                troubles.including(info.estimate),
            )
            rates.append(float(info.accepted.mean()))
            state, memory = state._replace(walkers=walkers), _memory(began, walkers.position)
            if unchecked and rates[-1] < _LOW_ACCEPTANCE:
                unchecked, larger = False, self._quieter(state, seed.child("noise"), power)
            if larger or memory < _MEMORY:
                break
        state = state._replace(memory=max(state.memory, memory))
        return (
            state._replace(
                log_weights=np.zeros(self.draws), independent_share=share, troubles=troubles
            ),
            rates,
            larger,
        )

    def _quieter(self, state: Population, seed: Seed, power: float) -> Choice | None:
        points = self.problem.params(state.walkers.position[seed.generator().choice(self.draws, 8)])
        return sizing.quieter(
            self.estimator(state.choice),
            self.filters,
            seed,
            points,
            self.max_particles,
            state.row,
            power,
        )

    def _rescue(self, state: Population, seed: Seed, found: Estimate) -> Choice | None:
        """A filter that gets past a row which nearly every run of this one died at."""
        before, alive = state.log_weights, np.isfinite(found.loglik)
        survivors = weights.effective_size(np.where(alive, before, -np.inf))
        if survivors >= min(_FEW_SURVIVORS, self.draws / 10):
            return None
        estimator, larger = self.estimator(state.choice), None
        tried = f"at any of {self.draws:,} sets of parameters"
        # More particles are no cure for a fault or an exhausted budget.
        if (found.trouble[~alive & np.isfinite(before)] == 0).any():
            points = self.problem.params(
                state.walkers.position[weights.systematic(seed.generator(), before, 64)]
            )
            larger, most = sizing.surviving(
                estimator, self.filters, seed, points, self.max_particles, state.row, survivors > 0
            )
            tried += f", with up to {most:,} particles each" * (most > 1)
        if not survivors and not larger:
            raise self.problem.impossible(state.row - 1, tried, Troubles().including(found))
        return larger

    def sample(self, state: Population, count: int | None = None) -> Walkers:
        """Equally weighted, in random order, and without their clouds."""
        generator = self.seed.child("result").generator()
        chosen = generator.permutation(weights.systematic(generator, state.log_weights, count))
        return take(state.walkers._replace(clouds=[]), chosen)

    def result(self, state: Population) -> Posterior:
        walkers, data, warnings = self.sample(state), self.problem.data, []
        ess = distinct_size(walkers.position)
        advice = (
            f"The hardest row was row {state.history['ess'].argmin() + 1}. If it is an outlier, "
            "observe through a heavy-tailed law such as StudentT. Otherwise raise draws or "
            "max_particles."
        )
        if state.lowest_ess < min(_FEW_SURVIVORS, self.draws / 10):
            warnings.append(
                f"The cloud of parameters collapsed to an ESS of {state.lowest_ess:.1f}, so the "
                f"evidence is unreliable and the draws may miss part of the posterior. {advice}"
            )
        if ess < self.draws / 20 or state.memory > 0.8:
            warnings.append(
                "The moves were stuck, so the evidence is unreliable and the draws may spread "
                f"too little. They are worth at most {ess:.0f} independent ones. {advice}"
            )
        moved = state.history["moves"] > 0
        return self.problem.posterior(
            "smc2",
            take(self.problem.priors.values(walkers.position), np.newaxis),
            state.choice.of(self.filters),
            state.troubles,
            {
                "ess": ess,
                "acceptance": float(state.history["acceptance"][moved][-1])
                if moved.any()
                else np.nan,
                "moves": int(state.history["moves"].sum()),
                "restarts": state.restarts,
            },
            warnings,
            {
                "state": to_plain(state),
                "filters": record(self.filters),
                "max_particles": self.max_particles,
            },
            log_evidence=state.log_evidence,
            history=pd.DataFrame(state.history, time_index(data.times, data.dated)),
            sample_stats={"loglik": (walkers.earlier + walkers.last)[None]},
        )


def _largest_gain(state: Population, most: float) -> float:
    """How much of the last row can come in before the survivors' ESS halves."""
    alive = np.isfinite(state.log_weights + state.walkers.last)
    log_weights, last = state.log_weights[alive], state.walkers.last[alive]
    floor = weights.effective_size(log_weights) / 2

    def spare(log_gain: float) -> float:
        return weights.effective_size(log_weights + np.exp(log_gain) * (last - last.max())) - floor

    return (
        most
        if spare(np.log(most)) >= 0
        else float(np.exp(brentq(spare, -50 - np.log1p(np.ptp(last)), np.log(most), xtol=1e-2)))
    )


def _memory(began: np.ndarray, now: np.ndarray) -> float:
    a, b = (rankdata(x, axis=0) - (len(x) + 1) / 2 for x in (began, now))
    scale = np.sqrt((a * a).sum(0) * (b * b).sum(0))
    return float(np.divide((a * b).sum(0), scale, out=np.ones(len(scale)), where=scale > 0).max())


def pilot(
    sampler: Smc2, progress: bool | None, checkpoint: Checkpoint | None
) -> tuple[Population, Walkers]:
    """A small run, and its draws, which show where the posterior lies."""

    def run(label: str, draws: int) -> tuple[Population, Walkers]:
        seed = sampler.seed.child(label)
        small = dataclasses.replace(sampler, seed=seed, draws=draws, most_moves=_PILOT_MOVES)
        state = drive(small, small.init, label, progress, checkpoint)
        return state, small.sample(state, PILOT_DRAWS)

    # The data may only seem impossible, where little of the priors' mass can produce them.
    with contextlib.suppress(DataError):
        return run("pilot", PILOT_DRAWS)
    return run("larger pilot", max(sampler.draws, 16 * PILOT_DRAWS))


def smc2(
    key: Any,
    model: Model,
    data: Data,
    priors: Mapping[str, Any],
    *,
    filter: Filter | None = None,
    draws: int = 2000,
    max_particles: int = tuning.MAX_PARTICLES,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Any = None,
) -> Posterior:
    """The posterior and the evidence, by taking in the data row by row. It needs no tuning.

    With `filter=None` and over 512 `draws`, a small pilot run picks the filter and its size. A
    filter that proves too noisy, a given one too, grows up to `max_particles`. Each size compiles
    anew.
    """
    seed, draws = Seed.of(key), whole_number("draws", draws, 10)
    most, problem = (
        whole_number("max_particles", max_particles),
        Problem(model, data, priors, devices),
    )
    filters = sizing.offered(problem.process, filter, most)
    sampler = Smc2(problem, seed, filters, draws, most)
    estimator = sampler.estimator(Choice(0, filters[0].particles))
    call = {
        "sampler": "smc2",
        "key": seed.words,
        "filter": filter,
        "draws": draws,
        "max_particles": most,
    }
    saved = None if checkpoint is None else Checkpoint(checkpoint, problem, call)

    def start() -> Population:
        if filter is not None or not sizing.can_grow(estimator) or draws <= 2 * PILOT_DRAWS:
            return sampler.init()
        state, walkers = pilot(sampler, progress, saved)
        points = problem.params(walkers.position[:8])
        choice, _ = sizing.best(
            sampler.estimator(state.choice), filters, seed.child("tuning"), points, most
        )
        return sampler.fresh(choice, 0, Troubles())

    return sampler.result(drive(sampler, start, "smc2", progress, saved))


def _update(
    posterior: Posterior, key: Any, data: Data, progress: bool | None, devices: Any
) -> Posterior:
    problem, saved = Problem.continuing(posterior, data, devices), posterior._resume
    if not is_whole(saved["filters"]) and posterior.filter is None:
        raise ModelError(
            "update needs the filter, whose proposal could not be saved. Use load(path, "
            "filter=...)."
        )
    filters: Any = restore(saved["filters"]) if is_whole(saved["filters"]) else (posterior.filter,)
    state = from_plain(Population, saved["state"])
    sampler = Smc2(problem, Seed.of(key), filters, len(state.log_weights), saved["max_particles"])
    return sampler.result(drive(sampler, lambda: state, "smc2", progress))


UPDATERS["smc2"] = _update
