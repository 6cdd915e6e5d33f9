"""Checking rows: which ones a family takes, and what stands in for the others."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmix.families.base import Family
from jaxmix.families.wrapper import ability


@ability
def allows_nan(family: Family) -> bool:
    """Whether rows may have missing cells."""
    return False


@ability
def open_ends(family: Family) -> set[float]:
    """The finite numbers that rows may approach but not reach."""
    ends = () if family.domain.closed else (family.domain.low, family.domain.high)
    return set(filter(math.isfinite, ends))


@ability
def contains(family: Family, x: Any) -> Any:
    """Whether each row (B,) is in the domain. NumPy input is checked without JAX."""
    inside = family.domain.contains(x)
    return inside.all(0) if x.ndim > 1 else inside


@ability
def well_formed(family: Family, x: Any) -> Any:
    """Whether each row (B,) has a density at all, be it zero."""
    finite = abs(x) < math.inf
    return finite.all(0) if x.ndim > 1 else finite


@ability
def check_shape(family: Family, shape: tuple[int, ...]) -> None:
    """Raise `ValueError` if the family cannot take rows of this shape."""


@ability
def requirement(family: Family) -> str:
    """What `contains` asks of a row, in words."""
    return f"each value must be {family.domain}"


@ability
def placeholder(family: Family, x: Array) -> Array:
    """A block like `x` of rows that the family contains."""
    return jnp.full_like(x, family.domain.inner)


@ability
def atoms(family: Family, x: Array) -> Array:
    """Whether each row (B,) is a point on which the family can put mass."""
    return contains(family, x) & family.discrete


def substitute(family: Family, x: Array, keep: Array) -> Array:
    """A block in which placeholders stand for the rows that `keep` (B,) does not mark."""
    return jnp.where(keep.reshape((1,) * (x.ndim - 1) + (-1,)), x, placeholder(family, x))
