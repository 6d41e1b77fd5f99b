"""Binding the lines of the reaction text, into named expressions and reactions over entries."""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from jaxssm.reactions.binder import ONE_ENTRY, Binder, Grid
from jaxssm.reactions.dims import MOST_ENTRIES, Variables
from jaxssm.reactions.entries import flat_positions
from jaxssm.reactions.expressions import Expression, Name, constant, constant_values, names, show
from jaxssm.reactions.network import Noise, Reaction, Side
from jaxssm.reactions.places import Place, place_of
from jaxssm.reactions.stages import through_stages
from jaxssm.reactions.text import (
    MOST_REACTIONS,
    Definition,
    ReactionLine,
    Terms,
    base_name,
    indices_of,
)
from jaxssm.runtime.labels import shape_over


def own_variables(binder: Binder, name: Expression, variables: Variables) -> Variables:
    """Return the variables in the index of a name that a line defines, which must be plain."""
    written = [index.name for index in indices_of(name) if isinstance(index, Name)]
    if len(set(written) & set(variables)) != len(indices_of(name)):
        base_name(name).at.fail(
            f"each index of {show(name)} must be a different dimension, or a name that 'for ... in "
            "...' gives at the line's end."
        )
    if len(binder.axes.get(base_name(name).name, ())) != len(written):
        base_name(name).at.fail(
            f"{show(name)} is indexed elsewhere, so give it its dimensions here."
        )
    return {variable: variables[variable] for variable in written}


def check_covered(variables: Variables, own: Variables, name: Expression) -> None:
    """Raise if a value runs over a variable that the name that it goes to lacks."""
    for variable in (variable for variable in variables if variable not in own):
        whole = ", ".join([*map(show, indices_of(name)), variable])
        base_name(name).at.fail(
            f"the value has an entry for each {variable}. Write {base_name(name).name}[{whole}], "
            f"or sum(... for {variable} in {variables[variable].name})."
        )


def define(binder: Binder, definitions: Sequence[Definition]) -> None:
    """Bind the named expressions in order, and leave them with the binder."""
    binder.defined_at = {base_name(line.name).name: line.end for line in definitions}
    for line in definitions:
        variables, name = (
            binder.variables([line.name, line.value], line.loops),
            base_name(line.name),
        )
        own = own_variables(binder, line.name, variables)
        check_covered(variables, own, line.name)
        binder.definitions[name.name] = binder.bind(line.value, ONE_ENTRY.across(own, name.at))


def bind_reactions(
    binder: Binder, lines: Sequence[ReactionLine], species: Collection[str]
) -> tuple[Reaction, ...]:
    """Bind every line. `species` are the keys of the state, hidden stages included."""
    reactions: list[Reaction] = []
    entries = noise_sources = 0
    for line in lines:
        variables = binder.variables(line.expressions, line.loops)
        counted = (
            own_variables(binder, line.name, variables)
            if line.name and indices_of(line.name)
            else {}
        )
        grid = ONE_ENTRY.across(variables, line.at)
        valid = np.ones(grid.shape, bool)
        for expression in line.expressions[line.name is not None :]:
            valid = valid & binder.bind(expression, grid).valid
        if not valid.any():
            line.at.fail("an index runs off the end in every entry of this line.")
        for part in through_stages(line, binder.stages):
            for block in _blocks(binder, part, grid.select(valid)):
                reactions.append(_reaction(binder, part, block, counted, noise_sources))
                entries += math.prod(block.shape)
                _check(reactions, entries, line, species)
        noise_sources += math.prod(grid.shape)
    return tuple(reactions)


def _check(
    reactions: list[Reaction], entries: int, line: ReactionLine, species: Collection[str]
) -> None:
    """Raise if the last reaction takes the model past a limit, or has a species in its rate."""
    if len(reactions) > MOST_REACTIONS or entries > MOST_ENTRIES:
        line.at.fail(
            f"with their stages, a model may have at most {MOST_REACTIONS:,} reactions, and "
            f"{MOST_ENTRIES:,} entries of them in all."
        )
    if line.kind == "rate" and (used := [n for n in names(reactions[-1].law) if n in species]):
        line.at.fail(
            f"the species {used[0].partition('#')[0]!r} is inside a rate, which is already "
            "multiplied by the reactants' counts. Write the whole expression as 'hazard = ...' "
            "instead."
        )


def _blocks(binder: Binder, line: ReactionLine, grid: Grid) -> Iterator[Grid]:
    """Split a line's entries by which of its terms are the same entry of a species.

    In `I[town] -> I[to]` the two are one where `to` is `town`. Within a block, every entry has the
    same coefficients.
    """
    places = [
        binder.bind(written, grid).expression for written, _ in line.reactants + line.products
    ]
    coincide = [np.zeros(grid.shape, bool)]
    for a, b in itertools.combinations(places if grid.shape else (), 2):
        if base_name(a) == base_name(b):
            same = np.ones(grid.shape, bool)
            for i, j in zip(indices_of(a), indices_of(b), strict=True):
                same &= constant_values(i) == constant_values(j)
            coincide.append(same)
    if len(coincide) == 1:
        yield grid
        return
    kinds = np.unique(coincide, axis=1, return_inverse=True)[1].ravel()
    yield from (grid.select(kinds == kind) for kind in range(kinds.max() + 1))


def _reaction(
    binder: Binder, line: ReactionLine, grid: Grid, counted: Variables, first_source: int
) -> Reaction:
    def side(terms: Terms) -> Side:
        counts: dict[Place, float] = {}
        for written, count in terms:
            place = bind_place(binder, written, grid)
            counts[place] = counts.get(place, 0) + count
        return tuple(counts.items())

    noise = None
    if line.noise is not None:
        shape = shape_over(tuple(grid.variables.values()))
        entry = flat_positions(list(grid.positions.values()), shape) if shape else 0
        noise = Noise(binder.bind(line.noise, grid).expression, constant(first_source + entry))
    return Reaction(
        base_name(line.name).name if line.name else None,
        side(line.reactants),
        side(line.products),
        binder.bind(line.law, grid).expression,
        mass_action=line.kind == "rate",
        flux=line.kind == "flux",
        shape=grid.shape,
        counted_at=tuple(constant(grid.positions[variable]) for variable in counted),
        noise=noise,
    )


def bind_place(binder: Binder, written: Expression, grid: Grid) -> Place:
    """Bind a species or a parameter that a line changes, with one position for every entry."""
    bound = binder.bind(written, grid).expression
    for index in (index for index in indices_of(bound) if constant_values(index) is None):
        base_name(written).at.fail(
            f"the index {show(index)!r} is no dimension, label or number, so it cannot choose what "
            "is set. Leave out the indices to set every entry, or end the value with 'for ... in' "
            "and a dimension."
        )
    positions = [np.asarray(constant_values(index)) for index in indices_of(bound)]
    return place_of(
        base_name(bound).name, [constant(np.broadcast_to(p, grid.shape)) for p in positions]
    )
