"""Keeping LAPACK off XLA's threads, on which some versions of JAX would wait for ever.

Those versions share a large batch of matrices among the threads that run the kernels, and the
thread that met the batch waits. With a block on every core, all of them can be waiting at once.
Users' functions factorise matrices too, so it is the lowering that cuts such a batch into parts.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import lax

_IS_NEEDED = jax.__version_info__ < (0, 11, 2)
_ROUTINES = ("cholesky", "eig", "eigh", "lu", "svd", "triangular_solve", "tridiagonal_solve")
# JAX shares out a batch of more work than this. A matrix of side n counts for at most 20 n^3.
_MOST_WORK, _WORK_PER_CUBE = 200_000, 20
_is_on = contextvars.ContextVar("in_small_batches", default=False)


@contextlib.contextmanager
def in_small_batches() -> Iterator[None]:
    """Applies to what this thread compiles meanwhile, and leaves the user's other code alone."""
    token = _is_on.set(True)
    try:
        yield
    finally:
        _is_on.reset(token)


def _lowered(primitive: Any, whole: Callable[..., Any], ctx: Any, *args: Any, **params: Any) -> Any:
    shape = max((value.shape for value in ctx.avals_in), key=len)
    side = max(length for value in ctx.avals_in for length in (1, *value.shape[-2:]))
    most = max(1, _MOST_WORK // (_WORK_PER_CUBE * side**3))
    batch, count = shape[:-2], math.prod(shape[:-2])
    if not _is_on.get() or count <= most:
        return whole(ctx, *args, **params)

    def by_parts(*arrays: jax.Array) -> Any:
        flat = [array.reshape(count, *array.shape[len(batch) :]) for array in arrays]
        found = lax.map(lambda one: primitive.bind(*one, **params), flat, batch_size=most)
        return jax.tree.map(lambda array: array.reshape(*batch, *array.shape[1:]), found)

    return mlir.lower_fun(by_parts, primitive.multiple_results)(ctx, *args)


if _IS_NEEDED:
    # No public name gives a primitive's rule, but the versions that need this will not change.
    from jax._src.interpreters import mlir
    from jax._src.lax import linalg

    for _name in _ROUTINES:
        _primitive = getattr(linalg, f"{_name}_p")
        _rule = mlir._platform_specific_lowerings["cpu"][_primitive].rule
        mlir.register_lowering(_primitive, functools.partial(_lowered, _primitive, _rule), "cpu")
