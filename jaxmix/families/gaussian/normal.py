"""The normal family."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import Tree, eps, ratio
from jaxmix.families.abilities.updating import Update, guarded, hold
from jaxmix.families.abilities.widening import TIED, Floor
from jaxmix.families.base import Family
from jaxmix.families.floors import variance_floor
from jaxmix.families.params import Params
from jaxmix.numerics.special import LOG_2PI
from jaxmix.numerics.tails import log_normal_tails
from jaxmix.supports import positive, real


class Normal(Family):
    """Normal components on rows (n,), with parameters `mean` and `sd`.

    Args:
        equal_variance: Whether all components share one `sd`.

    Example:
        >>> fit = jm.fit(jm.Normal(), jm.datasets.old_faithful()[:, 1], 2)
        >>> np.round(np.asarray(fit.mixture.params.mean), 1)
        array([54.6, 80.1]...)
    """

    equal_variance: bool = False

    supports = Params(mean=real, sd=positive)
    conditional_update = True

    def __post_init__(self) -> None:
        if not isinstance(self.equal_variance, bool | np.bool_):
            raise TypeError(f"equal_variance must be True or False, not {self.equal_variance!r}")

    @property
    def tied(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("sd",) if self.equal_variance else ()

    def log_prob(self, params: Params, x: Array) -> Array:
        """The log of g(x) = φ((x - μ) / σ) / σ."""
        z = (x - params.mean) * (1 / params.sd)
        return -0.5 * z * z - (jnp.log(params.sd) + LOG_2PI / 2)

    def statistics(self, params: Params, x: Array, resp: Array) -> tuple[Array, Array]:
        """Σ γᵢ (xᵢ - μ) and Σ γᵢ (xᵢ - μ)², about the current mean so that nothing cancels."""
        gap = x - params.mean
        return resp @ gap, (resp * gap) @ gap

    def update(self, params: Params, stats: Tree, count: Array, held: Tree = None) -> Params:
        """The new μ = Σ γᵢ xᵢ / Σ γᵢ, and σ² = Σ γᵢ (xᵢ - μ)² / Σ γᵢ about that new mean."""
        first, second = stats
        shift = ratio(first, count) if held is None else ratio(first, count) * ~held.mean
        # After a long shift the subtraction is all rounding; err on the wide side.
        scatter = jnp.maximum(second - shift * first, 4 * eps(shift) * shift * first)
        variance = jnp.where(count > 0, ratio(scatter, count), params.sd**2)
        return Params(mean=params.mean + shift, sd=jnp.sqrt(self._pool(variance, count)))

    def maximise(
        self,
        params: Params,
        stats: Tree,
        count: Array,
        held: Tree = None,
        floor: Floor | None = None,
    ) -> Update:
        new = hold(held, params, self.update(params, stats, count, held))
        return Update.of(self, *guarded(self, new, count, floor), count)

    def guard(self, params: Params, count: Array) -> tuple[Params, Array]:
        floor = jnp.sqrt(self._pool(variance_floor(params.mean, params.sd**2, count), count))
        return params.replace(sd=jnp.maximum(params.sd, floor)), params.sd <= floor

    def widen(self, params: Params, floor: Floor) -> tuple[Params, Array]:
        least = jnp.sqrt(floor.variance)
        return params.replace(sd=jnp.maximum(params.sd, least)), params.sd < TIED**0.5 * least

    def recentre(self, params: Params, new: Params, stats: Tree, count: Array) -> Tree:
        first, second = stats
        shift = new.mean - params.mean
        return first - count * shift, second - shift * (2 * first - count * shift)

    def information(self, params: Params) -> Params:
        return Params(mean=params.sd**-2, sd=jnp.full_like(params.sd, 2))

    def log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        return log_normal_tails((x - params.mean) / params.sd)

    def sample(self, key: Array, params: Params, labels: Array) -> Array:
        noise = jax.random.normal(key, labels.shape, params.sd.dtype)
        return params.mean[labels] + params.sd[labels] * noise

    def moments(self, params: Params) -> tuple[Array, Array]:
        return params.mean, params.sd**2

    def from_moments(self, mean: Array, variance: Array) -> Params:
        count = jnp.ones_like(mean)
        return self.guard(Params(mean=mean, sd=jnp.sqrt(self._pool(variance, count))), count)[0]

    def validate(self, params: Params) -> None:
        if self.equal_variance and not np.allclose(params.sd, params.sd[0], rtol=1e-5, atol=0):
            raise ValueError(f"sd must be the same for every component of {self}")

    def tangent(self, params: Params) -> Params:
        zeros = jnp.zeros_like(params.mean)
        return Params(mean=zeros, sd=zeros[:1] if self.equal_variance else zeros)

    def _pool(self, variance: Array, count: Array) -> Array:
        if not self.equal_variance:
            return variance
        return jnp.broadcast_to(count @ variance / count.sum(), variance.shape)
