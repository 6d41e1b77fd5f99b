"""The order in which a leap draws its reactions, as tables.

Reactions that consume the same count must be drawn one after another. All others can be drawn
together, so the entries of all reactions are dealt into rounds, and one sampler serves every round.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxssm.reactions.network import Network
from jaxssm.reactions.places import Place, name_of, positions_of


class Consumption(NamedTuple):
    """A firing takes `loss` from a place, and needs `spare` more that it gives back."""

    place: Place
    loss: int
    spare: int


class Schedule(NamedTuple):
    """Entries are numbered through all reactions, and slots through all consumed species.

    A round is filled up with a blank entry, whose number and slot are one past the last.
    """

    consumed: tuple[str, ...]
    # These entries consume nothing.
    free: np.ndarray
    # The others, with the shape (rounds, entries in a round).
    entries: np.ndarray
    # What each of those consumes, with the shape (rounds, reactants, entries in a round). An entry
    # with fewer reactants repeats its last.
    slots: np.ndarray
    losses: np.ndarray
    spares: np.ndarray
    # Where each entry stands among the rounds' entries, followed by the free ones.
    positions: np.ndarray


def consumptions(network: Network, index: int) -> list[Consumption]:
    """Returns how the reaction `index` consumes each count that it lowers."""
    reaction = network.reactions[index]
    losses = ((place, -reaction.change(place), needed) for place, needed in reaction.reactants)
    return [Consumption(place, loss, needed - loss) for place, loss, needed in losses if loss > 0]


@functools.lru_cache(maxsize=64)
def schedule_of(network: Network, widest: int | None) -> Schedule:
    """Returns the schedule, with at most `widest` entries in a round if that is given."""
    uses = [consumptions(network, j) for j in range(len(network.reactions))]
    consumed = tuple(dict.fromkeys(name_of(use.place) for found in uses for use in found))
    ends = np.cumsum([0, *(math.prod(network.shape(name)) for name in consumed)])
    first_slots, count = dict(zip(consumed, ends, strict=False)), network.first_entries[-1]
    reactants = max(1, *map(len, uses))
    table = np.broadcast_to([ends[-1], 1, 0], (count + 1, reactants, 3)).astype(np.int32)
    for j, found in enumerate(uses):
        for k, (place, loss, spare) in enumerate((found + found[-1:] * reactants)[:reactants]):
            name, rows = name_of(place), table[slice(*network.first_entries[j : j + 2]), k]
            rows[:, 0] = first_slots[name] + positions_of(place, network.shape(name))
            rows[:, 1:] = loss, spare
    bounded = np.flatnonzero(table[:-1, 0, 0] < ends[-1])
    slots = table[bounded, :, 0].tolist()
    # As few rounds as the order allows are made equally wide, so that few entries are blank.
    width = math.ceil(len(slots) / max(1, len(_rounds(slots, widest or len(slots)))))
    rounds = _rounds(slots, width)
    entries = np.full((len(rounds), width), count, np.int32)
    for row, members in zip(entries, rounds, strict=True):
        row[: len(members)] = bounded[members]
    free = np.setdiff1d(np.arange(count), bounded)
    positions = np.empty(count + 1, int)
    positions[np.append(entries, free)] = np.arange(entries.size + len(free))
    places, losses, spares = table[entries].transpose(3, 0, 2, 1)
    return Schedule(consumed, free, entries, places, losses, spares, positions[:-1])


def _rounds(slots: list[list[int]], width: int) -> list[list[int]]:
    """Puts each entry in the first round with room that follows all earlier users of its slots."""
    rounds: list[list[int]] = []
    next_round: dict[int, int] = {}
    for entry, own in enumerate(slots):
        number = max(next_round.get(slot, 0) for slot in own)
        while number < len(rounds) and len(rounds[number]) == width:
            number += 1
        if number == len(rounds):
            rounds.append([])
        rounds[number].append(entry)
        next_round |= dict.fromkeys(own, number + 1)
    return rounds
