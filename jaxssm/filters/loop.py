"""The one filtering loop, and the compiled kernels that run it."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.filters.protocol import Cloud, Filter, Stage, Step, effective_size
from jaxssm.filters.resampling import to_weights
from jaxssm.models.protocol import Process
from jaxssm.models.rows import Row
from jaxssm.runtime.arrays import Array, Tree, float_type, take
from jaxssm.runtime.blocks import Kernel
from jaxssm.runtime.random import Stream
from jaxssm.simulators.protocol import is_fault


class Tally(NamedTuple):
    """Per run, over the rows crossed in one call."""

    # The log-likelihood is `earlier + lost + last`: the sum over all rows but the last, what
    # rounding took from that sum, and the last row's term.
    earlier: Array
    lost: Array
    last: Array
    given_up: Array
    trouble: Array
    # The first row that no particle survived, or -1.
    dead_row: Array
    events: Array

    @property
    def loglik(self) -> Array:
        return self.earlier + (self.lost + self.last)


class Sweep(NamedTuple):
    """A filter over a process, inside compiled code."""

    process: Process
    filter: Filter
    rows: Row
    stream: Stream
    params: Mapping[str, Array]

    @classmethod
    def of(cls, settings: tuple[Process, Filter], rows: Row, keys: Array, params: Tree) -> "Sweep":
        return cls(*settings, rows, Stream.for_particles(keys, settings[1].particles), params)

    def nothing(self) -> Tally:
        zeros = jnp.zeros(self.stream.shape[0], float_type())
        counts = zeros.astype(np.int32)
        return Tally(zeros, zeros, zeros, counts, counts, counts - 1, zeros)

    def open(self) -> tuple[Cloud, Tally]:
        step = self.filter.start(Stage(self.process, self.stream, self.params, take(self.rows, 0)))
        return _absorb(step, self.nothing(), 0)

    def cross(self, index: Array, cloud: Cloud, tally: Tally) -> tuple[Cloud, Tally, Step]:
        stage = Stage(self.process, self.stream.at(index + 1), self.params, take(self.rows, index))
        step = self.filter.step(stage, cloud)
        return *_absorb(step, tally, index), step

    def between(self, first: Array, stop: Array, cloud: Cloud, tally: Tally) -> tuple[Cloud, Tally]:
        """Differentiable where `first` and `stop` are plain numbers."""
        return lax.fori_loop(first, stop, lambda i, both: self.cross(i, *both)[:2], (cloud, tally))

    def recording(self, record: Callable[[Cloud, Tally, Step], Tree]) -> tuple[Cloud, Tally, Tree]:
        def cross(both: tuple[Cloud, Tally], index: Array) -> tuple[tuple[Cloud, Tally], Tree]:
            cloud, tally, step = self.cross(index, *both)
            return (cloud, tally), record(cloud, tally, step)

        indices = jnp.arange(len(self.rows.window.duration), dtype=np.int32)
        (cloud, tally), history = lax.scan(cross, self.open(), indices)
        return cloud, tally, history


def _absorb(step: Step, tally: Tally, index: Array) -> tuple[Cloud, Tally]:
    top = lax.stop_gradient(step.log_weights.max(axis=1))
    alive = (top > -jnp.inf) & ~is_fault(step.trouble)
    shifted = step.log_weights - jnp.where(alive, top, 0)[:, None]
    # Normalising the shifted weights keeps their digits when the factor is very small.
    log_sum = jnp.log(jnp.where(alive, to_weights(shifted).sum(axis=1), 1))
    log_weights = jnp.where(alive[:, None], shifted - log_sum[:, None], -jnp.inf)
    # Knuth's two-sum: `lost` gathers exactly what rounding drops.
    earlier = tally.earlier + tally.last
    part = earlier - tally.earlier
    dropped = (tally.earlier - (earlier - part)) + (tally.last - part)
    return Cloud(step.state, log_weights), Tally(
        earlier=earlier,
        lost=tally.lost + lax.stop_gradient(jnp.where(jnp.isfinite(earlier), dropped, 0)),
        last=jnp.where(alive, top + log_sum, -jnp.inf),
        given_up=tally.given_up + step.given_up,
        trouble=jnp.maximum(tally.trouble, step.trouble),
        dead_row=jnp.where(~alive & (tally.dead_row < 0), index, tally.dead_row).astype(np.int32),
        events=tally.events + step.events,
    )


@Kernel
def estimate(settings: tuple[Process, Filter], shared: tuple[Row, Array], batch: Tree) -> Tally:
    """From t0 up to the row `stop`, or through every row if that is None."""
    rows, stop = shared
    sweep = Sweep.of(settings, rows, *batch)
    stop = len(rows.window.duration) if stop is None else stop
    return sweep.between(np.int32(0), stop, *sweep.open())[1]


@Kernel
def resume(settings: tuple[Process, Filter], shared: tuple[Row, Array, Array], batch: Tree) -> Tree:
    """From the row `first`, with clouds as lists of arrays. At row 0 they are drawn afresh."""
    (rows, first, stop), (keys, params, leaves) = shared, batch
    sweep = Sweep.of(settings, rows, keys, params)
    structure = jax.tree.structure(jax.eval_shape(sweep.open)[0])
    opened = lax.cond(
        first == 0, sweep.open, lambda: (jax.tree.unflatten(structure, leaves), sweep.nothing())
    )
    cloud, tally = sweep.between(first, stop, *opened)
    return tally, jax.tree.leaves(cloud)


@Kernel
def describe(settings: tuple[Process, Filter], shared: tuple[Row, Array], batch: Tree) -> Tree:
    """The tally, and for every row the likelihood's term, the ESS, summaries and ABC widths."""
    rows, levels = shared
    sweep = Sweep.of(settings, rows, *batch)

    def record(cloud: Cloud, tally: Tally, step: Step) -> Tree:
        summaries = jax.vmap(lambda one: sweep.filter.summarise(sweep.process, one, levels))(cloud)
        return tally.last, effective_size(jnp.exp(cloud.log_weights)), summaries, step.widths

    _, tally, history = sweep.recording(record)
    return tally, _runs_first(history)


@Kernel
def smooth(settings: tuple[Process, Filter], rows: Row, batch: Tree) -> tuple[Tally, Tree]:
    """The tally, and one smoothed path per run, of shape (runs, rows, 1, ...)."""
    sweep = Sweep.of(settings, rows, *batch)
    cloud, tally, (states, parents) = sweep.recording(
        lambda cloud, _, step: (cloud.state, step.parents)
    )
    stages = Stage(sweep.process, sweep.stream, sweep.params, rows)
    return tally, _runs_first(sweep.filter.trace_back(stages, states, parents, cloud))


def _runs_first(history: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), history)
