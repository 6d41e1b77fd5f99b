"""Compiling kernels, and running a batch through them in cache-sized blocks on every core."""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxssm.runtime.arrays import Tree, is_traced

CPU_BLOCK_LANES = 8192
ACCELERATOR_BLOCK_LANES = 2**22
# Below this, handing a block to another thread costs more than it saves.
_LEAST_LANES_PER_THREAD = 64
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}


def thread_count() -> int:
    if jax.default_backend() != "cpu":
        return 1
    usable = getattr(os, "sched_getaffinity", None)
    return len(usable(0)) if usable else os.cpu_count() or 1


def block_size(runs: int, lanes_per_run: int) -> int:
    """How many runs go in one block, so that blocks are equal and every thread has its share."""
    most_lanes = CPU_BLOCK_LANES if jax.default_backend() == "cpu" else ACCELERATOR_BLOCK_LANES
    blocks = math.ceil(runs / max(1, most_lanes // lanes_per_run))
    threads = max(1, min(thread_count(), runs * lanes_per_run // _LEAST_LANES_PER_THREAD))
    return math.ceil(runs / (math.ceil(blocks / threads) * threads))


@functools.cache
def _compiler_options() -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: 0, compiler_options=_WIDE_VECTORS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _WIDE_VECTORS


class Kernel:
    """A compiled `function(settings, shared, batch)` whose outputs follow the batch's first axis.

    `settings` is hashable and decides what is compiled. `shared` and `batch` are traced.
    """

    def __init__(self, function: Callable[[Any, Tree, Tree], Tree]) -> None:
        self._function = function
        self._nested = jax.jit(function, static_argnums=0)

    @functools.cached_property
    def _outermost(self) -> Callable[[Any, Tree, Tree], Tree]:
        # JAX accepts compiler options on the outermost `jit` only.
        return jax.jit(self._function, static_argnums=0, compiler_options=_compiler_options())

    def __call__(self, settings: Any, shared: Tree, batch: Tree, block: int) -> Tree:
        """The outputs as NumPy arrays, or as tracers inside a user's own transformation."""
        runs = len(jax.tree.leaves(batch)[0])
        if is_traced((shared, batch)):
            return self._traced(settings, shared, batch, runs, min(block, runs))
        compiled = self._outermost
        x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device

        def run(start: int) -> Tree:
            part = jax.tree.map(lambda leaf: _padded(leaf[start : start + block], block), batch)
            # These settings belong to the thread that made them.
            with jax.enable_x64(x64), jax.default_device(device):
                return jax.tree.map(np.asarray, compiled(settings, shared, part))

        # The caller only waits, so Ctrl-C reaches it at once and cancels the blocks still queued.
        futures = [_pool(os.getpid(), thread_count()).submit(run, i) for i in range(0, runs, block)]
        try:
            parts = [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:runs], *parts)

    def _traced(self, settings: Any, shared: Tree, batch: Tree, runs: int, block: int) -> Tree:
        if block == runs:
            return self._nested(settings, shared, batch)
        index = np.minimum(np.arange(math.ceil(runs / block) * block), runs - 1).reshape(-1, block)
        blocks = jax.tree.map(lambda leaf: leaf[index], batch)
        parts = jax.lax.map(lambda part: self._nested(settings, shared, part), blocks)
        return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:runs], parts)


@functools.cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Keyed by the process, since a forked child inherits none of the threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix=f"jaxssm-{process}")


def _padded(leaf: np.ndarray, length: int) -> np.ndarray:
    return leaf if len(leaf) == length else leaf[np.minimum(np.arange(length), len(leaf) - 1)]
