import jax
import jax.numpy as jnp
import kalman_oracle
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from checks import assert_mean, assert_unbiased
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpyro.infer.util import log_density
from scipy import stats
from tiers import slow_or_thorough

import jaxssm as ssm
from jaxssm.filters.estimation.estimator import Estimator
from jaxssm.models.shared.binding import BoundModel
from jaxssm.runtime.numerics.factored import Factored, is_packed
from jaxssm.runtime.random.streams import Seed

NAN = np.nan
NILE = {"q": 1469.1, "r": 15099.0}
LEVEL = ssm.LinearGaussianModel(
    initial_mean=0,
    initial_covariance=1e7,
    transition_matrix=1,
    transition_covariance=lambda params, dt: params["q"] * dt,
    observation_matrix=1,
    observation_covariance=lambda params: params["r"],
    columns="volume",
    states="level",
    t0=1871,
)
SEEN, NOISE = np.array([[1.0, 0], [1, 2]]), np.array([[1.0, 0.3], [0.3, 2]])
TREND = ssm.LinearGaussianModel(
    initial_mean=[1, 0.5],
    initial_covariance=[1, 0.2],
    transition_matrix=lambda params, dt: jnp.array([[1, dt], [0, 1]]),
    transition_offset=lambda params, dt: jnp.array([0, -0.1 * dt]),
    transition_covariance=lambda params, dt: jnp.array([0, params["q"] * dt]),
    observation_matrix=SEEN,
    observation_offset=[0, 3],
    observation_covariance=NOISE,
    columns=["a", "b"],
)
DATA = ssm.Data(
    [0, 1, 1, 2.5, 3, 5], {"a": [0.4, NAN, 2, 2.2, NAN, 4], "b": [5, 6, 5.5, NAN, NAN, 7]}
)


def joint(q):
    """The log-likelihood and the smoothed moments, from the one Gaussian of all states and data."""
    size = 2 * len(DATA)
    loadings, means = [np.zeros((2, size + 2))], [np.array([1, 0.5])]
    loadings[0][:, :2] = np.diag(np.sqrt([1, 0.2]))
    for row, dt in enumerate(np.diff(DATA.times, prepend=0)):
        move = np.array([[1, dt], [0, 1]])
        means.append(move @ means[-1] + [0, -0.1 * dt])
        loadings.append(move @ loadings[-1])
        loadings[-1][1, 2 + row] = np.sqrt(q * dt)
    mean, loading = np.concatenate(means[1:]), np.concatenate(loadings[1:])
    y = np.column_stack([DATA["a"], DATA["b"] - 3]).ravel()
    kept = ~np.isnan(y)
    seen, covariance = np.kron(np.eye(len(DATA)), SEEN)[kept], loading @ loading.T
    total = seen @ covariance @ seen.T + np.kron(np.eye(len(DATA)), NOISE)[kept][:, kept]
    gain = covariance @ seen.T @ np.linalg.inv(total)
    smoothed = mean + gain @ (y[kept] - seen @ mean), np.diag(covariance - gain @ seen @ covariance)
    return stats.multivariate_normal(seen @ mean, total).logpdf(y[kept]), *(
        s.reshape(-1, 2) for s in smoothed
    )


def test_exact_with_missing_cells_replicates_and_a_row_at_t0():
    for seed in (0, 1):
        assert ssm.loglik(seed, TREND, DATA, {"q": 0.3}) == pytest.approx(joint(0.3)[0], abs=1e-4)
    with jax.enable_x64(True):
        assert ssm.loglik(0, TREND, DATA, {"q": 0.3}) == pytest.approx(joint(0.3)[0], abs=1e-10)


@pytest.mark.slow
def test_the_bootstrap_filter_takes_the_same_model():
    assert_unbiased(
        ssm.loglik(0, TREND, DATA, {"q": 0.3}, filter=ssm.Bootstrap(64), repeats=500), joint(0.3)[0]
    )


def test_filtered_and_smoothed_states_are_exact():
    found, (_, means, variances) = (
        ssm.run_filter(0, TREND, DATA, {"q": 0.3}, paths=4000),
        joint(0.3),
    )
    np.testing.assert_allclose(found.mean["x"][-1], means[-1], rtol=1e-4)
    np.testing.assert_allclose(
        found.quantiles["x"][2, -1], means[-1] + 1.959964 * variances[-1] ** 0.5, rtol=1e-4
    )
    assert_mean(found.paths["x"], means)
    assert_mean((found.paths["x"] - means) ** 2, variances)


@pytest.mark.slow
def test_jit_vmap_and_grad():
    values, slopes = jax.jit(
        jax.vmap(jax.value_and_grad(lambda q: ssm.loglik(0, TREND, DATA, {"q": q})))
    )(jnp.array([0.3, 1.0, -1.0]))
    np.testing.assert_allclose(values[:2], [joint(0.3)[0], joint(1.0)[0]], atol=1e-4)
    assert slopes[0] == pytest.approx((joint(0.3001)[0] - joint(0.2999)[0]) / 2e-4, rel=1e-3)
    assert np.isnan(values[2])


@pytest.mark.slow
def test_it_is_a_factor_in_a_users_numpyro_model():
    def model():
        q = numpyro.sample("q", dist.Exponential(1.0))
        numpyro.factor("data", ssm.loglik(0, TREND, DATA, {"q": q}, filter=ssm.Kalman()))

    value, slope = jax.jit(jax.value_and_grad(lambda q: log_density(model, (), {}, {"q": q})[0]))(
        0.3
    )
    assert value == pytest.approx(joint(0.3)[0] - 0.3, abs=1e-4)
    assert slope == pytest.approx((joint(0.3001)[0] - joint(0.2999)[0]) / 2e-4 - 1, rel=1e-3)


@pytest.mark.slow
def test_a_model_that_ignores_dt_is_forecast_step_by_step():
    model = LEVEL.replace(
        transition_matrix=lambda params, dt: params["phi"],
        transition_covariance=1e-4,
        observation_covariance=1e-8,
        t0=1,
    )
    data = ssm.Data([1, 2, 3], {"volume": [15.625, 12.5, 10]})
    posterior = ssm.Posterior("nuts", {"phi": np.array([[0.8]])}, {}, model=model, data=data)
    assert_mean(posterior.predict(0, [2, 4, 13]).states["level"], [12.5, 8, 10 * 0.8**10])
    with pytest.raises(ssm.DataError, match=r"ignores dt.*not at t = 2.5"):
        posterior.predict(0, [2.5])
    with pytest.raises(ssm.DataError, match="transition is the same for all"):
        ssm.loglik(0, model, ssm.Data([1, 2, 4], {"volume": [1, 1, 1]}), {"phi": 0.8})


@pytest.mark.slow
def test_smoothed_paths_spare_a_state_of_a_much_smaller_scale():
    model = LEVEL.replace(
        initial_covariance=[1e4, 1e-4],
        transition_covariance=[1e4, 1e-8],
        observation_matrix=[1, 0],
        observation_covariance=1,
        states=["large", "small"],
        t0=0,
    )
    small = ssm.run_filter(0, model, ssm.Data([1, 2], {"volume": [0, 0]}), paths=1000).paths[
        "small"
    ]
    assert_mean(np.diff(small) ** 2, 1e-8)


def test_mistakes():
    with pytest.raises(ssm.ModelError, match="transition_covariance is not symmetric and positive"):
        ssm.loglik(0, TREND, DATA, {"q": -1})
    with pytest.raises(ssm.ModelError, match=r"observation_matrix must have shape \(2, 2\)"):
        ssm.loglik(0, TREND.replace(observation_matrix=np.ones((3, 2))), DATA, {"q": 1})
    with pytest.raises(ssm.DataError, match="transition is the same for all"):
        ssm.loglik(
            0,
            LEVEL.replace(transition_covariance=1),
            ssm.Data([1872, 1875], {"volume": [1, 2]}),
            {"r": 1},
        )


@pytest.mark.parametrize(
    ("change", "blamed"),
    [
        ({"initial_covariance": [[1, 2], [2, 1]]}, "initial"),
        ({"initial_mean": lambda params: jnp.full(2, NAN)}, "initial"),
        ({"observation_covariance": [[1, 2], [2, 1]]}, "observation"),
        ({"observation_matrix": [[1, 0], [2, 0]], "observation_covariance": 0}, "observation"),
    ],
)
@pytest.mark.slow
def test_the_wrong_matrix_is_the_one_blamed(change, blamed):
    with pytest.raises(ssm.ModelError, match=f"model's {blamed}_covariance"):
        ssm.loglik(0, TREND.replace(**change), DATA, {"q": 1})


def structural(name):
    """The model and its data, and the exact filter as a function of the same parameters."""
    move, noise, seen, errors = map(np.array, kalman_oracle.structures()[name])
    table, columns = kalman_oracle.series(move, noise, seen, errors), ["a", "b"][: len(errors)]
    model = ssm.LinearGaussianModel(
        initial_mean=np.zeros(len(move)),
        initial_covariance=lambda params: params["vague"],
        transition_matrix=lambda params, dt: params["f"] * move,
        transition_covariance=lambda params, dt: params["q"] * noise,
        observation_matrix=seen,
        observation_covariance=lambda params: params["r"] * errors,
        columns=columns,
        params={"f": 1.0, "q": 1.0, "r": 1.0},
    )

    def exact(vague, f=1, q=1, r=1, smooth=False):
        return kalman_oracle.kalman(f * move, q * noise, seen, r * errors, vague, table, smooth)

    return model, ssm.Data(range(1, 41), dict(zip(columns, table.T, strict=True))), exact


def test_the_customary_vague_start():
    rng = np.random.default_rng(0)
    slope = 0.05 + np.cumsum(rng.normal(0, 1e-3, 40))
    y = 5 + np.cumsum(slope + rng.normal(0, 1e-2, 40)) + rng.normal(0, 0.1, 40)
    exact = kalman_oracle.kalman(*kalman_oracle.structures()["trend"], 1e7, y[:, None])[0]
    found = ssm.loglik(0, structural("trend")[0], ssm.Data(range(1, 41), {"a": y}), {"vague": 1e7})
    assert exact == pytest.approx(9.95, abs=0.005)
    assert found == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("name", slow_or_thorough(list(kalman_oracle.structures())))
def test_vague_starts_give_the_exact_likelihood_and_states(name):
    model, data, exact = structural(name)
    for vague in (1e7, 1e8 if name == "months" else 1e12):
        loglik, means, variances = exact(vague)
        found = ssm.run_filter(0, model, data, {"vague": vague}, paths=500)
        # Forty residuals, each rounded by 1e-6 where the sd is 0.1.
        assert found.loglik == pytest.approx(loglik, abs=1e-3)
        assert (abs(found.mean["x"] - means) < 1e-3 * variances**0.5 + 1e-5).all()
        np.testing.assert_allclose(found.sd["x"], variances**0.5, rtol=1e-3, atol=1e-5)
        _, means, variances = exact(vague, smooth=True)
        # A state that is known to within its rounding cannot be tested against its variance.
        uncertain = variances > 1e-9
        errors = np.asarray(found.paths["x"] - means)
        assert_mean(errors[:, uncertain], 0)
        assert_mean(errors[:, uncertain] ** 2, variances[uncertain])
        assert (abs(errors[:, ~uncertain]) < 1e-3).all()


@pytest.mark.parametrize(
    "name", slow_or_thorough(["two sensors", "months", "exact ARMA", "no noise"])
)
def test_vague_starts_give_the_exact_gradient(name):
    model, data, exact = structural(name)
    slopes = jax.jit(jax.grad(lambda params: ssm.loglik(0, model, data, params)))
    for vague in (1e7, 1e8 if name == "months" else 1e10):
        found = slopes({"vague": vague, "f": 1.0, "q": 1.0, "r": 1.0})
        for factor in "fqr":
            high, low = (exact(vague, **{factor: 1 + step})[0] for step in (1e-6, -1e-6))
            assert found[factor] == pytest.approx((high - low) / 2e-6, rel=1e-3, abs=1e-3)


@pytest.mark.slow
def test_a_saved_mean_and_covariance_are_resumed():
    """Older files hold each particle as its mean, its plain covariance and its log weight."""
    bound = BoundModel.of(TREND, {"q": 0.3}, {}, "params")
    estimator = Estimator(bound.process, bound.rows(DATA), ssm.Kalman(), bound.shapes, 2, (), True)
    params, seed = bound.params({}, 2), Seed.of(0)
    first, particle_states = estimator.run(seed, params, 2, stop=1)
    prior = np.diag([1, 0.2])
    covariance = np.linalg.inv(np.linalg.inv(prior) + SEEN.T @ np.linalg.inv(NOISE) @ SEEN)
    # The other run keeps its factors.
    particle_states[1] = np.stack([covariance[None], particle_states[1][1]]).astype(np.float32)
    rest, _ = estimator.resume(seed, params, particle_states, 1, len(DATA))
    np.testing.assert_allclose(first.loglik + rest.loglik, joint(0.3)[0], atol=1e-4)


@jax.jit
def repacked(covariance):
    packed = Factored.of(covariance).packed()
    loadings, variances = Factored.unpacked(packed)
    return is_packed(packed), loadings * variances @ loadings.T


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    arrays(int, (4, 3), elements=st.integers(-3, 3)), arrays(int, 4, elements=st.integers(-4, 4))
)
def test_factors_hold_any_singular_covariance(loadings, powers):
    scales = np.outer(10.0**powers, 10.0**powers)
    recognised, covariance = repacked(loadings @ loadings.T * scales)
    assert recognised
    np.testing.assert_allclose(covariance / scales, loadings @ loadings.T, atol=1e-3)


@pytest.mark.slow
def test_nile(reference):
    data = ssm.read_csv(reference / "nile.csv")
    assert ssm.loglik(0, LEVEL, data, NILE, filter=ssm.Kalman()) == pytest.approx(
        -641.5856, abs=1e-3
    )
    by_hand = ssm.StateSpaceModel(
        lambda key, params: 1e7**0.5 * jax.random.normal(key),
        lambda key, x, params, t, dt: x + jnp.sqrt(params["q"] * dt) * jax.random.normal(key),
        {"volume": lambda x, params, t: dist.Normal(x, jnp.sqrt(params["r"]))},
        t0=1871,
    )
    assert_unbiased(
        ssm.loglik(0, by_hand, data, NILE, filter=ssm.Bootstrap(1000), repeats=200), -641.5856
    )


@pytest.mark.slow
def test_mle_finds_the_nile_optimum(reference):
    fit = ssm.mle(0, LEVEL, ssm.read_csv(reference / "nile.csv"), {"q": 100.0, "r": 1000.0})
    assert fit.params == pytest.approx(NILE, rel=2e-3)
    assert (fit.loglik, fit.standard_error) == (pytest.approx(-641.5856, abs=1e-3), 0)
