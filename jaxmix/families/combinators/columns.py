"""The two ways in which a combinator keeps one value for each part, behind one interface.

`Separate` keeps a tuple and loops in Python. `Shared` keeps arrays (K, d, ...) and uses `vmap`, so
the program does not grow with d.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import Tree
from jaxmix.families.base import Family


class Separate(NamedTuple):
    """A family for each column."""

    families: tuple[Family, ...]

    def map(self, fn: Callable[..., Tree], *trees: Tree, x: Any = None, axis: int = 1) -> Tree:
        """`fn(family, *entries)` for each column. A tree of None stays None; x (d, ...) is last."""
        inputs = [[None] * len(self.families) if tree is None else tree for tree in trees]
        inputs += [] if x is None else [[x[j] for j in range(len(x))]]
        return tuple(fn(*column) for column in zip(self.families, *inputs, strict=True))

    def every(self, test: Callable[[Family, Any], Any], x: Any) -> Any:
        """Whether all the cells of each row (B,) pass. NumPy input is checked without JAX."""
        return functools.reduce(operator.and_, self.map(test, x=x))

    def split(self, array: Array) -> Tree:
        """The entries of an array (K, d)."""
        return tuple(array.T)

    def unzip(self, tuples: Tree) -> Tree:
        """Entries that are tuples, as a tuple of trees."""
        return tuple(zip(*tuples, strict=True))

    def stack(self, arrays: Tree, axis: int = 1) -> Array:
        """Entries as one array. A family with no parameters gives one value for all K."""
        return jnp.stack(jnp.broadcast_arrays(*arrays), axis)

    def total(self, arrays: Tree, axis: int = 1) -> Array:
        """The sum of the entries."""
        return functools.reduce(operator.add, arrays)

    def concatenate(self, arrays: Tree) -> Array:
        """Entries (e, B), mapped with `axis=0`, end to end."""
        return jnp.concatenate(arrays)

    def entry(self, tree: Tree, j: int) -> tuple[Family, Tree]:
        """One column's family and entry."""
        return self.families[j], tree[j]

    def select(self, tree: Tree, columns: Sequence[int]) -> tuple[tuple[Family, ...], Tree]:
        """The families and the tree of some columns. One column alone is kept as `Shared` does."""
        families, entries = self.unzip([self.entry(tree, j) for j in columns])
        if len(columns) == 1:
            return families, jax.tree.map(lambda a: a[:, None], entries[0])
        return families, entries


class Shared(NamedTuple):
    """One family for all the columns. Its methods are those of `Separate`."""

    family: Family

    def map(self, fn: Callable[..., Tree], *trees: Tree, x: Any = None, axis: int = 1) -> Tree:
        extra = () if x is None else (x,)
        in_axes = (axis,) * len(trees) + (0,) * len(extra)
        return jax.vmap(functools.partial(fn, self.family), in_axes, axis)(*trees, *extra)

    def every(self, test: Callable[[Family, Any], Any], x: Any) -> Any:
        if isinstance(x, np.ndarray):
            return test(self.family, x.T.ravel()).reshape(-1, len(x)).all(1)
        return self.map(test, x=x, axis=0).all(0)

    def split(self, array: Array) -> Tree:
        return array

    def unzip(self, tuples: Tree) -> Tree:
        return tuples

    def stack(self, arrays: Tree, axis: int = 1) -> Array:
        return arrays

    def total(self, arrays: Tree, axis: int = 1) -> Array:
        return arrays.sum(axis)

    def concatenate(self, arrays: Tree) -> Array:
        return arrays.reshape(-1, arrays.shape[-1])

    def entry(self, tree: Tree, j: int) -> tuple[Family, Tree]:
        return self.family, jax.tree.map(lambda a: a[:, j], tree)

    def select(self, tree: Tree, columns: Sequence[int]) -> tuple[tuple[Family, ...], Tree]:
        return (self.family,), jax.tree.map(lambda a: a[:, np.array(columns)], tree)
