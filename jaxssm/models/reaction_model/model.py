"""`ReactionModel`: reactions, starting counts and observations, written as text."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxssm.data.table import Data
from jaxssm.models.reaction_model import display
from jaxssm.models.reaction_model.event import Event, check_targets, parse_events
from jaxssm.models.reaction_model.fluxes import FluxProcess, signed_event, signed_starts
from jaxssm.models.reaction_model.incidence import check_incidence, long_windows
from jaxssm.models.reaction_model.initial import Start, parse_initial
from jaxssm.models.reaction_model.process import ReactionProcess
from jaxssm.models.shared.model import Model, Shapes
from jaxssm.models.shared.process import Process
from jaxssm.observations.parsing import Written, parse_observe, resolve
from jaxssm.observations.rows import Row, windows
from jaxssm.reactions.expressions import TIME, Expression, names
from jaxssm.reactions.network import Network
from jaxssm.reactions.text import parse_reactions
from jaxssm.runtime.errors import ModelError, one_of, suggest
from jaxssm.runtime.probing import scalar
from jaxssm.simulators.gillespie.simulator import Gillespie
from jaxssm.simulators.protocol import Simulator


class ReactionModel(Model):
    """A reaction network, how it starts, and how it is observed.

    Args:
        reactions: One per line, as in "infection: S + I -> 2 I, rate = beta". A model for `ODE()`
            alone may give every reaction a net rate of either sign, as "flux = ...".
        initial: For every species a count, an expression such as "N - I", or a distribution such
            as "Poisson(50)".
        observe: For each data column an expression that is seen exactly, a distribution of
            expressions, a function `(state, params, t)` that returns a NumPyro distribution, or
            `Simulated(fn)`. A reaction's name stands for how often it happened since the
            previous row.
        params: Default values of parameters.
        simulator: `Gillespie()`, `TauLeap(dt)`, `Langevin(dt)` or `ODE()`.
        t0: When `initial` holds: 0 by default. If it is a date, `t` counts the days since.
        covariates: A `Data` table whose columns expressions may name, interpolated linearly.
        events: A list of `Event`.
        gaps: For each incidence column with blanks, "reset" if a blank is a lost report, or
            "accumulate" if the next value covers the blank rows too.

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
    _network: Network
    _starts: tuple[Start, ...]
    _written: tuple[Written, ...]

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
    ) -> None:
        super().__init__(
            reactions=reactions,
            initial=initial,
            observe={} if observe is None else observe,
            params=params,
            simulator=simulator,
            t0=t0,
            covariates=covariates,
            events=tuple(events) if isinstance(events, list) else events or (),
            gaps=gaps or {},
        )
        if not isinstance(simulator, Simulator):
            raise ModelError(
                "simulator must be Gillespie(), TauLeap(dt), Langevin(dt) or ODE(), not "
                f"{simulator!r}."
            )
        if covariates is not None and not isinstance(covariates, Data):
            raise ModelError(f"covariates must be a Data table, not {type(covariates).__name__}.")
        # The species' names are checked first, and their amounts once the reactions are known.
        parse_initial(dict.fromkeys(initial, 0) if isinstance(initial, Mapping) else initial, False)
        offered = covariates.columns if covariates else ()
        network = Network(
            species=tuple(initial),
            reactions=parse_reactions(reactions, initial),
            events=parse_events(self.events, self._clock, offered),
        )
        if not network.has_fluxes:
            starts = parse_initial(initial, simulator.discrete)
        elif simulator.deterministic:
            starts = signed_starts(initial)
            network = dataclasses.replace(network, events=tuple(map(signed_event, network.events)))
        else:
            raise ModelError(
                f"{type(simulator).__name__} counts molecules, but this model is written with "
                "fluxes, which may be in moles, follow rate rules or run backwards. Keep "
                "simulator=ODE(), or write it in counts with 'hazard = ...'. For an SBML file, "
                "give the simulator to read_sbml, which names what stands in its way."
            )
        self._set(_network=network, _starts=starts, _written=parse_observe(self.observe))
        used = tuple(name for name in offered if name in self._mentioned_names())
        self._set(_network=dataclasses.replace(network, covariates=used))
        self._check()

    @property
    def species(self) -> tuple[str, ...]:
        """The names of the species, in the order of `initial`."""
        return self._network.species

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters that the model's text names, in order of appearance."""
        taken = {TIME, *self.species, *self._network.covariates, *self._observed_reactions()}
        return tuple(name for name in self._mentioned_names() if name not in taken)

    def __repr__(self) -> str:
        return display.as_text(self._network, self._arguments)

    def _repr_html_(self) -> str:
        return display.as_html(self._network, self._arguments)

    def _dynamics_expressions(self) -> list[Expression]:
        """Return every expression in the reactions, the starting amounts and the events."""
        events = self._network.events
        return [
            *(reaction.law for reaction in self._network.reactions),
            *(argument for start in self._starts for argument in start.arguments),
            *(event.when for event in events),
            *(value for event in events for _, value in event.assignments),
        ]

    def _mentioned_names(self) -> tuple[str, ...]:
        """Return every name in the model's expressions, in order of appearance."""
        return names(
            *self._dynamics_expressions(), *(a for entry in self._written for a in entry.arguments)
        )

    def _reaction_indices(self) -> dict[str, int]:
        return {r.name: j for j, r in enumerate(self._network.reactions) if r.name}

    def _observed_reactions(self) -> list[str]:
        """Return the names of the reactions whose firings the text in `observe` counts."""
        observed = names(*(argument for entry in self._written for argument in entry.arguments))
        return [name for name in observed if name in self._reaction_indices()]

    def _check(self) -> None:
        """Raise for names that clash, for bad rules in `gaps`, or for an unfit simulator."""
        network = self._network
        for name in network.covariates:
            if name in self.species or name in self._reaction_indices() or name == TIME:
                raise ModelError(
                    f"The covariate {name!r} shares its name with a species, a reaction or the "
                    "time. Rename it."
                )
        for name in set(self._observed_reactions()) & set(names(*self._dynamics_expressions())):
            raise ModelError(
                f"{name!r} is both a reaction and a parameter, so in `observe` it could mean "
                "either. Rename the reaction."
            )
        check_targets(network.events, (*self.species, *self.parameters))
        columns = [column for entry in self._written for column in entry.columns]
        if not isinstance(self.gaps, Mapping):
            raise ModelError(
                "gaps must be a dict such as {'cases': 'accumulate'} or {'cases': 'reset'}."
            )
        for column, rule in self.gaps.items():
            if column not in columns:
                raise ModelError(
                    f"gaps names {column!r}, which is not observed. {suggest(column, columns)}"
                )
            one_of(f"gaps[{column!r}]", rule, ("reset", "accumulate"))
        for entry in self._written:
            if len({self.gaps.get(column) == "accumulate" for column in entry.columns}) > 1:
                raise ModelError(
                    f"The columns {entry.columns} are observed jointly, so give them all the same "
                    "rule in gaps."
                )
        self.simulator.check(network)

    def _tally_keys(self, entry: Written) -> dict[str, str]:
        """Map each reaction's name to the key of the tally that this entry would read.

        A column that accumulates keeps its own tallies. The others share theirs.
        """
        own = self.gaps.get(entry.columns[0]) == "accumulate"
        return {
            name: f"{name} in {entry.columns[0] if own else ''}"
            for name in self._reaction_indices()
        }

    def _build(self, shapes: Shapes) -> tuple[Process, tuple[str, ...], tuple[str, ...]]:
        reactions = self._reaction_indices()
        count = scalar(np.int32 if self.simulator.discrete else None)
        state = dict.fromkeys([*self.species, *reactions], count)
        resolved = [
            resolve(entry, state, state, shapes, self._tally_keys(entry)) for entry in self._written
        ]
        read = {name for entry in resolved for name in entry.read}
        changed = {name for event in self._network.events for name, _ in event.assignments}
        for name in read & changed:
            raise ModelError(
                f"An event changes {name!r}, which a function in `observe` reads from params, "
                "where it never changes. Write that observation as text."
            )
        tallies = {key: reactions[name] for entry in resolved for name, key in entry.tallies}
        process = (FluxProcess if self._network.has_fluxes else ReactionProcess)(
            observations=tuple(entry.observation for entry in resolved),
            parameters=tuple(sorted({*self.parameters, *read})),
            reads_time=TIME in self._mentioned_names()
            or any(TIME in entry.free for entry in resolved),
            network=dataclasses.replace(self._network, tallies=tuple(tallies.items())),
            simulator=self.simulator,
            initial=self._starts,
            outside_hazards=frozenset(read).union(
                *(entry.free for entry in resolved), *(names(*s.arguments) for s in self._starts)
            ),
            incidence=tuple(
                (c, key) for e in resolved for c in e.observation.columns for _, key in e.tallies
            ),
        )
        return process, self.parameters, (*self.species, *reactions, *self._network.covariates)

    def _windows(self, process: Process, times: np.ndarray) -> Row:
        return windows(self._clock, times, self.covariates, self._network.covariates)

    def _cautions(self, process: Process, data: Data) -> list[str]:
        elapsed = self._clock.read(data.times, data.dated, "The times") - self._clock.start
        return long_windows(process, data, elapsed, self.gaps)

    def _resets(self, process: Process, times: np.ndarray, data: Data | None) -> dict:
        assert isinstance(process, ReactionProcess)
        resets = {key: np.ones(len(times), bool) for _, key in process.incidence}
        if data:
            check_incidence(process, data, times - self._clock.start, self.gaps)
            for column, key in process.incidence:
                if self.gaps.get(column) == "accumulate":
                    resets[key][1:] &= ~np.isnan(data[column][:-1])
        return resets


def network_of(model: ReactionModel) -> Network:
    """Return the model's parsed reactions and events."""
    return model._network
