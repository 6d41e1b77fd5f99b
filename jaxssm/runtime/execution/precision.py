"""Matrix products at full precision, whatever the device's default."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap a function so that every matrix product traced within it keeps all its digits.

    Recent GPUs default to TF32, which has three digits and can move a log-likelihood by tens of
    nats. The setting is made during the call, so it holds in whichever thread traces the function,
    and the user's own code outside it is left alone.
    """

    @functools.wraps(function)
    def precise(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise
