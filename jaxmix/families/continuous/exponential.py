"""The exponential family."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.families.abilities.widening import TIED, Floor
from jaxmix.families.base import Family
from jaxmix.families.continuous.positive_rows import hazard_tails, positive_mean, positive_tails
from jaxmix.families.floors import variance_floor
from jaxmix.families.params import Params
from jaxmix.supports import nonnegative, positive


class Exponential(Family):
    """Exponential components on rows (n,) of zero or more, with the parameter `rate`.

    A component that sits on rows of exactly zero is reported as collapsed.

    Example:
        >>> mixture = jm.Mixture.create(jm.Exponential(), [1], rate=[1])
        >>> jm.em_step(mixture, [0.0, 1.0, 5.0]).params.rate.tolist()
        [0.5]
    """

    supports = Params(rate=positive)
    domain = nonnegative

    def log_prob(self, params: Params, x: Array) -> Array:
        """The log of g(x) = λ exp(-λx)."""
        return jnp.log(params.rate) - params.rate * x

    def statistics(self, params: Params, x: Array, resp: Array) -> Array:
        """Σ γᵢ xᵢ."""
        return resp @ x

    def update(self, params: Params, stats: Array, count: Array) -> Params:
        """The new λ = Σ γᵢ / Σ γᵢ xᵢ."""
        return Params(rate=count / stats)

    def guard(self, params: Params, count: Array) -> tuple[Params, Array]:
        # Relative to the largest mean, whose square alone might leave the float range.
        mean = 1 / params.rate
        unit = jnp.where(count > 0, mean, 0).max()
        unit = jnp.where(unit > 0, unit, 1)
        mean = jnp.where(count > 0, mean / unit, 0)
        most = variance_floor(mean, mean**2, count) ** -0.5 / unit
        return Params(rate=jnp.minimum(params.rate, most)), params.rate >= most

    def widen(self, params: Params, floor: Floor) -> tuple[Params, Array]:
        most = floor.variance**-0.5
        return Params(rate=jnp.minimum(params.rate, most)), TIED**0.5 * params.rate > most

    def log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        """P(X > x) = exp(-λx)."""
        lower = positive_tails(lambda x: hazard_tails(jnp.log(params.rate) + jnp.log(x)), x)[0]
        return lower, -params.rate * jnp.where(x > 0, x, 0)

    def sample(self, key: Array, params: Params, labels: Array) -> Array:
        return jax.random.exponential(key, labels.shape, params.rate.dtype) / params.rate[labels]

    def moments(self, params: Params) -> tuple[Array, Array]:
        return 1 / params.rate, params.rate**-2

    def from_moments(self, mean: Array, variance: Array) -> Params:
        rate = 1 / positive_mean(mean, variance)
        return self.guard(Params(rate=rate), jnp.ones_like(mean))[0]

    def embed(self, x: Array) -> Array:
        """The cube root, which makes an exponential nearly normal and keeps zero finite."""
        return jnp.cbrt(x)[None]
