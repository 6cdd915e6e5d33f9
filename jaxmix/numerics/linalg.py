"""Factorisations of stacks of symmetric matrices.

Tiny matrices are factorised in closed form. XLA fuses that with its neighbours, where a library
call would cost more than a pass over a small dataset. On a CPU, large ones avoid LAPACK too: it
would wake BLAS threads that then spin against XLA's own, and slow the next pass by a quarter.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core.arrays import namespace
from jaxmix.core.devices import on_cpu

_TINY, _SMALL = 2, 8
_THREADED_SOLVE, _THREADED_CHOLESKY = 32, 64  # the sizes from which OpenBLAS uses threads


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


def triangle(d: int, skip: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower triangle's rows and columns after its first `skip` entries, and a table (d, d).

    The table gives the place in that list of each entry of a symmetric matrix.
    """
    rows, columns = (index[skip:] for index in np.tril_indices(d))
    position = np.zeros((d, d), np.int32)
    position[rows, columns] = position[columns, rows] = range(len(rows))
    return rows, columns, position


def cholesky(matrices: Array) -> Array:
    """The lower triangular L with L Lᵀ = A. It holds NaN unless A is positive definite."""
    d = matrices.shape[-1]
    if d >= _THREADED_CHOLESKY and on_cpu():
        return _cholesky_by_columns(matrices)
    if _TINY < d <= _SMALL and on_cpu():
        return _eliminate(matrices)[0]
    if d > _TINY:
        return lax.linalg.cholesky(matrices, symmetrize_input=False)
    first = matrices[..., :, :1] * lax.rsqrt(matrices[..., :1, :1])
    if d == 1:
        return first
    last = jnp.sqrt(matrices[..., 1:, 1:] - first[..., 1:, :] ** 2)
    return jnp.where(_index(matrices, -1) == 0, first, jnp.where(_eye(matrices), last, 0))


def invert_lower(lower: Array) -> Array:
    """The inverses of lower triangular matrices."""
    if lower.shape[-1] >= _THREADED_SOLVE and on_cpu():
        return _invert_by_halves(lower)
    if lower.shape[-1] > _TINY:
        identity = _eye(lower).astype(lower.dtype)
        return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    inverse = 1 / diagonal(lower)
    return jnp.where(_eye(lower), inverse[..., None], -lower * outer(inverse, inverse))


def whitener(cov: Array) -> Array:
    """The lower triangular W with Wᵀ W = Σ⁻¹, which turns x - μ into standard normals."""
    if _TINY < cov.shape[-1] <= _SMALL and on_cpu():
        return _eliminate(cov)[1]
    return invert_lower(cholesky(cov))


def is_positive_definite(matrices: Any) -> Any:
    """Whether each matrix has a Cholesky factor."""
    if namespace(matrices) is np:
        try:
            return np.isfinite(np.linalg.cholesky(matrices)).all((-2, -1))
        except np.linalg.LinAlgError:
            return np.False_
    return cholesky(matrices)[..., -1, -1] > 0


def shortfall(cov: Any, least: Any) -> Any:
    """What Σ lacks of F in each direction in which it is narrower. Both are semi-definite.

    If Σ is a sample covariance, adding this gives the likeliest covariance that is at least F.
    It is L (L⁻¹ (F - Σ) L⁻ᵀ)₊ Lᵀ, for L Lᵀ = Σ + 2F, so that no column's units swamp another's.
    """
    lower: Any
    white: Any
    if namespace(cov) is np:
        try:
            lower = np.linalg.cholesky(cov + 2 * least)
            white = np.linalg.inv(lower)
            values, vectors = np.linalg.eigh(white @ (least - cov) @ white.mT)
        except np.linalg.LinAlgError:
            return np.full_like(cov, np.nan)
        return (lower @ vectors * np.maximum(values, 0)) @ (lower @ vectors).mT
    lower = cholesky(cov + 2 * least)
    white = invert_lower(lower)
    gap = symmetric(white @ (least - cov) @ white.mT)
    # Newton and Schulz's iteration takes each eigenvalue to its sign, by products alone.
    steps = 24 if cov.dtype == jnp.float32 else 44
    sign = lax.fori_loop(0, steps, lambda _, a: 1.5 * a - 0.5 * a @ a @ a, gap / 2)
    return symmetric(lower @ (gap + gap @ sign) @ lower.mT) / 2


def solve_small(matrix: Array, vector: Array) -> Array:
    """A⁻¹ b for one small positive definite A, by Gauss-Jordan elimination."""

    def eliminate(j: Array, system: Array) -> Array:
        row = system[j] / system[j, j]
        here = (jnp.arange(len(vector)) == j)[:, None]
        return jnp.where(here, row[None], system - outer(system[:, j], row))

    return lax.fori_loop(0, len(vector), eliminate, jnp.column_stack([matrix, vector]))[:, -1]


@jax.jit
def _eliminate(matrices: Array) -> tuple[Array, Array]:
    """L and L⁻¹ at once: Gaussian elimination turns [A | I] into [Lᵀ | L⁻¹]."""
    d = matrices.shape[-1]
    system = jnp.concatenate([matrices, _eye(matrices).astype(matrices.dtype)], -1)
    index = lax.broadcasted_iota(jnp.int32, system.shape, system.ndim - 2)

    def step(j: Array, system: Array) -> Array:
        row = lax.dynamic_slice_in_dim(system, j, 1, -2)
        row *= lax.rsqrt(lax.dynamic_slice_in_dim(row, j, 1, -1))
        rest = system - row[..., :d].mT * row
        return jnp.where(index > j, rest, jnp.where(index == j, row, system))

    system = lax.fori_loop(np.int32(0), np.int32(d), step, system)
    return jnp.tril(system[..., :d].mT), system[..., d:]


def _cholesky_by_columns(matrices: Array) -> Array:
    def add_column(j: Array, upper: Array) -> Array:
        column = matrices[..., j, :] - (upper[..., None, :, j] @ upper)[..., 0, :]
        below = _index(matrices, -1)[..., 0, :] >= j
        scaled = column * lax.rsqrt(column[..., j, None])
        return upper.at[..., j, :].set(jnp.where(below, scaled, 0))

    return lax.fori_loop(0, matrices.shape[-1], add_column, jnp.zeros_like(matrices)).mT


def _invert_by_halves(lower: Array) -> Array:
    """[[A, 0], [C, B]]⁻¹ = [[A⁻¹, 0], [-B⁻¹ C A⁻¹, B⁻¹]], with A and B inverted as one stack."""
    d = lower.shape[-1]
    half, overlap = -(-d // 2), d % 2  # for odd d the halves share a row, to have one shape
    first, last = invert_lower(jnp.stack([lower[..., :half, :half], lower[..., -half:, -half:]]))
    last = last[..., overlap:, overlap:]
    corner = -last @ lower[..., half:, :half] @ first
    return jnp.block([[first, jnp.zeros_like(corner.mT)], [corner, last]])


def _index(like: Array, axis: int) -> Array:
    shape = (*like.shape[:-2], like.shape[-1], like.shape[-1])
    return lax.broadcasted_iota(jnp.int32, shape, len(shape) + axis)


def _eye(like: Array) -> Array:
    return _index(like, -1) == _index(like, -2)
