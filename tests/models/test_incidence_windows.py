"""A window far longer than the usual one is flagged, and the cures that it names work."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxssm as ssm

MODEL = ssm.ReactionModel(
    "arrive: 0 -> X, rate = k",
    initial={"X": 0},
    observe={"cases": "Poisson(arrive)"},
    simulator=ssm.ODE(),
)


def loglik(times, cases=10, **settings):
    data = ssm.Data(times, {"cases": np.broadcast_to(cases, len(times))})
    return ssm.loglik(0, MODEL.replace(**settings), data, {"k": 10})


def test_an_early_start():
    with pytest.warns(ssm.RunWarning, match=r"first window.*101 times the usual 1.*move t0"):
        loglik(range(1, 11), t0=-100)
    cured = loglik(range(11), [np.nan] + [10] * 10, t0=-100, gaps={"cases": "reset"})
    assert cured == pytest.approx(10 * stats.poisson.logpmf(10, 10), abs=1e-3)


def test_absent_rows():
    times = [1, 2, 3, 4, 12, 13, 20]
    with pytest.warns(ssm.RunWarning, match=r"row 5 .* 8 times the usual 1 \(2 such.*accumulate"):
        loglik(times)
    assert np.isfinite(loglik(times, gaps={"cases": "accumulate"}))


@pytest.mark.parametrize("times", [[1, 2, 3, 4, 5, 8, 9], [0.1, 0.5, 0.7, 2, 7, 7.9], [7]])
def test_weekends_and_irregular_rows_pass(times):
    assert np.isfinite(loglik(times))


@pytest.mark.slow
def test_a_sampler_keeps_the_warning_and_a_late_forecast_gets_its_own():
    data = ssm.Data([1, 2, 3], {"cases": [10] * 3})
    model = MODEL.replace(t0=-9, simulator=ssm.Gillespie())
    with pytest.warns(ssm.RunWarning, match="first window") as caught:
        posterior = ssm.importance(
            0, model, data, {"k": dist.Uniform(1, 4)}, filter=ssm.Bootstrap(16), draws=500
        )
    assert posterior.diagnostics["warnings"] == [str(warning.message) for warning in caught]
    for times in ([30], [30, 31, 32]):
        with pytest.warns(ssm.RunWarning, match=r"since the last row.*27 times the usual 1"):
            posterior.predict(0, times, paths=4)
    assert posterior.predict(0, [10, 17, 24], paths=4).complete.all()


def test_a_simulation_that_starts_late():
    with pytest.warns(ssm.RunWarning, match=r"since t0, a window 50 times"):
        ssm.simulate(0, MODEL.replace(t0=0), {"k": 1}, [50, 51, 52])
