"""Rows cut into blocks that fit in the cache, and loops over those blocks."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core.arrays import Tree, choose, namespace, take, zeros_of
from jaxmix.core.devices import on_cpu
from jaxmix.data.mesh import Spread, join_shards
from jaxmix.data.rows import Data
from jaxmix.data.table import Rows
from jaxmix.families.abilities import tuning
from jaxmix.mixture import Mixture

T = TypeVar("T")

_SMALLEST_BUCKET = 128
LARGEST_BUCKET = 2**16  # past this, padding would cost more than compiling
_MOST_PADDED = 2**23  # cells; the same, for wide rows
_WIDEST_PADDED = 2**12  # cells
_FETCHED_AHEAD = 2**14  # cells in a block


def bucket(n: int, width: int = 1) -> int:
    """The length to pad n rows to, so that data of similar lengths shares compiled code."""
    if n < _SMALLEST_BUCKET and width > _WIDEST_PADDED:  # a few large groups
        return n
    return n if n > LARGEST_BUCKET else rounded_up(n)


def rounded_up(n: int) -> int:
    """The next power of two, or from 4,096 on the next multiple of an eighth of it."""
    power = max(_SMALLEST_BUCKET, 1 << (n - 1).bit_length())
    unit = power if n <= 4096 else power // 8
    return -(-n // unit) * unit


def work(rows: Rows, k: int) -> int:
    """About how many numbers a pass with k components touches."""
    return k * (rows.x.size + 4 * len(rows.weight))


def pad_rows(rows: Rows, n: int) -> Rows:
    """Lengthen NumPy rows to n, with copies of the last row at weight zero."""
    extra = n - len(rows.weight)
    if not extra:
        return rows
    padded = jax.tree.map(lambda a: np.concatenate([a, np.repeat(a[-1:], extra, 0)]), rows)
    padded.weight[-extra:] = 0
    return padded


def bucketed(data: Data) -> Rows:
    """The data's rows, padded to a bucket if they are on the host."""
    rows = data.rows
    if not data.on_host or rows.x.size > _MOST_PADDED:
        return rows
    return pad_rows(rows, bucket(len(rows.weight), rows.width))


def without_garbage(rows: Rows, spread: Spread | None = None, keep: Array | None = None) -> Rows:
    """Overwrite the rows of weight zero with one that counts, since 0 × NaN is not 0."""
    return _overwritten(rows, rows.weight > 0 if keep is None else keep, _stand_in(rows, spread))


def _stand_in(rows: Rows, spread: Spread | None) -> Rows:
    if spread is not None:  # a shard may hold nothing but padding
        rows = join_shards(take(rows, rows.weight.argmax()[None]), spread)
    return take(rows, rows.weight.argmax())


def _overwritten(rows: Rows, keep: Array, stand_in: Rows) -> Rows:
    new = jax.tree.map(
        lambda a, one: choose(keep, a, namespace(a).broadcast_to(one, a.shape)), rows, stand_in
    )
    return new._replace(weight=rows.weight)


def block_size(rows: Rows, mixture: Mixture) -> int:
    """The most rows in a block: a cache's worth on a CPU, and a few hundred MB elsewhere."""
    d, k = rows.width, len(mixture.weights)
    numbers = k * tuning.footprint(mixture.family, d)
    if not on_cpu():
        return max(32, 2**25 // (numbers + k + d * min(d, 40) // 2))
    # From 17 to 40 columns a block is expanded to d²/2 features, and beyond that it is not.
    return max(32, min(2**22 // numbers, 2048 if d <= 4 else 256 if 16 < d <= 40 else 1024))


def _layout(rows: Rows, mixture: Mixture) -> tuple[int, int]:
    """The number of blocks, and their size."""
    n = len(rows.weight)
    count = -(-n // block_size(rows, mixture))
    return count, n if count == 1 else -(-n // (count * 16)) * 16  # whole vector registers


def clean_blocks(rows: Rows, mixture: Mixture, spread: Spread | None) -> Rows:
    """`to_blocks` of `without_garbage`, a block at a time, so that only one copy is made.

    The last block overlaps the one before, at weight zero. Do not differentiate through this.
    """
    (count, size), stand_in = _layout(rows, mixture), _stand_in(rows, spread)
    if count == 1:
        return to_blocks(without_garbage(rows, spread), mixture)

    def block(first: Array) -> Rows:
        start = jnp.minimum(first, len(rows.weight) - size)
        part = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), rows)
        part = part._replace(weight=jnp.where(start + jnp.arange(size) < first, 0, part.weight))
        return jax.tree.map(jnp.transpose, _overwritten(part, part.weight > 0, stand_in))

    return lax.map(block, jnp.arange(count) * size)


def to_blocks(rows: Rows, mixture: Mixture) -> Rows:
    """Equal blocks with rows last: x is (blocks, B) or (blocks, d, B)."""
    count, size = _layout(rows, mixture)
    extra = count * size - len(rows.weight)

    def cut(a: Array, filler: Array) -> Array:
        if extra:
            a = jnp.concatenate([a, jnp.broadcast_to(filler, (extra, *a.shape[1:]))])
        return jnp.moveaxis(a.reshape(count, size, *a.shape[1:]), 1, -1)

    filler = take(rows, slice(1))._replace(weight=jnp.zeros(1, rows.weight.dtype))
    return jax.tree.map(cut, rows, filler)


def add_blocks(fn: Callable[[Any], T], blocks: Tree) -> T:
    """The sum of `fn` over the blocks. Its derivatives keep nothing from one block to the next."""
    first = take(blocks, 0)
    if len(jax.tree.leaves(blocks)[0]) == 1:
        return fn(first)
    fn = jax.checkpoint(fn, prevent_cse=False)
    zeros = zeros_of(fn, first)
    total, _ = lax.scan(lambda sums, b: (accumulate(sums, fn(b)), None), (zeros, zeros), blocks)
    return total[0]


def sweep_blocks(fn: Callable[[Rows], T], blocks: Rows, used: Array | None = None) -> T:
    """`add_blocks` over the blocks in use, tuned for a pass of EM and not for its derivatives."""
    count, first = len(blocks.weight), take(blocks, 0)
    if count == 1:
        return fn(first)
    fn = jax.jit(fn)  # so that asking for its shapes does not trace it twice
    zeros = zeros_of(fn, first)
    # A CPU does not vectorise a loop that takes its own slice, so a narrow block is fetched ahead.
    ahead = on_cpu() and first.x.size <= _FETCHED_AHEAD

    def block(index: Array) -> Rows:
        return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False), blocks)

    def add(index: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        sums = accumulate(state[0], fn(state[1] if ahead else block(index)))
        return sums, block(index + 1) if ahead else None

    state = (zeros, zeros), first if ahead else None
    return lax.fori_loop(np.int32(0), np.int32(count) if used is None else used, add, state)[0][0]


def accumulate(sums: tuple[T, T], term: T) -> tuple[T, T]:
    """Add a term to a pair (total, rounding error so far), by Kahan's method in float32."""
    total, error = sums
    if jax.tree.leaves(term)[0].dtype != jnp.float32:
        return jax.tree.map(jnp.add, total, term), error
    term = jax.tree.map(jnp.subtract, term, error)
    new = jax.tree.map(jnp.add, total, term)
    lost = jax.tree.map(
        lambda a, b, c: jnp.where(jnp.isfinite(a), (a - b) - c, 0), new, total, term
    )
    return new, lost


def map_blocks(fn: Callable[[Rows], Array], rows: Rows, mixture: Mixture) -> Array:
    """Apply `fn` to each block, and return its values (..., B) with rows first."""
    values = jnp.moveaxis(lax.map(fn, to_blocks(rows, mixture)), -1, 1)
    return values.reshape(-1, *values.shape[2:])[: len(rows.weight)]
