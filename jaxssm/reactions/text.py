"""Parsing the reaction text: `name: reactants -> products, rate = expression`, one per line."""

import math
import re
from collections.abc import Collection

from jaxssm.reactions.expressions import TIME, names
from jaxssm.reactions.network import Reaction, Side
from jaxssm.reactions.parser import KEYWORDS, NAME, Source, parse_expression
from jaxssm.runtime.errors import ModelError, suggest

LONGEST_TEXT = 200_000
MOST_REACTIONS = 2_000
LARGEST_COEFFICIENT = 1_000
RESERVED = KEYWORDS | {TIME, "pi"}
_LABEL = re.compile(rf"\s*({NAME})\s*:")
_TERM = re.compile(rf"\s*(?:([0-9]{{1,9}})\s*(?:\*\s*)?)?({NAME})\s*")
_FLUX_TERM = re.compile(
    rf"\s*(?:((?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE]-?[0-9]+(?=[\s*]))?)\s*(?:\*\s*)?)?({NAME})\s*"
)
_LAW_KINDS = ("rate", "hazard", "flux")
_LAW = re.compile(rf"\s*({NAME})\s*=")


def parse_reactions(text: str, species: Collection[str]) -> tuple[Reaction, ...]:
    if not isinstance(text, str):
        raise ModelError(f"The reactions must be text, one per line, not {type(text).__name__}.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    source = Source(text, "the reactions")
    if len(text) > LONGEST_TEXT:
        source.fail(LONGEST_TEXT, f"the text may have at most {LONGEST_TEXT:,} characters.")
    reactions: list[Reaction] = []
    taken = set(species) | RESERVED
    for line in re.finditer(r"(?m)^([^#\n]*)", text):
        if not line[1].strip():
            continue
        if len(reactions) == MOST_REACTIONS:
            source.fail(line.start(), f"a model may have at most {MOST_REACTIONS:,} reactions.")
        start, name = line.start(), None
        if label := _LABEL.match(text, *line.span()):
            start, name = label.end(), label[1]
            if name in taken:
                source.fail(
                    label.start(1), f"the name {name!r} is taken. Give the reaction another."
                )
            taken.add(name)
        reactions.append(_parse_reaction(source, name, start, line.end(), species))
        if reactions[-1].flux != reactions[0].flux:
            source.fail(line.start(), "write 'flux = ...' in every reaction, or in none.")
    if not reactions:
        source.fail(0, "there is no reaction. Write one per line, as in 'I -> R, rate = gamma'.")
    return tuple(reactions)


def _parse_reaction(
    source: Source, name: str | None, start: int, end: int, species: Collection[str]
) -> Reaction:
    text = source.text
    arrow = text.find("->", start, end)
    if arrow < 0:
        source.fail(_skip_spaces(text, start, end), "expected 'reactants -> products, rate = ...'.")
    if text[start:arrow].endswith("<"):
        source.fail(arrow - 1, "write a reversible reaction as two lines, one for each direction.")
    comma = text.find(",", arrow, end)
    law = _LAW.match(text, comma + 1, end) if comma >= 0 else None
    if law is None:
        position = end if comma < 0 else comma
        source.fail(position, "expected ', rate = ...' or ', hazard = ...' after the products.")
    if law[1] not in _LAW_KINDS:
        source.fail(law.start(1), f"{law[1]!r} is not known. {suggest(law[1], _LAW_KINDS)}")
    flux = law[1] == "flux"
    reactants = _parse_side(source, start, arrow, species, flux)
    products = _parse_side(source, arrow + 2, comma, species, flux)
    expression = parse_expression(source, law.end(), end)
    if law[1] == "rate" and (used := [n for n in names(expression) if n in species]):
        source.fail(
            _skip_spaces(text, law.end(), end),
            f"the species {used[0]!r} is inside a rate, which is already multiplied by the "
            "reactants' counts. Write the whole expression as 'hazard = ...' instead.",
        )
    return Reaction(name, reactants, products, expression, mass_action=law[1] == "rate", flux=flux)


def _parse_side(source: Source, start: int, end: int, species: Collection[str], flux: bool) -> Side:
    """Parse the reactants or the products into (species, coefficient) pairs."""
    if source.text[start:end].strip() in ("", "0"):
        return ()
    counts: dict[str, float] = {}
    for piece in source.text[start:end].split("+"):
        term = (_FLUX_TERM if flux else _TERM).fullmatch(source.text, start, start + len(piece))
        if term is None:
            source.fail(
                _skip_spaces(source.text, start, start + len(piece)),
                f"expected a species with an optional {'' if flux else 'whole '}coefficient, such "
                "as 'I' or '2 I'.",
            )
        name, coefficient = term[2], (float if flux else int)(term[1] or 1)
        if name not in species:
            hint = f"{suggest(name, species)} Every species needs a starting count in `initial`."
            source.fail(term.start(2), f"there is no species {name!r}. {hint}")
        counts[name] = counts.get(name, 0) + coefficient
        if flux and not (coefficient > 0 and math.isfinite(counts[name])):
            source.fail(term.start(2), "a coefficient must be positive and finite.")
        if not flux and (coefficient < 1 or counts[name] > LARGEST_COEFFICIENT):
            source.fail(term.start(2), f"a coefficient must be from 1 to {LARGEST_COEFFICIENT:,}.")
        start += len(piece) + 1
    return tuple(counts.items())


def _skip_spaces(text: str, start: int, end: int) -> int:
    return end - len(text[start:end].lstrip())
