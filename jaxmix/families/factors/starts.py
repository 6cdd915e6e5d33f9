"""Starts for the factor model."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmix.core.arrays import ratio
from jaxmix.families.floors import variance_floor
from jaxmix.families.params import Params
from jaxmix.numerics.subspace import arbitrary_axes, leading_axes

_SPARE_AXES = 4  # followed beside those that are wanted, which speeds up the last of them
_SLIGHT = 0.05  # of a variance; EM never leaves a loading or a noise of zero


def from_partition(x: Array, resp: Array, rank: int, spherical: bool) -> Params:
    """Each part's principal components, on standardised columns unless the noise is spherical.

    A variance borrows one row from the pooled one, so that a part of few rows has some noise.
    Parts are taken in turn, so that only one copy of the rows is held.
    """
    count, d = resp.sum(1), len(x)
    mean = ratio(resp @ x.T, count)
    scatter = lax.map(lambda own: (x - own[0][:, None]) ** 2 @ own[1], (mean, resp))
    variance = ratio(scatter + scatter.sum(0, keepdims=True) / count.sum(), count + 1)
    variance = _usable(mean, variance, count, spherical)

    def of_part(own: tuple[Array, Array, Array]) -> Params:
        mean, variance, share = own
        sd = jnp.sqrt(variance)[:, None]
        z = (x - mean[:, None]) / sd * jnp.sqrt(share)[None]
        axes, lengths = leading_axes(z, min(rank + _SPARE_AXES, d))
        axes, lengths = axes[:, :rank], lengths[:rank]
        rest = jnp.maximum((d - lengths.sum()) / (d - rank), _SLIGHT**2)
        loadings = sd * axes * jnp.sqrt(jnp.maximum(lengths - rest, _SLIGHT * rest))[None]
        return Params(mean=mean, loadings=loadings, noise=rest * variance)

    return lax.map(of_part, (mean, variance, ratio(resp, count + 1)))


def from_moments(mean: Array, variance: Array, rank: int, spherical: bool) -> Params:
    """Noise of these variances (K, d), and slight loadings in arbitrary directions."""
    noise = _usable(mean, variance, jnp.ones_like(mean[:, 0]), spherical)
    axes = arbitrary_axes(mean.shape[1], rank, mean.dtype)
    return Params(
        mean=mean, loadings=jnp.sqrt(_SLIGHT * noise)[..., None] * axes[None], noise=noise
    )


def _usable(mean: Array, variance: Array, count: Array, spherical: bool) -> Array:
    variance = jnp.maximum(variance, variance_floor(mean, variance, count))
    return jnp.broadcast_to(variance.mean(1, keepdims=True), mean.shape) if spherical else variance
