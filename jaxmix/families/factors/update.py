"""The M-step of the factor model: each column's regression on the factors.

Plain EM crawls when the noise is small, since the factors are then tied to the loadings that they
were inferred from. So z is given a mean and a covariance of its own, which are estimated too and
then folded into μ and L. That is the parameter expansion of Liu, Rubin and Wu (1998).
"""

import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import eps
from jaxmix.families.factors.kernels import Sums
from jaxmix.families.params import Params
from jaxmix.numerics import linalg


def regressed(params: Params, means: Sums, held: Params | None) -> Params:
    """One component's new parameters, from its statistics over its count.

    The residual ε is regressed on 1 and z, which gives the changes in μ and L, and the new ψ.
    """
    slopes, root = _slopes(means, 1)
    shift, centre = means.e - slopes @ means.z, means.z
    if held is not None:
        through_mean, plain_root = _slopes(means, 0)
        slopes = jnp.where(held.loadings, 0, jnp.where(held.mean[:, None], through_mean, slopes))
        shift = jnp.where(held.mean, 0, means.e - slopes @ means.z)
        centre = jnp.where(held.mean.any(), 0, centre)
        root = jnp.where(held.mean.any(), plain_root, root)
    noise = means.ee - shift * means.e - (slopes * means.ez).sum(1)
    # After a long step that subtraction is all rounding; err on the wide side.
    noise = jnp.maximum(noise, 8 * eps(noise) * abs(means.ee))
    loadings = params.loadings + slopes
    return Params(
        mean=params.mean + shift + loadings @ centre, loadings=loadings @ root, noise=noise
    )


def hastened(old: Array, new: Array, share: Array) -> Array:
    """Lengthen EM's step in log ψ where the noise's share h of a column is under a half.

    EM takes the curvature to be ½, but a row of it adds up to no more than h / 2. Without this, a
    noise variance whose best value is zero would fall only as 1 / passes.
    """
    stretch = jnp.maximum(0.5 / jnp.maximum(share, eps(share) ** 0.5) - 1, 0)
    return new * jnp.clip((new / old) ** stretch, 0.5, 2)


def _slopes(means: Sums, intercept: int) -> tuple[Array, Array]:
    """The slopes (d, r), and a root of the factors' second moments, about their mean or zero."""
    centre = intercept * means.z
    rounding = linalg.from_diagonal(8 * eps(centre) * linalg.diagonal(means.zz))
    root = linalg.cholesky(means.zz - linalg.outer(centre, centre) + rounding)
    white = linalg.invert_lower(root)
    return (means.ez - linalg.outer(means.e, centre)) @ white.T @ white, root
