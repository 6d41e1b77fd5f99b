"""What each id of an SBML model stands for in a reaction model."""

import collections
import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

from jaxssm.models.sbml.mathml import Translator
from jaxssm.models.sbml.scaling import tidy
from jaxssm.models.sbml.support import OR_ODE
from jaxssm.reactions.expressions import (
    ONE,
    TIME,
    Expression,
    Name,
    Number,
    call,
    names,
    substitute,
)
from jaxssm.reactions.parser import NAME
from jaxssm.reactions.text import RESERVED
from jaxssm.runtime.errors import ModelError, suggest

# These kinds of element are numbers unless they change. Each maps to what its value is called.
_STRUCTURAL = {"compartment": "size", "speciesReference": "stoichiometry"}


class Symbols:
    """The table of what each id of an SBML model stands for.

    Methods take the file's ids. Expressions, and the public dicts, use the model's names.

    `given` holds the user's values of parameters and compartments, and `starts` the user's
    starting amounts, with None for a random one. `changed` names the user's
    covariates, and what their events set. With `fluxes`, the model's species also include whatever
    has a rate rule, and the sizes and stoichiometries that events set.
    """

    def __init__(
        self,
        model: Any,
        given: Mapping[str, float],
        starts: Mapping[str, Expression | None],
        changed: Collection[str],
        t0: float,
        fluxes: bool,
    ) -> None:
        self.fluxes = fluxes
        self.model, self.t0, self._given, self._user_starts = model, t0, given, starts
        self.math = Translator(model, self.meaning)
        self._elements = _elements(model)
        self._taken = {*self._elements, *RESERVED}
        self.names = {id_: self.fresh(id_) if id_ in RESERVED else id_ for id_ in self._elements}
        rules = self._formulas(model.getListOfRules(), lambda rule: rule.getVariable())
        rated = {r.getVariable() for r in model.getListOfRules() if r.isRate() and r.isSetMath()}
        self.rate_rules = {id_: rule for id_, rule in rules.items() if id_ in rated}
        self._rules = {id_: rule for id_, rule in rules.items() if id_ not in rated}
        self._assigned = self._formulas(
            model.getListOfInitialAssignments(), lambda assignment: assignment.getSymbol()
        )
        self._local = self._local_names()
        self.species = {
            self.names[s.getId()]: s.getId()
            for s in model.getListOfSpecies()
            if s.getId() not in self._rules
        }
        self.species |= {self.names[id_]: id_ for id_ in self.rate_rules}
        self.changed = set(changed)
        for event in model.getListOfEvents():
            for assignment in event.getListOfEventAssignments():
                self._check_target(id_ := assignment.getVariable())
                self.changed.add(self.names[id_])
                if self.kind(id_) in _STRUCTURAL:
                    self.species[self.names[id_]] = id_
        # These are the default values of parameters.
        self.values: dict[str, float] = {}
        # Parameters in sizes and stoichiometries become numbers wherever they appear.
        self.frozen: dict[str, Expression] = {}
        # An event must set these parameters at t0, as their formulas hold only then.
        self.carried: dict[str, Expression] = {}
        self._known: dict[tuple[str, str], Expression] = {}
        self._open: list[tuple[str, str]] = []

    def fresh(self, name: str) -> str:
        """Reserve and return an unused name, made by adding underscores to `name`."""
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def kind(self, id_: str) -> str:
        """Return the name of the id's SBML element, such as "species", or "" if it has none."""
        return self._elements[id_].getElementName() if id_ in self._elements else ""

    def has_rule(self, id_: str) -> bool:
        """Tell whether an assignment rule defines the id."""
        return id_ in self._rules

    def is_used(self, id_: str) -> bool:
        """Tell whether any formula that was read so far names the id."""
        return ("meaning", id_) in self._known

    def meaning(self, id_: str, label: str = "") -> Expression:
        """Return what the id means in a formula, which for a species may be a concentration."""
        if id_ not in self._elements:
            raise ModelError(
                f"{id_!r}, in {label}, is not defined. Define it as a parameter. "
                f"{suggest(id_, self._elements)}"
            )
        return self._memoised("meaning", id_, self._meaning)

    def as_amount(self, id_: str, value: Expression) -> Expression:
        """Turn a value in the id's own unit into an amount, if the id is a concentration."""
        volume = self.volume(id_)
        return value if volume == ONE else call("*", value, volume)

    def start(self, name: str) -> Expression:
        """Return a species' starting amount, which may name other species."""
        return self._memoised("start", self.species[name], self._start)

    def at_start(self, expression: Expression) -> Expression:
        """Return the value at t0, in terms of parameters and of species that start at random."""
        expression = self._before_events(expression)
        starts = {
            name: self._memoised("expanded", self.species[name], self._expanded_start)
            for name in names(expression)
            if name in self.species
        }
        return self.math.charged(substitute(expression, starts), "the initial assignments")

    def default(self, expression: Expression) -> float | None:
        """Return the value with default parameters, or None if it can change or lacks one."""
        fixed = [n for n in names(expression) if n in self.values and n not in self.changed]
        value = substitute(expression, {name: Number(self.values[name]) for name in fixed})
        return tidy(value.value) if isinstance(value, Number) else None

    def first_value(self, expression: Expression) -> float | None:
        """Return the value at t0 with default parameters, or None if random or unknown."""
        expression = self.at_start(expression)
        known = {n: Number(self.values[n]) for n in names(expression) if n in self.values}
        return self.default(substitute(expression, known))

    def varying(self, expression: Expression) -> list[str]:
        """Return the names in the expression that can change during a simulation."""
        return [n for n in names(expression) if n == TIME or n in self.species or n in self.changed]

    def constant(self, expression: Expression, label: str) -> float:
        """Return the value of an expression that must never change, and freeze its names."""
        for name in self.varying(expression):
            raise ModelError(
                f"{label} changes with {name!r}, which is not supported. Make it constant."
                + ("" if self.fluxes else f" {OR_ODE}")
            )
        for name in names(expression):
            if name not in self.values:
                raise ModelError(f"{label} needs {name!r}, which has no value. Give it in params.")
            self.frozen[name] = Number(self.values[name])
        value = substitute(expression, self.frozen)
        assert isinstance(value, Number)
        return tidy(value.value)

    def _memoised(self, task: str, id_: str, work: Callable[[str], Expression]) -> Expression:
        """Compute `work(id_)` once for each task, and raise for circular definitions."""
        key = task, id_
        if key in self._open:
            circle = [*dict.fromkeys(name for _, name in self._open[self._open.index(key) :]), id_]
            raise ModelError(
                f"Formulas depend on each other in a circle: {' -> '.join(circle)}. Give one of "
                "them a number."
            )
        if key not in self._known:
            self._open.append(key)
            try:
                self._known[key] = work(id_)
            finally:
                self._open.pop()
        return self._known[key]

    def _meaning(self, id_: str) -> Expression:
        kind, element, name = self.kind(id_), self._elements[id_], self.names[id_]
        if kind == "reaction":
            return self._law(element)
        if kind != "species" and name in self.species:
            return Name(name)
        if self.fluxes and id_ in self._rules and self.varying(formula := self._formula(id_)):
            return formula
        if kind == "compartment":
            size = self._fixed(id_, element.getSize() if element.isSetSize() else None, "size")
            if not 0 < size < math.inf:
                raise ModelError(f"The size of {id_!r} is {size:g}. Make it a positive number.")
            return Number(size)
        if kind == "speciesReference":
            return Number(self._fixed(id_, stated_stoichiometry(element), "stoichiometry"))
        if id_ in self._rules:
            return self._formula(id_)
        if kind == "species":
            volume = self.volume(id_)
            return Name(name) if volume == ONE else call("/", Name(name), volume)
        if id_ in self._assigned and name not in self._given:
            return self._assigned_parameter(id_)
        return self._parameter(name, element)

    def _parameter(self, name: str, element: Any) -> Expression:
        """Record a parameter's default and return its name, or its value if that is infinite."""
        value = self._given.get(name, element.getValue() if element.isSetValue() else math.nan)
        if math.isinf(value):
            return Number(value)
        if not math.isnan(value):
            self.values[name] = value
        return Name(name)

    def _assigned_parameter(self, id_: str) -> Expression:
        """Return what a parameter with an initial assignment stands for."""
        name, value = self.names[id_], self.at_start(self._formula(id_))
        if isinstance(value, Number):
            self.values[name] = tidy(value.value)
            return Name(name)
        if {*self.species, *self.changed}.isdisjoint([name, *names(value)]):
            return value
        carrier = self.fresh(f"{name}_now")
        self.carried[carrier], self.values[carrier] = value, self.first_value(value) or 0.0
        self.changed.add(carrier)
        return Name(carrier)

    def _law(self, reaction: Any) -> Expression:
        """Translate a reaction's kinetic law, with its local parameters."""
        local = {
            p.getId(): self._parameter(self._local[reaction.getId(), p.getId()], p)
            for p in _local_parameters(reaction)
        }
        label = f"the law of the reaction {reaction.getId()!r}"
        return self.math.read(reaction.getKineticLaw().getMath(), label, local)

    def _formula(self, id_: str) -> Expression:
        """Translate the id's assignment rule, or else its initial assignment."""
        if id_ in self._rules:
            return self.math.read(self._rules[id_], f"the rule for {id_!r}")
        return self.math.read(self._assigned[id_], f"the initial assignment to {id_!r}")

    def _fixed(self, id_: str, stated: float | None, what: str) -> float:
        """Return a constant size or stoichiometry, from the user, a formula or `stated`."""
        name, label = self.names[id_], f"The {what} of {id_!r}"
        if name in self._given and id_ not in self._rules:
            stated = self._given[name]
        elif id_ in self._rules:
            stated = self.constant(self._formula(id_), label)
        elif id_ in self._assigned:
            stated = self.constant(self.at_start(self._formula(id_)), label)
        if stated is None:
            raise ModelError(
                f"{label} is needed, but the file gives none. Set it there, or pass "
                f"params={{{name!r}: ...}}."
            )
        self.frozen[name] = Number(stated)
        return stated

    def volume(self, id_: str) -> Expression:
        """Return the size that divides the id's amount in formulas, which may be 1."""
        species = self._elements[id_]
        if self.kind(id_) != "species" or species.getHasOnlySubstanceUnits():
            return ONE
        if self._compartment(id_).getSpatialDimensionsAsDouble() == 0:
            return ONE
        volume = self.meaning(species.getCompartment())
        if volume != ONE and self.model.getLevel() > 2 and not species.isSetHasOnlySubstanceUnits():
            raise ModelError(
                f"The species {id_!r} lacks hasOnlySubstanceUnits, so in a formula it could be an "
                "amount or a concentration. Set it to true for an amount, or else to false."
            )
        if species.getConstant() and self.varying(volume):
            raise ModelError(
                f"The species {id_!r} is constant in a compartment whose size changes, so its "
                'amount or its concentration could be meant. Set constant="false" to keep the '
                "amount, or give it an assignment rule to keep the concentration."
            )
        return volume

    def _compartment(self, id_: str) -> Any:
        species = self._elements[id_]
        if self.kind(species.getCompartment()) != "compartment":
            raise ModelError(
                f"The species {id_!r} is in {species.getCompartment()!r}, which is no compartment. "
                "Define it."
            )
        if species.isSetSpatialSizeUnits():
            raise ModelError(
                f"spatialSizeUnits, on the species {id_!r}, is not supported. Use the unit of its "
                "compartment."
            )
        return self._elements[species.getCompartment()]

    def _start(self, id_: str) -> Expression:
        species, name = self._elements[id_], self.names[id_]
        if name in self._user_starts:
            return self._user_starts[name] or Name(name)
        if id_ in self._assigned:
            return self._before_events(self.as_amount(id_, self._formula(id_)))
        if self.kind(id_) != "species":
            return Number(self._stated_value(id_))
        if species.isSetInitialAmount() == species.isSetInitialConcentration():
            raise ModelError(
                f"The species {id_!r} needs either an initial amount or an initial concentration. "
                f"Set one in the file, or pass initial={{{name!r}: ...}}."
            )
        if species.isSetInitialAmount():
            return Number(species.getInitialAmount())
        if not (concentration := species.getInitialConcentration()):
            return Number(0.0)
        size = self.meaning(self._compartment(id_).getId())
        return self._before_events(call("*", Number(concentration), size))

    def _stated_value(self, id_: str) -> float:
        """Return the starting value of a parameter, size or stoichiometry that changes."""
        element = self._elements[id_]
        if self.kind(id_) == "speciesReference":
            return stated_stoichiometry(element)
        if self.kind(id_) == "compartment" and element.isSetSize():
            return element.getSize()
        if self.kind(id_) == "parameter" and element.isSetValue():
            return element.getValue()
        raise ModelError(
            f"{id_!r} changes in time, but has no starting value. Set one in the file, or pass "
            f"initial={{{self.names[id_]!r}: ...}}."
        )

    def _expanded_start(self, id_: str) -> Expression:
        """Return a starting amount that names no species but those that start at random."""
        name = self.names[id_]
        random = name in self._user_starts and self._user_starts[name] is None
        return Name(name) if random else self.at_start(self.start(name))

    def _before_events(self, expression: Expression) -> Expression:
        """Return the expression as it stands at t0, before any event has fired."""
        expression = substitute(expression, {TIME: Number(self.t0), **self.carried})
        return self.math.charged(expression, "the initial assignments")

    def _formulas(self, elements: Any, target: Callable[[Any], str]) -> dict[str, Any]:
        """Map the id that each rule or initial assignment sets to its MathML."""
        formulas = {}
        # Level 3 Version 2 defines one without math as having no effect.
        for element in filter(lambda element: element.isSetMath(), elements):
            if self.kind(id_ := target(element)) in ("", "reaction") or id_ in formulas:
                raise ModelError(
                    f"An <{element.getElementName()}> sets {id_!r}, which is set twice or is no "
                    "variable. Remove it, or correct its id."
                )
            formulas[id_] = element.getMath()
        return formulas

    def _check_target(self, id_: str) -> None:
        """Raise unless an event may set this id."""
        if (what := _STRUCTURAL.get(self.kind(id_))) and not self.fluxes:
            raise ModelError(
                f"An event changes the {what} of {id_!r}, which is not supported. Make it "
                f"constant, and let the event change a parameter of the laws. {OR_ODE}"
            )
        if self.kind(id_) in ("", "reaction") or id_ in self._rules:
            raise ModelError(
                f"An event sets {id_!r}, which has a rule or is no species or parameter. Remove "
                "the assignment, or correct its id."
            )

    def _local_names(self) -> dict[tuple[str, str], str]:
        """Give each local parameter, keyed by (reaction, id), a name that is unique."""
        pairs = [
            (reaction.getId(), parameter.getId())
            for reaction in self.model.getListOfReactions()
            for parameter in _local_parameters(reaction)
        ]
        for reaction, id_ in {pair for pair, n in collections.Counter(pairs).items() if n > 1}:
            raise ModelError(f"The reaction {reaction!r} defines {id_!r} twice. Keep one.")
        uses = collections.Counter(id_ for _, id_ in pairs)
        unique = {id_ for id_, n in uses.items() if n == 1 and id_ not in self._taken}
        self._taken |= set(uses)
        return {(r, id_): id_ if id_ in unique else self.fresh(f"{r}_{id_}") for r, id_ in pairs}

    @property
    def shadowed(self) -> set[str]:
        """The names of global ids that some reaction defines again for itself."""
        return {self.names[id_] for _, id_ in self._local if id_ in self.names}


def references(reaction: Any) -> list[Any]:
    """Return a reaction's references to its reactants and products."""
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


def stated_stoichiometry(reference: Any) -> float:
    return reference.getStoichiometry() if reference.isSetStoichiometry() else 1.0


def _local_parameters(reaction: Any) -> list[Any]:
    law = reaction.getKineticLaw()
    return [law.getParameter(i) for i in range(law.getNumParameters())]


def _elements(model: Any) -> dict[str, Any]:
    """Map every id that a formula may name to its element."""
    reactions = list(model.getListOfReactions())
    elements = {}
    for element in (
        *model.getListOfCompartments(),
        *model.getListOfSpecies(),
        *model.getListOfParameters(),
        *reactions,
        *(r for reaction in reactions for r in references(reaction) if r.isSetId()),
    ):
        id_ = element.getId()
        if id_ in elements or not re.fullmatch(NAME, id_):
            raise ModelError(
                f"The id {id_!r} on line {element.getLine()} is malformed or used twice. Change it."
            )
        elements[id_] = element
    return elements
