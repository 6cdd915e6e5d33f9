"""Columns: how many there are, and the distribution of some of them."""

import jax
from jax import Array

from jaxmix.core.arrays import Tree
from jaxmix.families.base import Columns, Family
from jaxmix.families.wrapper import ability


@ability
def width(family: Family, params: Tree) -> int | None:
    """The number of columns that these parameters describe, if rows are vectors."""
    leaves = jax.tree.leaves(params) if family.row_ndim else []
    return next((a.shape[1] for a in leaves if a.ndim > 1), None)


@ability
def widened(family: Family, d: int) -> Family:
    """This family on d columns, if it takes any number and its parameters do not tell."""
    return family


@ability
def marginal(family: Family, params: Tree, columns: Columns) -> tuple[Family, Tree]:
    """The family and parameters of some columns."""
    raise family.lacks("marginal distribution")


@ability
def conditional(
    family: Family, params: Tree, columns: Columns, values: Array
) -> tuple[Family, Tree]:
    """The family and parameters of the other columns, given the values of these."""
    raise family.lacks("conditional distribution")


@ability
def fill(family: Family, params: Tree, x: Array) -> Array:
    """Each component's (K, ..., B) conditional mean of a block with NaN."""
    raise family.lacks("imputation")
