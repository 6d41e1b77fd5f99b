"""Parameters as particles, kept diverse by jitter (Liu and West 2001)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxssm.data.table import Data
from jaxssm.inference.shared.online import Online, OnlineState
from jaxssm.inference.shared.problem import Problem
from jaxssm.inference.shared.proposal import Proposal
from jaxssm.inference.shared.weights import collapsed
from jaxssm.models.shared.model import Model
from jaxssm.results.posterior import Posterior
from jaxssm.runtime.errors import number_between, one_of, quoted, whole_number
from jaxssm.runtime.execution.layout import DeviceRequest
from jaxssm.runtime.random.streams import Key, Seed


@dataclass
class LiuWest(Online):
    """A particle's parameter state is its position."""

    bandwidth: float
    shrink: bool
    method: ClassVar[str] = "liu_west"

    def first_parameter_state(self) -> np.ndarray:
        return self.problem.priors.sample(self.seed.child("prior"), self.draws)

    def values(self, seed: Seed, parameter_state: np.ndarray) -> dict[str, np.ndarray]:
        return self.problem.priors.values(parameter_state)

    def after_resampling(self, seed: Seed, parameter_state: np.ndarray) -> np.ndarray:
        """Jitter to mean + a (position - mean) + h noise, with a = sqrt(1 - h^2) if shrinking."""
        fitted = Proposal.fit(parameter_state)
        shrinkage = math.sqrt(1 - self.bandwidth**2) if self.shrink else 1.0
        noise = fitted.noise(seed.generator(), (len(parameter_state),))
        return fitted.mean + shrinkage * (parameter_state - fitted.mean) + self.bandwidth * noise

    def finish(self, state: OnlineState) -> tuple[float, list[str], str | None]:
        # Jitter hides copies without replacing what was lost, so only lineages count.
        sizes, ess, warnings = state.history["ess"], state.history["lineages"][-1], []
        frozen = self.problem.process.read_at_start.intersection(self.problem.priors.names)
        if frozen and (sizes[:-1] < self.draws / 2).any():
            warnings.append(
                f"liu_west cannot learn {quoted(sorted(frozen))} properly: jitter does not reach "
                "what the start uses or an event sets. Use smc2."
            )
        if collapsed(min(ess, sizes.min()), self.draws):
            warnings.append(
                f"The particles have degenerated: they descend from about {ess:.1f} independent "
                f"ones, and the ESS fell to {sizes.min():.1f} at row {sizes.argmin() + 1}, so the "
                "posterior may be off centre and too narrow. Raise draws, or use smc2."
            )
        return (
            ess,
            warnings,
            "liu_west is approximate, since it jitters the parameters, and gives no evidence.",
        )


def liu_west(
    key: Key,
    model: Model,
    data: Data,
    priors: Mapping[str, Any],
    *,
    draws: int = 50_000,
    bandwidth: float | str = 0.04,
    shrink: bool = True,
    proposal: str | None = None,
    progress: bool | None = None,
    devices: DeviceRequest = None,
) -> Posterior:
    """Learn any parameters online, in one pass, approximately.

    After each resampling the parameters are jittered on the unconstrained scale.

    Args:
        key: An integer seed or a JAX key.
        model: The model.
        data: The observations.
        priors: A NumPyro distribution for each unknown parameter. A plain number fixes a parameter.
        draws: The number of particles, which is also the number of draws returned.
        bandwidth: The jitter's sd as a share of the parameters' own, from 0 to 1, or "silverman"
            for Silverman's rule.
        shrink: Whether to pull the parameters to their mean first, which keeps their variance.
        proposal: How the states are proposed, as for `storvik`.
        progress: Whether to show a progress bar. With None it shows on a terminal or in a notebook.
        devices: The devices that share the work: a number of them, "all", or a list of JAX devices.
            None uses the default device.

    Returns:
        An approximate `Posterior` with a history by row, and no evidence.

    References:
        Liu and West (2001). Combined parameter and state estimation in simulation-based filtering.
            In Sequential Monte Carlo Methods in Practice, Springer.
    """
    problem, draws = Problem(model, data, priors, devices), whole_number("draws", draws, 10)
    if isinstance(bandwidth, str):
        one_of("bandwidth", bandwidth, ("silverman",))
        size = problem.priors.size
        bandwidth = (4 / ((size + 2) * draws)) ** (1 / (size + 4))
    width = number_between("bandwidth", bandwidth, 0, 1)
    return LiuWest(problem, Seed.of(key), draws, proposal, width, bool(shrink)).run(progress)
