"""Starts and times that arithmetic has left a hair off are taken as they were meant."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxssm as ssm
from jaxssm.observations.rows import Clock


@pytest.mark.parametrize(
    ("start", "count"),
    [(0.07 * 100, 7), (0.29 * 100, 29), (0.3 - 3 * 0.1, 0), (jnp.float32(0.53) * 100, 53)],
)
def test_a_start_that_is_nearly_whole(start, count):
    model = ssm.ReactionModel("X -> 0, rate = 1", initial={"X": start})
    assert ssm.simulate(0, model, {}, [0]).states["X"].item() == count


@pytest.mark.parametrize("start", [7.001, 1e6 + 0.25, -0.001])
def test_a_real_fraction_is_still_refused(start):
    with pytest.raises(ssm.ModelError, match=r"whole number|negative"):
        ssm.ReactionModel("X -> 0, rate = 1", initial={"X": start})


def test_covariates_and_t0_reach_times_within_rounding():
    model = ssm.ReactionModel(
        "0 -> X, rate = u",
        initial={"X": 0},
        simulator=ssm.ODE(),
        covariates=ssm.Data([0, 0.3], {"u": [1, 1]}),
    )
    found = ssm.simulate(0, model, {}, np.arange(1, 4) * 0.1).states["X"]
    np.testing.assert_allclose(found, [[0.1, 0.2, 0.3]], rtol=1e-5)
    with pytest.raises(ssm.DataError, match="never extrapolated"):
        ssm.simulate(0, model, {}, [0.1, 0.2, 0.3001])
    late = model.replace(t0=3 * 0.1, covariates=ssm.Data([3 * 0.1, 1], {"u": [1, 1]}))
    found = ssm.simulate(0, late, {}, [0.3, 0.5, 0.7]).states["X"]
    np.testing.assert_allclose(found, [[0, 0.2, 0.4]], rtol=1e-5)


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/New_York"])
@pytest.mark.parametrize(
    ("hour", "gap"), [(0, "1h"), (0, "24h"), (8, "1h"), (8, "24h"), (21, "24h")]
)
def test_a_start_with_a_zone_is_read_as_the_series_is(zone, hour, gap):
    t0, *times = pd.date_range(f"2024-01-10 {hour}:00", periods=4, freq=gap, tz=zone)
    data = ssm.Data(times, {})
    for start in (t0, t0.isoformat()):
        elapsed = Clock.of(start).read(data.times, data.dated, "The times")
        np.testing.assert_allclose(elapsed * 24, np.arange(1, 4) * int(gap[:-1]), atol=1e-8)
