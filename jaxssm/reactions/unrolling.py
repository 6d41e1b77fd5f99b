"""Writing an indexed network out entry by entry, for the event loop, which fires one at a time."""

import dataclasses
import functools
import math

import numpy as np

from jaxssm.reactions.entries import Table, flat_positions
from jaxssm.reactions.expressions import Call, Expression, Name, Number, call, shape_of
from jaxssm.reactions.network import Network, Reaction, Side
from jaxssm.reactions.places import Place, Stack, as_expression
from jaxssm.reactions.triggers import NetworkEvent, Trigger
from jaxssm.runtime.labels import entry_names, shape_over

Entry = tuple[int, ...]


class Unroller:
    """Picks single entries out of a network's expressions. Each count gets a name of its own."""

    def __init__(self, network: Network) -> None:
        self.axes = dict(network.axes)
        self.keys = {
            name: entry_names(name, self.axes[name])
            for name in network.counted
            if name in self.axes
        }
        self.entry = functools.cache(self._entry)

    def _entry(self, expression: Expression, entry: Entry) -> Expression:
        shape = shape_of(expression)
        own = tuple(i % n for i, n in zip(entry[len(entry) - len(shape) :], shape, strict=True))
        if own != entry:
            return self.entry(expression, own)
        match expression:
            case Table():
                return Number(float(expression.values[entry]))
            case Call("total", (Name(),)):
                return expression
            case Call("total", (array,)):
                terms = [self.entry(array, (i, *entry)) for i in range(shape_of(array)[0])]
                return call("+", *terms) if len(terms) > 1 else terms[0]
            case Call("take", (array, *written)):
                indices = [self.entry(index, entry) for index in written]
                numbers = tuple(int(i.value) for i in indices if isinstance(i, Number))
                if not isinstance(array, Name):
                    return self.entry(array, numbers)
                if array.name in self.keys:
                    return Name(self.keys[array.name][self._position(array.name, numbers)])
                return Call("take", (array, *indices))
            case Call(function, args):
                return call(function, *(self.entry(arg, entry) for arg in args))
        return expression

    def _position(self, name: str, indices: Entry) -> int:
        return int(flat_positions(list(np.array(indices)), shape_over(self.axes[name])))

    def key(self, place: Place, entry: Entry) -> str:
        name = self.entry(as_expression(place), entry)
        assert isinstance(name, Name)
        return name.name

    def reactions(self, reaction: Reaction) -> list[Reaction]:
        def side(terms: Side, entry: Entry) -> Side:
            return tuple((self.key(place, entry), count) for place, count in terms)

        def name(entry: Entry) -> str | None:
            if not reaction.counted_at or not reaction.name:
                return reaction.name
            indices = (self.entry(index, entry) for index in reaction.counted_at)
            pairs = zip(self.axes[reaction.name], indices, strict=True)
            labels = (axis.texts[int(i.value)] for axis, i in pairs if isinstance(i, Number))
            return f"{reaction.name}[{', '.join(labels)}]"

        return [
            Reaction(
                name(entry),
                side(reaction.reactants, entry),
                side(reaction.products, entry),
                self.entry(reaction.law, entry),
                reaction.mass_action,
            )
            for entry in np.ndindex(reaction.shape)
        ]

    def event(self, event: NetworkEvent) -> NetworkEvent:
        """Unroll an event's condition. Its assignments go on working on whole arrays."""
        condition, *times = (
            self.entry(part, ()) for part in (event.trigger.condition, *event.trigger.times)
        )
        return dataclasses.replace(
            event,
            when=self.entry(event.when, ()),
            trigger=Trigger(condition, tuple(times)),
            targets=frozenset(key for name in event.targets for key in self.keys.get(name, [name])),
        )


@functools.lru_cache(maxsize=64)
def unrolled(network: Network) -> Network:
    """Return the network with one reaction and one count for each entry."""
    if not network.indexed:
        return network
    unroller = Unroller(network)
    first = np.cumsum([0, *(math.prod(reaction.shape) for reaction in network.reactions)])

    def flat(reactions: tuple[Reaction, ...]) -> tuple[Reaction, ...]:
        return tuple(one for reaction in reactions for one in unroller.reactions(reaction))

    return dataclasses.replace(
        network,
        species=tuple(key for name in network.species for key in unroller.keys.get(name, [name])),
        reactions=flat(network.reactions),
        tallies=tuple(
            (unroller.key(place, entry), int(first[j]) + number)
            for place, j in network.tallies
            for number, entry in enumerate(np.ndindex(network.reactions[j].shape))
        ),
        exposures=tuple((key, flat(reactions)) for key, reactions in network.exposures),
        events=tuple(map(unroller.event, network.events)),
        repeats=tuple(map(unroller.event, network.repeats)),
        stacks=tuple(
            Stack(name, shape_over(unroller.axes[name]), tuple(keys))
            for name, keys in unroller.keys.items()
        ),
    )
