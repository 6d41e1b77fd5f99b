"""`Estimator`: all that samplers see of a filter."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxssm.filters.estimation import loop
from jaxssm.filters.protocol import Filter, ParticleState, checked
from jaxssm.models.shared.process import Process, plan_for, working_bytes
from jaxssm.observations.rows import Row
from jaxssm.runtime.arrays import Array, Tree, repeat, take
from jaxssm.runtime.execution.layout import Devices, Layout, check_fits, device_memory
from jaxssm.runtime.random.streams import Seed

# Tables are padded to a multiple of this, so that a few more rows compile nothing.
_ROWS_PER_PAGE = 64
# A block's peak memory is this multiple of its particles' own size.
_WORKING_COPIES = 12


class Estimate(NamedTuple):
    """The `RunTotals` of each run, on the host and with the log-likelihood in float64.

    The log-likelihood is split into the `last` row's term and the `earlier` ones, for tempering.
    """

    earlier: np.ndarray
    last: np.ndarray
    given_up: np.ndarray
    failure: np.ndarray
    dead_row: np.ndarray
    events: np.ndarray

    @classmethod
    def of(cls, totals: loop.RunTotals) -> "Estimate":
        earlier = totals.earlier.astype(np.float64) + totals.lost
        return cls(earlier, totals.last.astype(np.float64), *totals[3:])

    @property
    def loglik(self) -> np.ndarray:
        return self.earlier + self.last


@dataclass(frozen=True)
class Estimator:
    """Estimates the likelihood for batches of parameters, of about `runs` at a time."""

    process: Process
    rows: Row
    filter: Filter
    # These are the shapes of one run's parameters.
    shapes: Mapping[str, tuple[int, ...]]
    runs: int
    devices: Devices = ()
    # If this is set, each run's particles come back, so that it can go on to later rows.
    resumable: bool = False

    def __post_init__(self) -> None:
        checked(self.filter).check(self.process, self.rows)
        what = f"A filter of {self.filter.particles:,} particles"
        size = _WORKING_COPIES * self.state_bytes + self.filter.particles * working_bytes(
            self.process
        )
        check_fits(size, what, "Use fewer.", device_memory(self.devices))

    def using(self, filter: Filter, runs: int | None = None) -> "Estimator":
        """Returns a copy with another filter, and with another number of runs if one is given."""
        return dataclasses.replace(self, filter=filter, runs=runs or self.runs)

    @property
    def length(self) -> int:
        """This is the number of rows of data."""
        return len(self.rows.window.duration)

    @property
    def can_grow(self) -> bool:
        return self.filter.can_grow(self.process)

    @property
    def settings(self) -> tuple[Process, Filter]:
        """The process and the filter are the key to the compiled code."""
        return self.process, self.filter

    @functools.cached_property
    def layout(self) -> Layout:
        return self.layout_for(self.runs)

    def layout_for(self, runs: int, copies: int = _WORKING_COPIES) -> Layout:
        """Plans the blocks for `runs` runs that each hold `copies` copies of their particles."""
        particles = self.filter.particles
        size = copies * self.state_bytes // particles
        return plan_for(self.process, runs, particles, self.devices, size)

    @property
    def state_bytes(self) -> int:
        """This is the memory that one run's particles and weights take."""
        return sum(leaf.dtype.itemsize * math.prod(leaf.shape) for leaf in self._state_leaves)

    def blank(self, runs: int) -> list[Array]:
        """Returns particle states of zeros, for `resume` to replace at row 0."""
        return repeat([np.zeros(leaf.shape[1:], leaf.dtype) for leaf in self._state_leaves], runs)

    def state(self, particle_states: list[Array]) -> Tree:
        """Rebuilds the model's state from the flat list of arrays that `resume` returns."""
        return jax.tree.unflatten(jax.tree.structure(self._template), particle_states).state

    def run(
        self, seed: Seed, params: Mapping[str, Array], runs: int, stop: int | None = None
    ) -> tuple[Estimate, list[Array]]:
        """Runs fresh filters over the rows before `stop`, keeping particles if `resumable`."""
        stop = self.length if stop is None else stop
        if self.resumable:
            return self.resume(seed, params, self.blank(runs), 0, stop)
        batch = seed.keys(runs), params
        return Estimate.of(
            loop.estimate.run(self.settings, (self._padded, np.int32(stop)), batch, self.layout)
        ), []

    def resume(
        self,
        seed: Seed,
        params: Mapping[str, Array],
        particle_states: list[Array],
        first: int,
        stop: int,
    ) -> tuple[Estimate, list[Array]]:
        """Takes the filters from the row `first` up to `stop`, and returns their particles too."""
        shared = self._padded, np.int32(first), np.int32(stop)
        batch = seed.keys(len(particle_states[0])), params, particle_states
        totals, particle_states = loop.resume.run(self.settings, shared, batch, self.layout)
        return Estimate.of(totals), particle_states

    @functools.cached_property
    def _padded(self) -> Row:
        """These are the rows, with the last repeated up to a whole number of pages."""
        pages = -(-self.length // _ROWS_PER_PAGE)
        rows = take(self.rows, np.minimum(np.arange(pages * _ROWS_PER_PAGE), self.length - 1))
        return rows if self.devices else jax.device_put(rows)

    @property
    def _state_leaves(self) -> list[Any]:
        return jax.tree.leaves(self._template)

    @functools.cached_property
    def _template(self) -> ParticleState:
        """This is one run's `ParticleState`, with shapes in place of arrays."""
        dtype = self.rows.window.duration.dtype
        params = {n: jax.ShapeDtypeStruct((1, *shape), dtype) for n, shape in self.shapes.items()}
        keys = jax.ShapeDtypeStruct((1, 2), np.uint32)
        return _initial_particles.eval_shape(
            self.settings, take(self.rows, np.s_[:1]), keys, params
        )


@functools.partial(jax.jit, static_argnums=0)
def _initial_particles(
    settings: tuple[Process, Filter], rows: Row, keys: Array, params: Any
) -> Any:
    return loop.FilterRun.of(settings, rows, keys, params).open()[0]
