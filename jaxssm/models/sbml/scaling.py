"""Keeping formulas within float32, although compartment sizes such as 1e-15 run through them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxssm.reactions.expressions import (
    COMPARISONS,
    ONE,
    Call,
    Expression,
    Name,
    Number,
    call,
    show,
    substitute,
)
from jaxssm.runtime.arrays import float_type
from jaxssm.runtime.errors import ModelError

_ORDINARY = 1e6


def tidy(value: float) -> float:
    """Remove the rounding error that turns 3e17 * 1e-15 into 300.00000000000006."""
    short = float(f"{value:.12g}")
    return short if math.isclose(short, value, rel_tol=1e-14) else value


def folded(expression: Expression, always: bool = False) -> Expression:
    """Gather the numbers of each product into one, if any is extreme or `always` is set."""
    if not always and not any(map(_is_extreme, _numbers(expression))):
        return expression
    return _apply_scale(*_split_scale(expression))


def as_text(
    expression: Expression, probes: Sequence[Mapping[str, Expression]], label: str, unit: float
) -> str:
    """Write a formula as text, unless overflow or underflow spoils its value at a probe.

    The first probe is a typical state, and any others have smaller amounts. `unit` is the
    smallest amount that matters.
    """
    expression = folded(expression)
    if not all(map(math.isfinite, _numbers(expression))):
        raise ModelError(f"There is an infinite or undefined number in {label}. Make it finite.")
    negligible = 1e-20 * unit
    for probe in probes:
        match substitute(expression, probe), _limited(expression, probe):
            case Number(exact), Number(limited) if math.isfinite(exact):
                if not math.isclose(exact, limited, rel_tol=1e-5, abs_tol=negligible):
                    raise ModelError(
                        f"Part of {label}, {show(expression):.100}, is too large or too small for "
                        "float32. Write it in counts, or first call "
                        "jax.config.update('jax_enable_x64', True)."
                    )
                negligible = max(negligible, 1e-11 * abs(exact))
    return show(expression)


def _limited(expression: Expression, probe: Mapping[str, Expression]) -> Expression:
    """Evaluate with float64's digits, but overflow and underflow as the simulation will."""
    if isinstance(expression, Name):
        expression = probe.get(expression.name, expression)
    elif isinstance(expression, Call):
        function, args = expression.function, [_limited(arg, probe) for arg in expression.args]
        while function == "*" and len(args) > 2:
            args[:2] = [_in_range(call("*", *args[:2]))]
        expression = call(function, *args)
    return _in_range(expression)


def _in_range(value: Expression) -> Expression:
    """Turn a number that is outside the float type's range into infinity or zero."""
    limits = np.finfo(float_type())
    if isinstance(value, Number) and abs(value.value) > float(limits.max):
        return Number(value.value * math.inf)
    if isinstance(value, Number) and abs(value.value) < float(limits.tiny):
        return Number(0.0)
    return value


def _numbers(expression: Expression) -> list[float]:
    """Return all the literal numbers in an expression."""
    if isinstance(expression, Call):
        return [value for arg in expression.args for value in _numbers(arg)]
    return [expression.value] if isinstance(expression, Number) else []


def _is_extreme(value: float) -> bool:
    return value != 0 and not 1 / _ORDINARY < abs(value) < _ORDINARY


def _apply_scale(scale: float, rest: Expression) -> Expression:
    if (scale := tidy(scale)) == 1:
        return rest
    factors = rest.args if isinstance(rest, Call) and rest.function == "*" else (rest,)
    return call("*", Number(scale), *factors)


def _split_scale(expression: Expression) -> tuple[float, Expression]:
    """Split an expression into a positive scale and what that multiplies."""
    if isinstance(expression, Number) and 0 < abs(expression.value) < math.inf:
        return abs(expression.value), Number(math.copysign(1, expression.value))
    if not isinstance(expression, Call):
        return 1.0, expression
    function, parts = expression.function, [_split_scale(arg) for arg in expression.args]
    scales, rests = zip(*parts, strict=True)
    scale: Expression = ONE
    if function == "*":
        factors = [rest for rest in rests if rest != ONE] or [ONE]
        scale = Number(math.prod(scales))
        rest = call("*", *factors) if len(factors) > 1 else factors[0]
    elif function == "/":
        scale = Number(scales[0] / scales[1])
        rest = rests[0] if rests[1] == ONE else call("/", *rests)
    elif function in ("neg", "abs"):
        scale, rest = Number(scales[0]), call(function, *rests)
    elif function == "pow" and isinstance(power := expression.args[1], Number):
        scale, rest = call("pow", Number(scales[0]), power), call("pow", rests[0], power)
    elif function in ("+", "min", "max") or function in COMPARISONS:
        # The scale is that of a term that varies, so that X / 1e-15 > 3e16 compares counts: X > 30.
        common = max((s for s, rest in parts if not isinstance(rest, Number)), default=1.0)
        scale = ONE if function in COMPARISONS else Number(common)
        rest = call(function, *(_apply_scale(s / common, rest) for s, rest in parts))
    else:
        rest = call(function, *(_apply_scale(*part) for part in parts))
    if isinstance(scale, Number) and 0 < scale.value < math.inf:
        return scale.value, rest
    return 1.0, expression
