"""Keeping parameters in range while an optimiser moves freely."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, logit

from jaxssm.models.shared.model import read_values
from jaxssm.runtime.arrays import Array
from jaxssm.runtime.errors import ModelError, suggest


class Bounds:
    """A map from free vectors to parameters, which takes the zero vector to `start`.

    A parameter moves by its logit between two bounds, by its log distance from one, and
    otherwise in units of its starting size.
    """

    def __init__(self, start: Any, bounds: Any) -> None:
        values = read_values(start, "start", precise=True)
        if not values:
            raise ModelError("start is empty. Give each parameter to be fitted a starting value.")
        if not isinstance(bounds, Mapping):
            raise ModelError(
                f"bounds must be a dict such as {{'rho': (0, 1)}}, not {bounds!r:.60}."
            )
        for name in bounds.keys() - values.keys():
            raise ModelError(
                f"bounds names {name!r}, which is not in start. {suggest(name, values)}"
            )
        self.shapes = {name: value.shape for name, value in values.items()}
        ranges = [_range(name, value, bounds.get(name)) for name, value in values.items()]
        self._start, low, high = (
            np.concatenate([part[i].ravel() for part in ranges]) for i in range(3)
        )
        self._between = np.isfinite(low) & np.isfinite(high)
        self._one_sided = np.isfinite(low) ^ np.isfinite(high)
        self._edge = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0))
        self._width = np.where(self._between, high - self._edge, 1)
        self._logit = logit(np.where(self._between, (self._start - self._edge) / self._width, 0.5))
        self.size = len(self._start)
        # Per entry: whether it has a bound, and whether that is a 0 which the user did not give.
        self.bounded = self._between | self._one_sided
        unstated = [np.full(v.size, bounds.get(name) is None) for name, v in values.items()]
        self.implied = self.bounded & np.concatenate(unstated)
        self.names = [name for name, value in values.items() for _ in range(value.size)]

    def values(self, free: Array) -> dict[str, Array]:
        """Map free vectors along the last axis to parameters, on the host or in compiled code."""
        library, sigmoid = (np, expit) if isinstance(free, np.ndarray) else (jnp, jax.nn.sigmoid)
        growth = library.exp(library.where(self._one_sided, library.minimum(free, 80), 0))
        flat = library.where(
            self._between,
            self._edge + self._width * sigmoid(self._logit + free),
            library.where(
                self._one_sided,
                self._edge + (self._start - self._edge) * growth,
                self._start + np.where(self._start == 0, 1, np.abs(self._start)) * free,
            ),
        )
        parameters, used = {}, 0
        for name, shape in self.shapes.items():
            size = int(np.prod(shape))
            parameters[name] = flat[..., used : used + size].reshape(free.shape[:-1] + shape)
            used += size
        return parameters


def _range(name: str, value: np.ndarray, bounds: Any) -> list[np.ndarray]:
    """Return one parameter's starting value, lower bound and upper bound, after checking them."""
    if bounds is None:
        bounds = (np.where(value > 0, 0, -np.inf), None)
    try:
        low, high = (
            default if end is None else np.asarray(end, float)
            for end, default in zip(bounds, (-np.inf, np.inf), strict=True)
        )
        low, high = np.broadcast_to(low, value.shape), np.broadcast_to(high, value.shape)
    except (TypeError, ValueError):
        raise ModelError(
            f"bounds[{name!r}] must be (low, high), with None for no bound, not {bounds!r}."
        ) from None
    if not np.all((low < value) & (value < high)):
        raise ModelError(
            f"start[{name!r}] is {value}, but must lie strictly between its bounds, {low} and "
            f"{high}."
        )
    return [value, low, high]
