"""Starting counts, observations, incidence, and the errors that mistakes get."""

import io
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import SIGMAS, assert_mean, assert_unbiased, compilations
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxssm as ssm

NAN = np.nan
SIR = ssm.studies.abakaliki()
STILL = "X -> 0, rate = 0"
ARRIVALS = ssm.ReactionModel(
    "arrival: 0 -> X, rate = 2", initial={"X": 0}, observe={"n": "arrival"}
)
LAWS = {
    "Normal(X, 2)": stats.norm(6, 2),
    "Poisson(X / 2)": stats.poisson(3),
    "NegativeBinomial(X, 2.5)": stats.nbinom(2.5, 2.5 / 8.5),
    "Binomial(X, 0.3)": stats.binom(6, 0.3),
    "Bernoulli(X / 10)": stats.bernoulli(0.6),
    "Cauchy(X, 2)": stats.cauchy(6, 2),
    "StudentT(4, X, 2)": stats.t(4, 6, 2),
    "LogNormal(log(X), 0.5)": stats.lognorm(0.5, scale=6),
}
EVERY_LAW = ssm.ReactionModel(STILL, initial={"X": 6}, observe={law: law for law in LAWS})


def once(model, data, params=None):
    return ssm.loglik(0, model, data, params, filter=ssm.Bootstrap(1))


@pytest.mark.parametrize("text", LAWS)
def test_each_law_has_its_density(text):
    law = LAWS[text]
    data = ssm.Data([1], dict.fromkeys(LAWS, (NAN,)) | {text: [1.0]})
    expected = law.logpmf(1) if hasattr(law, "pmf") else law.logpdf(1)
    assert once(EVERY_LAW, data) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_each_law_draws_from_itself_independently():
    drawn = ssm.simulate(0, EVERY_LAW, {}, [1, 2], paths=4000).observations
    for text, law in LAWS.items():
        points = law.ppf([0.1, 0.3])
        assert_mean(drawn[text].reshape(-1, 1) <= points, law.cdf(points))
    ranks = stats.spearmanr(np.concatenate(list(drawn.values()), axis=1)).statistic
    assert np.abs(ranks - np.eye(len(ranks))).max() < SIGMAS / np.sqrt(4000)


def test_every_form_of_initial():
    initial = {
        "S": "N - I - E",
        "I": "Poisson(5)",
        "E": "N * 0.0026",
        "R": "2 * I",
        "big": "2e9 + I",
        "X": np.int64(3),
    }
    found = ssm.simulate(
        0, ssm.ReactionModel(STILL, initial=initial), {"N": 1000}, [0], paths=4000
    ).states
    assert_mean(found["I"], 5)
    assert (found["E"] == 3).all()
    assert (found["S"] + found["I"] == 997).all()
    assert (found["R"] == 2 * found["I"]).all()
    assert (found["big"] - 2 * 10**9 == found["I"]).all()


def test_a_start_that_comes_out_negative_names_its_species():
    with pytest.raises(ssm.ModelError, match="starting amount of 'X'"):
        ssm.simulate(0, ssm.ReactionModel(STILL, initial={"X": "N - 5"}), {"N": 3}, [1])


def test_any_name_is_legal():
    model = ssm.ReactionModel("E -> I, rate = lambda * gamma", initial={"E": 5, "I": 0})
    assert model.parameters == ("lambda", "gamma")


def test_incidence_counts_firings_since_the_previous_row():
    found = ssm.simulate(0, ARRIVALS, {}, [0, 1, 1.5, 4], paths=100)
    np.testing.assert_array_equal(found.observations["n"], np.diff(found.states["X"], prepend=0))
    assert found.data(3)["n"].tolist() == found.observations["n"][3].tolist()


@pytest.mark.parametrize(("rule", "window"), [("reset", 1), ("accumulate", 3)])
def test_a_blank_in_incidence_follows_gaps(rule, window):
    data = ssm.Data([1, 2, 3, 4, 5], {"n": [2, NAN, NAN, 4, 1], "other": [2, 1, NAN, NAN, 1]})
    model = ARRIVALS.replace(
        observe={"n": "arrival", "other": "Poisson(0 * arrival + 1)"},
        gaps={"n": rule, "other": "reset"},
    )
    exact = stats.poisson.logpmf([2, 4, 1, 2, 1, 1], [2, 2 * window, 2, 1, 1, 1]).sum()
    assert_unbiased(ssm.loglik(0, model, data, filter=ssm.Auxiliary(64), repeats=500), exact)


def test_doubtful_incidence_is_refused():
    with pytest.raises(ssm.DataError, match=r"Row 2 \(time 2\) of .* blank.*'reset'.*'accumulate'"):
        once(ARRIVALS, ssm.Data([1, 2, 3], {"n": [1, NAN, 2]}))
    with pytest.raises(ssm.DataError, match=r"Rows 2 \(time 2\) and 3 \(time 2\) share a time"):
        once(ARRIVALS, ssm.Data([1, 2, 2], {"n": [1, 1, 2]}))


@pytest.mark.parametrize(
    "law",
    ["arrival", "Poisson(arrival / 2)", "Binomial(arrival, 0.5)", "NegativeBinomial(arrival, 3)"],
)
def test_cases_at_t0_are_refused(law):
    data = ssm.Data(["2024-03-01", "2024-03-02"], {"n": [1, 2]})
    model = ARRIVALS.replace(observe={"n": law}, t0="2024-03-01")
    with pytest.raises(ssm.DataError, match=r"Row 1 \(2024-03-01\).*t0"):
        once(model, data)


@pytest.mark.parametrize(
    ("law", "count", "exact"),
    [
        ("arrival", 0, 0),
        ("Poisson(arrival + 1)", 2, stats.poisson.logpmf(2, 1)),
        ("Normal(arrival, 1)", 2, stats.norm.logpdf(2)),
    ],
)
def test_a_value_that_is_possible_at_t0_is_weighed(law, count, exact):
    found = once(ARRIVALS.replace(observe={"n": law}), ssm.Data([0], {"n": [count]}))
    assert found == pytest.approx(exact, abs=1e-5)


def test_errors_number_rows_as_the_file_does():
    data = ssm.read_csv(io.StringIO("Ward 3\n\ndate,n\n2024-03-04,1\n2024-03-02,1\n2024-03-03,0.5"))
    model = ARRIVALS.replace(observe={"n": "Poisson(X)"}, t0="2024-03-01")
    with pytest.raises(ssm.DataError, match=r"Row 6 \(2024-03-03\) of column 'n'"):
        once(model, data[1:])


def test_repeated_times_are_replicates_of_one_state():
    model = ARRIVALS.replace(observe={"y": "Normal(X, 1)"})
    x = np.arange(40)
    exact = np.log(stats.poisson.pmf(x, 2) @ (stats.norm.pdf(3.1, x) * stats.norm.pdf(2.2, x)))
    data = ssm.Data([1, 1], {"y": [3.1, 2.2], "ignored": ["a", "a"]})
    assert_unbiased(ssm.loglik(0, model, data, filter=ssm.Bootstrap(64), repeats=500), exact)


@pytest.mark.slow
def test_functions_read_species_incidence_parameters_and_time():
    def reported(state, params, t):
        return dist.Poisson(params["rho"][1] * state["arrival"] + t + 0 * state["X"])

    text, function = (
        ARRIVALS.replace(observe={"n": law}) for law in ("Poisson(0.5 * arrival + t)", reported)
    )
    data, filter = ssm.Data([1, 3], {"n": [2, 7]}), ssm.Bootstrap(50)
    found = ssm.loglik(0, function, data, {"rho": [0.1, 0.5]}, filter=filter)
    assert found == pytest.approx(ssm.loglik(0, text, data, filter=filter), abs=1e-4)


def test_a_multivariate_function_with_missing_cells():
    covariance = np.array([[2.0, 0.8], [0.8, 1.0]])
    model = ssm.ReactionModel(
        STILL,
        initial={"X": 6},
        observe={
            ("a", "b"): lambda state, params, t: dist.MultivariateNormal(
                state["X"] * jnp.ones(2), covariance
            )
        },
    )
    exact = stats.multivariate_normal([6, 6], covariance).logpdf([5, 7]) + stats.norm.logpdf(
        4, 6, 1
    )
    assert once(
        model, ssm.Data([1, 2, 3], {"a": [5, NAN, NAN], "b": [7, 4, NAN]})
    ) == pytest.approx(exact, abs=1e-5)


def test_a_functions_distribution_is_zero_outside_its_support():
    model = ssm.ReactionModel(
        STILL, initial={"X": 6}, observe={"y": lambda s, p, t: dist.Uniform(0, s["X"])}
    )
    assert once(model, ssm.Data([1], {"y": [3]})) == pytest.approx(-np.log(6))
    assert once(model, ssm.Data([1], {"y": [7]})) == -np.inf


@pytest.mark.parametrize(
    "law", ["Poisson(k)", "Normal(X, k)", lambda s, p, t: dist.Poisson(p["k"])]
)
def test_an_invalid_observation_names_its_column(law):
    model = ssm.ReactionModel(STILL, initial={"X": 6}, observe={"fine": "X", "y": law})
    with pytest.raises(ssm.ModelError, match="column 'y'"):
        once(model, ssm.Data([1], {"fine": [6], "y": [0]}), {"k": -1})


def test_an_exact_fraction_matches_despite_rounding():
    model = ssm.ReactionModel(STILL, initial={"X": 7}, observe={"share": "X / N"})
    assert once(model, ssm.Data([1], {"share": [7 / 30]}), {"N": 30}) == 0
    assert once(model, ssm.Data([1], {"share": [8 / 30]}), {"N": 30}) == -np.inf


def test_dates_count_days_from_t0():
    model = ARRIVALS.replace(t0="2024-02-27")
    dated = ssm.simulate(0, model, {}, ["2024-02-28", "2024-03-01"], paths=100)
    np.testing.assert_array_equal(
        dated.states["X"], ssm.simulate(0, ARRIVALS, {}, [1, 3], paths=100).states["X"]
    )
    assert dated.data().dated
    with pytest.raises(ssm.DataError, match=r"are dates.*t0='2024-02-27'"):
        once(ARRIVALS, dated.data())


def test_a_state_space_model_takes_any_pytree():
    def initial(key, params):
        return {"level": 0, "herds": (jnp.zeros(3), jnp.int32(1))}

    def transition(key, state, params, t, dt):
        sizes, count = state["herds"]
        return {
            "level": state["level"] + params["drift"] * dt + t,
            "herds": (sizes + jax.random.normal(key, (3,)), count + 1),
        }

    model = ssm.StateSpaceModel(initial, transition, {"y": "Normal(level, sd)"}, params={"sd": 1})
    found = ssm.simulate(0, model, {"drift": 0.5}, [0, 1, 4], paths=2000).states
    np.testing.assert_array_equal(found["level"][0], [0, 0.5, 3])
    np.testing.assert_array_equal(found["herds.1"][0], [1, 2, 3])
    assert_mean(found["herds.0"][:, 2] ** 2, 2)


def test_models_are_immutable_and_replace_copies():
    with pytest.raises(AttributeError, match="replace"):
        SIR.model.t0 = 3
    with pytest.raises(TypeError):
        SIR.model.initial["S"] = 3
    changed = pickle.loads(pickle.dumps(SIR.model.replace(t0=-1)))
    assert (changed.t0, SIR.model.t0, changed.species) == (-1, None, ("S", "I", "R"))


def test_a_model_shows_its_reactions_and_hazards():
    model = ssm.ReactionModel(
        "bind: 2 P -> Q, rate = c\n0 -> P, hazard = k if P < 3 else 0", initial={"P": 1, "Q": 0}
    )
    assert "bind  2 P -> Q  c * choose(P, 2)" in repr(model)
    assert ">k if P &lt; 3 else 0</td>" in model._repr_html_()


def sir(**changes):
    return SIR.model.replace(**changes)


def walk(transition, observe="Normal(x, 1)"):
    return ssm.StateSpaceModel(lambda key, params: 0.0, transition, {"not_removed": observe})


MISTAKES = {
    "species": (
        lambda: sir(reactions="S + Ii -> 2 I, rate = beta"),
        "no species 'Ii'. Did you mean 'I'",
    ),
    "species in observe": (
        lambda: once(sir(observe={"not_removed": "S + i"}), SIR.data, SIR.params),
        "Did you mean 'I' and 'i'",
    ),
    "parameter": (
        lambda: once(SIR.model, SIR.data, {"beta": 1, "gama": 1}),
        "'gama'.*Did you mean 'gamma'",
    ),
    "default": (
        lambda: once(sir(params={"gama": 1}), SIR.data, {"beta": 1}),
        "Did you mean 'gama' and 'gamma'",
    ),
    "no value": (
        lambda: once(SIR.model, SIR.data, {"beta": 1}),
        "'gamma', for which there is no value",
    ),
    "prior": (
        lambda: ssm.smc2(0, SIR.model, SIR.data, {"betta": SIR.priors["beta"], "gamma": 1}),
        "Did you mean 'beta'",
    ),
    "column": (
        lambda: once(sir(observe={"not_remved": "S + I"}), SIR.data, SIR.params),
        "Did you mean 'not_removed'",
    ),
    "argument": (lambda: sir(observed={}), "Did you mean 'observe'"),
    "law": (lambda: sir(observe={"y": "Poison(I)"}), "Did you mean 'Poisson'"),
    "arguments of a law": (lambda: sir(observe={"y": "Normal(I)"}), r"Normal\(mean, sd\)"),
    "negative count": (lambda: sir(initial={"S": -1, "I": 1, "R": 0}), "cannot be negative"),
    "fractional count": (lambda: sir(initial={"S": 1.5, "I": 1, "R": 0}), "whole number"),
    "fraction as text": (lambda: sir(initial={"S": "1.5", "I": 1, "R": 0}), "whole number"),
    "circular start": (lambda: sir(initial={"S": "I", "I": "S", "R": 0}), "in a circle"),
    "species as a parameter": (
        lambda: once(SIR.model, SIR.data, {**SIR.params, "S": 3}),
        "is a species",
    ),
    "array": (lambda: once(SIR.model, SIR.data, {"beta": [1, 2], "gamma": 1}), "batched=True"),
    "nan": (lambda: once(SIR.model, SIR.data, {"beta": NAN, "gamma": 1}), "finite number"),
    "frame": (lambda: once(SIR.model, SIR.data.to_frame(), SIR.params), "Data.from_frame"),
    "nothing observed": (lambda: once(sir(observe=None), SIR.data, SIR.params), "observes nothing"),
    "years": (
        lambda: once(SIR.model, ssm.Data([1871, 1872], {"not_removed": [1, 1]}), SIR.params),
        "t0=1870",
    ),
    "before t0": (lambda: once(sir(t0=5), SIR.data, SIR.params), "before the model's start"),
    "unsorted": (lambda: ssm.simulate(0, SIR.model, SIR.params, [2, 1]), "increasing order"),
    "fraction seen exactly": (
        lambda: once(SIR.model, ssm.Data([1], {"not_removed": [118.5]}), SIR.params),
        "row at t = 1 has 118.5.*whole number",
    ),
    "fraction under Poisson": (
        lambda: once(
            sir(observe={"y": "Poisson(I)"}), ssm.Data([1, 2], {"y": [1, 0.5]}), SIR.params
        ),
        r"Row 2 \(time 2\) of column 'y' is 0.5",
    ),
    "parameter in a function": (
        lambda: once(walk(lambda k, x, p, t, dt: x + p["sigma"]), SIR.data, {"sigam": 1}),
        "'sigma'.*Did you mean 'sigam'",
    ),
    "python if": (
        lambda: once(walk(lambda k, x, p, t, dt: x if x > 0 else -x), SIR.data),
        "jnp.where",
    ),
    "changing shape": (
        lambda: once(walk(lambda k, x, p, t, dt: jnp.ones(2)), SIR.data),
        "same structure",
    ),
    "a draw for a law": (
        lambda: once(walk(lambda k, x, p, t, dt: x, lambda x, p, t: x), SIR.data),
        "Simulated",
    ),
    "too large": (
        lambda: ssm.simulate(0, SIR.model, SIR.params, np.arange(5000), paths=10**9),
        r"would take about [\d,.]+ GB",
    ),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_names_its_cure_before_any_kernel_compiles(mistake):
    call, message = MISTAKES[mistake]
    with compilations() as seen, pytest.raises((ssm.ModelError, ssm.DataError), match=message):
        call()
    assert not [
        text for text in seen if any(kernel in text for kernel in ("estimate", "resume", "paths"))
    ]


FRAGMENTS = st.lists(
    st.sampled_from([*"X+-*/(),1 ", "Poisson(", "Normal(", "k", "2.5", " if ", "__import__", "t"]),
    max_size=9,
)


@settings(max_examples=300)
@given(start=FRAGMENTS.map("".join), seen=FRAGMENTS.map("".join))
def test_any_text_gives_a_model_or_a_model_error(start, seen):
    for arguments in ({"initial": {"X": start}}, {"initial": {"X": 1}, "observe": {"y": seen}}):
        try:
            outcome = repr(ssm.ReactionModel(STILL, **arguments))
        except ssm.ModelError as error:
            outcome = str(error)
        assert any(
            word in outcome for word in ("initial", "observe['y'], line 1, column", "circle")
        )
