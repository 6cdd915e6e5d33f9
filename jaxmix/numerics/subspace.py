"""Leading principal axes by products alone, so that no d × d matrix is formed."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxmix.numerics.draws import uniforms

_POWER_STEPS = 3


def leading_axes(z: Array, count: int) -> tuple[Array, Array]:
    """Roughly the first eigenvectors (d, count) and eigenvalues of z zᵀ, by subspace iteration."""
    axes = arbitrary_axes(len(z), count, z.dtype)
    axes = lax.fori_loop(0, _POWER_STEPS, lambda _, a: jnp.linalg.qr(z @ (a.T @ z).T)[0], axes)
    scores = axes.T @ z
    lengths, turn = jnp.linalg.eigh(-scores @ scores.T)
    return axes @ turn, -lengths


def arbitrary_axes(d: int, count: int, dtype: Any) -> Array:
    """Orthonormal columns (d, count), the same in every call."""
    return jnp.linalg.qr(uniforms(jnp.ones(1, jnp.uint32), (d, count), dtype) - 0.5)[0]
