"""Effective sample sizes and R-hat."""

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.special import ndtri

_FEWEST_DRAWS = 8


def chain_statistics(draws: np.ndarray) -> tuple[float, float]:
    """Return the bulk ESS and split R-hat of draws of shape (chain, draw).

    Both are computed on ranks, as in Vehtari and others (2021).
    """
    if draws.shape[1] < _FEWEST_DRAWS or np.isnan(draws).any():
        return np.nan, np.nan
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, half : 2 * half]])
    if not np.ptp(halves, axis=1).any():
        return float(len(np.unique(halves))), np.inf
    folded = np.abs(draws - np.median(draws))
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = np.fmax(*(split_gelman_rubin(_normal_scores(x)) for x in (draws, folded)))
        ess = effective_sample_size(_normal_scores(halves))
    # The estimate is unstable for antithetic chains, so it gets the customary ceiling.
    most = draws.size * np.log10(draws.size)
    return float(most if ess <= 0 else np.minimum(ess, most)), float(r_hat)


def distinct_size(position: np.ndarray) -> float:
    """Return the ESS n^2 / sum(copies^2) of n equally weighted draws, some of them copies."""
    copies = np.unique(position, axis=0, return_counts=True)[1]
    return float(copies.sum() ** 2 / (copies**2).sum())


def clustered_size(position: np.ndarray, families: np.ndarray) -> float:
    """Return the lowest ESS of any parameter, if only different `families` are independent.

    The variance of a mean is the sum over families of their squared totals of deviations
    (Olsson and Douc 2019). Few families understate it, which the factor 1 - sum(share^2) undoes.
    """
    scores = np.column_stack([_normal_scores(column) for column in position.T])
    scores -= scores.mean(axis=0)
    totals = np.zeros((families.max() + 1, scores.shape[1]))
    np.add.at(totals, families, scores)
    unshared = 1 - np.sum((np.bincount(families) / len(families)) ** 2)
    inflation = (totals**2).sum(axis=0) / np.maximum((scores**2).sum(axis=0), 1e-12)
    return float(max(len(families) * unshared / max(inflation.max(), 1), 1))


def ranks(values: np.ndarray) -> np.ndarray:
    """Return the ranks from 1, averaged over ties. Importing SciPy's takes half a second."""
    _, index, copies = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(copies) - (copies - 1) / 2)[index]


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace each of n draws by the normal quantile of (rank - 3/8) / (n + 1/4)."""
    return ndtri((ranks(draws.ravel()).reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))
