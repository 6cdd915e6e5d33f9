"""Rows that are sharded over several devices."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxmix.core.arrays import Tree, is_traced, namespace
from jaxmix.core.programs import compiled

T = TypeVar("T")


class Spread(NamedTuple):
    """A mesh, and those of its axes that the rows are split along."""

    mesh: Any
    axes: tuple[str, ...]

    @property
    def size(self) -> int:
        """The number of shards."""
        return math.prod(self.mesh.shape[axis] for axis in self.axes)


def spread_of(x: Any) -> Spread | None:
    """How the rows of `x` are split between devices, or None if they are not."""
    if not isinstance(x, jax.Array):
        return None
    sharding = jax.typeof(x).sharding if is_traced(x) else x.sharding
    if not isinstance(sharding, NamedSharding):
        return None
    axes = (sharding.spec[0] if sharding.spec else None) or ()
    axes = (axes,) if isinstance(axes, str) else tuple(axes)
    if is_traced(x) and not hasattr(x, "batch_dim"):
        axes += sharding.mesh.auto_axes  # a tracer hides its Auto sharding: take it to be by rows
    spread = Spread(sharding.mesh, axes)
    while len(x) % spread.size:
        spread = spread._replace(axes=spread.axes[:-1])
    return spread if spread.size > 1 else None


def ones_beside(x: Array, spread: Spread | None) -> Array:
    """A one for each row of `x`, on the device that holds the row."""
    if is_traced(x):
        # Without the barrier XLA reduces over these constants as it compiles, which is slow.
        def ones(own: Array) -> Array:
            return lax.optimization_barrier(jnp.ones(len(own), own.dtype))

        return on_shards(ones, spread, x, per_row=True)
    if spread is None:
        return namespace(x).ones(len(x), x.dtype)
    sharding = NamedSharding(spread.mesh, PartitionSpec(spread.axes))
    shard = np.ones(len(x) // spread.size, x.dtype)
    return jax.make_array_from_callback((len(x),), sharding, lambda _: shard)


def first_true(mask: Any) -> int:
    """The index of the first true entry of a concrete mask (n,) that has one."""
    spread = spread_of(mask)
    if spread is None:
        return int(np.asarray(mask).argmax())
    firsts = np.asarray(_firsts(mask, spread))
    shard = int((firsts >= 0).argmax())
    return shard * (len(mask) // spread.size) + int(firsts[shard])


@compiled("spread")
def _firsts(mask: Array, spread: Spread) -> Array:
    def local(mask: Array) -> Array:
        return join_shards(jnp.where(mask.any(), mask.argmax(), -1)[None], spread)

    return on_shards(local, spread, mask)


def on_shards(
    fn: Callable[..., T], spread: Spread | None, rows: Tree, *shared: Tree, per_row: bool = False
) -> T:
    """Run `fn(rows, *shared)` where the rows are. It gives a value a row, or one for all."""
    if spread is None:
        return fn(rows, *shared)
    split, whole = PartitionSpec(spread.axes), PartitionSpec()
    if spread.mesh.explicit_axes:  # these are never resharded unasked
        explicit = tuple(axis for axis in spread.axes if axis in spread.mesh.explicit_axes)
        rows = jax.reshard(rows, NamedSharding(spread.mesh, PartitionSpec(explicit or None)))
    into, out = (split, *[whole] * len(shared)), split if per_row else whole
    mapped = jax.shard_map(fn, mesh=spread.mesh, in_specs=into, out_specs=out, check_vma=False)
    return mapped(rows, *shared)


def add_shards(tree: T, spread: Spread | None) -> T:
    """Inside `on_shards`, the sum over the shards."""
    return tree if spread is None else lax.psum(tree, spread.axes)


def join_shards(tree: T, spread: Spread | None) -> T:
    """Inside `on_shards`, the shards' rows one after another."""
    return tree if spread is None else lax.all_gather(tree, spread.axes, tiled=True)
