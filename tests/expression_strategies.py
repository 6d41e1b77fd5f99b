"""Hypothesis strategies for expression trees."""

import math

from hypothesis import strategies as st

from jaxssm.reactions.expressions import COMPARISONS, FUNCTIONS, Name, Number, call

ARITIES = {
    **{name: function.arguments or 3 for name, function in FUNCTIONS.items()},
    **dict.fromkeys([*COMPARISONS, "+", "*", "/", "and", "or"], 2),
    "neg": 1,
    "not": 1,
    "if": 3,
}


def trees(names, max_leaves=8):
    numbers = st.sampled_from([0.0, 1.0, 2.0, 3.0, -1.0, -2.0, 0.5, -0.25, math.pi]).map(Number)

    def calls(below):
        def of(function):
            return st.tuples(*[below] * ARITIES[function]).map(lambda args: call(function, *args))

        common = st.sampled_from(["+", "*", "/", "neg", "pow", "if"])
        built = (common | st.sampled_from(sorted(ARITIES))).flatmap(of)
        return built.filter(lambda tree: not isinstance(tree, Number) or math.isfinite(tree.value))

    return st.recursive(st.sampled_from(names).map(Name) | numbers, calls, max_leaves=max_leaves)
