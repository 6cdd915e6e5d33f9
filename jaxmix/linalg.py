"""Factorisations of stacks of symmetric matrices.

Tiny matrices are factorised in closed form. XLA fuses that with its neighbours, where a library
call would cost more than a pass over a small dataset.
"""

import jax.numpy as jnp
from jax import Array, lax

_TINY = 2


def diagonal(matrices: Array) -> Array:
    """The diagonals (..., d) of matrices (..., d, d)."""
    return jnp.where(_eye(matrices), matrices, 0).sum(-1)


def from_diagonal(values: Array) -> Array:
    """The diagonal matrices (..., d, d) with these entries (..., d)."""
    return jnp.where(_eye(values[..., None, :]), values[..., None, :], 0)


def outer(a: Array, b: Array) -> Array:
    """The outer products (..., d, d) of vectors (..., d)."""
    return a[..., :, None] * b[..., None, :]


def symmetric(matrices: Array) -> Array:
    """Remove the asymmetry that rounding leaves."""
    return (matrices + matrices.mT) / 2


def cholesky(matrices: Array) -> Array:
    """The lower triangular L with L Lᵀ = A. It holds NaN unless A is positive definite."""
    d = matrices.shape[-1]
    if d > _TINY:
        return lax.linalg.cholesky(matrices, symmetrize_input=False)
    first = matrices[..., :, :1] * lax.rsqrt(matrices[..., :1, :1])
    if d == 1:
        return first
    last = jnp.sqrt(matrices[..., 1:, 1:] - first[..., 1:, :] ** 2)
    return jnp.where(_index(matrices, -1) == 0, first, jnp.where(_eye(matrices), last, 0))


def invert_lower(lower: Array) -> Array:
    """The inverses of lower triangular matrices."""
    if lower.shape[-1] > _TINY:
        identity = _eye(lower).astype(lower.dtype)
        return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    inverse = 1 / diagonal(lower)
    return jnp.where(_eye(lower), inverse[..., None], -lower * outer(inverse, inverse))


def whitener(cov: Array) -> Array:
    """The lower triangular W with Wᵀ W = Σ⁻¹, which turns x - μ into standard normals."""
    return invert_lower(cholesky(cov))


def is_positive_definite(matrices: Array) -> Array:
    """Whether each matrix has a Cholesky factor."""
    return cholesky(matrices)[..., -1, -1] > 0


def solve_small(matrix: Array, vector: Array) -> Array:
    """A⁻¹ b for one small positive definite A, by Gauss-Jordan elimination."""

    def eliminate(j: Array, system: Array) -> Array:
        row = system[j] / system[j, j]
        here = (jnp.arange(len(vector)) == j)[:, None]
        return jnp.where(here, row[None], system - outer(system[:, j], row))

    return lax.fori_loop(0, len(vector), eliminate, jnp.column_stack([matrix, vector]))[:, -1]


def _index(like: Array, axis: int) -> Array:
    shape = (*like.shape[:-2], like.shape[-1], like.shape[-1])
    return lax.broadcasted_iota(jnp.int32, shape, len(shape) + axis)


def _eye(like: Array) -> Array:
    return _index(like, -1) == _index(like, -2)
