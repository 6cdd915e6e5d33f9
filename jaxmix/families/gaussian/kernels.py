"""Tuned sweeps for multivariate normal components.

All compute what `MultivariateNormal.log_prob` and `.statistics` define. The centred kernels
subtract each component's mean first and are always accurate. The expanded kernels turn both steps
into matrix products shared by all components. They square before they subtract, so their results
are kept only where `_trusted` bounds the error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core.arrays import Tree, eps, ratio
from jaxmix.families.abilities.tuning import Kernel, Shortcut
from jaxmix.numerics import linalg
from jaxmix.numerics.special import LOG_2PI

_MOST_NARROW = 3  # columns; with more, a matrix product for each component is faster
_MOST_FEATURE_COLUMNS = 40  # beyond this the d²/2 features of a block outgrow the cache
_TILE = 32  # columns; wide enough for an efficient product, narrow enough to skip most zeros


def centred(mean: Array, cov: Array) -> Kernel:
    """The accurate kernel, for covariances (K, d, d) or variances (K, d)."""
    if _is_narrow(mean, cov):
        return _centred_narrow(mean, cov)
    if cov.ndim == 2:
        return _centred_diagonal(mean, cov)
    white = linalg.whitener(cov)
    constant = _log_constant(linalg.diagonal(white))

    def log_prob(x: Array) -> Array:
        z = white @ (x[None] - mean[..., None])
        return constant[:, None] - 0.5 * (z * z).sum(1)

    def statistics(x: Array, resp: Array) -> Tree:
        gap = x[None] - mean[..., None]
        weighted = resp[:, None] * gap
        return weighted.sum(-1), weighted @ gap.mT

    return Kernel(log_prob, statistics)


def _centred_diagonal(mean: Array, variance: Array) -> Kernel:
    inverse_sd = variance**-0.5
    constant = _log_constant(inverse_sd)

    def log_prob(x: Array) -> Array:
        z = (x[None] - mean[..., None]) * inverse_sd[..., None]
        return constant[:, None] - 0.5 * (z * z).sum(1)

    def statistics(x: Array, resp: Array) -> Tree:
        gap = x[None] - mean[..., None]
        return (gap @ resp[..., None])[..., 0], ((gap * gap) @ resp[..., None])[..., 0]

    return Kernel(log_prob, statistics)


def _is_narrow(mean: Array, cov: Array) -> bool:
    return mean.shape[1] <= (_MOST_NARROW if cov.ndim == 3 else 1)


def _centred_narrow(mean: Array, cov: Array) -> Kernel:
    """Column by column, since a product of such small matrices costs more than its arithmetic."""
    k, d = mean.shape
    white = linalg.whitener(cov.reshape(k, d, d))
    constant = _log_constant(linalg.diagonal(white))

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
        return total(weighted).reshape(mean.shape), total(products).reshape(cov.shape)

    return Kernel(log_prob, statistics)


def expanded(mean: Array, cov: Array, weights: Array) -> Shortcut | None:
    """The fast kernel for this shape, working about the mean of the whole mixture."""
    if mean.shape[1] == 1:
        return None  # the centred kernel is as fast
    origin = weights @ mean
    offset = mean - origin[None]
    if cov.ndim == 2:
        precision = 1 / cov
        raw = _diagonal_features(offset, precision)
    else:
        white = linalg.whitener(cov)
        precision = (white * white).sum(1)
        raw = (_features if mean.shape[1] <= _MOST_FEATURE_COLUMNS else _tiles)(offset, white)

    def finish(sums: Tree, count: Array) -> tuple[Tree, Array]:
        stats = shift_moments(raw.unpack(sums), count, offset)
        return stats, _trusted(offset, precision, stats, count, weights)

    return Shortcut(raw.kernel, finish, lambda x: raw.expand(x - origin[:, None]))


def shift_moments(stats: Tree, count: Array, shift: Array) -> tuple[Array, Array]:
    """Turn Σ γ y and Σ γ y yᵀ (or its diagonal) into the same sums of y - shift."""
    first, second = stats
    product = linalg.outer if second.ndim == 3 else jnp.multiply
    moved = first - count[:, None] * shift
    return moved, second - product(first, shift) - product(shift, moved)


def _trusted(offset: Array, precision: Array, stats: Tree, count: Array, weights: Array) -> Array:
    """Whether expanding kept at least 60% of the digits, before and after the update.

    Terms of size offset² × precision cancel, in a log-density and, relatively, in a variance.
    Their rounding errors add in quadrature over the columns.
    """
    first, second = stats
    shift = ratio(first, count)
    variance = ratio(linalg.diagonal(second) if second.ndim == 3 else second, count) - shift**2
    after = jnp.where(variance > 0, (offset + shift) ** 2 / variance, jnp.inf)
    growth = jnp.maximum(offset**2 * precision, jnp.where(count[:, None] > 0, after, 0))
    return jnp.all(((growth**2).sum(1) < eps(offset) ** -0.8) | (weights == 0))


class _Expansion(NamedTuple):
    """A kernel on `expand(block)`, whose sums `unpack` turns into Σ γ x and Σ γ x xᵀ."""

    expand: Callable[[Array], Array]
    kernel: Kernel
    unpack: Callable[[Tree], Tree]


def _linear(slopes: Array, constant: Array) -> Kernel:
    return Kernel(lambda f: slopes @ f + constant[:, None], lambda f, resp: f @ resp.T)


def _diagonal_features(offset: Array, precision: Array) -> _Expansion:
    d = offset.shape[1]
    constant = _log_constant(jnp.sqrt(precision)) - 0.5 * (offset**2 * precision).sum(1)
    kernel = _linear(jnp.concatenate([offset * precision, -0.5 * precision], 1), constant)
    return _Expansion(lambda x: jnp.concatenate([x, x * x]), kernel, lambda s: (s[:d].T, s[d:].T))


def _features(offset: Array, white: Array) -> _Expansion:
    """The log-density is linear in x and the lower triangle of x xᵀ, and so are the statistics."""
    d = offset.shape[1]
    rows, columns = (index[1:] for index in np.tril_indices(d + 1))
    centre = white @ offset[..., None]
    affine = jnp.concatenate([-centre, white], -1)
    halved = np.where(rows == columns, -0.5, -1).astype(offset.dtype)[None]
    slopes = (affine.mT @ affine)[:, rows, columns] * halved
    constant = _log_constant(linalg.diagonal(white)) - 0.5 * (centre**2).sum((1, 2))
    position = np.zeros((d + 1, d + 1), np.int32)
    position[rows, columns] = position[columns, rows] = range(len(rows))

    def features(x: Array) -> Array:
        padded = jnp.concatenate([jnp.ones_like(x[:1]), x])
        # Without the barrier XLA builds the features once for each of the two products.
        return lax.optimization_barrier(padded[rows] * padded[columns])

    def unpack(sums: Array) -> Tree:
        return sums.T[:, position[0, 1:]], sums.T[:, position[1:, 1:]]

    return _Expansion(features, _linear(slopes, constant), unpack)


def _tiles(offset: Array, white: Array) -> _Expansion:
    """Whiten and scatter in bands, skipping the zero half of W and the mirrored half of x xᵀ."""
    k, d = offset.shape
    bands = [(low, min(low + _TILE, d)) for low in range(0, d, _TILE)]
    factors = [white[:, low:high, :high].reshape(-1, high) for low, high in bands]
    centre = white @ offset[..., None]
    constant = _log_constant(linalg.diagonal(white))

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

    return _Expansion(lambda x: x, Kernel(log_prob, statistics), unpack)


def _log_constant(inverse_sd: Array) -> Array:
    return jnp.log(inverse_sd).sum(-1) - inverse_sd.shape[-1] * LOG_2PI / 2
