"""A reaction model's starting amounts."""

import graphlib
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxssm.data.cells import NUMBER
from jaxssm.observations import laws
from jaxssm.reactions.counting import LARGEST_COUNT, amount
from jaxssm.reactions.expressions import Expression, Name, Number, evaluate, names
from jaxssm.reactions.parser import NAME
from jaxssm.reactions.text import RESERVED
from jaxssm.runtime.arrays import Array
from jaxssm.runtime.errors import ModelError, is_number
from jaxssm.runtime.random.streams import Stream


class Start(NamedTuple):
    """One species' starting amount: a law with its arguments, or one expression and no law."""

    species: str
    law: str | None
    arguments: tuple[Expression, ...]

    def draw(
        self, stream: Stream, scope: Mapping[str, Array], discrete: bool
    ) -> tuple[Array, Array]:
        """Return an amount per lane, and whether it is a valid one."""
        if self.law is None:
            value, valid = amount(self.arguments[0], scope, discrete)
        else:
            arguments = [evaluate(argument, scope) for argument in self.arguments]
            drawn, usable = laws.draw(self.law, stream.branch(f"start {self.species}"), arguments)
            value, valid = amount(Name("drawn"), {"drawn": drawn}, discrete)
            valid &= usable
        return jnp.broadcast_to(jnp.where(valid, value, 0), stream.shape), valid


def parse_initial(initial: Any, discrete: bool) -> tuple[Start, ...]:
    """Parse `initial`, and put every species after those that it depends on."""
    if not isinstance(initial, Mapping) or not initial:
        raise ModelError(
            "initial must be a dict that gives every species its starting count, such as "
            f"{{'S': 99, 'I': 1}}, not {initial!r:.60}."
        )
    starts = {species: _parse_start(species, value, discrete) for species, value in initial.items()}
    needs = {s: [n for n in names(*start.arguments) if n in starts] for s, start in starts.items()}
    try:
        return tuple(
            starts[species] for species in graphlib.TopologicalSorter(needs).static_order()
        )
    except graphlib.CycleError as error:
        raise ModelError(
            f"The starting counts depend on each other in a circle: {' -> '.join(error.args[1])}. "
            "Give one of them a number, or a parameter with a name of its own."
        ) from None


def _parse_start(species: Any, value: Any, discrete: bool) -> Start:
    if not isinstance(species, str) or not re.fullmatch(NAME, species) or species in RESERVED:
        raise ModelError(
            f"{species!r} cannot name a species. Use letters, digits and _, starting with a "
            f"letter, and none of {', '.join(sorted(RESERVED))}."
        )
    label = f"initial[{species!r}]"
    if isinstance(value, str):
        start = Start(species, *laws.parse_distribution(value, label))
    elif np.shape(value) == () and is_number(np.asarray(value).item()):
        start = Start(species, None, (Number(float(value)),))
    else:
        raise ModelError(
            f"{label} must be a count, or text such as 'N - I' or 'Poisson(50)', not {value!r:.60}."
        )
    constant = start.arguments[0]
    if start.law is None and isinstance(constant, Number):
        literal = not isinstance(value, str) or NUMBER.fullmatch(value.strip())
        nearest = float(round(constant.value))
        # Arithmetic such as 0.07 * 100 or 0.3 - 3 * 0.1 misses a whole number by rounding alone.
        if (discrete or constant.value < 0) and _is_rounding(constant.value, nearest, value):
            constant = Number(nearest)
            start = start._replace(arguments=(constant,))
        if constant.value < 0:
            raise ModelError(f"{label} is {constant.value:g}, but an amount cannot be negative.")
        if discrete and constant.value > LARGEST_COUNT:
            raise ModelError(
                f"{label} is {constant.value:g}, but counts go up to {LARGEST_COUNT:,}. For more, "
                "use simulator=Langevin(dt) or ODE()."
            )
        if discrete and literal and not constant.value.is_integer():
            raise ModelError(
                f"{label} is {constant.value:g}, but a count must be a whole number. For "
                "continuous amounts, use simulator=Langevin(dt) or ODE()."
            )
    return start


def _is_rounding(amount: float, whole: float, given: Any) -> bool:
    """Tell whether `amount` differs from `whole` by rounding alone.

    The tolerance is wider if the user's value, `given`, has only the digits of float32.
    """
    single = getattr(given, "dtype", None) == np.float32
    return math.isclose(amount, whole, rel_tol=5e-7 if single else 1e-12, abs_tol=1e-9)
