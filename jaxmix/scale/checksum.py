"""A cheap check that every pass over a stream saw the same rows."""

import functools
from typing import NamedTuple

import numpy as np

from jaxmix.data.table import Rows

_HASHED = 2**15  # rows at a time, so that their hashes stay in the cache


class Checksum(NamedTuple):
    """A count and a sum of the rows' hashes, so that their order and batching do not matter."""

    n: int = 0
    digest: int = 0

    def add(self, rows: Rows) -> "Checksum":
        """Take in more rows."""
        n, digest = len(rows.weight), self.digest
        alike = bool((rows.weight == rows.weight[:1]).all())  # then one hash serves every weight
        for first in range(0, n, _HASHED):
            x, weight = rows.x[first : first + _HASHED], rows.weight[first : first + _HASHED]
            hashes = _hashes(x.reshape(len(x), -1), 0)
            hashes += _hashes(weight[:1, None] if alike else weight[:, None], 1)
            hashes ^= hashes >> np.uint64(32)  # or cells could move between rows unnoticed
            digest += int(np.einsum("i,i", hashes, hashes))
        return Checksum(self.n + n, digest % 2**64)


def _hashes(values: np.ndarray, seed: int) -> np.ndarray:
    """For each row, its 32-bit words times random 64-bit factors, added up with wrap-around."""
    words = np.ascontiguousarray(values).view(np.uint32)
    factors = _factors(words.shape[1], seed)
    if len(factors) > 16:
        return np.einsum("ij,j->i", words, factors)
    hashes = words[:, 0] * factors[0]
    for j in range(1, len(factors)):  # NumPy is slow along short rows
        hashes += words[:, j] * factors[j]
    return hashes


@functools.cache
def _factors(n: int, seed: int) -> np.ndarray:
    return np.random.PCG64(seed).random_raw(n) | np.uint64(1)
