"""The distributions that can be named in `observe` and `initial`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln

from jaxssm.reactions.expressions import Expression, call
from jaxssm.reactions.parser import Source, parse_law
from jaxssm.runtime.arrays import Array, as_float
from jaxssm.runtime.numerics import densities
from jaxssm.runtime.random import counts
from jaxssm.runtime.random.streams import Stream


class Law(NamedTuple):
    """A family of distributions. Its functions take the parameters that `arguments` names."""

    arguments: str
    # This says in words what `valid` asks of the arguments.
    needs: str
    valid: Callable[..., Array]
    log_density: Callable[..., Array]
    draw: Callable[..., Array]
    # The data that it can produce are "real", "positive", "count" or "binary".
    support: str
    # A guide needs the mean as an expression, and the variance given (mean, *arguments).
    mean: Callable[..., Expression] | None = None
    variance: Callable[..., Array] | None = None


def _location_scale(log_unit_density: Callable[..., Array]) -> Callable[..., Array]:
    """Return the log density of the location-scale family with this standard log density.

    A scale of 0 is a point mass, whose density is infinite at the point and zero elsewhere.
    """

    def log_density(y: Array, *arguments: Array) -> Array:
        *shape, location, scale = arguments
        safe_scale = jnp.where(scale > 0, scale, 1)
        value = log_unit_density((y - location) / safe_scale, *shape) - jnp.log(safe_scale)
        return jnp.where(scale > 0, value, jnp.where(y == location, jnp.inf, -jnp.inf))

    return log_density


_normal = _location_scale(lambda z: -(z * z + math.log(2 * math.pi)) / 2)
_student = _location_scale(
    lambda z, df: -(df + 1) / 2 * jnp.log1p(z * z / df) - betaln(df / 2, 0.5) - jnp.log(df) / 2
)


def _draw_per_lane(
    sampler: Callable[[Array, Array], Array], stream: Stream, argument: Array
) -> Array:
    """Draw once per lane from a `jax.random` sampler that takes one argument."""
    arguments = jnp.broadcast_to(argument, stream.shape).ravel()
    return jax.vmap(sampler)(stream.flat().jax_keys("law"), arguments).reshape(stream.shape)


def _draw_negative_binomial(stream: Stream, mean: Array, size: Array) -> Array:
    """Draw from the negative binomial as a Gamma mixture of Poisson laws."""
    gamma_factor = _draw_per_lane(jax.random.gamma, stream, size) / size
    return counts.poisson(stream, jnp.minimum(mean * gamma_factor, counts.LARGEST_MEAN))


def _is_finite_nonnegative(value: Array) -> Array:
    return (value >= 0) & (value < jnp.inf)


def _is_probability(p: Array) -> Array:
    return (p >= 0) & (p <= 1)


def _is_in_count_range(value: Array) -> Array:
    return (value >= 0) & (value <= counts.LARGEST_MEAN)


LAWS = {
    "Normal": Law(
        "mean, sd",
        "a finite mean and a positive sd",
        lambda mean, sd: jnp.isfinite(mean) & _is_finite_nonnegative(sd),
        _normal,
        lambda stream, mean, sd: mean + sd * stream.normal(),
        "real",
        lambda mean, sd: mean,
        lambda _, mean, sd: sd * sd,
    ),
    "Poisson": Law(
        "mean",
        "a mean from 0 to 2e9",
        _is_in_count_range,
        densities.poisson_log_pmf,
        counts.poisson,
        "count",
        lambda mean: mean,
        lambda mean, _: mean,
    ),
    "NegativeBinomial": Law(
        "mean, size",
        "a mean from 0 to 2e9 and a positive size",
        lambda mean, size: _is_in_count_range(mean) & _is_finite_nonnegative(size) & (size > 0),
        densities.negative_binomial_log_pmf,
        _draw_negative_binomial,
        "count",
        lambda mean, size: mean,
        lambda mean, _, size: mean + mean * mean / size,
    ),
    "Binomial": Law(
        "n, p",
        "n from 0 to 2e9 and p from 0 to 1",
        lambda n, p: _is_in_count_range(n) & _is_probability(p),
        densities.binomial_log_pmf,
        lambda stream, n, p: counts.binomial(stream, jnp.round(n).astype(np.int32), p),
        "count",
        lambda n, p: call("*", n, p),
        lambda mean, n, p: mean * (1 - p),
    ),
    "Bernoulli": Law(
        "p",
        "p from 0 to 1",
        _is_probability,
        lambda y, p: jnp.log(jnp.where(y == 1, p, 1 - p)),
        lambda stream, p: (stream.uniforms()[0] < p).astype(np.int32),
        "binary",
    ),
    "Cauchy": Law(
        "loc, scale",
        "a finite loc and a positive scale",
        lambda loc, scale: jnp.isfinite(loc) & _is_finite_nonnegative(scale),
        _location_scale(lambda z: -jnp.log1p(z * z) - math.log(math.pi)),
        lambda stream, loc, scale: loc + scale * jnp.tan(math.pi * (stream.uniforms()[0] - 0.5)),
        "real",
    ),
    "StudentT": Law(
        "df, loc, scale",
        "a finite loc, and a positive df and scale",
        lambda df, loc, scale: (
            _is_finite_nonnegative(df)
            & (df > 0)
            & jnp.isfinite(loc)
            & _is_finite_nonnegative(scale)
        ),
        _student,
        lambda stream, df, loc, scale: loc + scale * _draw_per_lane(jax.random.t, stream, df),
        "real",
    ),
    "LogNormal": Law(
        "mu, sigma",
        "a mu that is a number and a positive sigma",
        lambda mu, sigma: (mu < jnp.inf) & _is_finite_nonnegative(sigma),
        lambda y, mu, sigma: _normal(jnp.log(y), mu, sigma) - jnp.log(y),
        lambda stream, mu, sigma: jnp.exp(mu + sigma * stream.normal()),
        "positive",
    ),
}


def parse_distribution(text: str, label: str) -> tuple[str | None, tuple[Expression, ...]]:
    """Return a law's name and arguments, or else None and one plain expression."""
    source = Source(text, label)
    name, arguments = parse_law(source, LAWS)
    if name and len(arguments) != len(LAWS[name].arguments.split(",")):
        source.fail(text.find(name), f"write this as {name}({LAWS[name].arguments}).")
    return name, tuple(arguments)


def draw(name: str, stream: Stream, arguments: list[Array]) -> tuple[Array, Array]:
    """Draw once per lane from the named law, and tell whether its arguments were valid."""
    law = LAWS[name]
    valid = jnp.broadcast_to(law.valid(*arguments), stream.shape)
    return law.draw(stream, *(jnp.where(valid, a, as_float(1)) for a in arguments)), valid
