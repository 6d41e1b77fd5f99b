"""A stand-in for a `Stream`, under which every draw is its mean plus its sd times a given number.

Differentiating by those numbers gives the variance that the draws add to any function of them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import jax.numpy as jnp

from jaxssm.runtime.arrays import Array, float_type

Path = tuple[str, ...]


@dataclass(frozen=True)
class Linearised:
    shape: tuple[int, ...]
    # The standard scores, by the labels that lead to each draw. Any that is missing is 0.
    scores: Mapping[Path, Array] = field(default_factory=dict)
    # Every draw that is made notes its shape here.
    shapes: dict[Path, tuple[int, ...]] = field(default_factory=dict)
    path: Path = ()

    def branch(self, label: object) -> "Linearised":
        """Follows a label. A number tells apart the rounds of a loop, which share their scores."""
        return replace(self, path=(*self.path, label)) if isinstance(label, str) else self

    def spread(self, shape: tuple[int, ...]) -> "Linearised":
        return replace(self, shape=shape + self.shape)

    def draw(self, mean: Array, variance: Array) -> Array:
        self.shapes[self.path] = self.shape
        score = self.scores.get(self.path, jnp.zeros(self.shape, float_type()))
        # The root of 0 has no gradient.
        return (
            mean
            + jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0) * score
        )
