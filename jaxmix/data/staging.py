"""Large NumPy rows, cut into blocks on the host in memory that a CPU device takes as its own.

That is the only copy that a fit makes. There may be room for more blocks than are in use, which
costs no memory until it is written. So a sample runs in the program compiled for all the rows.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmix.core.arrays import take
from jaxmix.data.blocks import block_size
from jaxmix.data.table import Rows
from jaxmix.mixture import Mixture

_ALIGNMENT = 64  # bytes; XLA copies an array that is aligned to less
_CHUNK = 2**18  # cells


class Layout(NamedTuple):
    """The number of blocks that there is room for, and the rows in each."""

    room: int
    size: int

    @classmethod
    def of(cls, rows: Rows, mixture: Mixture) -> "Layout":
        """One that holds these rows, and serves nearby lengths too."""
        size = block_size(rows, mixture) // 16 * 16  # whole vector registers
        count = -(-len(rows.weight) // size)
        unit = 1 << max(count.bit_length() - 3, 0)
        return cls(-(-count // unit) * unit, size)


class Staged(NamedTuple):
    """Blocks with no garbage in them, of which the first `used` hold the rows."""

    blocks: Rows
    used: Any

    @property
    def width(self) -> int:
        """The number of cells in a row."""
        return math.prod(self.blocks.x.shape[1:-1])


def staged(rows: Rows, layout: Layout, keys: np.ndarray | None = None) -> Staged:
    """The rows on the device, in the order of any keys (n,)."""
    (room, size), n = layout, len(rows.weight)
    order = None if keys is None else np.argsort(keys, kind="stable")
    blocks = jax.tree.map(lambda a: _aligned((room, *a.shape[1:], size), a.dtype), rows)
    stand_in, stride = int(rows.weight.argmax()), max(_CHUNK // (size * rows.width), 1) * size
    for first in range(0, n, stride):
        end = min(first + stride, n)
        part = take(rows, slice(first, end) if order is None else order[first:end])
        if (end - first) % size or not part.weight.all():
            weight = np.pad(part.weight, (0, (first - end) % size))
            index = np.pad(
                np.arange(first, end) if order is None else order[first:end],
                (0, (first - end) % size),
            )
            part = take(rows, np.where(weight > 0, index, stand_in))._replace(weight=weight)
        for whole, own in zip(jax.tree.leaves(blocks), jax.tree.leaves(part), strict=True):
            cut = np.moveaxis(own.reshape(-1, size, *own.shape[1:]), 1, -1)
            whole[first // size :][: len(cut)] = cut
    return Staged(jax.device_put(blocks), np.int32(-(-n // size)))


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % _ALIGNMENT
    return memory[first : first + size].view(dtype).reshape(shape)
