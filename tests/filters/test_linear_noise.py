"""`LinearNoise` against closed forms, particle filters and differences."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import SIGMAS, assert_mean, assert_moments, assert_unbiased
from scipy import stats
from scipy.linalg import expm
from tiers import slow_or_thorough

import jaxssm as ssm

NAN, LNA = np.nan, ssm.LinearNoise()
CHAIN = ssm.ReactionModel(
    "0 -> A, rate = k\nmove: A -> B, rate = 0.7\nA -> 0, rate = 0.3\nB -> 0, rate = 0.2\nS = A + B",
    initial={"A": "Binomial(800, 0.5)", "B": 100},
    observe={"y": "Normal(B, 4)", "n": "Normal(0.5 * move, 3)"},
    params={"k": 200},
    gaps={"n": "accumulate"},
)
DATA = ssm.Data([0.5, 2, 2.5, 4], {"y": [205, NAN, 440, 530], "n": [60, NAN, 160, 105]})
SEIR = ssm.ReactionModel(
    """
    S + I -> E + I, rate = beta / 1e6
    onset: E -> I, rate = 0.25, stages = 2
    I -> R, rate = 0.2
    """,
    initial={"S": 999_000, "E": 500, "I": 500, "R": 0},
    observe={"cases": "NegativeBinomial(0.3 * onset, 50)"},
    simulator=ssm.TauLeap(0.5, "exponential"),
)


def chain_by_kalman():
    """The moment equations of (A, B, move) are linear, so one matrix exponential solves them."""
    changes = np.array([[1, 0, 0], [-1, 1, 1], [-1, 0, 0], [0, -1, 0]]).T
    # The hazards are these multiples of (1, A, B, move).
    hazards = np.array([[200, 0, 0, 0], [0, 0.7, 0, 0], [0, 0.3, 0, 0], [0, 0, 0.2, 0]])
    system, slopes = np.zeros((13, 13)), changes @ hazards[:, 1:]
    system[1:4, :4] = changes @ hazards
    system[4:, :4] = np.einsum("ir,jr,rk->ijk", changes, changes, hazards).reshape(9, 4)
    system[4:, 4:] = np.kron(slopes, np.eye(3)) + np.kron(np.eye(3), slopes)
    mean, covariance, loglik, found = np.array([400.0, 100, 0]), np.diag([200.0, 0, 0]), 0, []
    for gap, y, n in zip(np.diff(DATA.times, prepend=0), DATA["y"], DATA["n"], strict=True):
        moved = expm(system * gap) @ np.r_[1, mean, covariance.ravel()]
        mean, covariance = moved[1:4], moved[4:].reshape(3, 3)
        if not np.isnan(y):
            seen = np.array([[0, 1, 0], [0, 0, 0.5]])
            spread = seen @ covariance @ seen.T + np.diag([16, 9])
            loglik += stats.multivariate_normal.logpdf([y, n], seen @ mean, spread)
            gain = covariance @ seen.T @ np.linalg.inv(spread)
            kept = np.array([1, 1, 0])
            mean = kept * (mean + gain @ ([y, n] - seen @ mean))
            covariance = np.outer(kept, kept) * (covariance - gain @ seen @ covariance)
        found.append((*mean[:2], *np.sqrt([*np.diag(covariance)[:2], covariance[:2, :2].sum()])))
    return loglik, np.array(found)


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_first_order_network_has_its_exact_moments_and_likelihood(x64):
    loglik, moments = chain_by_kalman()
    with jax.enable_x64(x64):
        run = ssm.run_filter(0, CHAIN, DATA, filter=LNA)
    found = [run.mean["A"], run.mean["B"], run.sd["A"], run.sd["B"], run.sd["S"]]
    np.testing.assert_allclose(np.transpose(found), moments, rtol=1e-3)
    assert run.loglik == pytest.approx(loglik, abs=0.01)
    assert run.approximate


@pytest.mark.parametrize(
    "simulator",
    slow_or_thorough([ssm.Gillespie(), ssm.TauLeap(0.5, "exponential"), ssm.Langevin(0.25)]),
    ids=str,
)
def test_dimensions_stages_covariates_and_events_have_the_moments_of_simulated_paths(simulator):
    noise = ", noise = 0.3" * isinstance(simulator, ssm.TauLeap)
    model = ssm.ReactionModel(
        f"""
        0 -> A[g], rate = k[g] * z{noise}
        A[g] -> B, rate = 0.6, stages = 2
        A[g] -> 0, rate = 0.4 if t > 1.25 else 0.1
        0 -> B, rate = w
        total = sum(A) + B
        """,
        dims={"g": 2},
        initial={"A": "Poisson(300)", "B": 200},
        observe={"y": "Poisson(B)"},
        params={"k": [50, 150], "w": 100},
        covariates=ssm.Data([0, 1.5, 3], {"z": [1, 2, 0.5]}),
        events=[
            ssm.Event(0.75, {"B": "Binomial(B, 0.5)"}),
            ssm.Event(ssm.Every(1), {"w": "LogNormal(log(w), 0.05)"}),
        ],
        simulator=simulator,
    )
    paths = ssm.simulate(0, model, {}, [1, 3], paths=20_000).states
    run = ssm.run_filter(0, model, ssm.Data([1, 3], {"y": [NAN, NAN]}), filter=LNA)
    for name in ("A", "B", "w", "total"):
        assert_mean(paths[name], run.mean[name])
        assert_mean((paths[name] - run.mean[name]) ** 2, run.sd[name] ** 2)


def test_the_lotka_volterra_file(reference):
    study = ssm.studies.lotka_volterra(reference / "lotka_volterra.csv")
    found = ssm.loglik(0, study.model, study.data, study.params, filter=LNA)
    assert found == pytest.approx(-144.57, abs=0.05)


@pytest.mark.slow
def test_an_outbreak_among_a_million_is_within_a_nat_of_a_large_filter():
    data = ssm.simulate(0, SEIR, {"beta": 0.5}, np.arange(7, 141, 7)).data()
    estimates = ssm.loglik(0, SEIR, data, {"beta": 0.5}, filter=ssm.Bootstrap(2048), repeats=8)
    exact, error = ssm.logmeanexp(estimates)
    found = ssm.loglik(0, SEIR, data, {"beta": 0.5}, filter=LNA)
    assert abs(found - exact) + SIGMAS * error < 1


@pytest.mark.parametrize(
    "simulator", slow_or_thorough([ssm.Gillespie(), ssm.Langevin(0.02)]), ids=str
)
def test_the_gradient_holds_through_many_steps_and_an_events_time(simulator):
    model = CHAIN.replace(
        reactions=CHAIN.reactions.replace("0.7", "fast"),
        events=[ssm.Event("t > when", {"k": 100})],
        simulator=simulator,
    )
    # With the fixed step a row takes more steps than the gradient keeps at a time.
    point = {"k": 200.0, "fast": 0.6, "when": 1.31}
    with jax.enable_x64():

        def loglik(params):
            return ssm.loglik(0, model, DATA, params, filter=LNA)

        for name, slope in jax.grad(loglik)(point).items():
            up, down = (loglik(point | {name: point[name] * f}) for f in (1.001, 0.999))
            assert slope == pytest.approx((up - down) / (0.002 * point[name]), rel=0.01)


@pytest.mark.slow
def test_smoothed_paths_and_forecasts_are_those_of_the_gaussian_process():
    model = ssm.ReactionModel("0 -> X, rate = k", initial={"X": 100}, observe={"y": "X"})
    data = ssm.Data([4], {"y": [1700]})
    diagnostics = {"ess": 1, "warnings": []}
    fit = ssm.Posterior(
        "", {"k": np.full((1, 1), 400.0)}, diagnostics, None, None, {}, {}, LNA, model, data
    )
    x = fit.predict(0, [1, 3, 4, 6], paths=4000).states["X"]
    # It is a Brownian bridge up to the data, and then a Brownian motion.
    means = np.array([500, 1300, 1700, 2500])
    assert_mean(x, means)
    assert_mean((x - means) ** 2, [300, 300, 0, 800])
    assert_mean((x[:, 0] - 500) * (x[:, 1] - 1300), 100)


@pytest.mark.slow
def test_nuts_mle_and_infer_follow_it_and_say_that_they_are_approximate():
    model = ssm.ReactionModel("0 -> X, rate = k", initial={"X": 0}, observe={"y": "X"})
    data, priors = ssm.Data([1, 3], {"y": [90, 310]}), {"k": dist.Gamma(2.0, 0.02)}
    k = np.linspace(60, 160, 2001)
    logs = stats.norm.logpdf(90, k, k**0.5) + stats.norm.logpdf(220, 2 * k, (2 * k) ** 0.5)
    fit = ssm.mle(0, model, data, {"k": 50}, filter=LNA, starts=2)
    assert fit.params["k"] == pytest.approx(k[logs.argmax()], abs=0.1)
    assert "approximate" in repr(fit)
    shares = np.exp(logs) * stats.gamma.pdf(k, 2, scale=50)
    mean = np.average(k, weights=shares)
    sd = np.sqrt(np.average((k - mean) ** 2, weights=shares))
    for sampler in (ssm.nuts, ssm.infer):
        posterior = sampler(0, model, data, priors, filter=LNA)
        assert_moments(posterior.draws["k"], posterior.summary()["ess"].min(), mean, sd)
        assert posterior.diagnostics["approximate"]
        assert posterior.log_evidence is None


@pytest.mark.slow
def test_infer_stays_exact_where_the_approximation_that_it_climbs_is_poor():
    study = ssm.studies.abakaliki()
    posterior = ssm.infer(0, study.model, study.data, study.priors, linear_noise=True)
    assert posterior.diagnostics["linear_noise"]
    assert not posterior.diagnostics["approximate"]
    for name, mean, sd in (("beta", -7.0139, 0.2044), ("gamma", -2.5145, 0.2476)):
        assert_moments(np.log(posterior.draws[name]), posterior.diagnostics["ess"], mean, sd)
    error = posterior.diagnostics["log_evidence_error"]
    assert abs(posterior.log_evidence + 62.812) < SIGMAS * error
    with pytest.warns(ssm.RunWarning, match="'I' is expected to number under 5"):
        ssm.infer(0, study.model, study.data, study.priors, filter=LNA, ess=100)


def test_small_counts_stiffness_and_faults_are_each_reported():
    model = ssm.ReactionModel("X -> 0, rate = mu", initial={"X": 50}, observe={"y": "Poisson(X)"})
    data, few_steps = ssm.Data([1, 2], {"y": [30, 20]}), ssm.LinearNoise(max_steps=30)
    found = ssm.loglik(0, model, data, {"mu": 0.5}, filter=few_steps)
    estimates = ssm.loglik(0, model, data, {"mu": 0.5}, filter=ssm.Bootstrap(64), repeats=64)
    assert_unbiased(estimates, found, exact_error=0.01)
    with pytest.warns(ssm.RunWarning, match="'X' is expected to number under 5"):
        assert np.isfinite(ssm.loglik(0, model, data, {"mu": 2}, filter=few_steps))
    with pytest.warns(ssm.RunWarning, match=r"LinearNoise\(max_steps"):
        assert ssm.loglik(0, model, data, {"mu": 1e4}, filter=few_steps) == -np.inf
    with pytest.raises(ssm.ModelError, match="became negative"):
        ssm.loglik(0, model, data, {"mu": -1}, filter=few_steps)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"observe": {"y": "Cauchy(B, 1)"}, "gaps": {}}, "tails of Cauchy"),
        ({"observe": {"y": lambda x, p, t: dist.Normal(x["B"])}, "gaps": {}}, "through a function"),
        ({"events": [ssm.Event("A > 500", {"A": 0})]}, "watches 'A'"),
    ],
)
def test_a_model_for_which_it_has_no_meaning_is_refused(changes, reason):
    with pytest.raises(ssm.ModelError, match=f"{reason}.*Use Bootstrap"):
        ssm.loglik(0, CHAIN.replace(**changes), DATA, filter=LNA)
