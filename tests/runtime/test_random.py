import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxssm.runtime.errors import ModelError
from jaxssm.runtime.numerics.elementary import positive_log
from jaxssm.runtime.random.generators import pcg4d, threefry
from jaxssm.runtime.random.streams import Seed, Stream, to_uniform

FALSE_ALARM = 1e-4


@pytest.mark.parametrize("function", [threefry, jax.jit(threefry)], ids=["numpy", "compiled"])
@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_matches_the_random123_vectors(function, counter, key, expected):
    words = np.array([*key, *counter], np.uint32)[:, None]
    assert tuple(int(word[0]) for word in function(*words)) == expected


def test_pcg4d_matches_its_definition_in_whole_numbers():
    def defined(words):
        v = [(word * 1664525 + 1013904223) % 2**32 for word in words]
        for shift in (16, 32):
            for own, a, b in ((0, 1, 3), (1, 2, 0), (2, 0, 1), (3, 1, 2)):
                v[own] = (v[own] + v[a] * v[b]) % 2**32
            v = [word ^ word >> shift for word in v]
        return v

    words = np.random.default_rng(0).integers(2**32, size=(4, 50), dtype=np.uint32)
    assert np.transpose(jax.jit(pcg4d)(*words)).tolist() == list(map(defined, words.T.tolist()))


@pytest.mark.parametrize("part", ["event", "row", "entry", "branch"])
def test_each_bit_of_a_draw_is_independent_of_each_bit_of_its_neighbours(part):
    lanes = Stream.for_particles(Seed.of(0).keys(1), 2**16).flat()
    at = {
        "event": lanes.bits,
        "row": lambda n: lanes.at(n).bits(0),
        "entry": lambda n: lanes.for_entries(n).bits(0),
        "branch": lambda n: lanes.branch(n).bits(0),
    }[part]
    # Float32 uses the top 23 bits of each word.
    places = np.arange(9, 32, dtype=np.uint32)[:, None]
    bits = [np.asarray(word) >> places & 1 for n in (0, 1, 2, 256, 65536) for word in at(n)]
    signs = np.concatenate(bits).astype(np.float32) * 2 - 1
    scores = (signs @ signs.T / 2**8)[np.triu_indices(len(signs), 1)]
    assert np.abs(scores).max() < stats.norm.isf(FALSE_ALARM / 2 / len(scores))


@pytest.mark.parametrize("x64", [False, True])
def test_uniforms_are_strictly_inside_the_unit_interval(x64):
    with jax.enable_x64(x64):
        least, most = np.asarray(jax.jit(to_uniform)(np.array([0, 2**32 - 1], np.uint32)))
    assert least.dtype == (np.float64 if x64 else np.float32)
    assert 0 < least == 1 - most < 1e-7


def test_draws_follow_their_laws_and_every_address_is_independent():
    stream = Stream.for_particles(Seed.of(0).keys(2), 50_000)
    run, other_run = stream.lanes(0), stream.lanes(1)
    draws = np.array(
        [
            *run.uniforms(0),
            np.roll(run.uniforms(0)[0], 1),
            run.uniforms(1)[0],
            run.uniforms("label")[0],
            run.at(1).uniforms(0)[0],
            run.branch(0).uniforms(0)[0],
            other_run.uniforms(0)[0],
            stats.norm.cdf(run.normal(2)),
        ]
    )
    assert min(stats.kstest(row, "uniform").pvalue for row in draws) > FALSE_ALARM / len(draws)
    correlations = np.corrcoef(draws)[np.triu_indices(len(draws), 1)]
    limit = stats.norm.isf(FALSE_ALARM / 2 / len(correlations)) / np.sqrt(draws.shape[1])
    assert np.abs(correlations).max() < limit


def test_a_lane_draws_the_same_in_any_layout():
    seed = Seed.of(3)
    wide = Stream.for_particles(seed.keys(4), 10).at(7)
    expected = np.asarray(wide.uniforms(5)[0])
    narrow = Stream.for_particles(seed.keys(3)[1:], 6).at(7)
    np.testing.assert_array_equal(narrow.uniforms(5)[0], expected[1:3, :6])
    np.testing.assert_array_equal(wide.flat().uniforms(5)[0], expected.ravel())
    np.testing.assert_array_equal(wide.lanes(np.s_[:, ::-1]).uniforms(5)[0], expected[:, ::-1])
    np.testing.assert_array_equal(jax.jit(lambda s: s.uniforms(5)[0])(wide), expected)


def test_every_lane_has_its_own_jax_key():
    keys = Stream.for_particles(Seed.of(0).keys(1), 10).flat().jax_keys()
    assert len(np.unique(jax.vmap(jax.random.uniform)(keys))) == 10


@pytest.mark.parametrize(
    "make", [int, np.int64, np.array, jnp.asarray, jax.random.key, jax.random.PRNGKey]
)
def test_a_seed_and_its_jax_key_agree(make):
    np.testing.assert_array_equal(Seed.of(make(42)).words, [0, 42])


@pytest.mark.parametrize("make", [int, np.uint64, np.array])
def test_a_seed_keeps_all_64_bits(make):
    np.testing.assert_array_equal(Seed.of(make(5 * 2**32 + 1)).words, [5, 1])


def test_other_kinds_of_jax_key_give_distinct_seeds():
    first, second = (Seed.of(jax.random.key(n, impl="rbg")).words for n in (0, 1))
    assert first.shape == (2,)
    assert (first != second).any()


@pytest.mark.parametrize("make", [int, jax.random.key, jax.random.PRNGKey])
def test_a_traced_seed_gives_the_same_keys(make):
    def derive(key):
        return Seed.of(key).child("filter", 2).keys(3)

    np.testing.assert_array_equal(jax.jit(derive)(make(9)), derive(9))


def test_children_and_generators_differ_and_repeat():
    seed = Seed.of(0)
    family = [seed, seed.child("a"), seed.child("b"), seed.child("a", 1), Seed.of(1).child("a")]
    draws = [member.generator().random() for member in family]
    assert len(set(draws)) == len(family)
    assert Seed.of(0).child("a").generator().random() == draws[1]


@pytest.mark.parametrize(
    "key",
    [
        *(None, "0", 1.5, True, -1, 2**64, [0, 1], np.array(-1), np.zeros(2), np.array(["a"])),
        jax.random.split(jax.random.key(0)),
        np.random.default_rng(0),
    ],
)
def test_a_bad_key_is_refused(key):
    with pytest.raises(ModelError, match="key, must be a seed"):
        Seed.of(key)


def test_the_event_loops_logarithm_is_as_good_as_float32():
    every_uniform = (np.arange(2**23, dtype=np.float32) + 0.5) * np.float32(2**-23)
    ratios = np.geomspace(1.2e-38, 3e38, 10**6).astype(np.float32)
    for values in (every_uniform, ratios, np.float32([1, 1 + 2**-23, 2])):
        exact = np.log(values.astype(np.float64))
        error = np.abs(jax.jit(positive_log)(values) - exact)
        assert (error <= 2 * np.spacing(np.abs(exact).astype(np.float32))).all()


@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__ < (0, 11), reason="fuses across a barrier, to no harm")
def test_the_lanes_keys_are_not_fused_with_further_hashing():
    def draw(keys):
        return Stream.for_particles(keys, 8).branch("path").uniforms()[0]

    text = jax.jit(draw).lower(Seed.of(0).keys(4)).compile().as_text()
    # Threefry has 22 of these and each further hash 4. With 30, JAX 0.11 stalls on some kernels.
    assert 20 <= max(kernel.count(" xor(") for kernel in text.split("\n}")) <= 22
