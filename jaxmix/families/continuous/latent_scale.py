"""What the t families share: a t row is a normal row whose precision is a hidden gamma draw.

Given the row, that draw has mean u = (ν + d) / (ν + δ), where δ is the row's squared distance from
the location. So the location and scale get the normal's update, with responsibilities γu. That
divides the scatter by Σ γu and not by Σ γ, which has the same fixed point and reaches it sooner
(Kent, Tyler and Vardi 1994). The update of ν is in `degrees`.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import Tree, along
from jaxmix.families.abilities import starting, widening
from jaxmix.families.abilities.tuning import Kernel
from jaxmix.families.abilities.updating import Update
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.base import Family
from jaxmix.families.continuous import degrees
from jaxmix.families.params import Params

_FIRST_DF = 4.0
_START_STEPS = 6


class Sums(NamedTuple):
    """One component's statistics."""

    normal: Tree  # the normal's, weighted by γu
    weight: Array  # Σ γᵢ uᵢ
    slopes: degrees.Slopes


class LatentScale(Family):
    """A t family with parameters `loc`, `scale` and `df`, built on the family `normal`."""

    normal: ClassVar[Any]

    exact = False
    monotone = False
    conditional_update = True

    # What a subclass supplies. Each takes one component or all K, apart from `_distance`.

    def _to_normal(self, params: Params) -> Params:
        raise NotImplementedError

    def _from_normal(self, params: Params, df: Array) -> Params:
        raise NotImplementedError

    def _stretched(self, scale: Array, factor: Array) -> Array:
        """The scale whose square is `factor` times as large."""
        raise NotImplementedError

    def _whitener(self, scale: Array) -> tuple[Array, Array]:
        """What takes x - μ to unit scale, and the log of its determinant."""
        raise NotImplementedError

    def _distance(self, loc: Array, white: Array, x: Array) -> Array:
        """The squared distances δ (B,)."""
        raise NotImplementedError

    # The derivation.

    def log_prob(self, params: Params, x: Array) -> Array:
        return self._log_prob(params, self._whitener(params.scale), x)

    def statistics(self, params: Params, x: Array, resp: Array) -> Sums:
        return self._statistics(params, self._whitener(params.scale), x, resp)

    def kernel(self, params: Params) -> Kernel:
        whitener = self._whitener(params.scale)
        return Kernel(
            lambda x: jax.vmap(self._log_prob, (0, 0, None))(params, whitener, x),
            lambda x, resp: jax.vmap(self._statistics, (0, 0, None, 0))(params, whitener, x, resp),
        )

    def _log_prob(self, params: Params, whitener: tuple[Array, Array], x: Array) -> Array:
        distance = self._distance(params.loc, whitener[0], x)
        return degrees.log_density(params.df, distance, params.loc.size) + whitener[1]

    def _statistics(self, params: Params, whitener: Tree, x: Array, resp: Array) -> Sums:
        distance, d = self._distance(params.loc, whitener[0], x), params.loc.size
        weight = resp * ((params.df + d) / (params.df + distance))
        normal = self.normal.statistics(self._to_normal(params), x, weight)
        return Sums(normal, weight.sum(), degrees.slopes(params.df, distance, resp, d))

    def maximise(
        self,
        params: Params,
        stats: Sums,
        count: Array,
        held: Tree = None,
        floor: Floor | None = None,
    ) -> Update:
        """The normal's update with weights γu, and a step in ν. Both point uphill."""
        normal, collapsed, _ = self.normal.maximise(
            self._to_normal(params),
            stats.normal,
            stats.weight,
            None if held is None else self._to_normal(held),
            floor,
        )
        still, rigid = count == 0, collapsed
        if held is not None:
            still, rigid = still | held.df, rigid | held.scale.reshape(len(count), -1).any(1)
        df, factor = degrees.step(params.df, stats.slopes, count, rigid, params.loc[0].size)
        new = self._from_normal(normal, jnp.where(still, params.df, df))
        new = new.replace(scale=self._stretched(new.scale, jnp.where(still, 1, factor)))
        return Update.of(self, new, collapsed | (~still & (df <= degrees.LEAST)), count)

    def guard(self, params: Params, count: Array) -> tuple[Params, Array]:
        normal, collapsed = self.normal.guard(self._to_normal(params), count)
        df = jnp.clip(params.df, degrees.LEAST, degrees.MOST)
        return self._from_normal(normal, df), collapsed | (df <= degrees.LEAST)

    def widen(self, params: Params, floor: Floor) -> tuple[Params, Array]:
        normal, tied = self.normal.widen(self._to_normal(params), floor)
        return self._from_normal(normal, params.df), tied

    def variances(self, params: Params) -> Array:
        return widening.variances(self.normal, self._to_normal(params))

    def idle_parameters(self, params: Params, k: Any, flat: Any) -> Any:
        return widening.idle_parameters(self.normal, self._to_normal(params), k, flat)

    def recentre(self, params: Params, new: Params, stats: Sums, count: Array) -> Sums:
        ends = self._to_normal(params), self._to_normal(new)
        normal = self.normal.recentre(*ends, stats.normal, stats.weight)
        growth = self._whitener(params.scale)[1] - self._whitener(new.scale)[1]
        slopes = stats.slopes.moved(1 / new.df - 1 / params.df, 2 * growth / params.loc[0].size)
        return Sums(normal, stats.weight, slopes)

    def information(self, params: Params) -> Params:
        normal, d = self.normal.information(self._to_normal(params)), params.loc[0].size
        kept = (params.df + d) / (params.df + d + 2)  # heavy tails tell less than a normal's
        normal = jax.tree.map(lambda a: a * along(kept, a), normal)
        return self._from_normal(normal, degrees.information(params.df, d))

    def sample(self, key: Array, params: Params, labels: Array) -> Array:
        normal_key, precision_key = jax.random.split(key)
        centred = self._to_normal(params.replace(loc=jnp.zeros_like(params.loc)))
        noise, half = self.normal.sample(normal_key, centred, labels), params.df[labels] / 2
        log_precision = jax.random.loggamma(precision_key, half, dtype=half.dtype) - jnp.log(half)
        return params.loc[labels] + noise * along(jnp.exp(-log_precision / 2), noise)

    def moments(self, params: Params) -> tuple[Array, Array]:
        """The variance is ν / (ν - 2) squared scales. It is infinite for ν ≤ 2; NaN for ν ≤ 1."""
        df, (mean, square) = params.df, self.normal.moments(self._to_normal(params))
        finite = square * along(df / jnp.where(df > 2, df - 2, 1), square)
        variance = jnp.where(along(df > 2, square), finite, jnp.inf)
        return jax.tree.map(lambda a: jnp.where(along(df > 1, a), a, jnp.nan), (mean, variance))

    def location(self, params: Params) -> Array:
        return params.loc.reshape(len(params.df), -1)[:, 0]

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return self._with_tails(self.normal.from_moments(mean, variance))

    def start(self, x: Array, resp: Array) -> Params:
        """The normal's start, redone with far rows weighted down: one can swamp a variance."""

        def redo(_: Array, params: Params) -> Params:
            white = self._whitener(params.scale)[0]
            distance = jax.vmap(self._distance, (0, 0, None))(params.loc, white, x)
            d = params.loc[0].size
            return self._with_tails(starting.start(self.normal, x, resp * (1 + d) / (1 + distance)))

        first = self._with_tails(starting.start(self.normal, x, resp))
        return jax.lax.fori_loop(0, _START_STEPS, redo, first)

    def _with_tails(self, normal: Params) -> Params:
        return self._from_normal(normal, jnp.full(len(normal.mean), _FIRST_DF, normal.mean.dtype))
