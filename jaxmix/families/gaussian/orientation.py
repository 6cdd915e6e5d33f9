"""The axes of covariance matrices: orthogonal matrices (K, d, d), with one axis a column."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core.arrays import eps
from jaxmix.numerics import linalg

_POLISHES = 2  # Jacobi sweeps; each squares the error


def principal_axes(matrices: Array) -> Array:
    """Eigenvectors, by rising eigenvalue.

    `eigh` loses the short axes when columns have very different units; Jacobi rotations do not.
    """
    axes = lax.linalg.eigh(matrices, symmetrize_input=False)[0]
    falling = -lax.broadcasted_iota(matrices.dtype, matrices.shape[:2], 1)
    return lax.fori_loop(0, _POLISHES, lambda _, a: turn(a, matrices, falling, shared=False), axes)


def blend(matrices: Array, share: Array) -> Array:
    """One matrix (1, d, d) whose axes are those that all of these have in common.

    Its coefficients are irregular, so that shapes which mirror each other do not add up to a ball.
    """
    irregular = (1 + np.arange(1, len(share) + 1) * np.e % 1).astype(share.dtype)
    return jnp.tensordot(share * irregular / linalg.diagonal(matrices).sum(1), matrices, 1)[None]


def variances_along(axes: Array, matrices: Array) -> Array:
    """The diagonal (K, d) of Dᵀ S D, kept above its own rounding error."""
    rounding = eps(axes) * (axes**2 * linalg.diagonal(matrices)[..., None]).sum(1)
    return jnp.maximum((axes * (matrices @ axes)).sum(1), rounding)


def compose(axes: Array, variances: Array) -> Array:
    """The matrices D diag(variances) Dᵀ."""
    return linalg.symmetric((axes * variances[:, None]) @ axes.mT)


def turn(axes: Array, matrices: Array, cost: Array, shared: bool) -> Array:
    """Lower Σₖ Σⱼ costₖⱼ (Dᵀ Sₖ D)ⱼⱼ by the best rotation in the plane of each pair of axes.

    Turning axes i and j by θ gives (costᵢ - costⱼ) (½ (Sᵢᵢ - Sⱼⱼ) cos 2θ + Sᵢⱼ sin 2θ) + const.
    If the axes (1, d, d) are `shared`, those terms add up over the components.
    """
    d = axes.shape[-1]

    def rotate(state: tuple[Array, Array], partner: Any) -> tuple[tuple[Array, Array], None]:
        def other(a: Array) -> Array:
            return a.at[..., partner].get(mode="promise_in_bounds")

        axes, image = state  # D and S D
        side = jnp.sign(partner - jnp.arange(d, dtype=partner.dtype)).astype(axes.dtype)[None]
        gain = other(cost) - cost
        along = gain * (axes * image - other(axes * image)).sum(1)
        across = gain * (axes * other(image) + other(axes) * image).sum(1)
        if shared:
            along, across = along.sum(0, keepdims=True), across.sum(0, keepdims=True)
        angle = jnp.arctan2(across, along) / 2
        angle = jnp.where(side > 0, angle, other(angle) * side)[:, None]
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return (cos * axes + sin * other(axes), cos * image + sin * other(image)), None

    return lax.scan(rotate, (axes, matrices @ axes), _pairings(d))[0][0]


def smooth_axes(matrices: Array) -> Array:
    """`principal_axes`, with a first derivative that is finite where eigenvalues repeat."""
    frozen = lax.stop_gradient(matrices)
    axes = principal_axes(frozen)
    variances = variances_along(axes, frozen)
    gaps = variances[:, None] - variances[..., None]
    apart = abs(gaps) > eps(gaps) ** 0.5 * variances[:, None]
    change = axes.mT @ (matrices - frozen) @ axes
    return axes + axes @ jnp.where(apart, change / jnp.where(apart, gaps, 1), 0)


def rotation(lower: Array) -> Array:
    """Rotations near the identity, by the angles in strictly lower triangular matrices."""
    near = lower - lower.mT + linalg.from_diagonal(jnp.ones_like(lower[:, 0]))
    return near @ linalg.whitener(near.mT @ near).mT


def _pairings(d: int) -> np.ndarray:
    """Each axis's partner in each round (rounds, d) of a tournament. With none, it is its own."""
    odd = d - 1 + d % 2
    rounds = np.arange(odd)[:, None]
    partner = (2 * rounds - np.arange(odd)) % odd
    if odd < d:
        partner = np.hstack([np.where(partner == np.arange(odd), odd, partner), rounds])
    return partner.astype(np.int32)
