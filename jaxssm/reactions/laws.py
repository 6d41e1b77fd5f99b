"""The distributions that can be named in `observe`, `initial` and events."""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln

from jaxssm.reactions.expressions import Call, Expression, Name, call, evaluate
from jaxssm.reactions.parser import Source, parse_law
from jaxssm.runtime.arrays import Array, as_float
from jaxssm.runtime.numerics import densities
from jaxssm.runtime.random import counts, gamma
from jaxssm.runtime.random.linearised import Linearised
from jaxssm.runtime.random.streams import Stream


class Law(NamedTuple):
    """A family of distributions. Its functions take the parameters that `arguments` names."""

    arguments: str
    # This says in words what `valid` asks of the arguments.
    needs: str
    valid: Callable[..., Array]
    log_density: Callable[..., Array]
    draw: Callable[..., Array]
    # The data that it can produce are "real", "positive", "binary", "count" or "rounded". The last
    # is a count too, but one that may be positive where the mean is 0.
    support: str
    # A guide needs the mean as an expression, and the variance given (mean, *arguments).
    mean: Callable[..., Expression] | None = None
    variance: Callable[..., Array] | None = None
    # This gives the mean and the variance, unless the tails are too heavy for a Gaussian.
    moments: Callable[..., tuple[Array, Array]] | None = None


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
    gamma_factor = gamma.gamma(stream.branch("mixture"), size) / size
    return counts.poisson(stream, jnp.minimum(mean * gamma_factor, counts.LARGEST_MEAN))


def _draw_beta_binomial(stream: Stream, n: Array, a: Array, b: Array) -> Array:
    """Draw p from two Gamma laws, in logs, since both can underflow where a and b are small."""
    log_odds = gamma.log_gamma(stream.branch("a"), a) - gamma.log_gamma(stream.branch("b"), b)
    return counts.binomial(stream, jnp.round(n).astype(np.int32), jax.nn.sigmoid(log_odds))


def _draw_rounded_normal(stream: Stream, mean: Array, sd: Array) -> Array:
    whole = jnp.floor(mean)
    rest = jnp.floor(mean - whole + sd * stream.normal() + 0.5)
    return jnp.clip(whole + rest, 0, counts.LARGEST_MEAN).astype(np.int32)


def _log_normal_moments(mu: Array, sigma: Array) -> tuple[Array, Array]:
    mean = jnp.exp(mu + sigma * sigma / 2)
    return mean, mean * mean * jnp.expm1(sigma * sigma)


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
        lambda mean, sd: (mean, sd * sd),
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
        lambda mean: (mean, mean),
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
        lambda mean, size: (mean, mean + mean * mean / size),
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
        lambda n, p: (n * p, n * p * (1 - p)),
    ),
    "Bernoulli": Law(
        "p",
        "p from 0 to 1",
        _is_probability,
        lambda y, p: jnp.log(jnp.where(y == 1, p, 1 - p)),
        lambda stream, p: (stream.uniforms()[0] < p).astype(np.int32),
        "binary",
        moments=lambda p: (p, p * (1 - p)),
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
        moments=_log_normal_moments,
    ),
    "RoundedNormal": Law(
        "mean, sd",
        "a mean of at most 2e9 and an sd from 0 up",
        lambda mean, sd: _is_in_count_range(jnp.abs(mean)) & _is_finite_nonnegative(sd),
        densities.rounded_normal_log_pmf,
        _draw_rounded_normal,
        "rounded",
        lambda mean, sd: mean,
        lambda _, mean, sd: sd * sd + 1 / 12,
        lambda mean, sd: (mean, sd * sd + 1 / 12),
    ),
    "BetaBinomial": Law(
        "n, a, b",
        "n from 0 to 2e9, and a positive a and b",
        lambda n, a, b: _is_in_count_range(n) & (a > 0) & (b > 0) & (a + b < jnp.inf),
        densities.beta_binomial_log_pmf,
        _draw_beta_binomial,
        "count",
        lambda n, a, b: call("*", n, call("/", a, call("+", a, b))),
        lambda mean, n, a, b: mean * b / (a + b) * (a + b + n) / (a + b + 1),
        lambda n, a, b: (n * a / (a + b), n * a * b * (a + b + n) / (a + b) ** 2 / (a + b + 1)),
    ),
    "Gamma": Law(
        "shape, rate",
        "a shape from 0 up and a positive rate",
        lambda shape, rate: _is_finite_nonnegative(shape) & (rate > 0) & (rate < jnp.inf),
        densities.gamma_log_density,
        lambda stream, shape, rate: gamma.gamma(stream, shape) / rate,
        "positive",
        lambda shape, rate: call("/", shape, rate),
        lambda mean, _, rate: mean / rate,
        lambda shape, rate: (shape / rate, shape / rate / rate),
    ),
}
SIGNATURES = {name: law.arguments for name, law in LAWS.items()}


def parse_distribution(text: str, label: str) -> tuple[str | None, tuple[Expression, ...]]:
    """Return a law's name and arguments, or else None and one plain expression."""
    name, arguments = parse_law(Source(text, label), SIGNATURES)
    return name, tuple(arguments)


def split_law(expression: Expression) -> tuple[str | None, tuple[Expression, ...]]:
    """Return the name and arguments of a law that stands around all the rest, as above."""
    if isinstance(expression, Call) and expression.function in LAWS:
        return expression.function, expression.args
    return None, (expression,)


def is_random(expression: Expression) -> bool:
    """Tell whether an expression holds a draw from a law."""
    return isinstance(expression, Call) and (
        expression.function in LAWS or any(map(is_random, expression.args))
    )


def with_draws(
    expression: Expression, stream: Stream, scope: Mapping[str, Array]
) -> tuple[Expression, dict[str, Array], Array]:
    """Make every draw in an expression, once per lane of `stream`.

    It returns the expression with names in place of the draws, a scope that also holds those
    names, and whether all the laws' arguments were valid.
    """
    values = dict(scope)
    validities: list[Array] = []

    def replaced(part: Expression) -> Expression:
        if not isinstance(part, Call) or not is_random(part):
            return part
        args = [replaced(arg) for arg in part.args]
        if part.function not in LAWS:
            return call(part.function, *args)
        name, arguments = f"draw {len(validities)}", [evaluate(arg, values) for arg in args]
        values[name], valid = draw(part.function, stream.branch(name), arguments)
        validities.append(valid)
        return Name(name)

    return replaced(expression), values, functools.reduce(operator.and_, validities, True)


def draw(name: str, stream: Stream, arguments: list[Array]) -> tuple[Array, Array]:
    """Draw once per lane from the named law, and tell whether its arguments were valid."""
    law = LAWS[name]
    valid = jnp.broadcast_to(law.valid(*arguments), stream.shape)
    arguments = [jnp.where(valid, a, as_float(1)) for a in arguments]
    if isinstance(stream, Linearised):
        return stream.draw(*law.moments(*arguments)), valid
    return law.draw(stream, *arguments), valid
