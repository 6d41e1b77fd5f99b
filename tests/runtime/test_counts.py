import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from jaxssm.runtime.random import counts
from jaxssm.runtime.random.streams import Seed, Stream

DRAWS = 400_000
# Per comparison. There are under 100, so a correct sampler fails fewer than 1 seed in 100.
FALSE_ALARM = 1e-4
_poisson, binomial = jax.jit(counts.poisson), jax.jit(counts.binomial)


def poisson(stream, mean):
    """Always with one mean per lane, so that it compiles once."""
    return _poisson(stream, np.broadcast_to(np.float64(mean), stream.shape))


def stream(label):
    return Stream.for_particles(Seed.of(0).child(str(label)).keys(1), DRAWS)


def single(value):
    return float(np.float32(value))


def assert_follows(draws, law):
    """Chi-square on bins that reach far into both tails, and on the low bits of a wide law."""
    draws = np.asarray(draws).ravel()
    assert draws.dtype == np.int32
    assert law.support()[0] <= draws.min() <= draws.max() <= law.support()[1]
    edges = np.unique(np.floor(law.mean() + law.std() * np.linspace(-8, 8, 81)))
    edges = np.union1d(edges, np.arange(4))
    edges = edges[np.minimum(law.cdf(edges), law.sf(edges)) * DRAWS >= 20]
    expected = np.diff([0, *law.cdf(edges), 1]) * DRAWS
    observed = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert stats.chisquare(observed, expected).pvalue > FALSE_ALARM
    if law.std() > 100:
        assert stats.chisquare(np.bincount(draws % 64, minlength=64)).pvalue > FALSE_ALARM


@pytest.mark.parametrize("mean", [1e-3, 0.5, 3, 9.99, 10, 14.7, 100, 12345.6, 1e6, 1e8, 2e9])
def test_poisson_follows_its_law(mean):
    assert_follows(poisson(stream(mean), single(mean)), stats.poisson(single(mean)))


@pytest.mark.parametrize(
    ("n", "p"),
    [
        *[(1, 0.3), (5, 0.9), (19, 0.5), (20, 0.5), (21, 0.52), (50, 0.2), (1000, 0.011)],
        *[(1000, 0.97), (10**6, 0.3), (10**9, 5e-9), (10**9, 2e-8), (200_000_001, 0.5)],
        *[(10**9 + 7, 0.1), (2**31 - 1, 0.7)],
    ],
)
def test_binomial_follows_its_law(n, p):
    assert_follows(binomial(stream((n, p)), n, single(p)), stats.binom(n, single(p)))


@pytest.mark.slow
@pytest.mark.parametrize("mean", [2.5, 31.4, 1e8])
def test_both_follow_their_laws_in_float64(mean):
    with jax.enable_x64():
        assert_follows(poisson(stream(mean), mean), stats.poisson(mean))
        n = int(4 * mean)
        assert_follows(binomial(stream(n), n, 0.25), stats.binom(n, 0.25))


class Ladder(Stream):
    """Evenly spaced uniforms from 0 to 2^-19, which count a rare event without sampling error."""

    def flat(self):
        return self

    def bits(self, counter):
        return (self.key0 >> 4) << 9, self.key0 << 28 | 1 << 27


@pytest.mark.parametrize("mean", [3e-8, 1e-7, 1e-6])
def test_a_tiny_mean_fires_at_the_right_rate(mean):
    rungs = np.arange(2**8, dtype=np.uint32)
    ladder = Ladder(rungs, rungs, np.uint32(0))
    for draws in poisson(ladder, mean), binomial(ladder, 1000, mean / 1000):
        assert abs(np.count_nonzero(draws) - mean * 2**27) <= 0.5


def test_degenerate_laws_are_exact():
    assert not poisson(stream(0), 0.0).any()
    for n, p, expected in [(0, 0.5, 0), (10**9 + 1, 0.0, 0), (10**9 + 1, 1.0, 10**9 + 1)]:
        assert (binomial(stream(0), n, p) == expected).all()


def test_a_draw_does_not_depend_on_the_other_lanes():
    means = np.resize(np.float32([0, 2, 50, 1e7]), DRAWS)
    mixed = poisson(stream(0), means)
    for lane, mean in enumerate(means[:4]):
        np.testing.assert_array_equal(mixed[0, lane::4], poisson(stream(0), mean)[0, lane::4])


HAT_MEANS = np.concatenate([np.arange(10, 40, 0.07), np.geomspace(40, 1e9, 70)])


def assert_hat_dominates(attempt, law, means):
    """A candidate that is accepted even at v = 1 has more mass than the hat, and is too rare."""
    u = (np.arange(2**13) + 0.5) / 2**13 - 0.5
    columns = type(law)(*(field[:, None] for field in law))
    with jax.enable_x64():
        accepts_any = jax.jit(lambda law, u, v: attempt(law, u, v)[1].any(axis=1))
        assert not means[np.asarray(accepts_any(columns, u, 1.0))].size
        assert accepts_any(columns, u, 0.5).all()


def test_the_poisson_hat_lies_above_the_pmf():
    law = counts._Poisson(np.floor(HAT_MEANS), HAT_MEANS % 1)
    assert_hat_dominates(counts._poisson_attempt, law, HAT_MEANS)


def test_the_binomial_hat_lies_above_the_pmf():
    pairs = itertools.product(HAT_MEANS[::2], [1e-6, 0.03, 0.2, 0.4, 0.5])
    mean, trials = np.array([(mean, np.ceil(mean / p)) for mean, p in pairs]).T
    law = counts._Binomial(np.floor(mean), mean % 1, trials - np.floor(mean), mean / trials)
    assert_hat_dominates(counts._binomial_attempt, law, mean)
