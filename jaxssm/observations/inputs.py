"""Columns of the data that an observation's law reads, such as `tested` in Binomial(tested, p)."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxssm.observations.text import Observation
from jaxssm.reactions.dependence import entries_read
from jaxssm.reactions.entries import Shape
from jaxssm.runtime.arrays import float_type

Columns = Mapping[str, np.ndarray]


class Input(NamedTuple):
    name: str
    # An indexed name has one column for each entry.
    columns: tuple[str, ...]
    shape: Shape = ()

    def table(self, columns: Columns) -> np.ndarray:
        return np.stack([columns[column] for column in self.columns], axis=-1)


def input_values(inputs: Sequence[Input], columns: Columns) -> dict[str, np.ndarray]:
    """Return each input's values by row. 1 stands in for a blank, which no result may use."""
    tables = {i.name: i.table(columns).reshape(-1, *i.shape) for i in inputs}
    return {
        name: np.nan_to_num(table, nan=1).astype(float_type()) for name, table in tables.items()
    }


def lacking(entry: Observation, given: Input, columns: Columns) -> np.ndarray:
    """Return, for each row and each of the entry's columns, whether a value it reads is blank."""
    blank, count = np.isnan(given.table(columns)), len(entry.columns)
    read = np.zeros((count, math.prod(given.shape)))
    for expression in entry.expressions:
        read = read + entries_read(expression, count, given.name, given.shape)
    return blank @ read.T > 0
