"""Indexed models against their hand-expanded forms and against exact answers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import oracle
import pandas as pd
import pytest
from checks import SIGMAS, assert_mean, assert_moments, assert_unbiased
from scipy import stats
from tiers import slow_or_thorough

import jaxssm as ssm

AGES, TOWNS = ["0-17", "18+"], ["north", "south"]
CONTACT, FLOW = np.array([[1.5, 0.4], [0.7, 0.9]]), np.array([[0.5, 0.3], [0.05, 0.0]])
S0, I0 = np.array([[300, 200], [150, 400]]), np.array([[20, 0], [10, 30]])


def indexed(simulator):
    return ssm.ReactionModel(
        """
        size[town] = sum(S[a, town] + I[a, town] for a in age)
        force[age, town] = sum(contact[age, b] * I[b, town] for b in age) / size[town]
        infection[age]: S[age, town] -> I[age, town], hazard = force[age, town] * S[age, town]
        I[age, town] -> I[age, to], rate = flow[town, to] for to in town
        S[age, town] -> S[age + 1, town], rate = 0.2
        I[age, town] -> R, rate = 0.3 * (1 + age) * (2 if t > 0.5 else 1)
        0 -> S["0-17", town], hazard = 0.01 * sum(S)
        """,
        dims={"age": AGES, "town": TOWNS},
        initial={"S": S0, "I": I0, "R": 0},
        observe={"cases[age]": "infection[age]"},
        params={"contact": CONTACT, "flow": FLOW},
        events=[ssm.Event(1, {"I": "I + 5 * town"})],
        simulator=simulator,
    )


def by_hand(simulator):
    lines, cells = [], list(itertools.product(range(2), repeat=2))
    for a, w in cells:
        force = " + ".join(f"{CONTACT[a, b]} * I{b}{w}" for b in range(2))
        size = f"(S0{w} + I0{w} + S1{w} + I1{w})"
        lines += [
            f"infection{a}{w}: S{a}{w} -> I{a}{w}, hazard = ({force}) / {size} * S{a}{w}",
            f"I{a}{w} -> I{a}{1 - w}, rate = {FLOW[w, 1 - w]}",
            f"I{a}{w} -> R, rate = {0.3 * (1 + a)} * (2 if t > 0.5 else 1)",
        ]
    for w in range(2):
        lines += [f"S0{w} -> S1{w}, rate = 0.2", f"0 -> S0{w}, hazard = 0.01 * (S00+S01+S10+S11)"]
    starts = {f"{n}{a}{w}": x[a, w] for n, x in (("S", S0), ("I", I0)) for a, w in cells}
    return ssm.ReactionModel(
        "\n".join(lines),
        initial=starts | {"R": 0},
        observe={f"cases{a}": f"infection{a}0 + infection{a}1" for a in range(2)},
        events=[ssm.Event(1, {"I01": "I01 + 5", "I11": "I11 + 5"})],
        simulator=simulator,
    )


@pytest.mark.parametrize(
    "simulator",
    slow_or_thorough(
        [ssm.TauLeap(0.25, "exponential"), ssm.Gillespie(), ssm.Langevin(0.25), ssm.ODE()]
    ),
    ids=lambda simulator: type(simulator).__name__,
)
def test_an_indexed_model_has_the_law_of_its_expansion(simulator):
    paths = 1 if simulator.deterministic else 4000
    found = ssm.simulate(0, indexed(simulator), {}, [1, 2], paths=paths)
    expected = ssm.simulate(1, by_hand(simulator), {}, [1, 2], paths=paths)
    assert found.states["I"].shape == (paths, 2, 2, 2)
    parts = *(found.states[name] for name in "SIR"), found.observations["cases"]
    ours = np.concatenate([part.reshape(paths, 2, -1) for part in parts], axis=-1)
    theirs = np.stack([*expected.states.values(), *expected.observations.values()], axis=-1)
    if simulator.deterministic:
        np.testing.assert_allclose(ours, theirs, rtol=1e-4)
        return
    assert_mean(ours - theirs, 0)
    a, b = (x[:, -1] - x[:, -1].mean(axis=0) for x in (ours, theirs))
    assert_mean(a[:, :, None] * a[:, None] - b[:, :, None] * b[:, None], 0)


PATCHES = ssm.ReactionModel(
    """
    X[patch] -> X[to], rate = move[patch] for to in patch
    X[patch] -> 0, rate = 0.2
    """,
    dims={"patch": 2},
    initial={"X": [6, 2]},
    observe={"y[patch]": "Binomial(X[patch], 0.8)"},
    params={"move": [0.5, 0.1]},
)
SEEN = np.array([[3, 2], [1, np.nan], [1, 3]])


@pytest.mark.parametrize(
    "filter",
    [
        ssm.Auxiliary(32, preweight=0.5),
        *(
            pytest.param(filter, marks=pytest.mark.slow)
            for filter in (ssm.Bootstrap(64), ssm.Alive(16), ssm.ABC(256, "uniform", {"y": 0.5}))
        ),
    ],
    ids=str,
)
def test_the_likelihood_matches_the_master_equation(filter):
    states = np.array([pair for pair in itertools.product(range(9), repeat=2) if sum(pair) <= 8])
    a, b = states.T
    moves = [((-1, 1), 0.5 * a), ((1, -1), 0.1 * b), ((-1, 0), 0.2 * a), ((0, -1), 0.2 * b)]
    densities = [np.nanprod(stats.binom.pmf(row, states, 0.8), axis=1) for row in SEEN]
    start = ((a == 6) & (b == 2)) * 1.0
    exact = oracle.forward_backward(oracle.generator(states, moves), start, [1, 2, 3], densities)[0]
    data = ssm.Data([1, 2, 3], {"y[0]": SEEN[:, 0], "y[1]": SEEN[:, 1]})
    assert_unbiased(ssm.loglik(0, PATCHES, data, {}, filter=filter, repeats=1000), exact, 0.03)


def leap_loglik(arrivals, seen):
    """Immigration and death from 20, by leaps of 0.5, with a Normal error of 0.5 at each time."""
    x = np.arange(80)
    survivors = stats.binom.pmf(x, x[:, None], np.exp(-0.15))
    leap = survivors @ stats.poisson.pmf(x - x[:, None], arrivals / 2)
    now = (x == 20) * 1.0
    for y in seen:
        now = now @ leap @ leap * stats.norm.pdf(y, x, 0.5)
    return np.log(now.sum())


@pytest.mark.slow
def test_guided_leaps_of_arrays_are_unbiased_and_cut_the_variance():
    arrivals, seen = [2, 6, 12], np.array([[14, 23, 29], [15, 19, 30], [10, 21, 36]])
    model = ssm.ReactionModel(
        "0 -> X[g], rate = k[g]\nX[g] -> 0, rate = 0.3",
        dims={"g": 3},
        initial={"X": 20},
        observe={"y[g]": "Normal(X[g], 0.5)"},
        simulator=ssm.TauLeap(0.5, "exponential"),
    )
    problem = model, ssm.Data([1, 2, 3], {f"y[{g}]": seen[:, g] for g in range(3)}), {"k": arrivals}
    guided, plain = (
        ssm.loglik(0, *problem, filter=filter, repeats=2000)
        for filter in (ssm.Auxiliary(256, preweight=0.5), ssm.Bootstrap(256))
    )
    assert_unbiased(guided, sum(map(leap_loglik, arrivals, seen.T)))
    assert 3 * guided.var() < plain.var()
    with pytest.raises(ssm.ModelError, match="Use proposal='linear'"):
        ssm.loglik(0, *problem, filter=ssm.Auxiliary(8, "ratio"))


def test_the_program_of_a_leap_does_not_grow_with_the_entries():
    def equations(towns):
        model = ssm.ReactionModel(
            """
            infection[town]: S[town] -> I[town], hazard = S[town] * I[town] / sum(S)
            I[town] -> I[to], rate = 0.01 for to in town
            """,
            dims={"town": towns},
            initial={"S": 100, "I": 1},
            observe={"y[town]": "Poisson(infection[town])"},
            simulator=ssm.TauLeap(0.5, "exponential"),
        )
        data = ssm.Data([1], {f"y[{town}]": [1] for town in range(towns)})
        traced = jax.make_jaxpr(
            lambda key: ssm.loglik(key, model, data, {}, filter=ssm.Bootstrap(8))
        )
        return str(traced(jax.random.key(0))).count(" = ")

    assert equations(40) < 1.05 * equations(4)


ARRIVALS = ssm.ReactionModel(
    """
    total = sum(k)
    share[age] = k[age] / total
    arrival[age]: 0 -> X[age], rate = k[age]
    everyone = sum(X)
    """,
    dims={"age": ["child", "adult"]},
    initial={"X": 0},
    observe={"cases[age]": "arrival[age]"},
    gaps={"cases": "accumulate"},
    simulator=ssm.TauLeap(1, "exponential"),
)
CASES = ssm.Data([1, 2, 3], {"cases[child]": [2, None, 5], "cases[adult]": [4, 6, 5]})
GAMMA = {"k": dist.Gamma(jnp.array([4.0, 8.0]), 2.0)}


@pytest.fixture(scope="module")
def posterior():
    return ssm.infer(0, ARRIVALS, CASES, GAMMA, filter=ssm.Auxiliary(64), ess=400)


def test_the_posterior_of_an_array_is_conjugate_and_labelled(posterior):
    table = posterior.summary()
    assert list(table.index) == ["k[child]", "k[adult]", "total", "share[child]", "share[adult]"]
    for label, shape in (("k[child]", 11), ("k[adult]", 23)):
        assert_moments(posterior.draws[label], table["ess"].min(), shape / 5, shape**0.5 / 5)
    np.testing.assert_allclose(posterior.derived["total"], posterior.draws["k"].sum(-1), 1e-6)
    groups = posterior.to_arviz()
    assert list(groups.posterior["share"].coords["age"].values) == ["child", "adult"]
    assert groups.observed_data["cases"].sel(age="adult").values.tolist() == [4, 6, 5]
    assert [ax.get_xlabel() for ax in posterior.plot()] == list(table.index)


def test_a_saved_result_keeps_its_model_and_labels(posterior, tmp_path):
    posterior.save(tmp_path / "fit")
    loaded = ssm.load(tmp_path / "fit")
    assert loaded.summary().equals(posterior.summary())
    assert repr(loaded.model) == repr(ARRIVALS)


@pytest.mark.slow
def test_predictions_keep_each_entrys_own_windows(posterior):
    found = posterior.predict(0, [1, 2.5, 3], paths=400)
    assert found.observations["cases"].shape == (400, 3, 2)
    np.testing.assert_array_equal(found.observations["cases"].cumsum(axis=1), found.states["X"])
    np.testing.assert_array_equal(found.states["everyone"], found.states["X"].sum(-1))
    assert (found.states["X"][:, -1] == [7, 15]).all()
    assert_mean(found.states["X[child]"][:, 1], 2 + 5 * 0.75)
    assert found.to_xarray()["X"].dims == ("path", "time", "age")
    assert found.data().columns == CASES.columns


@pytest.mark.slow
def test_the_other_verbs_take_dimensions(posterior):
    run = ssm.run_filter(0, ARRIVALS, CASES, {"k": [2, 5]}, filter=ssm.Auxiliary(512), paths=4)
    assert run.loglik == pytest.approx(
        stats.poisson.logpmf([2, 5, 4, 6, 5], [2, 4, 5, 5, 5]).sum(), abs=0.5
    )
    assert run.to_frame()["X[adult] mean"].tolist() == pytest.approx([4, 10, 15])
    assert run.to_xarray()["X paths"].dims == ("path", "time", "age")
    assert (run.paths["everyone"][:, -1] == 22).all()
    assert [ax.get_ylabel() for ax in posterior.plot_fit(names="X")] == ["X[child]", "X[adult]"]
    fit = ssm.smc2(0, ARRIVALS, CASES, GAMMA, filter=ssm.Auxiliary(64), draws=256)
    assert [ax.get_ylabel() for ax in fit.plot_history()] == ["k[child]", "k[adult]"]


@pytest.mark.slow
def test_the_rate_equations_of_arrays_have_gradients():
    model = ssm.ReactionModel(
        "X[g] -> 0, rate = mu[g] * u[g]",
        dims={"g": ["a", "b"]},
        initial={"X": 100},
        observe={"y[g]": lambda x, p, t: dist.Normal(x["X"], 1)},
        covariates=ssm.Data([0, 2], {"u[a]": [0, 2], "u[b]": [1, 1]}),
        simulator=ssm.ODE(),
    )
    data = ssm.Data([2], {"y[a]": [100 * np.exp(-0.6)], "y[b]": [100 * np.exp(-1.4)]})
    fit = ssm.mle(0, model, data, {"mu": {"b": 1.0, "a": 0.5}}, starts=1)
    assert fit.params["mu"] == pytest.approx([0.3, 0.7], rel=1e-3)
    assert "mu[b]" in fit.starts


def test_every_event_of_an_indexed_model_is_named():
    model = ssm.ReactionModel(
        "death[g]: X[g] -> 0, rate = mu[g], stages = 2",
        dims={"g": ["a", "b"]},
        initial={"X": [3, 1]},
    )
    (path,) = ssm.simulate_events(0, model, {"mu": [1, 2]}, 100)
    assert (len(path.times_of("death[a]")), path.states["X[a]"][0], len(path.times)) == (3, 3, 8)
    # Scaling every rate by c adds 8 log c, less c - 1 times the integral of the hazards.
    once, twice, thrice = (path.loglik({"mu": [c, 2 * c]}) for c in (1, 2, 3))
    assert thrice - 2 * twice + once == pytest.approx(8 * np.log(3 / 4), rel=1e-5)


def test_large_counts_keep_their_digits():
    model = ssm.ReactionModel(
        "X[g] -> 0, rate = 0",
        dims={"g": 2},
        initial={"X": 2**26 + 1},
        observe={"n": "sum(X)"},
        events=[ssm.Event(ssm.Every(1), {"X[g]": "X[g] + 1"})],
    )
    assert ssm.simulate(0, model, {}, [3]).observations["n"].item() == 2 * (2**26 + 4)


def test_a_number_serves_every_entry_of_a_parameter_that_events_set():
    model = ssm.ReactionModel(
        "X[g] -> 0, rate = 0",
        dims={"g": 3},
        initial={"X": "n[g] + g"},
        events=[ssm.Event(1, {"n[1]": 0})],
    )
    found = ssm.simulate(0, model, {"n": 5}, [1], paths=2).states
    assert (found["X"][0, 0].tolist(), found["n"][1, 0].tolist()) == ([5, 6, 7], [5, 0, 5])


def test_an_event_scales_a_whole_matrix_and_refuses_an_index_that_is_unknown():
    def with_event(change):
        return ssm.ReactionModel(
            "0 -> X[age], hazard = sum(contact[age, b] for b in age)",
            dims={"age": 2},
            initial={"X": 0},
            events=[ssm.Event(1, change)],
            simulator=ssm.TauLeap(1, "exponential"),
        )

    contact = np.array([[1.0, 2], [3, 4]])
    paths = ssm.simulate(0, with_event({"contact": "contact / 2"}), {"contact": contact}, [0.5, 2])
    np.testing.assert_array_equal(paths.states["contact"][0], [contact, contact / 2])
    with_event({"contact[age, j]": "contact[age, j] / 2 for j in age"})
    with pytest.raises(ssm.ModelError, match="the index 'b' is no dimension"):
        with_event({"contact[age, b]": "contact[age, b] / 2"})
    with pytest.raises(ssm.ModelError, match=r"contact\[age, j\] with 'for j in age'"):
        with_event({"X": "contact"})


def test_tables_are_matched_by_their_labels():
    shuffled = pd.DataFrame(CONTACT, AGES, AGES).iloc[::-1, ::-1]
    model = indexed(ssm.ODE()).replace(params={"contact": shuffled})
    np.testing.assert_array_equal(model.params["contact"], CONTACT)
    with pytest.raises(ssm.ModelError, match=r"params\['contact'\] has the labels"):
        model.replace(params={"contact": shuffled.rename(index={"18+": "adult"})})


@pytest.mark.parametrize("simulator", [ssm.Gillespie(), ssm.TauLeap(0.5, "exponential")], ids=repr)
def test_a_parameter_is_indexed_by_the_weekday(simulator):
    model = ssm.ReactionModel(
        "arrival: 0 -> X, rate = effect[floor(t) % days]",
        initial={"X": 0},
        observe={"n": "arrival"},
        params={"effect": [4, 0, 9]},
        simulator=simulator,
    )
    found = ssm.simulate(0, model, {"days": 3}, range(1, 6), paths=2000)
    assert_mean(found.observations["n"], np.array([4, 0, 9, 4, 0]))
    with pytest.raises(ssm.ModelError, match="An index outside its array"):
        ssm.simulate(0, model, {"days": 4}, range(1, 6), paths=2000)


@pytest.mark.slow
def test_each_entry_has_its_own_condition_and_switch():
    model = ssm.ReactionModel(
        "0 -> X[g], rate = k[g] * (t > opens[g])",
        dims={"g": 2},
        initial={"X": 0},
        events=[ssm.Event("t >= closes[g]", {"k": 0})],
        params={"k": 50, "opens": [0.3, 1.1], "closes": [0.9, 1.5]},
    )
    for simulator in (ssm.Gillespie(), ssm.TauLeap(2, "exponential")):
        found = ssm.simulate(0, model.replace(simulator=simulator), {}, [2], paths=1000).states
        assert np.all(np.abs(found["X"].mean(axis=0) - [30, 20]) < SIGMAS * np.sqrt(30 / 1000))
        assert not found["k"].any()
