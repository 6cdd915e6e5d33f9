"""Gamma priors on a rate, with the density ∝ λ^(shape - 1) exp(-rate λ)."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy import stats as densities

from jaxmix.core.arrays import Tree, namespace
from jaxmix.families.abilities.adapting import Outline
from jaxmix.families.conjugate.base import Conjugate, Summary, shape_divergence
from jaxmix.families.params import Params
from jaxmix.numerics.special import digamma_gap

_WORTH = 0.01  # events; the default prior is this much of one, at the data's overall rate


class _GammaPrior(Conjugate):
    names = ("shape", "rate")

    def mode(self, posterior: Params, live: Array) -> Params:
        return Params(rate=(posterior.shape - 1) / posterior.rate)

    def log_density(self, prior: Params, params: Params, live: Array) -> Array:
        return densities.gamma.logpdf(params.rate, prior.shape, scale=1 / prior.rate)

    def summary(self, posterior: Params) -> Summary:
        return Summary(Params(rate=posterior.shape / posterior.rate), posterior.shape)

    def posterior(self, prior: Params, summary: Summary) -> Params:
        return Params(shape=summary.size, rate=summary.size / summary.point.rate)

    def divergence(self, prior: Params, posterior: Params) -> Array:
        a, ratio = posterior.shape, prior.rate / posterior.rate
        return shape_divergence(a, prior.shape) - prior.shape * jnp.log(ratio) + a * ratio


class PoissonPrior(_GammaPrior):
    """The shape gains the events, and the rate the rows."""

    def defaults(self, rows: Outline, k: int, d: int) -> dict[str, Any]:
        mean = namespace(rows).maximum(rows.mean, 0.5 / rows.weight)[0]
        return {"shape": 1 + _WORTH, "rate": _WORTH / mean}

    def updated(
        self, prior: Params, params: Params, stats: Tree, count: Array, live: Array
    ) -> Params:
        return Params(shape=prior.shape + stats, rate=prior.rate + count)

    def expected(self, posterior: Params) -> tuple[Params, Array]:
        """E log g = x E log λ - E λ - log x!."""
        mean, gap = posterior.shape / posterior.rate, digamma_gap(posterior.shape)
        return Params(rate=mean * jnp.exp(-gap)), mean * jnp.expm1(-gap)


class ExponentialPrior(_GammaPrior):
    """The shape gains the rows, and the rate their total."""

    def defaults(self, rows: Outline, k: int, d: int) -> dict[str, Any]:
        mean = namespace(rows).where(rows.mean > 0, rows.mean, 1)[0]
        return {"shape": 1 + _WORTH, "rate": _WORTH * mean}

    def updated(
        self, prior: Params, params: Params, stats: Tree, count: Array, live: Array
    ) -> Params:
        return Params(shape=prior.shape + count, rate=prior.rate + stats)

    def expected(self, posterior: Params) -> tuple[Params, Array]:
        """E log g = E log λ - x E λ."""
        return self.summary(posterior).point, -digamma_gap(posterior.shape)
