"""Uniform draws for starts, the same in NumPy and under `jit`.

Each is a hash of the key and of its own position. So a start does not depend on how many others
there are, nor on spare components, and drawing compiles nothing.
"""

import math
from typing import Any

import numpy as np

from jaxmix.core.arrays import namespace

_GOLDEN = np.uint32(0x9E3779B9)


def fold(seed: Any, number: Any) -> Any:
    """Another seed, unrelated to the first. A seed is the uint32 words of a PRNG key."""
    xp = namespace(seed, number)
    return _scramble(_scramble(seed + _GOLDEN) + xp.asarray(number).astype(np.uint32)[None])


def uniforms(seed: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """Draws strictly between 0 and 1. They have 23 bits, so that both float types start alike."""
    xp = namespace(seed)
    bits = xp.arange(math.prod(shape), dtype=np.uint32) * _GOLDEN
    for word in range(len(seed)):
        bits = _scramble(bits ^ seed[word : word + 1])
    return (((bits >> 9).astype(dtype) + 0.5) * 2.0**-23).reshape(shape)


def _scramble(bits: Any) -> Any:
    """A bijection in which each bit flips half of the others, with MurmurHash3's constants."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)
