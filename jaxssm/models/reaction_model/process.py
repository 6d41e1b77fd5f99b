"""A reaction network and its simulator, behind the protocol that filters see."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.models.reaction_model.initial import Start
from jaxssm.models.shared.process import Process, scalars
from jaxssm.observations.bridge import Bridge
from jaxssm.observations.rows import Row
from jaxssm.observations.text import View
from jaxssm.reactions.counting import LARGEST_COUNT
from jaxssm.reactions.expressions import names, show
from jaxssm.reactions.network import Network
from jaxssm.runtime.arrays import Array, Tree, as_float, choose, float_type, take
from jaxssm.runtime.random.streams import Stream
from jaxssm.simulators.protocol import Failure, Guide, Moved, Scope, Simulator
from jaxssm.simulators.shared import event_firing


@dataclass(frozen=True)
class ReactionProcess(Process):
    """The `Process` of a `ReactionModel`, whose state holds one array per species and tally."""

    network: Network
    simulator: Simulator
    initial: tuple[Start, ...]
    # Each pair is an incidence column and the key of a tally that it reads.
    incidence: tuple[tuple[str, str], ...]
    # The parameters that the start or the observations use.
    outside_hazards: frozenset[str]

    @property
    def deterministic(self) -> bool:
        return self.simulator.deterministic and not any(start.law for start in self.initial)

    @property
    def continuous(self) -> bool:
        return not self.simulator.discrete

    @property
    def read_at_start(self) -> frozenset[str]:
        used = names(*(argument for start in self.initial for argument in start.arguments))
        changed = (name for event in self.network.events for name, _ in event.assignments)
        return frozenset(self.parameters) & {*used, *changed}

    @property
    def state_order(self) -> tuple[str, ...]:
        return self.network.species

    def with_tallies(self, tallies: tuple[tuple[str, int], ...]) -> "ReactionProcess":
        """Return a copy whose state also counts firings, for each (key, reaction's index)."""
        return replace(self, network=replace(self.network, tallies=self.network.tallies + tallies))

    def bridge(self) -> Bridge | str:
        if not self.simulator.takes_guide:
            return "conditioned hazards need simulator=Gillespie() or TauLeap(dt)"
        bridge = Bridge.of(self.network, self.observations)
        if bridge.targets:
            return bridge
        return (
            "conditioned hazards need a column that is exact, Normal, Poisson, Binomial or "
            "NegativeBinomial, written as text, with a mean that is linear in the counts"
        )

    def start(self, stream: Stream, params: Mapping[str, Array], row: Row) -> Moved:
        network, discrete, values = self.network, self.simulator.discrete, scalars(params)
        state: dict[str, Array] = {}
        invalid = []
        for start in self.initial:
            state[start.species], valid = start.draw(
                stream, values | row.window.begin | state, discrete
            )
            invalid.append(~valid)
        state |= {
            key: np.zeros((), np.int32 if discrete else float_type()) for key, _ in network.tallies
        }
        state |= {key: np.zeros((), float_type()) for key, _ in network.exposures}
        state |= event_firing.internal_state(network, values) | self.simulator.internal_state(
            network
        )
        state = {name: jnp.broadcast_to(value, stream.shape) for name, value in state.items()}
        state, status = event_firing.settle(
            network, state, values, row.window, as_float(0), discrete
        )
        return Moved(state, jnp.maximum(status, Failure.INITIAL.first(invalid)))

    def advance(
        self,
        stream: Stream,
        state: Tree,
        params: Mapping[str, Array],
        row: Row,
        live: Array,
        guide: Guide | None = None,
    ) -> Moved:
        def flat(value: Array) -> Array:
            return jnp.broadcast_to(value, stream.shape).ravel()

        lanes, live, values = stream.flat(), flat(live), jax.tree.map(flat, scalars(params))
        state = jax.tree.map(flat, row.opening(state))
        if row.pieces is None or self.network.steady:
            moved = self.simulator.advance(
                self.network, lanes, state, values, row.window, live, guide
            )
        else:
            moved = self._advance_through_pieces(lanes, state, values, row, live, guide)
        return jax.tree.map(lambda a: a.reshape(stream.shape) if jnp.ndim(a) else a, moved)

    def _advance_through_pieces(
        self, stream: Stream, state: Tree, values: Tree, row: Row, live: Array, guide: Guide | None
    ) -> Moved:
        """Advance through the window piece by piece, with the covariates linear in each."""

        def cross(index: Array, so_far: Moved) -> Moved:
            running = live & (so_far.status == 0)
            piece, lanes = take(row.pieces, index), stream.branch(index)
            later = jnp.where(np.arange(len(durations)) > index, durations, 0).sum()
            moved = self.simulator.advance(
                self.network, lanes, so_far.state, values, piece, running, _within(guide, later)
            )
            state, status = choose(running, (moved.state, so_far.status + moved.status), so_far[:2])
            log_ratio = so_far.log_ratio + moved.log_ratio if guide else so_far.log_ratio
            return Moved(state, status, so_far.events + moved.events, log_ratio)

        def maybe_cross(index: Array, so_far: Moved) -> Moved:
            return lax.cond(index < row.piece_count, cross, lambda _, same: same, index, so_far)

        assert row.pieces is not None
        zeros, durations = jnp.zeros(stream.shape, float_type()), row.pieces.duration
        # The loop also visits the padding, since only a fixed trip count can be differentiated.
        start = Moved(state, zeros.astype(np.int32), zeros, zeros if guide else as_float(0))
        return lax.fori_loop(0, len(durations), maybe_cross, start)

    def visible(self, state: Tree) -> dict[str, Array]:
        return {name: self._clip_at_zero(state[name]) for name in self.network.species}

    def view(self, state: Tree, params: Mapping[str, Array], row: Row) -> View:
        state = state | {name: self._clip_at_zero(state[name]) for name in self.network.changes}
        return View(state, params, scalars(params) | row.window.finish | state)

    def _clip_at_zero(self, value: Array) -> Array:
        # A continuous amount may dip below zero between steps.
        return jnp.where(value < 0, 0, value) if self.continuous else value

    def explain(self, status: int) -> str:
        failure, index = Failure.decode(status)
        match failure:
            case Failure.EXHAUSTED:
                return self.simulator.budget_advice()
            case Failure.OVERFLOW:
                largest = f"{LARGEST_COUNT:,}" if self.simulator.discrete else "the largest float"
                return (
                    f"grew past {largest}. If the model should not explode, check its rates. "
                    "Otherwise count in larger units."
                )
            case Failure.HAZARD:
                reaction = self.network.reactions[index]
                return (
                    f"The hazard of the reaction {reaction.label!r}, {reaction.hazard_text()}, "
                    "became negative, infinite or NaN. Check its parameters, or guard it with "
                    "max(0, ...)."
                )
            case Failure.EVENT:
                return (
                    f"The event at {show(self.network.events[index].when)!r} set a negative or "
                    "undefined value, or keeps setting itself off. Guard it with max(0, ...)."
                )
            case Failure.INITIAL:
                return (
                    f"The starting amount of {self.initial[index].species!r} came out negative, "
                    "too large or undefined. Check the parameters in its entry of `initial`."
                )
        return super().explain(status)


def _within(guide: Guide | None, later: Array) -> Guide | None:
    """Return the guide for a piece of the window, after whose end the time `later` is left."""
    if guide is None:
        return None

    def guided(
        scope: Scope, hazards: list[Array], time_left: Array, step: Array = 0.0
    ) -> list[Array]:
        return guide(scope, hazards, time_left + later, step)

    return guided
