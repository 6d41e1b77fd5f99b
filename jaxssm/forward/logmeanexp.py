"""`logmeanexp`: pooling estimates of a log-likelihood."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxssm.runtime.errors import ModelError


class LogMean(NamedTuple):
    value: Any
    standard_error: Any


def logmeanexp(estimates: Any, axis: int = -1) -> LogMean:
    """Average estimates on the natural scale, where they are unbiased, without underflow.

    Args:
        estimates: Log-likelihood estimates, such as those of `loglik(..., repeats=100)`.
        axis: The axis along which to average.

    Returns:
        The log of the mean as `value`, and its `standard_error` (delta method). An error near 1
            means that one estimate carries the mean, and is then too small. It is NaN where there
            is only one estimate, or where all are `-inf`.

    >>> value, error = logmeanexp([-3800.0, -3801.0, -3802.0])
    >>> round(value, 2), round(error, 2)
    (-3800.69, 0.52)
    """
    try:
        logs = np.moveaxis(np.atleast_1d(np.asarray(estimates, float)), axis, -1)
    except (TypeError, ValueError):
        logs = np.zeros(0)
    if not logs.size or not (logs < np.inf).all():
        raise ModelError(
            f"logmeanexp takes an array of log-likelihoods, without NaN, and one of its axes, "
            f"not {estimates!r:.60}."
        )
    count = logs.shape[-1]
    value = logsumexp(logs, axis=-1) - math.log(count)
    ratios = np.exp(logs - np.where(np.isfinite(value), value, 0)[..., None])
    error = ratios.std(axis=-1, ddof=int(count > 1)) / math.sqrt(count)
    error = np.where(np.isfinite(value) & (count > 1), error, np.nan)
    return LogMean(value, error) if error.ndim else LogMean(float(value), float(error))
