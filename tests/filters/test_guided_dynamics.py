"""`Auxiliary` on leaps, and on models with `t`, covariates or events, against exact answers."""

import jax
import numpy as np
import pytest
from checks import assert_unbiased
from scipy import integrate, stats
from tiers import slow_or_thorough

import jaxssm as ssm

X = np.arange(121)
TIMES = np.arange(1.0, 9)
RAIN = ssm.Data([0, 0.4, 2.5, 2.7, 6.2, 8], {"rain": [1, 2, 0.5, 1.5, 1, 2]})
SEEN = [15, 21, 13, 19, 11, 17, 12, 19]


def rain(t):
    return np.interp(t, RAIN.times, RAIN["rain"])


# The model's settings, and the rate of arrivals at time t. Each individual leaves at the rate 0.5.
CASES = {
    "steady": ({"rate": "8"}, lambda t: 8),
    "t": ({"rate": "8 + 4 * sin(2 * t)"}, lambda t: 8 + 4 * np.sin(2 * t)),
    "covariate": ({"rate": "6 * rain", "covariates": RAIN}, lambda t: 6 * rain(t)),
    "events": (
        {
            "rate": "k",
            "params": {"k": 10},
            "events": [ssm.Event(2.5, {"k": 7}), ssm.Event(3.5, {"X": "X + 4"})],
        },
        lambda t: 10 if t < 2.5 else 7,
    ),
}


def model(case, law, simulator):
    settings = dict(CASES[case][0])
    reactions = f"arrival: 0 -> X, rate = {settings.pop('rate')}\nX -> 0, rate = 0.5"
    return ssm.ReactionModel(
        reactions, initial={"X": 12}, observe={"y": law}, simulator=simulator, **settings
    )


def move(case, begin, end, leap):
    """Survivors are binomial and newcomers Poisson, both in a leap and in continuous time."""
    rate = CASES[case][1]
    if leap:
        arrivals = rate((begin + end) / 2) * (end - begin)
    else:
        arrivals = integrate.quad(lambda t: rate(t) * np.exp((t - end) / 2), begin, end)[0]
    survive = stats.binom.pmf(X, X[:, None], np.exp((begin - end) / 2))
    pulse = 4 * (case == "events" and end == 3.5)
    return survive @ stats.poisson.pmf(X - X[:, None] - pulse, arrivals)


def exact_loglik(case, density, dt=None):
    breaks = {"covariate": RAIN.times, "events": [2.5, 3.5]}.get(case, [])
    cuts, now, loglik = np.union1d(np.r_[0, TIMES], breaks), (X == 12) * 1.0, 0
    for begin, end in zip(cuts[:-1], cuts[1:], strict=True):  # noqa: RUF007
        edges = np.linspace(begin, end, int(np.ceil((end - begin) / (dt or 1) - 1e-3)) + 1)
        for a, b in zip(edges[:-1], edges[1:], strict=True):  # noqa: RUF007
            now = now @ move(case, a, b, leap=bool(dt))
        if end in TIMES:
            now = now * density(SEEN[int(end) - 1], X)
            loglik, now = loglik + np.log(now.sum()), now / now.sum()
    return loglik


LAWS = {"Normal(X, 0.4)": lambda y, x: stats.norm.pdf(y, x, 0.4), "X": np.equal}


@pytest.mark.parametrize(
    ("case", "law", "dt", "proposal"),
    slow_or_thorough(
        [
            ("covariate", "X", None, "linear"),
            ("events", "Normal(X, 0.4)", 0.1, "linear"),
            ("t", "Normal(X, 0.4)", None, "linear"),
            ("events", "X", None, "ratio"),
            ("steady", "X", 0.1, "linear"),
            ("covariate", "Normal(X, 0.4)", 0.1, "ratio"),
        ],
        lambda number: number < 2,
    ),
)
def test_guiding_is_unbiased_and_cuts_the_variance(case, law, dt, proposal):
    simulator = ssm.TauLeap(dt, "exponential") if dt else ssm.Gillespie()
    problem = model(case, law, simulator), ssm.Data(TIMES, {"y": SEEN})
    guided, blind = (
        ssm.loglik(0, *problem, filter=filter, repeats=1000)
        for filter in (ssm.Auxiliary(256, proposal), ssm.Bootstrap(256))
    )
    exact = exact_loglik(case, LAWS[law], dt)
    assert_unbiased(guided, exact, precision=0.025)
    # Leaving out the blind filter's deaths can only flatter it.
    assert 3 * guided.var() < blind[np.isfinite(blind)].var()


@pytest.mark.parametrize("simulator", [ssm.Gillespie(), ssm.TauLeap(0.25, "exponential")], ids=repr)
def test_exact_incidence_under_a_hazard_that_varies(simulator):
    # At the count seen the guide forbids the reaction, but must keep its rejected candidates.
    counts, means = [2, 0, 5, 1], np.diff(0.3 * np.arange(5) ** 2)
    arrivals = ssm.ReactionModel(
        "arrival: 0 -> X, rate = 0.6 * t",
        initial={"X": 0},
        observe={"n": "arrival"},
        simulator=simulator,
    )
    data = ssm.Data([1, 2, 3, 4], {"n": counts})
    estimates = ssm.loglik(0, arrivals, data, filter=ssm.Auxiliary(64), repeats=4000)
    assert_unbiased(estimates, stats.poisson.logpmf(counts, means).sum(), precision=0.015)


@pytest.mark.parametrize("x64", slow_or_thorough([False, True]))
def test_guided_leaps_among_a_million(x64):
    # Two exits compete. What one takes in a row is binomial, whatever the step.
    leaving = ssm.ReactionModel(
        "A -> B, rate = 0.02\nseen: A -> C, rate = 0.01",
        initial={"A": 10**6, "B": 0, "C": 0},
        observe={"y": "Normal(seen, 20)"},
        simulator=ssm.TauLeap(0.1, "exponential"),
    )
    counts = np.arange(9000, 11_000)
    law = stats.binom.pmf(counts, 10**6, -np.expm1(-0.03) / 3)
    exact = np.log(law @ stats.norm.pdf(10_000, counts, 20))
    with jax.enable_x64(x64):
        estimates = ssm.loglik(
            0, leaving, ssm.Data([1], {"y": [10_000]}), filter=ssm.Auxiliary(64), repeats=1000
        )
    assert_unbiased(estimates, exact, precision=0.025)
