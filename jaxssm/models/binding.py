"""Checking a model against the parameters and data of one call."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxssm.data.table import Data
from jaxssm.models.incidence import long_windows
from jaxssm.models.model import Model, check_data, check_model, read_values
from jaxssm.models.protocol import Process
from jaxssm.models.rows import Row
from jaxssm.runtime.arrays import Array, float_type, repeat
from jaxssm.runtime.errors import ModelError, warn
from jaxssm.simulators.protocol import is_fault


class Bound(NamedTuple):
    """A model whose every parameter is accounted for."""

    model: Model
    process: Process
    # The values that all runs share.
    fixed: dict[str, Array]
    # One run's shape of every parameter that the process uses.
    shapes: dict[str, tuple[int, ...]]

    @classmethod
    def of(
        cls, model: Any, fixed: Any, varying: Mapping[str, tuple[int, ...]], argument: str
    ) -> "Bound":
        """`varying` gives the shapes of the parameters that differ between runs."""
        check_model(model)
        fixed = read_values({} if fixed is None else fixed, argument)
        shapes = {**{name: value.shape for name, value in fixed.items()}, **varying}
        process = model._process(shapes, argument)
        values = read_values(model.params, "params") | fixed
        shared = {name: values[name] for name in process.parameters if name not in varying}
        used = {n: shared[n].shape if n in shared else varying[n] for n in process.parameters}
        return cls(model, process, shared, used)

    def params(self, varying: Mapping[str, Array], runs: int) -> dict[str, Array]:
        """Every parameter that the process uses, with a leading axis of runs."""
        with np.errstate(over="ignore"):
            values = repeat(self.fixed, runs) | {
                n: v.astype(float_type()) for n, v in varying.items()
            }
        return {name: values[name] for name in self.process.parameters}

    def rows(self, data: Data, quietly: bool = False) -> Row:
        """The table of the data. Unless `quietly`, it also warns of the `cautions`."""
        check_data(data)
        if not self.process.observations:
            raise ModelError(
                "The model observes nothing, so it cannot be compared with data. Say what the "
                "columns show, as in model.replace(observe={'cases': 'Poisson(I)'})."
            )
        rows = self.model._rows(self.process, data.times, data.dated, data)
        for text in () if quietly else self.cautions(data):
            warn(text)
        return rows

    def cautions(self, data: Data) -> list[str]:
        """Where the model may read these data otherwise than the user means."""
        clock, gaps = self.model._clock, getattr(self.model, "gaps", {})
        elapsed = clock.read(data.times, data.dated, "The times") - clock.start
        return long_windows(self.process, data, elapsed, gaps)

    def rows_at(self, times: np.ndarray, dated: bool, checked: bool = False) -> Row:
        return self.model._rows(self.process, times, dated, checked=checked)


def report(process: Process, trouble: Array, given_up: Array, unit: str, outcome: str) -> None:
    """Raise for a fault in the model, and warn once of lanes that were given up."""
    gravest, count = int(np.max(trouble)), int(np.sum(given_up, dtype=np.int64))
    if is_fault(gravest):
        raise ModelError(process.explain(gravest))
    if gravest:
        warn(f"{count:,} {unit}{'s' * (count > 1)} {outcome}. Each {process.explain(gravest)}")
