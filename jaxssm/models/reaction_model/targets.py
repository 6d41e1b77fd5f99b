"""`name: value` pairs, in `initial` and in events, where both sides may have indices."""

from collections.abc import Sequence

from jaxssm.reactions.binder import Binder, Grid
from jaxssm.reactions.dims import own_variables
from jaxssm.reactions.expressions import Call, Expression, Name
from jaxssm.reactions.lines import check_covered
from jaxssm.reactions.parser import Position, Source, parse_expression
from jaxssm.reactions.text import base_name


def parse_target(key: str, label: str) -> Expression:
    """Parse a key such as "S" or "S[age]"."""
    source = Source(key, label, indexed=True)
    if "[" not in key:
        return Name(key, Position(source, 0))
    target = parse_expression(source)
    if not (isinstance(target, Call) and target.function == "index"):
        source.fail(0, "expected a name, with or without an index.")
    return target


def target_entries(
    binder: Binder, target: Expression, value: Expression, loops: Sequence, outer: Grid
) -> tuple[Expression, Grid]:
    """Return the target with all its indices, and the entries that it runs over.

    A target without an index stands for all its entries. `outer` fixes some variables already.
    """
    name, axes = base_name(target), binder.axes.get(base_name(target).name, ())
    if not all(axes):
        name.at.fail(f"{name.name!r} can be set only if each of its indices runs over a dimension.")
    used = binder.variables([target, value], loops, outer.variables)
    if isinstance(target, Name) and axes:
        own = own_variables(axes)
        target = Call("index", (name, *(Name(variable, name.at) for variable in own)))
    else:
        own = binder.variables([target], (), used)
    check_covered(used, own | outer.variables, target)
    free = {variable: axis for variable, axis in own.items() if variable not in outer.variables}
    return target, outer.across(free, name.at)._replace(implied=True)
