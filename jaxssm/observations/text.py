"""Observations written as text: an expression seen exactly, or a distribution of expressions."""

import abc
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxssm.data.table import Data, row_name
from jaxssm.observations import laws
from jaxssm.observations.rows import Cell, Row
from jaxssm.reactions.counting import split_whole
from jaxssm.reactions.expressions import TIME, ZERO, Expression, Number, evaluate, show
from jaxssm.reactions.linear import linear_form
from jaxssm.runtime.arrays import Array, Tree, as_float, float_type
from jaxssm.runtime.errors import DataError
from jaxssm.runtime.random.streams import Stream


class View(NamedTuple):
    """Particles at the time of a row."""

    # Users' functions get these two, with leading axes (runs, particles) and (runs,).
    state: Tree
    params: Mapping[str, Array]
    # Expressions get the states, parameters, covariates and `t`, all ready to broadcast.
    scope: Mapping[str, Array]


@dataclass(frozen=True)
class Observation(abc.ABC):
    """The law of one or several columns of data, given the state."""

    columns: tuple[str, ...]
    has_density: ClassVar[bool] = True

    @abc.abstractmethod
    def log_density(self, view: View, cells: Mapping[str, Cell]) -> Array:
        """Return the log density of the cells for each particle.

        It is 0 for missing cells, and NaN or +inf where the model is at fault.
        """

    @abc.abstractmethod
    def draw(self, stream: Stream, view: View) -> tuple[dict[str, Array], Array]:
        """Draw a value per column and particle, and tell whether it is valid."""

    @abc.abstractmethod
    def fault(self) -> str:
        """Say what was wrong when the density or the draw was not valid."""

    def check(self, data: Data) -> None:  # noqa: B027
        """Raise `DataError` for values that no state could produce."""

    def is_zero_without(self, tallies: Collection[str]) -> bool:
        """Tell whether the observation is certain to be 0 when those tallies are 0."""
        return False


@dataclass(frozen=True)
class Exact(Observation):
    """A column that shows the value of an expression without noise."""

    expression: Expression
    # These are the entries of the state that are integers.
    counts: tuple[str, ...]

    @property
    def coefficients(self) -> dict[str, int] | None:
        """The counts' coefficients, if the expression is linear in them with whole ones."""
        form = linear_form(self.expression, self.counts)
        return form.whole_coefficients() if form else None

    @property
    def is_count(self) -> bool:
        """Whether the expression is always a whole number."""
        form = linear_form(self.expression, self.counts)
        if form is None or self.coefficients is None:
            return False
        return isinstance(form.constant, Number) and form.constant.value.is_integer()

    def gap(self, scope: Mapping[str, Array], cell: Cell) -> Array:
        """Return the data minus the expression, or zero if they differ by rounding alone."""
        whole, rest = split_whole(self.expression, scope)
        gap = as_float(cell.whole - whole) + (cell.rest - rest)
        if self.is_count:
            return gap
        rounding = jnp.minimum(4 * jnp.finfo(float_type()).eps * jnp.abs(rest), 0.25)
        return jnp.where(jnp.abs(gap) <= rounding, 0, gap)

    def log_density(self, view: View, cells: Mapping[str, Cell]) -> Array:
        cell = cells[self.columns[0]]
        gap = self.gap(view.scope, cell)
        missed = jnp.where(jnp.isnan(gap), jnp.nan, -jnp.inf)
        return as_float(jnp.where(cell.present & (gap != 0), missed, 0))

    def draw(self, stream: Stream, view: View) -> tuple[dict[str, Array], Array]:
        if self.is_count:
            value = split_whole(self.expression, view.scope)[0]
        else:
            value = evaluate(self.expression, view.scope)
        return {self.columns[0]: jnp.broadcast_to(value, stream.shape)}, ~jnp.isnan(value)

    def fault(self) -> str:
        return f"{show(self.expression)} is NaN"

    def is_zero_without(self, tallies: Collection[str]) -> bool:
        return _is_multiple(self.expression, tallies)

    def check_matchable(self, rows: Row) -> None:
        """Raise for a fraction in the data where the expression is always a whole number.

        This is no part of `check`, since ABC needs no exact match.
        """
        cell, text = rows.cells[self.columns[0]], show(self.expression)
        if self.is_count and (wrong := np.flatnonzero(cell.present & (cell.rest % 1 != 0))).size:
            row = wrong[0]
            raise DataError(
                f"The row at t = {rows.window.finish[TIME][row]:g} has {cell.value[row]:g} in "
                f"column {self.columns[0]!r}, but {text} is a whole number and is observed "
                f"exactly. Correct the value, or allow for noise, as in 'Normal({text}, sigma)'."
            )


@dataclass(frozen=True)
class Distributed(Observation):
    """A column that follows one of `LAWS`, with expressions as its arguments."""

    law: str
    arguments: tuple[Expression, ...]

    def values(self, scope: Mapping[str, Array]) -> list[Array]:
        """Evaluate the law's arguments."""
        return [evaluate(argument, scope) for argument in self.arguments]

    def log_density(self, view: View, cells: Mapping[str, Cell]) -> Array:
        law, cell, values = laws.LAWS[self.law], cells[self.columns[0]], self.values(view.scope)
        usable = law.valid(*values) & cell.present
        # Stand-ins keep NaN out of gradients where the cell is missing.
        density = law.log_density(cell.value, *(jnp.where(usable, v, 0.5) for v in values))
        return jnp.where(usable, density, jnp.where(cell.present, jnp.nan, 0))

    def draw(self, stream: Stream, view: View) -> tuple[dict[str, Array], Array]:
        value, valid = laws.draw(self.law, stream, self.values(view.scope))
        return {self.columns[0]: value}, valid

    def fault(self) -> str:
        law = laws.LAWS[self.law]
        return f"{self.law}({law.arguments}) needs {law.needs}, and did not get that"

    def is_zero_without(self, tallies: Collection[str]) -> bool:
        law = laws.LAWS[self.law]
        if law.support != "count" or law.mean is None:
            return False
        return _is_multiple(law.mean(*self.arguments), tallies)

    def check(self, data: Data) -> None:
        values, support = data[self.columns[0]], laws.LAWS[self.law].support
        wrong, gives = {
            "real": (np.zeros(len(values), bool), ""),
            "positive": (values <= 0, "positive numbers"),
            "count": ((values < 0) | (values != np.round(values)), "whole numbers from 0 up"),
            "binary": ((values != 0) & (values != 1), "0 and 1"),
        }[support]
        if (rows := np.flatnonzero(wrong & ~np.isnan(values))).size:
            raise DataError(
                f"Row {row_name(data, rows[0])} of column {self.columns[0]!r} is "
                f"{values[rows[0]]:g}, but {self.law} gives only {gives}. Correct the value, leave "
                "it blank, or observe it through another law, such as Normal."
            )


def _is_multiple(expression: Expression, variables: Collection[str]) -> bool:
    """Tell whether the expression is linear in the variables, with no constant term."""
    form = linear_form(expression, variables)
    return form is not None and form.constant == ZERO
