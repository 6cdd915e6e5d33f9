"""The closed-form EM for normal and exponential components on censored rows."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import Tree, eps
from jaxmix.families.abilities import updating
from jaxmix.families.abilities.updating import Update
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.incomplete.censored import Censored
from jaxmix.families.params import Params
from jaxmix.numerics.tails import log_complement


class CensoredByExpectation(Censored):
    """Censored rows for a family whose own M-step can take their expected statistics.

    That is EM with the exact values as further hidden data, so no step can lower the likelihood.
    A subclass supplies the expectations as `statistics`.
    """

    monotone = True

    def maximise(
        self, params: Tree, stats: Tree, count: Array, held: Tree = None, floor: Floor | None = None
    ) -> Update:
        return updating.maximise(self.family, params, stats, count, held, floor)

    def recentre(self, params: Tree, new: Tree, stats: Tree, count: Array) -> Tree:
        return updating.recentre(self.family, params, new, stats, count)


class CensoredExponential(CensoredByExpectation):
    """Past its lower bound l, a row is l plus an exponential cut off at the interval's width w."""

    def log_prob(self, params: Params, x: Array) -> Array:
        """The log of exp(-λl) (1 - exp(-λw)), or of λ exp(-λl) for an exact row."""
        lower, width = _split(x)
        bounded = (width > 0) & (width < jnp.inf)
        within = log_complement(-params.rate * jnp.where(bounded, width, 1))
        rest = jnp.where(width == 0, jnp.log(params.rate), jnp.where(bounded, within, 0))
        return rest - params.rate * lower

    def statistics(self, params: Params, x: Array, resp: Array) -> Array:  # type: ignore[override]
        """Σ γᵢ E[xᵢ], where E[x] = l + (1 - t / (exp(t) - 1)) / λ and t = λw."""
        lower, width = _split(x)
        t = jnp.minimum(params.rate * width, 80)
        series = t / 2 - t**2 / 12 + t**4 / 720
        share = jnp.where(t < eps(t) ** (1 / 7), series, 1 - t / jnp.expm1(t))
        return resp @ (lower + share / params.rate)


def _split(x: Array) -> tuple[Array, Array]:
    lower = jnp.maximum(x[0], 0)
    return lower, x[1] - lower


class CensoredNormal(CensoredByExpectation):
    """`Normal` on intervals."""

    def statistics(self, params: Params, x: Array, resp: Array) -> tuple[Array, Array]:  # type: ignore[override]
        """Σ γᵢ σ E[z] and Σ γᵢ σ² E[z²], where z = (x - μ) / σ lies in (a, b] with probability P.

        E[z] = (φ(a) - φ(b)) / P and E[z²] = 1 + (a φ(a) - b φ(b)) / P. Those ratios are
        σ ∂ log P / ∂μ and σ ∂ log P / ∂σ, and taken that way they neither underflow nor cancel.
        """
        score = jax.jacfwd(self.log_prob)(params, x)
        exact, gap, variance = x[0] == x[1], x[0] - params.mean, params.sd**2
        first = jnp.where(exact, gap, variance * score.mean)
        second = jnp.where(exact, gap * gap, variance * (1 + params.sd * score.sd))
        return resp @ jnp.where(resp > 0, first, 0), resp @ jnp.where(resp > 0, second, 0)
