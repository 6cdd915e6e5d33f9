"""The Weibull family."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core.arrays import eps
from jaxmix.families.abilities.starting import partition_moments
from jaxmix.families.continuous.positive_rows import (
    above_zero,
    hazard,
    hazard_tails,
    log_moments,
    positive_tails,
)
from jaxmix.families.newton import NewtonFamily
from jaxmix.families.params import Params
from jaxmix.numerics.special import log_ratio, polynomial
from jaxmix.supports import positive


class Weibull(NewtonFamily):
    """Weibull components on positive rows (n,), with parameters `shape` and `scale`.

    The family has no finite sufficient statistics, so each M-step is a Newton step on Q.

    Example:
        >>> mixture = jm.Mixture.create(jm.Weibull(), [1], shape=[2], scale=[2])
        >>> round(float(jm.log_prob(mixture, [2.0])[0]), 6)
        -1.0
    """

    supports = Params(shape=positive, scale=positive)
    domain = positive

    def log_prob(self, params: Params, x: Array) -> Array:
        """The log of g(x) = k H exp(-H) / x, where H = (x / λ)ᵏ is the cumulative hazard."""
        log_hazard = _log_hazard(params, x)
        return jnp.log(params.shape) - jnp.log(x) + log_hazard - hazard(log_hazard)

    def guard(self, params: Params, count: Array) -> tuple[Params, Array]:
        """The sd, about λ / k, must span a few floats."""
        most = 1 / (4 * eps(params.shape))
        return params.replace(shape=jnp.minimum(params.shape, most)), params.shape >= most

    def information(self, params: Params) -> Params:
        of_shape = math.pi**2 / 6 + (1 - np.euler_gamma) ** 2
        return Params(shape=jnp.full_like(params.shape, of_shape), scale=params.shape**2)

    def log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        """P(X > x) = exp(-H)."""
        return positive_tails(lambda x: hazard_tails(_log_hazard(params, x)), x)

    def sample(self, key: Array, params: Params, labels: Array) -> Array:
        draws = jax.random.exponential(key, labels.shape, params.shape.dtype)
        return above_zero(params.scale[labels] * draws ** (1 / params.shape[labels]))

    def moments(self, params: Params) -> tuple[Array, Array]:
        """E[Xʳ] = λʳ Γ(1 + r / k)."""
        mean = self.location(params)
        return mean, mean**2 * jnp.expm1(_log_moment_ratio(1 / params.shape))

    def location(self, params: Params) -> Array:
        return params.scale * jnp.exp(lax.lgamma(1 + 1 / params.shape))

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return self._from_log_moments(*log_moments(mean, variance))

    def embed(self, x: Array) -> Array:
        return jnp.log(x)[None]

    def start(self, x: Array, resp: Array) -> Params:
        return self._from_log_moments(*partition_moments(jnp.log(x), resp))

    def _from_log_moments(self, mean: Array, variance: Array) -> Params:
        """The log of X has mean log λ - γ / k, with Euler's γ, and variance π² / 6k²."""
        shape = math.pi / jnp.sqrt(6 * variance)
        params = Params(shape=shape, scale=jnp.exp(mean + np.euler_gamma / shape))
        return self.guard(params, jnp.ones_like(mean))[0]


def _log_hazard(params: Params, x: Array) -> Array:
    return params.shape * log_ratio(x, params.scale)[0]


def _log_moment_ratio(t: Array) -> Array:
    """The log of Γ(1 + 2t) / Γ(1 + t)², by its Taylor series where the logs would cancel."""
    from scipy.special import zeta

    terms = tuple(float((-1) ** n * zeta(n) * (2**n - 2) / n) for n in range(2, 24))
    series = t * t * polynomial(terms, jnp.minimum(t, 0.2))
    return jnp.where(t < 0.1, series, lax.lgamma(1 + 2 * t) - 2 * lax.lgamma(1 + t))
