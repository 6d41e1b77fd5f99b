"""The ABC filter (Jasra and others 2012), with adaptive widths after Dedecius (2017)."""

import math
import statistics
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.filters.protocol import Filter, ParticleState, Step, StepInputs, resample
from jaxssm.models.shared.process import Process
from jaxssm.observations.rows import Cell, Row
from jaxssm.runtime.arrays import Array, as_float
from jaxssm.runtime.errors import ModelError, number_between, one_of, positive_number, suggest


class _Kernel(NamedTuple):
    """Of unit width."""

    log_density: Callable[[Array], Array]
    # The half-length of the central interval that holds a given mass.
    reach: Callable[[float], float]


_KERNELS = {
    "gaussian": _Kernel(
        lambda z: -(z * z + math.log(2 * math.pi)) / 2,
        lambda mass: statistics.NormalDist().inv_cdf((1 + mass) / 2),
    ),
    "cauchy": _Kernel(
        lambda z: -jnp.log1p(z * z) - math.log(math.pi), lambda mass: math.tan(math.pi * mass / 2)
    ),
    "laplace": _Kernel(lambda z: -z - math.log(2), lambda mass: -math.log1p(-mass)),
    "uniform": _Kernel(
        lambda z: jnp.where(z <= 1 + 1e-6, -math.log(2), -jnp.inf), lambda mass: mass
    ),
}


@dataclass(frozen=True)
class ABC(Filter):
    """Weighs each particle by a kernel at the distance from its simulated observation to the data.

    `kernel` is "gaussian", "cauchy", "laplace" or "uniform". `width` is one number, or a dict
    with one per column. With `width=None`, at each row and for each column, the kernel is scaled
    so that its central `mass` just covers the nearest `fraction` of the particles. That forgives
    outliers, and makes the result approximate.

    The distance so covered is at least `floor`: by default 0.5 for counts, and otherwise a
    thousandth of the observed value, or 1e-6 if that is more.
    """

    kernel: str = "gaussian"
    width: Any = None
    fraction: float = 0.9
    mass: float = 0.95
    _: KW_ONLY
    floor: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("kernel", self.kernel, _KERNELS)
        self._set(
            fraction=number_between("fraction", self.fraction, 1e-6, 1),
            mass=number_between("mass", self.mass, 1e-6, 1 - 1e-6),
            floor=None if self.floor is None else positive_number("floor", self.floor),
        )
        pairs = self.width.items() if isinstance(self.width, Mapping) else self.width
        if isinstance(self.width, Mapping) or _are_pairs(pairs):
            self._set(
                width=tuple(sorted((c, positive_number(f"width[{c!r}]", w)) for c, w in pairs))
            )
        elif isinstance(self.width, list | tuple | np.ndarray):
            raise ModelError("Give one width per column as a dict, as in width={'cases': 2.0}.")
        elif self.width is not None:
            self._set(width=positive_number("width", self.width))

    @property
    def approximation(self) -> str | None:
        if self.width is not None:
            return None
        return (
            "ABC with an adaptive width is approximate: the result depends on particles, fraction "
            "and mass, and gives no evidence to compare models by."
        )

    def is_noisy(self, process: Process) -> bool:
        return True

    def check(self, process: Process, rows: Row) -> None:
        if isinstance(self.width, tuple):
            given = dict(self.width)
            for column in given.keys() - set(process.columns):
                raise ModelError(
                    f"width names {column!r}, which is not observed. "
                    f"{suggest(column, process.columns)}"
                )
            for column in set(process.columns) - given.keys():
                raise ModelError(f"width has no entry for the column {column!r}. Add one.")

    def step(self, inputs: StepInputs, particle_state: ParticleState) -> Step:
        process, stream, params, row = inputs
        # The order statistic counts particles, so they must have equal weights.
        particle_state, ancestor_indices = resample(
            stream, particle_state, "systematic", 1 if self.width is None else 0.8
        )
        live = particle_state.log_weights > -jnp.inf
        moved = process.advance(stream, particle_state.state, params, row, live)
        simulated, failure = process.draw(stream, moved.state, params, row)
        moved = moved._replace(status=jnp.where(moved.status == 0, failure, moved.status))
        log_weights, widths = particle_state.log_weights, {}
        for column, values in simulated.items():
            cell, counted = row.cells[column], jnp.issubdtype(values.dtype, np.integer)
            distance = jnp.abs(
                as_float(values - cell.whole) - cell.rest if counted else values - cell.value
            )
            if self.width is None:
                width = self._adapted(distance, live & (moved.status == 0), cell, counted)
            else:
                fixed = dict(self.width)[column] if isinstance(self.width, tuple) else self.width
                width = as_float(jnp.full((len(distance), 1), fixed))
            log_kernel = _KERNELS[self.kernel].log_density(distance / width) - jnp.log(width)
            log_weights += jnp.where(cell.present, log_kernel, 0)
            widths[column] = jnp.where(cell.present, width[:, 0], jnp.nan)
        return Step.of(moved, log_weights, ancestor_indices, live)._replace(widths=widths)

    def _adapted(self, distance: Array, usable: Array, cell: Cell, counted: bool) -> Array:
        # A particle that was given up ranks with the farthest of the others.
        usable &= jnp.isfinite(distance)
        farthest = jnp.where(usable, distance, 0).max(axis=1, keepdims=True)
        rank = max(1, math.ceil(round(self.fraction * self.particles, 6)))
        covered = lax.top_k(jnp.where(usable, distance, farthest), self.particles - rank + 1)[0][
            :, -1:
        ]
        floor = self.floor or (0.5 if counted else jnp.maximum(1e-3 * jnp.abs(cell.value), 1e-6))
        return jnp.maximum(covered, floor) / _KERNELS[self.kernel].reach(self.mass)


def _are_pairs(width: Any) -> bool:
    return isinstance(width, list | tuple) and all(
        isinstance(p, list | tuple) and len(p) == 2 for p in width
    )
