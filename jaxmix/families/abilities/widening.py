"""Keeping components as wide as the grid that the data lies on."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import Tree, choose
from jaxmix.families.base import Family, UndefinedError
from jaxmix.families.wrapper import ability

GRID = 1 / (2 * math.pi)  # the floor in squared steps, at which a tied value has probability 1
TIED = 1 / (36 * GRID)  # of the floor; with less variance, 97% of the rows are on one value
FEW_ROWS = 5  # beyond those that it takes to have a spread at all


class Floor(NamedTuple):
    """What a dataset of d columns says of any component's variance.

    Attributes:
        least: The least variances (d,), or the least covariance (d, d) if `has_matrix`.
        slack: What the search's short runs add to that, in columns that are nearly constant.
        extra: The variance (d,) to add to each column that is constant, or follows from others.
        step: Each column's grid (d,).
        clarity: The share (d,) of each column's variance that is more than a step; 0 if it is flat.
        row: The sample weight that stands for one row.
        involved: The columns (d,) that are constant, or in a relation with others.
    """

    least: Any
    slack: Any
    extra: Any
    step: Any
    clarity: Any
    row: Any
    involved: Any

    @property
    def variance(self) -> Array:
        """The least variance of a single column."""
        return (self.least + self.extra).reshape(())

    def suiting(self, family: Family) -> "Floor":
        """The floor for a part of the family that it was made for."""
        if self.least.ndim == 1 or has_matrix(family):
            return self
        return self._replace(least=jnp.diagonal(self.least), extra=self.extra * (self.step == 0))


@ability
def measured(family: Family, x: Any) -> Any:
    """The cells (..., B) of a block that were measured exactly, with NaN for the others."""
    return x


@ability
def needs_floor(family: Family) -> bool:
    """Whether nothing else, such as a prior, keeps a component from closing in on one value."""
    return True


@ability
def has_bounds(family: Family) -> bool:
    """Whether some rows may be known only by their bounds."""
    return False


@ability
def has_matrix(family: Family) -> bool:
    """Whether a component has covariances between its columns."""
    return False


@ability
def span(family: Family, d: int) -> int:
    """The most rows of d cells that a component can pass through exactly, with no spread."""
    return d if has_matrix(family) else 1


@ability
def diagnosis(family: Family, params: Tree, component: int, columns: Any) -> str | None:
    """Why a concrete component has collapsed, and what to do, if the family can tell."""
    return None


@ability
def widen(family: Family, params: Tree, floor: Floor) -> tuple[Tree, Array | bool]:
    """Parameters that are no narrower than the floor, and the components (K,) on a single value."""
    if not jax.tree.leaves(params):
        return params, False
    try:
        mean, variance = family.moments(params)
        if family.discrete or family.tied or mean.ndim > 1:
            return params, False
        wide = family.from_moments(mean, jnp.maximum(variance, floor.variance))
    except UndefinedError:
        return params, False
    return choose(variance < floor.variance, wide, params), variance < TIED * floor.variance


@ability
def variances(family: Family, params: Tree) -> Array:
    """Each component's variance in each column, (K, d); infinite for a count, or if unknown."""
    unknown = jnp.full((1, 1), jnp.inf, jnp.float32)
    if not jax.tree.leaves(params):  # with nothing to fit, it cannot narrow
        return unknown
    try:
        variance = family.moments(params)[1]
    except UndefinedError:
        return unknown
    variance = jnp.diagonal(variance, 0, 1, 2) if variance.ndim == 3 else variance[:, None]
    return jnp.where(family.discrete | jnp.isnan(variance), jnp.inf, variance)


@ability
def idle_parameters(family: Family, params: Tree, k: Any, flat: Any) -> Any:
    """How many parameters of k components describe only the flat columns (d,)."""
    return 0


@ability
def misgiving(family: Family, x: Any) -> str | None:
    """A reason to doubt that a NumPy block is in the family's units."""
    return None
