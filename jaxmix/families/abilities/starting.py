"""Starts, and the order that fitted components are put in."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import Tree, ratio
from jaxmix.core.devices import on_cpu
from jaxmix.families.base import Family
from jaxmix.families.wrapper import ability

_AT_ONCE = 2**21  # numbers


@ability
def embed(family: Family, x: Array) -> Array:
    """Features (e, B) in which rows of one component lie close together."""
    return jnp.atleast_2d(x)


@ability
def trust(family: Family, x: Any, features: Any, weight: Any) -> Any:
    """How much (B,) each row says of where components lie, from 0 to 1; None if all say as much."""
    return None


@ability
def start(family: Family, x: Array, resp: Array) -> Tree:
    """Parameters for a soft partition (K, B) in which no component is wholly empty."""
    return family.from_moments(*partition_moments(x, resp))


@ability
def location(family: Family, params: Tree) -> Array:
    """The key (K,) that fitted components are sorted by."""
    mean = family.moments(params)[0]
    return mean.reshape(len(mean), -1)[:, 0]


@ability
def exchangeable(family: Family) -> bool:
    """Whether components may be put in another order."""
    return True


@ability
def n_added(family: Family) -> int:
    """How many components follow the k that are asked for. They have a weight and no parameters."""
    return 0


def partition_moments(x: Array, resp: Array) -> tuple[Array, Array]:
    """Means and variances, (K,) or (K, d), of the parts of a partition.

    Each variance borrows one row from the pooled one, so that a part of one row is no spike.
    """
    count = resp.sum(-1)
    mean = ratio(resp @ x.T, count)
    scatter = each_part(lambda m, r: (x - m[..., None]) ** 2 @ r, mean, resp, x.size)
    pooled = scatter.sum(0, keepdims=True) / count.sum()
    return mean, ratio(scatter + pooled, count + 1)


def each_part(fn: Callable[[Tree, Array], Tree], params: Tree, resp: Array, cells: int) -> Tree:
    """`fn(params, resp)` for each part of a block of so many cells, in turn if they are many."""
    if len(resp) * cells <= _AT_ONCE * (1 if on_cpu() else 64):
        return jax.vmap(fn)(params, resp)
    return jax.lax.map(lambda own: fn(*own), (params, resp))
