"""Priors on the unconstrained scale, on which every sampler walks.

The arithmetic is in float64 on the host: in float32 a Gamma(0.1, 1) draw is now and then 0.
"""

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import betaln, gammaln
from numpyro.distributions.transforms import biject_to

from jaxssm.models.shared.model import read_values
from jaxssm.runtime.arrays import Array, on_host
from jaxssm.runtime.errors import ModelError
from jaxssm.runtime.execution.precision import full_precision
from jaxssm.runtime.random.streams import Seed

# The exponential of this unconstrained coordinate is still finite in float64.
_FARTHEST = 700.0
# Positions go through compiled code this many at a time, since every new size would compile.
_PAGE = 256


class Priors:
    """The joint prior over positions, which are vectors of all the parameters not fixed."""

    def __init__(self, priors: Any) -> None:
        if not isinstance(priors, Mapping):
            raise ModelError(
                "priors must be a dict from parameters to NumPyro distributions, such as "
                f"{{'beta': dist.Gamma(2, 1)}}, not {priors!r:.60}."
            )
        self.given = dict(priors)
        laws = {name: law for name, law in priors.items() if isinstance(law, dist.Distribution)}
        for name, value in priors.items():
            if name not in laws and (
                callable(value) or isinstance(value, str | tuple) or hasattr(value, "rvs")
            ):
                raise ModelError(
                    f"priors[{name!r}] must be a NumPyro distribution such as dist.Uniform(0, 1), "
                    "from `import numpyro.distributions as dist`, or a number that fixes it, not "
                    f"{value!r:.60}."
                )
        self.fixed = read_values({n: v for n, v in priors.items() if n not in laws}, "priors", True)
        if not laws:
            raise ModelError(
                "priors holds no distribution, so there is nothing to infer. Give one."
            )
        for name, law in laws.items():
            _check(name, law)
        self.names = tuple(laws)
        self.shapes = {name: law.shape() for name, law in laws.items()}
        with _precisely():
            self._laws = jax.tree.map(_widened, tuple(laws.values()))
        self.size = sum(math.prod(_free_shape(law)) for law in self._laws)

    def sample(self, seed: Seed, count: int) -> np.ndarray:
        """Draw positions from the prior, as an array of shape (count, size)."""
        with _precisely():
            parts = [
                _draw(_parts(law)[0], seed.child("prior", number), count).reshape(count, -1)
                for number, law in enumerate(self._laws)
            ]
        position = np.concatenate(parts, axis=1)
        # A draw that rounds to the edge of its support comes back to just inside.
        return np.nan_to_num(position, nan=np.nan, posinf=_FARTHEST, neginf=-_FARTHEST)

    def evaluate(self, position: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return each position's natural values, and its log prior density with the Jacobian."""
        count = len(position)
        pages = position[np.arange(-(-count // _PAGE) * _PAGE) % count].reshape(
            -1, _PAGE, self.size
        )
        with _precisely():
            parts = [_evaluate(self._laws, page) for page in pages]
        values, density = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
        return dict(zip(self.names, values, strict=True)), np.where(
            np.isfinite(density), density, -np.inf
        )

    def values(self, position: np.ndarray) -> dict[str, np.ndarray]:
        """Map rows of positions to the parameters' values on the natural scale."""
        return self.evaluate(position)[0]

    def positions(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Invert `values`. The result is not finite outside the priors' support."""
        parts = []
        with _precisely():
            for name, law in zip(self.names, self._laws, strict=True):
                base, transforms = _parts(law)
                free = jnp.asarray(values[name])
                for transform in reversed([biject_to(base.support), *transforms]):
                    free = transform.inv(free)
                parts.append(np.reshape(free, (len(free), -1)))
        return np.concatenate(parts, axis=1)

    def start_at_zero(self) -> np.ndarray:
        """Mark the coordinates that are logs or logits of a value whose own law begins at zero."""
        marks = []
        for law in self._laws:
            base, transforms = _parts(law)
            low = np.asarray(getattr(base.support, "lower_bound", np.nan), float)
            marks.append(np.broadcast_to((low == 0) & (not transforms), _free_shape(law)).ravel())
        return np.concatenate(marks)

    def chain_values(self, position: np.ndarray) -> dict[str, np.ndarray]:
        """Apply `values` to positions with the leading axes (chain, draw)."""
        flat = self.values(position.reshape(-1, self.size))
        return {name: v.reshape(position.shape[:2] + v.shape[1:]) for name, v in flat.items()}

    def traced(self, position: Array) -> tuple[dict[str, Array], Array]:
        """Evaluate one position inside compiled code, at the user's precision."""
        values, density = _at(tuple(self.given[name] for name in self.names), position)
        return dict(zip(self.names, values, strict=True)), density

    def fingerprint(self) -> dict[str, Any]:
        """Return values and densities at fixed points, which tell one prior from another."""
        points = (
            np.sin(np.arange(1.0, 1 + 8 * self.size)).reshape(8, self.size)
            * np.arange(1, 9)[:, None]
            / 2
        )
        values, density = self.evaluate(points)
        return {
            "names": list(self.names),
            "values": values,
            "density": density,
            "fixed": self.fixed,
        }


@contextlib.contextmanager
def _precisely() -> Iterator[None]:
    """Compute in float64 on the host, without NumPyro's checks of arguments."""
    with on_host(), dist.distribution.validation_enabled(False):
        yield


def _widened(leaf: Any) -> Any:
    return np.asarray(leaf, np.float64) if np.asarray(leaf).dtype.kind in "if" else leaf


def _check(name: str, law: Any) -> None:
    """Refuse a prior that is discrete, improper or has invalid arguments."""
    label = f"The prior of {name!r}, {type(law).__name__},"
    if isinstance(law, dist.Delta):
        raise ModelError(f"{label} has no density. To fix a parameter, give a plain number.")
    if law.support.is_discrete:
        raise ModelError(
            f"{label} is discrete. Give it a continuous one: in `initial` a value is rounded, and "
            "elsewhere you can write round(...)."
        )
    if isinstance(law, dist.ImproperUniform):
        raise ModelError(f"{label} cannot be drawn from. Give a proper prior, however wide.")
    for argument, constraint in law.arg_constraints.items():
        value = vars(law).get(argument)
        if value is None or dist.constraints.is_dependent(constraint):
            continue
        if not np.all(constraint(np.asarray(value))):
            raise ModelError(f"{label} has an invalid {argument}, {value}. Correct it.")
    low, high = (getattr(law.support, end, None) for end in ("lower_bound", "upper_bound"))
    if low is not None and high is not None and not np.all(np.asarray(low) < np.asarray(high)):
        raise ModelError(f"{label} runs from {low} to {high}. Put the lower end first.")


def _parts(law: Any) -> tuple[Any, list[Any]]:
    """Split a prior into its base distribution and the transforms from that to the value.

    Samplers move on the base, so a LogUniform parameter moves by its logarithm.
    """
    if isinstance(law, dist.Independent):
        return _parts(law.base_dist)
    if isinstance(law, dist.TransformedDistribution) and not isinstance(
        law, dist.FoldedDistribution
    ):
        base, transforms = _parts(law.base_dist)
        if base.shape() == law.shape():
            return base, [*transforms, *law.transforms]
    return law, []


def _free_shape(law: Any) -> tuple[int, ...]:
    """Return a parameter's shape on the unconstrained scale."""
    base = _parts(law)[0]
    return biject_to(base.support).inverse_shape(base.shape())


def _draw(law: Any, seed: Seed, count: int) -> np.ndarray:
    """Draw on the unconstrained scale, by NumPy where it can, since JAX would have to compile.

    Gamma and Beta draws are made in logs, against underflow.
    """
    generator, shape = seed.generator(), (count, *law.shape())

    def log_gamma(concentration: Array) -> np.ndarray:
        boosted = generator.standard_gamma(np.asarray(concentration) + 1, shape)
        return np.log(boosted) - generator.standard_exponential(shape) / np.asarray(concentration)

    if isinstance(law, dist.Gamma | dist.Exponential):
        return log_gamma(getattr(law, "concentration", 1.0)) - np.log(law.rate)
    if isinstance(law, dist.Beta):
        return log_gamma(law.concentration1) - log_gamma(law.concentration0)
    if type(law) is dist.Uniform:
        return generator.logistic(size=shape)
    if type(law) is dist.Normal:
        return generator.normal(law.loc, law.scale, shape)
    return np.concatenate([_draw_page(law, key) for key in seed.keys(-(-count // _PAGE))])[:count]


@jax.jit
@full_precision
def _draw_page(law: Any, words: Array) -> Array:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return biject_to(law.support).inv(law.sample(key, (_PAGE,)))


def _at(laws: tuple[Any, ...], position: Array) -> tuple[list[Array], Array]:
    """Return the natural values and the log prior density at one position."""
    values, density, used = [], 0.0, 0
    for law in laws:
        shape, (base, transforms) = _free_shape(law), _parts(law)
        free = position[used : used + math.prod(shape)].reshape(shape)
        used += math.prod(shape)
        value, term = _constrained(base, free)
        values.append(functools.reduce(lambda x, transform: transform(x), transforms, value))
        density += term.sum()
    return values, density


_evaluate = jax.jit(full_precision(jax.vmap(_at, (None, 0))))


def _constrained(law: Any, free: Array) -> tuple[Array, Array]:
    """Map an unconstrained value into the support, and give its log density with the Jacobian.

    Gamma and Beta have closed forms that hold even where the value itself underflows.
    """
    if isinstance(law, dist.Gamma):
        a, scaled = law.concentration, free + jnp.log(law.rate)
        return jnp.exp(free), a * scaled - jnp.exp(scaled) - gammaln(a)
    if isinstance(law, dist.Beta):
        a, b = law.concentration1, law.concentration0
        return jax.nn.sigmoid(free), a * jax.nn.log_sigmoid(free) + b * jax.nn.log_sigmoid(
            -free
        ) - betaln(a, b)
    transform = biject_to(law.support)
    value = transform(free)
    return value, law.log_prob(value).sum() + transform.log_abs_det_jacobian(free, value).sum()
