"""Translated formulas, as the text that `ReactionModel` takes."""

from collections.abc import Collection

from jaxssm.models.reaction_model.event import Event
from jaxssm.models.sbml.events import Change
from jaxssm.models.sbml.scaling import as_text, tidy
from jaxssm.models.sbml.symbols import Symbols
from jaxssm.reactions.expressions import TIME, Expression, Name, Number, names, substitute
from jaxssm.reactions.network import Reaction
from jaxssm.runtime.errors import ModelError


class Writer:
    """A writer of translated formulas as text, which checks that they fit the float type."""

    def __init__(self, symbols: Symbols, discrete: bool) -> None:
        self._symbols, self._discrete = symbols, discrete
        # Formulas are tried at a typical state. Zeros would hide their other factors.
        self._unit = _smallest_amount(symbols) if symbols.fluxes else 1.0
        starts = {name: symbols.first_value(Name(name)) or 0.0 for name in symbols.species}
        state = {
            name: (start or self._unit) if symbols.fluxes else max(start, 10.0)
            for name, start in starts.items()
        }
        others = {name: Number(v) for name, v in {TIME: symbols.t0 + 1, **symbols.values}.items()}
        # A product of moles that fits at the start may underflow as they are used up.
        shares = [10.0**-power for power in range(7 if symbols.fluxes else 1)]
        self._probes = [
            others | {name: Number(share * value) for name, value in state.items()}
            for share in shares
        ]

    def reaction(self, reaction: Reaction) -> str:
        """Write a reaction as one line of reaction text."""
        law = self._text(reaction.law, f"the law of the reaction {reaction.name!r}")
        kind = "flux" if reaction.flux else "hazard"
        return f"{reaction.name}: {reaction.equation}, {kind} = {law}"

    def amount(self, expression: Expression, label: str, at_start: bool = False) -> float | str:
        """Write an amount as a number or as text, and refuse a count that is a fraction.

        A model would round the fraction, and so quietly turn a concentration of 0.3 into 0.
        """
        symbols = self._symbols
        value = symbols.first_value(expression) if at_start else symbols.default(expression)
        if self._discrete and value is not None and abs(value - round(value, 0)) > 1e-6:
            raise ModelError(
                f"The amount for {label} is {value:.12g}, but a count must be a whole number. "
                "Make it one, or pass simulator=Langevin(dt) or ODE() for continuous amounts."
            )
        text = self._text(expression, label)
        if names(substitute(expression, symbols.frozen)) or value is None:
            return text
        return round(value) if self._discrete else tidy(value)

    def column(self, column: str, law: str | None, arguments: list[Expression]) -> str:
        """Write a column's entry of `observe`."""
        text = ", ".join(self._text(argument, f"the column {column!r}") for argument in arguments)
        return f"{law}({text})" if law else text

    def event(self, change: Change, read: Collection[str]) -> Event:
        """Write a change as an `Event`. `read` holds the names that laws and triggers use."""
        label, assignments = f"the event {change.label!r}", {}
        for name, value in change.assignments.items():
            if name in self._symbols.species:
                assignments[name] = self.amount(value, f"{name!r} in {label}")
            elif name in read or name in names(value):
                assignments[name] = self._text(value, label)
            else:
                # A model lets events set only what it mentions, and `observe` may do so later.
                assignments[name] = f"0 * {name} + ({self._text(value, label)})"
        return Event(self._text(change.when, label), assignments, at_start=change.at_start)

    def _text(self, expression: Expression, label: str) -> str:
        return as_text(
            substitute(expression, self._symbols.frozen), self._probes, label, self._unit
        )


def _smallest_amount(symbols: Symbols) -> float:
    """Return the least of 1, the starting amounts, and the amounts at a concentration of 1."""
    starts = (symbols.first_value(Name(name)) for name in symbols.species)
    volumes = (
        symbols.first_value(symbols.volume(id_))
        for name, id_ in symbols.species.items()
        if symbols.kind(id_) == "species"
        and symbols.is_used(id_)
        and not symbols.first_value(Name(name))
    )
    return min([1.0, *(abs(amount) for amount in (*starts, *volumes) if amount)])
