"""Counter-based random numbers.

A number is addressed by (lane, interval, counter), so no layout of the work can change it. Each
lane has a key from Threefry, and the cheaper pcg4d hashes that key with the rest of the address.
"""

import math
import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxssm.runtime.arrays import Array, float_type
from jaxssm.runtime.errors import ModelError
from jaxssm.runtime.random.generators import pcg4d, threefry
from jaxssm.runtime.random.quantiles import to_normal

# What a user gives as `key`: an integer seed or one JAX key.
Key = int | np.integer | np.ndarray | jax.Array

# These are traced once per shape instead of once per use.
_traced_threefry = jax.jit(threefry, inline=True)
_traced_pcg4d = jax.jit(pcg4d, inline=True)


def to_uniform(bits: Array) -> Array:
    """Maps random bits to a uniform strictly inside (0, 1).

    In float32 it uses 23 bits, since a 24th would round the largest value up to 1.
    """
    if float_type() == np.float64:
        return (bits.astype(np.float64) + 0.5) * 2.0**-32
    return ((bits >> np.uint32(9)).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-23


def _label_word(label: str) -> np.uint32:
    """Hashes a label to a counter word."""
    # The top bit keeps labels apart from counters, which stay below 2^31.
    return np.uint32(zlib.crc32(label.encode()) | 1 << 31)


def _word(value: Array) -> Array:
    return jnp.asarray(_label_word(value) if isinstance(value, str) else value).astype(np.uint32)


class Stream(NamedTuple):
    """The random numbers of an array of lanes during one interval."""

    key0: Array
    key1: Array
    interval: Array

    @classmethod
    def for_particles(cls, keys: Array, particles: int) -> "Stream":
        """Returns a stream with lanes of shape (runs, particles), from one key per run."""
        return cls.for_lanes(keys, jnp.arange(particles, dtype=np.uint32))

    @classmethod
    def for_lanes(cls, keys: Array, numbers: Array) -> "Stream":
        """Returns the stream of the particles with these numbers, in the run of each key."""
        words = _traced_threefry(keys[:, :1], keys[:, 1:], _word(numbers), _word(0))
        # Fused with further hashing, the chain is so long that JAX 0.11's compiler stalls on it.
        key0, key1 = jax.lax.optimization_barrier(words)
        return cls(key0, key1, _word(0))

    @classmethod
    def unused(cls, lanes: tuple[int, ...]) -> "Stream":
        """Returns a stream for smooth draws, which read nothing from it but its shape."""
        zeros = jnp.zeros(lanes, np.uint32)
        return cls(zeros, zeros, _word(0))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.key0.shape)

    def at(self, interval: Array) -> "Stream":
        """Returns the same lanes' stream for another interval."""
        return Stream(self.key0, self.key1, _word(interval))

    def lanes(self, index: Any) -> "Stream":
        """Returns the stream of the lanes that `index` selects."""
        return Stream(self.key0[index], self.key1[index], self.interval)

    def for_entries(self, numbers: Array) -> "Stream":
        """Returns a stream of its own for each of `numbers`, whose axes come before the lanes.

        The generators' outputs are independent from one key to the next, so this needs no hashing.
        """
        numbers = _word(numbers)
        key1 = self.key1 + numbers.reshape(numbers.shape + (1,) * self.key1.ndim)
        return Stream(jnp.broadcast_to(self.key0, key1.shape), key1, self.interval)

    def spread(self, shape: tuple[int, ...]) -> "Stream":
        """Returns a stream for each entry of an array of this shape."""
        return self.for_entries(np.arange(math.prod(shape)).reshape(shape)) if shape else self

    def flat(self) -> "Stream":
        return Stream(self.key0.ravel(), self.key1.ravel(), self.interval)

    def bits(self, counter: Array) -> tuple[Array, Array]:
        """Returns two random 32-bit words per lane, for a counter that is a number or a label."""
        return _traced_pcg4d(_word(counter), self.key1, self.key0, self.interval)[2:]

    def branch(self, counter: Array) -> "Stream":
        """Returns an independent stream, for a purpose named by a label or a number."""
        return Stream(*self.bits(counter), _word(0))

    def uniforms(self, counter: Array = 0) -> tuple[Array, Array]:
        """Returns two independent uniforms per lane."""
        first, second = self.bits(counter)
        return to_uniform(first), to_uniform(second)

    def normal(self, counter: Array = 0) -> Array:
        bits = self.bits(counter)[0]
        return to_normal(bits) if float_type() == np.float32 else ndtri(to_uniform(bits))

    def jax_keys(self, counter: Array = 0) -> Array:
        """Returns one JAX key per lane, for users' own simulators."""
        words = jnp.stack(self.bits(counter), axis=-1)
        return jax.random.wrap_key_data(words, impl="threefry2x32")


class Seed(NamedTuple):
    """A user's key as two words. It stays on the host unless it was traced."""

    words: Array

    @classmethod
    def of(cls, key: Key) -> "Seed":
        if isinstance(key, np.ndarray) and key.shape == ():
            key = key[()]
        if isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= key < 2**64:
            return cls(np.array(divmod(int(key), 2**32), np.uint32))
        if isinstance(key, jax.Array | np.ndarray):
            if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
                words = jax.random.key_data(key)
                key = words if words.shape == (2,) else jax.random.bits(key, (2,), np.uint32)
            elif jnp.issubdtype(key.dtype, np.integer) and key.shape == ():
                key = jnp.stack([_word(0), _word(key)])
            if key.dtype == np.uint32 and key.shape == (2,):
                return cls(key if isinstance(key, jax.core.Tracer) else np.asarray(key))
        given = repr(key) if np.isscalar(key) or key is None else f"a {type(key).__name__}"
        raise ModelError(
            f"The first argument, key, must be a seed such as 0 or one JAX key, not {given}. Put "
            "a seed before the other arguments."
        )

    def child(self, label: str, number: int = 0) -> "Seed":
        """Returns an independent seed, for a purpose named by a label and a number."""
        return Seed(self._derive(_label_word(label), np.array([number], np.uint32))[0])

    def keys(self, count: int) -> Array:
        """Returns one key per run, of shape (count, 2). The first do not depend on `count`."""
        return self._derive(np.uint32(0), np.arange(count, dtype=np.uint32))

    def generator(self) -> np.random.Generator:
        """Returns a NumPy generator for the samplers' own choices, which are made on the host."""
        return np.random.Generator(np.random.Philox(np.asarray(self.words).tolist()))

    def _derive(self, label: np.uint32, numbers: np.ndarray) -> Array:
        library = np if isinstance(self.words, np.ndarray) else jnp
        return library.stack(threefry(self.words[:1], self.words[1:], label, numbers), axis=-1)
