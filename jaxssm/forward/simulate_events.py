"""`simulate_events`: exact paths that keep every event."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxssm.models.reaction_model.model import ReactionModel
from jaxssm.models.reaction_model.process import ReactionProcess
from jaxssm.models.shared.binding import BoundModel, report
from jaxssm.models.shared.model import Model
from jaxssm.models.shared.paths import start_paths
from jaxssm.observations.rows import Row, ordered_times
from jaxssm.reactions.entries import lanes_last
from jaxssm.reactions.places import unstacked
from jaxssm.results.event_path import EventPath
from jaxssm.runtime.arrays import take
from jaxssm.runtime.errors import ModelError, whole_number
from jaxssm.runtime.execution.layout import Layout
from jaxssm.runtime.random.streams import Key, Seed
from jaxssm.simulators.gillespie.recording import record_events
from jaxssm.simulators.gillespie.simulator import Gillespie
from jaxssm.simulators.protocol import Window


def simulate_events(
    key: Key, model: Model, params: Mapping[str, Any] | None, until: Any, *, paths: int = 1
) -> list[EventPath]:
    """Simulate exactly from `t0` to the time `until`, and keep every event.

    Args:
        key: An integer seed or a JAX key.
        model: A `ReactionModel` with `simulator=Gillespie()` and no `events`.
        params: The parameters' values, which add to or replace the model's own.
        until: The time or date at which the paths end.
        paths: The number of independent paths.

    Returns:
        A list with one `EventPath` for each path.

    Examples:
        >>> model = ReactionModel("death: X -> 0, rate = mu", initial={"X": 5})
        >>> (path,) = simulate_events(0, model, {"mu": 1.0}, 100)
        >>> path.states["X"]
        array([5, 4, 3, 2, 1, 0])

    References:
        Gillespie (1977). Exact stochastic simulation of coupled chemical reactions. Journal of
            Physical Chemistry.
    """
    seed, bound = Seed.of(key), BoundModel.of(model, params, {}, "params")
    paths = whole_number("paths", paths)
    if (
        not isinstance(model, ReactionModel)
        or not isinstance(model.simulator, Gillespie)
        or model.events
    ):
        raise ModelError(
            "simulate_events needs a ReactionModel with simulator=Gillespie() and no `events`. For "
            "other models, use simulate on a fine grid of times."
        )
    # Nothing is observed, so the state needs no tallies.
    assert isinstance(bound.process, ReactionProcess)
    process = replace(bound.process, network=replace(bound.process.network, tallies=()))
    times, dated = ordered_times([until])
    rows, values, clock = bound.rows_at(times, dated), bound.params({}, paths), bound.clock
    batch = seed.keys(paths), values
    initial, status = start_paths(process, rows, batch, Layout.plan(paths, 1))
    network = process.simulated
    state = initial = unstacked(network.stacks, {n: lanes_last(a, 1) for n, a in initial.items()})
    window_start, parts = clock.start, []
    for number, window in enumerate(_pieces(rows)):
        window_seed, live = seed.child("window", number), status == 0
        recorded = record_events(
            network, window_seed, state, values, window, live, model.simulator.max_events
        )
        parts.append(([window_start + t for t in recorded.times], recorded.reactions))
        state, status = recorded.state, np.where(live, recorded.status, status)
        window_start += float(window.duration)
    report(bound.process, status, status != 0, "path", "ended early, as .complete shows")
    end = float(clock.read(times, dated, "until")[0])

    def joined(path: int) -> EventPath:
        """Join one path's events from all the pieces of the window."""
        fired, reactions = (np.concatenate([part[i][path] for part in parts]) for i in range(2))
        counts = {name: int(initial[name][path]) for name in network.species}
        complete = bool(status[path] == 0)
        last = end if complete else float(fired.max(initial=clock.start))
        fired = np.minimum(fired, end)
        return EventPath(model, counts, clock.start, last, fired, reactions, complete)

    return [joined(path) for path in range(paths)]


def _pieces(rows: Row) -> list[Window]:
    """Return the first row's window, cut at the times where a covariate changes course."""
    if rows.pieces is None:
        return [take(rows.window, 0)]
    return [take(rows.pieces, (0, piece)) for piece in range(rows.piece_count[0])]
