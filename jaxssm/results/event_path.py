"""Whole paths of a reaction network: every event's time and reaction."""

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxssm.models.reaction_model.conjugacy import gamma_arguments
from jaxssm.models.reaction_model.model import ReactionModel, network_of
from jaxssm.models.reaction_model.process import ReactionProcess
from jaxssm.models.shared.binding import BoundModel
from jaxssm.models.shared.model import in_order, read_values
from jaxssm.reactions.entries import LANES
from jaxssm.reactions.network import Network, Reaction
from jaxssm.reactions.rates import linear_rates
from jaxssm.reactions.unrolling import unrolled
from jaxssm.runtime.arrays import on_host, take
from jaxssm.runtime.errors import ModelError, suggest


@dataclass(frozen=True, repr=False, eq=False)
class EventPath:
    """One path of a reaction network, with every event.

    Attributes:
        model: The model that was simulated.
        initial: Each species' count at `start`, by entry and by stage if it has those.
        start: The time at which the path begins.
        end: The time at which the path ends.
        times: The time of each event.
        reactions: The reaction that fired at each of `times`, as an index into `names`.
        complete: False if the path was given up, in which case it ends at its last event.
    """

    model: ReactionModel
    initial: Mapping[str, int]
    start: float
    end: float
    times: np.ndarray
    reactions: np.ndarray
    complete: bool

    @property
    def names(self) -> tuple[str, ...]:
        """Each reaction's name, or else its equation."""
        return tuple(reaction.label for reaction in self._network.reactions)

    @functools.cached_property
    def states(self) -> dict[str, np.ndarray]:
        """The counts at the start and after each event, with a name for each entry."""
        totals: dict[str, np.ndarray] = {}
        for key, counts in self._counts.items():
            name = re.sub(r"^(\w+)#\d+", r"\1", key)
            totals[name] = totals.get(name, 0) + counts
        return totals

    @property
    def _network(self) -> Network:
        return unrolled(network_of(self.model))

    @functools.cached_property
    def _counts(self) -> dict[str, np.ndarray]:
        """The counts of `states`, with each stage apart."""
        changes = self._network.changes
        steps = {name: np.array(changes[name])[self.reactions] for name in self.initial}
        return {name: np.cumsum(np.r_[count, steps[name]]) for name, count in self.initial.items()}

    def times_of(self, reaction: str) -> np.ndarray:
        """Find the times at which one reaction fired.

        Args:
            reaction: One of `names`.

        Returns:
            The times, in increasing order.
        """
        if reaction not in self.names:
            raise ModelError(f"There is no reaction {reaction!r}. {suggest(reaction, self.names)}")
        return self.times[np.array(self.names)[self.reactions] == reaction]

    def to_frame(self) -> pd.DataFrame:
        """Convert the path to a table.

        Returns:
            A table with one row per event, which holds the reaction and the counts after it.
        """
        columns = {"reaction": np.array(self.names)[self.reactions], **take(self.states, np.s_[1:])}
        return pd.DataFrame(columns, pd.Index(self.times, name="time"))

    def loglik(self, params: Mapping[str, Any] | None = None) -> float:
        """Compute the complete-data log-likelihood, given the starting counts.

        Args:
            params: The parameters' values, which add to or replace the model's own.

        Returns:
            The sum of the log hazards of the events, minus the integral of the total hazard.
        """
        (network, values), total = self._bound(params, ()), 0.0
        for index, reaction in enumerate(network.reactions):
            hazards = self._hazards(reaction, values)
            with np.errstate(divide="ignore"):
                total += np.log(hazards[:-1][self.reactions == index]).sum() - hazards @ self._waits
        return float(total)

    def posterior(self, priors: Mapping[str, Any]) -> dict[str, dist.Gamma]:
        """Compute the exact posterior of rates that enter their hazards linearly.

        Args:
            priors: A Gamma distribution for each unknown rate. A plain number fixes a parameter.

        Returns:
            For each rate, Gamma(shape + firings, rate + exposure). The exposure is the integral of
                the hazard over the path, with that rate set to 1.
        """
        laws = {name: law for name, law in priors.items() if isinstance(law, dist.Distribution)}
        if not laws:
            raise ModelError("priors holds no distribution. Give a rate a dist.Gamma prior.")
        network, values = self._bound(
            {n: v for n, v in priors.items() if n not in laws}, tuple(laws)
        )
        linear, posteriors = linear_rates(network, laws), {}
        for name, (shape, rate) in zip(laws, gamma_arguments(laws).T, strict=True):
            exposure = sum(self._hazards(r, values) @ self._waits for r in linear[name].values())
            firings = np.isin(self.reactions, list(linear[name])).sum()
            posteriors[name] = dist.Gamma(float(shape + firings), float(rate + exposure))
        return posteriors

    @property
    def _waits(self) -> np.ndarray:
        """The time spent in each of `states`."""
        return np.diff(np.r_[self.start, self.times, self.end])

    def _bound(self, params: Any, unknown: tuple[str, ...]) -> tuple[Network, dict[str, Any]]:
        """Return the network and the parameters, of which only the `unknown` may be missing."""
        if not network_of(self.model).steady:
            raise ModelError(
                "The complete-data likelihood needs hazards without `t` or covariates. Observe the "
                "path at some times, and use loglik or smc2."
            )
        # Parameters of the observations or the start play no part, and need no value.
        spare = dict.fromkeys(
            set(self.model.parameters) - set(network_of(self.model).names_in_hazards), 1.0
        )
        given = read_values(in_order(self.model, params, "params"), "params", precise=True)
        text = {column: law for column, law in self.model.observe.items() if isinstance(law, str)}
        process = BoundModel.of(
            self.model.replace(observe=text, gaps=None),
            spare | given,
            dict.fromkeys(unknown, ()),
            "params",
        ).process
        assert isinstance(process, ReactionProcess)
        return process.simulated, {**self.model.params, **given, LANES: np.zeros(1)}

    def _hazards(self, reaction: Reaction, values: Mapping[str, Any]) -> np.ndarray:
        """Return one reaction's hazard in each of `states`."""
        # The states are padded to a power of two, since JAX compiles for every new length.
        length = len(self._waits)
        places = np.minimum(np.arange(2 ** length.bit_length()), length - 1)
        with on_host():
            hazards = reaction.hazard({**values, **take(self._counts, places)})
        hazards = np.broadcast_to(hazards, places.shape)[:length]
        if not np.all((hazards >= 0) & (hazards < np.inf)):
            raise ModelError(
                f"The hazard of {reaction.label!r} is negative or NaN on this path. Check its "
                "parameters."
            )
        return hazards

    def __repr__(self) -> str:
        return f"EventPath of {len(self.times):,} events from t = {self.start:g} to {self.end:g}"
