"""Revised rows, reports that are still coming in, and back-tests."""

import functools

import coupled_oracle
import matplotlib as mpl
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from checks import SIGMAS, assert_mean, assert_moments, compilations
from scipy import stats

import jaxssm as ssm
from jaxssm.results.scoring import HUB_LEVELS

ONE = {"filter": ssm.Bootstrap(1), "max_particles": 1}
PRIORS = {"k": dist.Gamma(2.0, 0.1)}
COUNTS = np.array([18, 25, 22, 17, 30, 21, 26, 19])
DATA = ssm.Data(range(1, 9), {"y": COUNTS})
backtest = functools.partial(ssm.backtest, ess=200, **ONE)


def still(observe, **settings):
    return ssm.ReactionModel("X -> 0, rate = 0", initial={"X": 1}, observe=observe, **settings)


LEVEL = still({"y": "Poisson(k)"})
LATE = still({"y": "Poisson(k * done[min(report_age / 7, 2)])"}, params={"done": [0.2, 0.7, 1]})
WEEKS = ssm.Data([7, 14, 21, 28, 35], {"y": [18, 25, 15, 3, np.nan]})


def assert_gamma(posterior, counted, exposure):
    shape, rate = 2 + counted, 0.1 + exposure
    assert_moments(
        posterior.draws["k"], posterior.diagnostics["ess"], shape / rate, shape**0.5 / rate
    )


def test_update_takes_revised_rows_and_covariates_and_compiles_nothing():
    def effort(*values):
        return ssm.Data(range(len(values)), {"effort": values})

    model = still({"y": "Poisson(k * effort)"}, covariates=effort(1, 1, 1, 1))
    early = ssm.infer(0, model, DATA[:2], PRIORS, **ONE).update(2, DATA[:3])
    revised = ssm.Data(range(1, 5), {"y": [18, 25, 90, 40]})
    with compilations() as seen:
        later = early.update(1, revised, covariates=effort(1, 1, 1, 2, 1.5))
    assert not seen
    assert_gamma(later, 173, 5.5)


def test_report_age_counts_from_the_last_row_with_a_value():
    exact = stats.poisson.logpmf([18, 25, 15, 3], 20 * np.array([1, 1, 0.7, 0.2])).sum()
    assert ssm.loglik(0, LATE, WEEKS, {"k": 20}, filter=ONE["filter"]) == pytest.approx(exact)
    like = ssm.simulate(0, LATE, {"k": 20}, WEEKS[:4], paths=500).observations["y"]
    assert_mean(like, [20, 20, 14, 4])


def test_a_column_or_a_parameter_of_that_name_wins():
    exact = stats.poisson.logpmf([18, 25], 4).sum()
    column = ssm.Data([7, 14], {"y": [18, 25], "report_age": [0, 0]})
    for data, params in ((column, {"k": 20}), (WEEKS[:2], {"k": 20, "report_age": 0})):
        assert ssm.loglik(0, LATE, data, params, filter=ONE["filter"]) == pytest.approx(exact)


def test_predictions_are_nowcasts_and_checks_are_not():
    posterior = ssm.infer(0, LATE, WEEKS[:3], PRIORS, **ONE).update(1, WEEKS)
    assert_gamma(posterior, 61, 2.9)
    paths = posterior.predict(1, WEEKS[:4], paths=1000)
    assert_mean(paths.observations["y"] - paths.params["k"][:, None], 0)
    assert posterior.check()["upper"].iloc[-1] < 12


def test_samplers_that_go_by_rows_refuse_to_update_it():
    posterior = ssm.smc2(0, LATE, WEEKS[:3], PRIORS, draws=256, **ONE)
    with pytest.raises(ssm.ModelError, match=r"report_age.*use infer"):
        posterior.update(1, WEEKS)


@pytest.mark.slow
def test_a_backtest_scores_the_exact_forecasts():
    table = backtest(0, LEVEL, DATA, PRIORS, [3, 5.5, 7, 8], horizon=2, ess=1000, paths=4000)
    assert table[["origin", "horizon"]].to_numpy().tolist() == [
        [3, 1],
        [3, 2],
        [5.5, 1],
        [5.5, 2],
        [7, 1],
    ]
    assert table["observed"].tolist() == COUNTS[3:].tolist()
    for row in table.itertuples():
        seen = int(row.origin)
        law = stats.nbinom(2 + COUNTS[:seen].sum(), 1 - 1 / (1.1 + seen))
        crps = np.sum((law.cdf(np.arange(99)) - (np.arange(99) >= row.observed)) ** 2)
        assert abs(row.crps - crps) < SIGMAS * law.std() / np.sqrt(800)
    # From 22, the baseline is 22 + or - 7 or 3, and the next value is 17.
    samples = np.repeat([15, 19, 25, 29], 1000)
    gaps = np.quantile([*samples, 22], HUB_LEVELS) - 17
    expected = np.mean(2 * ((gaps > 0) - HUB_LEVELS) * gaps)
    assert table["baseline_wis"].iloc[0] == pytest.approx(expected, abs=0.15)


def test_an_origin_sees_no_later_row_nor_one_whose_week_has_not_ended():
    days = pd.date_range("2024-01-01", periods=5, freq="7D")

    def forecasts(*later):
        data = ssm.Data(days, {"y": [18, 25, *later]}, covers="following")
        model = LEVEL.replace(t0="2024-01-01")
        return backtest(0, model, {"2024-01-17": data}, PRIORS, horizon=3)

    usual, odd = forecasts(20, 20, 20), forecasts(900, 0, 900)
    assert usual.index.get_level_values("time").tolist() == days[2:].tolist()
    assert (usual["origin"] == "2024-01-17").all()
    known = ["median", "lower_95", "upper_95"]
    assert usual[known].equals(odd[known])
    assert not usual["wis"].equals(odd["wis"])


def test_each_origin_fits_its_own_vintage():
    vintages = {3: ssm.Data([1, 2, 3], {"y": [200, 200, 200]}), 4: DATA[:4], 8: DATA}
    table = backtest(0, LEVEL, vintages, PRIORS, horizon=1)
    assert table["median"].tolist() == pytest.approx([194, 20], abs=4)


@pytest.mark.slow
def test_a_panel_with_dimensions_is_tested_scored_and_plotted():
    mpl.use("agg")
    model = still({"y[g]": "Poisson(k * size[g])"}, dims={"g": ["a", "b"]}, params={"size": [1, 2]})
    table = ssm.Data(range(1, 5), {"y[a]": COUNTS[:4], "y[b]": 2 * COUNTS[4:]})
    panel = ssm.Panel({"01": table, "02": table[1:]}, dimension="state")
    scores = backtest(0, model, panel, PRIORS, [1, 3], horizon=1)
    assert scores.index.names == ["state", "time", "column"]
    assert scores.groupby("origin").size().tolist() == [2, 4]
    assert len(ssm.plot_backtest(scores, "y", data=panel)) == 4
    forecast = ssm.infer(0, model, panel, PRIORS, ess=200, **ONE).predict(1, [4, 5])
    assert forecast.quantiles([0.5]).groupby("state").size().to_dict() == {"01": 4, "02": 4}
    assert len(forecast.score(panel)) == 4
    assert not (forecast - forecast).totals().to_numpy().any()


def test_cutting_one_table_for_late_reports_gives_a_warning():
    with pytest.warns(ssm.RunWarning, match="report_age.*Give a dict"):
        backtest(0, LATE, WEEKS, PRIORS, [21], horizon=1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"origins": [0]}, "No row of data had ended"),
        ({"origins": [8]}, "no row after any origin"),
        ({"origins": ["2024-01-01"]}, "must be numbers"),
        ({"data": {3: DATA}, "origins": [4]}, "no table for the origin"),
        ({"data": {3: DATA.to_frame()}}, "must be a series"),
        ({"truth": ssm.Panel({"a": DATA})}, "of the same kind"),
        ({"horizon": 0}, "horizon must be"),
        ({"checkpoint": "run"}, "many fits"),
    ],
)
def test_bad_backtests_are_refused_before_compiling(settings, message):
    with pytest.raises((ssm.DataError, ssm.ModelError), match=message):
        ssm.backtest(0, LEVEL, **{"data": DATA, "priors": PRIORS, "horizon": 1, **settings})


@pytest.mark.thorough
def test_averted_infections_forecasts_and_nowcasts_cover_at_their_nominal_rates():
    count, generator = 150, np.random.default_rng(0)
    done = np.array([0.4, 0.8, 1])
    model = coupled_oracle.model(
        {"cases": "NegativeBinomial(0.5 * done[min(report_age / 7, 2)] * infection + 0.5, 30)"},
        [ssm.Event(17, {"R": "0.6 * R"})],
    ).replace(params={"done": done})
    r = np.exp(generator.normal(0.5, 0.1, count))
    locked, free = coupled_oracle.weekly_infections(generator, r, 0.1, 7, 17, (0.6, 1))

    def reports(infections):
        return generator.negative_binomial(30, 30 / (30.5 + 0.5 * infections))

    early, final, ranks = reports(locked[:, :5] * done[[2, 2, 2, 1, 0]]), reports(locked), []
    priors, weeks = {"R": dist.LogNormal(0.5, 0.1), "drift": 0.1}, 7 * np.arange(1, 8)
    for k in range(count):
        data = ssm.Data(weeks[:5], {"cases": early[k]})
        fit = ssm.infer(k, model, data, priors, ess=400, filter=ssm.Twisted(8))
        plain = fit.predict(k, weeks)
        unlocked = fit.predict(k, weeks, events=[ssm.Event(17, {"R": "R / 0.6"})], redraw=False)
        samples = (plain - unlocked).states["S"][:, 4], *plain.observations["cases"][:, [4, 6]].T
        truths = (free - locked)[k, :5].sum(), *final[k, [4, 6]]
        ranks.append(
            [
                np.mean(s + generator.random(500) < y + generator.random())
                for s, y in zip(samples, truths, strict=True)
            ]
        )
    for level in (0.5, 0.95):
        covered = np.mean(np.abs(np.array(ranks) - 0.5) < level / 2, axis=0)
        print(level, covered)
        assert (np.abs(covered - level) < SIGMAS * np.sqrt(level * (1 - level) / count)).all()
