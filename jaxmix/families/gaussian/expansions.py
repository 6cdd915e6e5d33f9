"""Normal log-densities and statistics as matrix products that all components share.

They square before they subtract, so `shortcut` keeps their results only where it bounds the error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core.arrays import Tree
from jaxmix.families.abilities.tuning import Kernel
from jaxmix.families.gaussian.kernels import log_constant
from jaxmix.numerics import linalg

_MOST_FEATURE_COLUMNS = 40  # beyond this the d²/2 features of a block outgrow the cache
_TILE = 32  # columns; wide enough for an efficient product, narrow enough to skip most zeros


class Expansion(NamedTuple):
    """A kernel on `expand(block)`, whose sums `unpack` turns into Σ γ x and Σ γ x xᵀ."""

    expand: Callable[[Array], Array]
    kernel: Kernel
    unpack: Callable[[Tree], Tree]


def expansion(offset: Array, white: Array) -> Expansion:
    """The fastest for these means, and whiteners (K, d, d) or inverse sds (K, d)."""
    if white.ndim == 2:
        return _diagonal_features(offset, white**2)
    return (_features if offset.shape[1] <= _MOST_FEATURE_COLUMNS else _tiles)(offset, white)


def _linear(slopes: Array, constant: Array) -> Kernel:
    return Kernel(lambda f: slopes @ f + constant[:, None], lambda f, resp: f @ resp.T)


def _diagonal_features(offset: Array, precision: Array) -> Expansion:
    d = offset.shape[1]
    constant = log_constant(jnp.sqrt(precision)) - 0.5 * (offset**2 * precision).sum(1)
    kernel = _linear(jnp.concatenate([offset * precision, -0.5 * precision], 1), constant)
    return Expansion(lambda x: jnp.concatenate([x, x * x]), kernel, lambda s: (s[:d].T, s[d:].T))


def _features(offset: Array, white: Array) -> Expansion:
    """The log-density is linear in x and the lower triangle of x xᵀ, and so are the statistics."""
    d = offset.shape[1]
    rows, columns, position = linalg.triangle(d + 1, skip=1)
    centre = white @ offset[..., None]
    affine = jnp.concatenate([-centre, white], -1)
    halved = np.where(rows == columns, -0.5, -1).astype(offset.dtype)[None]
    slopes = (affine.mT @ affine)[:, rows, columns] * halved
    constant = log_constant(linalg.diagonal(white)) - 0.5 * (centre**2).sum((1, 2))

    def features(x: Array) -> Array:
        padded = jnp.concatenate([jnp.ones_like(x[:1]), x])
        # Without the barrier XLA builds the features once for each of the two products.
        return lax.optimization_barrier(padded[rows] * padded[columns])

    def unpack(sums: Array) -> Tree:
        return sums.T[:, position[0, 1:]], sums.T[:, position[1:, 1:]]

    return Expansion(features, _linear(slopes, constant), unpack)


def _tiles(offset: Array, white: Array) -> Expansion:
    """Whiten and scatter in bands, skipping the zero half of W and the mirrored half of x xᵀ."""
    k, d = offset.shape
    bands = [(low, min(low + _TILE, d)) for low in range(0, d, _TILE)]
    factors = [white[:, low:high, :high].reshape(-1, high) for low, high in bands]
    centre = white @ offset[..., None]
    constant = log_constant(linalg.diagonal(white))

    def log_prob(x: Array) -> Array:
        total = constant[:, None]
        for (low, high), factor in zip(bands, factors, strict=True):
            z = (factor @ x[:high]).reshape(k, high - low, -1) - centre[:, low:high]
            total -= 0.5 * (z * z).sum(1)
        return total

    def statistics(x: Array, resp: Array) -> Tree:
        weighted = [(resp[:, None] * x[None, low:high], high) for low, high in bands]
        return resp @ x.T, [band.reshape(-1, x.shape[1]) @ x[:high].T for band, high in weighted]

    def unpack(raw: Tree) -> Tree:
        first, strips = raw
        wide = [jnp.pad(s, ((0, 0), (0, d - s.shape[1]))).reshape(k, -1, d) for s in strips]
        lower = jnp.tril(jnp.concatenate(wide, 1))
        return first, lower + jnp.tril(lower, -1).mT

    return Expansion(lambda x: x, Kernel(log_prob, statistics), unpack)
