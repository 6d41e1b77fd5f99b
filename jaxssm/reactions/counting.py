"""Evaluating an expression as a count, in integers as far as it allows."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from jaxssm.reactions.expressions import Call, Expression, Number, evaluate
from jaxssm.reactions.linear import LinearForm, linear_form, whole_sum
from jaxssm.runtime.arrays import Array

LARGEST_COUNT = 2**31 - 1


def split_whole(expression: Expression, scope: Mapping[str, Array]) -> tuple[Array, Array]:
    """Evaluate as an int32 part plus a float part, so counts past 2^24 keep their digits."""
    counts = [name for name in scope if jnp.issubdtype(jnp.result_type(scope[name]), np.integer)]
    form = linear_form(expression, counts)
    coefficients = form.whole_coefficients() if form else None
    if form is None or coefficients is None:
        form, coefficients = LinearForm(expression, {}), {}
    whole, rest = whole_sum(coefficients, scope), form.constant
    if isinstance(rest, Number) and abs(rest.value) <= LARGEST_COUNT:
        whole, rest = whole + round(rest.value), Number(rest.value - round(rest.value))
    return whole, evaluate(rest, scope)


def signed(expression: Expression) -> Expression:
    """Mark an expression so that `amount` lets it be negative."""
    return Call("signed", (expression,))


def amount(
    expression: Expression, scope: Mapping[str, Array], discrete: bool
) -> tuple[Array, Array]:
    """Evaluate an amount of a species, rounded if it is a count, and tell if it is valid."""
    value = evaluate(expression, scope)
    if isinstance(expression, Call) and expression.function == "signed":
        return value, jnp.isfinite(value)
    if not discrete:
        return value, jnp.isfinite(value) & (value >= 0)
    whole, rest = split_whole(expression, scope)
    count = whole + jnp.round(rest).astype(np.int32)
    # The float value guards against integers that wrapped around.
    return count, (count >= 0) & (jnp.abs(value) < float(2**31))
