"""Evaluating an expression as a count, in integers as far as it allows."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from jaxssm.reactions.entries import against_lanes, lane_rank
from jaxssm.reactions.expressions import (
    Call,
    Expression,
    Name,
    Number,
    evaluate,
    names,
    parts,
    take_entries,
)
from jaxssm.reactions.linear import LinearForm, linear_form, whole_sum
from jaxssm.runtime.arrays import Array, as_float, total

LARGEST_COUNT = 2**31 - 1


def split_whole(expression: Expression, scope: Mapping[str, Array]) -> tuple[Array, Array]:
    """Evaluate as an int32 part plus a float part, so counts past 2^24 keep their digits."""
    counts = [name for name in scope if jnp.issubdtype(jnp.result_type(scope[name]), np.integer)]
    form = linear_form(expression, counts)
    coefficients = form.whole_coefficients() if form else None
    if form is None or coefficients is None:
        if any(isinstance(p, Call) and p.function in ("take", "total") for p in parts(expression)):
            return _split_entries(expression, scope, counts)
        form, coefficients = LinearForm(expression, {}), {}
    whole, rest = whole_sum(coefficients, scope), form.constant
    if isinstance(rest, Number) and abs(rest.value) <= LARGEST_COUNT:
        whole, rest = whole + round(rest.value), Number(rest.value - round(rest.value))
    return whole, evaluate(rest, scope)


def _split_entries(
    expression: Expression, scope: Mapping[str, Array], counts: list[str]
) -> tuple[Array, Array]:
    """Do what `split_whole` does, for an expression with indices."""

    def split(part: Expression) -> tuple[Array, Array]:
        return _split_entries(part, scope, counts)

    zero, rank = jnp.zeros((), np.int32), lane_rank(scope)
    match expression:
        case Name(name) if name in counts:
            return scope[name], as_float(0)
        case Number(value) if value.is_integer() and abs(value) <= LARGEST_COUNT:
            return zero + int(value), as_float(0)
        case Call("+", terms):
            wholes, rests = zip(*map(split, terms), strict=True)
            return total(wholes), total(rests)
        case Call("neg", (term,)):
            whole, rest = split(term)
            return -whole, -rest
        case Call("take", (array, *indices)) if set(names(array)) & set(counts):
            pair = jnp.broadcast_arrays(*split(array))
            return take_entries(pair[0], indices, scope), take_entries(pair[1], indices, scope)
        case Call("total", (array,)):
            whole, rest = (against_lanes(a, 1, rank) for a in jnp.broadcast_arrays(*split(array)))
            return whole.sum(axis=0, dtype=np.int32), rest.sum(axis=0)
    return zero, evaluate(expression, scope)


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
