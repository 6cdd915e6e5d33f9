"""Exact EM for multivariate normal components on rows with missing cells.

Write P = Σ⁻¹, y = x - μ with zeros in the missing cells m, and C for the inverse of P's block on
those cells, padded with zeros. Then, for one row and component,

- the conditional mean of the whole gap is ŷ = y - C P y, and its conditional covariance is C;
- the observed cells have Mahalanobis distance ŷᵀ P ŷ and log-determinant log|Σ| + log|Pₘₘ|.

The statistics are those of the complete rows, in expectation: Σ γ ŷ and Σ γ (ŷ ŷᵀ + C).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core.arrays import Tree, ratio
from jaxmix.families.abilities import starting
from jaxmix.families.abilities.tuning import Kernel, Shortcut
from jaxmix.families.params import Params
from jaxmix.families.wrapper import Wrapper
from jaxmix.numerics import linalg
from jaxmix.numerics.special import LOG_2PI

_MOST_TABULATED = 10  # columns; there are 2ᵈ patterns of missing cells


class MissingNormal(Wrapper):
    """`MultivariateNormal` on rows with NaN."""

    allows_nan = True
    exact = False

    def contains(self, x: Any) -> Any:
        return (abs(x) != np.inf).all(0)

    def well_formed(self, x: Any) -> Any:
        return self.contains(x)

    def footprint(self, d: int) -> int:
        return d * d

    def kernel(self, params: Params) -> Kernel:
        return _diagonal(params.mean, params.cov) if params.cov.ndim == 2 else _row_by_row(params)

    def shortcut(self, params: Params, weights: Array) -> Shortcut | None:
        if params.cov.ndim == 2 or params.mean.shape[1] > _MOST_TABULATED:
            return None
        return _pattern_by_pattern(params)

    def start(self, x: Array, resp: Array) -> Params:
        """The family's start, with each missing cell at the mean of its row's part."""
        seen = (~jnp.isnan(x)).astype(x.dtype)
        blended = resp + 1e-6 * resp.sum(0, keepdims=True)  # a part may have seen none of a column
        mean = ratio(blended @ jnp.nan_to_num(x).T, blended @ seen.T)
        guess = mean.T @ ratio(resp.T, resp.sum(0)).T
        return starting.start(self.family, jnp.where(jnp.isnan(x), guess, x), resp)

    def fill(self, params: Params, x: Array) -> Array:
        gap = _gap(params.mean, x)
        if params.cov.ndim == 3:
            gap = _complete(params, x)[0]
        return jnp.where(jnp.isnan(x)[None], params.mean[..., None] + gap, x[None])


def _diagonal(mean: Array, variance: Array) -> Kernel:
    constants = jnp.log(variance) + LOG_2PI

    def log_prob(x: Array) -> Array:
        distance = (_gap(mean, x) ** 2 * (1 / variance)[..., None]).sum(1)
        return -(distance + constants @ (~jnp.isnan(x)).astype(x.dtype)) / 2

    def statistics(x: Array, resp: Array) -> Tree:
        gap, unseen = _gap(mean, x), resp @ jnp.isnan(x).astype(x.dtype).T
        first, second = ((a @ resp[..., None])[..., 0] for a in (gap, gap**2))
        return first, second + unseen * variance

    return Kernel(log_prob, statistics)


def _row_by_row(params: Params) -> Kernel:
    white = linalg.whitener(params.cov)

    def log_prob(x: Array) -> Array:
        gap, _, constant = _complete(params, x)
        return constant - ((white @ gap) ** 2).sum(1) / 2

    def statistics(x: Array, resp: Array) -> Tree:
        gap, spread, _ = _complete(params, x)
        first, second = _moments(gap, resp)
        return first, second + jnp.einsum("kijb,kb->kij", spread, resp)

    return Kernel(log_prob, statistics)


def _pattern_by_pattern(params: Params) -> Shortcut:
    """Solve for every pattern once a pass, and look each row's up."""
    d = params.mean.shape[1]
    bits = (1 << np.arange(d, dtype=np.int32))[:, None]
    white = linalg.whitener(params.cov)
    spread, constant = _conditionals(white, jnp.asarray(np.arange(2**d)[None] & bits > 0))
    regression = jnp.einsum("kijp,kjl->pkil", spread, white.mT @ white)

    def complete(x: Array) -> tuple[Array, Array]:
        pattern, gap = (jnp.isnan(x) * bits).sum(0, dtype=jnp.int32), _gap(params.mean, x)
        slopes = regression.at[pattern].get(mode="promise_in_bounds")
        pull = (slopes * jnp.moveaxis(gap, -1, 0)[:, :, None]).sum(-1)
        return pattern, gap - jnp.moveaxis(pull, 0, -1)

    def log_prob(completed: Tree) -> Array:
        pattern, gap = completed
        return constant[:, pattern] - ((white @ gap) ** 2).sum(1) / 2

    def statistics(completed: Tree, resp: Array) -> Tree:
        pattern, gap = completed
        return *_moments(gap, resp), jax.ops.segment_sum(resp.T, pattern, 2**d)

    def finish(raw: Tree, count: Array) -> tuple[Tree, None]:
        first, second, by_pattern = raw
        return (first, second + jnp.einsum("kijp,pk->kij", spread, by_pattern)), None

    return Shortcut(Kernel(log_prob, statistics), finish, complete)


def _complete(params: Params, x: Array) -> tuple[Array, Array, Array]:
    """Each row's ŷ (K, d, B), C (K, d, d, B) and log-normaliser (K, B)."""
    white, gap = linalg.whitener(params.cov), _gap(params.mean, x)
    spread, constant = _conditionals(white, jnp.isnan(x))
    return gap - (spread * (white.mT @ (white @ gap))[:, None]).sum(2), spread, constant


def _conditionals(white: Array, missing: Array) -> tuple[Array, Array]:
    """C and the log-normaliser for each pattern (d, B), by sweeping P on its missing cells."""
    d = white.shape[-1]
    pairs = (missing[:, None] & missing[None])[None]
    identity = jnp.eye(d, dtype=white.dtype)[None, ..., None]
    block = jnp.where(pairs, (white.mT @ white)[..., None], identity)

    def eliminate(matrix: Array, j: Array) -> tuple[Array, Array]:
        here = (jnp.arange(d) == j)[None, :, None]
        pivot = matrix[:, j, j][:, None]
        column = jnp.where(here, -1, matrix[:, j])
        cleared = jnp.where(here[:, None] | here[:, :, None], 0, matrix)
        return cleared - (column / pivot)[:, None] * column[:, :, None], pivot[:, 0]

    swept, pivots = lax.scan(eliminate, block, jnp.arange(d))
    log_det = jnp.log(pivots).sum(0) - 2 * jnp.log(linalg.diagonal(white)).sum(1, keepdims=True)
    observed = (~missing).sum(0, keepdims=True, dtype=white.dtype)
    return jnp.where(pairs, -swept, 0), -(log_det + observed * LOG_2PI) / 2


def _gap(mean: Array, x: Array) -> Array:
    return jnp.where(jnp.isnan(x)[None], 0, x[None] - mean[..., None])


def _moments(gap: Array, resp: Array) -> tuple[Array, Array]:
    weighted = resp[:, None] * gap
    return weighted.sum(-1), weighted @ gap.mT
