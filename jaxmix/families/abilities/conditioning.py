"""Families whose rows carry more than the response: covariates, trials, or a whole group."""

from typing import Any

from jax import Array

from jaxmix.core.arrays import Tree
from jaxmix.families.base import Family
from jaxmix.families.wrapper import ability


@ability
def expected(family: Family, params: Tree, x: Array) -> Array:
    """Each component's mean response for a block: (K, ..., B), or (K, ..., 1) if rows are alike."""
    return family.moments(params)[0][..., None]


@ability
def draw(family: Family, key: Array, params: Tree, labels: Array, x: Array) -> Array:
    """A response (rows first) for each row of a block, from the component in `labels` (B,)."""
    return family.sample(key, params, labels)


@ability
def shear(family: Family, params: Tree, sign: int) -> Tree:
    """Move each intercept to the middle of the covariates (+1), or back to their zero (-1).

    There it is nearly orthogonal to the slopes, as the loop's measure of a step assumes.
    """
    return params


@ability
def reordered(family: Family, params: Tree) -> Tree:
    """Parameters in their usual form, after the components have changed places."""
    return params


@ability
def single_rows(family: Family, x: Any, weight: Any) -> tuple[Family, Any, Any] | None:
    """If each row (n, ...) is a group: the family of its members, and their rows and weights."""
    return None


@ability
def collapse_advice(family: Family) -> str | None:
    """What a collapse means and what to do, if a row is more than a point."""
    return None
