"""`Posterior`: what every sampler returns."""

import dataclasses
import html
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.data.table import Data
from jaxssm.filters.protocol import Filter
from jaxssm.models.binding import Bound
from jaxssm.models.model import Model
from jaxssm.results import conversions, prediction
from jaxssm.results.diagnostics import chain_statistics
from jaxssm.results.labels import Names, flattened, interval_levels, percent
from jaxssm.results.records import record, same
from jaxssm.results.simulation import Simulation
from jaxssm.runtime.errors import DataError, ModelError, whole_number
from jaxssm.runtime.progress import progress_bar
from jaxssm.runtime.random import Seed

# Samplers that can go on to more data enter themselves here, since they live in a higher layer.
UPDATERS: dict[str, Callable[..., "Posterior"]] = {}


@dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """Equally weighted draws, and how far to trust them.

    Attributes:
        method: The name of the sampler.
        draws: By parameter, of shape (chain, draw, *shape), on the natural scale.
        diagnostics: A dict. "warnings" lists in plain words whatever went badly.
        log_evidence: The log marginal likelihood, or None where the sampler gives none.
        history: For sequential samplers, a table with one row per row of data.
        sample_stats: By name, of shape (chain, draw), such as "loglik" and "accepted".
        fixed: The parameters that were given a number instead of a prior.
        filter: The filter that was used in the end.
    """

    method: str
    draws: Mapping[str, np.ndarray]
    diagnostics: Mapping[str, Any]
    log_evidence: float | None = None
    history: pd.DataFrame | None = None
    sample_stats: Mapping[str, np.ndarray] = field(default_factory=dict)
    fixed: Mapping[str, np.ndarray] = field(default_factory=dict)
    filter: Filter | None = None
    model: Model | None = None
    data: Data | None = None
    priors: Mapping[str, Any] | None = None
    # What `update` goes on from, and what identifies the model and priors, as plain data.
    _resume: Mapping[str, Any] = field(default_factory=dict)

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """Mean, sd, median and central interval, with the ESS, and R-hat where there are chains."""
        levels, table = interval_levels(interval), {}
        for name, draws in flattened(self.draws, 2).items():
            row = {"mean": draws.mean(), "sd": draws.std(ddof=int(draws.size > 1))}
            row |= {percent(level): np.quantile(draws, level) for level in levels}
            if self._has_chains():
                row["ess"], row["r_hat"] = chain_statistics(draws)
            else:
                row["ess"] = self.diagnostics["ess"]
            table[name] = row
        return pd.DataFrame.from_dict(table, orient="index").round({"ess": 0, "r_hat": 3})

    def to_frame(self) -> pd.DataFrame:
        """One row per chain and draw."""
        columns = flattened(self.draws, 2)
        shape = next(iter(columns.values())).shape
        index = pd.MultiIndex.from_product([range(n) for n in shape], names=["chain", "draw"])
        return pd.DataFrame({name: draws.ravel() for name, draws in columns.items()}, index)

    def to_xarray(self) -> Any:
        """The draws as an `xarray.Dataset` over chain and draw."""
        return conversions.from_posterior(self)

    def to_arviz(self) -> Any:
        """The groups posterior, sample_stats and observed_data, for the installed ArviZ.

        That is an `InferenceData` before ArviZ 1.0, and an `xarray.DataTree` since.
        """
        return conversions.to_arviz(self)

    def predict(
        self,
        key: Any,
        times: Any = None,
        *,
        paths: int = 500,
        filter: Filter | None = None,
        split_steps: bool = False,
        progress: bool | None = None,
    ) -> Simulation:
        """States and fresh observations at `times`, given the data, for `paths` of the draws.

        The times may lie within the data and beyond, and default to the data's own. Incidence is
        counted between them, and for the first since the row of data before it. Within the
        data, a column that accumulates starts from the value before it.

        The model keeps the steps that it was fitted with, whichever times are asked for. With
        `split_steps` its steps end at every one of `times`, which suits a transition that is exact
        for every `dt`.
        """
        seed, paths = Seed.of(key), whole_number("paths", paths)
        bound, data = self._bound("predict"), self._needs("predict", "data")
        pooled = {name: draws.reshape(-1, *draws.shape[2:]) for name, draws in self.draws.items()}
        count = len(next(iter(pooled.values())))
        chosen = seed.child("draws").generator().choice(count, paths, replace=paths > count)
        draws = {name: values[chosen] for name, values in pooled.items()}
        with progress_bar(progress, paths, "predict") as bar:
            filter = filter or self.filter
            return prediction.predict(
                seed, bound, data, draws, filter, times, split_steps, bar.update
            )

    def update(
        self, key: Any, data: Data, *, progress: bool | None = None, devices: Any = None
    ) -> "Posterior":
        """Go on to `data`, which holds the rows already fitted and then new ones."""
        if self.method not in UPDATERS:
            raise ModelError(
                f"{self.method} cannot go on to more data. Run it again on all of them, or use one "
                f"of {', '.join(sorted(UPDATERS))}."
            )
        return UPDATERS[self.method](self, key, data, progress, devices)

    def with_covariates(self, covariates: Data) -> "Posterior":
        """A copy whose model has a longer table of covariates, to `predict` or `update` further."""
        model = self._needs("with_covariates", "model")
        if (old := getattr(model, "covariates", None)) is None:
            raise ModelError("The model has no covariates to extend.")
        model = model.replace(covariates=covariates)
        if not same(record(covariates[: len(old)]), record(old)):
            raise DataError(f"The table must begin with the {len(old)} rows that the fit used.")
        identity = {**self._resume.get("identity", {}), "model": record(model)}
        return dataclasses.replace(
            self, model=model, _resume={**self._resume, "identity": identity}
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load` reads, in this release and every later one.

        Priors and Python functions are not saved. To `update` a loaded result, give them to `load`.
        """
        from jaxssm.results.storage import save

        save(self, path)

    def plot(self, names: Names = None, *, ax: Any = None) -> Any:
        """Each parameter's posterior against its prior, on a log axis where it spans decades.

        Like every plot, it returns its Axes, or an array of them if there are several panels,
        and `ax` takes as many to draw on.
        """
        from jaxssm.results.plots.draws import marginals

        return marginals(self, names, ax)

    def plot_fit(
        self,
        key: Any = 0,
        times: Any = None,
        *,
        names: Names = None,
        paths: int = 200,
        split_steps: bool = False,
        progress: bool | None = None,
        ax: Any = None,
    ) -> Any:
        """The median and the 50% and 90% bands from `predict`, over the data.

        `times` adds to the data's own times, and those beyond them are a forecast. `names` are
        columns, by default all, or states. Within the data, incidence keeps the data's windows.
        """
        from jaxssm.results.plots.fit import fit

        return fit(self, key, times, names, paths, split_steps, progress, ax)

    def plot_pairs(self, names: Names = None, *, ax: Any = None) -> Any:
        """The draws of each pair of parameters, below the diagonal of an n by n array of Axes."""
        from jaxssm.results.plots.draws import pairs

        return pairs(self, names, ax)

    def plot_trace(self, names: Names = None, *, ax: Any = None) -> Any:
        """Each parameter along each Markov chain."""
        from jaxssm.results.plots.draws import traces

        return traces(self, names, ax)

    def plot_history(self, names: Names = None, *, ax: Any = None) -> Any:
        """Each parameter's mean, median and 95% interval, given the data up to each time."""
        from jaxssm.results.plots.history import parameters

        return parameters(self, names, ax)

    def plot_diagnostics(self, *, ax: Any = None) -> Any:
        """ESS, acceptance rate and particle count over time, where the history holds them."""
        from jaxssm.results.plots.history import diagnostics

        return diagnostics(self, ax)

    def _has_chains(self) -> bool:
        """A sampler without Markov chains states one ESS for all its draws."""
        return "ess" not in self.diagnostics

    def _bound(self, action: str) -> Bound:
        shapes = {name: draws.shape[2:] for name, draws in self.draws.items()}
        return Bound.of(self._needs(action, "model"), self.fixed, shapes, "priors")

    def _needs(self, action: str, part: str) -> Any:
        if getattr(self, part) is None:
            cure = f"Give it to load, as in load(path, {part}=...)."
            if self.data is None:
                cure = f"{self.method} fits no state-space model."
            raise ModelError(f"{action} needs the {part}, which this result does not hold. {cure}")
        return getattr(self, part)

    def _notes(self) -> list[str]:
        chains, draws = next(iter(self.draws.values())).shape[:2]
        title = (
            f"Posterior from {self.method}: "
            + f"{chains} chains of " * (chains > 1)
            + f"{draws:,} draws"
        )
        notes = [title + (f", with {self.filter}" if self.filter else "")]
        if self.log_evidence is not None:
            notes.append(f"log evidence: {self.log_evidence:.3f}")
        if self.diagnostics.get("approximate"):
            notes.append(self.diagnostics["approximation"])
        return notes + [f"Warning: {text}" for text in self.diagnostics["warnings"]]

    def __repr__(self) -> str:
        title, *notes = self._notes()
        return "\n".join([title, self.summary().to_string(float_format="{:.4g}".format), *notes])

    def _repr_html_(self) -> str:
        title, *notes = (f"<p>{html.escape(note)}</p>" for note in self._notes())
        return "".join([title, self.summary().to_html(float_format="{:.4g}".format), *notes])
