"""SBML events, in an order in which firing them one by one does what the file means."""

import graphlib
import itertools
import math
from typing import Any, NamedTuple

from jaxssm.models.sbml.scaling import folded
from jaxssm.models.sbml.symbols import Symbols
from jaxssm.reactions.expressions import (
    COMPARISONS,
    TIME,
    ZERO,
    Call,
    Expression,
    Name,
    Number,
    call,
    names,
    substitute,
)
from jaxssm.reactions.triggers import Trigger, passed
from jaxssm.runtime.errors import ModelError, quoted

_MOST_EVENTS = 500


class Change(NamedTuple):
    """An SBML event whose trigger and assignments have been translated."""

    label: str
    when: Expression
    assignments: dict[str, Expression]
    at_start: bool


class _Timing(NamedTuple):
    """When an event can fire, and what it expects of others that fire with it."""

    # None stands for a time that is not known beforehand.
    times: set[float | None]
    follows_state: bool
    # It must see these names as they were before any of those events fired.
    remembers: set[str]
    reads: set[str]
    prioritised: bool


def read_events(symbols: Symbols) -> list[Change]:
    """Translate the model's events, in the order in which they must fire."""
    if symbols.model.getNumEvents() > _MOST_EVENTS:
        raise ModelError(
            f"The model has more than {_MOST_EVENTS} events. Write a repeated one as a single "
            "event that moves its own time on."
        )
    changes, timings = [], []
    for number, event in enumerate(symbols.model.getListOfEvents(), 1):
        if change := _change(symbols, event, event.getId() or f"number {number}"):
            changes.append(change)
            timings.append(_timing(symbols, event, change))
    return _ordered(changes, timings)


def opening_event(symbols: Symbols) -> list[Change]:
    """Return the event at t0, if any, for initial assignments that only an event can make."""
    if not symbols.carried:
        return []
    return [Change("at t0", _always(next(iter(symbols.carried))), symbols.carried, True)]


def _always(name: str) -> Expression:
    """Return a condition that always holds, but is not folded into a constant."""
    return call("==", Name(name), Name(name))


def _change(symbols: Symbols, event: Any, label: str) -> Change | None:
    """Translate one event, or return None if it can do nothing."""
    inside, trigger, delay = f"the event {label!r}", event.getTrigger(), event.getDelay()
    if delay and delay.isSetMath() and symbols.math.read(delay.getMath(), inside) != ZERO:
        raise ModelError(
            f"The delay of {inside} is not supported. Add it to the trigger's time, or let the "
            "event set a parameter to the time at which a second event is due."
        )
    assignments = {}
    for assignment in event.getListOfEventAssignments():
        id_, value = assignment.getVariable(), symbols.math.read(assignment.getMath(), inside)
        name = _target(symbols, id_)
        if name in assignments:
            raise ModelError(f"{id_!r} is set twice by {inside}. Keep one assignment.")
        assignments[name] = symbols.as_amount(id_, value)
    for id_ in (assignment.getVariable() for assignment in event.getListOfEventAssignments()):
        if not assignments.keys().isdisjoint(names(symbols.volume(id_))):
            raise ModelError(
                f"The concentration of {id_!r} and the size of its compartment are both changed "
                f"by {inside}, which is not supported. Give the species as an amount."
            )
    when = symbols.math.read(trigger and trigger.getMath(), f"the trigger of {inside}")
    if not assignments or when == ZERO:
        return None
    when = _always(next(iter(assignments))) if isinstance(when, Number) else folded(when, True)
    if not isinstance(when, Call) or when.function not in {*COMPARISONS, "and", "or", "not"}:
        when = call("!=", when, ZERO)
    _check_times(when, inside)
    held_before = trigger.getInitialValue() if trigger.isSetInitialValue() else True
    return Change(label, when, assignments, _at_start(symbols, when, held_before, inside))


def _target(symbols: Symbols, id_: str) -> str:
    """Return the model's name for the species or parameter that an event sets."""
    if symbols.kind(id_) == "species":
        return symbols.names[id_]
    if not (found := names(symbols.meaning(id_))):
        raise ModelError(f"An event sets {id_!r}, which starts infinite. Give it a finite value.")
    return found[0]


def _check_times(when: Expression, label: str) -> None:
    """Raise if a trigger uses the time in a way that a model's events cannot."""

    def instants(part: Expression) -> bool:
        if not isinstance(part, Call) or TIME not in names(part):
            return False
        alone = part is when and part.function == "=="
        return (part.function in ("==", "!=") and not alone) or any(map(instants, part.args))

    if Trigger.of(when) is None or instants(when):
        raise ModelError(
            f"The trigger of {label} uses the time in a way that is not supported. Compare it with "
            "a value, as in time >= 30, and write a repeated change as one event for each time."
        )


def _at_start(symbols: Symbols, when: Expression, held_before: bool, label: str) -> bool:
    """Tell whether the event should fire at t0 if its condition holds there.

    A model judges the time just after t0, where SBML also judges it at t0 itself.
    """
    trigger = Trigger.of(when)
    assert trigger is not None
    times = [symbols.first_value(time) for time in trigger.times]
    flags = {passed(i): Number(t <= symbols.t0) for i, t in enumerate(times) if t is not None}
    match symbols.first_value(when), symbols.first_value(substitute(trigger.condition, flags)):
        case 0, 1:
            # t > t0 turns true now, whatever initialValue says. t == an earlier time never will.
            return symbols.t0 in times
        case 1, 0 if not held_before:
            raise ModelError(
                f"The trigger of {label} holds only at the very start, which is not supported. "
                f"Write time >= {symbols.t0:g}, or use an initial assignment."
            )
    return not held_before


def _timing(symbols: Symbols, event: Any, change: Change) -> _Timing:
    trigger = Trigger.of(change.when)
    assert trigger is not None
    times = set(map(symbols.default, trigger.times))
    if change.at_start and symbols.first_value(change.when) != 0:
        times.add(symbols.t0)
    tested, used = set(names(change.when)), set(names(*change.assignments.values()))
    persistent = event.getTrigger().getPersistent() or not event.getTrigger().isSetPersistent()
    early = event.getUseValuesFromTriggerTime() or not event.isSetUseValuesFromTriggerTime()
    return _Timing(
        times,
        follows_state=not {*symbols.species, *symbols.changed}.isdisjoint(names(trigger.condition)),
        remembers=(tested if persistent else set()) | (used if early else set()),
        reads=tested | used,
        prioritised=event.isSetPriority(),
    )


def _ordered(changes: list[Change], timings: list[_Timing]) -> list[Change]:
    """Sort the events so that each comes before those whose changes it must not see.

    SBML allows any order among events without priorities.
    """
    after: dict[int, list[int]] = {i: [] for i in range(len(changes))}
    for i, j in itertools.permutations(after, 2):
        one, other, written = timings[i], timings[j], changes[j].assignments.keys()
        if written.isdisjoint([*one.reads, *changes[i].assignments]):
            continue
        if not _may_fire_together(one, other, changes[i].when, changes[j].when):
            continue
        if one.prioritised and other.prioritised:
            raise ModelError(
                f"The events {quoted([changes[i].label, changes[j].label])} may fire together and "
                "share a variable, so their priorities matter, which is not supported. Merge them "
                "into one event."
            )
        if not written.isdisjoint(one.remembers):
            after[j].append(i)
    try:
        return [changes[i] for i in graphlib.TopologicalSorter(after).static_order()]
    except graphlib.CycleError as error:
        raise ModelError(
            f"The events {quoted(changes[i].label for i in error.args[1][1:])} may fire together, "
            "and each changes what another reads, which is not supported. Merge them, or set "
            'persistent="false" and useValuesFromTriggerTime="false" to fire them in turn.'
        ) from None


def _may_fire_together(one: _Timing, other: _Timing, first: Expression, second: Expression) -> bool:
    if _exclusive(first, second):
        return False
    if one.follows_state and other.follows_state:
        return True
    unknown = one.times and other.times and None in one.times | other.times
    return bool(unknown or one.times & other.times)


def _exclusive(first: Expression, second: Expression) -> bool:
    """Tell whether two conditions cannot both hold, as with X < 10 and X > 20."""
    if not (isinstance(first, Call) and isinstance(second, Call)):
        return False
    if "and" in (first.function, second.function):
        parts, whole = (first.args, second) if first.function == "and" else (second.args, first)
        return any(_exclusive(part, whole) for part in parts)
    if {first.function, second.function} - COMPARISONS.keys() or first.args[0] != second.args[0]:
        return False
    match first.args[1], second.args[1]:
        case Number(a), Number(b):
            pass
        case x, y if x == y:
            a = b = 0.0
        case _:
            return False
    return not any(
        COMPARISONS[first.function](x, a) and COMPARISONS[second.function](x, b)
        for x in (-math.inf, a, (a + b) / 2, b, math.inf)
    )
