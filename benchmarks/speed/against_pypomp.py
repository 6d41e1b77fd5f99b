"""The bootstrap filter on London's measles beside pypomp's, and as a `StateSpaceModel`."""

import functools
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxssm as ssm
from benchmarks.problems import london
from benchmarks.shared.timing import race

FOLDER = Path("../shared/reference/measles")
PARTICLES = 1000


def right(*estimates: Any) -> bool:
    """Whether estimates, whose sd is about 2, are near the value from an independent filter."""
    return all(abs(estimate + 3801.7) < 12 for estimate in estimates)


def run() -> list[dict[str, Any]]:
    if not (FOLDER.is_dir() and find_spec("pypomp")):
        print(f'London is skipped, since it needs {FOLDER} and `pip install -e ".[bench]"`.')
        return []
    import pypomp

    data, covariates = london.tables(FOLDER)
    reactions, functions = (
        functools.partial(
            ssm.loglik, 0, build(covariates), data, {}, filter=ssm.Bootstrap(PARTICLES)
        )
        for build in (london.as_reactions, london.as_functions)
    )
    peer = pypomp.models.UKMeasles.pomp(
        "London", pypomp.PompParameters(dict(london.ESTIMATES)), model="001"
    )

    def theirs() -> np.ndarray:
        peer.pfilter(PARTICLES, key=jax.random.key(0))
        return np.asarray(peer.results_history[-1].logLiks)

    # pypomp has its own calendar and covariates, and gives about -3825, so only ours is checked.
    return [
        race(
            f"pypomp {version('pypomp')}, London, filter of {PARTICLES:,}",
            reactions,
            theirs,
            1.5,
            lambda ours, _: right(ours),
        ),
        race("London as reactions, against a StateSpaceModel", reactions, functions, None, right),
    ]
