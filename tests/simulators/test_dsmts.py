"""The Discrete Stochastic Models Test Suite, and SBML files as users bring them."""

import numpy as np
import pandas as pd
import pytest
from tiers import slow_or_thorough

import jaxssm as ssm

pytest.importorskip("libsbml")

PATHS = 10_000


def compared(reference, case, **keywords):
    """For each variable: its paths, and the suite's means and sds, at the times where it varies."""
    model = ssm.read_sbml(reference / "dsmts" / f"{case:05}-sbml-l3v1.xml", **keywords)
    table = pd.read_csv(reference / "dsmts" / f"{case:05}-results.csv")
    run = ssm.simulate(case, model, None, table["time"].to_numpy(), paths=PATHS)
    assert run.complete.all()
    variables = [column.removesuffix("-mean") for column in table if column.endswith("-mean")]
    assert variables
    for name in variables:
        paths = np.asarray({**run.states, **run.observations}[name], np.float64)
        mean, sd = table[f"{name}-mean"].to_numpy(), table[f"{name}-sd"].to_numpy()
        varies = sd > 0
        assert (paths[:, ~varies] == mean[~varies]).all()
        yield paths[:, varies], mean[varies], sd[varies]


@pytest.mark.parametrize("case", slow_or_thorough(range(1, 40), lambda number: number % 3 == 0))
def test_gillespie_passes_the_suite(reference, case):
    for paths, mean, sd in compared(reference, case):
        z = np.sqrt(PATHS) * (paths.mean(0) - mean) / sd
        y = np.sqrt(PATHS / 2) * (paths.var(0, ddof=1) / sd**2 - 1)
        if case == 3:
            # As its paths die out, it grows too skewed for the variance test. That test takes
            # kurtosis to be 3, and here it is about 7 by t = 20.
            y = y[:20]
        np.testing.assert_array_less(np.abs(z), 4.5)
        np.testing.assert_array_less(np.abs(y), 7)


@pytest.mark.parametrize("case", slow_or_thorough([1, 5, 21, 23, 31]))
@pytest.mark.parametrize("simulator", ["TauLeap", "Langevin"])
def test_approximate_simulators_come_within_two_percent(reference, simulator, case):
    for paths, mean, sd in compared(reference, case, simulator=getattr(ssm, simulator)(0.02)):
        # Monte Carlo error is allowed for as in the suite, at 4.5 standard errors.
        squares = (paths - paths.mean(0)) ** 2
        mean_error, sd_error = sd / np.sqrt(PATHS), squares.std(0) / (2 * sd * np.sqrt(PATHS))
        np.testing.assert_array_less(np.abs(paths.mean(0) - mean), 0.02 * mean + 4.5 * mean_error)
        np.testing.assert_array_less(np.abs(paths.std(0, ddof=1) - sd), 0.02 * sd + 4.5 * sd_error)


# Some Level 2 files hold counts, but leave their unit at the default.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*built-in unit 'substance'")
def test_files_as_users_bring_them_load_and_simulate(reference):
    files = sorted((reference / "sbml").glob("*.xml"))
    assert files
    for file in files:
        run = ssm.simulate(0, ssm.read_sbml(file), None, np.arange(6), paths=8)
        assert run.complete.all(), file.name
        assert any(np.ptp(values) > 0 for values in run.states.values()), file.name
        assert all(np.isfinite(values).all() for values in run.observations.values()), file.name
