"""`Study`, and where its data come from."""

import importlib.resources
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from jaxssm.data.read_csv import read_csv
from jaxssm.data.table import Data
from jaxssm.models.reaction_model.model import ReactionModel

Source: TypeAlias = Data | str | os.PathLike[str] | None


@dataclass(frozen=True)
class Study:
    """A model with data and priors, ready to be fitted.

    Args:
        model: The reaction model.
        data: The observations.
        priors: For each parameter a NumPyro distribution, or a number if it is known.
        params: The values that the bundled data were simulated with, or else typical ones.
    """

    model: ReactionModel
    data: Data
    priors: Mapping[str, Any]
    params: Mapping[str, float]


def bundled(name: str, *columns: str) -> Data:
    """Read one of the tables that ship with the package, or else just these `columns` of it.

    Simulated tables are files too, since a release may change the numbers that a seed gives.
    """
    with (importlib.resources.files("jaxssm.studies") / "data" / f"{name}.csv").open("rb") as file:
        data = read_csv(file)
    return Data(data.times, {column: data[column] for column in columns}) if columns else data


def users_data(source: Source, *columns: str) -> Data | None:
    """Read the user's table, or return None if there is none.

    If the study observes one column and the table has only one, that may have any name.
    """
    if source is None:
        return None
    data = source if isinstance(source, Data) else read_csv(source)
    frame = data.to_frame()
    if len(columns) == 1 and columns[0] not in data and frame.shape[1] == 1:
        return Data(frame.index, {columns[0]: frame.iloc[:, 0]})
    return data
