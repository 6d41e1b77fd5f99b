"""`Profile`: what `profile` returns."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import UnivariateSpline
from scipy.special import chdtri

from jaxssm.runtime.errors import number_between, warn

FEWEST_VALUES = 5
# The curve is evaluated at this many places, and its error found from this many redrawn profiles.
_PLACES, _REDRAWS = 4001, 200
# Points this far below the top are left out of the curve, which they could only bend.
_DEEPEST = 30.0


@dataclass(frozen=True, repr=False, eq=False)
class Profile:
    """The likelihood along one parameter, with the others at their best.

    Attributes:
        name: The parameter.
        table: For each of its values, the log-likelihood, its Monte Carlo standard error, and the
            best values of the other parameters.
        approximation: Why the likelihood is approximate, or None if it is not.
        warnings: The text of each warning that the search gave.
    """

    name: str
    table: pd.DataFrame
    approximation: str | None = None
    warnings: tuple[str, ...] = ()

    @property
    def estimate(self) -> float:
        """The value at which the smoothed profile is highest."""
        places, curves = self._curves
        return float(places[curves[0].argmax()])

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Give the confidence interval, from a cutoff that is widened for the Monte Carlo error.

        Args:
            level: The confidence level.

        Returns:
            The lower and the upper end. An end beyond the values is infinite, with a warning.
        """
        low, high = self._ends(level)[0]
        for side in (side for side, end in (("below", low), ("above", high)) if np.isinf(end)):
            warn(f"The interval of {self.name!r} reaches {side} the values. Profile more of them.")
        return float(low), float(high)

    def interval_error(self, level: float = 0.95) -> tuple[float, float]:
        """Give the Monte Carlo standard error of each end of the interval.

        Args:
            level: The confidence level.

        Returns:
            The errors of the lower and the upper end, which are 0 for an exact likelihood.
        """
        ends = self._ends(level)
        low, high = (end.std() if np.isfinite(end).all() else np.inf for end in ends.T)
        return float(low), float(high)

    def plot(self, level: float = 0.95, *, ax: Any = None) -> Any:
        """Plot the points with their errors, the smoothed curve, the cutoff and the interval.

        Args:
            level: The confidence level.
            ax: The Matplotlib Axes to draw on. By default a new figure is made.

        Returns:
            The Axes.
        """
        from jaxssm.presentation.plots.profile import profile

        (places, curves), ends = self._curves, self._ends(level)[0]
        cutoff = curves[0].max() - self._drop(level)
        return profile(self.table, places, curves[0], cutoff, ends, level, self._is_geometric, ax)

    @property
    def _is_geometric(self) -> bool:
        """Whether the values are more evenly spaced by their logs."""
        values = self.table.index.to_numpy()
        if values[0] <= 0:
            return False
        plain, logs = (np.std(np.diff(x)) / np.mean(np.diff(x)) for x in (values, np.log(values)))
        return bool(logs < plain)

    @functools.cached_property
    def _curves(self) -> tuple[np.ndarray, np.ndarray]:
        """These are fine places, and there the smoothed profile, followed by any redrawn ones."""
        finite = self.table[np.isfinite(self.table["loglik"])]
        floor = min(
            finite["loglik"].max() - _DEEPEST, finite["loglik"].nlargest(FEWEST_VALUES).min()
        )
        kept = finite[finite["loglik"] >= floor]
        scale: Callable[[Any], Any] = np.log if self._is_geometric else np.asarray
        values, errors = kept.index.to_numpy(), kept["standard_error"].to_numpy()
        places = (np.geomspace if self._is_geometric else np.linspace)(
            values[0], values[-1], _PLACES
        )

        def smoothed(heights: np.ndarray) -> np.ndarray:
            weights, misfit = 1 / np.maximum(errors, 1e-4), len(values) * errors.any()
            return UnivariateSpline(scale(values), heights, weights, s=misfit)(scale(places))

        noise = np.random.default_rng(0).standard_normal((_REDRAWS * errors.any(), len(values)))
        heights = kept["loglik"].to_numpy() + np.vstack([0 * values, noise * errors])
        return places, np.array([smoothed(row) for row in heights])

    def _drop(self, level: float) -> float:
        """Return how far below the top the interval ends: chi^2 (1/2 + a var(the top's place)).

        Here a is the profile's curvature, so the last term is the mean loss at the redrawn tops.
        """
        curves = self._curves[1]
        loss = np.mean(curves[0].max() - curves[0][curves.argmax(axis=1)])
        return float(chdtri(1, 1 - number_between("level", level, 0.01, 0.9999)) * (0.5 + loss))

    def _ends(self, level: float) -> np.ndarray:
        """Return the interval's ends, for the profile and for each redrawn one."""
        (places, curves), values = self._curves, self.table.index
        inside = curves >= curves.max(axis=1, keepdims=True) - self._drop(level)
        # An end that the curve does not reach lies before the next value, if there is one.
        below, above = values[values < places[0]], values[values > places[-1]]
        lows = np.r_[max(below, default=-np.inf), (places[:-1] + places[1:]) / 2]
        highs = np.r_[lows[1:], min(above, default=np.inf)]
        return np.column_stack(
            [lows[inside.argmax(axis=1)], highs[::-1][inside[:, ::-1].argmax(axis=1)]]
        )

    def __repr__(self) -> str:
        (low, high), errors = self._ends(0.95)[0], self.interval_error()
        title = f"Profile of {self.name}: {self.estimate:.4g}, "
        title += f"with a 95% interval from {low:.4g} to {high:.4g}"
        title += f" (± {errors[0]:.2g} and {errors[1]:.2g})" * any(
            0 < error < np.inf for error in errors
        )
        notes = [
            *filter(None, [self.approximation]),
            *(f"Warning: {text}" for text in self.warnings),
        ]
        return "\n".join([title, self.table.to_string(float_format="{:.6g}".format), *notes])
