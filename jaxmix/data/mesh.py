"""Rows that are sharded over several devices."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxmix.arrays import Tree, is_traced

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
    if is_traced(x) and not axes and not hasattr(x, "batch_dim"):
        axes = sharding.mesh.auto_axes  # a tracer hides its Auto sharding: take it to be by rows
    spread = Spread(sharding.mesh, (axes,) if isinstance(axes, str) else tuple(axes))
    return spread if spread.size > 1 and len(x) % spread.size == 0 else None


def on_shards(
    fn: Callable[[Any, Any], T],
    spread: Spread | None,
    shared: Tree,
    rows: Tree,
    per_row: bool = False,
) -> T:
    """Run `fn(shared, rows)` where the rows are. It returns a value for each row, or one for all."""
    if spread is None:
        return fn(shared, rows)
    split, whole = PartitionSpec(spread.axes), PartitionSpec()
    if explicit := tuple(axis for axis in spread.axes if axis in spread.mesh.explicit_axes):
        rows = jax.reshard(rows, NamedSharding(spread.mesh, PartitionSpec(explicit)))
    out = split if per_row else whole
    mapped = jax.shard_map(
        fn, mesh=spread.mesh, in_specs=(whole, split), out_specs=out, check_vma=False
    )
    return mapped(shared, rows)


def add_shards(tree: T, spread: Spread | None) -> T:
    """Inside `on_shards`, the sum over the shards."""
    return tree if spread is None else lax.psum(tree, spread.axes)


def join_shards(tree: T, spread: Spread | None) -> T:
    """Inside `on_shards`, the shards' rows one after another."""
    return tree if spread is None else lax.all_gather(tree, spread.axes, tiled=True)
