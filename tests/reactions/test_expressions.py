import datetime
import math
import re

import numpy as np
import pytest
from expression_strategies import trees
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxssm.reactions.expressions import Name, Number, evaluate, names, show, substitute
from jaxssm.reactions.linear import linear_form, whole_sum
from jaxssm.reactions.parser import (
    DEEPEST_NESTING,
    LONGEST_EXPRESSION,
    Source,
    parse_expression,
    parse_law,
)
from jaxssm.reactions.triggers import Trigger, passed
from jaxssm.runtime.errors import ModelError

SCOPE = {"a": 2.0, "b": 3.0, "c": -0.5}
PIECES = [
    *"ab12.e()+-*/^%<>=!, \n$",
    "**",
    "<=",
    " if ",
    " else ",
    " and ",
    "not ",
    "min(",
    "1e999",
]


def parse(text):
    return parse_expression(Source(text, "the test"))


def folded(expression, scope):
    """The value in float64, by folding constants."""
    return substitute(expression, {name: Number(value) for name, value in scope.items()}).value


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + b * c", 0.5),
        ("a - b - c", -0.5),
        ("a / b / c", -4 / 3),
        ("a / b * c", -1 / 3),
        ("-a^2", -4),
        ("a ** b ^ a", 512),
        ("a^-1 + c^3", 0.375),
        ("-b % a", 1),
        ("c < a < b", 1),
        ("a < b < c", 0),
        ("(a < b) + (a != b) - (a >= b)", 2),
        ("not a > b and c", 1),
        ("a > b and a > b or c", 1),
        ("a if c > 0 else b if a else c", 3),
        ("sqrt(c) if c > 0 else 0", 0),
        ("max(c, b, a) + min(a, b)", 5),
        ("exp(log(a)) * cos(pi) + abs(c)", -1.5),
        ("1e-1 + .5 + 2.", 2.6),
    ],
)
def test_values_follow_pythons_precedence(text, expected):
    assert evaluate(parse(text), SCOPE) == pytest.approx(expected, rel=1e-6)
    assert folded(parse(text), SCOPE) == pytest.approx(expected)


def test_any_name_is_legal():
    assert names(parse("lambda * I + E / gamma - exp * \u03b2 + I * pi")) == (
        *("lambda", "I", "E", "gamma", "exp", "\u03b2"),
    )


def test_counts_are_multiplied_as_floats():
    assert evaluate(parse("n * n"), {"n": np.int32(2**20)}) == 2.0**40


def test_a_law_stands_alone():
    def law(text):
        return parse_law(Source(text, "the test"), {"Normal": "mean, sd"})

    assert law("Normal(P + 2 * P2, sigma)") == ("Normal", [parse("P + 2 * P2"), Name("sigma")])
    assert law("Normal") == (None, [Name("Normal")])
    with pytest.raises(ModelError, match="must stand alone"):
        law("2 * Normal(0, 1)")
    with pytest.raises(ModelError, match="Did you mean 'Normal'"):
        law("normal(0, 1)")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1, column 1: expected a number"),
        ("a +\n * b", "line 2, column 2: expected a number"),
        ("2 a", "column 3: expected an operator"),
        ("(a", "column 3: expected ')'"),
        ("a if b", "expected 'else'"),
        ("sqr(a)", "Did you mean 'sqrt'?"),
        ("min(a)", "min takes 2 or more"),
        ("a + 1 / 0", "finite number"),
        ("9^9^9^9", "finite number"),
        ("a.b", "column 2"),
        ("__import__('os')", "no function '__import__'"),
    ],
)
def test_mistakes_are_located(text, message):
    with pytest.raises(ModelError, match=re.escape(message)):
        parse(text)


@given(
    st.dates(datetime.date(1900, 1, 1), datetime.date(2099, 12, 31)),
    st.sampled_from(["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%d.%m.%Y"]),
    st.sampled_from(["t < {}", "t>='{}'", "exp(-(t - {}))"]),
)
def test_a_date_is_never_taken_for_arithmetic(date, form, text):
    with pytest.raises(ModelError, match="cannot hold a date"):
        parse(text.format(date.strftime(form)))


@pytest.mark.parametrize(
    ("text", "value"), [("2000 - 10 - 5", 1985), ("2000-10", 1990), ("0.5/2/2000", 0.000125)]
)
def test_arithmetic_is_not_taken_for_a_date(text, value):
    assert parse(text).value == pytest.approx(value)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("(", ")"),
        ("-", ""),
        ("not ", ""),
        ("exp(", ")"),
        ("a^", ""),
        ("", "/a"),
        ("a if a else ", ""),
    ],
)
def test_nesting_is_accepted_to_its_limit_and_no_further(before, after):
    def nest(depth):
        return parse(before * depth + "a" + after * depth)

    assert parse(show(nest(DEEPEST_NESTING))) == nest(DEEPEST_NESTING)
    for depth in DEEPEST_NESTING + 1, 800:
        with pytest.raises(ModelError, match="nest at most"):
            nest(depth)


def test_length_is_accepted_to_its_limit_and_no_further():
    longest = "+".join("a" * (LONGEST_EXPRESSION // 2)) + " "
    assert folded(parse(longest), SCOPE) == LONGEST_EXPRESSION
    with pytest.raises(ModelError, match="at most 10,000 characters") as caught:
        parse(longest + " ")
    assert len(str(caught.value)) < 300


def test_chained_comparisons_cannot_double_the_tree_at_every_level():
    with pytest.raises(ModelError, match="join these comparisons"):
        parse("(0 < " * 18 + "a" + " < 1)" * 18)


@settings(max_examples=400)
@given(st.text(max_size=20) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_is_parsed_or_refused_with_its_place(text):
    try:
        outcome = show(parse(text))
    except ModelError as error:
        place = re.match(r"In the test, line (\d+), column (\d+): ", str(error))
        assert int(place[2]) <= len(text.split("\n")[int(place[1]) - 1]) + 1
    else:
        assert show(parse(outcome)) == outcome


@settings(max_examples=400)
@given(trees(list(SCOPE), max_leaves=12))
def test_shown_text_parses_back_to_the_same_tree(tree):
    assert parse(show(tree)) == tree


@pytest.mark.parametrize(
    "text",
    ["a - (b - c)", "a / (b * c)", "(a^b)^c", "(-2)^a", "a - b * c", "(a < b) < c", "pi * a"],
)
def test_shown_text_has_only_the_brackets_it_needs(text):
    assert show(parse(text)) == text


@pytest.mark.parametrize(
    ("text", "constant", "coefficients"),
    [
        ("P + 2 * Q", 0, {"P": 1, "Q": 2}),
        ("a * (10 - P) / b + Q - P", 20 / 3, {"P": -5 / 3, "Q": 1}),
        ("exp(a)", math.exp(2), {}),
    ],
)
def test_linear_forms(text, constant, coefficients):
    form = linear_form(parse(text), {"P", "Q"})
    assert folded(form.constant, SCOPE) == pytest.approx(constant)
    assert {n: folded(c, SCOPE) for n, c in form.coefficients.items()} == pytest.approx(
        coefficients
    )


@pytest.mark.parametrize("text", ["P * Q", "a / P", "P^2", "1 + abs(P)", "P if a else Q", "P > 1"])
def test_what_is_not_linear(text):
    assert linear_form(parse(text), {"P", "Q"}) is None


def test_whole_sums_count_past_float32():
    whole = linear_form(parse("P + 2 * Q"), "PQ").whole_coefficients()
    assert int(whole_sum(whole, {"P": np.int32(1), "Q": np.int32(2**24)})) == 2**25 + 1
    for text in "P / 2", "a * P":
        assert linear_form(parse(text), "P").whole_coefficients() is None


@pytest.mark.parametrize(
    "text",
    [
        *("t >= 5", "t < a", "b <= t", "10 - 2 * t > b", "t / 2 > a + c", "a > b"),
        *("a < t < 6 and b > 1", "not (t > 1 or t < c)"),
    ],
)
def test_a_trigger_agrees_with_its_condition_between_its_times(text):
    trigger = Trigger.of(parse(text))
    for now in np.arange(-1.05, 8, 0.2):
        flags = {passed(i): float(now >= folded(at, SCOPE)) for i, at in enumerate(trigger.times)}
        assert folded(trigger.condition, SCOPE | flags) == folded(parse(text), SCOPE | {"t": now})


def test_equality_with_a_time_becomes_true_at_that_time():
    trigger = Trigger.of(parse("t == 5"))
    assert (trigger.condition, trigger.times) == (Name(passed(0)), (Number(5.0),))


@pytest.mark.parametrize("text", ["sin(t) > 0", "t * t > 4", "a * t > 1", "t", "t - t > 0"])
def test_other_uses_of_time_are_no_trigger(text):
    assert Trigger.of(parse(text)) is None
