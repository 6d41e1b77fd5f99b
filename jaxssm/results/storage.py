"""Saving and loading posteriors."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxssm.filters.protocol import Filter
from jaxssm.models.model import Model, check_model
from jaxssm.results import archive
from jaxssm.results.labels import time_index
from jaxssm.results.posterior import Posterior
from jaxssm.results.records import is_whole, record, restore, same
from jaxssm.runtime.errors import ModelError


def save(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    history = posterior.history
    content = {
        "method": posterior.method,
        "draws": posterior.draws,
        "diagnostics": posterior.diagnostics,
        "log_evidence": posterior.log_evidence,
        "history": None if history is None else {name: c.to_numpy() for name, c in history.items()},
        "sample_stats": posterior.sample_stats,
        "fixed": posterior.fixed,
        "filter": record(posterior.filter),
        "data": record(posterior.data),
        "resume": posterior._resume,
    }
    archive.write(Path(path).expanduser(), "result", content)


def load(
    path: str | os.PathLike[str],
    *,
    model: Model | None = None,
    priors: Mapping[str, Any] | None = None,
    filter: Filter | None = None,
) -> Posterior:
    """Read what `Posterior.save` wrote.

    The draws, diagnostics and data always come back, and so does a model written as text.
    `predict` needs `model` where that held functions, and `update` needs the `priors` too, and
    the `filter` if that had a proposal function.
    """
    path = Path(path).expanduser()
    content = archive.read(path, "result")
    try:
        data, history = restore(content["data"]), content["history"]
        saved = content["resume"].get("identity", {}).get("model")
        found = Posterior(
            **{
                n: content[n]
                for n in ("method", "draws", "diagnostics", "log_evidence", "sample_stats", "fixed")
            },
            history=history and pd.DataFrame(history, time_index(data.times, data.dated)),
            filter=restore(content["filter"]) if is_whole(content["filter"]) else filter,
            model=restore(saved) if model is None and is_whole(saved) else model,
            data=data,
            priors=priors,
            _resume=content["resume"],
        )
    except (LookupError, TypeError, AttributeError) as error:
        raise archive.damaged(path, "result") from error
    if model is not None:
        check_model(model)
        if saved and not same(record(model), record(restore(saved)) if is_whole(saved) else saved):
            raise ModelError(f"{path} was fitted with another model. Give that one, or none.")
    return found
