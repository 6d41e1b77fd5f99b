"""Filters that are built from strips, against the same filters in their own layout."""

import dataclasses

import numpy as np
import pytest
from checks import assert_unbiased, compilations
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxssm as ssm
from jaxssm.filters.estimation.estimator import Estimator
from jaxssm.filters.estimation.packing import STRIP, Packing
from jaxssm.models.shared.binding import BoundModel
from jaxssm.runtime.random.streams import Seed

MODEL = ssm.ReactionModel("X -> 0, rate = mu", initial={"X": 20}, observe={"y": "X"})
DATA = ssm.Data([1, 2, 3, 4], {"y": [16, 14, 11, 10]})
BOUND = BoundModel.of(MODEL, {}, {"mu": ()}, "params")
RUNS = 2000


def estimator(particles, runs=RUNS):
    filter = ssm.Bootstrap(particles)
    return Estimator(BOUND.process, BOUND.rows(DATA), filter, BOUND.shapes, runs, resumable=True)


def exact(mu):
    return stats.binom.logpmf(DATA["y"], [20, *DATA["y"][:-1]], np.exp(-mu)).sum()


@given(st.integers(1, 300), st.integers(10, 20), st.integers(1, 40))
def test_cutting_and_joining_lose_nothing(particles, strips, runs):
    packing = Packing(particles, strips)
    leaf = np.arange(runs * particles * 2).reshape(runs, particles, 2)
    cut = packing.cut(leaf)
    assert cut.shape == (-(-runs // packing.runs_per_block) * strips, STRIP, 2)
    np.testing.assert_array_equal(packing.joined(cut, runs), leaf)
    owners = packing.by_strip(np.arange(runs), runs)
    np.testing.assert_array_equal(cut[:, 0, 0] // (2 * particles), owners)
    np.testing.assert_array_equal(packing.by_run(owners, runs), np.arange(runs))


def test_sizes_share_one_compilation_and_each_is_unbiased():
    rates = np.resize([0.15, 0.25], RUNS)
    params = BOUND.params({"mu": rates}, RUNS)
    estimator(32).run(Seed.of(0), params, RUNS)
    with compilations() as seen:
        for particles in (64, 90, 1000, 1100):
            found = estimator(particles).run(Seed.of(particles), params, RUNS)[0].loglik
            for rate in (0.15, 0.25):
                assert_unbiased(found[rates == rate], exact(rate))
    assert not seen


def test_packing_changes_only_the_rounding_and_a_fault_stays_in_its_run():
    rates = np.resize([0.2, -1.0, 0.1, 50.0], 200)
    params, packed = BOUND.params({"mu": rates}, 200), estimator(90, 200)
    plain = dataclasses.replace(packed, runs=20)
    assert packed._packing
    assert not plain._packing
    results = []
    for one in (packed, plain):
        first, particles = one.run(Seed.of(0), params, 200, stop=2)
        results.append((first, *one.resume(Seed.of(0), params, particles, 2, 4)))
    for ours, theirs in zip(results[0][:2], results[1][:2], strict=True):
        np.testing.assert_array_equal(ours.failure, theirs.failure)
        # Rounding may change one ancestor in thousands.
        assert np.isclose(ours.loglik, theirs.loglik, atol=1e-4).mean() > 0.97
        assert (ours.events == theirs.events).mean() > 0.97
    assert [a.shape for a in results[0][2]] == [a.shape for a in results[1][2]]


@pytest.mark.parametrize("filter", [ssm.Alive(64), ssm.Bootstrap(64, "residual"), ssm.Bootstrap(8)])
def test_other_filters_keep_their_own_layout(filter):
    assert not estimator(64).using(filter)._packing
