"""`Event`: a change of counts or parameters, at a time or on a condition."""

from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jaxssm.data.time.conversion import as_time
from jaxssm.observations.rows import Clock
from jaxssm.reactions.expressions import (
    COMPARISONS,
    TIME,
    Call,
    Expression,
    Name,
    Number,
    call,
    names,
)
from jaxssm.reactions.parser import Source, parse_expression
from jaxssm.reactions.triggers import NetworkEvent, Trigger
from jaxssm.runtime.errors import DataError, ModelError, is_number, quoted, suggest


@dataclass(frozen=True)
class Event:
    """Set counts or parameters at a time, or whenever a condition turns from false to true.

    A row of data at the event's time sees the state after it.

    Args:
        when: A time, a date, or a condition such as "I > 100" or "t >= lockdown".
        set: A dict from species and parameters to numbers or expressions, which are all
            evaluated just before the change.
        at_start: Whether a condition that already holds at `t0` fires there.

    >>> lockdown = Event(30, {"beta": "beta / 2"})
    >>> cull = Event("I > 100", {"I": 0, "R": "R + I"})
    """

    when: Any
    set: Mapping[str, Any]
    _: KW_ONLY
    at_start: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.set, Mapping) or not self.set:
            raise ModelError(
                f"An Event's second argument must be a dict such as {{'I': 0}}, not {self.set!r}."
            )
        object.__setattr__(self, "set", dict(self.set))


def parse_events(
    events: Any, clock: Clock, covariates: Collection[str]
) -> tuple[NetworkEvent, ...]:
    if not isinstance(events, list | tuple) or not all(isinstance(e, Event) for e in events):
        raise ModelError(f"events must be a list of Event(when, set), not {events!r:.60}.")
    return tuple(_parse_event(e, f"events[{i}]", clock, covariates) for i, e in enumerate(events))


def check_targets(events: tuple[NetworkEvent, ...], known: Collection[str]) -> None:
    """Raise if an event sets a name that is not among the `known` species and parameters."""
    for index, event in enumerate(events):
        for name, _ in event.assignments:
            if name not in known:
                raise ModelError(
                    f"events[{index}] sets {name!r}, which is no species, and no parameter that "
                    f"the model uses. {suggest(name, known)}"
                )


def _parse_event(
    event: Event, label: str, clock: Clock, covariates: Collection[str]
) -> NetworkEvent:
    when = _condition(event.when, label, clock)
    if used := [name for name in names(when) if name in covariates]:
        raise ModelError(
            f"The condition of {label} uses the covariate {quoted(used)}. Give the time at which "
            "it turns true instead."
        )
    if (trigger := Trigger.of(when)) is None:
        raise ModelError(
            f"In the condition of {label}, t may only be compared with a value, as in 't >= 30'. "
            "For a repeated change, list one Event for each time."
        )
    assignments = []
    for name, value in event.set.items():
        if isinstance(value, str):
            assignments.append((name, parse_expression(Source(value, f"{label}.set[{name!r}]"))))
        elif is_number(value):
            assignments.append((name, Number(float(value))))
        else:
            raise ModelError(f"{label} sets {name!r} to {value!r}. Give a number or an expression.")
    return NetworkEvent(when, trigger, tuple(assignments), bool(event.at_start))


def _condition(when: Any, label: str, clock: Clock) -> Expression:
    """Parse `when` as a condition. A time or a date becomes "t >= time"."""
    try:
        time, dated = as_time(when, label)
    except DataError:
        if not isinstance(when, str):
            raise ModelError(f"{label} needs a time or a condition, not {when!r:.60}.") from None
        condition = parse_expression(Source(when, f"the condition of {label}"))
        if not isinstance(condition, Call) or condition.function not in {
            *COMPARISONS,
            "and",
            "or",
            "not",
            "if",
        }:
            raise ModelError(
                f"The condition of {label} must be a comparison, such as 't >= {when}' or "
                "'I > 100'."
            ) from None
        return condition
    time = float(clock.read(np.array([time]), dated, "The events' times")[0])
    if time < clock.start:
        raise ModelError(
            f"{label} comes before the model's start. Remove it, or give an earlier t0."
        )
    return call(">=", Name(TIME), Number(time))
