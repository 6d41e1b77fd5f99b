"""One-step-ahead checks, against exact predictions and on data from the model itself."""

import numpy as np
import pytest
from checks import SIGMAS, assert_mean
from scipy import stats

import jaxssm as ssm
from jaxssm.prediction.check import SAMPLES

MODEL = ssm.ReactionModel(
    "arrival: 0 -> X, rate = k\nX -> 0, rate = 0.3",
    initial={"X": 10},
    observe={"y": "Poisson(X)", "n": "arrival"},
)
TIMES, LEAST_P = np.arange(1, 251), 1e-4


def posterior_of(model, data, filter, **values):
    draws = {name: np.full((1, 1), value) for name, value in values.items()}
    return ssm.Posterior(
        "", draws, {"ess": 1, "warnings": []}, model=model, data=data, filter=filter
    )


def checked(data):
    return posterior_of(MODEL, data, ssm.Auxiliary(64), k=3.0).check(interval=0.8)


@pytest.mark.slow
def test_on_the_models_own_data_the_pits_are_uniform_and_the_intervals_cover():
    table = checked(ssm.simulate(1, MODEL, {"k": 3}, TIMES).data())
    for _, part in table.groupby("column"):
        assert stats.kstest(part["pit"], "uniform").pvalue > LEAST_P
        assert abs(part["pit"].autocorr()) < SIGMAS / np.sqrt(len(part))
        # A count's interval holds 80% only if it takes in part of each end.
        strictly, with_ends = (
            part["observed"].between(part["lower"], part["upper"], ends).mean()
            for ends in ("neither", "both")
        )
        error = SIGMAS * np.sqrt(0.8 * 0.2 / len(part))
        assert strictly - error < 0.8 < with_ends + error
    # The arrivals are Poisson(3), though the guided filter steers every particle onto them.
    arrivals, x = table.xs("n", level="column"), np.arange(40)
    mass = stats.poisson.pmf(arrivals["observed"], 3)
    assert (abs(np.exp(arrivals["log_score"]) - mass) < SIGMAS * np.sqrt(mass / SAMPLES)).all()
    crps = [((stats.poisson.cdf(x, 3) - (x >= n)) ** 2).sum() for n in arrivals["observed"]]
    assert_mean(arrivals["crps"] - crps, 0)


def test_overdispersion_and_a_row_that_cannot_be_explained_stand_out():
    wild = MODEL.replace(observe={"y": "NegativeBinomial(X, 2)", "n": "arrival"})
    data = ssm.simulate(1, wild, {"k": 3}, TIMES).data()
    pits = checked(data).xs("y", level="column")["pit"]
    assert stats.binomtest(int((abs(pits - 0.5) > 0.45).sum()), len(pits), 0.1).pvalue < LEAST_P
    data = ssm.simulate(1, MODEL, {"k": 3}, TIMES).data()
    y = np.where(TIMES == 100, 45, np.where(TIMES == 7, np.nan, data["y"]))
    table = checked(ssm.Data(TIMES, {"y": y, "n": data["n"]}))
    assert table["log_score"].idxmin() == (100, "y")
    assert table.loc[(100, "y"), "surprising"]
    assert table["surprising"].sum() <= 3
    assert (7, "y") not in table.index


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Kalman", "LinearNoise"])
def test_gaussian_filters_give_the_exact_predictions(kind):
    model = ssm.ReactionModel(
        "0 -> X, rate = k", initial={"X": 1000}, observe={"y": "Normal(X, 10)"}
    )
    if kind == "Kalman":
        model = ssm.LinearGaussianModel(
            initial_mean=1000,
            initial_covariance=0,
            transition_matrix=1,
            transition_offset=lambda p, dt: p["k"] * dt,
            transition_covariance=lambda p, dt: p["k"] * dt,
            observation_matrix=1,
            observation_covariance=100,
            columns="y",
        )
    data = ssm.Data([1, 2], {"y": [1110, 1190]})
    table = posterior_of(model, data, getattr(ssm, kind)(), k=100.0).check()
    law = stats.norm([1100, 1205], np.sqrt([200, 250]))
    assert (abs(table["pit"] - law.cdf(data["y"])) < SIGMAS * 0.5 / np.sqrt(SAMPLES)).all()
    assert (abs(table["log_score"] - law.logpdf(data["y"])) < SIGMAS / np.sqrt(SAMPLES)).all()
