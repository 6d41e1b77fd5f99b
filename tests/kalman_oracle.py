"""The textbook Kalman filter and smoother in 80 digits, on structural models. No jaxssm here."""

import decimal
import math

import numpy as np
from scipy.linalg import block_diag

_exact = np.vectorize(lambda value: decimal.Decimal(float(value)), otypes=[object])


def structures():
    """Per name: F, Q, H and the diagonal of R."""
    trend = np.array([[1.0, 1], [0, 1]])
    months = np.vstack([-np.ones(11), np.eye(11)[:-1]])
    cos, sin = math.cos(0.5), math.sin(0.5)
    shock = np.array([1, 0.6, -0.3])
    return {
        "trend": (trend, np.diag([1e-4, 1e-6]), [[1, 0]], [0.01]),
        "two sensors": (trend, np.diag([1e-4, 0]), [[1, 0], [0.7, 0]], [0.01, 0.04]),
        "months": (
            block_diag(trend, months),
            np.diag([1e-3, 1e-6, 1e-4] + [0] * 10),
            [[1, 0, 1] + [0] * 10],
            [0.01],
        ),
        "cycle seen twice": (
            block_diag(trend, [[cos, sin], [-sin, cos]]),
            np.diag([1e-3, 0, 1e-4, 1e-4]),
            [[1, 0, 1, 0], [0.3, 0, 0.3, 0]],
            [0.01, 0.02],
        ),
        "exact ARMA": (
            np.array([[0.5, 1, 0], [0.25, 0, 1], [0, 0, 0]]),
            0.01 * np.outer(shock, shock),
            [[1, 0, 0]],
            [0.0],
        ),
        "no noise": (block_diag(trend, 0.25), np.zeros((3, 3)), [[1, 0, 1]], [0.01]),
    }


def series(move, noise, seen, errors, rows=40):
    """Data from the model, of which a tenth are missing."""
    rng, state, table = np.random.default_rng(0), np.linspace(1, 0.1, len(move)), []
    for _ in range(rows):
        state = move @ state + rng.multivariate_normal(0 * state, noise)
        table.append(seen @ state + rng.normal(0, np.sqrt(errors)))
    return np.where(rng.random(np.shape(table)) < 0.1, np.nan, table)


def kalman(move, noise, seen, errors, vague, table, smooth=False):
    """The log-likelihood, and the means and variances of the filtered or the smoothed states.

    The smoother is that of Bryson and Frazier, which inverts no matrix.
    """
    with decimal.localcontext(prec=80):
        move, noise, seen, errors = map(_exact, (move, noise, seen, errors))
        mean, covariance = _exact(np.zeros(len(move))), _exact(vague * np.eye(len(move)))
        loglik, history = 0.0, []
        for row in table:
            mean, covariance, updates = move @ mean, move @ covariance @ move.T + noise, []
            for cell in np.flatnonzero(~np.isnan(row)):
                error = decimal.Decimal(row[cell]) - seen[cell] @ mean
                variance = seen[cell] @ covariance @ seen[cell] + errors[cell]
                gain = covariance @ seen[cell] / variance
                mean, covariance = mean + gain * error, covariance - np.outer(gain, gain) * variance
                loglik -= (float(error**2 / variance) + math.log(2 * math.pi * float(variance))) / 2
                updates.append((seen[cell], error, variance, gain))
            history.append((mean, covariance, updates))
        score, information, moments = 0 * mean, 0 * covariance, []
        for mean, covariance, updates in history[::-1]:
            explained = (covariance @ information * covariance).sum(axis=1) if smooth else 0
            moments.append((mean + covariance @ score, np.diag(covariance) - explained))
            if smooth:
                for weights, error, variance, gain in updates[::-1]:
                    kept = _exact(np.eye(len(move))) - np.outer(gain, weights)
                    score = weights * error / variance + kept.T @ score
                    information = (
                        np.outer(weights, weights) / variance + kept.T @ information @ kept
                    )
                score, information = move.T @ score, move.T @ information @ move
    means, variances = np.array(moments[::-1], float).swapaxes(0, 1)
    return loglik, means, np.maximum(variances, 0)
