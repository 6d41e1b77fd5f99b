"""Recognising expressions that are linear in some of their names."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxssm.reactions.expressions import ONE, ZERO, Call, Expression, Name, Number, call, names
from jaxssm.runtime.arrays import Array, total


class LinearForm(NamedTuple):
    """A constant plus a sum of coefficient * variable, with no variable inside either."""

    constant: Expression
    coefficients: dict[str, Expression]

    def whole_coefficients(self) -> dict[str, int] | None:
        """Return the coefficients as integers, if all are literal whole numbers."""
        whole = {
            name: int(c.value)
            for name, c in self.coefficients.items()
            if isinstance(c, Number) and c.value.is_integer() and abs(c.value) < 2**31
        }
        return whole if len(whole) == len(self.coefficients) else None


def linear_form(expression: Expression, variables: Collection[str]) -> LinearForm | None:
    """Write the expression as a linear form in `variables`, or return None if it is not one."""
    if not any(name in variables for name in names(expression)):
        return LinearForm(expression, {})
    if isinstance(expression, Name):
        return LinearForm(ZERO, {expression.name: ONE})
    assert isinstance(expression, Call)
    parts = [form for arg in expression.args if (form := linear_form(arg, variables))]
    if len(parts) < len(expression.args):
        return None
    if expression.function == "+":
        used = dict.fromkeys(name for part in parts for name in part.coefficients)
        return LinearForm(
            _sum([part.constant for part in parts]),
            {name: _sum([part.coefficients.get(name, ZERO) for part in parts]) for name in used},
        )
    varying = [i for i, part in enumerate(parts) if part.coefficients]
    scales = expression.function in ("neg", "*") or (expression.function == "/" and varying == [0])
    if len(varying) > 1 or not scales:
        return None

    def scaled(term: Expression) -> Expression:
        args = (term if part.coefficients else part.constant for part in parts)
        return ZERO if term == ZERO else call(expression.function, *args)

    form = parts[varying[0]]
    return LinearForm(scaled(form.constant), {n: scaled(c) for n, c in form.coefficients.items()})


def whole_sum(coefficients: Mapping[str, int], counts: Mapping[str, Array]) -> Array:
    """Sum coefficient * count in integers, which stay exact where float32 does not."""
    return jnp.asarray(total(c * counts[name] for name, c in coefficients.items()), np.int32)


def _sum(terms: list[Expression]) -> Expression:
    terms = [term for term in terms if term != ZERO] or [ZERO]
    return terms[0] if len(terms) == 1 else call("+", *terms)
