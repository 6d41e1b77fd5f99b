"""Scenarios and prior predictions, against the closed forms of a birth-death process."""

import chex
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import assert_mean

import jaxssm as ssm

MODEL = ssm.ReactionModel(
    "birth: X -> 2 X, rate = b\nX -> 0, rate = d",
    initial={"X": 30},
    observe={"x": "X", "births": "Poisson(birth)"},
    params={"d": 0.2},
)
DATA = ssm.Data([1, 2, 3], {"x": [33, 35, 41], "births": [np.nan] * 3})
TIMES, PATHS = [1, 2, 3, 4, 6], 1500


def posterior_of(model=MODEL):
    draws, diagnostics = {"b": np.array([[0.25, 0.35]])}, {"ess": 2, "warnings": []}
    return ssm.Posterior("", draws, diagnostics, model=model, data=DATA, filter=ssm.Bootstrap(128))


@pytest.fixture(scope="module")
def plain():
    return posterior_of().predict(0, TIMES, paths=PATHS)


def test_a_change_in_the_future_pairs_with_the_forecast(plain):
    found = posterior_of().predict(0, TIMES, events=[ssm.Event(4.5, {"b": "b / 5"})], paths=PATHS)
    b = found.params["b"]
    assert_mean(found.states["X"][:, -1] / np.exp(1.5 * (b - 0.2) + 1.5 * (b / 5 - 0.2)), 41)
    np.testing.assert_allclose(found.states["b"], np.outer(b, [1, 1, 1, 1, 0.2]), rtol=1e-6)
    averted = plain - found
    assert not averted.states["X"][:, :4].any()
    assert not averted.observations["births"][:, :4].any()
    births = (
        41
        * np.exp(1.5 * (b - 0.2))
        * sum(sign * r * np.expm1(1.5 * (r - 0.2)) / (r - 0.2) for sign, r in ((1, b), (-1, b / 5)))
    )
    assert_mean(averted.observations["births"].sum(axis=1) - births, 0)
    assert averted.totals().loc["births", "mean"] == pytest.approx(
        averted.observations["births"].sum(1).mean()
    )


@pytest.mark.slow
@pytest.mark.parametrize("when", [0, 2, 1.5])
def test_a_change_in_the_past_leaves_the_later_rows_unseen(plain, when):
    times = np.union1d(TIMES, [when])
    found = posterior_of().predict(0, times, events=[ssm.Event(when, {"b": "b / 5"})], paths=PATHS)
    x, b = found.states["X"], found.params["b"]
    then = x[:, times == when][:, 0]
    assert_mean(
        x[:, times > when]
        - then[:, None] * np.exp(np.outer(b / 5 - 0.2, times[times > when] - when)),
        0,
    )
    for time, seen in zip([0, *DATA.times], [30, *DATA["x"]], strict=True):
        assert time > when or (x[:, times == time] == seen).all()
    if when == 1.5:
        # Up to the event the path is a bridge, which the row after it still holds close.
        assert then.std() < 0.85 * np.sqrt(33 * 0.5 * 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("when", [0.5, 2.75])
def test_a_change_between_two_rows_shares_the_past_and_starts_from_the_bridge(when):
    # Only arrivals change X, so given the rows they fall uniformly between them.
    model = ssm.ReactionModel(
        "0 -> X, rate = 20 * b\n0 -> hidden, rate = 5",
        initial={"X": 30, "hidden": 0},
        observe={"x": "X"},
    )
    posterior = posterior_of(model)
    plain = posterior.predict(0, TIMES, paths=500)
    found = posterior.predict(0, TIMES, events=[ssm.Event(when, {"b": 0})], paths=500)
    before = np.less(TIMES, when)
    assert not (plain - found).states["hidden"][:, before].any()
    assert_mean(found.states["X"][:, -1], np.interp(when, [0, *DATA.times], [30, *DATA["x"]]))
    assert_mean(np.diff(found.states["hidden"]), 5 * np.diff(TIMES))
    assert (np.diff(found.states["hidden"]) >= 0).all()


def test_an_empty_scenario_is_the_plain_forecast(plain):
    found = posterior_of().predict(0, TIMES, events=[], paths=PATHS)
    chex.assert_trees_all_equal(
        (found.states, found.observations), (plain.states, plain.observations)
    )
    assert_mean(plain.states["X"][:, -1] / np.exp(3 * (plain.params["b"] - 0.2)), 41)


@pytest.mark.slow
def test_repeats_and_conditions_in_a_model_that_leaps():
    posterior = posterior_of(MODEL.replace(simulator=ssm.TauLeap(0.25, "exponential")))
    halving = [ssm.Event(ssm.Every(1, start=2), {"X": "Binomial(X, 0.5)"})]
    found = posterior.predict(0, [1, 2, 3], events=halving, paths=PATHS)
    growth = (found.params["b"] / 4 + np.exp(-0.05)) ** 4
    assert_mean(
        found.states["X"] / np.transpose([growth**0, growth**0, growth]), [33, 35 / 2, 35 / 4]
    )
    capped = posterior.predict(0, [3, 4.1, 9], events=[ssm.Event("X > 45", {"b": 0})], paths=PATHS)
    assert (capped.states["X"][:, 0] == 41).all()
    assert (capped.states["X"][capped.states["b"] > 0] <= 50).all()
    assert (capped.states["b"][:, -1] == 0).mean() > 0.5


def test_mistakes_are_refused(plain):
    with pytest.raises(ssm.ModelError, match="sets 'c', which is no species"):
        posterior_of().predict(0, events=[ssm.Event(2, {"c": 0})])
    with pytest.raises(ssm.ModelError, match="list of Event"):
        posterior_of().predict(0, events={"b": 0})
    with pytest.raises(ssm.ModelError, match="do not pair up"):
        plain - posterior_of().predict(1, TIMES, paths=PATHS)


def test_each_prior_path_has_its_own_draw():
    priors = {"scale": dist.Uniform(0.1, 0.4), "b": lambda p: dist.Gamma(4, 4 / p["scale"])}
    found = ssm.simulate(0, MODEL, priors, [1, 2], paths=4000)
    b, scale = found.params["b"], found.params["scale"]
    assert_mean(np.transpose([scale, b / scale, (b / scale - 1) ** 2]), [0.25, 1, 0.25])
    assert_mean(found.states["X"] / np.exp(np.outer(b - 0.2, [1, 2])), 30)
    assert [ax.get_ylabel() for ax in found.plot(data=DATA).flat] == ["x", "births"]
