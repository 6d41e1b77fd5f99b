"""A reaction model's `observe`, in which a key such as "cases[age]" stands for many columns."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxssm.observations.parsing import Written, check_distinct, parse_observe
from jaxssm.observations.text import Group
from jaxssm.reactions.binder import ONE_ENTRY, Binder
from jaxssm.reactions.dims import Variables, loop_variables
from jaxssm.reactions.expressions import Call, Expression, Name
from jaxssm.reactions.laws import SIGNATURES, split_law
from jaxssm.reactions.lines import check_covered
from jaxssm.reactions.parser import Position, Source, parse_clauses
from jaxssm.runtime.errors import ModelError
from jaxssm.runtime.labels import entry_name

_KEY = re.compile(r"(.+?)\s*\[([^\[\]]+)\]")


class IndexedEntry(NamedTuple):
    """One entry of `observe`. It has a `value` if it is text."""

    written: Written
    value: Expression | None
    loops: tuple[tuple[Name, Name], ...]


def parse_indexed_observe(observe: Any) -> tuple[IndexedEntry, ...]:
    # Text stands aside while the keys and the functions are checked.
    plain = observe
    if isinstance(observe, Mapping):
        plain = {
            key: "0" if isinstance(v, str) and isinstance(key, str) else v
            for key, v in observe.items()
        }
    found = []
    for written, (key, value) in zip(parse_observe(plain), observe.items(), strict=True):
        if isinstance(value, str):
            source = Source(value, f"observe[{key!r}]", indexed=True)
            expression, _, loops = parse_clauses(source, laws=SIGNATURES)
            found.append(IndexedEntry(written, expression, loops))
        else:
            found.append(IndexedEntry(written, None, ()))
    return tuple(found)


def bind_observe(binder: Binder, entries: Sequence[IndexedEntry]) -> tuple[Written, ...]:
    found = tuple(_bind_entry(binder, entry) for entry in entries)
    check_distinct(found)
    return found


def _bind_entry(binder: Binder, entry: IndexedEntry) -> Written:
    written, value, loops = entry
    key, known = written.columns[0], binder.dims | loop_variables(loops, binder.dims)
    at = Position(Source(key, "a key of observe"), 0)
    match = _KEY.fullmatch(key) if len(written.columns) == 1 else None
    name, items = (match[1], [item.strip() for item in match[2].split(",")]) if match else (key, [])
    own = {item: known[item] for item in items if item in known}
    grid = ONE_ENTRY.across(own, at)
    if value is not None:
        target = Call("index", (Name(name, at), *map(Name, items))) if items else Name(name, at)
        check_covered(binder.variables([value, *_as_indices(own)], loops), own, target)
        if not (valid := binder.bind(value, grid).valid & np.ones(grid.shape, bool)).any():
            raise ModelError(f"In observe[{key!r}] an index runs off the end in every entry.")
        whole, grid = valid.all(), grid.select(valid)
        law, arguments = split_law(binder.bind(value, grid).expression)
        written = written._replace(law=law, arguments=arguments)
    if not own:
        return written
    labels = [
        np.array(own[item].texts)[grid.positions[item]] if item in own else [item] * grid.shape[0]
        for item in items
    ]
    # Results hold the columns as one array, unless some entries are left out or written out.
    axes = tuple(own.values()) if len(own) == len(items) and (value is None or whole) else ()
    columns = tuple(entry_name(name, row) for row in zip(*labels, strict=True))
    return written._replace(columns=columns, group=Group(key, name, axes))


def _as_indices(variables: Variables) -> list[Expression]:
    """Return an expression in which each of these variables is an index."""
    return [Call("index", (Name(""), Name(variable))) for variable in variables]
