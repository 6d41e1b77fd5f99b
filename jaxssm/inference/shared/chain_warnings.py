"""Judging Markov chains, in plain words."""

from collections.abc import Mapping

import numpy as np

from jaxssm.presentation.labels import flattened
from jaxssm.results.diagnostics import chain_statistics

_HIGHEST_R_HAT = 1.05
_LOWEST_ESS = 100


def chain_warnings(draws: Mapping[str, np.ndarray]) -> list[str]:
    """Return a warning if any parameter's R-hat is too high, or else if its ESS is too low."""
    # Each parameter has the pair (ESS, R-hat).
    stats = {name: chain_statistics(values) for name, values in flattened(draws, 2).items()}
    name = max(stats, key=lambda name: np.nan_to_num(stats[name][1]))
    if stats[name][1] > _HIGHEST_R_HAT:
        return [
            f"The chains have not mixed: R-hat is {stats[name][1]:.2f} for {name!r}, and should be "
            f"under {_HIGHEST_R_HAT}. Raise draws before you trust this posterior."
        ]
    name = min(stats, key=lambda name: np.nan_to_num(stats[name][0]))
    if not stats[name][0] >= _LOWEST_ESS:
        return [
            f"The chains are too short: for {name!r} they are worth fewer than {_LOWEST_ESS} "
            "independent draws. Raise draws."
        ]
    return []
