"""The joint density wₖ gₖ(x) on a block, what follows from it, and loops of those over all rows."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import namespace, safe_log, take
from jaxmix.core.devices import is_eager
from jaxmix.core.flow import in_threads
from jaxmix.core.programs import PASSES, compiled
from jaxmix.data import blocks
from jaxmix.data.blocks import add_blocks, map_blocks, pad_rows, to_blocks, without_garbage
from jaxmix.data.mesh import Spread, add_shards, on_shards
from jaxmix.data.rows import Data
from jaxmix.data.table import Form, Rows
from jaxmix.distribution.spares import room_for, with_spares
from jaxmix.families.abilities import checking, tuning
from jaxmix.families.abilities.tuning import restricted
from jaxmix.mixture import Mixture

T = TypeVar("T")

_MOST_HELD = 2**21  # joint densities in one chunk
_MOST_CELLS = 2**22


def log_joint(mixture: Mixture, log_prob: Array, block: Rows) -> Array:
    """The log of wₖ gₖ(xᵢ), (K, B). A labelled row is impossible under the other components."""
    joint = log_prob + tuning.log_weights(mixture.family, mixture.params, mixture.weights, block.x)
    if block.labels is None:
        return joint
    component = jnp.arange(len(joint), dtype=block.labels.dtype)[:, None]
    return jnp.where((block.labels[None] < 0) | (block.labels[None] == component), joint, -jnp.inf)


def log_total(joint: Any) -> Any:
    """The log of Σₖ exp(joint), with finite derivatives where some terms are -inf."""
    xp, peak = namespace(joint), _peak(joint)
    peak = xp.where(xp.isfinite(peak), peak, 0)
    return peak + safe_log(xp.exp(joint - peak[None]).sum(0))


def shares(joint: Any) -> Any:
    """The responsibilities (K, B). They are NaN for a row that no component can produce."""
    odds = namespace(joint).exp(joint - _peak(joint)[None])
    return odds / odds.sum(0)[None]


def likeliest(joint: Any) -> Any:
    """The likeliest component (B,), or -1 for a row that none can produce."""
    return namespace(joint).where(joint.max(0) > -np.inf, joint.argmax(0), -1)


def _peak(joint: Any) -> Any:
    return joint.max(0) if namespace(joint) is np else jax.lax.stop_gradient(joint.max(0))


def block_joint(mixture: Mixture, block: Rows) -> Array:
    """`log_joint` for any rows: -inf outside the domain, and NaN for a row that is malformed."""
    joint = log_joint(mixture, restricted(mixture.family, mixture.params).log_prob(block.x), block)
    return jnp.where(checking.well_formed(mixture.family, block.x)[None], joint, jnp.nan)


def block_responsibilities(mixture: Mixture, block: Rows) -> Array:
    """The responsibilities (K, B) of a block."""
    return shares(block_joint(mixture, block))


def block_log_likelihood(mixture: Mixture, block: Rows) -> Array:
    """One block's share of the log-likelihood."""
    return (block.weight * log_total(block_joint(mixture, block))).sum()


@compiled()
def joint_of_rows(mixture: Mixture, rows: Rows) -> Array:
    """`block_joint` (K, n) of all the rows. On the host every evaluation shares this program."""
    return map_blocks(lambda block: block_joint(mixture, block), rows, mixture).T


def from_joint(fn: Callable[[Any], Any], mixture: Mixture, data: Data) -> Any:
    """Apply `fn`, which maps log wₖ gₖ(xᵢ) to values (..., B), to all the rows.

    An eager call on the host gives a NumPy array, and `fn` itself runs in NumPy.
    """
    if not (data.on_host and is_eager(mixture)):
        return _each_row(_OfJoint(fn), mixture, data.rows, data.spread)
    k, size = len(mixture.weights), blocks.work(data.rows, 1) / len(data.rows.weight)
    size *= blocks.bucket(min(len(data.rows.weight), blocks.LARGEST_BUCKET))
    mixture = with_spares(mixture, room_for(mixture.family, k, size))
    program = joint_of_rows.sized(size * len(mixture.weights) / PASSES)

    def of_chunk(rows: Rows) -> np.ndarray:
        with np.errstate(all="ignore"):
            return fn(np.asarray(program(mixture, rows))[:k]).T

    return in_chunks(of_chunk, data.rows, _chunk_size(data.rows, len(mixture.weights)))


def density_of_rows(mixture: Mixture, rows: Rows) -> Any:
    """The log-density (n,) of rows that are on the host, or inside a trace."""
    return from_joint(log_total, mixture, Data(mixture.family, rows, Form(), None, None, None))


def total(fn: Callable[[Any], Any], mixture: Mixture, data: Data) -> Any:
    """The sum of `from_joint` over the rows, each times its sample weight."""
    if not (data.on_host and is_eager(mixture)):
        return _total(_OfJoint(fn), mixture, data.rows, data.spread)
    weight = data.rows.weight
    values = from_joint(fn, mixture, data)[weight > 0]
    return (values * weight[weight > 0]).sum(dtype=np.float64).astype(weight.dtype)


def each_row(fn: Callable[[Mixture, Rows], Array], mixture: Mixture, data: Data) -> Any:
    """Apply `fn`, which maps a block to values (..., B), to all the rows."""
    if not (data.on_host and is_eager(mixture)):
        return _each_row(fn, mixture, data.rows, data.spread)
    size = _chunk_size(data.rows, 1)
    return in_chunks(lambda rows: np.asarray(_each_row(fn, mixture, rows, None)), data.rows, size)


def _chunk_size(rows: Rows, k: int) -> int:
    """A bucket's length, so that lengths share code."""
    size = blocks.bucket(min(len(rows.weight), blocks.LARGEST_BUCKET), rows.width)
    while (size > 1024 and size * k > _MOST_HELD) or size > max(_MOST_CELLS // rows.width, 1):
        size = 1 << (size - 1).bit_length() - 1
    return size


def in_chunks(fn: Callable[[Rows], np.ndarray], rows: Rows, size: int) -> np.ndarray:
    """Map NumPy rows to values (n, ...), in chunks of one size and on every core."""
    n = len(rows.weight)
    chunks = [take(rows, slice(first, first + size)) for first in range(0, n, size)]
    return np.concatenate(list(in_threads(lambda own: fn(pad_rows(own, size)), chunks)))[:n]


class _OfJoint(NamedTuple):
    """A function of the joint density as a function of a block. Equal ones share a program."""

    fn: Callable[[Array], Array]

    def __call__(self, mixture: Mixture, block: Rows) -> Array:
        return self.fn(block_joint(mixture, block))


def add_rows(
    fn: Callable[[Mixture, Rows], T], mixture: Mixture, rows: Rows, spread: Spread | None
) -> T:
    """The sum of `fn(mixture, block)` over every block of every shard. It can be differentiated.

    A negative sample weight, which only traced data can hold, makes the sum NaN.
    """

    def local(rows: Rows, mixture: Mixture) -> T:
        rows = _usable(mixture, rows, spread)
        rows = rows._replace(weight=jnp.where(rows.weight < 0, jnp.nan, rows.weight))
        own = add_blocks(lambda block: fn(mixture, block), to_blocks(rows, mixture))
        return add_shards(own, spread)

    return on_shards(local, spread, rows, mixture)


def _usable(mixture: Mixture, rows: Rows, spread: Spread | None = None) -> Rows:
    """`without_garbage`, but sparing rows with a density: their weights have a derivative."""
    frozen = jax.lax.stop_gradient((mixture, rows))
    density = map_blocks(lambda b: log_total(block_joint(frozen[0], b)), frozen[1], mixture)
    return without_garbage(rows, spread, (rows.weight != 0) | jnp.isfinite(density))


@compiled("fn", "spread")
def _each_row(
    fn: Callable[[Mixture, Rows], Array], mixture: Mixture, rows: Rows, spread: Spread | None
) -> Array:
    def local(rows: Rows, mixture: Mixture) -> Array:
        return map_blocks(lambda block: fn(mixture, block), rows, mixture)

    return on_shards(local, spread, rows, mixture, per_row=True)


@compiled("fn", "spread")
def _total(fn: _OfJoint, mixture: Mixture, rows: Rows, spread: Spread | None) -> Array:
    return add_rows(lambda m, block: (block.weight * fn(m, block)).sum(), mixture, rows, spread)
