import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxssm as ssm
from jaxssm.observations.numpyro_counts import unknown_count_law, with_accurate_density
from jaxssm.runtime.numerics.densities import (
    binomial_log_pmf,
    negative_binomial_log_pmf,
    poisson_log_pmf,
)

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


BIG = 2**22
POISSON = stats.poisson(BIG).logpmf
SHARES = np.array([0.25, 0.125, 0.625])
SPLIT = [BIG // 4 + 900, BIG // 8 - 400, 5 * BIG // 8 - 500]
NEAR = [BIG - 3000, BIG + 1, BIG + 5000]
HALVES = jnp.array([0.5, 0.5])
# Per name: the law, some values, and their log probabilities in float64.
NUMPYRO_LAWS = {
    "Poisson": (lambda: dist.Poisson(BIG), NEAR, POISSON),
    "Binomial": (lambda: dist.Binomial(4 * BIG, 0.25), NEAR, stats.binom(4 * BIG, 0.25).logpmf),
    "rare Binomial": (lambda: dist.Binomial(10**9, 4e-9), [0, 5], stats.binom(10**9, 4e-9).logpmf),
    "nearly sure Binomial": (
        lambda: dist.Binomial(10**9, logits=20.0),
        [10**9, 10**9 - 3],
        lambda k: stats.binom(10**9, special.expit(-20)).logpmf(10**9 - k),
    ),
    "NegativeBinomial2": (
        lambda: dist.NegativeBinomial2(BIG, 50.0),
        [0, *NEAR],
        stats.nbinom(50, 50 / (50 + BIG)).logpmf,
    ),
    "NegativeBinomialProbs": (
        lambda: dist.NegativeBinomialProbs(3 * BIG, 0.25),
        NEAR,
        stats.nbinom(3 * BIG, 0.75).logpmf,
    ),
    "NegativeBinomialLogits": (
        lambda: dist.NegativeBinomialLogits(1e8, -17.0),
        [0, 5],
        stats.nbinom(1e8, special.expit(17)).logpmf,
    ),
    "GammaPoisson": (lambda: dist.GammaPoisson(BIG, 1), NEAR, stats.nbinom(BIG, 0.5).logpmf),
    "BetaBinomial": (
        lambda: dist.BetaBinomial(2.0, 6.0, 4 * BIG),
        [0, *NEAR, 4 * BIG],
        stats.betabinom(4 * BIG, 2, 6).logpmf,
    ),
    "tight BetaBinomial": (
        lambda: dist.BetaBinomial(1e7, 3e7, 20),
        [0, 5, 20],
        stats.betabinom(20, 1e7, 3e7).logpmf,
    ),
    "BetaNegativeBinomial": (
        lambda: dist.BetaNegativeBinomial(5.0, 4.0, BIG),
        [0, *NEAR],
        stats.betanbinom(BIG, 4, 5).logpmf,
    ),
    "Multinomial": (
        lambda: dist.Multinomial(BIG, SHARES),
        [SPLIT],
        stats.multinomial(BIG, SHARES).logpmf,
    ),
    "MultinomialLogits": (
        lambda: dist.Multinomial(BIG, logits=np.log(SHARES) + 1),
        [SPLIT],
        stats.multinomial(BIG, SHARES).logpmf,
    ),
    "DirichletMultinomial": (
        lambda: dist.DirichletMultinomial(80 * SHARES, BIG),
        [SPLIT],
        stats.dirichlet_multinomial(80 * SHARES, BIG).logpmf,
    ),
    "ZeroInflatedPoisson": (
        lambda: dist.ZeroInflatedPoisson(0.25, BIG),
        [0, *NEAR],
        lambda k: np.where(k == 0, np.log(0.25), np.log(0.75) + POISSON(k)),
    ),
    "ZeroInflatedNegativeBinomial2": (
        lambda: dist.ZeroInflatedNegativeBinomial2(4.0, 1e9, gate_logits=0.0),
        [0, 5],
        lambda k: np.log((k == 0) / 2 + stats.poisson.pmf(k, 4) / 2),
    ),
    "wrapped": (
        lambda: dist.Poisson(BIG).expand([3]).mask(jnp.array([True, False, True])).to_event(1),
        [NEAR],
        lambda k: POISSON(k[:, ::2]).sum(axis=1),
    ),
    "mixture": (
        lambda: dist.MixtureGeneral(dist.Categorical(HALVES), [dist.Poisson(BIG), dist.Poisson(1)]),
        NEAR,
        lambda k: POISSON(k) - np.log(2),
    ),
}


@pytest.mark.parametrize("name", NUMPYRO_LAWS)
def test_numpyros_laws_keep_their_digits(name):
    law, counts, exact = NUMPYRO_LAWS[name]
    actual = jax.jit(lambda k: with_accurate_density(law()).log_prob(k))(np.array(counts))
    # A mean is rounded by 2^-23 of itself, which at 2.5 sds of 2^-11 moves the value by 6e-4.
    np.testing.assert_allclose(actual, exact(np.array(counts)), rtol=1e-5, atol=1e-3)
    assert unknown_count_law(law()) is None


def loglik_under(law, count, m):
    observe = {"y": lambda state, params, t: law(params["m"])}
    model = ssm.ReactionModel("X -> 0, rate = 0", initial={"X": 1}, observe=observe)
    return ssm.loglik(0, model, ssm.Data([1], {"y": [count]}), {"m": m}, filter=ssm.Bootstrap(4))


def test_an_observation_function_gets_the_accurate_density():
    def law(mean):
        return dist.NegativeBinomial2(mean, 1e8)

    assert loglik_under(law, 5, 4.0) == pytest.approx(-1.85602, abs=1e-5)
    with pytest.raises(ssm.ModelError, match="invalid argument"):
        loglik_under(law, 0, -4.0)


def test_the_accurate_densities_have_the_right_scores():
    def log_prob(theta):
        laws = dist.NegativeBinomial2(theta[0], 1e8), dist.Binomial(BIG, theta[1])
        return sum(with_accurate_density(law).log_prob(5) for law in laws)

    slopes = jax.jit(jax.grad(log_prob))(jnp.array([4.0, 2 / BIG]))
    np.testing.assert_allclose(slopes, [5 / 4 - 1, (5 / 2 - 1) * BIG], rtol=1e-4)


def test_a_users_own_formula_is_kept_and_warned_of_at_large_counts(recwarn):
    class Halved(dist.Poisson):
        def log_prob(self, value):
            return super().log_prob(value) / 2

    assert loglik_under(Halved, 5, 4.0) == pytest.approx(-1.85602 / 2, abs=1e-5)
    assert not recwarn.list
    with pytest.warns(ssm.RunWarning, match="Halved may lose its digits.*jax_enable_x64"):
        loglik_under(lambda m: dist.ZeroInflatedDistribution(Halved(m), gate=0.1), 10**6, 1e6)
