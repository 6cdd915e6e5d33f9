"""The Poisson family."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import ratio
from jaxmix.families.base import Family
from jaxmix.families.discrete.counting import bounded_tails
from jaxmix.families.params import Params
from jaxmix.numerics.special import log_poisson
from jaxmix.numerics.tails import log_gamma_tails
from jaxmix.supports import counts, nonnegative


class Poisson(Family):
    """Poisson components on counts (n,), with the parameter `rate`.

    Example:
        >>> values, frequencies = jm.datasets.tutorial_counts()
        >>> fit = jm.fit(jm.Poisson(), values, 3, sample_weight=frequencies)
        >>> np.round(np.asarray(fit.mixture.params.rate), 2)
        array([ 1.66,  6.72, 12.85]...)
    """

    supports = Params(rate=nonnegative)
    domain = counts

    def log_prob(self, params: Params, x: Array) -> Array:
        """The log of g(x) = e^-λ λˣ / x!."""
        return log_poisson(x, params.rate)

    def statistics(self, params: Params, x: Array, resp: Array) -> Array:
        """Σ γᵢ xᵢ."""
        return resp @ x

    def update(self, params: Params, stats: Array, count: Array) -> Params:
        """The new λ = Σ γᵢ xᵢ / Σ γᵢ."""
        return Params(rate=stats / count)

    def information(self, params: Params) -> Params:
        return params

    def log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        """P(X > x) is the incomplete gamma function P(x + 1, λ), at whole x."""
        upper, lower = log_gamma_tails(jnp.maximum(jnp.floor(x), 0) + 1, params.rate)
        return bounded_tails((lower, upper), x < 0, params.rate == 0)

    def sample(self, key: Array, params: Params, labels: Array) -> Array:
        return jax.random.poisson(key, params.rate[labels]).astype(params.rate.dtype)

    def moments(self, params: Params) -> tuple[Array, Array]:
        return params.rate, params.rate

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return Params(rate=jnp.maximum(mean, 0.05))  # EM can never leave a rate of zero

    def start(self, x: Array, resp: Array) -> Params:
        """Each part's mean. The floor follows the data, so that parts differ in rare counts too."""
        total, count = resp @ x, resp.sum(1)
        floor = jnp.clip(0.1 * total.sum() / count.sum(), 1e-4, 0.05)
        return Params(rate=jnp.maximum(ratio(total, count), floor))
