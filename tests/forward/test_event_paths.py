import numpy as np
import numpyro.distributions as dist
import pytest
from checks import assert_mean
from scipy import stats

import jaxssm as ssm

MODEL = ssm.ReactionModel(
    "in: 0 -> X, rate = a\nout: X -> 0, rate = b\npair: 2 X -> 0, rate = b / 10",
    initial={"X": 3},
    observe={"y": "Normal(X, sd)"},
    t0=10,
)
PARAMS = {"a": 2.0, "b": 0.5, "sd": 1.0}
BY_HAND = ssm.EventPath(
    MODEL, {"X": 3}, 10, 14, np.array([10.5, 12.0, 13.0]), np.array([0, 2, 1]), True
)


def test_the_complete_data_likelihood_matches_one_worked_by_hand():
    assert BY_HAND.states["X"].tolist() == [3, 4, 2, 1]
    # X is 3, 4, 2, 1 for 0.5, 1.5, 1, 1. So X integrates to 10.5, and its pairs to 11.5.
    expected = np.log(2 * (0.05 * 6) * (0.5 * 2)) - 2 * 4 - 0.5 * 10.5 - 0.05 * 11.5
    assert BY_HAND.loglik({"a": 2, "b": 0.5}) == pytest.approx(expected, abs=1e-12)
    assert BY_HAND.loglik({"a": 0, "b": 0.5}) == -np.inf


def test_the_conjugate_posterior_pools_a_shared_rate():
    found = BY_HAND.posterior({"a": dist.Exponential(3.0), "b": dist.Gamma(2.0, 1.0)})
    assert (found["a"].concentration, found["a"].rate) == (2, 7)
    assert (found["b"].concentration, found["b"].rate) == (4, pytest.approx(1 + 10.5 + 1.15))


def test_what_is_not_conjugate_is_refused():
    with pytest.raises(ssm.ModelError, match=r"must be one dist.Gamma"):
        BY_HAND.posterior({"a": dist.LogNormal(0, 1), "b": 1})
    squared = MODEL.replace(reactions="0 -> X, rate = a^2")
    with pytest.raises(ssm.ModelError, match="not conjugate"):
        ssm.EventPath(squared, {"X": 0}, 0, 1, np.array([]), np.array([], int), True).posterior(
            {"a": dist.Gamma(1, 1)}
        )


@pytest.mark.slow
def test_likelihood_ratios_of_simulated_paths_have_mean_one():
    paths = ssm.simulate_events(0, MODEL, PARAMS, 12, paths=200)
    assert all(path.complete and (np.diff(np.r_[10, path.times, 12]) >= 0).all() for path in paths)
    assert min(path.states["X"].min() for path in paths) == 0
    assert_mean(
        [np.exp(path.loglik({"a": 2.4, "b": 0.4}) - path.loglik(PARAMS)) for path in paths], 1
    )


def test_long_paths_lose_no_event_between_calls():
    model = ssm.ReactionModel("X -> 0, rate = 1", initial={"X": 5000})
    (path,) = ssm.simulate_events(0, model, {}, 100)
    assert path.states["X"].tolist() == list(range(5000, -1, -1))
    assert stats.kstest(path.times, "expon").pvalue > 1e-5
    with pytest.warns(ssm.RunWarning, match="more than 1,500 events"):
        (path,) = ssm.simulate_events(0, model.replace(simulator=ssm.Gillespie(1500)), {}, 100)
    assert not path.complete
    assert path.end == path.times[-1]


def test_event_times_follow_a_covariate():
    ramp = ssm.Data([0, 1, 2], {"k": [0, 1000, 2000]})
    model = ssm.ReactionModel("in: 0 -> X, rate = k", initial={"X": 0}, covariates=ramp)
    (path,) = ssm.simulate_events(0, model, {}, 2)
    assert stats.kstest(path.times_of("in"), lambda t: t**2 / 4).pvalue > 1e-5
    assert abs(len(path.to_frame()) - 2000) < 4.5 * 2000**0.5
