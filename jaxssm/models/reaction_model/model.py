"""`ReactionModel`: reactions, starting counts and observations, written as text."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxssm.data.table import Data
from jaxssm.models.reaction_model import display
from jaxssm.models.reaction_model.building import build, check_structure, parameter_names
from jaxssm.models.reaction_model.event import Event
from jaxssm.models.reaction_model.incidence import gap_rules, long_windows, tally_resets
from jaxssm.models.reaction_model.process import ReactionProcess
from jaxssm.models.reaction_model.structure import ModelText, Structure, bind
from jaxssm.models.shared.model import Built, Model, Shapes
from jaxssm.models.shared.process import Process
from jaxssm.observations.forcing import Forcing
from jaxssm.reactions.dims import Variables, in_label_order, parse_dims
from jaxssm.reactions.network import Network
from jaxssm.runtime.errors import ModelError
from jaxssm.simulators.gillespie.simulator import Gillespie
from jaxssm.simulators.protocol import Simulator


class ReactionModel(Model):
    """A reaction network, how it starts, and how it is observed.

    Args:
        reactions: One per line, as in "infection: S + I -> 2 I, rate = beta". A model for `ODE()`
            alone may give every reaction a net rate of either sign, as "flux = ...". A rate may
            be followed by "noise = sd" or "stages = k". A line "name = expression" names a value.
        initial: For every species a count, an expression such as "N - I", or a distribution such
            as "Poisson(50)". An indexed species may have a list, with one count for each entry.
        observe: For each data column an expression that is seen exactly, a distribution of
            expressions, a function `(state, params, t)` that returns a NumPyro distribution, or
            `Simulated(fn)`. A reaction's name stands for how often it happened since the
            previous row.
        params: Default values of parameters.
        simulator: `Gillespie()`, `TauLeap(dt)`, `Langevin(dt)` or `ODE()`.
        t0: When `initial` holds: 0 by default. If it is a date, `t` counts the days since.
        covariates: A `Data` table whose columns expressions may name.
        events: A list of `Event`.
        gaps: For each incidence column with blanks, "reset" if a blank is a lost report, or
            "accumulate" if the next value covers the blank rows too.
        dims: For each dimension its labels, or their number. A line or a key with a dimension's
            name as an index, as in "I[age]", stands for one for each entry.
        interpolate: "linear" to join the covariates' values by lines, "step" to hold each until the
            next row, or a dict of these by column.

    >>> model = ReactionModel("death: X -> 0, rate = mu", initial={"X": 10}, observe={"y": "X"})
    >>> model.species, model.parameters
    (('X',), ('mu',))
    """

    reactions: str
    initial: Mapping[str, Any]
    observe: Mapping[Any, Any]
    simulator: Simulator
    covariates: Data | None
    events: tuple[Event, ...]
    gaps: Mapping[str, str]
    dims: Mapping[str, Any] | None
    interpolate: str | Mapping[str, str]
    _dims: Variables
    _text: ModelText
    _structure: Structure
    # This is the rule in `gaps` for each column that has one.
    _gaps: dict[str, str]

    def __init__(
        self,
        reactions: str,
        *,
        initial: Mapping[str, Any],
        observe: Mapping[Any, Any] | None = None,
        params: Mapping[str, Any] | None = None,
        simulator: Simulator = Gillespie(),  # noqa: B008
        t0: Any = None,
        covariates: Data | None = None,
        events: Sequence[Event] | None = None,
        gaps: Mapping[str, str] | None = None,
        dims: Mapping[str, Any] | None = None,
        interpolate: str | Mapping[str, str] = "linear",
    ) -> None:
        self._set(_dims=parse_dims({} if dims is None else dims))
        super().__init__(
            reactions=reactions,
            initial=self._in_order(initial, "initial"),
            observe={} if observe is None else observe,
            params=self._in_order(params, "params"),
            simulator=simulator,
            t0=t0,
            covariates=covariates,
            events=tuple(events) if isinstance(events, list) else events or (),
            gaps=gaps or {},
            dims={name: list(found.labels) for name, found in self._dims.items()} or None,
            interpolate=interpolate,
        )
        if not isinstance(simulator, Simulator):
            raise ModelError(
                "simulator must be Gillespie(), TauLeap(dt), Langevin(dt) or ODE(), not "
                f"{simulator!r}."
            )
        if covariates is not None and not isinstance(covariates, Data):
            raise ModelError(f"covariates must be a Data table, not {type(covariates).__name__}.")
        text = ModelText.of(self._arguments, self._dims, self._clock)
        if text.has_fluxes and not simulator.deterministic:
            raise ModelError(
                f"{type(simulator).__name__} counts molecules, but this model is written with "
                "fluxes, which may be in moles, follow rate rules or run backwards. Keep "
                "simulator=ODE(), or write it in counts with 'hazard = ...'. For an SBML file, "
                "give the simulator to read_sbml, which names what stands in its way."
            )
        structure = bind(text, self._arguments, self._clock)
        check_structure(text, structure, simulator)
        self._set(_text=text, _structure=structure, _gaps=gap_rules(self.gaps, structure.observed))

    @property
    def species(self) -> tuple[str, ...]:
        """The names of the species, in the order of `initial`."""
        return self._text.species

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters that the model's text names, in order of appearance."""
        return parameter_names(self._structure)

    def __repr__(self) -> str:
        return display.as_text(self._text, self._structure, self._arguments)

    def _repr_html_(self) -> str:
        return display.as_html(self._text, self._structure, self._arguments)

    @property
    def _forcing(self) -> Forcing:
        return self._structure.forcing

    def _in_order(self, values: Any, argument: str) -> Any:
        if not isinstance(values, Mapping):
            return values
        return {n: in_label_order(v, self._dims, f"{argument}[{n!r}]") for n, v in values.items()}

    def _build(self, shapes: Shapes, columns: tuple[str, ...]) -> Built:
        def rebind(numbers: set[str]) -> Structure:
            return bind(self._text, self._arguments, self._clock, numbers)

        return build(self._structure, rebind, self.simulator, self._gaps, shapes, columns)

    def _cautions(self, process: Process, data: Data) -> list[str]:
        elapsed = self._clock.read(data.times, data.dated, "The times") - self._clock.start
        return long_windows(process, data, elapsed, self._gaps)

    def _resets(self, process: Process, times: np.ndarray, data: Data | None) -> dict:
        assert isinstance(process, ReactionProcess)
        return tally_resets(process, data, times - self._clock.start, self._gaps)


def network_of(model: ReactionModel) -> Network:
    """Return the model's parsed reactions and events."""
    return model._structure.network


def gap_rule(model: ReactionModel, column: str) -> str | None:
    """Return the rule that the model's `gaps` give a column, if they give it one."""
    return model._gaps.get(column)
