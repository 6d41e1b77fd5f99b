"""`Twisted` against exact likelihoods, with its own plan and with spoilt ones.

Each model takes long to compile, so three of them share all the features.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import assert_unbiased
from leap_oracle import Outcomes
from scipy import integrate, stats
from tiers import slow_or_thorough

import jaxssm as ssm
from benchmarks.problems import london, seasons
from jaxssm.priors.joint import Priors
from jaxssm.runtime.arrays import choose_lanes
from jaxssm.runtime.random.streams import Seed

NAN = np.nan
REPEATS = 4096
PLANS = {"own": 0, "wrong": 1, "NaN": 2, "vast": 3}
each_plan = pytest.mark.parametrize("plan", ["own", "wrong", "NaN"])


@dataclasses.dataclass(frozen=True)
class Spoilt(ssm.Twisted):
    """The parameter `spoil` says which of `PLANS` it follows."""

    def planned(self, process, params, *rest):
        steered = super().planned(process, params, *rest)
        moves, worths, _ = plan = steered.plan
        wrong = plan._replace(
            moves=moves._replace(
                scores=0.1 - 0.3 * moves.scores,
                gain=-0.2 * moves.gain,
                narrowing=-0.3 * moves.narrowing,
            ),
            worths=worths._replace(slope=-0.3 * worths.slope, curvature=0 * worths.curvature),
        )
        spoil = params["spoil"][:, None]
        chosen = jax.tree.map(
            lambda a, b: jnp.where(spoil == 0, a, jnp.where(spoil == 1, b, NAN)), plan, wrong
        )
        vast = plan._replace(worths=worths._replace(slope=1e12 * worths.slope))
        return dataclasses.replace(steered, plan=choose_lanes(spoil == 3, vast, chosen))


def estimates(model, data, plan, **settings):
    params = {"spoil": PLANS[plan]}
    return ssm.loglik(0, model, data, params, filter=Spoilt(64), repeats=REPEATS, **settings)


RAIN = ssm.Data([0, 0.4, 3], {"rain": [1, 2, 0.5]})
GROUPS = ssm.ReactionModel(
    """
    0 -> A[g], rate = k[g] * rain + 0 * spoil, noise = 0.4
    seen[g]: A[g] -> 0, rate = 0.8, stages = 2
    A[g] -> 0, rate = 0.5 if t > 1.25 else 0.1
    """,
    dims={"g": ["a", "b"]},
    initial={"A": "Poisson(2 * k[g])"},
    observe={"y[g]": "NegativeBinomial(0.9 * seen[g] + 0.1, 30)"},
    gaps={"y": "accumulate"},
    params={"k": [1, 1.5]},
    covariates=RAIN,
    simulator=ssm.TauLeap(0.75, rule="exponential"),
)
COUNTS = {"y[a]": [0, NAN, 7], "y[b]": [3, 1, 6]}


@functools.cache
def group_loglik(k, counts):
    now = Outcomes(second=0, seen=0)
    now.draw("first", lambda _: stats.poisson(2 * k), 20)
    for begin, end in ((0, 0.4), (0.4, 1), (1, 1.25), (1.25, 2), (2, 2.5), (2.5, 3)):
        step, middle = end - begin, (begin + end) / 2
        death, shape = 0.5 if middle > 1.25 else 0.1, step / 0.4**2
        leaves = -np.expm1(-(1.6 + death) * step)
        on, dies = leaves * 1.6 / (1.6 + death), leaves * death / (1.6 + death)
        for here, there in (("second", "seen"), ("first", "second")):
            now.draw("n", lambda t, here=here, on=on: stats.binom(t[here], on), 30)
            now.set("n", **{here: f"{here} - n", there: f"{there} + n"})
            now.draw("n", lambda t, here=here, p=dies / (1 - on): stats.binom(t[here], p), 30)
            now.set("n", **{here: f"{here} - n"})
        mean = k * np.interp(middle, RAIN.times, RAIN["rain"]) * step
        now.draw("n", lambda _, a=shape, m=mean: stats.nbinom(a, a / (a + m)), 24)
        now.set("n", first="first + n")
        if end in (1, 2, 3) and not np.isnan(y := counts[end - 1]):
            now.weigh(lambda t, y=y: stats.nbinom.pmf(y, 30, 30 / (30.1 + 0.9 * t.seen)))
            now.set(seen="0 * seen")
    return now.loglik


@pytest.mark.slow
@each_plan
def test_dimensions_stages_noise_covariates_and_gaps(plan):
    exact = sum(map(group_loglik, (1, 1.5), map(tuple, COUNTS.values())))
    assert_unbiased(estimates(GROUPS, ssm.Data([1, 2, 3], COUNTS), plan), exact, precision=0.03)


@pytest.mark.slow
def test_a_panel():
    short = ssm.Data([1, 2], {"y[a]": [2, 0], "y[b]": [1, 4]})
    panel = ssm.Panel({"long": ssm.Data([1, 2, 3], COUNTS), "short": short})
    exact = group_loglik(1, (2, 0, NAN)) + group_loglik(1.5, (1, 4, NAN))
    assert_unbiased(estimates(GROUPS, panel, "own", by_unit=True)["short"], exact, precision=0.01)


# Each column's law, its density, and its values.
LAWS = {
    "Normal(I, 2)": (lambda y, t: stats.norm.pdf(y, t.I, 2), [4.2, NAN, NAN]),
    "Poisson(infection + 0.2)": (lambda y, t: stats.poisson.pmf(y, t.new + 0.2), [3, 4, 1]),
    "Binomial(S, 0.3)": (lambda y, t: stats.binom.pmf(y, t.S, 0.3), [NAN, 2, NAN]),
    "Bernoulli(S / 20)": (lambda y, t: stats.bernoulli.pmf(y, t.S / 20), [1, NAN, 0]),
    "Cauchy(I, 1)": (lambda y, t: stats.cauchy.pdf(y, t.I, 1), [NAN, 30, NAN]),
    "StudentT(3, I, 2)": (lambda y, t: stats.t.pdf(y, 3, t.I, 2), [NAN, NAN, 3]),
    "LogNormal(log(I + 1), 1)": (lambda y, t: stats.lognorm.pdf(y, 1, 0, t.I + 1), [5, NAN, NAN]),
    "Gamma(I + 1, 2)": (lambda y, t: stats.gamma.pdf(y, t.I + 1, 0, 0.5), [NAN, 3, NAN]),
    "BetaBinomial(I, 2, 2)": (lambda y, t: stats.betabinom.pmf(y, t.I, 2, 2), [NAN, NAN, 1]),
    "RoundedNormal(S, 3)": (
        lambda y, t: stats.norm.cdf(y + 0.5, t.S, 3) - stats.norm.cdf(y - 0.5, t.S, 3),
        [9, NAN, NAN],
    ),
    "S": (lambda y, t: y == t.S, [NAN, NAN, 4]),
    lambda x, p, t: dist.Laplace(1.0 * x["I"], 2.0): (
        lambda y, t: stats.laplace.pdf(y, t.I, 2),
        [NAN, 6, 2],
    ),
}
OUTBREAK = ssm.ReactionModel(
    "infection: S + I -> 2 I, rate = beta + 0 * spoil\nI -> 0, rate = 0.4",
    initial={"S": 12, "I": "Binomial(5, 0.5)"},
    observe={f"y{number}": law for number, law in enumerate(LAWS)},
    params={"beta": 0.08},
    events=[
        ssm.Event(1.5, {"I": "I + NegativeBinomial(1, 3)"}),
        ssm.Event("S < 7", {"I": "Binomial(I, 0.7)"}),
        ssm.Event(ssm.Every(1), {"beta": "beta / (1 + Bernoulli(0.3))"}),
    ],
    simulator=ssm.TauLeap(0.5, rule="linear"),
)
SEEN = ssm.Data([1, 2, 3], {f"y{n}": values for n, (_, values) in enumerate(LAWS.values())})


@functools.cache
def outbreak_loglik():
    now = Outcomes(S=12, beta=0.08, new=0)
    now.draw("I", lambda _: stats.binom(5, 0.5), 5)
    for end in np.arange(1, 7) / 2:
        now.draw("a", lambda t: stats.binom(t.S, np.minimum(t.beta * t.I / 2, 1)), 12)
        now.draw("b", lambda t: stats.binom(t.I, 0.2), 40)
        now.set("a", "b", S="S - a", I="I + a - b", new="new + a", cull="(S >= 7) & (S - a < 7)")
        if end == 1.5:
            now.draw("n", lambda _: stats.nbinom(3, 0.75), 16)
            now.set("n", I="I + n")
        now.draw("n", lambda t: stats.binom(t.I, 0.3 * t.cull), 40)
        now.set("n", "cull", I="I - n")
        if end % 1 == 0:
            now.draw("n", lambda _: stats.bernoulli(0.3), 1)
            now.set("n", beta="beta / (1 + n)")
            for density, values in LAWS.values():
                if not np.isnan(y := values[int(end) - 1]):
                    now.weigh(functools.partial(density, y))
            now.set(new="0 * new")
    return now.loglik


@pytest.mark.slow
# These steps are coarse, so that their outcomes can be listed.
@pytest.mark.filterwarnings("ignore:At these values, steps")
@each_plan
def test_events_and_every_observation_law(plan):
    assert_unbiased(estimates(OUTBREAK, SEEN, plan), outbreak_loglik(), precision=0.03)


# Arrivals at a constant rate are Gaussian under Langevin, and so is the log of R.
SMOOTH = ssm.ReactionModel(
    "0 -> X, rate = 400 + 0 * spoil",
    initial={"X": "Normal(1000, 50)"},
    observe={
        "x": "Normal(X, 3)",
        "r": "LogNormal(log(R), 0.05)",
        "n": "Poisson(w)",
        "v": "Normal(jump, 0.5)",
    },
    params={"R": 2, "w": 1, "jump": 0},
    events=[
        ssm.Event(
            ssm.Every(1),
            {"R": "LogNormal(log(R), 0.2)", "w": "Gamma(3, 0.5)", "jump": "StudentT(4, 0, 1)"},
        )
    ],
    simulator=ssm.Langevin(0.4),
)
DAYS = np.arange(1, 5)
MEASURED = ssm.Data(
    DAYS,
    {
        "x": [1480, 1850, 2290, 2700],
        "r": [2.5, 1.6, 1.0, 1.1],
        "n": [14, 2, NAN, 6],
        "v": [NAN, 2.5, NAN, NAN],
    },
)


def smooth_loglik():
    shared, gaussian = np.minimum.outer(DAYS, DAYS), stats.multivariate_normal.logpdf
    of_x = gaussian(MEASURED["x"], 1000 + 400 * DAYS, 2500 + 400 * shared + 9 * np.eye(4))
    logs = np.log(MEASURED["r"])
    of_r = gaussian(logs, np.full(4, np.log(2)), 0.04 * shared + 0.0025 * np.eye(4)) - logs.sum()
    of_v = integrate.quad(lambda v: stats.t.pdf(v, 4) * stats.norm.pdf(2.5, v, 0.5), -5, 10)[0]
    return of_x + of_r + np.log(of_v) + stats.nbinom.logpmf([14, 2, 6], 3, 1 / 3).sum()


@pytest.mark.parametrize("x64", slow_or_thorough([False, True]))
def test_langevin_and_continuous_draws(x64):
    with jax.enable_x64(x64):
        assert_unbiased(estimates(SMOOTH, MEASURED, "own"), smooth_loglik(), precision=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("plan", ["wrong", "NaN"])
def test_continuous_draws_under_a_spoilt_plan(plan):
    data = ssm.Data([1], {"x": [1420], "r": [2.2], "n": [NAN], "v": [NAN]})
    exact = stats.norm.logpdf(1420, 1400, 2909**0.5) + stats.lognorm.logpdf(2.2, 0.0425**0.5, 0, 2)
    assert_unbiased(estimates(SMOOTH, data, plan), exact, precision=0.03)


@pytest.mark.slow
def test_a_vast_psi_cannot_raise_the_estimate():
    # By Markov's inequality, an unbiased estimate is e^20 times too high once in 500 million runs.
    assert estimates(SMOOTH, MEASURED, "vast").max() < smooth_loglik() + 20


@pytest.mark.slow
def test_a_lockdown_needs_few_particles(reference):
    study = seasons.lockdown(reference)
    found = ssm.loglik(0, study.model, study.data, study.params, filter=ssm.Twisted(), repeats=256)
    assert found.var() < 0.05
    assert_unbiased(found, -893.27, exact_error=0.01)


@pytest.mark.thorough
def test_london_has_a_low_variance_and_no_nan(reference):
    data, covariates = london.tables(reference / "measles")
    model, priors = london.as_reactions(covariates), Priors(london.PRIORS)
    drawn = priors.values(priors.sample(Seed.of(0), 24))
    values = {name: np.r_[np.full(24, london.ESTIMATES[name]), a] for name, a in drawn.items()}
    found = ssm.loglik(0, model, data, values, filter=ssm.Twisted(256), batched=True)
    assert found[:24].var() < 1.5
    assert_unbiased(found[:24], -3801.7, precision=0.4, exact_error=0.6)
    assert not np.isnan(found).any()


@pytest.mark.parametrize("simulator", [ssm.Gillespie(), ssm.ODE()], ids=str)
def test_a_model_without_fixed_steps_is_refused(simulator):
    model = OUTBREAK.replace(simulator=simulator, events=[], observe={"y0": "Normal(I, 2)"})
    with pytest.raises(ssm.ModelError, match=r"TauLeap.*use Bootstrap"):
        ssm.loglik(0, model, SEEN, {"spoil": 0}, filter=ssm.Twisted())


def test_a_sampler_that_goes_by_rows_refuses_it():
    priors = {"spoil": dist.Normal(0, 1)}
    with pytest.raises(ssm.ModelError, match=r"one by one.*Bootstrap"):
        ssm.smc2(0, OUTBREAK, SEEN, priors, filter=ssm.Twisted())
