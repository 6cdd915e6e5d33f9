"""The negative binomial family."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import Tree, eps, ratio
from jaxmix.families.abilities.updating import Update, hold
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.base import Family
from jaxmix.families.discrete.counting import bounded_tails
from jaxmix.families.params import Params
from jaxmix.numerics.special import LOG_2PI, log_and_excess, stirling_error
from jaxmix.numerics.tails import log_beta_tails
from jaxmix.supports import counts, nonnegative, positive

_CAP = 1e8  # times the mean: the variance is then a Poisson's to eight digits
_STRIDE = 8.0  # the most that one step multiplies or divides the dispersion by


class Sums(NamedTuple):
    """Σ γᵢ xᵢ, and the derivatives of Q in log r."""

    total: Array
    slope: Array
    bend: Array
    spread: Array  # Σ γᵢ sᵢ² over the rows' scores


class NegativeBinomial(Family):
    """Negative binomial components on counts (n,), with parameters `mean` and `dispersion`.

    The variance is mean + mean² / dispersion. Rows that vary no more than a Poisson's have their
    maximum at an infinite dispersion. Such a component converges at the cap of 10⁸ max(mean, 1),
    where it is a Poisson for every purpose, and does not count as collapsed.

    Example:
        >>> visits = jm.Mixture.create(jm.NegativeBinomial(), [1], mean=[1], dispersion=[1])
        >>> np.round(np.exp(jm.log_prob(visits, [0, 1, 2])), 3).tolist()
        [0.5, 0.25, 0.125]
    """

    supports = Params(mean=nonnegative, dispersion=positive)
    domain = counts
    exact = False
    monotone = False
    conditional_update = True

    def log_prob(self, params: Params, x: Array) -> Array:
        """The log of g(x) = Γ(r + x) / (Γ(r) x!) · rʳ μˣ / (r + μ)ʳ⁺ˣ, for dispersion r.

        Stirling's formula turns it into two deviances, in which neither the value nor its
        derivatives cancel when x or r is large.
        """
        mean, r = params.mean, params.dispersion
        some = jnp.where(x > 0, x, 1)
        gap = (x - mean) / (1 + mean / r)
        scale = (1 + x / r) / (1 + mean / r)
        share = jnp.where(mean > 0, mean, 1) * scale / some
        constant = stirling_error(r + some) - stirling_error(r) - stirling_error(some)
        constant -= (LOG_2PI + jnp.log(some) + jnp.log1p(some / r)) / 2
        counted = jnp.where(mean > 0, constant - some * _excess(-gap / some, share), -jnp.inf)
        return jnp.where(x > 0, counted, gap) - r * _excess((x - mean) / (r + mean), scale)

    def statistics(self, params: Params, x: Array, resp: Array) -> Sums:
        """A row's score in log r is s = r [ψ(r + x) - ψ(r) - log(1 + μ / r) - t].

        Here t = (x - μ) / (r + μ). Stirling's formula for ψ again removes what would cancel.
        """
        mean, r = params.mean, params.dispersion
        t, share = (x - mean) / (r + mean), r / (r + x)
        first, second = jax.tree.map(jnp.subtract, _stirling_slopes(r + x), _stirling_slopes(r))
        common = r * (first - _excess(t, (r + x) / (r + mean)))
        half = x / (r + x) / 2
        score, bend = common + half, common + share * (r * t * t - half) + r * (r * second)
        return Sums(resp @ x, resp @ score, resp @ bend, resp @ score**2)

    def maximise(
        self,
        params: Params,
        stats: Sums,
        count: Array,
        held: Tree = None,
        floor: Floor | None = None,
    ) -> Update:
        """The new μ = Σ γᵢ xᵢ / Σ γᵢ, whatever r is, and one Newton step in 1 / r."""
        mean, r = jnp.where(count > 0, ratio(stats.total, count), params.mean), params.dispersion
        new = Params(mean=mean, dispersion=r / _factor(params, stats, count))
        new, collapsed = self.guard(new, count)
        new = hold(held, params, new)
        # Q is flat in log r near the cap, and a step away from it must not read as rest.
        growth = jnp.maximum(r / new.dispersion, 1)
        of_mean, of_dispersion = count * mean / (1 + mean / r), stats.spread * growth**2
        return Update(new, collapsed, Params(mean=of_mean, dispersion=of_dispersion))

    def recentre(self, params: Params, new: Params, stats: Sums, count: Array) -> Sums:
        """To first order. At the best μ, a change in μ leaves the slope in r alone."""
        step = jnp.log(new.dispersion / params.dispersion)
        return stats._replace(slope=stats.slope + stats.bend * step)

    def guard(self, params: Params, count: Array) -> tuple[Params, Array]:
        capped = jnp.minimum(params.dispersion, _CAP * jnp.maximum(params.mean, 1))
        return params.replace(dispersion=capped), jnp.zeros(count.shape, bool)

    def log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        """P(X ≤ x) is the incomplete beta function Iₚ(r, x + 1), for p = r / (r + μ)."""
        mean, r = jnp.where(params.mean > 0, params.mean, 1), params.dispersion
        after = jnp.maximum(jnp.floor(x), 0) + 1
        tails = log_beta_tails(r, after, 1 / (1 + mean / r), mean / (r + mean))
        return bounded_tails(tails, x < 0, params.mean == 0)

    def sample(self, key: Array, params: Params, labels: Array) -> Array:
        rate_key, count_key = jax.random.split(key)
        mean, r = params.mean[labels], params.dispersion[labels]
        rate = mean * jax.random.gamma(rate_key, r, dtype=r.dtype) / r
        return jax.random.poisson(count_key, rate).astype(r.dtype)

    def moments(self, params: Params) -> tuple[Array, Array]:
        return params.mean, params.mean + params.mean**2 / params.dispersion

    def from_moments(self, mean: Array, variance: Array) -> Params:
        mean = jnp.maximum(mean, 0.05)
        return Params(mean=mean, dispersion=mean**2 / jnp.maximum(variance - mean, mean / 4))


def _factor(params: Params, stats: Sums, count: Array) -> Array:
    """What a Newton step multiplies 1 / r by.

    In 1 / r the Poisson limit is an ordinary point, which one step can reach or leave. Where Q is
    not concave, or its curvature is only rounding, the scatter of the scores stands in.
    """
    slope, spread = stats.slope, stats.spread
    curvature = -(stats.bend + slope)
    sound = curvature > 100 * eps(slope) * jnp.sqrt(count * spread)
    curvature = jnp.where(sound, curvature, spread)
    factor = jnp.where(curvature > 0, 1 - ratio(slope, curvature), 1)
    closeness = params.dispersion / jnp.maximum(params.mean, 1)  # to a Poisson
    least = 1 / jnp.where(closeness > 100, _CAP, jnp.full_like(closeness, _STRIDE))
    return jnp.clip(factor, least, jnp.maximum(_STRIDE, closeness))


def _excess(u: Array, one_more: Array) -> Array:
    """The gap u - log(1 + u), given both u and 1 + u at full precision."""
    return log_and_excess(u, jnp.log(one_more))[1]


def _stirling_slopes(x: Array) -> tuple[Array, Array]:
    """The first two derivatives of `stirling_error`, at each x."""
    one = jnp.ones_like(x)
    return jax.jvp(lambda x: jax.jvp(stirling_error, (x,), (one,))[1], (x,), (one,))
