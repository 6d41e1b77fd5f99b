"""Moving the top of Laplace's approximation to that of the likelihood itself, in one Newton step.

A quadratic in 13 parameters has 105 terms, and a noisy filter needs thousands of runs to fit them.
The approximation gives all but the slopes, so the filter's runs are spent on those alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxssm.filters.estimation.estimator import Estimator
from jaxssm.inference.mle.ascent import capped
from jaxssm.inference.mle.checking import Maximum, Ranked
from jaxssm.inference.mle.surface import Surface

_FEWEST_PAIRS, _PAIRS_PER_PARAMETER = 64, 4
# The points lie about one sd out along each axis, and say little beyond this many.
_REACH = 3.0
_SHARES = np.linspace(0, 1, 8) ** 2
# A discrepancy that is not linear is let pass up to this variance, and up to what noise gives once
# in a thousand times.
_HARMLESS_VARIANCE, _NOISE_LEVEL = 0.02, 0.999
_NOT_CLOSE = (
    "The maximum and its standard errors rest on Laplace's approximation, and near the top that "
    "differs from the likelihood by more than one step can correct. Confirm them with profile, or "
    "with infer."
)


class Tilt(NamedTuple):
    # This is the discrepancy's slope for each sd, and so the Newton step in sds.
    slope: np.ndarray
    is_linear: bool


def tilt_of(scores: np.ndarray, ahead: np.ndarray, behind: np.ndarray) -> Tilt:
    """Regress a discrepancy, seen at `scores` and at their opposites, on those scores."""
    kept, size = np.isfinite(ahead) & np.isfinite(behind), scores.shape[1]
    if kept.mean() < 0.75:
        return Tilt(np.zeros(size), False)
    odd, even = (ahead[kept] - behind[kept]) / 2, (ahead[kept] + behind[kept]) / 2
    slope = np.linalg.lstsq(scores[kept], odd)[0]
    # Noise is the same in both parts, but another curvature shows in the even part alone.
    noise = np.sum((odd - scores[kept] @ slope) ** 2) / (len(odd) - size)
    ratio = special.fdtri(len(even) - 1, len(odd) - size, _NOISE_LEVEL)
    return Tilt(slope, bool(even.var(ddof=1) < ratio * noise + _HARMLESS_VARIANCE))


def best_step(smooth: Callable[[np.ndarray], np.ndarray], slope: np.ndarray) -> np.ndarray:
    """Return the best part of the Newton step, since a whole one may leave a curved ridge."""
    steps = _SHARES[:, None] * slope / max(1, float(np.linalg.norm(slope)) / _REACH)
    return steps[np.argmax(smooth(steps) + steps @ slope)]


def corrected(surface: Surface, maximum: Maximum, laplace: Estimator) -> Maximum:
    """Move a maximum that was found under `laplace` to that of `surface`."""
    (end, smooth_scores, _), best = maximum.starts, maximum.best
    position, free = end.position.copy(), ~(maximum.at_bound | maximum.is_flat)
    factor = np.zeros((len(free), free.sum()))
    if free.any():
        spread = capped(maximum.covariance[np.ix_(free, free)], surface.space.bounded[free])
        factor[free] = np.linalg.cholesky(spread)
    seed, first = surface.seed.child("correction"), np.zeros(1, int)
    pairs = max(_FEWEST_PAIRS, _PAIRS_PER_PARAMETER * free.sum())
    scores = seed.generator().standard_normal((pairs, free.sum())).clip(-2.5, 2.5)
    peak = position[best].copy()

    def smooth(scores: np.ndarray) -> np.ndarray:
        return laplace.run(seed, surface.params(peak + scores @ factor.T), len(scores))[0].loglik

    both = np.vstack([scores, -scores])
    estimates = surface.estimates(seed, first, (peak + both @ factor.T)[None, None]).loglik[0]
    with np.errstate(invalid="ignore"):
        slope, is_linear = tilt_of(scores, *np.split(estimates - smooth(both), 2))
    position[best] += factor @ best_step(smooth, slope)
    (score,), (error,) = surface.scores("result", position[[best]], first, 0.25)
    if not np.isfinite(score):
        raise surface.impossible("at the top of Laplace's approximation")
    levels = smooth_scores - smooth_scores[best] + score
    failures = surface.failures.warnings(surface.bound.process)
    doubts = [] if is_linear and np.linalg.norm(slope) < _REACH else [_NOT_CLOSE]
    return maximum._replace(
        starts=Ranked(end._replace(position=position), levels, np.full(len(levels), error)),
        warnings=list(dict.fromkeys([*maximum.warnings, *failures, *doubts])),
    )
