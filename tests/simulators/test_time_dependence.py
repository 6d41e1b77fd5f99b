"""Hazards that depend on time, covariates and events."""

import re

import jax
import numpy as np
import pytest
from scipy import integrate
from simulators.test_simulators import STOCHASTIC, assert_mean, assert_variance, each, run

import jaxssm as ssm
from jaxssm import Event
from jaxssm.simulators.gillespie.thinning import Thinning

SEASONAL = ssm.ReactionModel(
    """
    0 -> X, hazard = base * (1 + swing * sin(2 * pi * t))
    Y -> 0, rate = 0.5 + 0.5 * cos(3 * t)
    0 -> Z, hazard = 500 * exp(-((t - 2.2) / 0.01)^2)
    """,
    initial={"X": 0, "Y": 60, "Z": 0},
    params={"base": 12, "swing": 1},
)


@pytest.mark.parametrize("times", [[0.2, 0.5, 0.75, 1.9, 2.3, 4.4], [4.4]])
def test_thinning_matches_the_exact_integrals(times):
    found, t = run("Gillespie", times, SEASONAL), np.array(times)
    arrivals = 12 * (t + (1 - np.cos(2 * np.pi * t)) / (2 * np.pi))
    assert_mean(found["X"], arrivals)
    assert_variance(found["X"], arrivals)
    survival = np.exp(-t / 2 - np.sin(3 * t) / 6)
    assert_mean(found["Y"], 60 * survival)
    assert_variance(found["Y"], 60 * survival * (1 - survival))
    assert_mean(found["Z"], 5 * np.sqrt(np.pi) * (t > 2.2))


def test_thinning_reports_a_hazard_that_dips_below_zero():
    with pytest.raises(ssm.ModelError, match="reaction '0 -> X'"):
        run("Gillespie", [3], SEASONAL, swing=1.2)


def test_only_a_model_that_needs_thinning_is_lowered_with_it(monkeypatch):
    step = Thinning.step
    monkeypatch.setattr(Thinning, "step", jax.named_call(step, name="thinned_pass"))

    def thins(law, **settings):
        model = ssm.ReactionModel(f"Only -> 0, rate = {law}", initial={"Only": 5}, **settings)
        paths = jax.jit(lambda k: ssm.simulate(0, model, {"k": k}, [1]).states)
        return "thinned_pass" in paths.lower(1.0).as_text(debug_info=True)

    assert thins("k * t")
    assert not thins("k")
    assert not thins("k", observe={"y": "Normal(Only * t, rain)"}, covariates=RAIN)


# Covariates

RAIN = ssm.Data([0, 0.4, 2.25, 2.3, 2.35, 6], {"rain": [10, 50, 0, 400, 0, 73]})
WET = ssm.ReactionModel(
    "0 -> X, rate = rain\n 0 -> Y, hazard = 100 if rain > 20 else 0",
    initial={"X": 0, "Y": 0},
    observe={"seen": "rain"},
    covariates=RAIN,
)


@each(slow=["TauLeap", "ODE"])
def test_covariates_are_linear_between_knots_that_fall_between_rows(name):
    times = [0, 1, 2.3, 3.7, 5]
    found = run(name, times, WET)
    fine = np.linspace(0, 5, 1_000_001)
    rain = np.interp(fine, RAIN.times, RAIN["rain"])
    for key, hazard in {"X": rain, "Y": 100 * (rain > 20)}.items():
        integral = integrate.cumulative_trapezoid(hazard, fine, initial=0)
        assert_mean(found[key], np.interp(times, fine, integral))
    np.testing.assert_allclose(found["seen"][0], np.interp(times, fine, rain), rtol=1e-5)


def test_a_covariate_table_that_is_too_short_is_refused():
    with pytest.raises(ssm.DataError, match=r"'rain' is known from t = 0 to 6.*to 7"):
        ssm.simulate(0, WET, {}, [1, 7])
    with pytest.raises(ssm.DataError, match="needed from t = -1"):
        ssm.simulate(0, WET.replace(t0=-1), {}, [1])


# Events

TIMED = ssm.ReactionModel(
    "0 -> X, rate = flow\n Y -> 0, rate = decay",
    initial={"X": 0, "Y": 0, "Doses": 0, "Start": 0, "Never": 0, "Dated": 0, "Copy": 0},
    t0="2024-03-01",
    params={"flow": 40, "decay": 0, "when": 1.3, "due": 0.5, "gap": 100, "dose": 50},
    events=[
        Event(0, {"Start": 7}),
        Event("t >= 0", {"Never": 1}, at_start=False),
        Event("2024-03-03", {"Dated": 3, "Copy": "Dated + 1"}),
        Event("t >= when", {"flow": "flow * 3"}),
        Event("t >= due", {"Y": "Y + dose", "Doses": "Doses + 1", "due": "due + gap"}),
    ],
)


@each(slow=["Gillespie", "TauLeap", "Langevin", "ODE"])
def test_an_event_at_t0_or_at_a_rows_time_precedes_the_row(name):
    found = run(name, [0, 0.499, 0.5, 1.999, 2, 3], TIMED)
    assert (found["Start"] == 7).all()
    assert not found["Never"].any()
    assert (found["Y"] == [0, 0, 50, 50, 50, 50]).all()
    assert (found["Dated"] == [0, 0, 0, 0, 3, 3]).all()
    # Every value is worked out before any is set.
    assert (found["Copy"] == [0, 0, 0, 0, 1, 1]).all()


@each(slow=["Langevin"])
@pytest.mark.parametrize("when", [0, 1.3, 2, 9])
def test_an_event_changes_a_parameter_at_a_time_that_is_a_parameter(name, when):
    times = np.array([0.7, 2, 4.1])
    found = run(name, times, TIMED, when=when)
    assert_mean(found["X"], 40 * times + 80 * np.maximum(times - when, 0))


@each(slow=["Langevin"])
def test_an_event_can_set_its_own_next_time(name):
    decay = 0 if name == "Langevin" else 0.2
    found = run(name, [0.1, 3.3, 9], TIMED, gap=0.75, decay=decay)
    assert (found["Doses"] == [0, 4, 12]).all()
    assert_mean(found["Y"][:, -1], 50 * np.exp(-decay * (8.5 - 0.75 * np.arange(12))).sum())


@each(slow=["Langevin"])
def test_an_event_that_sets_a_negative_amount_is_a_fault(name):
    with pytest.raises(ssm.ModelError, match="event at 't >= due'"):
        run(name, [1], TIMED, dose=-1)


def test_an_ode_says_when_an_event_repeats_too_often():
    with pytest.warns(ssm.RunWarning, match="repeats of an event"):
        run("ODE", [9], TIMED, gap=0.01)


WATCHED = ssm.ReactionModel(
    "arrive: 0 -> X, rate = flow",
    initial={"X": 0, "Culls": 0, "Taken": 0, "Alarm": 0, "Loop": 0},
    observe={"arrived": "arrive"},
    params={"flow": 3, "loop": 0},
    events=[
        # Listed before the event that sets it off.
        Event("Culls >= 2", {"Alarm": "Alarm + 1"}),
        Event("X >= 10", {"X": 0, "Taken": "Taken + X", "Culls": "Culls + 1"}),
        Event("Loop < loop", {"Loop": 2}),
        Event("Loop > 1", {"Loop": 0}),
    ],
)


@each(STOCHASTIC, slow=["TauLeap"])
def test_a_condition_fires_each_time_it_turns_true_and_sets_off_others(name):
    found = run(name, [5, 7, 9, 30], WATCHED)
    assert found["X"].max() < 10
    assert found["Culls"][:, -1].min() >= 3
    np.testing.assert_array_equal(found["Alarm"], found["Culls"] >= 2)
    assert_mean((found["X"] + found["Taken"])[:, -1], 90)
    if name == "Gillespie":
        np.testing.assert_array_equal(found["Culls"], found["arrived"].cumsum(axis=1) // 10)


@each(STOCHASTIC, slow=["TauLeap"])
def test_events_that_set_each_other_off_without_end_are_a_fault(name):
    with pytest.raises(ssm.ModelError, match="keeps setting itself off"):
        run(name, [1, 2, 3, 4], WATCHED, loop=1)


def test_an_ode_refuses_a_condition_on_the_state():
    with pytest.raises(ssm.ModelError, match=r"watches 'Culls'.*Langevin\(dt\)"):
        WATCHED.replace(simulator=ssm.ODE())


@pytest.mark.slow
def test_an_ode_is_differentiable_through_an_event_and_a_covariate():
    model = ssm.ReactionModel(
        "0 -> X, rate = k * rain",
        initial={"X": 0},
        observe={"y": "Normal(X, 1)"},
        covariates=RAIN,
        events=[Event("t >= when", {"k": "k * factor"})],
        simulator=ssm.ODE(),
    )
    data = ssm.Data([0.4, 2], {"y": [0, np.nan]})
    found = jax.grad(lambda p: ssm.loglik(0, model, data, p))(
        {"k": 1.0, "when": 0.2, "factor": 2.0}
    )
    # The rain adds up to 4 before the event, when it is 30, and to 8 after it. So X is 20.
    expected = {"k": -20 * 20, "when": 20 * 30, "factor": -20 * 8}
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (lambda: Event(1, {"X": 0}), "must be a list"),
        (lambda: [(1, {"X": 0})], "must be a list"),
        (lambda: [Event(1, {})], "must be a dict"),
        (lambda: [Event(1, {"x": 0})], "Did you mean 'X'?"),
        (lambda: [Event(1, {"rain": 0})], "no species"),
        (lambda: [Event(1, {"X": None})], "a number or an expression"),
        (lambda: [Event(-1, {"X": 0})], "before the model's start"),
        (lambda: [Event(None, {"X": 0})], "a time or a condition"),
        (lambda: [Event("start", {"X": 0})], "'t >= start'"),
        (lambda: [Event("sin(t) > 0", {"X": 0})], "compared with a value"),
        (lambda: [Event("rain > 3", {"X": 0})], "uses the covariate"),
        (lambda: [Event("2024-03-03", {"X": 0})], "t0="),
    ],
)
def test_a_bad_event_is_refused(events, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        WET.replace(events=events())
