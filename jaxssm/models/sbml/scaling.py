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
    """Without the rounding error that turns 3e17 * 1e-15 into 300.00000000000006."""
    short = float(f"{value:.12g}")
    return short if math.isclose(short, value, rel_tol=1e-14) else value


def folded(expression: Expression, always: bool = False) -> Expression:
    """With the numbers of each product gathered into one, if any of them is extreme."""
    if not always and not any(map(_extreme, _numbers(expression))):
        return expression
    return _join(*_split(expression))


def as_text(
    expression: Expression, probes: Sequence[Mapping[str, Expression]], label: str, unit: float
) -> str:
    """Refuses a formula whose value at a probe is spoilt by the range of the floats in use.

    The first probe is a typical state, and any others have smaller amounts. `unit` is
    the smallest amount that matters.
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
    """The value with float64's digits, but overflowing and underflowing as the simulation will."""
    if isinstance(expression, Name):
        expression = probe.get(expression.name, expression)
    elif isinstance(expression, Call):
        function, args = expression.function, [_limited(arg, probe) for arg in expression.args]
        while function == "*" and len(args) > 2:
            args[:2] = [_in_range(call("*", *args[:2]))]
        expression = call(function, *args)
    return _in_range(expression)


def _in_range(value: Expression) -> Expression:
    limits = np.finfo(float_type())
    if isinstance(value, Number) and abs(value.value) > float(limits.max):
        return Number(value.value * math.inf)
    if isinstance(value, Number) and abs(value.value) < float(limits.tiny):
        return Number(0.0)
    return value


def _numbers(expression: Expression) -> list[float]:
    if isinstance(expression, Call):
        return [value for arg in expression.args for value in _numbers(arg)]
    return [expression.value] if isinstance(expression, Number) else []


def _extreme(value: float) -> bool:
    return value != 0 and not 1 / _ORDINARY < abs(value) < _ORDINARY


def _join(scale: float, rest: Expression) -> Expression:
    if (scale := tidy(scale)) == 1:
        return rest
    factors = rest.args if isinstance(rest, Call) and rest.function == "*" else (rest,)
    return call("*", Number(scale), *factors)


def _split(expression: Expression) -> tuple[float, Expression]:
    """A positive scale, and what it multiplies."""
    if isinstance(expression, Number) and 0 < abs(expression.value) < math.inf:
        return abs(expression.value), Number(math.copysign(1, expression.value))
    if not isinstance(expression, Call):
        return 1.0, expression
    function, parts = expression.function, [_split(arg) for arg in expression.args]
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
        # Scaled by a term that varies, so that X / 1e-15 > 3e16 compares counts: X > 30.
        common = max((s for s, rest in parts if not isinstance(rest, Number)), default=1.0)
        scale = ONE if function in COMPARISONS else Number(common)
        rest = call(function, *(_join(s / common, rest) for s, rest in parts))
    else:
        rest = call(function, *(_join(*part) for part in parts))
    if isinstance(scale, Number) and 0 < scale.value < math.inf:
        return scale.value, rest
    return 1.0, expression
