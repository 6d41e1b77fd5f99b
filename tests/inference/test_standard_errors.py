"""What a `Fit` says of its maximum, against closed forms."""

import numpy as np
import pytest
from checks import compilations
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from tiers import slow_or_thorough

import jaxssm as ssm
from jaxssm.inference.mle import maximise
from jaxssm.inference.mle.bounds import Bounds
from jaxssm.inference.mle.correction import best_step, tilt_of

TIMES = np.arange(1, 21)


def exact(**observe):
    return ssm.ReactionModel(
        "X -> 0, rate = 0", initial={"X": 1}, observe=observe, simulator=ssm.ODE()
    )


@pytest.mark.parametrize(
    "unit", [1, *(pytest.param(u, marks=pytest.mark.slow) for u in (1e-4, 1e5))]
)
def test_a_regressions_covariance_is_its_closed_form(unit):
    y = unit * np.random.default_rng(0).normal(-3 + 0.5 * TIMES, 0.4)
    start, bounds = {"a": 0.0, "b": -1.0, "sd": 1.0}, {"sd": (1e-6, 1e6)}
    model = exact(y="Normal(a + b * t, sd)")
    fit = ssm.mle(0, model, ssm.Data(TIMES, {"y": y}), start, bounds=bounds)
    design = np.vander(TIMES, 2, increasing=True)
    line, (squares,) = np.linalg.lstsq(design, y)[:2]
    expected = np.diag([0, 0, squares / 20 / 40])
    expected[:2, :2] = squares / 20 * np.linalg.inv(design.T @ design)
    errors = np.sqrt(expected.diagonal())
    scale = np.outer(errors, errors)
    np.testing.assert_allclose(fit.covariance / scale, expected / scale, atol=0.02)
    table = fit.summary()
    np.testing.assert_allclose(
        table["estimate"] / errors, [*line, (squares / 20) ** 0.5] / errors, atol=0.02
    )
    np.testing.assert_allclose(table["standard_error"], errors, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("mean", ["a * b", "a + b", "a + 0 * b"])
def test_a_flat_direction_is_warned_of_and_leaves_the_other_errors_alone(mean):
    y = np.random.default_rng(0).normal(5, 0.4, 20)
    start = {"a": 1.0, "b": 2.0, "sd": 1.0}
    with pytest.warns(ssm.RunWarning, match="flat in a direction that involves .*'b'"):
        fit = ssm.mle(0, exact(y=f"Normal({mean}, sd)"), ssm.Data(TIMES, {"y": y}), start)
    errors = fit.summary()["standard_error"]
    assert errors["b"] == np.inf
    assert errors["a"] == (pytest.approx(y.std() / 20**0.5, rel=0.01) if "0" in mean else np.inf)
    assert errors["sd"] == pytest.approx(y.std() / 40**0.5, rel=0.02)


ARRIVALS = ssm.ReactionModel(
    "arrival: 0 -> X, rate = k",
    initial={"X": 0},
    observe={"y": "Binomial(arrival, 0.5)", "z": "Binomial(arrival, q)"},
    simulator=ssm.TauLeap(1, rule="linear"),
)
# A regression among 512 estimates with an sd of 1 leaves a standard error with this relative one.
NOISE = 0.5**0.5 / 512**0.5


@pytest.mark.parametrize(
    "settings",
    slow_or_thorough([{"proposal": "bootstrap", "particles": 500}, {"filter": ssm.Twisted(8)}]),
    ids=["IF2", "Twisted"],
)
def test_a_noisy_likelihoods_error_is_its_closed_form(settings):
    y = np.random.default_rng(0).poisson(10, 20)
    data = ssm.Data(TIMES, {"y": y, "z": np.full(20, np.nan)})
    fit = ssm.mle(0, ARRIVALS, data, {"k": 15.0}, fixed={"q": 0.5}, starts=2, **settings)
    assert fit.standard_error > 0
    # The counts are Poisson with the mean k / 2.
    expected = 2 * (y.mean() / 20) ** 0.5
    assert fit.summary().loc["k", "standard_error"] == pytest.approx(expected, rel=4 * NOISE)


@pytest.mark.slow
def test_a_long_series_takes_its_curvature_from_laplace_and_its_level_from_the_filter(monkeypatch):
    monkeypatch.setattr(maximise, "_DEAR_PLAN", 0)
    y = np.random.default_rng(0).poisson(10, 20)
    data = ssm.Data(TIMES, {"y": y, "z": np.full(20, np.nan)})
    fit = ssm.mle(0, ARRIVALS, data, {"k": 15.0}, fixed={"q": 0.5}, filter=ssm.Twisted(8))
    (estimate, error, _), expected = fit.summary().loc["k"], 2 * (y.mean() / 20) ** 0.5
    assert abs(estimate - 2 * y.mean()) < expected / 4
    assert error == pytest.approx(expected, rel=0.1)
    level = stats.poisson.logpmf(y, estimate / 2).sum()
    assert abs(fit.loglik - level) < 4.5 * fit.standard_error < 0.5


@pytest.mark.parametrize(("bend", "is_linear"), [(0, True), (0.5, False)])
def test_a_discrepancys_slope_is_found_and_its_curvature_is_noticed(bend, is_linear):
    generator, slope = np.random.default_rng(0), np.array([1, -0.5, 0])
    scores = generator.standard_normal((64, 3))
    ahead, behind = (
        4 + z @ slope + bend * z[:, 0] ** 2 + generator.normal(0, 0.5, 64)
        for z in (scores, -scores)
    )
    found = tilt_of(scores, ahead, behind)
    np.testing.assert_allclose(found.slope, slope, atol=4.5 * 0.5 / 128**0.5)
    assert found.is_linear == is_linear


def test_a_correction_is_taken_whole_unless_it_would_leave_a_curved_ridge():
    def peak(z):
        return -(z**2).sum(axis=1) / 2

    def ridge(z):
        return -(z[:, 0] ** 2 + (z[:, 1] - 3 * z[:, 0] ** 2) ** 2) / 2

    slope = np.array([2.0, 0])
    np.testing.assert_allclose(best_step(peak, slope), slope)
    assert ridge(slope[None]) + slope @ slope < -50
    step = best_step(ridge, slope)
    assert ridge(step[None]) + step @ slope > 0.5


@pytest.mark.slow
def test_a_panels_errors_are_by_unit_and_one_unit_may_be_at_its_bound():
    rows = np.random.default_rng(0).normal([[2], [5], [-1]], 0.5, (3, 20))
    panel = ssm.Panel(
        {name: ssm.Data(TIMES, {"y": y}) for name, y in zip("abc", rows, strict=True)}
    )
    start = {"m": ssm.Each(1.0), "sd": 1.0}
    table = ssm.mle(0, exact(y="Normal(m, sd)"), panel, start, bounds={"m": (0, None)}).summary()
    assert table["at_bound"].to_dict() == {"m[a]": False, "m[b]": False, "m[c]": True, "sd": False}
    sd = np.mean((rows - rows.mean(axis=1, keepdims=True).clip(0)) ** 2) ** 0.5
    expected = sd / np.sqrt([20, 20, np.nan, 120])
    np.testing.assert_allclose(table["standard_error"], expected, rtol=0.02)


def test_starts_over_the_bounds_find_a_far_maximum_and_a_second_fit_compiles_nothing():
    # The mean is right only near k = 1000, and half right near k = 0.01.
    model = exact(y="Normal(exp(-log(k / 1000)^2 / 2) + 0.5 * exp(-log(k / 0.01)^2 / 2), 0.1)")
    problem = model, ssm.Data([1, 2], {"y": [1.2, 1.1]})
    bounds = {"k": (1e-4, 1e5)}
    fit = ssm.mle(0, *problem, {"k": 0.02}, bounds=bounds)
    assert fit.params["k"] == pytest.approx(1000, rel=0.02)
    assert fit.starts["k"][0] == pytest.approx(0.01, rel=0.02)
    assert fit.reached == np.isclose(fit.starts["k"], 1000, rtol=0.1).sum() < len(fit.starts)
    assert f"{fit.reached} of {len(fit.starts)} starts" in repr(fit)
    with compilations() as compiled:
        ssm.mle(1, *problem, {"k": 0.03}, bounds=bounds)
    assert not compiled


@given(st.floats(-8, 4), st.floats(0.1, 12), st.floats(0.01, 0.99), st.integers(2, 30))
def test_starts_keep_the_first_and_fill_every_stratum(low, decades, share, count):
    start = 10 ** (low + share * decades)
    space = Bounds({"k": start, "x": 0.0}, {"k": (10**low, 10 ** (low + decades)), "x": (-1, 3)})
    values = space.values(space.origins(np.random.default_rng(0), count))
    assert (values["k"][0], values["x"][0]) == pytest.approx((start, 0))
    for shares in ((np.log10(values["k"]) - low) / decades, (values["x"] + 1) / 4):
        assert sorted((shares[1:] * (count - 1)).astype(int)) == list(range(count - 1))
