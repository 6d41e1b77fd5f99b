"""The chemical Langevin equation, by Euler-Maruyama steps that keep amounts non-negative."""

import functools
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxssm.reactions.network import Network
from jaxssm.runtime.arrays import Array, as_float, float_type, total
from jaxssm.runtime.random.streams import Stream
from jaxssm.simulators.protocol import Failure, Scope
from jaxssm.simulators.shared import continuous
from jaxssm.simulators.shared.fixed_step import FixedStep


@dataclass(frozen=True)
class Langevin(FixedStep):
    """The chemical Langevin equation, dx = S h dt + S diag(sqrt(h)) dW, for continuous amounts.

    Here S is the stoichiometry and h holds the hazards. It takes Euler-Maruyama steps that keep the
    amounts non-negative, and suits species that all number in the hundreds or more.

    Args:
        dt: The longest step. The time between two consecutive times is cut into equal steps.
        max_steps: A path that needs more steps than this between two consecutive times is given up,
            with a warning.

    References:
        Gillespie (2000). The chemical Langevin equation. The Journal of Chemical Physics 113.
    """

    discrete: ClassVar[bool] = False

    def internal_state(self, network: Network) -> dict[str, Array]:
        return {_deferred_key(j): np.zeros((), float_type()) for j in range(len(network.reactions))}

    def step(
        self, network: Network, stream: Stream, scope: Scope, size: Array
    ) -> tuple[dict[str, Array], Array]:
        """Fires each reaction h dt + sqrt(h dt) N(0, 1) times, as far as the amounts allow."""
        means = [hazard * size for hazard in continuous.hazards(network, scope)]
        # The noise is one array, so that the generator is compiled once.
        noise = stream.normal(np.arange(len(means))[:, None])
        wanted = [
            jnp.where(mean > 0, mean + jnp.sqrt(mean) * noise[j] + scope[_deferred_key(j)], 0)
            for j, mean in enumerate(means)
        ]
        fired = _limit_to_supply(network, scope, wanted)
        # Noise may run a reaction backwards. Dropping what its products cannot cover would pump
        # it forwards, so that part is set against its next firings.
        state = {_deferred_key(j): jnp.minimum(want - fired[j], 0) for j, want in enumerate(wanted)}
        for name, changes in network.changes.items():
            state[name] = scope[name] + total(c * fired[j] for j, c in enumerate(changes) if c)
        for name in network.species:
            # Rounding leaves a residue of a spent species, which the noise would amplify.
            negligible = 8 * jnp.finfo(float_type()).eps * scope[name]
            state[name] = jnp.where(state[name] < negligible, 0, state[name])
        too_large = ~jnp.isfinite(total(map(jnp.abs, state.values())))
        status = continuous.faults(network, scope, _overshoot)
        return state, Failure.OVERFLOW.first([too_large], status)


def _deferred_key(index: int) -> str:
    """Returns the key of the state that holds a reaction's backward firings not yet made."""
    return f"owed {index}"


def _overshoot(amount: Array) -> Array:
    """Returns how far noise could carry an amount past a limit that its hazards set."""
    return 32 + 4 * jnp.sqrt(amount)


def _limit_to_supply(network: Network, scope: Scope, wanted: list[Array]) -> list[Array]:
    """Scales the firings down wherever together they would take more than there is."""
    limits: list[list[Array]] = [[] for _ in wanted]
    for name in network.species:
        taken = {j: -c * wanted[j] for j, c in enumerate(network.changes[name]) if c}
        demand = total(jnp.maximum(part, 0) for part in taken.values())
        for j, part in taken.items():
            limits[j].append(
                jnp.where((part > 0) & (demand > scope[name]), scope[name] / demand, 1)
            )
    return [
        want * functools.reduce(jnp.minimum, shares, as_float(1))
        for want, shares in zip(wanted, limits, strict=True)
    ]
