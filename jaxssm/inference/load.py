"""`load`: reading a saved posterior."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxssm.data.table import Data
from jaxssm.filters.protocol import Filter
from jaxssm.inference.infer.sampler import update_infer
from jaxssm.inference.liu_west import LiuWest
from jaxssm.inference.smc2 import update_smc2
from jaxssm.inference.storvik import Storvik
from jaxssm.models.shared.model import Model, check_model
from jaxssm.presentation.labels import time_index
from jaxssm.results.posterior import Continuation, Posterior
from jaxssm.runtime.errors import DataError, ModelError
from jaxssm.runtime.labels import Dimension, with_labels
from jaxssm.storage import archive
from jaxssm.storage.records import is_whole, record, restore, same


def load(
    path: str | os.PathLike[str],
    *,
    model: Model | None = None,
    priors: Mapping[str, Any] | None = None,
    filter: Filter | None = None,
    max_bytes: float | None = None,
) -> Posterior:
    """Read what `Posterior.save` wrote.

    The draws, diagnostics and data always come back, and so does a model written as text.

    Args:
        path: The file.
        model: The model that was fitted, which `predict` and `update` need if it held functions.
        priors: The priors that were used, which `update` needs.
        filter: The filter that was used, which `update` needs if it had a proposal function.
        max_bytes: The most memory that the file's content may take. By default that is 50 MB plus
            250 times the file's size, and at most the machine's memory.

    Returns:
        The `Posterior` that was saved.
    """
    path = Path(path).expanduser()
    content = archive.read(path, "result", max_bytes)
    try:
        data, history = restore(content["data"]), content["history"]
        saved = content["resume"].get("identity", {}).get("model")
        axes = {
            name: tuple(Dimension(dimension, tuple(labels)) for dimension, labels in found)
            for name, found in content.get("axes", {}).items()
        }
        posterior = Posterior(
            **{
                n: content[n]
                for n in ("method", "diagnostics", "log_evidence", "sample_stats", "fixed")
            },
            draws=with_labels(content["draws"], axes),
            derived=with_labels(content.get("derived", {}), axes),
            history=history and _history_table(history, data),
            filter=restore(content["filter"]) if is_whole(content["filter"]) else filter,
            model=restore(saved) if model is None and is_whole(saved) else model,
            data=data,
            priors=priors,
            continuation=Continuation(content["resume"], _updater(content["method"])),
        )
    except (DataError, ModelError):
        raise
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise archive.damaged(path, "result") from error
    if model is not None:
        check_model(model)
        if saved and not same(record(model), record(restore(saved)) if is_whole(saved) else saved):
            raise ModelError(f"{path} was fitted with another model. Give that one, or none.")
    return posterior


def _updater(method: str) -> Callable[..., Posterior] | None:
    """Return the function that continues a result of this sampler, if it has one."""
    updaters: dict[str, Callable[..., Posterior]] = {
        "infer": update_infer,
        "smc2": update_smc2,
        "storvik": Storvik.update,
        "liu_west": LiuWest.update,
    }
    return updaters.get(method)


def _history_table(columns: Mapping[str, Any], data: Data) -> pd.DataFrame:
    # pandas would repeat a single number for every row, however many columns there are.
    if any(column.shape != (len(data),) for column in columns.values()):
        raise ValueError("The history does not have one row for each row of the data.")
    return pd.DataFrame(columns, time_index(data.times, data.dated))
