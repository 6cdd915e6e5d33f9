"""The joint density wₖ gₖ(x) on a block, what follows from it, and loops of those over all rows."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.arrays import namespace, safe_log, take
from jaxmix.core.flow import in_threads
from jaxmix.core.programs import PASSES, compiled, is_eager
from jaxmix.data.blocks import (
    LARGEST_BUCKET,
    add_blocks,
    bucket,
    map_blocks,
    pad_rows,
    to_blocks,
    without_garbage,
    work,
)
from jaxmix.data.mesh import Spread, add_shards, on_shards
from jaxmix.data.rows import Data, Rows
from jaxmix.families.base import Kernel, restricted
from jaxmix.mixture import Mixture
from jaxmix.spares import room_for, with_spares

T = TypeVar("T")

_MOST_HELD = 2**21  # joint densities in one chunk


def log_joint(weights: Array, kernel: Kernel, block: Rows) -> Array:
    """The log of wₖ gₖ(xᵢ), (K, B). A labelled row is impossible under the other components."""
    joint = kernel.log_prob(block.x) + safe_log(weights)[:, None]
    if block.labels is None:
        return joint
    component = jnp.arange(len(weights), dtype=block.labels.dtype)[:, None]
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


def _peak(joint: Any) -> Any:
    return joint.max(0) if namespace(joint) is np else jax.lax.stop_gradient(joint.max(0))


def block_joint(mixture: Mixture, block: Rows) -> Array:
    """`log_joint` for any rows: -inf outside the domain, and NaN for a row that is malformed."""
    joint = log_joint(mixture.weights, restricted(mixture.family, mixture.params), block)
    return jnp.where(mixture.family.well_formed(block.x)[None], joint, jnp.nan)


def block_log_prob(mixture: Mixture, block: Rows) -> Array:
    """The mixture's log-density (B,)."""
    return log_total(block_joint(mixture, block))


def block_responsibilities(mixture: Mixture, block: Rows) -> Array:
    """The responsibilities (K, B) of a block."""
    return shares(block_joint(mixture, block))


def block_log_likelihood(mixture: Mixture, block: Rows) -> Array:
    """One block's share of the log-likelihood."""
    return (block.weight * block_log_prob(mixture, block)).sum()


@compiled()
def joint_of_rows(mixture: Mixture, rows: Rows) -> Array:
    """`block_joint` (K, n) of all the rows. On the host every evaluation shares this program."""
    return map_blocks(lambda block: block_joint(mixture, block), rows, mixture).T


def from_joint(fn: Callable[[Any], Any], mixture: Mixture, data: Data) -> Any:
    """Apply `fn`, which maps log wₖ gₖ(xᵢ) to values (..., B), to all the rows.

    An eager call on the host gives a NumPy array, and `fn` itself runs in NumPy.
    """
    if not is_hosted(mixture, data):
        return _each_row(_OfJoint(fn), mixture, data.rows, data.spread)
    k, size = len(mixture.weights), work(data.rows, 1) / len(data.rows.weight)
    size *= bucket(min(len(data.rows.weight), LARGEST_BUCKET))
    mixture = with_spares(mixture, room_for(mixture.family, k, size))
    program = joint_of_rows.sized(size * len(mixture.weights) / PASSES)

    def of_chunk(rows: Rows) -> np.ndarray:
        with np.errstate(all="ignore"):
            return fn(np.asarray(program(mixture, rows))[:k]).T

    return _in_chunks(of_chunk, data.rows, len(mixture.weights))


def total(fn: Callable[[Any], Any], mixture: Mixture, data: Data) -> Any:
    """The sum of `from_joint` over the rows, each times its sample weight."""
    if not is_hosted(mixture, data):
        return _total(_OfJoint(fn), mixture, data.rows, data.spread)
    weight = data.rows.weight
    values = from_joint(fn, mixture, data)[weight > 0].T
    return (values * weight[weight > 0]).sum(-1, np.float64).astype(weight.dtype)


def each_row(fn: Callable[[Mixture, Rows], Array], mixture: Mixture, data: Data) -> Any:
    """Apply `fn`, which maps a block to values (..., B), to all the rows."""
    if not is_hosted(mixture, data):
        return _each_row(fn, mixture, data.rows, data.spread)
    return _in_chunks(lambda rows: np.asarray(_each_row(fn, mixture, rows, None)), data.rows, 1)


def is_hosted(mixture: Mixture, data: Data) -> bool:
    """Whether this is an eager call on rows that are on the host."""
    return data.on_host and is_eager(mixture)


def _in_chunks(fn: Callable[[Rows], np.ndarray], rows: Rows, k: int) -> np.ndarray:
    """Map rows to values (n, ...) in chunks of a bucket's length, so that lengths share code."""
    n = len(rows.weight)
    size = bucket(min(n, LARGEST_BUCKET))
    while size > 1024 and size * k > _MOST_HELD:
        size = 1 << (size - 1).bit_length() - 1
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

    def local(mixture: Mixture, rows: Rows) -> T:
        rows = _usable(mixture, rows, spread)
        rows = rows._replace(weight=jnp.where(rows.weight < 0, jnp.nan, rows.weight))
        blocks = to_blocks(rows, mixture)
        return add_shards(add_blocks(lambda block: fn(mixture, block), blocks), spread)

    return on_shards(local, spread, mixture, rows)


def _usable(mixture: Mixture, rows: Rows, spread: Spread | None = None) -> Rows:
    """`without_garbage`, but sparing rows with a density: their weights have a derivative."""
    frozen = jax.lax.stop_gradient((mixture, rows))
    density = map_blocks(lambda block: block_log_prob(frozen[0], block), frozen[1], mixture)
    return without_garbage(rows, spread, (rows.weight != 0) | jnp.isfinite(density))


@compiled("fn", "spread")
def _each_row(
    fn: Callable[[Mixture, Rows], Array], mixture: Mixture, rows: Rows, spread: Spread | None
) -> Array:
    def local(mixture: Mixture, rows: Rows) -> Array:
        return map_blocks(lambda block: fn(mixture, block), rows, mixture)

    return on_shards(local, spread, mixture, rows, per_row=True)


@compiled("fn", "spread")
def _total(fn: _OfJoint, mixture: Mixture, rows: Rows, spread: Spread | None) -> Array:
    def of_block(mixture: Mixture, block: Rows) -> Array:
        values = fn(mixture, block)
        return (values * jnp.broadcast_to(block.weight, values.shape)).sum(-1)

    return add_rows(of_block, mixture, rows, spread)
