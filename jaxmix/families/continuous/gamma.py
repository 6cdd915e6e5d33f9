"""The gamma family.

It is written about the mean m = shape / rate, with the excess D(r) = r - 1 - log r. The textbook
form subtracts terms of size a log a, and loses every digit when a component is tight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import eps, ratio
from jaxmix.families.abilities.starting import partition_moments
from jaxmix.families.base import Family
from jaxmix.families.continuous.positive_rows import (
    above_zero,
    positive_mean,
    power_tails,
    shape_from_log_variance,
)
from jaxmix.families.params import Params
from jaxmix.numerics.special import LOG_2PI, digamma_gap, log_ratio, solve_power, stirling_error
from jaxmix.numerics.tails import log_gamma_tails
from jaxmix.supports import positive


class Sums(NamedTuple):
    """One component's statistics, about its current mean m."""

    total: Array  # Σ γᵢ xᵢ
    gap: Array  # Σ γᵢ (xᵢ - m)
    excess: Array  # Σ γᵢ D(xᵢ / m)


class Gamma(Family):
    """Gamma components on positive rows (n,), with parameters `shape` and `rate`.

    Example:
        >>> mixture = jm.Mixture.create(jm.Gamma(), [1], shape=[1], rate=[1])
        >>> params = jm.em_step(mixture, [1.0, 2.0, 6.0]).params
        >>> round(float(params.shape[0]), 3), round(float(params.rate[0]), 3)
        (2.0, 0.667)
    """

    supports = Params(shape=positive, rate=positive)
    domain = positive

    def log_prob(self, params: Params, x: Array) -> Array:
        """The log of g(x) = bᵃ xᵃ⁻¹ exp(-bx) / Γ(a) = aᵃ e⁻ᵃ exp(-a D(x / m)) / x Γ(a)."""
        a = params.shape
        constant = (jnp.log(a) - LOG_2PI) / 2 - stirling_error(a)
        return constant - a * log_ratio(x, _mean(params))[1] - jnp.log(x)

    def statistics(self, params: Params, x: Array, resp: Array) -> Sums:
        mean = _mean(params)
        return Sums(resp @ x, resp @ (x - mean), resp @ log_ratio(x, mean)[1])

    def update(self, params: Params, stats: Sums, count: Array) -> Params:
        """The new m = Σ γᵢ xᵢ / Σ γᵢ, and a solves log a - ψ(a) = Σ γᵢ D(xᵢ / m) / Σ γᵢ."""
        old, shift = _mean(params), ratio(stats.gap, count)
        mean = jnp.where(shift > -old / 2, old + shift, ratio(stats.total, count))
        # After a long shift the excess is all rounding; err on the wide side.
        excess = jnp.maximum(_moved(stats, count, old, mean).excess, 4 * eps(old) * stats.excess)
        excess = jnp.maximum(ratio(excess, count), eps(old) ** 2)
        shape = solve_power(digamma_gap, excess, 0.5 / excess)
        return Params(shape=shape, rate=shape / mean)

    def guard(self, params: Params, count: Array) -> tuple[Params, Array]:
        """The sd, m / √a, must span a few floats."""
        most = (4 * eps(params.shape)) ** -2
        collapsed = params.shape >= most
        rate = jnp.where(collapsed, params.rate * (most / params.shape), params.rate)
        return Params(shape=jnp.minimum(params.shape, most), rate=rate), collapsed

    def recentre(self, params: Params, new: Params, stats: Sums, count: Array) -> Sums:
        return _moved(stats, count, _mean(params), _mean(new))

    def information(self, params: Params) -> Params:
        return Params(shape=params.shape + 1, rate=params.shape)

    def log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        a, b = params.shape, params.rate
        # Beyond this the upper tail is ∝ xᵃ⁻¹ exp(-bx), whose derivatives do not overflow.
        reach = jax.lax.stop_gradient((a + 1) / (eps(x) * b))
        near, far = jnp.minimum(x, reach), jnp.maximum(x, reach)
        lower, upper = power_tails(lambda x: log_gamma_tails(a, b * x), near, a, b)
        return lower, upper + (a - 1) * jnp.log1p((far - reach) / reach) - b * (far - reach)

    def sample(self, key: Array, params: Params, labels: Array) -> Array:
        draws = jax.random.gamma(key, params.shape[labels], dtype=params.shape.dtype)
        return above_zero(draws / params.rate[labels])

    def moments(self, params: Params) -> tuple[Array, Array]:
        return _mean(params), _mean(params) / params.rate

    def from_moments(self, mean: Array, variance: Array) -> Params:
        mean = positive_mean(mean, variance)
        shape = 1 / jnp.maximum(variance / mean / mean, eps(mean) ** 2)
        return self.guard(Params(shape=shape, rate=shape / mean), jnp.ones_like(mean))[0]

    def embed(self, x: Array) -> Array:
        return jnp.log(x)[None]

    def start(self, x: Array, resp: Array) -> Params:
        """Each part's mean, and the spread of its logs, which parts of any size can share."""
        mean, spread = ratio(resp @ x, resp.sum(1)), partition_moments(jnp.log(x), resp)[1]
        shape = shape_from_log_variance(spread + eps(x) ** 2)
        return self.guard(Params(shape=shape, rate=shape / mean), jnp.ones_like(mean))[0]


def _mean(params: Params) -> Array:
    return params.shape / params.rate


def _moved(stats: Sums, count: Array, old: Array, new: Array) -> Sums:
    """Sums about a new mean, by D(rs) = D(r) + D(s) + (r - 1)(s - 1)."""
    gap = jnp.where(new > old / 2, stats.gap - count * (new - old), stats.total - count * new)
    change = count * log_ratio(new, old)[1] + gap / new * ((new - old) / old)
    return Sums(stats.total, gap, stats.excess - change)
