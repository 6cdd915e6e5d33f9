"""Exact EM for multivariate normal components on rows with missing cells.

Write P = Σ⁻¹, y = x - μ with zeros in the missing cells m, and C for the inverse of P's block on
those cells, padded with zeros. Then, for one row and component,

- the conditional mean of the whole gap is ŷ = y - C P y, and its conditional covariance is C;
- the observed cells have Mahalanobis distance ŷᵀ P ŷ and log-determinant log|Σ| + log|Pₘₘ|.

The statistics are those of the complete rows, in expectation: Σ γ ŷ and Σ γ (ŷ ŷᵀ + C). Only the
block of C on the gaps is formed, so a row with m gaps costs d² + m³.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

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
_ROOMS = (3, 8, 16, 48)  # gaps in a row; each size is compiled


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
        if params.cov.ndim == 2:
            return None
        if params.mean.shape[1] <= _MOST_TABULATED:
            return _pattern_by_pattern(params)
        return _gap_by_gap(params)

    def row_keys(self, params: Params, weights: np.ndarray, x: np.ndarray) -> np.ndarray | None:
        """A block costs what its row with the most gaps does."""
        if params.cov.ndim == 2 or x.shape[1] <= _MOST_TABULATED:
            return None
        return np.isnan(x).sum(1, dtype=np.min_scalar_type(x.shape[1]))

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
            gap = _complete(params.mean, linalg.whitener(params.cov), x).gap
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
    own = _gap_by_gap(params)
    return Kernel(
        lambda x: own.kernel.log_prob(own.expand(x)),
        lambda x, resp: own.kernel.statistics(own.expand(x), resp),
    )


def _gap_by_gap(params: Params) -> Shortcut:
    """Complete each row once for both steps."""
    white = linalg.whitener(params.cov)

    def log_prob(rows: Any) -> Array:
        return rows.constant - ((white @ rows.gap) ** 2).sum(1) / 2

    def statistics(rows: Any, resp: Array) -> Tree:
        first, second = _moments(rows.gap, resp)
        return first, second + _by_room(lambda room: _spread(white, rows, resp, room), rows.missing)

    return Shortcut(
        Kernel(log_prob, statistics),
        lambda stats, count: (stats, None),
        lambda x: _complete(params.mean, white, x),
    )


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


class _Completed(NamedTuple):
    """A block's missing cells (d, B), and each row's ŷ (K, d, B) and log-normaliser (K, B)."""

    missing: Array
    gap: Array
    constant: Array


def _complete(mean: Array, white: Array, x: Array) -> _Completed:
    missing, gap = jnp.isnan(x), _gap(mean, x)
    pull = white.mT @ (white @ gap)  # P y, which keeps more digits in two steps

    def within(room: int) -> tuple[Array, Array]:
        if room == len(x):
            spread, constant = _conditionals(white, missing)
            return (spread * pull[:, None]).sum(2), constant
        cells, slots = _slots(missing, room)
        spread, constant = _conditionals(white, missing, cells)
        own = jnp.take_along_axis(pull, cells[None], 1, mode="clip")
        shift = (spread * own[:, None]).sum(2)
        return jnp.take_along_axis(shift, slots[None], 1, mode="clip") * missing[None], constant

    shift, constant = _by_room(within, missing)
    return _Completed(missing, gap - shift, constant)


def _spread(white: Array, rows: _Completed, resp: Array, room: int) -> Array:
    """Σ γ C, (K, d, d)."""
    k, d, _ = white.shape
    if room == d:
        return jnp.einsum("kijb,kb->kij", _conditionals(white, rows.missing)[0], resp)
    cells = _slots(rows.missing, room)[0]
    terms = _conditionals(white, rows.missing, cells)[0] * resp[:, None, None]
    pairs = jnp.minimum(cells[:, None] * d + cells[None], d * d - 1)  # an empty slot adds zero
    return jax.ops.segment_sum(terms.reshape(k, -1).T, pairs.ravel(), d * d).T.reshape(k, d, d)


def _by_room(fn: Callable[[int], Tree], missing: Array) -> Tree:
    """`fn(room)`, for the least of a few sizes that holds the gaps of every row in a block."""
    d = len(missing)
    rooms = [room for room in _ROOMS if d > _MOST_TABULATED and 2 * room < d]
    if not rooms:
        return fn(d)
    needed = (missing.sum(0).max() > jnp.array(rooms)).sum()
    return lax.switch(needed, [functools.partial(fn, room) for room in (*rooms, d)])


def _slots(missing: Array, room: int) -> tuple[Array, Array]:
    """The columns (room, B) of each row's gaps and then d, and each gap's place (d, B) there."""
    before = jnp.tri(len(missing), dtype=np.float32) @ missing.astype(np.float32)
    before = before.astype(np.int32)
    places = jnp.arange(room, dtype=np.int32)[:, None, None]
    return (before[None] <= places).sum(1, dtype=np.int32), jnp.maximum(before - 1, 0)


def _conditionals(white: Array, missing: Array, cells: Array | None = None) -> tuple[Array, Array]:
    """C (K, m, m, B) and the log-normaliser for each pattern (d, B), by sweeping P on its gaps.

    C is on the columns `cells` (m, B), or else on all d.
    """
    precision = white.mT @ white
    if cells is None:
        used, block = missing, precision[..., None]
    else:
        used, cells = cells < len(missing), jnp.minimum(cells, len(missing) - 1)
        block = precision.at[:, cells[:, None], cells[None]].get(mode="promise_in_bounds")
    m, pairs = len(used), (used[:, None] & used[None])[None]
    block = jnp.where(pairs, block, jnp.eye(m, dtype=white.dtype)[None, ..., None])

    def eliminate(matrix: Array, j: Array) -> tuple[Array, Array]:
        here = (jnp.arange(m) == j)[None, :, None]
        pivot = matrix[:, j, j][:, None]
        column = jnp.where(here, -1, matrix[:, j])
        cleared = jnp.where(here[:, None] | here[:, :, None], 0, matrix)
        return cleared - (column / pivot)[:, None] * column[:, :, None], pivot[:, 0]

    swept, pivots = lax.scan(eliminate, block, jnp.arange(m))
    log_det = jnp.log(pivots).sum(0) - 2 * jnp.log(linalg.diagonal(white)).sum(1, keepdims=True)
    observed = (~missing).sum(0, keepdims=True, dtype=white.dtype)
    return jnp.where(pairs, -swept, 0), -(log_det + observed * LOG_2PI) / 2


def _gap(mean: Array, x: Array) -> Array:
    return jnp.where(jnp.isnan(x)[None], 0, x[None] - mean[..., None])


def _moments(gap: Array, resp: Array) -> tuple[Array, Array]:
    weighted = resp[:, None] * gap
    return weighted.sum(-1), weighted @ gap.mT
