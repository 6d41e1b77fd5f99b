"""Pareto smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry 2024)."""

import math

import numpy as np
from scipy.special import exprel

from jaxssm.inference.shared.weights import normalised

_SHORTEST_TAIL = 5


def pareto_smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """The log weights with their largest replaced by a fitted tail's quantiles, and its shape k.

    The weights have a finite variance if k < 0.5, and their means cannot be trusted if k > 0.7.
    With too few distinct weights to fit a tail, k is NaN.
    """
    alive = np.flatnonzero(np.isfinite(log_weights))
    length = math.ceil(min(len(alive) / 5, 3 * math.sqrt(len(alive))))
    if length < _SHORTEST_TAIL:
        return log_weights, math.nan
    order = alive[np.argsort(log_weights[alive])]
    top, tail = log_weights[order[-1]], order[-length:]
    threshold = math.exp(log_weights[order[-length - 1]] - top)
    excess = np.exp(log_weights[tail] - top) - threshold
    if excess[length // 4] < 1e-100:
        # Either the largest weights are all equal, or a few of them dwarf the others.
        return log_weights, math.inf if threshold < 1e-50 else math.nan
    shape, scale = _fit_generalised_pareto(excess)
    depth = -np.log1p(-(np.arange(length) + 0.5) / length)
    smoothed = log_weights.copy()
    quantiles = threshold + scale * depth * exprel(np.minimum(shape * depth, 500))
    smoothed[tail] = top + np.log(np.minimum(quantiles, 1))
    return smoothed, shape


def _fit_generalised_pareto(excess: np.ndarray) -> tuple[float, float]:
    """The shape and scale for sorted values, by the estimator of Zhang and Stephens (2009).

    It averages theta = -shape / scale over a grid, with weights from the profile likelihood.
    """
    count = len(excess)
    points = 30 + math.isqrt(count)
    spacing = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    thetas = 1 / excess[-1] + spacing / (3 * excess[count // 4])
    shapes = np.log1p(-thetas[:, None] * excess).mean(axis=1)
    theta = np.sum(normalised(count * (np.log(-thetas / shapes) - shapes - 1)) * thetas)
    shape = np.log1p(-theta * excess).mean()
    # A weak prior, worth ten values, pulls the shape towards 0.5.
    return float((count * shape + 5) / (count + 10)), float(-shape / theta)
