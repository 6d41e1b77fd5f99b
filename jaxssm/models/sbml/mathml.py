"""From MathML to expression trees, within a budget."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import numpy as np

from jaxssm.models.sbml.document import libsbml
from jaxssm.reactions.expressions import ONE, TIME, ZERO, Call, Expression, Name, Number, call
from jaxssm.reactions.parser import DEEPEST_NESTING
from jaxssm.runtime.errors import ModelError

_LARGEST_FORMULA = 4_000
_MOST_STEPS = 200_000
_OPPOSITE = {"<": ">=", ">=": "<", ">": "<=", "<=": ">", "==": "!=", "!=": "=="}


def _inverse(x: Expression) -> Expression:
    return call("/", ONE, x)


def _minus(x: Expression, y: Expression) -> Expression:
    return call("+", x, call("neg", y))


def _remainder(x: Expression, y: Expression) -> Expression:
    """Return the remainder of x / y with the sign of x, where `mod` has that of y."""
    return call("*", call("sign", x), call("mod", call("abs", x), call("abs", y)))


def _logarithm(base: Expression, x: Expression) -> Expression:
    return call("log10", x) if base == Number(10) else call("/", call("log", x), call("log", base))


def _root(degree: Expression, x: Expression) -> Expression:
    return call("sqrt", x) if degree == Number(2) else call("pow", x, _inverse(degree))


# The keys are libSBML's node types.
_CONSTANTS = {
    "CONSTANT_E": math.e,
    "CONSTANT_PI": math.pi,
    "CONSTANT_TRUE": 1.0,
    "CONSTANT_FALSE": 0.0,
    "NAME_AVOGADRO": 6.02214179e23,
}
_RELATIONS = {"LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">=", "EQ": "==", "NEQ": "!="}
# Each entry is the operator and its value for no arguments.
_CHAINS = {"PLUS": ("+", ZERO), "TIMES": ("*", ONE), "AND": ("and", ONE), "OR": ("or", ZERO)}
_PLAIN = {
    **{name.upper(): name for name in ("exp", "abs", "floor", "sin", "cos", "tan")},
    **{name.upper(): name for name in ("sinh", "cosh", "tanh")},
    **{"ARCSIN": "asin", "ARCCOS": "acos", "ARCTAN": "atan"},
    **{"LN": "log", "CEILING": "ceil", "NOT": "not", "MINUS": "neg"},
}
_RECIPROCALS = {
    **{"SEC": "cos", "CSC": "sin", "COT": "tan"},
    **{"SECH": "cosh", "CSCH": "sinh", "COTH": "tanh"},
}
_BINARY: dict[str, Callable[[Expression, Expression], Expression]] = {
    "MINUS": _minus,
    "DIVIDE": functools.partial(call, "/"),
    "POWER": functools.partial(call, "pow"),
    "LOG": _logarithm,
    "ROOT": _root,
    "REM": _remainder,
    "QUOTIENT": lambda x, y: call("round", call("/", _minus(x, _remainder(x, y)), y)),
    "IMPLIES": lambda x, y: call("or", call("not", x), y),
}


@functools.cache
def _kinds() -> dict[int, str]:
    """Map libSBML's node types to their names, without prefixes such as "AST_FUNCTION_"."""
    kinds = {}
    for name, value in vars(libsbml()).items():
        if name.startswith("AST_") and isinstance(value, int):
            name = name.removeprefix("AST_").removeprefix("FUNCTION_")
            kinds[value] = name.removeprefix("LOGICAL_").removeprefix("RELATIONAL_")
    return kinds


class Translator:
    """A reader of one model's formulas, which writes out the functions that they call."""

    def __init__(self, model: Any, meaning: Callable[[str, str], Expression]) -> None:
        self._functions = {f.getId(): f for f in model.getListOfFunctionDefinitions()}
        self._meaning = meaning
        self._steps = 0
        # Trees share their parts, so they are measured by identity rather than walked.
        self._sizes: dict[int, tuple[Expression, int]] = {}

    def read(
        self, node: Any, label: str, local: Mapping[str, Expression] | None = None
    ) -> Expression:
        """Translate one formula, in which the names in `local` hide the model's ids."""
        if node is None:
            raise ModelError(f"There is no <math> in {label}. Give it a formula.")
        return self.charged(self._node(node, label, local or {}, ()), label)

    def charged(self, expression: Expression, label: str) -> Expression:
        """Count an expression against the budget, as later steps will walk all of it."""
        self._spend(self._size(expression, label), label)
        return expression

    def _spend(self, steps: int, label: str) -> None:
        self._steps += steps
        if self._steps > _MOST_STEPS:
            _too_large(label)

    def _size(self, expression: Expression, label: str) -> int:
        """Count the nodes of an expression, and raise if it is too large or too deep."""
        if not isinstance(expression, Call):
            return 1
        if id(expression) not in self._sizes:
            size = 1 + sum(self._size(arg, label) for arg in expression.args)
            if size > _LARGEST_FORMULA or expression.depth > DEEPEST_NESTING:
                _too_large(label)
            self._sizes[id(expression)] = expression, size
        return self._sizes[id(expression)][1]

    def _node(
        self, node: Any, label: str, local: Mapping[str, Expression], callers: tuple[str, ...]
    ) -> Expression:
        """Translate a node. `callers` are the user-defined functions being written out."""
        self._spend(1, label)
        kind = _kinds()[node.getType()]
        if kind == "NAME":
            if node.getName() in local:
                return local[node.getName()]
            if callers:
                raise ModelError(
                    f"The function {callers[-1]!r} uses {node.getName()!r}, which is none of its "
                    "arguments. Pass it as one."
                )
            return self._meaning(node.getName(), label)
        if kind == "NAME_TIME":
            return Name(TIME)
        if kind in _CONSTANTS:
            return Number(_CONSTANTS[kind])
        if kind == "REAL_E":
            # libSBML's own product is off in the last digit.
            digits = np.format_float_positional(node.getMantissa())
            return Number(float(f"{digits}e{node.getExponent()}"))
        if node.isNumber():
            return Number(float(node.getValue()))
        args = [self._node(child, label, local, callers) for child in _operands(node, kind)]
        if kind == "FUNCTION":
            result = self._call(node.getName(), args, label, callers)
        else:
            result = _apply(kind, args, label)
        self._size(result, label)
        return result

    def _call(
        self, name: str, args: list[Expression], label: str, callers: tuple[str, ...]
    ) -> Expression:
        """Write out a call of a function that the file defines."""
        function = self._functions.get(name)
        if function is None or function.getBody() is None:
            raise ModelError(f"There is no function {name!r}, which {label} calls. Define it.")
        if name in callers:
            raise ModelError(f"The function {name!r} calls itself. Write it without recursion.")
        if "sbml.org/annotations/" in function.getAnnotationString():
            raise ModelError(
                f"The function {name!r} is annotated as a random draw or a derivative, which is "
                "not supported. Write a formula, or use initial={'X': 'Poisson(50)'}."
            )
        arguments = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if len(arguments) != len(args):
            raise ModelError(
                f"The function {name!r} takes {len(arguments)} argument(s), but {label} gives it "
                f"{len(args)}. Correct the call."
            )
        bound = dict(zip(arguments, args, strict=True))
        return self._node(function.getBody(), label, bound, (*callers, name))


def _too_large(label: str) -> NoReturn:
    raise ModelError(
        f"With functions and rules written out, the formulas grow too large or too deep at {label} "
        f"(one may have {_LARGEST_FORMULA:,} terms and {DEEPEST_NESTING} levels). Simplify them."
    )


def _operands(node: Any, kind: str) -> list[Any]:
    """Return a node's operands, undoing the nested pairs that libSBML makes of a long chain."""
    later: list[Any] = []
    while True:
        children = [node.getChild(i) for i in range(node.getNumChildren())]
        if kind not in _CHAINS or not children or children[0].getType() != node.getType():
            return children + later
        node, later = children[0], children[1:] + later


def _apply(kind: str, args: list[Expression], label: str) -> Expression:
    """Build the expression for a MathML operator with these arguments."""
    if kind in _CHAINS:
        operator, empty = _CHAINS[kind]
        return call(operator, *args) if len(args) > 1 else (args or [empty])[0]
    if kind in _RELATIONS and len(args) > 1:
        tests = [call(_RELATIONS[kind], *pair) for pair in itertools.pairwise(args)]
        return _apply("AND", tests, label)
    if kind in ("MIN", "MAX") and args:
        return call(kind.lower(), *args) if len(args) > 1 else args[0]
    if kind == "XOR":
        count = _apply("PLUS", [call("!=", arg, ZERO) for arg in args], label)
        return call("==", call("mod", count, Number(2.0)), ONE)
    if kind == "PIECEWISE" and args:
        return _piecewise(args, label)
    if kind in _BINARY and len(args) == 2:
        return _BINARY[kind](*args)
    if kind in _PLAIN and len(args) == 1:
        return call(_PLAIN[kind], *args)
    if kind in _RECIPROCALS and len(args) == 1:
        return _inverse(call(_RECIPROCALS[kind], *args))
    match kind, args:
        case "FACTORIAL", [Number(value)] if value in range(171):
            return Number(float(math.factorial(int(value))))
        case "DELAY", _:
            raise ModelError(
                f"The delay function in {label} is not supported. Model the delay as a chain of "
                "intermediate species."
            )
    name = "rateOf" if kind == "RATE_OF" else kind.lower()
    raise ModelError(
        f"{name!r} with these {len(args)} argument(s), in {label}, is not supported. Write it "
        "with arithmetic, exp and ln."
    )


def _piecewise(args: list[Expression], label: str) -> Expression:
    """Turn a piecewise formula into nested conditionals, unless it may be undefined."""
    values, tests = args[::2], args[1::2]
    if len(values) == len(tests):
        opposites = [call("not", test) for test in tests] + [
            call(_OPPOSITE[test.function], *test.args)
            for test in tests
            if isinstance(test, Call) and test.function in _OPPOSITE
        ]
        if ONE not in tests and set(opposites).isdisjoint(tests):
            raise ModelError(
                f"A piecewise formula in {label} may be undefined. Give it an <otherwise>."
            )
    result = values[-1]
    for value, test in reversed(list(zip(values[:-1], tests, strict=False))):
        result = call("if", test, value, result)
    return result
