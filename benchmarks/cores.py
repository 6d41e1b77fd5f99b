"""Every core against one."""

import functools
import multiprocessing
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

import jaxssm as ssm
from benchmarks.timing import race

PARTICLES = 512


@functools.cache
def jobs() -> dict[str, Callable[[], np.ndarray]]:
    """Each gives its estimates, or its posterior means."""
    warnings.simplefilter("ignore", ssm.RunWarning)
    study, filter = ssm.studies.autoregulation(), ssm.Bootstrap(PARTICLES)
    priors = {**study.priors, **{name: study.params[name] for name in ("c1", "c2", "c4", "c8")}}

    def fit(sampler: Callable[..., ssm.Posterior], **sizes: Any) -> ssm.Posterior:
        sizes |= {"filter": filter, "max_particles": PARTICLES, "progress": False}
        return sampler(0, study.model, study.data[:30], priors, **sizes)

    start = fit(ssm.smc2, draws=128)
    return {
        "loglik": lambda: ssm.loglik(
            0, study.model, study.data, study.params, filter=filter, repeats=256
        ),
        "pmmh": lambda: fit(ssm.pmmh, draws=200, warmup=0, start=start).to_frame().mean(),
        "smc2": lambda: fit(ssm.smc2, draws=256).to_frame().mean(),
    }


def job(name: str) -> np.ndarray:
    return np.asarray(jobs()[name]())


def names() -> list[str]:
    return list(jobs())


def run() -> list[dict[str, Any]]:
    if not hasattr(os, "sched_getaffinity") or len(cores := os.sched_getaffinity(0)) < 2:
        return []
    # Pinned before JAX starts. Its threads, crowded onto one core later, would flatter the ratio.
    spawn, pinning = multiprocessing.get_context("spawn"), (0, {max(cores)})
    with ProcessPoolExecutor(1, spawn, os.sched_setaffinity, pinning) as one_core:
        one_core.submit(names).result()
        return [
            race(
                f"{len(cores)} cores against 1, {name}",
                functools.partial(job, name),
                functools.partial(lambda name: one_core.submit(job, name).result(), name),
                1.7,
                np.allclose,
                rounds=3,
            )
            for name in names()
        ]
