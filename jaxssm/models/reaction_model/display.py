"""A reaction model as text, and as a table for notebooks."""

import html
from collections.abc import Mapping
from typing import Any

from jaxssm.reactions.expressions import show
from jaxssm.reactions.network import Network

_HEADER = ("name", "reaction", "hazard")


def as_text(network: Network, arguments: Mapping[str, Any]) -> str:
    rows = [_HEADER, *_reaction_rows(network, arguments)]
    widths = [max(len(row[i]) for row in rows) for i in range(2)]
    table = [
        f"{name:{widths[0]}}  {equation:{widths[1]}}  {hazard}" for name, equation, hazard in rows
    ]
    details = [f"{label}: {text}" for label, text in _details(network, arguments)]
    return "\n  ".join(["ReactionModel", *table, *details])


def as_html(network: Network, arguments: Mapping[str, Any]) -> str:
    def cell(tag: str, text: str, span: int = 1) -> str:
        return f'<{tag} colspan="{span}" style="text-align: left">{html.escape(text)}</{tag}>'

    rows = ["".join(cell("th", title) for title in _HEADER)]
    rows += [
        "".join(cell("td", text) for text in row) for row in _reaction_rows(network, arguments)
    ]
    rows += [
        cell("th", label) + cell("td", text, 2) for label, text in _details(network, arguments)
    ]
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def _reaction_rows(network: Network, arguments: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    discrete = arguments["simulator"].discrete
    return [(r.name or "", r.equation, r.hazard_text(discrete)) for r in network.reactions]


def _details(network: Network, arguments: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return a label and a text for each part of the model other than its reactions."""

    def listed(values: Mapping[Any, Any]) -> str:
        return ", ".join(f"{name} = {getattr(v, '__name__', v)}" for name, v in values.items())

    details = [
        (label, listed(arguments[label])) for label in ("initial", "observe", "params", "gaps")
    ]
    for event in network.events:
        changes = listed({name: show(value) for name, value in event.assignments})
        details.append(("event", f"when {show(event.when)}, set {changes}"))
    details.append(("covariates", ", ".join(network.covariates)))
    details.append(("t0", "" if arguments["t0"] is None else str(arguments["t0"])))
    details.append(("simulator", repr(arguments["simulator"])))
    return [(label, text) for label, text in details if text]
