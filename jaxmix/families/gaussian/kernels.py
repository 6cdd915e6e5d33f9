"""The accurate kernels for multivariate normal components: they subtract each one's mean first.

All compute what `MultivariateNormal.log_prob` and `.statistics` define.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import Tree
from jaxmix.families.abilities.tuning import Kernel
from jaxmix.numerics import linalg
from jaxmix.numerics.special import LOG_2PI

_MOST_NARROW = 3  # columns; with more, a matrix product for each component is faster


def centred(mean: Array, cov: Array) -> Kernel:
    """The kernel for covariances (K, d, d) or variances (K, d)."""
    return about(mean, cov**-0.5 if cov.ndim == 2 else linalg.whitener(cov))


def about(mean: Array, white: Array) -> Kernel:
    """The same, given the whiteners (K, d, d) or the inverse sds (K, d)."""
    if is_narrow(white):
        return _narrow(mean, white)
    if white.ndim == 2:
        return _diagonal(mean, white)
    constant = log_constant(linalg.diagonal(white))

    def log_prob(x: Array) -> Array:
        z = white @ (x[None] - mean[..., None])
        return constant[:, None] - 0.5 * (z * z).sum(1)

    def statistics(x: Array, resp: Array) -> Tree:
        gap = x[None] - mean[..., None]
        weighted = resp[:, None] * gap
        return weighted.sum(-1), weighted @ gap.mT

    return Kernel(log_prob, statistics)


def is_narrow(cov: Any) -> bool:
    """Whether components with these covariances, or variances, are done column by column."""
    return cov.shape[1] <= (_MOST_NARROW if cov.ndim == 3 else 1)


def _diagonal(mean: Array, inverse_sd: Array) -> Kernel:
    constant = log_constant(inverse_sd)

    def log_prob(x: Array) -> Array:
        z = (x[None] - mean[..., None]) * inverse_sd[..., None]
        return constant[:, None] - 0.5 * (z * z).sum(1)

    def statistics(x: Array, resp: Array) -> Tree:
        gap = x[None] - mean[..., None]
        return (gap @ resp[..., None])[..., 0], ((gap * gap) @ resp[..., None])[..., 0]

    return Kernel(log_prob, statistics)


def _narrow(mean: Array, white: Array) -> Kernel:
    """Column by column, since a product of such small matrices costs more than its arithmetic."""
    (k, d), shape = mean.shape, white.shape
    white = white.reshape(k, d, d)
    constant = log_constant(linalg.diagonal(white))

    def log_prob(x: Array) -> Array:
        gap = [x[j, None] - mean[:, j, None] for j in range(d)]
        z = [sum(white[:, i, j, None] * gap[j] for j in range(i + 1)) for i in range(d)]
        return constant[:, None] - 0.5 * sum(one * one for one in z)

    def statistics(x: Array, resp: Array) -> Tree:
        def total(terms: Array) -> Array:
            return terms.reshape(-1, x.shape[1]) @ jnp.ones_like(x[0])

        gap = x[None] - mean[..., None]
        weighted = resp[:, None] * gap
        products = weighted[:, :, None] * gap[:, None]
        return total(weighted).reshape(mean.shape), total(products).reshape(shape)

    return Kernel(log_prob, statistics)


def shift_moments(stats: Tree, count: Array, shift: Array) -> tuple[Array, Array]:
    """Turn Σ γ y and Σ γ y yᵀ (or its diagonal) into the same sums of y - shift."""
    first, second = stats
    product = linalg.outer if second.ndim == 3 else jnp.multiply
    moved = first - count[:, None] * shift
    return moved, second - product(first, shift) - product(shift, moved)


def log_constant(inverse_sd: Array) -> Array:
    """The log-density (K,) at the mean, from the diagonal of the whitener."""
    return jnp.log(inverse_sd).sum(-1) - inverse_sd.shape[-1] * LOG_2PI / 2
