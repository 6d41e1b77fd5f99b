"""Matching the names in a model's text to the columns of its table of covariates."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from jaxssm.observations.forcing import Covariate
from jaxssm.reactions.dims import Variables
from jaxssm.runtime.errors import ModelError, one_of, suggest
from jaxssm.runtime.labels import Axes, entry_names, shape_over

_RULES = ("linear", "step")


def columns_of(name: str, axes: Axes, columns: Collection[str], table: str) -> list[str] | None:
    """Return a table's column for each entry of a name, or its one column, or None for none."""
    wanted = entry_names(name, axes) if axes and all(axes) else []
    if (found := set(wanted) & set(columns)) and len(found) < len(wanted):
        missing = next(column for column in wanted if column not in found)
        raise ModelError(f"{table} have no column {missing!r}, but some for other entries. Add it.")
    return wanted if found else [name] if name in columns else None


def find_covariates(
    arguments: Mapping[str, Any], names: Sequence[str], axes: Mapping[str, Axes], dims: Variables
) -> dict[Covariate, Axes]:
    """Return those of `names` that are covariates, in the table's order, each with its axes."""
    offered = () if arguments["covariates"] is None else arguments["covariates"].columns
    rules, found = _rules(arguments["interpolate"], offered), {}
    bases = dict.fromkeys(column.partition("[")[0] for column in offered)
    for name in (name for name in bases if name in names):
        # A name that is only summed gets its dimension from the columns.
        fitting = ((d,) for d in dims.values() if set(entry_names(name, (d,))) <= set(offered))
        own = axes.get(name) or (() if name in offered else next(fitting, ()))
        if columns := columns_of(name, own, offered, "The covariates"):
            if len(kinds := {rules[column] for column in columns}) > 1:
                raise ModelError(f"interpolate must be the same for all entries of {name!r}.")
            own = own if columns != [name] else ()
            found[Covariate(name, tuple(columns), shape_over(own), "step" in kinds)] = own
    return found


def _rules(interpolate: Any, columns: Sequence[str]) -> dict[str, str]:
    """Return how each column is interpolated."""
    if not isinstance(interpolate, Mapping):
        one_of("interpolate", interpolate, _RULES)
        return dict.fromkeys(columns, interpolate)
    bases = {column: column.partition("[")[0] for column in columns}
    for name, rule in interpolate.items():
        if name not in bases and name not in bases.values():
            hint = suggest(name, dict.fromkeys(bases.values()))
            raise ModelError(f"interpolate names {name!r}, which is no covariate. {hint}")
        one_of(f"interpolate[{name!r}]", rule, _RULES)
    return {c: interpolate.get(c, interpolate.get(base, "linear")) for c, base in bases.items()}
