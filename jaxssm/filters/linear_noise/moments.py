"""The mean and covariance of a network's state, and how a linearised function moves them.

Arrays have their entries first, and then the lanes (runs, 1).
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxssm.reactions.entries import Shape
from jaxssm.reactions.network import Network
from jaxssm.reactions.places import Place, name_of, positions_of
from jaxssm.runtime.arrays import Array, Tree, as_float, float_type
from jaxssm.runtime.random.linearised import Linearised


@dataclass(frozen=True)
class Vector:
    """The order in which the species, tallies and parameters that events set are stacked."""

    network: Network

    @functools.cached_property
    def slices(self) -> dict[str, slice]:
        found, first = {}, 0
        for name in (*self.network.counted, *self.network.changed_parameters):
            found[name] = slice(first, first := first + math.prod(self.network.shape(name)))
        return found

    @property
    def size(self) -> int:
        return max(span.stop for span in self.slices.values())

    def positions(self, place: Place, entries: Shape) -> np.ndarray:
        """Returns where a place lies, for each of a line's entries."""
        name = name_of(place)
        within = np.broadcast_to(positions_of(place, self.network.shape(name)), entries)
        return self.slices[name].start + within.ravel()

    def marks(self, names: Any) -> np.ndarray:
        """Returns which entries belong to these names, ready to broadcast against the lanes."""
        marked = np.zeros((self.size, 1, 1), bool)
        for name in self.slices.keys() & set(names):
            marked[self.slices[name]] = True
        return marked

    def by_name(self, vector: Array) -> dict[str, Array]:
        return {
            name: vector[span].reshape(self.network.shape(name) + vector.shape[1:])
            for name, span in self.slices.items()
        }

    def of(self, values: Mapping[str, Array], lanes: Shape) -> Array:
        """Stacks the values. Those that are left out are 0."""
        parts = (
            jnp.broadcast_to(as_float(values.get(name, 0)), self.network.shape(name) + lanes)
            for name in self.slices
        )
        return jnp.concatenate([part.reshape(-1, *lanes) for part in parts])


class Moments(NamedTuple):
    mean: Array
    covariance: Array
    # For smoothing, row i is the covariance of an earlier state's entry i with this state.
    cross: Array = None

    @classmethod
    def certain(cls, mean: Array) -> "Moments":
        return cls(mean, jnp.zeros((len(mean), *mean.shape), mean.dtype))

    @property
    def variances(self) -> Array:
        return self.covariance[np.diag_indices(len(self.mean))]

    def mapped(self, mean: Array, linear: Callable[[Array], Array], noise: Array) -> "Moments":
        """Returns the moments with this mean, and the covariance G P G' + noise for `linear` G."""
        each = jax.vmap(linear)
        covariance = each(each(self.covariance).swapaxes(0, 1)) + noise
        return Moments(mean, covariance, None if self.cross is None else each(self.cross))


def basis(size: int, lanes: Shape) -> Array:
    """Returns the unit vectors, in every lane."""
    return jnp.broadcast_to(
        jnp.eye(size, dtype=float_type())[..., None, None], (size, size, *lanes)
    )


def through(
    function: Callable[[Array, Any], tuple[Array, Tree]], moments: Moments
) -> tuple[Moments, Tree]:
    """Passes the moments through `function(state, stream)`, whose draws enter by their moments.

    The function returns the new state and anything else, which is taken at the mean.
    """
    lanes = moments.mean.shape[1:]
    probe = Linearised(lanes)
    jax.eval_shape(lambda mean: function(mean, probe), moments.mean)
    ends = np.cumsum([0, *(math.prod(shape[:-2]) for shape in probe.shapes.values())])

    def with_scores(state: Array, scores: Array) -> tuple[Array, Tree]:
        parts = zip(probe.shapes.items(), ends, ends[1:], strict=False)
        by_path = {path: scores[first:end].reshape(shape) for (path, shape), first, end in parts}
        return function(state, Linearised(lanes, by_path))

    none = jnp.zeros((ends[-1], *lanes), float_type())
    mean, linear, rest = jax.linearize(with_scores, moments.mean, none, has_aux=True)
    loadings = jax.vmap(lambda one: linear(0 * moments.mean, one))(basis(len(none), lanes))
    noise = (loadings[:, :, None] * loadings[:, None]).sum(axis=0)
    return moments.mapped(mean, lambda change: linear(change, none), noise), rest
