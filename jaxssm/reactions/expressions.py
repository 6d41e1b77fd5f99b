"""Expression trees: building, printing and evaluating them. Nothing here calls `eval`."""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxssm.runtime.arrays import Array, as_float

TIME = "t"


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Call:
    """An operator or function. "if" takes (test, then, otherwise)."""

    function: str
    args: tuple["Expression", ...]
    depth: int = field(init=False, compare=False)

    def __post_init__(self) -> None:
        below = max((arg.depth for arg in self.args if isinstance(arg, Call)), default=0)
        object.__setattr__(self, "depth", below + 1)


Expression: TypeAlias = Number | Name | Call
ZERO, ONE = Number(0.0), Number(1.0)


class Function(NamedTuple):
    array_function: str
    arguments: int | None = 1  # None stands for two or more.


FUNCTIONS = {
    **{name: Function(name) for name in ("exp", "log", "log2", "log10", "log1p", "expm1", "sqrt")},
    **{name: Function(name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: Function(name) for name in ("asin", "acos", "atan")},
    **{name: Function(name) for name in ("abs", "sign", "floor", "ceil", "round")},
    "min": Function("minimum", None),
    "max": Function("maximum", None),
    "pow": Function("power", 2),
    "mod": Function("mod", 2),
}
COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_OPERATORS: dict[str, Callable[..., Array]] = {
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
    "neg": operator.neg,
    # It marks an amount that may be negative, and cannot be written in text.
    "signed": operator.pos,
    "and": lambda a, b: (a != 0) & (b != 0),
    "or": lambda a, b: (a != 0) | (b != 0),
    "not": lambda a: a == 0,
    **COMPARISONS,
}


def call(function: str, *args: Expression) -> Expression:
    """Build a node. Constants are folded in float64, and chains of one operator kept flat."""
    chains = function in ("+", "*", "and", "or")
    if chains and isinstance(args[0], Call) and args[0].function == function:
        args = (*args[0].args, *args[1:])
    if function == "if" and isinstance(args[0], Number):
        return args[1] if args[0].value else args[2]
    constants = [np.float64(arg.value) for arg in args if isinstance(arg, Number)]
    if len(constants) == len(args):
        with np.errstate(all="ignore"):
            return Number(float(_apply(np, function, constants)))
    return Call(function, args)


def _apply(library: object, function: str, values: list[Array]) -> Array:
    """Apply an operator or function with NumPy or `jax.numpy`, folding it over many values."""
    apply = _OPERATORS.get(function) or getattr(library, FUNCTIONS[function].array_function)
    return apply(values[0]) if len(values) == 1 else functools.reduce(apply, values)


def apply_function(function: str, values: list[Array]) -> Array:
    if function == "if":
        return jnp.where(values[0] != 0, values[1], values[2])
    return as_float(_apply(jnp, function, values))


def evaluate(expression: Expression, scope: Mapping[str, Array]) -> Array:
    """Evaluate the expression as a float array, in which true is 1 and false is 0."""
    match expression:
        case Number(value):
            return as_float(value)
        case Name(name):
            return as_float(scope[name])
        case Call("pow", (base, Number(power))) if power.is_integer() and abs(power) <= 16:
            return evaluate(base, scope) ** int(power)
    return apply_function(expression.function, [evaluate(arg, scope) for arg in expression.args])


def names(*expressions: Expression) -> tuple[str, ...]:
    """Return the names that the expressions use, in order of first appearance."""
    found: dict[str, None] = {}
    for expression in expressions:
        if isinstance(expression, Name):
            found[expression.name] = None
        elif isinstance(expression, Call):
            found.update(dict.fromkeys(names(*expression.args)))
    return tuple(found)


def substitute(expression: Expression, replacements: Mapping[str, Expression]) -> Expression:
    if isinstance(expression, Name):
        return replacements.get(expression.name, expression)
    if isinstance(expression, Call):
        return call(expression.function, *(substitute(a, replacements) for a in expression.args))
    return expression


_PRECEDENCE = {"if": 0, "or": 1, "and": 2, "not": 3, "+": 5, "*": 6, "/": 6, "neg": 7, "pow": 8}
_PRECEDENCE |= dict.fromkeys(COMPARISONS, 4)


def show(expression: Expression, context: int = 0) -> str:
    """Return text that parses back to the same value.

    It is in brackets if its operator has a lower precedence than `context`.
    """
    if isinstance(expression, Name):
        return expression.name
    if isinstance(expression, Number):
        text = "pi" if expression.value == math.pi else repr(expression.value).removesuffix(".0")
        return f"({text})" if text.startswith("-") and context > _PRECEDENCE["neg"] else text
    function, args = expression.function, expression.args
    if function == "signed":
        return show(args[0], context)
    if function not in _PRECEDENCE:
        return f"{function}({', '.join(map(show, args))})"
    precedence = _PRECEDENCE[function]
    if function == "if":
        text = f"{show(args[1], 1)} if {show(args[0], 1)} else {show(args[2])}"
    elif function in ("neg", "not"):
        text = ("-" if function == "neg" else "not ") + show(args[0], precedence)
    elif function == "pow":
        text = f"{show(args[0], precedence + 1)}^{show(args[1], _PRECEDENCE['neg'])}"
    elif function == "+":
        text = show(args[0], precedence) + "".join(map(_show_term, args[1:]))
    else:
        first = show(args[0], precedence + (function in COMPARISONS))
        text = f" {function} ".join([first, *(show(arg, precedence + 1) for arg in args[1:])])
    return f"({text})" if precedence < context else text


def _show_term(term: Expression) -> str:
    """Return a later term of a sum as text, with its plus or minus sign."""
    match term:
        case Call("neg", (operand,)):
            return f" - {show(operand, _PRECEDENCE['*'])}"
        case Number(value) if value < 0:
            return f" - {show(Number(-value))}"
    return f" + {show(term, _PRECEDENCE['*'])}"
