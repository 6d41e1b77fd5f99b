"""A model, data and priors, checked against each other: what every sampler starts from."""

import importlib.metadata
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxssm.data.table import Data, row_name
from jaxssm.filters.estimation.estimator import Estimate, Estimator
from jaxssm.filters.protocol import Filter
from jaxssm.inference.shared.priors import Priors
from jaxssm.models.shared.binding import BoundModel
from jaxssm.models.shared.model import Model, cautions_about, in_order
from jaxssm.models.shared.process import Process
from jaxssm.results.posterior import Continuation, Posterior
from jaxssm.runtime.arrays import float_type, is_traced
from jaxssm.runtime.errors import DataError, ModelError, warn
from jaxssm.runtime.execution.layout import DeviceRequest, read_devices
from jaxssm.runtime.labels import with_labels
from jaxssm.simulators.protocol import is_fault
from jaxssm.storage.digest import digest_functions
from jaxssm.storage.migrations import FORMAT_VERSION
from jaxssm.storage.records import is_whole, record, restore, same


class FailureCounts(NamedTuple):
    """What went wrong inside a sampler's filters, counted so that it is reported once."""

    exhausted: int = 0
    exhausted_status: int = 0
    faults: int = 0
    fault_status: int = 0

    def including(self, estimate: Estimate) -> "FailureCounts":
        """Return these counts with the failures of one more batch of runs added."""
        faulty = is_fault(estimate.failure)
        return FailureCounts(
            self.exhausted + int(estimate.given_up[~faulty].sum(dtype=np.int64)),
            max(self.exhausted_status, int(estimate.failure[~faulty].max(initial=0))),
            self.faults + int(faulty.sum()),
            max(self.fault_status, int(estimate.failure[faulty].max(initial=0))),
        )

    def plus(self, other: "FailureCounts") -> "FailureCounts":
        """Return the counts of two runs together."""
        return FailureCounts(
            self.exhausted + other.exhausted,
            max(self.exhausted_status, other.exhausted_status),
            self.faults + other.faults,
            max(self.fault_status, other.fault_status),
        )

    def warnings(self, process: Process) -> list[str]:
        """Describe the particles given up and the faults, with one warning for each kind."""
        messages = []
        if self.exhausted:
            messages.append(
                f"{self.exhausted:,} particle(s) were given up and got weight zero, which is "
                "harmless only at parameters that fit badly anyway. Each "
                f"{process.explain(self.exhausted_status)}"
            )
        if self.faults:
            messages.append(
                f"{self.faults:,} set(s) of parameters were rejected, as if the priors ruled them "
                f"out. {process.explain(self.fault_status)}"
            )
        return messages


def impossible(
    data: Data, process: Process, row: int, tried: str, failures: FailureCounts
) -> DataError:
    """Build the error for a row that no particle survived."""
    cells = ", ".join(f"{name} = {data[name][row]:.10g}" for name in process.columns)
    causes = "".join(f" {text}" for text in failures.warnings(process))
    return DataError(
        f"The model could not produce row {row_name(data, row)} of the data, where {cells}, "
        f"{tried}. Check that row, t0, the starting counts and the parameters, or allow for noise "
        f"in `observe`.{causes}"
    )


class Problem:
    """A model, data and priors that have been checked against each other."""

    def __init__(
        self, model: Model, data: Data, priors: Mapping[str, Any], devices: DeviceRequest = None
    ) -> None:
        if is_traced():
            raise ModelError(
                "Samplers compile their own work, and cannot run under jit. Call this directly."
            )
        self.model, self.data, self.priors = model, data, Priors(in_order(model, priors, "priors"))
        self.bound = BoundModel.of(model, self.priors.fixed, self.priors.shapes, "priors", data)
        self.process = self.bound.process
        self.rows, self.devices = self.bound.rows(data), read_devices(devices)
        self.identity = self._identify()

    def estimator(self, filter: Filter, runs: int, resumable: bool = False) -> Estimator:
        return Estimator(
            self.process, self.rows, filter, self.bound.shapes, runs, self.devices, resumable
        )

    def params(self, position: np.ndarray) -> dict[str, np.ndarray]:
        """Return all the model's parameters, fixed ones included, for rows of positions."""
        return self.bound.params(self.priors.values(position), len(position))

    def labelled(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the parameters' values with the labels of their dimensions."""
        return with_labels(values, self.process.axes)

    def _identify(self) -> dict[str, Any]:
        """Return plain data that tell this problem from another."""
        model = record(self.model)
        return {
            "model": model,
            "functions": None if is_whole(model) else digest_functions(self.bound, self.rows),
            "versions": [jax.__version__, importlib.metadata.version("jaxssm"), FORMAT_VERSION],
            "priors": self.priors.fingerprint(),
            "precision": float_type().name,
        }

    def difference(self, identity: Mapping[str, Any]) -> str | None:
        """Name the first thing in which a saved problem differs from this one, if any does."""
        own, model = self.identity, identity["model"]
        # Restoring it fills in the arguments that later releases have added.
        if not same(own["model"], record(restore(model)) if is_whole(model) else model):
            return "model"
        if own["precision"] != identity["precision"]:
            return f"precision, {identity['precision']}"
        if not same(own["priors"], identity["priors"], 1e-6):
            return "set of priors"
        if own["functions"] != identity["functions"]:
            if own["versions"] == identity["versions"]:
                return "model"
            warn(
                "The saved run used other versions of JAX or jaxssm, so the model's functions "
                "could not be compared with it. They are taken to be the same."
            )
        return None

    def impossible(self, row: int, tried: str, failures: FailureCounts) -> DataError:
        return impossible(self.data, self.process, row, tried, failures)

    def posterior(
        self,
        method: str,
        values: Mapping[str, np.ndarray],
        filter: Filter | None,
        failures: FailureCounts,
        diagnostics: Mapping[str, Any],
        warnings: list[str],
        resume: Mapping[str, Any] | None = None,
        approximation: str | None = None,
        update: Callable[..., Posterior] | None = None,
        **parts: Any,
    ) -> Posterior:
        """Build the result from `values` of shape (chain, draw, ...), giving each warning once."""
        approximation = approximation or (filter.approximation if filter else None)
        if approximation:
            parts["log_evidence"] = None
        warnings = [*warnings, *failures.warnings(self.process)]
        for text in warnings:
            warn(text)
        # These were given before the run, when there was still time to stop it.
        warnings = [*cautions_about(self.model, self.process, self.data), *warnings]
        diagnostics = {
            **diagnostics,
            **({"particles": filter.particles} if filter else {}),
            "exhausted": failures.exhausted,
            "faults": failures.faults,
            "approximate": approximation is not None,
            "approximation": approximation,
            "warnings": warnings,
        }
        draws = self.labelled({name: values[name] for name in self.priors.names})
        return Posterior(
            method,
            draws,
            diagnostics,
            fixed=self.priors.fixed,
            filter=filter,
            model=self.model,
            data=self.data,
            priors=self.priors.given,
            continuation=Continuation(
                {
                    "identity": self.identity,
                    "columns": list(self.process.columns),
                    **(resume or {}),
                },
                update,
            ),
            derived=self.process.derived(draws, self.bound.fixed),
            **parts,
        )

    @classmethod
    def continuing(cls, posterior: Posterior, data: Data, devices: DeviceRequest) -> "Problem":
        """Rebuild a result's problem on longer data, and check that nothing else has changed."""
        model, priors, old = posterior.model, posterior.priors, posterior.data
        assert model is not None
        assert priors is not None
        assert old is not None
        problem = cls(model, data, priors, devices)
        if difference := problem.difference(posterior.continuation.saved["identity"]):
            raise ModelError(f"This result was fitted with another {difference}. Use the same one.")
        advice = (
            f"update needs the {len(old)} rows already fitted, unchanged, and then the new ones"
        )
        if len(data) < len(old):
            raise DataError(f"{advice}, but there are only {len(data)}.")
        pairs = [
            (old.times, data.times),
            *((old[name], data[name]) for name in problem.process.read_columns),
        ]
        changed = np.any(
            [~np.isclose(a, b[: len(old)], 0, 0, equal_nan=True) for a, b in pairs], axis=0
        )
        if changed.any():
            raise DataError(
                f"{advice}, but row {row_name(data, int(changed.argmax()))} differs. To change it, "
                "fit again."
            )
        return problem
