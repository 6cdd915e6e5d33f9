"""Loadings L and L R give one covariance for any rotation R. Here one of them is chosen."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core.arrays import ratio

_LARGE = 0.577  # of a column's largest entry; not a round number, so that ties are unlikely


def principal(loadings: Array) -> Array:
    """The loadings (d, r) with orthogonal columns, longest first.

    The first large entry of each column is positive.
    """
    if loadings.shape[1] > 1:
        scaled = ratio(loadings, lax.stop_gradient(abs(loadings).max()))
        loadings = loadings @ jnp.linalg.eigh(-scaled.T @ scaled)[1]
    first = (abs(loadings) >= _LARGE * abs(loadings).max(0, keepdims=True)).argmax(0)
    return jnp.where(jnp.take_along_axis(loadings, first[None], 0) < 0, -loadings, loadings)


def degrees_of_freedom(d: int, rank: int) -> int:
    """The entries of the loadings, less the angles of a rotation."""
    return d * rank - rank * (rank - 1) // 2


def moved(loadings: Array, noise: Array, delta: Array) -> Array:
    """The principal loadings at local coordinates, none of which is a mere rotation.

    Reflections take Ψ^-½ L to a triangle on top of zeros. A rotation would spoil that triangle, so
    the coordinates are the entries in it and in the zeros.
    """
    rank, sd = loadings.shape[1], lax.stop_gradient(jnp.sqrt(noise))[:, None]
    top = jnp.zeros((rank, rank), delta.dtype).at[np.triu_indices(rank)]
    corner = degrees_of_freedom(rank, rank)
    change = jnp.concatenate([top.set(delta[:corner]), delta[corner:].reshape(-1, rank)])
    packed, scales = jnp.linalg.qr(lax.stop_gradient(loadings) / sd, mode="raw")
    normals = jnp.triu(packed, 1) + jnp.eye(rank, len(sd), dtype=packed.dtype)

    def reflect(change: Array, mirror: tuple[Array, Array]) -> tuple[Array, None]:
        normal, scale = mirror
        return change - scale * jnp.outer(normal, normal @ change), None

    change = lax.scan(reflect, change, (normals, scales), reverse=True)[0]
    return principal(loadings + sd * change)
