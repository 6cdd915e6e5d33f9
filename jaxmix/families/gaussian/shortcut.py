"""The fast pass for normal components, and its repair where it would lose digits.

It expands the square about the mean of the whole mixture. Terms of size offset² × precision then
cancel, in a log-density and, relatively, in a variance. That size is a component's *growth*, and it
must leave 60% of the digits. It does so even for a narrow, distant component in rows that are far
from it. So the repair centres such a component only in the blocks that have a row near it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core.arrays import Tree, eps, ratio, zeros_of
from jaxmix.families.abilities.tuning import Add, Kernel, Repair, Shortcut
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.gaussian import kernels
from jaxmix.families.gaussian.expansions import expansion
from jaxmix.numerics import linalg

_CHUNK = 2**20  # distances


def expanded(mean: Array, cov: Array, weights: Array) -> Shortcut | None:
    """The shortcut for covariances (K, d, d) or variances (K, d)."""
    if mean.shape[1] == 1:
        return None  # the centred kernel is as fast
    own = _Expanded(mean, cov, weights)

    def finish(sums: Tree, count: Array) -> tuple[Tree, Array]:
        stats = own.centre(sums, count)
        return stats, ~(own.strained | own.doubts(stats, count)).any()

    # In few columns it costs less to centre every component at once.
    repair = Repair(own.doubts, None if kernels.is_narrow(cov) else own.redo)
    return Shortcut(own.raw.kernel, finish, own.expand, own.strained.any(), repair)


def nearest_if_strained(
    mean: np.ndarray, cov: np.ndarray, weights: np.ndarray, x: np.ndarray
) -> np.ndarray | None:
    """Each NumPy row's nearest mean, if there will be repairs: sorted so, a block needs few."""
    if x.shape[1:] != mean.shape[1:] or kernels.is_narrow(cov):
        return None
    origin, mean, cov = weights @ mean, mean[weights > 0], cov[weights > 0]
    try:
        precision = 1 / cov if cov.ndim == 2 else np.linalg.inv(cov).diagonal(0, 1, 2)
    except np.linalg.LinAlgError:
        return None
    offset = mean - origin[None]
    if not (_growth(offset**2 * precision) > _most(mean) / 2).any():
        return None
    slopes = offset * np.exp(np.log(precision).mean(0))[None]
    heights, size = (slopes * offset).sum(1) / 2, max(_CHUNK // max(mean.shape), 1)
    parts = ((x[first : first + size] - origin[None]) for first in range(0, len(x), size))
    kind = np.min_scalar_type(len(mean))
    return np.concatenate([(y @ slopes.T - heights[None]).argmax(1).astype(kind) for y in parts])


class _Expanded:
    """What a pass needs of the components."""

    def __init__(self, mean: Array, cov: Array, weights: Array) -> None:
        self.mean, self.origin, self.live = mean, weights @ mean, weights != 0
        self.offset = mean - self.origin[None]
        self.white = cov**-0.5 if cov.ndim == 2 else linalg.whitener(cov)
        precision = self.white**2 if cov.ndim == 2 else (self.white**2).sum(1)
        self.growth = _growth(self.offset**2 * precision)
        self.strained = self.live & ~(self.growth < _most(mean))
        self.raw = expansion(self.offset, self.white)

    def expand(self, x: Array) -> Array:
        return self.raw.expand(x - self.origin[:, None])

    def centre(self, sums: Tree, count: Array) -> tuple[Array, Array]:
        """The expansion's sums, as statistics about each component's mean."""
        return kernels.shift_moments(self.raw.unpack(sums), count, self.offset)

    def doubts(
        self, stats: Tree, count: Array, floor: Floor | None = None, exposed: Array | None = None
    ) -> Array:
        """The components (K,) whose new variances lack digits, if so much `count` was expanded."""
        first, second = stats
        shift, exposed = ratio(first, count), count if exposed is None else exposed
        variance = ratio(linalg.diagonal(second) if second.ndim == 3 else second, count) - shift**2
        if floor is not None and floor.extra.shape == self.origin.shape:
            least = linalg.diagonal(floor.least) if floor.least.ndim == 2 else floor.least
            variance = jnp.maximum(variance, (least + floor.extra)[None])
        sizes = (self.offset + shift) ** 2 * ratio(exposed, count)[:, None]
        growth = _growth(jnp.where(variance > 0, sizes / variance, jnp.inf))
        return self.live & (exposed != 0) & ~(growth < _most(shift))

    def redo(self, add: Add, forced: Array, floor: Floor | None) -> Any:
        """Accurate totals. A component that proves doubtful is then centred in every block."""

        def joined(parts: Tree) -> Tree:
            sums, exposed, centred = parts
            return jax.tree.map(jnp.add, self.centre(sums, exposed), centred), exposed

        @jax.jit
        def attempt(forced: Array) -> tuple[Any, Array, Array]:
            totals = add(self._patched(), lambda x: self._scored(x, forced), joined)
            stats, exposed = totals.stats
            doubts = self.doubts(stats, totals.count, floor, exposed) & ~forced
            return totals._replace(stats=stats), forced | doubts, doubts.any()

        state = zeros_of(attempt, forced)[0], forced, jnp.ones((), bool)
        return lax.while_loop(lambda s: s[2], lambda s: attempt(s[1]), state)[0]

    def _scored(self, x: Array, forced: Array) -> Tree:
        """A block, its expansion, its rough log-densities, and the components (K,) to centre."""
        features, d = self.expand(x), len(x)
        rough = self.raw.kernel.log_prob(features)
        height = kernels.log_constant(
            self.white if self.white.ndim == 2 else linalg.diagonal(self.white)
        )
        # In squared distance. It takes in all of a component's own rows.
        reach = self.growth / _most(x) + 3 * d + 20
        far = rough.max(1) < height - reach / 2
        return x, features, rough, forced | (self.strained & ~(far & (reach < jnp.inf)))

    def _patched(self) -> Kernel:
        def one(k: Array) -> Kernel:
            return kernels.about(self.mean[k][None], self.white[k][None])

        def log_prob(scored: Tree) -> Array:
            x, _, rough, near = scored
            return _overwrite(near, lambda k: one(k).log_prob(x), rough)

        def statistics(scored: Tree, resp: Array) -> Tree:
            x, features, _, near = scored
            rest = jnp.where(near[:, None], 0, resp)
            blank = jnp.zeros_like(self.mean), jnp.zeros_like(self.white)
            centred = _overwrite(near, lambda k: one(k).statistics(x, resp[k][None]), blank)
            return self.raw.kernel.statistics(features, rest), rest.sum(1), centred

        return Kernel(log_prob, statistics)


def _overwrite(chosen: Array, fn: Callable[[Array], Tree], values: Tree) -> Tree:
    """Arrays (K, ...) with `fn(k)`, arrays (1, ...), in the place of each chosen k."""
    index = jnp.arange(len(chosen), dtype=jnp.int32)

    def after(k: Any) -> Array:
        return jnp.where(chosen & (index > k), index, len(chosen)).min()

    def step(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        k, values = state
        put = jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, k, 0), values, fn(k))
        return after(k), put

    return lax.while_loop(lambda state: state[0] < len(chosen), step, (after(-1), values))[1]


def _growth(sizes: Any) -> Any:
    """Rounding errors add in quadrature over the columns."""
    return (sizes**2).sum(1) ** 0.5


def _most(like: Any) -> float:
    return eps(like) ** -0.4
