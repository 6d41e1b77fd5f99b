"""Parsing expressions into trees."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, NoReturn

from jaxssm.reactions.expressions import (
    COMPARISONS,
    FUNCTIONS,
    Call,
    Expression,
    Label,
    Name,
    Number,
    call,
)
from jaxssm.runtime.errors import ModelError, suggest

LONGEST_EXPRESSION = 10_000
DEEPEST_NESTING = 40
KEYWORDS = frozenset({"if", "else", "and", "or", "not"})
NAME = r"[^\W\d]\w*"
QUOTED = r""" "[^"\n]*"|'[^'\n]*' """.strip()
_TOKEN = re.compile(
    rf"(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?)|(?P<name>{NAME})"
    rf"|(?P<label>{QUOTED})|(?P<symbol>\*\*|[<>=!]=|\S)"
)
# As arithmetic, 2024-03-10 would be 2011.
_DATE = re.compile(
    r"(?<![\w.])(?:(?:19|20)\d\d([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:19|20)\d\d)(?![\d.])"
)
_LONGEST_QUOTE = 100
# The laws that may be named, each with its arguments as text, such as "mean, sd".
Laws = Mapping[str, str]
_NO_LAWS: Laws = {}


class Source(NamedTuple):
    """Text, and what an error should call it."""

    text: str
    label: str
    # Only a reaction model's text may hold indices and sums.
    indexed: bool = False

    def fail(self, position: int, problem: str) -> NoReturn:
        """Raise a `ModelError` that quotes the line and points at `position` in the text."""
        line_start = self.text.rfind("\n", 0, position) + 1
        line, column = self.text.count("\n", 0, position) + 1, position - line_start
        skipped = max(0, column - _LONGEST_QUOTE // 2)
        quote = self.text[line_start + skipped :][:_LONGEST_QUOTE].partition("\n")[0]
        raise ModelError(
            f"In {self.label}, line {line}, column {column + 1}: {problem}\n"
            f"    {quote.expandtabs(1)}\n    {' ' * (column - skipped)}^"
        )


class Position(NamedTuple):
    """A place in a text, which an error can point at."""

    source: Source
    offset: int

    def fail(self, problem: str) -> NoReturn:
        self.source.fail(self.offset, problem)


class Clauses(NamedTuple):
    """An expression, and what follows it on its line."""

    expression: Expression
    # These are the settings such as ", stages = 2", each with the place of its value.
    settings: dict[str, tuple[Expression, Position]]
    # Each "for to in town" gives a variable and its dimension.
    loops: tuple[tuple[Name, Name], ...]


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse_expression(source: Source, start: int = 0, end: int | None = None) -> Expression:
    parser = _Parser(source, start, end)
    expression = parser.expression()
    parser.finish()
    return expression


def parse_clauses(
    source: Source,
    start: int = 0,
    end: int | None = None,
    settings: Collection[str] = (),
    laws: Laws = _NO_LAWS,
    draws: bool = False,
) -> Clauses:
    """Parse an expression, followed by any of `settings` and by any "for name in dimension".

    One of `laws` may stand around the whole expression or, with `draws`, anywhere in it.
    """
    parser, found = _Parser(source, start, end, laws, draws), {}
    expression, loops = parser.law_or_expression(), parser.loops()
    while settings and parser.accept(","):
        name = parser.name(f"{' or '.join(f'{s} = ...' for s in settings)}")
        if name.name not in settings:
            name.at.fail(f"{name.name!r} is not known. {suggest(name.name, settings)}")
        if name.name in found:
            name.at.fail(f"{name.name!r} is given twice. Keep one.")
        if not parser.accept("="):
            parser.expected("'='")
        at = Position(source, parser.next.position)
        found[name.name] = parser.expression(), at
        loops += parser.loops()
    parser.finish()
    return Clauses(expression, found, tuple(loops))


def parse_law(source: Source, laws: Laws) -> tuple[str | None, list[Expression]]:
    """Parse `Law(argument, ...)` for one of `laws`, or else return None and one expression."""
    parser = _Parser(source, 0, None, laws)
    expression = parser.law_or_expression()
    parser.finish()
    if isinstance(expression, Call) and expression.function in laws:
        return expression.function, list(expression.args)
    return None, [expression]


class _Parser:
    """A recursive descent parser, with Python's precedence."""

    def __init__(
        self,
        source: Source,
        start: int,
        end: int | None,
        laws: Laws = _NO_LAWS,
        draws: bool = False,
    ) -> None:
        end = len(source.text) if end is None else end
        if end - start > LONGEST_EXPRESSION:
            source.fail(start, f"an expression may have at most {LONGEST_EXPRESSION:,} characters.")
        if date := _DATE.search(_without_indices(source.text[start:end])):
            source.fail(
                start + date.start(),
                "an expression cannot hold a date. t counts the days since t0, so write that "
                "number of days, or make the change with an Event such as Event('2024-03-10', "
                "{'beta': 'beta / 2'}). If this is arithmetic, put spaces around its signs.",
            )
        found = _TOKEN.finditer(source.text, start, end)
        self.tokens = [_Token(str(m.lastgroup), m.group(), m.start()) for m in found]
        self.tokens.append(_Token("end", "", end))
        self.source, self.laws, self.index, self.nesting = source, laws, 0, 0
        self.draws = draws

    @property
    def next(self) -> _Token:
        return self.tokens[self.index]

    def advance(self) -> _Token:
        self.index += 1
        return self.tokens[self.index - 1]

    def accept(self, *texts: str) -> str | None:
        """Consume and return the next token's text if it is one of `texts`."""
        return self.advance().text if self.next.text in texts else None

    def expected(self, what: str) -> NoReturn:
        """Raise an error that says what was expected in place of the next token."""
        found = repr(self.next.text) if self.next.text else "the end"
        self.source.fail(self.next.position, f"expected {what}, but found {found}.")

    def finish(self) -> None:
        """Raise unless all the text has been read."""
        if self.next.kind != "end":
            self.expected("an operator such as * or +")

    def too_deep(self) -> NoReturn:
        problem = f"an expression may nest at most {DEEPEST_NESTING} levels deep."
        self.source.fail(self.next.position, problem)

    def nested(self, parse: Callable[[], Expression]) -> Expression:
        """Call `parse` one level deeper, within the limit on nesting."""
        self.nesting += 1
        if self.nesting > DEEPEST_NESTING:
            self.too_deep()
        expression = parse()
        self.nesting -= 1
        return expression

    def build(self, function: str, *args: Expression) -> Expression:
        return self.checked(call(function, *args))

    def checked(self, expression: Expression) -> Expression:
        """Return the expression, unless it is too deep or a number that is not finite."""
        if isinstance(expression, Call) and expression.depth > DEEPEST_NESTING:
            self.too_deep()
        if isinstance(expression, Number) and not math.isfinite(expression.value):
            position = self.tokens[self.index - 1].position
            self.source.fail(position, "this does not come to a finite number.")
        return expression

    def name(self, what: str) -> Name:
        """Parse one plain name, which an error calls `what`."""
        if self.next.kind != "name" or self.next.text in KEYWORDS:
            self.expected(what)
        token = self.advance()
        return Name(token.text, Position(self.source, token.position))

    def loops(self) -> list[tuple[Name, Name]]:
        """Parse any number of "for variable in dimension"."""
        found = []
        while self.source.indexed and self.accept("for"):
            variable = self.name("the name of an index, as in 'for b in age'")
            if not self.accept("in"):
                self.expected("'in'")
            found.append((variable, self.name("the name of a dimension")))
        return found

    def law_or_expression(self) -> Expression:
        if self.draws or self.next.text not in self.laws or self.tokens[1].text != "(":
            return self.expression()
        return self.law(self.advance())

    def law(self, token: _Token) -> Expression:
        """Parse the arguments of a law."""
        found = Call(token.text, tuple(self.arguments()))
        wanted = self.laws[token.text]
        if len(found.args) != len(wanted.split(",")):
            self.source.fail(token.position, f"write this as {token.text}({wanted}).")
        return self.checked(found)

    def expression(self) -> Expression:
        """Parse a whole expression, which may be "a if test else b"."""
        value = self.joined("or", lambda: self.joined("and", self.negation))
        if not self.accept("if"):
            return value
        test = self.joined("or", lambda: self.joined("and", self.negation))
        if not self.accept("else"):
            self.expected("'else'")
        return self.build("if", test, value, self.nested(self.expression))

    def joined(self, word: str, operand: Callable[[], Expression]) -> Expression:
        """Parse one or more operands with `word` between them."""
        operands = [operand()]
        while self.accept(word):
            operands.append(operand())
        return self.build(word, *operands) if len(operands) > 1 else operands[0]

    def negation(self) -> Expression:
        """Parse "not ...", or a sum, or a chain of comparisons between sums."""
        if self.accept("not"):
            return self.build("not", self.nested(self.negation))
        left = self.sum()
        tests: list[Expression] = []
        while symbol := self.accept(*COMPARISONS):
            # A chain repeats its middle terms, which would double the tree at every nesting.
            if tests and isinstance(left, Call) and left.depth > 3:
                self.source.fail(self.next.position, "join these comparisons with 'and'.")
            right = self.sum()
            tests.append(self.build(symbol, left, right))
            left = right
        return self.build("and", *tests) if len(tests) > 1 else (tests or [left])[0]

    def sum(self) -> Expression:
        terms = [self.product()]
        while symbol := self.accept("+", "-"):
            terms.append(self.product() if symbol == "+" else self.build("neg", self.product()))
        return self.build("+", *terms) if len(terms) > 1 else terms[0]

    def product(self) -> Expression:
        value = self.signed()
        while symbol := self.accept("*", "/", "%"):
            value = self.build("mod" if symbol == "%" else symbol, value, self.signed())
        return value

    def signed(self) -> Expression:
        """Parse a power or an atom, with any signs before it."""
        if symbol := self.accept("+", "-"):
            operand = self.nested(self.signed)
            return operand if symbol == "+" else self.build("neg", operand)
        base = self.atom()
        return self.build("pow", base, self.nested(self.signed)) if self.accept("**", "^") else base

    def atom(self) -> Expression:
        """Parse a number, a name, a call or an expression in brackets."""
        if self.accept("("):
            inner = self.nested(self.expression)
            if not self.accept(")"):
                self.expected("')'")
            return inner
        if self.next.kind == "number":
            return self.checked(Number(float(self.advance().text)))
        token = self.next
        if token.kind == "label" and self.source.indexed:
            return Label(self.advance().text[1:-1], Position(self.source, token.position))
        name = self.name("a number, a name or '('")
        if self.next.text == "(":
            return self.function(token)
        if self.next.text == "[" and self.source.indexed:
            return self.checked(Call("index", (name, *self.arguments("]"))))
        return Number(math.pi) if token.text == "pi" else name

    def total(self, token: _Token) -> Expression:
        """Parse "sum(name)" or "sum(term for variable in dimension)"."""
        self.advance()
        term, loops = self.nested(self.expression), self.loops()
        if not loops and not isinstance(term, Name):
            problem = "write this as sum(X) for a whole array, or as in sum(X[b] for b in age)."
            self.source.fail(token.position, problem)
        if not self.accept(")"):
            self.expected("')'")
        for loop in reversed(loops):
            term = self.checked(Call("sum", (term, *loop)))
        return term if loops else Call("sum", (term,))

    def function(self, token: _Token) -> Expression:
        """Parse a call of the function that `token` names."""
        name = token.text
        if name == "sum" and self.source.indexed:
            return self.total(token)
        if name in self.laws and self.draws:
            return self.law(token)
        if name in self.laws:
            self.source.fail(token.position, f"{name}(...) must stand alone, around all the rest.")
        if name not in FUNCTIONS:
            hint = suggest(name, [*self.laws, *FUNCTIONS])
            self.source.fail(token.position, f"there is no function {name!r}. {hint}")
        args, wanted = self.arguments(), FUNCTIONS[name].arguments
        if len(args) != (wanted or max(2, len(args))):
            problem = f"{name} takes {wanted or '2 or more'} argument(s), not {len(args)}."
            self.source.fail(token.position, problem)
        return self.build(name, *args)

    def arguments(self, closing: str = ")") -> list[Expression]:
        """Parse a list of arguments in brackets."""
        self.advance()
        args = [self.nested(self.expression)]
        while self.accept(","):
            args.append(self.nested(self.expression))
        if not self.accept(closing):
            self.expected(f"',' or '{closing}'")
        return args


def _without_indices(text: str) -> str:
    """Blank the indices, whose labels may look like dates."""
    return re.sub(r"\[[^\[\]]*\]", lambda index: " " * len(index[0]), text)
