import itertools

import jax
import numpy as np
import pytest
from expression_strategies import ARITIES, trees
from hypothesis import given, settings

from jaxssm.reactions.expressions import Call, Name, evaluate
from jaxssm.reactions.intervals import bounds
from jaxssm.reactions.parser import Source, parse_expression

LANES, POINTS = 400, 33
INF = np.inf


def parse(text):
    return parse_expression(Source(text, "the test"))


def lanes():
    """Ranges of many widths, and points in them. Half have whole ends, where the edge cases are."""
    rng = np.random.default_rng(0)
    whole = np.arange(LANES) % 2 == 0
    fixed = np.where(whole, rng.integers(-3, 4, LANES), rng.normal(0, 2, LANES))
    ranges, points = {}, {"k": fixed.astype(np.float32)}
    for name in "tx":
        low = np.where(whole, rng.integers(-4, 5, LANES), rng.normal(0, 3, LANES))
        width = np.where(whole, rng.choice([0, 1, 2, 4], LANES), 10 ** rng.uniform(-3, 1, LANES))
        share = rng.permuted(np.tile(np.linspace(0, 1, POINTS)[:, None], LANES), axis=0)
        points[name] = (low + share * width).astype(np.float32)
        ranges[name] = points[name].min(0), points[name].max(0)
    return ranges, points


RANGES, SAMPLES = lanes()


def assert_encloses(tree):
    low, high = map(np.asarray, bounds(tree, {"k": SAMPLES["k"]}, RANGES))
    values = np.broadcast_to(evaluate(tree, SAMPLES), (POINTS, LANES))
    # At a pole itself, the sign of an infinity hangs on the sign of a zero.
    regular = np.isfinite(values) & ~at_a_pole(tree)
    values = np.where(regular, values, 0)
    slack = 1e-5 * (1 + np.abs(values))
    assert np.all(((low <= values + slack) & (values - slack <= high)) | ~regular)


def at_a_pole(tree):
    if not isinstance(tree, Call):
        return np.False_
    found = np.False_
    if tree.function in ("/", "pow"):
        found = np.asarray(evaluate(tree.args[tree.function == "/"], SAMPLES)) == 0
        found = found & ~np.isfinite(evaluate(tree, SAMPLES))
    for arg in tree.args:
        found = found | at_a_pole(arg) | np.isinf(evaluate(arg, SAMPLES))
    return found


@pytest.mark.parametrize("function", sorted(ARITIES))
def test_every_function_is_enclosed(function):
    for args in itertools.permutations("txk", ARITIES[function]):
        assert_encloses(Call(function, tuple(map(Name, args))))


@settings(max_examples=150)
@given(trees(["t", "x", "k"]))
def test_any_tree_is_enclosed(tree):
    assert_encloses(tree)


@pytest.mark.parametrize("function", sorted(ARITIES))
def test_bounds_close_in_as_the_ranges_shrink(function):
    centres = {"t": 0.7, "x": 0.3, "k": 1.9}
    tree = Call(function, tuple(map(Name, "txk"[: ARITIES[function]])))
    ranges = {name: (centres[name] - 1e-5, centres[name] + 1e-5) for name in "tx"}
    np.testing.assert_allclose(bounds(tree, centres, ranges), evaluate(tree, centres), atol=1e-3)


@pytest.mark.parametrize(
    ("text", "span", "expected"),
    [
        ("2 * (1 + 0.5 * sin(t))", (0, 3), (2, 3)),
        ("1 / t", (-1, 1), (-INF, INF)),
        ("1 / t", (0, 2), (0.5, INF)),
        ("1 / t", (-2, 0), (-INF, -0.5)),
        ("zero * (1 / t)", (-1, 1), (0, 0)),
        ("zero / t", (-1, 1), (0, 0)),
        ("1 / (1 + (2 / t)^2)", (0, 2), (0, 0.5)),
        ("t^2", (-1, 2), (0, 4)),
        ("t^-1", (-1, 2), (-INF, INF)),
        ("sqrt(t - 5) if t > 5 else 0", (4, 9), (0, 2)),
        ("sqrt(t - 5) if t > 5 else 0", (1, 2), (0, 0)),
        ("sqrt(t) >= 0", (-1, 1), (0, 1)),
        ("3 if t % 7 < 5 else 1", (8, 11), (3, 3)),
        ("3 if t % 7 < 5 else 1", (11, 13), (1, 3)),
        ("tan(t)", (1, 2), (-INF, INF)),
        ("fault * t", (1, 2), (np.nan, np.nan)),
        ("zero + 2", (1, 2), (2, 2)),
    ],
)
def test_known_bounds_when_compiled(text, span, expected):
    compiled = jax.jit(lambda scope, span: bounds(parse(text), scope, {"t": span}))
    np.testing.assert_allclose(compiled({"zero": 0, "fault": np.nan}, span), expected, rtol=1e-6)
