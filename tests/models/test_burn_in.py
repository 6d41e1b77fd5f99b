import numpy as np
import pytest
from checks import assert_mean, assert_unbiased
from scipy import stats
from tiers import slow_or_thorough

import jaxssm as ssm

# Before t0 the arrivals have the rate 2 * 3 * 10, and the event must not fire until t0.
MODEL = ssm.ReactionModel(
    "arrival: 0 -> X, rate = t * z * k\nX -> 0, rate = 1",
    initial={"X": 0},
    observe={"y": "X", "new": "arrival"},
    covariates=ssm.Data([2, 9], {"z": [3, 50]}),
    events=[ssm.Event("t >= 2", {"X": "X + 7"})],
    params={"k": 10},
    t0=2,
    burn_in=1,
)
MEAN = 60 * -np.expm1(-1)


@pytest.mark.parametrize(
    ("simulator", "burn_in", "mean"),
    slow_or_thorough(
        [
            (ssm.Gillespie(), 1, MEAN),
            (ssm.Gillespie(), "stationary", 60),
            (ssm.TauLeap(0.25, "linear"), 1, 60 * (1 - 0.75**4)),
        ]
    ),
)
def test_a_burn_in_holds_the_time_and_the_covariates_and_counts_nothing(simulator, burn_in, mean):
    model = MODEL.replace(simulator=simulator, burn_in=burn_in)
    found = ssm.simulate(0, model, {}, [2], paths=4000).observations
    assert_mean(found["y"], mean + 7)
    assert not found["new"].any()


@pytest.mark.slow
def test_the_rate_equations_start_from_their_steady_state_or_say_that_they_have_none():
    model = MODEL.replace(simulator=ssm.ODE(), burn_in="stationary")
    assert ssm.simulate(0, model, {}, [2]).states["X"].item() == pytest.approx(67, rel=2e-4)
    with pytest.warns(ssm.RunWarning, match="no steady state"):
        ssm.simulate(0, model.replace(reactions="arrival: 0 -> X, rate = z * k"), {}, [2])


@pytest.mark.slow
def test_filters_without_particles_start_after_the_burn_in():
    model, data = MODEL.replace(observe={"y": "X"}), ssm.Data([2], {"y": [47]})
    exact = ssm.loglik(0, model, data, filter=ssm.FiniteState({"X": 99}))
    assert exact == pytest.approx(stats.poisson.logpmf(40, MEAN), abs=1e-4)
    noisy = model.replace(observe={"y": "Normal(X, 2)"})
    gaussian = ssm.loglik(0, noisy, data, filter=ssm.LinearNoise())
    assert gaussian == pytest.approx(stats.norm.logpdf(40, MEAN, np.sqrt(MEAN + 4)), abs=1e-3)


@pytest.mark.slow
def test_the_twisted_filter_steers_particles_that_have_burnt_in():
    model = MODEL.replace(
        reactions="0 -> X, rate = k",
        observe={"y": "Normal(X, 2)"},
        covariates=None,
        simulator=ssm.TauLeap(1, "linear"),
        burn_in=3,
    )
    before, after = np.ogrid[:100, :60]
    chances = stats.poisson.pmf(before, 30) * stats.poisson.pmf(after, 10)
    exact = np.log((chances * stats.norm.pdf(62, before + 7 + after, 2)).sum())
    found = ssm.loglik(0, model, ssm.Data([3], {"y": [62]}), filter=ssm.Twisted(256), repeats=200)
    assert_unbiased(found, exact, precision=0.02)


@pytest.mark.slow
def test_a_network_that_can_end_in_two_ways_starts_from_their_mixture_and_says_so():
    model = ssm.ReactionModel(
        "A + B -> 2 A, rate = 1\nA + B -> 2 B, rate = 1",
        initial={"A": 3, "B": 7},
        observe={"y": "A"},
        burn_in="stationary",
    )
    with pytest.warns(ssm.RunWarning, match="no single stationary law"):
        assert ssm.loglik(0, model, ssm.Snapshots([0], {"y": [10]})) == pytest.approx(np.log(0.3))


@pytest.mark.parametrize("filter", [ssm.Bootstrap(8), ssm.LinearNoise()])
def test_a_filter_without_a_stationary_law_asks_for_a_duration(filter):
    model = MODEL.replace(observe={"y": "X"}, burn_in="stationary")
    with pytest.raises(ssm.ModelError, match="Give a duration"):
        ssm.loglik(0, model, ssm.Data([3], {"y": [47]}), filter=filter)


@pytest.mark.parametrize("burn_in", [-1, "steady", True, np.inf])
def test_a_burn_in_is_a_duration_or_stationary(burn_in):
    with pytest.raises(ssm.ModelError, match="burn_in must be"):
        MODEL.replace(burn_in=burn_in)
