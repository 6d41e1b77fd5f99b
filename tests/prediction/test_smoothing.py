"""Filtered and smoothed states, and forecasts, against the master equation."""

import numpy as np
import numpyro.distributions as dist
import oracle
import pytest
from checks import SIGMAS, assert_mean, compilations
from scipy import stats
from tqdm import tqdm

import jaxssm as ssm

STUDY = ssm.studies.immigration_death()
X, MATRIX, START = oracle.immigration_death(0.5, 0.1)
ARRIVALS = ssm.ReactionModel(
    "arrival: 0 -> X, rate = k", initial={"X": 0}, observe={"n": "arrival"}
)


def posterior_of(model, data, **draws):
    draws = {name: np.reshape(values, (1, -1)) for name, values in draws.items()}
    return ssm.Posterior(
        "smc2", draws, {"ess": 1, "warnings": []}, model=model, data=data, filter=ssm.Bootstrap(128)
    )


def test_filtered_and_smoothed_states_match_the_exact_ones():
    densities = [oracle.census(y, X) for y in STUDY.data["count"]]
    _, filtered, smoothed = oracle.forward_backward(MATRIX, START, STUDY.data.times, densities)
    np.testing.assert_allclose(
        (smoothed @ X)[[0, 9, 24, 49]], [28.150, 22.251, 8.287, 6.767], atol=1e-3
    )
    runs = [
        ssm.run_filter(seed, STUDY.model, STUDY.data, STUDY.params, filter=ssm.Bootstrap(1024))
        for seed in range(60)
    ]
    assert_mean([run.mean["X"] for run in runs], filtered @ X)
    assert_mean([run.sd["X"] ** 2 + run.mean["X"] ** 2 for run in runs], filtered @ X**2)
    exact = [(filtered.cumsum(axis=1) < level).sum(axis=1) for level in (0.025, 0.5, 0.975)]
    assert np.abs(np.median([run.quantiles["X"] for run in runs], axis=0) - exact).max() <= 1
    found = ssm.run_filter(
        0, STUDY.model, STUDY.data, STUDY.params, filter=ssm.Bootstrap(1024), paths=500
    )
    assert_mean(found.paths["X"], smoothed @ X)
    assert_mean(found.paths["X"] ** 2, smoothed @ X**2)
    assert found.loglik == pytest.approx(found.terms.sum(), abs=1e-3)
    assert found.to_frame()["X mean"].tolist() == found.mean["X"].tolist()


def test_other_times_and_paths_compile_nothing():
    posterior = posterior_of(ARRIVALS, ssm.Data([1, 2], {"n": [1, 2]}), k=[1.5, 2.0])
    first = posterior.predict(0, [1, 2, 3], paths=50)
    with compilations() as seen:
        second = posterior.predict(0, np.arange(1, 41), paths=333)
    assert not seen
    assert first.observations["n"].shape == (50, 3)
    assert (second.observations["n"][:, :2] == [1, 2]).all()
    assert_mean(second.observations["n"][:, 2:].mean(axis=1), 1.75)


@pytest.mark.slow
def test_predict_within_and_beyond_the_data():
    data, times = STUDY.data[:20], [0, 4.5, 10, 20, 23, 30]
    grid = np.union1d(data.times, times)
    seen = dict(zip(data.times, data["count"], strict=True))
    densities = [oracle.census(seen[t], X) if t in seen else 1 for t in grid]
    expected = 0
    for death in (0.08, 0.12):
        _, matrix, start = oracle.immigration_death(0.5, death)
        expected += (
            oracle.forward_backward(matrix, start, grid, densities)[2][np.isin(grid, times)] / 2
        )
    posterior = posterior_of(STUDY.model, data, immigration=[0.5] * 1000, death=[0.08, 0.12] * 500)
    found = posterior.predict(0, times, paths=1000)
    assert_mean(found.states["X"], expected @ X)
    assert_mean(found.states["X"] ** 2, expected @ X**2)
    assert_mean(found.observations["count"], expected @ np.where(X > 0, X, 0.25))


@pytest.mark.slow
def test_a_forecasts_incidence_windows_are_the_gaps_between_its_times():
    data = ssm.Data([1, 2, 3, 4], {"n": [2, 1, np.nan, 5]})
    posterior = posterior_of(ARRIVALS.replace(gaps={"n": "accumulate"}), data, k=[2.0])
    found = posterior.predict(0, [1.5, 2, 4, 6, 11], paths=1000)
    n = found.observations["n"]
    assert (n[:, 0] + n[:, 1] == 1).all()
    assert (n[:, 2] == 5).all()
    assert_mean(n[:, [0, 3, 4]], [0.5, 4, 10])
    np.testing.assert_array_equal(n[:, 1:], np.diff(found.states["X"]))
    assert_mean(posterior.predict(1, [7], paths=1000).observations["n"], 6)


def test_forecasts_take_dates():
    data = ssm.Data(["2024-01-02", "2024-01-03"], {"n": [2, 1]})
    found = posterior_of(ARRIVALS.replace(t0="2024-01-01"), data, k=[2.0]).predict(
        0, ["2024-01-06"], paths=1000
    )
    assert found.dated
    assert_mean(found.states["X"], 9)


def test_predict_shows_its_progress(monkeypatch):
    counts = []

    def update(bar, runs):
        counts.append(runs)
        bar.n += runs

    monkeypatch.setattr(tqdm, "update", update)
    data = ssm.Data([1, 2], {"n": [2, 1]})
    posterior_of(ARRIVALS, data, k=[2.0]).predict(0, [5], paths=1000, progress=True)
    assert sum(counts) == 1000
    assert len(counts) > 1


def test_states_are_nan_once_every_particle_has_died():
    found = ssm.run_filter(
        0, ARRIVALS, ssm.Data([1, 2, 3], {"n": [2, 500, 1]}), {"k": 2}, filter=ssm.Bootstrap(64)
    )
    assert found.loglik == -np.inf
    assert found.mean["X"][0] == pytest.approx(2)
    assert np.isnan(found.mean["X"][1:]).all()
    assert np.isnan(found.quantiles["X"][:, 1:]).all()
    assert (found.ess[1:] == 0).all()


@pytest.mark.thorough
# The odd data set is too hard for so small a filter. Its forecast counts like any other.
@pytest.mark.filterwarnings("ignore:The moves were stuck")
def test_forecast_intervals_cover_futures_drawn_from_the_prior():
    model = STUDY.model.replace(observe={"y": "Normal(X, 2)"})
    priors = {"immigration": dist.Gamma(4.0, 2.0), "death": dist.Gamma(4.0, 40.0)}
    generator, covered = np.random.default_rng(0), []
    for seed in range(200):
        truth = {"immigration": generator.gamma(4, 1 / 2), "death": generator.gamma(4, 1 / 40)}
        whole = ssm.simulate(seed, model, truth, [1, 2, 3, 4, 5, 15]).data()
        posterior = ssm.smc2(
            1000 + seed,
            model,
            whole[:5],
            priors,
            filter=ssm.Bootstrap(64),
            draws=400,
        )
        low, high = np.quantile(
            posterior.predict(seed, [15], paths=400).observations["y"], [0.05, 0.95]
        )
        covered.append(low < whole["y"][-1] < high)
    assert abs(np.mean(covered) - 0.9) < SIGMAS * stats.bernoulli(0.9).std() / np.sqrt(len(covered))
