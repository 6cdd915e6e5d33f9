"""Dirichlet priors on probabilities. A beta prior is one on a success and a failure."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlog1py, xlogy

from jaxmix.core.arrays import Tree, eps, ratio
from jaxmix.families.abilities.adapting import Outline
from jaxmix.families.conjugate.base import Conjugate, Summary, shape_divergence
from jaxmix.families.discrete.counting import proportion
from jaxmix.families.params import Params
from jaxmix.numerics.special import digamma_gap


def expected_logs(alpha: Array) -> Array:
    """E log p (..., c) under Dirichlet(alpha): ψ(αⱼ) - ψ(Σ α)."""
    total = alpha.sum(-1, keepdims=True)
    return jnp.log(alpha / total) - digamma_gap(alpha) + digamma_gap(total)


def dirichlet_divergence(alpha: Array, prior: Array) -> Array:
    """That of Dirichlet(alpha) from Dirichlet(prior), which have one shape (..., c)."""
    return shape_divergence(alpha, prior).sum(-1) - shape_divergence(alpha.sum(-1), prior.sum(-1))


def _normalised(alpha: Array) -> tuple[Array, Array]:
    """The probabilities in proportion to exp E log p, and the log of that sum."""
    total = alpha.sum(-1)
    shares = ratio(alpha, total)
    lost = (shares * jnp.expm1(-digamma_gap(alpha))).sum(-1)  # small, and a row may take it often
    kept = shares * jnp.exp(-digamma_gap(alpha))
    log_sum = jnp.where(lost > -0.5, jnp.log1p(lost), jnp.log(kept.sum(-1)))
    return ratio(kept, kept.sum(-1)), log_sum + digamma_gap(total)


class CategoricalPrior(Conjugate):
    """Each category's alpha gains its count. The default adds one row in all."""

    names = ("alpha",)

    def defaults(self, rows: Outline, k: int, d: int) -> dict[str, Any]:
        return {"alpha": 1 + 1 / len(self.family.outcomes)}

    def prior(self, values: dict[str, Any], params: Params) -> Params:
        alpha, shape = values["alpha"], params.probs.shape[1:]
        if alpha.shape not in ((), shape):
            raise ValueError(f"alpha must be one number or have shape {shape}, not {alpha.shape}")
        return Params(alpha=jnp.broadcast_to(alpha, shape))

    def updated(
        self, prior: Params, params: Params, stats: Tree, count: Array, live: Array
    ) -> Params:
        return Params(alpha=prior.alpha[None] + stats)

    def mode(self, posterior: Params, live: Array) -> Params:
        excess = posterior.alpha - 1
        probs = excess / excess.sum(-1, keepdims=True)
        alone = (excess > 0).sum(-1, keepdims=True) == 1
        return Params(probs=jnp.where(alone, probs, jnp.minimum(probs, 1 - eps(probs) / 2)))

    def log_density(self, prior: Params, params: Params, live: Array) -> Array:
        constant = lax.lgamma(prior.alpha.sum()) - lax.lgamma(prior.alpha).sum()
        return constant + xlogy(prior.alpha[None] - 1, params.probs).sum(-1)

    def summary(self, posterior: Params) -> Summary:
        total = posterior.alpha.sum(-1)
        return Summary(Params(probs=ratio(posterior.alpha, total)), total)

    def posterior(self, prior: Params, summary: Summary) -> Params:
        return Params(alpha=summary.point.probs * summary.size[:, None])

    def expected(self, posterior: Params) -> tuple[Params, Array]:
        probs, offset = _normalised(posterior.alpha)
        return Params(probs=probs), offset

    def divergence(self, prior: Params, posterior: Params) -> Array:
        alpha = posterior.alpha
        return dirichlet_divergence(alpha, jnp.broadcast_to(prior.alpha, alpha.shape))


class MultinomialPrior(CategoricalPrior):
    """The same, with a row standing for each of its trials."""

    def defaults(self, rows: Outline, k: int, d: int) -> dict[str, Any]:
        return {"alpha": 1 + 1 / len(rows.mean)}

    def exposure(self, x: Array) -> Array:
        return jnp.nansum(x, 0)

    def rows_worth(self, posterior: Params, count: Array) -> Array:
        return posterior.alpha.sum(-1)


class BinomialPrior(Conjugate):
    """`a` gains the successes, and `b` the failures. The default adds half of each."""

    names = ("a", "b")

    def defaults(self, rows: Outline, k: int, d: int) -> dict[str, Any]:
        return {"a": 1.5, "b": 1.5}

    def updated(
        self, prior: Params, params: Params, stats: Tree, count: Array, live: Array
    ) -> Params:
        return Params(a=prior.a + stats[0], b=prior.b + stats[1])

    def mode(self, posterior: Params, live: Array) -> Params:
        return Params(p=proportion(posterior.a - 1, posterior.b - 1))

    def log_density(self, prior: Params, params: Params, live: Array) -> Array:
        constant = lax.lgamma(prior.a + prior.b) - lax.lgamma(prior.a) - lax.lgamma(prior.b)
        return constant + xlogy(prior.a - 1, params.p) + xlog1py(prior.b - 1, -params.p)

    def summary(self, posterior: Params) -> Summary:
        return Summary(Params(p=proportion(posterior.a, posterior.b)), posterior.a + posterior.b)

    def posterior(self, prior: Params, summary: Summary) -> Params:
        p = summary.point.p
        return Params(a=p * summary.size, b=(1 - p) * summary.size)

    def expected(self, posterior: Params) -> tuple[Params, Array]:
        probs, offset = _normalised(_pairs(posterior))
        return Params(p=proportion(probs[:, 0], probs[:, 1])), self.family.trials * offset

    def divergence(self, prior: Params, posterior: Params) -> Array:
        alpha = _pairs(posterior)
        return dirichlet_divergence(alpha, jnp.broadcast_to(_pairs(prior), alpha.shape))


class GeometricPrior(BinomialPrior):
    """Each row is one success, after its failures."""

    def updated(
        self, prior: Params, params: Params, stats: Tree, count: Array, live: Array
    ) -> Params:
        return super().updated(prior, params, (count, stats), count, live)

    def expected(self, posterior: Params) -> tuple[Params, Array]:
        """E log g = E log p + (x - 1) E log(1 - p)."""
        a, b = posterior.a, posterior.b
        p = -jnp.expm1(digamma_gap(a + b) - digamma_gap(b) - jnp.log1p(a / b))
        p = jnp.minimum(p, 1 - eps(p) / 2)
        return Params(p=p), expected_logs(_pairs(posterior))[:, 0] - jnp.log(p)


def _pairs(beta: Params) -> Array:
    return jnp.stack([beta.a, beta.b], -1)
