"""The laws that the float32 samplers really draw from, found by going through their uniforms."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxssm.runtime.numerics.elementary import log_complement, stay_and_leave
from jaxssm.runtime.random import counts, quantiles
from jaxssm.runtime.random.streams import Stream

EPS = float(np.finfo(np.float32).eps)


class Given(Stream):
    """A stream whose first word is its key."""

    def flat(self):
        return self

    def bits(self, counter):
        return self.key0, self.key1


def words_at(u, by_quantile):
    """The 64 bits for which a sampler draws the quantile at u, to within 2^-32."""
    if not by_quantile:
        level = ((1 - u) * 2.0**46).astype(np.uint64)
        return (level >> 23 << 9).astype(np.uint32), (level % 2**23 << 9).astype(np.uint32)
    beyond = np.minimum(np.minimum(u, 1 - u) * 2.0**32, 2**31 - 1).astype(np.uint32)
    return beyond | (u < 0.5).astype(np.uint32) << 31, beyond


def distance(sampler, law):
    """The total variation of the law drawn from `law`, by the uniforms at which counts end."""
    ends = np.arange(law.ppf(1e-12), law.isf(1e-12) + 1)
    k = np.resize(ends, 4096)
    low, high = np.zeros(len(k)), np.ones(len(k))
    for _ in range(34):
        middle = (low + high) / 2
        stream = Given(*words_at(middle, law.mean() >= quantiles.LEAST_MEAN), np.uint32(0))
        below = np.asarray(sampler(stream)) <= k
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.abs(np.diff(low[: len(ends)] - law.cdf(ends), prepend=0, append=0)).sum() / 2


_poisson, _binomial = jax.jit(counts.poisson), jax.jit(counts.binomial)


def rounding(law):
    """A float32 near the mean, or near a few sds, resolves no more than this."""
    return 1e-6 + EPS * (law.mean() if law.mean() < quantiles.LEAST_MEAN else 2 * law.std())


@pytest.mark.parametrize("mean", [0.01, 0.5, 0.6, 5, 13.99, 14, 15.3, 20, 47.7, 300, 1e4])
def test_a_poisson_is_exact_to_rounding(mean):
    law = stats.poisson(float(np.float32(mean)))
    assert distance(lambda stream: _poisson(stream, np.float32(mean)), law) < rounding(law)


@pytest.mark.parametrize("p", [0.001, 0.04, 0.19, 0.37, 0.5])
@pytest.mark.parametrize("mean", [0.4, 6, 13, 14.01, 17, 33, 2000])
def test_a_binomial_is_exact_to_rounding(mean, p):
    n, p = int(np.ceil(mean / p)), np.float32(p)
    law = stats.binom(n, float(p))
    assert distance(lambda stream: _binomial(stream, np.int32(n), p), law) < rounding(law)


def test_the_normal_quantile_is_right_far_into_the_tails():
    beyond = np.unique((np.geomspace(1, 2**31, 100_000) - 1).astype(np.uint32))
    exact = -special.ndtri((beyond + 0.5) * 2.0**-32)
    for sign, bits in ((1, beyond), (-1, beyond | 1 << 31)):
        error = np.abs(sign * np.asarray(jax.jit(quantiles.to_normal)(bits)) - exact)
        assert (error * stats.norm.pdf(exact)).max() < 2 * EPS
        assert error.max() < 1e-4
    assert exact[0] > 6.3


@pytest.mark.parametrize("shape", [2, 2.4, 3.99, 10, 150, 1e4, 1e12])
def test_a_gamma_is_exact_to_rounding(shape):
    z = np.linspace(-5.5, 5.5, 23, dtype=np.float32)
    log_ratio = np.asarray(jax.jit(quantiles.log_gamma_ratio)(z, np.float32(shape)), float)
    shape = float(np.float32(shape))
    error = special.gammainc(shape, shape * np.exp(log_ratio)) - special.ndtr(z.astype(float))
    assert np.abs(np.diff(error, prepend=0, append=0)).sum() / 2 < 1e-6


def test_the_elementary_functions_are_as_good_as_float32():
    x = np.geomspace(1e-30, 80, 10**5).astype(np.float32)
    leave, p = jax.jit(stay_and_leave)(x)[1], x[x <= 0.5]
    np.testing.assert_allclose(leave, -np.expm1(-x.astype(float)), rtol=2 * EPS)
    np.testing.assert_allclose(jax.jit(log_complement)(p), np.log1p(-p.astype(float)), rtol=2 * EPS)
