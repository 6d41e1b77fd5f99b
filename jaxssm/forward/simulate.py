"""`simulate`: paths of a model at given parameters."""

from collections.abc import Mapping
from typing import Any

from jaxssm.models.reaction_model.incidence import warn_of_late_start
from jaxssm.models.shared.binding import BoundModel, report
from jaxssm.models.shared.model import Model
from jaxssm.models.shared.paths import simulate_paths
from jaxssm.observations.rows import ordered_times
from jaxssm.results.simulation import Simulation
from jaxssm.runtime.arrays import is_traced
from jaxssm.runtime.errors import whole_number
from jaxssm.runtime.execution.layout import Layout, check_fits, read_devices
from jaxssm.runtime.random.streams import Seed


def simulate(
    key: Any,
    model: Model,
    params: Mapping[str, Any] | None,
    times: Any,
    *,
    paths: int = 1,
    devices: Any = None,
) -> Simulation:
    """Simulate independent paths from `t0`, and record them at `times`.

    >>> from jaxssm import ReactionModel
    >>> model = ReactionModel("X -> 0, rate = mu", initial={"X": 50})
    >>> simulate(0, model, {"mu": 0.1}, [0, 1, 2], paths=4).states["X"].shape
    (4, 3)
    """
    seed = Seed.of(key)
    bound = BoundModel.of(model, params, {}, "params")
    paths = whole_number("paths", paths)
    times, dated = ordered_times(times)
    rows, clock = bound.rows_at(times, dated), bound.clock
    warn_of_late_start(bound.process, clock.read(times, dated, "The times"), clock.start, "t0")
    size = simulate_paths.output_bytes(bound.process, rows, (seed.keys(1), bound.params({}, 1)))
    check_fits(2 * paths * size, f"{paths:,} paths at {len(times):,} times", "Ask for fewer.")
    batch = seed.keys(paths), bound.params({}, paths)
    found = simulate_paths(
        bound.process, rows, batch, Layout.plan(paths, 1, read_devices(devices), 256 + 2 * size)
    )
    if not is_traced(found):
        report(
            bound.process,
            found.status,
            found.status != 0,
            "path",
            "ended early, as .complete shows",
        )
    states, observations = found.in_order(bound.process)
    return Simulation(times, states, observations, found.status == 0, dated)
