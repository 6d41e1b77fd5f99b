import jax
import numpy as np
import pytest
from checks import assert_mean
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxssm.filters.resampling import SCHEMES, uniforms_for
from jaxssm.runtime.arrays import running_sum
from jaxssm.runtime.random.streams import Seed, Stream


@jax.jit(static_argnums=0)
def parents_of(scheme, keys, weights):
    return SCHEMES[scheme](
        uniforms_for(scheme, Stream.for_particles(keys, weights.shape[1])), weights
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_offspring_follow_the_weights(scheme):
    weights = np.random.default_rng(0).gamma(0.7, size=50) * (np.arange(50) % 7 > 0) + 0.02 * (
        np.arange(50) % 7 > 0
    )
    expected = 50 * weights / weights.sum()
    parents = np.asarray(parents_of(scheme, Seed.of(0).keys(4000), np.tile(weights, (4000, 1))))
    offspring = (parents[..., None] == np.arange(50)).sum(axis=1)
    assert_mean(offspring, expected)
    if scheme == "systematic":
        assert np.abs(offspring - expected).max() < 1
    if scheme == "residual":
        assert (offspring >= np.floor(expected)).all()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_no_dead_particle_is_picked_among_a_million(scheme):
    generator = np.random.default_rng(1)
    weights = generator.gamma(0.3, size=(3, 10**6)) * (generator.random((3, 10**6)) < 0.5)
    weights[:, :10] = weights[:, -10:] = 0
    parents = np.asarray(parents_of(scheme, Seed.of(1).keys(3), weights.astype(np.float32)))
    assert (np.take_along_axis(weights, parents, 1) > 0).all()
    # The safeguard must stay a rare last resort.
    assert np.bincount(parents.ravel()).max() < 200


@pytest.mark.parametrize("scheme", SCHEMES)
@settings(max_examples=40)
@given(
    weights=st.lists(st.sampled_from([0, 0, 1e-30, 1e-8, 0.3, 1]), min_size=37, max_size=37).filter(
        any
    )
)
def test_parents_are_always_alive(scheme, weights):
    parents = np.asarray(
        parents_of(scheme, Seed.of(2).keys(16), np.tile(np.float32(weights), (16, 1)))
    )
    assert (np.array(weights)[parents] > 0).all()


@pytest.mark.parametrize("length", [1, 32, 33, 600])
def test_running_sum(length):
    counts = np.random.default_rng(0).integers(0, 9, (3, length))
    np.testing.assert_array_equal(jax.jit(running_sum)(counts), counts.cumsum(axis=1))
