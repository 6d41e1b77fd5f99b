"""The two counter-based generators, in plain array operations that XLA fuses with their users."""

import numpy as np

from jaxssm.runtime.arrays import Array

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_MULTIPLIER, _INCREMENT = np.uint32(1664525), np.uint32(1013904223)


def threefry(key0: Array, key1: Array, word0: Array, word1: Array) -> tuple[Array, Array]:
    """Encrypts two counter words under a key of two words, which gives 64 random bits.

    This is Threefry-2x32-20 (Salmon, Moraes, Dror and Shaw 2011), which gives lanes their keys.
    """
    schedule = (key0, key1, key0 ^ key1 ^ _PARITY)
    word0, word1 = word0 + key0, word1 + key1
    for injection in range(1, 6):
        for bits in _ROTATIONS[:4] if injection % 2 else _ROTATIONS[4:]:
            word0 = word0 + word1
            word1 = (word1 << np.uint32(bits) | word1 >> np.uint32(32 - bits)) ^ word0
        word0 = word0 + schedule[injection % 3]
        # In any other order, XLA stores every key plus its number as one more array to read.
        word1 = word1 + schedule[(injection + 1) % 3] + np.uint32(injection)
    return word0, word1


def pcg4d(x: Array, y: Array, z: Array, w: Array) -> tuple[Array, Array, Array, Array]:
    """Hashes four words to four, in a quarter of Threefry's operations.

    This is the pcg4d of Jarzynski and Olano (2020), which makes every draw. Its last two words are
    the best mixed, and within a word the high bits.
    """

    def mixed(x: Array, y: Array, z: Array, w: Array) -> tuple[Array, Array, Array, Array]:
        x = x + y * w
        y = y + z * x
        z = z + x * y
        return x, y, z, w + y * z

    words = mixed(*(word * _MULTIPLIER + _INCREMENT for word in (x, y, z, w)))
    return mixed(*(word ^ word >> np.uint32(16) for word in words))
