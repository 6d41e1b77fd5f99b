"""Results as xarray and ArviZ objects."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxssm.results.labels import time_index
from jaxssm.runtime.arrays import Array
from jaxssm.runtime.optional import require

if TYPE_CHECKING:
    from jaxssm.results.filtering import Filtered
    from jaxssm.results.posterior import Posterior
    from jaxssm.results.simulation import Simulation


def from_posterior(posterior: "Posterior") -> Any:
    attrs: dict[str, Any] = {"inference_library": "jaxssm", "method": posterior.method}
    if posterior.log_evidence is not None:
        attrs["log_evidence"] = float(posterior.log_evidence)
    return _by_draw(posterior.draws).assign_attrs(attrs)


def to_arviz(posterior: "Posterior") -> Any:
    arviz, data = require("arviz", "to_arviz"), posterior.data
    groups = {"posterior": from_posterior(posterior)}
    if posterior.sample_stats:
        groups["sample_stats"] = _by_draw(posterior.sample_stats)
    if data is not None:
        # Without the model, there is no telling which columns were fitted.
        columns = (
            data.to_frame().columns
            if posterior.model is None
            else posterior._bound("to_arviz").process.columns
        )
        groups["observed_data"] = _dataset(
            _variables({column: data[column] for column in columns}, ("time",)),
            {"time": time_index(data.times, data.dated)},
        )
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return require("xarray", "to_arviz").DataTree.from_dict(groups)


def from_simulation(simulation: "Simulation") -> Any:
    kept = np.flatnonzero(simulation.complete)
    series = {name: np.asarray(values)[kept] for name, values in simulation._series().items()}
    coords = {"path": kept, "time": time_index(simulation.times, simulation.dated)}
    return _dataset(_variables(series, ("path", "time")), coords)


def from_filtered(result: "Filtered") -> Any:
    coords: dict[str, Any] = {"time": time_index(result.times, result.dated)}
    variables = _variables({"loglik": result.terms, "ess": result.ess}, ("time",))
    variables |= _variables(result.mean, ("time",), " mean")
    variables |= _variables(result.sd, ("time",), " sd")
    variables |= _variables(result.widths, ("time",), " width")
    if result.levels:
        coords["level"] = list(result.levels)
        variables |= _variables(result.quantiles, ("level", "time"), " quantiles")
    if result.paths:
        coords["path"] = np.arange(len(next(iter(result.paths.values()))))
        variables |= _variables(result.paths, ("path", "time"), " paths")
    return _dataset(variables, coords).assign_attrs(filter=str(result.filter))


def _by_draw(arrays: Mapping[str, Array]) -> Any:
    chains, draws = next(iter(arrays.values())).shape[:2]
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    return _dataset(_variables(arrays, ("chain", "draw")), coords)


def _variables(
    arrays: Mapping[str, Array], leading: tuple[str, ...], suffix: str = ""
) -> dict[str, Any]:
    """Dimensions and a copy of the values, by name. Further axes are named as in ArviZ."""
    variables: dict[str, Any] = {}
    for given, values in arrays.items():
        # To a DataTree and to netCDF, a slash separates groups.
        name = given.replace("/", "_")
        while name + suffix in leading or (name != given and name in {*arrays, *variables}):
            name += "_"
        further = (f"{name}_dim_{axis}" for axis in range(values.ndim - len(leading)))
        variables[name + suffix] = (*leading, *further), np.array(values)
    return variables


def _dataset(variables: Mapping[str, Any], coords: Mapping[str, Any]) -> Any:
    dataset = require("xarray", "to_xarray").Dataset(variables, coords)
    further = {dim: np.arange(size) for dim, size in dataset.sizes.items() if dim not in coords}
    return dataset.assign_coords(further)
