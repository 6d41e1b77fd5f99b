"""Building xarray and ArviZ objects from arrays."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.data.panel import Panel
from jaxssm.data.table import Data
from jaxssm.presentation.labels import time_index
from jaxssm.runtime.arrays import Array
from jaxssm.runtime.labels import axes_of
from jaxssm.runtime.optional import require


def from_draws(arrays: Mapping[str, Array]) -> Any:
    """Build an `xarray.Dataset` of arrays whose leading axes are (chain, draw)."""
    chains, draws = next(iter(arrays.values())).shape[:2]
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    return to_dataset(labelled(arrays, ("chain", "draw")), coords)


def from_data(data: Data | Panel, arrays_of: Callable[[Data], Mapping[str, Array]]) -> Any:
    """Build an `xarray.Dataset` over time, or for a panel over its units and their rows."""
    if isinstance(data, Data):
        coords = {"time": time_index(data.times, data.dated)}
        return to_dataset(labelled(arrays_of(data), ("time",)), coords)
    units = [
        from_data(table, arrays_of)
        .reset_index("time")
        .rename_dims(time="row")
        .assign_coords(row=np.arange(len(table)))
        for table in data.values()
    ]
    labels = pd.Index(list(data), name=data.dimension)
    return require("xarray", "to_xarray").concat(units, labels, coords="all", join="outer")


def labelled(
    arrays: Mapping[str, Array], leading: tuple[str, ...], suffix: str = ""
) -> dict[str, Any]:
    """Return each array's dimensions and a copy of its values, by name, as xarray takes them.

    The axes after the `leading` ones are the array's dimensions, whose labels come as variables of
    their own, or else are named as in ArviZ.
    """
    variables: dict[str, Any] = {}
    for given, values in arrays.items():
        # To a DataTree and to netCDF, a slash separates groups.
        name = given.replace("/", "_")
        while name + suffix in leading or (name != given and name in {*arrays, *variables}):
            name += "_"
        further = [f"{name}_dim_{axis}" for axis in range(values.ndim - len(leading))]
        for number, axis in enumerate(axes_of(arrays).get(given, ()) if further else ()):
            further[number] = axis.name
            # xarray cannot have one dimension twice, as a contact matrix does.
            while further[number] in (*leading, *arrays, *further[:number]):
                further[number] += "_"
            variables[further[number]] = (further[number],), list(axis.labels)
        variables[name + suffix] = (*leading, *further), np.array(values)
    return variables


def to_dataset(variables: Mapping[str, Any], coords: Mapping[str, Any]) -> Any:
    """Build an `xarray.Dataset`, numbering the dimensions that have no coordinates."""
    dataset = require("xarray", "to_xarray").Dataset(variables, coords)
    further = {
        dim: np.arange(size) for dim, size in dataset.sizes.items() if dim not in dataset.coords
    }
    return dataset.assign_coords(further)


def to_arviz(groups: Mapping[str, Any]) -> Any:
    """Build an `InferenceData` before ArviZ 1.0, and an `xarray.DataTree` since."""
    arviz = require("arviz", "to_arviz")
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return require("xarray", "to_arviz").DataTree.from_dict(groups)
