"""Storvik's (2002) filter: each particle carries the sufficient statistics of its own path."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from jaxssm.data.table import Data
from jaxssm.filters.estimation.estimator import Estimator
from jaxssm.filters.protocol import Filter
from jaxssm.inference.shared.online import Online, OnlineState
from jaxssm.inference.shared.problem import Problem
from jaxssm.inference.shared.weights import collapsed
from jaxssm.models.reaction_model.conjugacy import Counting, gamma_arguments
from jaxssm.models.shared.model import Model
from jaxssm.results.posterior import Posterior
from jaxssm.runtime.arrays import Tree, repeat
from jaxssm.runtime.errors import whole_number
from jaxssm.runtime.execution.layout import DeviceRequest
from jaxssm.runtime.random.streams import Key, Seed


class Storvik(Online):
    """A particle's parameter state is each Gamma's shape and rate, of shape (2, rates)."""

    method: ClassVar[str] = "storvik"

    def build(self, filter: Filter) -> Estimator:
        """Make an estimator whose states also count each reaction's firings and exposure."""
        problem, priors = self.problem, self.problem.priors
        self.prior = gamma_arguments({name: priors.given[name] for name in priors.names})
        self.counting = Counting.of(problem.process, priors.names)
        # Each row is counted alone and summed here, as a float32 total would lose small terms.
        resets = problem.rows.resets | dict.fromkeys(
            self.counting.keys, np.ones(len(problem.data), bool)
        )
        rows = problem.rows._replace(resets=resets)
        return dataclasses.replace(super().build(filter), process=self.counting.process, rows=rows)

    def first_parameter_state(self) -> np.ndarray:
        return repeat(self.prior, self.draws)

    def values(self, seed: Seed, parameter_state: np.ndarray) -> dict[str, np.ndarray]:
        rates = seed.generator().standard_gamma(parameter_state[:, 0]) / parameter_state[:, 1]
        return dict(zip(self.problem.priors.names, rates.T, strict=True))

    def after_moving(self, parameter_state: np.ndarray, state: Tree) -> np.ndarray:
        """Add the row's firings to the Gammas' shapes, and its exposures to their rates."""
        # A particle that was given up has no weight, but must still be able to draw.
        return parameter_state + np.nan_to_num(self.counting.read(state), posinf=0).clip(0)

    def finish(self, state: OnlineState) -> tuple[float, list[str], str | None]:
        lineages, warnings = state.history["lineages"][-1], []
        if collapsed(lineages, self.draws):
            warnings.append(
                f"The particles have degenerated: their paths descend from about {lineages:.1f} "
                "independent ones, so the posterior may be off centre and too narrow. Raise draws, "
                "or use smc2."
            )
        return lineages, warnings, None


def storvik(
    key: Key,
    model: Model,
    data: Data,
    priors: Mapping[str, Any],
    *,
    draws: int = 50_000,
    proposal: str | None = None,
    progress: bool | None = None,
    devices: DeviceRequest = None,
) -> Posterior:
    """Learn a network's rates online, in one pass. They need Gamma priors and must enter linearly.

    Args:
        key: An integer seed or a JAX key.
        model: The model.
        data: The observations.
        priors: A Gamma distribution for each unknown rate. A plain number fixes a parameter.
        draws: The number of particles, which is also the number of draws returned.
        proposal: "bootstrap", or "linear" or "ratio" as in `Auxiliary`. By default it is "linear"
            where a column is observed exactly.
        progress: Whether to show a progress bar. With None it shows on a terminal or in a notebook.
        devices: The devices that share the work: a number of them, "all", or a list of JAX devices.
            None uses the default device.

    Returns:
        A `Posterior` with the log evidence and a history by row. Its ESS is the number of
            independent lineages, which errs on the low side.

    References:
        Storvik (2002). Particle filters for state-space models with the presence of unknown static
            parameters. IEEE Transactions on Signal Processing.
    """
    problem = Problem(model, data, priors, devices)
    return Storvik(problem, Seed.of(key), whole_number("draws", draws, 10), proposal).run(progress)
