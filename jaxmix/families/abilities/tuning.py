"""Tuned kernels: the work on a block for all K components at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import Tree, safe_log
from jaxmix.families.abilities import checking
from jaxmix.families.abilities.checking import substitute
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.base import Family
from jaxmix.families.wrapper import ability


class Kernel(NamedTuple):
    """The work on one block for all K components, with what depends only on them done."""

    log_prob: Callable[[Array], Array]
    statistics: Callable[[Array, Array], Tree]


# Makes a pass with a kernel, an `expand`, and a linear map that shortens a shard's statistics
# before they are sent. The totals have the fields `count` and `stats`.
Add = Callable[[Kernel, Callable[[Array], Tree], Callable[[Tree], Tree]], Any]


class Repair(NamedTuple):
    """A way to do again, accurately, only the components that a shortcut gets wrong.

    Attributes:
        doubts: From the shortcut's statistics, the counts and the floor, those components (K,).
        redo: From a way to make a pass, those components and the floor, accurate totals. None
            if the accurate kernel is as fast.
    """

    doubts: Callable[[Tree, Array, Floor | None], Array]
    redo: Callable[[Add, Array, Floor | None], Any] | None


class Shortcut(NamedTuple):
    """A faster kernel that can lose accuracy.

    The kernel takes `expand(block)`, which holds the work that its two steps share.
    `finish(stats, count)` returns the family's own statistics, and whether to trust them:
    a boolean array, or None if they are always accurate. If they are not trusted the pass is made
    again by the accurate kernel, unless there is a `repair`.
    """

    kernel: Kernel
    finish: Callable[[Tree, Array], tuple[Tree, Array | None]]
    expand: Callable[[Array], Tree] = lambda x: x
    doomed: Array | None = None  # whether the parameters alone show that it will not be trusted
    repair: Repair | None = None


@ability
def kernel(family: Family, params: Tree) -> Kernel:
    """Log-densities (K, B) and statistics (K, ...) of a block."""
    if not jax.tree.leaves(params):
        return Kernel(lambda x: family.log_prob(params, x)[None], lambda x, resp: ())
    return Kernel(
        lambda x: jax.vmap(family.log_prob, (0, None))(params, x),
        lambda x, resp: jax.vmap(family.statistics, (0, None, 0))(params, x, resp),
    )


@ability
def shortcut(family: Family, params: Tree, weights: Array) -> Shortcut | None:
    """A faster way through large data, if there is one."""
    return None


@ability
def row_keys(family: Family, params: Tree, weights: np.ndarray, x: np.ndarray) -> np.ndarray | None:
    """Keys (n,) for NumPy rows (n, d), if a pass is faster on blocks of rows with equal keys."""
    return None


@ability
def footprint(family: Family, d: int) -> int:
    """About how many numbers the kernel keeps for one row of d cells and one component."""
    return d


@ability
def log_weights(family: Family, params: Tree, weights: Array, x: Array) -> Array:
    """The log of the components' weights, (K, 1); or (K, B) if they depend on the row."""
    return safe_log(weights)[:, None]


def restricted(family: Family, params: Tree) -> Kernel:
    """The family's kernel for any rows: outside the domain, -inf and no statistics."""
    own = kernel(family, params)

    def log_prob(x: Array) -> Array:
        inside = checking.contains(family, x)
        return jnp.where(inside[None], own.log_prob(substitute(family, x, inside)), -jnp.inf)

    def statistics(x: Array, resp: Array) -> Tree:
        inside = checking.contains(family, x)
        return own.statistics(substitute(family, x, inside), jnp.where(inside[None], resp, 0))

    return Kernel(log_prob, statistics)
