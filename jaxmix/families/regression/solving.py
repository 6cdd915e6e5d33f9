"""The Newton step of linear predictors, in the directions that the rows determine.

A direction v is lost if the curvature vᵀ H v along it is only rounding, as when a component has
fewer rows than coefficients. It is also lost if the rows that it moves, which add up to vᵀ G v,
are all fitted with certainty. That is separation, where the maximum is at infinity.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmix.core.arrays import eps, ratio
from jaxmix.numerics import linalg

ROUNDINGS = 16  # that a sum of products is taken to be off by
_CERTAIN = 1e-8  # a mean curvature for each row, such as p (1 - p), that counts as none
_LONGEST = 2.0  # step in a log or a logit, as a root mean square over the rows


class Solution(NamedTuple):
    """A step, and whether any direction had to be left out of it."""

    step: Array
    lost: Array


def solve(curvature: Array, gradient: Array, reach: Array | None, free: Array) -> Solution:
    """H⁻¹ g on the free coordinates (m,), and which of them were lost. `reach` is G, if any."""
    system, solved = _eliminate(curvature, gradient, reach, free, linalg.diagonal(curvature))
    return Solution(jnp.where(solved, system[:, -1], 0), free & ~solved)


def solve_together(
    curvature: Array, gradient: Array, reach: Array | None, free: Array, shared: Array | None
) -> Solution:
    """The steps (K, m) of K components that move alike in the `shared` coordinates (m,).

    Each eliminates its own coordinates. What is left of their systems is added up and solved.
    """
    size, own = linalg.diagonal(curvature), free if shared is None else free & ~shared[None]
    system, solved = jax.vmap(_eliminate, (0, 0, None, 0, 0))(curvature, gradient, reach, own, size)
    step, lost = system[..., -1], (own & ~solved).any(1)
    if shared is None:
        return Solution(jnp.where(solved, step, 0), lost)
    pooled, wanted = system.sum(0), shared & free.all(0)
    pooled, found = _eliminate(pooled[:, :-1], pooled[:, -1], reach, wanted, size.sum(0))
    common = jnp.where(found, pooled[:, -1], 0)
    step = jnp.where(solved, step - system[..., :-1] @ common, common[None])
    return Solution(step, lost | (wanted & ~found).any())


def caution(step: Array, curvature: Array, total: Array) -> Array:
    """The share of a step to take, since curvature changes by a factor of e in a unit of it."""
    length = jnp.sqrt(ratio(quadratic(step, curvature), total))
    return _LONGEST / jnp.fmax(length, _LONGEST)


def quadratic(v: Array, matrix: Array) -> Array:
    """The form vᵀ A v, over any leading axes."""
    return (linalg.outer(v, v) * matrix).sum((-2, -1))


def _eliminate(
    curvature: Array, gradient: Array, reach: Array | None, free: Array, size: Array
) -> tuple[Array, Array]:
    """Gauss-Jordan elimination of [H | g], which passes over the pivots that are lost."""
    index = jnp.arange(len(gradient))

    def pivot(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        system, solved = state
        column, here = system[:, j], index == j
        v = jnp.where(here, 1, jnp.where(solved, -column, 0))  # column[j] is vᵀ H v
        least = ROUNDINGS * eps(v) * (v * v * size).sum()
        if reach is not None:  # in float32 the steps drown in rounding before `_CERTAIN`
            least += max(_CERTAIN, 8 * eps(v)) * quadratic(v, reach)
        sound = free[j] & (column[j] > least)
        row = system[j] / jnp.where(sound, column[j], 1)
        new = jnp.where(here[:, None], row[None], system - linalg.outer(column, row))
        return jnp.where(sound, new, system), solved | (here & sound)

    start = jnp.column_stack([curvature, gradient]), jnp.zeros_like(free)
    return lax.fori_loop(0, len(gradient), pivot, start)
