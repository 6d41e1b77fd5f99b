"""`simulate`: paths of a model at given parameters."""

from collections.abc import Mapping
from typing import Any

from jaxssm.data.panel import Each
from jaxssm.models.reaction_model.incidence import warn_of_late_start
from jaxssm.models.shared.binding import BoundModel, report
from jaxssm.models.shared.model import Model, in_order, read_values, unused_names
from jaxssm.models.shared.paths import simulate_paths
from jaxssm.models.shared.process import plan_for
from jaxssm.observations.rows import ordered_times
from jaxssm.priors.joint import Priors
from jaxssm.results.simulation import Simulation
from jaxssm.runtime.arrays import Array, is_traced, take
from jaxssm.runtime.errors import ModelError, whole_number
from jaxssm.runtime.execution.layout import DeviceRequest, check_fits, read_devices
from jaxssm.runtime.labels import with_labels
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
        params: The parameters' values, which add to or replace the model's own. Where they are
            priors, each path has its own draw, which gives the prior predictive distribution.
        times: The times or dates at which to record the paths, in increasing order.
        paths: The number of paths.
        devices: The devices that share the work: a number of them, "all", or a list of JAX devices.
            None uses the default device.

    Returns:
        A `Simulation`, whose states and observations have the shape (paths, times).
            Any draws from priors are in its `params`.

    Examples:
        >>> import jaxssm as ssm
        >>> model = ssm.ReactionModel(
        ...     "X -> 0, rate = mu", initial={"X": 50}, observe={"y": "Normal(X, 3)"}
        ... )
        >>> ssm.simulate(0, model, {"mu": 0.2}, [1, 2], paths=4).states["X"].shape
        (4, 2)
    """
    seed, paths = Seed.of(key), whole_number("paths", paths)
    bound, drawn = _bound(seed.child("priors"), model, in_order(model, params, "params"), paths)
    times, dated = ordered_times(times)
    rows, clock = bound.rows_at(times, dated), bound.clock
    warn_of_late_start(bound.process, clock.read(times, dated, "The times"), clock.start, "t0")
    size = simulate_paths.output_bytes(
        bound.process, rows, (seed.keys(1), bound.params(take(drawn, slice(1)), 1))
    )
    check_fits(2 * paths * size, f"{paths:,} paths at {len(times):,} times", "Ask for fewer.")
    batch = seed.keys(paths), bound.params(drawn, paths)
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
    return Simulation(
        times,
        states,
        observations,
        simulated.status == 0,
        dated,
        with_labels(drawn, bound.process.axes),
    )


def _bound(
    seed: Seed, model: Model, params: Any, paths: int
) -> tuple[BoundModel, dict[str, Array]]:
    """Bind the model, and draw for each path those parameters that are given as priors."""
    if not isinstance(params, Mapping) or not any(callable(value) for value in params.values()):
        return BoundModel.of(model, params, {}, "params"), {}
    if is_traced((seed, {name: value for name, value in params.items() if not callable(value)})):
        raise ModelError("Under jit or vmap simulate cannot draw from priors. Give it values.")
    read_values(
        {name: value for name, value in params.items() if isinstance(value, Each)}, "params"
    )
    priors = Priors(params)
    check_fits(64 * paths * priors.size, f"{paths:,} draws", "Ask for fewer.")
    shapes = {name: value.shape for name, value in priors.fixed.items()} | priors.shapes
    unused = unused_names(model, shapes, priors.read, ())
    fixed, varying = (
        {n: part[n] for n in part if n not in unused} for part in (priors.fixed, priors.shapes)
    )
    return BoundModel.of(model, fixed, varying, "params"), priors.values(priors.sample(seed, paths))
