"""Every core against one."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxssm as ssm
from benchmarks.timing import race


def on(cores: set[int], call: Callable[[], Any]) -> Any:
    """With every thread of this process, XLA's own too, held to these cores."""
    for thread in Path("/proc/self/task").iterdir():
        os.sched_setaffinity(int(thread.name), cores)
    return call()


def run() -> list[dict[str, Any]]:
    if not hasattr(os, "sched_getaffinity") or len(cores := os.sched_getaffinity(0)) < 2:
        return []
    study = ssm.studies.autoregulation()
    fit = (
        0,
        study.model,
        study.data[:30],
        study.priors | {n: study.params[n] for n in ("c1", "c2", "c4", "c8")},
    )
    sized = {"filter": ssm.Bootstrap(512), "max_particles": 512}
    start = ssm.smc2(*fit, draws=128, **sized)
    jobs = {
        "loglik": functools.partial(
            ssm.loglik,
            0,
            study.model,
            study.data,
            study.params,
            filter=sized["filter"],
            repeats=256,
        ),
        "pmmh": functools.partial(ssm.pmmh, *fit, draws=200, warmup=0, start=start, **sized),
        "smc2": functools.partial(ssm.smc2, *fit, draws=256, **sized),
    }

    def agree(a: Any, b: Any) -> bool:
        return (
            a.shape == b.shape and np.allclose(a, b)
            if isinstance(a, np.ndarray)
            else np.allclose(a.summary()["mean"], b.summary()["mean"], rtol=0.2)
        )

    return [
        race(
            f"{len(cores)} cores against 1, {name}",
            *(functools.partial(on, some, job) for some in (cores, {min(cores)})),
            1.7,
            agree,
            rounds=2,
        )
        for name, job in jobs.items()
    ]
