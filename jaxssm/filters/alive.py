"""The alive filter (Del Moral, Jasra, Lee, Yau and Zhang 2015): draw until enough match."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.filters.protocol import Filter, ParticleState, Step, StepInputs, weigh
from jaxssm.filters.resampling import gather, multinomial, unchanged
from jaxssm.models.shared.process import Process
from jaxssm.runtime.arrays import Array, as_float, choose
from jaxssm.runtime.errors import whole_number
from jaxssm.simulators.protocol import is_fault

_DRAWS_PER_PARTICLE = 100


class _Search(NamedTuple):
    """The state of the loop that draws batches of particles until enough match the row."""

    batch: Array
    # This holds the first matches, and the totals so far.
    kept: Step
    matches: Array
    # The weights are divided by this count of draws, which is n - 1 if draw n is match N + 1.
    draws: Array


@dataclass(frozen=True)
class Alive(Filter):
    """The alive filter for exact observations, which draws until enough particles match the row.

    If match N + 1 comes at draw n, the first N matches go on, and the row's likelihood factor is N
    / (n - 1). If the draws run out, the matches found go on, and the estimate stays unbiased.

    Args:
        particles: The number N of matches to keep at each row.
        max_draws: The most draws that one row may take, by default 100 per particle. It must be
            more than `particles`.

    References:
        Del Moral, Jasra, Lee, Yau and Zhang (2015). The alive particle filter and its use in
            particle Markov chain Monte Carlo. Stochastic Analysis and Applications 33.
    """

    max_draws: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_draws is not None:
            self._set(
                max_draws=whole_number("max_draws", self.max_draws, self.particles + 1, 2**30)
            )

    def resized(self, particles: int) -> Self:
        draws = self.max_draws and min(-(-self.max_draws * particles // self.particles), 2**30)
        return type(self)(particles, draws)

    def event_cost(self, process: Process) -> float:
        # Every draw also picks its own ancestor, and each batch waits for its slowest run.
        return 3.0

    def step(self, inputs: StepInputs, particle_state: ParticleState) -> Step:
        """Draws batches until N + 1 particles match, and divides the weights by the draws."""
        wanted, weights = self.particles, jnp.exp(particle_state.log_weights)
        budget = self.max_draws or min(_DRAWS_PER_PARTICLE * wanted, 2**30)
        slots, alive = unchanged(weights), weights.sum(1) > 0

        def searching(search: _Search) -> Array:
            """Returns which runs need more matches and still have draws left."""
            within = search.batch * wanted < budget
            return alive & within & (search.matches <= wanted) & ~is_fault(search.kept.failure)

        def draw_batch(search: _Search) -> _Search:
            """Draws N ancestors, moves them, and puts the matches in the free slots."""
            stream, kept = inputs.stream.branch(search.batch), search.kept
            live = searching(search)[:, None] & (search.batch * wanted + slots < budget)
            ancestor_indices = multinomial(stream.uniforms("parents")[0], weights)
            drawn = ParticleState(
                gather(particle_state.state, ancestor_indices),
                as_float(jnp.where(live, 0, -jnp.inf)),
            )
            moved = inputs.process.advance(stream, drawn.state, inputs.params, inputs.row, live)
            new = weigh(inputs, moved, drawn, ancestor_indices)
            matches = search.matches[:, None] + jnp.cumsum(new.log_weights > -jnp.inf, 1, np.int32)
            # Slot s goes to the draw that brings the matches up to s + 1.
            runs = jnp.arange(len(slots))[:, None]
            taken = jnp.where(new.log_weights > -jnp.inf, matches - 1, wanted)
            source = jnp.full_like(slots, -1).at[runs, taken].set(slots, mode="drop")
            state, log_weights, ancestor_indices = choose(
                source >= 0, gather(new[:3], jnp.maximum(source, 0)), kept[:3]
            )
            failure = jnp.maximum(kept.failure, new.failure)
            given_up, events = kept.given_up + new.given_up, kept.events + new.events
            kept = Step(state, log_weights, ancestor_indices, given_up, failure, events)
            draws = search.draws + jnp.sum(live & (matches <= wanted), axis=1, dtype=np.int32)
            return _Search(search.batch + 1, kept, matches[:, -1], draws)

        zeros = jnp.zeros(len(slots), np.int32)
        empty = Step(
            particle_state.state,
            jnp.full_like(weights, -jnp.inf),
            slots,
            zeros,
            zeros,
            as_float(zeros),
        )
        start = _Search(np.int32(0), empty, zeros, zeros)
        found = lax.while_loop(lambda search: searching(search).any(), draw_batch, start)
        log_draws = jnp.log(as_float(jnp.maximum(found.draws, 1)))[:, None]
        return found.kept._replace(log_weights=found.kept.log_weights - log_draws)
