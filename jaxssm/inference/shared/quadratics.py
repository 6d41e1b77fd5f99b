"""Fitting a quadratic to noisy log-likelihoods, by weighted least squares."""

from typing import NamedTuple

import numpy as np


class FittedQuadratic(NamedTuple):
    """It is a constant + slope'(x - centre) - (x - centre)' curvature (x - centre) / 2."""

    centre: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    # These are the sds of the points, and of what the fit leaves unexplained.
    sds: np.ndarray
    error: float


def quadratic_terms(size: int) -> int:
    return (size + 1) * (size + 2) // 2


def fitted_quadratic(
    points: np.ndarray, heights: np.ndarray, shares: np.ndarray
) -> FittedQuadratic:
    """Fit the heights at the points, with weights that sum to 1."""
    centre, size = np.einsum("n,ni->i", shares, points), points.shape[1]
    sds = np.sqrt(np.einsum("n,ni->i", shares, (points - centre) ** 2)) + 1e-12
    scores, (rows, columns) = (points - centre) / sds, np.triu_indices(size)
    design = np.column_stack([np.ones(len(points)), scores, scores[:, rows] * scores[:, columns]])
    # These products avoid BLAS, whose threads would spin on the cores that the filters need.
    gram = np.einsum("ni,nj->ij", design * shares[:, None], design) + 1e-9 * np.eye(design.shape[1])
    heights = heights - np.einsum("n,n", shares, heights)
    fitted = np.linalg.solve(gram, np.einsum("ni,n->i", design, shares * heights))
    upper = np.zeros((size, size))
    upper[rows, columns] = fitted[1 + size :]
    error = np.sqrt(np.sum(shares * (heights - np.einsum("ni,i->n", design, fitted)) ** 2))
    curvature = -(upper + upper.T) / np.outer(sds, sds)
    return FittedQuadratic(centre, fitted[1 : 1 + size] / sds, curvature, sds, float(error))
