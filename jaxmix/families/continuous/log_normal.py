"""The log-normal family."""

import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import Tree
from jaxmix.families.abilities.starting import partition_moments
from jaxmix.families.abilities.updating import Update, guarded
from jaxmix.families.abilities.widening import TIED, Floor
from jaxmix.families.base import Family
from jaxmix.families.continuous.positive_rows import above_zero, log_moments, positive_tails
from jaxmix.families.gaussian.normal import Normal
from jaxmix.families.params import Params
from jaxmix.supports import positive, real

_NORMAL = Normal()


class LogNormal(Family):
    """Log-normal components on positive rows (n,): log x is normal with mean `mu` and sd `sigma`.

    Example:
        >>> mixture = jm.Mixture.create(jm.LogNormal(), [1], mu=[0], sigma=[1])
        >>> params = jm.em_step(mixture, np.exp([1.0, 5.0])).params
        >>> round(float(params.mu[0]), 6), round(float(params.sigma[0]), 6)
        (3.0, 2.0)
    """

    supports = Params(mu=real, sigma=positive)
    domain = positive
    conditional_update = True

    def log_prob(self, params: Params, x: Array) -> Array:
        """The log of g(x) = φ((log x - μ) / σ) / σx."""
        return _NORMAL.log_prob(_to_normal(params), jnp.log(x)) - jnp.log(x)

    def statistics(self, params: Params, x: Array, resp: Array) -> Tree:
        """The normal's, of log x."""
        return _NORMAL.statistics(_to_normal(params), jnp.log(x), resp)

    def maximise(
        self,
        params: Params,
        stats: Tree,
        count: Array,
        held: Tree = None,
        floor: Floor | None = None,
    ) -> Update:
        """The normal's update: the weighted mean and sd of log x."""
        held = None if held is None else _to_normal(held)
        new = _NORMAL.maximise(_to_normal(params), stats, count, held).params
        return Update.of(self, *guarded(self, _from_normal(new), count, floor), count)

    def guard(self, params: Params, count: Array) -> tuple[Params, Array]:
        normal, collapsed = _NORMAL.guard(_to_normal(params), count)
        return _from_normal(normal), collapsed

    def widen(self, params: Params, floor: Floor) -> tuple[Params, Array]:
        """A narrow component's sd is about σ exp(μ)."""
        least = jnp.minimum(jnp.sqrt(floor.variance) * jnp.exp(-params.mu), 1)
        return params.replace(
            sigma=jnp.maximum(params.sigma, least)
        ), params.sigma < TIED**0.5 * least

    def recentre(self, params: Params, new: Params, stats: Tree, count: Array) -> Tree:
        return _NORMAL.recentre(_to_normal(params), _to_normal(new), stats, count)

    def information(self, params: Params) -> Params:
        return _from_normal(_NORMAL.information(_to_normal(params)))

    def log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        return positive_tails(lambda x: _NORMAL.log_tails(_to_normal(params), jnp.log(x)), x)

    def sample(self, key: Array, params: Params, labels: Array) -> Array:
        return above_zero(jnp.exp(_NORMAL.sample(key, _to_normal(params), labels)))

    def moments(self, params: Params) -> tuple[Array, Array]:
        mean = jnp.exp(params.mu + params.sigma**2 / 2)
        return mean, mean**2 * jnp.expm1(params.sigma**2)

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return _from_normal(_NORMAL.from_moments(*log_moments(mean, variance)))

    def embed(self, x: Array) -> Array:
        return jnp.log(x)[None]

    def start(self, x: Array, resp: Array) -> Params:
        return _from_normal(_NORMAL.from_moments(*partition_moments(jnp.log(x), resp)))


def _to_normal(params: Params) -> Params:
    return Params(mean=params.mu, sd=params.sigma)


def _from_normal(params: Params) -> Params:
    return Params(mu=params.mean, sigma=params.sd)
