"""Weighted parameter particles, on the host."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import brentq

from jaxssm.presentation.labels import flattened, percent
from jaxssm.runtime.random.streams import Seed

FEW_SURVIVORS = 20
_LEVELS = (0.025, 0.5, 0.975)


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Return the weights w / sum(w), from their logs."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def log_sum(logs: np.ndarray, axis: int | None = None) -> Any:
    """Return log(sum(exp(logs))), where at least one of the terms is finite."""
    # SciPy's takes ten times as long, which shows in a sampler that calls it at every row.
    top = logs.max(axis=axis, keepdims=True)
    return top.squeeze(axis)[()] + np.log(np.exp(logs - top).sum(axis=axis))


def effective_size(log_weights: np.ndarray) -> float:
    """Return the effective sample size sum(w)^2 / sum(w^2), or 0 if every weight is 0."""
    return 0.0 if log_weights.max() == -np.inf else float(1 / np.sum(normalised(log_weights) ** 2))


def flattened_to(log_weights: np.ndarray, ess: float) -> np.ndarray:
    """Raise the weights to the largest power up to 1 that leaves this ESS, where one can."""
    alive = np.isfinite(log_weights)
    logs, floor = log_weights[alive] - log_weights.max(), min(ess, 0.6 * alive.sum())

    def excess_ess(log_power: float) -> float:
        return effective_size(np.exp(log_power) * logs) - floor

    if excess_ess(0) >= 0:
        return log_weights
    power = np.exp(brentq(excess_ess, -10 - np.log1p(-logs.min()), 0, xtol=1e-2))
    return np.where(alive, power * log_weights, -np.inf)


def collapsed(ess: float, draws: int) -> bool:
    """Say whether an ESS is too small to stand for the posterior."""
    return ess < min(FEW_SURVIVORS, draws / 10)


def reweighted(log_weights: np.ndarray, log_factors: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the new normalised log weights, and the log of the factors' weighted mean."""
    joint = log_weights + log_factors
    total = log_sum(joint)
    return joint - total, float(total - log_sum(log_weights))


def systematic(
    generator: np.random.Generator, log_weights: np.ndarray, count: int | None = None
) -> np.ndarray:
    """Draw `count` ancestor indices by systematic resampling, never one of weight zero."""
    count = count or len(log_weights)
    weights = normalised(log_weights)
    live = np.flatnonzero(weights)
    places = np.searchsorted(
        np.cumsum(weights[live]), (np.arange(count) + generator.random()) / count
    )
    return live[np.minimum(places, len(live) - 1)]


def shuffled(seed: Seed, log_weights: np.ndarray, count: int | None = None) -> np.ndarray:
    """Return the indices of equally weighted draws, in random order."""
    generator = seed.generator()
    return generator.permutation(systematic(generator, log_weights, count))


def describe(values: Mapping[str, np.ndarray], log_weights: np.ndarray) -> dict[str, float]:
    """Return each parameter's weighted mean, sd and quantiles, as one row of a history."""
    weights, row = normalised(log_weights), {}
    live = weights > 0
    for name, column in flattened(values, 1).items():
        column = column[live]
        mean = np.sum(weights[live] * column)
        row[f"{name} mean"] = mean
        row[f"{name} sd"] = np.sqrt(np.sum(weights[live] * (column - mean) ** 2))
        quantiles = np.quantile(column, _LEVELS, weights=weights[live], method="inverted_cdf")
        row |= {f"{name} {percent(level)}": q for level, q in zip(_LEVELS, quantiles, strict=True)}
    return row


def extended(history: Mapping[str, np.ndarray], row: Mapping[str, float]) -> dict[str, np.ndarray]:
    """Return the history with one more row."""
    return {
        name: np.append(history[name], value) if history else np.array([value])
        for name, value in row.items()
    }
