"""No diagnostic may flatter a run."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import SIGMAS

import jaxssm as ssm
from jaxssm.inference.shared.chain_warnings import chain_warnings
from jaxssm.results.diagnostics import chain_statistics, clustered_size


def regression(size, rows, scale):
    """A model, its data, its priors, and the exact posterior's mean and covariance."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=(rows, size))
    y = x @ generator.normal(0, scale, size) + generator.normal(size=rows)

    def law(state, params, t):
        return dist.Normal(jnp.asarray(x)[jnp.round(t).astype(int) - 1] @ params["w"], 1.0)

    model = ssm.ReactionModel("X -> 0, rate = 0", initial={"X": 1}, observe={"y": law})
    covariance = np.linalg.inv(x.T @ x + np.eye(size) / scale**2)
    priors = {"w": dist.Normal(jnp.zeros(size), scale)}
    return (model, ssm.Data(range(1, rows + 1), {"y": y}), priors), covariance @ x.T @ y, covariance


@pytest.mark.slow
def test_liu_west_counts_lineages():
    with pytest.warns(ssm.RunWarning, match="descend from about 1.0"):
        posterior = ssm.liu_west(0, *regression(5, 60, 3)[0])
    assert posterior.summary()["ess"].max() == 1


@pytest.mark.thorough
def test_the_ess_of_smc2_accounts_for_its_errors_with_many_parameters():
    problem, mean, covariance = regression(40, 100, 1)
    squares = []
    for seed in range(3):
        posterior = ssm.smc2(seed, *problem, filter=ssm.Bootstrap(1), max_particles=1)
        error = posterior.draws["w"][0].mean(axis=0) - mean
        squares.append(error @ np.linalg.solve(covariance, error) * posterior.diagnostics["ess"])
    # Under a true ESS the sum is chi-squared with 120 degrees of freedom.
    assert 120 / 4 < sum(squares) < 120 + SIGMAS * np.sqrt(2 * 120)


def test_relatives_count_as_much_as_their_correlation_allows():
    generator, families = np.random.default_rng(0), np.repeat(np.arange(4000), 5)
    draws = generator.normal(size=4000)[families] + generator.normal(size=20_000)
    # The estimate is a mean of 4,000 squares.
    expected = pytest.approx(20_000 / (1 + 4 * 0.5), rel=SIGMAS * np.sqrt(2 / 4000))
    assert clustered_size(draws[:, None], families) == expected
    assert clustered_size(draws[:, None], 0 * families) == 1


@pytest.mark.parametrize("sampler", [ssm.pmmh, ssm.smc2])
def test_a_pilots_exhausted_budgets_are_reported(sampler):
    model = ssm.ReactionModel(
        "0 -> X, rate = k",
        initial={"X": 0},
        observe={"y": "Normal(abs(log10(k) - 2), 0.02)"},
        simulator=ssm.Gillespie(max_events=1000),
    )
    problem = model, ssm.Data([1], {"y": [2.0]}), {"k": dist.LogUniform(0.1, 1e5)}
    with pytest.warns(ssm.RunWarning, match="given up.*max_events"):
        posterior = sampler(0, *problem, filter=ssm.Bootstrap(1), max_particles=1, draws=500)
    assert posterior.diagnostics["exhausted"] > 0


def test_an_undefined_ess_stays_undefined_and_is_flagged():
    good = np.random.default_rng(0).normal(size=(4, 500))
    bad = np.where(good > 3, np.nan, good)
    assert np.isnan(chain_statistics(bad)).all()
    assert not chain_warnings({"a": good})
    for draws in ({"a": good, "b": bad}, {"b": bad, "a": good}):
        assert "for 'b'" in chain_warnings(draws)[0]
