"""`simulate`: paths of a model at given parameters."""

from collections.abc import Mapping
from typing import Any

from jaxssm.models.reaction_model.incidence import warn_of_late_start
from jaxssm.models.shared.binding import BoundModel, report
from jaxssm.models.shared.model import Model
from jaxssm.models.shared.paths import simulate_paths
from jaxssm.models.shared.process import plan_for
from jaxssm.observations.rows import ordered_times
from jaxssm.results.simulation import Simulation
from jaxssm.runtime.arrays import is_traced
from jaxssm.runtime.errors import whole_number
from jaxssm.runtime.execution.layout import DeviceRequest, check_fits, read_devices
from jaxssm.runtime.random.streams import Key, Seed


def simulate(
    key: Key,
    model: Model,
    params: Mapping[str, Any] | None,
    times: Any,
    *,
    paths: int = 1,
    devices: DeviceRequest = None,
) -> Simulation:
    """Simulate independent paths from `t0`, and record them at `times`.

    Args:
        key: An integer seed or a JAX key.
        model: The model.
        params: The parameters' values, which add to or replace the model's own.
        times: The times or dates at which to record the paths, in increasing order.
        paths: The number of paths.
        devices: The devices that share the work: a number of them, "all", or a list of JAX devices.
            None uses the default device.

    Returns:
        A `Simulation`, whose states and observations have the shape (paths, times).

    Examples:
        >>> import jaxssm as ssm
        >>> model = ssm.ReactionModel(
        ...     "X -> 0, rate = mu", initial={"X": 50}, observe={"y": "Normal(X, 3)"}
        ... )
        >>> ssm.simulate(0, model, {"mu": 0.2}, [1, 2], paths=4).states["X"].shape
        (4, 2)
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
    simulated = simulate_paths(
        bound.process,
        rows,
        batch,
        plan_for(bound.process, paths, 1, read_devices(devices), 256 + 2 * size),
    )
    if not is_traced(simulated):
        report(
            bound.process,
            simulated.status,
            simulated.status != 0,
            "path",
            "ended early, as .complete shows",
        )
    states, observations = simulated.in_order(bound.process)
    return Simulation(times, states, observations, simulated.status == 0, dated)
