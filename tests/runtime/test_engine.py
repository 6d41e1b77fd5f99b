"""The event loop and the filter at their edges."""

import jax
import numpy as np
import pytest
from checks import SIGMAS, assert_mean, compilations
from scipy import stats

import jaxssm as ssm

DEATH = ssm.ReactionModel("X -> 0, rate = mu", initial={"X": "start"}, observe={"y": "X"})
PATHS = 8000


def test_extinction_in_some_lanes_only():
    x = ssm.simulate(0, DEATH, {"mu": 1.0, "start": 3}, [1, 2, 3], paths=PATHS).states["X"]
    assert_mean(x == 0, (1 - np.exp(-np.array([1, 2, 3]))) ** 3)
    assert_mean(x, 3 * np.exp(-np.array([1, 2, 3])))
    assert (np.diff(x, axis=1) <= 0).all()
    assert x.min() == 0


def test_an_event_past_the_end_of_the_interval_is_dropped():
    x = ssm.simulate(1, DEATH, {"mu": 1.0, "start": 1}, [0.01, 0.02, 0.03], paths=PATHS).states["X"]
    assert_mean(x, np.exp(-np.array([0.01, 0.02, 0.03])))


@pytest.mark.parametrize("law", ["rate = 50", "hazard = 50"])
def test_dimerisation_from_an_odd_count_leaves_one(law):
    model = ssm.ReactionModel(f"2 A -> B, {law}", initial={"A": 7, "B": 0})
    states = ssm.simulate(0, model, {}, [5], paths=100).states
    assert (states["A"] == 1).all()
    assert (states["B"] == 3).all()


@pytest.mark.slow
def test_counts_go_on_past_two_to_the_24():
    start = 2**24 - 3
    model = ssm.ReactionModel("0 -> X, rate = 10", initial={"X": start}, observe={"y": "X"})
    assert_mean(ssm.simulate(0, model, {}, [1], paths=PATHS).states["X"] - start, 10)
    # float32 cannot tell this count from its neighbours.
    data = ssm.Data([1], {"y": [start + 8]})
    chance = stats.poisson.pmf(8, 10)
    found = np.exp(ssm.loglik(0, model, data, filter=ssm.Bootstrap(PATHS)))
    assert abs(found - chance) < SIGMAS * np.sqrt(chance * (1 - chance) / PATHS)


def test_a_count_that_overflows_is_given_up():
    model = ssm.ReactionModel("0 -> 1000 X, rate = 10", initial={"X": 2**31 - 2000})
    with pytest.warns(ssm.RunWarning, match="grew past 2,147,483,647"):
        assert not ssm.simulate(0, model, {}, [5]).complete.any()


def test_a_huge_t0_changes_nothing():
    params, times = {"mu": 1.0, "start": 3}, np.array([0.25, 0.5, 1.0])
    early = ssm.simulate(2, DEATH, params, times, paths=PATHS)
    late = ssm.simulate(2, DEATH.replace(t0=1e9), params, 1e9 + times, paths=PATHS)
    np.testing.assert_array_equal(early.states["X"], late.states["X"])


def test_a_model_that_reads_a_huge_t_is_refused():
    model = DEATH.replace(reactions="X -> 0, rate = mu * t", t0=1e9)
    with pytest.raises(ssm.DataError, match="cannot resolve these rows"):
        ssm.simulate(0, model, {"mu": 1, "start": 1}, [1e9 + 1])


def test_an_explosion_ends_and_says_why():
    model = ssm.ReactionModel("X -> 2 X, rate = 5", initial={"X": 1}, observe={"y": "Poisson(X)"})
    with pytest.warns(ssm.RunWarning, match=r"4 paths.*100,000 events.*max_events") as caught:
        found = ssm.simulate(0, model, {}, [10], paths=4)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert not found.complete.any()
    assert (found.states["X"] == 100_001).all()
    with pytest.raises(ssm.DataError, match="given up"):
        found.data()
    with pytest.warns(ssm.RunWarning, match="8 particles got weight zero"):
        value, info = ssm.loglik(
            0, model, ssm.Data([10], {"y": [5]}), filter=ssm.Bootstrap(8), info=True
        )
    assert (value, info.exhausted, info.faults) == (-np.inf, 8, 0)


def test_the_budget_is_exact():
    model = DEATH.replace(simulator=ssm.Gillespie(max_events=5))
    assert ssm.simulate(0, model, {"mu": 1.0, "start": 5}, [100]).complete.all()
    with pytest.warns(ssm.RunWarning, match="more than 5 events"):
        assert not ssm.simulate(0, model, {"mu": 1.0, "start": 6}, [100]).complete.any()


def test_millions_of_events_in_one_interval_keep_their_time():
    model = ssm.ReactionModel(
        "0 -> X, rate = 2e6", initial={"X": 0}, simulator=ssm.Gillespie(10**7)
    )
    x = ssm.simulate(0, model, {}, [1], paths=16).states["X"]
    assert abs(x.mean() - 2e6) < SIGMAS * np.sqrt(2e6 / 16)


@pytest.mark.parametrize(
    "law", ["rate = k", "hazard = k * X", "hazard = sqrt(k)", "hazard = 3 * X + 10 * k"]
)
def test_a_negative_or_nan_hazard_names_its_reaction(law):
    model = ssm.ReactionModel(
        f"fine: 0 -> Y, rate = 50\nbad: X -> 0, {law}", initial={"X": 5, "Y": 0}
    )
    with pytest.raises(ssm.ModelError, match="reaction 'bad'"):
        ssm.simulate(0, model, {"k": -1}, [10])


def test_new_values_and_equal_models_compile_nothing():
    def call(number):
        model = ssm.ReactionModel(
            "X -> 0, rate = nu",
            initial={"X": 20},
            observe={"y": "Poisson(X)"},
            params={"nu": number},
        )
        data = ssm.Data(
            np.arange(1, 3 + number % 5) / (1 + number), {"y": np.arange(2 + number % 5) + number}
        )
        return ssm.loglik(
            number,
            model,
            data,
            {"nu": 0.01 * number} if number % 2 else {},
            filter=ssm.Bootstrap(50),
        )

    with compilations() as seen:
        values = [call(number) for number in range(100)]
    assert len([text for text in seen if "estimate" in text]) == 1
    assert len(set(values)) > 90
    with compilations() as seen:
        call(100)
    assert not seen


def test_a_long_sum_keeps_its_digits():
    model = ssm.ReactionModel("X -> 0, rate = 0", initial={"X": 0}, observe={"y": "Normal(X, 1)"})
    rows = 50_000
    data = ssm.Data(np.arange(rows), {"y": np.full(rows, 3.0)})
    term = float(ssm.loglik(0, model, data[:1], filter=ssm.Bootstrap(1)))
    assert ssm.loglik(0, model, data, filter=ssm.Bootstrap(1)) == pytest.approx(
        rows * term, abs=0.05
    )


def test_a_filter_does_not_replay_the_path_simulated_with_its_seed():
    params = {"mu": 0.1, "start": 1000}
    data = ssm.simulate(0, DEATH, params, np.arange(1, 21)).data()
    assert ssm.loglik(0, DEATH, data, params, filter=ssm.Bootstrap(1)) == -np.inf


def test_keys_and_seeds_agree():
    def run(key):
        return ssm.simulate(key, DEATH, {"mu": 1.0, "start": 3}, [1, 2, 3], paths=PATHS).states["X"]

    np.testing.assert_array_equal(run(7), run(jax.random.key(7)))
    np.testing.assert_array_equal(run(7), run(jax.random.PRNGKey(7)))
