import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from jaxssm.runtime.densities import binomial_log_pmf, negative_binomial_log_pmf, poisson_log_pmf

MEANS = [1e-30, 1e-6, 0.3, 1, 4.5, 11.5, 30, 1e3, 1e5, 1e7]
DEVIATIONS = [-30, -5, -1, 0, 0.5, 2, 8, 30]


def single(*values):
    """Rounded to float32, so that scipy is asked the same question."""
    return [float(np.float32(value)) for value in values]


def counts_around(law):
    near = np.round(law.mean() + law.std() * np.array(DEVIATIONS))
    return single(*np.clip([*near, 0, 1, 2, 11, 12, 13], *law.support()))


def poisson_cases():
    for mean in single(*MEANS):
        law = stats.poisson(mean)
        yield from ((law.logpmf(k), k, mean) for k in counts_around(law))


def binomial_cases():
    for n, p in itertools.product([1, 2, 13, 100, 1e4, 1e7], single(1e-9, 0.01, 0.5, 0.7, 0.9999)):
        law = stats.binom(int(n), p)
        yield from ((law.logpmf(k), k, n, p) for k in [*counts_around(law), n])


def negative_binomial_cases():
    for mean, size in itertools.product(single(*MEANS[1:]), single(0.01, 0.5, 3, 40, 1e4)):
        law = stats.nbinom(size, size / (size + mean))
        yield from ((law.logpmf(k), k, mean, size) for k in counts_around(law))


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    ("log_pmf", "cases"),
    [
        (poisson_log_pmf, poisson_cases),
        (binomial_log_pmf, binomial_cases),
        (negative_binomial_log_pmf, negative_binomial_cases),
    ],
)
def test_log_pmf_matches_scipy(log_pmf, cases, x64):
    expected, *arguments = np.array(list(cases())).T
    with jax.enable_x64(x64):
        actual = np.asarray(jax.jit(log_pmf)(*arguments))
    # In float64 the limit is scipy's own cancellation, 1e-16 n log n.
    tolerance = 1e-6 if x64 else 1e-4
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def test_a_negative_binomial_of_huge_size_is_a_poisson():
    counts = np.arange(40.0)
    actual = jax.jit(negative_binomial_log_pmf)(counts, 12.0, 1e10)
    np.testing.assert_allclose(actual, stats.poisson.logpmf(counts, 12), rtol=1e-5)


@pytest.mark.parametrize(
    ("log_pmf", "certain", "impossible"),
    [
        (poisson_log_pmf, [(0, 0)], [(1, 0), (-1, 2)]),
        (
            binomial_log_pmf,
            [(0, 0, 0.3), (0, 0, 0), (0, 0, 1), (0, 5, 0), (5, 5, 1)],
            [(6, 5, 0.5), (-1, 5, 0.5), (1, 5, 0), (4, 5, 1), (1, 0, 0.5)],
        ),
        (negative_binomial_log_pmf, [(0, 0, 2)], [(1, 0, 2), (-1, 3, 2)]),
    ],
)
def test_the_edges_are_exact_and_never_nan(log_pmf, certain, impossible):
    actual = jax.jit(log_pmf)(*np.array(certain + impossible, np.float32).T)
    np.testing.assert_array_equal(actual, [0] * len(certain) + [-np.inf] * len(impossible))


def test_gradients_match_the_scores():
    k = np.array([0.0, 1, 7, 8, 20])

    def score(log_pmf, at):
        return jax.jit(jax.vmap(jax.grad(log_pmf), (None, 0)))(at, k)

    actual = [
        score(lambda mean, k: poisson_log_pmf(k, mean), 7.5),
        score(lambda p, k: binomial_log_pmf(k, 20.0, p), 0.375),
        score(lambda mean, k: negative_binomial_log_pmf(k, mean, 3.0), 7.5),
    ]
    expected = [k / 7.5 - 1, k / 0.375 - (20 - k) / 0.625, k / 7.5 - (k + 3) / 10.5]
    np.testing.assert_allclose(actual, expected, rtol=1e-4)
