"""The categorical family."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arguments import whole_number
from jaxmix.core.arrays import ratio, safe_log
from jaxmix.families.base import Family
from jaxmix.families.discrete.counting import bounded_tails
from jaxmix.families.params import Params
from jaxmix.supports import Range, simplex


class Categorical(Family):
    """Categorical components on codes (n,) from 0 to c - 1, with the parameter `probs` (K, c).

    A mixture on one column is itself categorical, so without labels the data cannot tell its
    components apart. `Independent(Categorical(c))` on several columns is latent class analysis.
    Means, variances, cdfs and imputed values are those of the codes.

    Args:
        n_categories: The number of categories, c.

    Example:
        >>> die = jm.Mixture.create(jm.Categorical(3), [1], probs=[[0.2, 0.3, 0.5]])
        >>> jm.em_step(die, [0, 2, 2, 2]).params.probs.tolist()
        [[0.25, 0.0, 0.75]]
    """

    n_categories: int

    supports = Params(probs=simplex)

    def __post_init__(self) -> None:
        self._set(n_categories=whole_number(self.n_categories, "n_categories", 1))

    @property
    def domain(self) -> Range:  # type: ignore[override]
        return Range(0, self.n_categories - 1, closed=True, whole=True)

    def log_prob(self, params: Params, x: Array) -> Array:
        """The log of g(x) = pₓ."""
        return safe_log(params.probs)[x.astype(jnp.int32)]

    def statistics(self, params: Params, x: Array, resp: Array) -> Array:
        """Σ γᵢ [xᵢ = j] for each category j."""
        return self.embed(x) @ resp

    def update(self, params: Params, stats: Array, count: Array) -> Params:
        """The new pⱼ = Σ γᵢ [xᵢ = j] / Σ γᵢ."""
        return Params(probs=ratio(stats, stats.sum(-1)))

    def information(self, params: Params) -> Params:
        return params

    def log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        index = jnp.clip(jnp.floor(x), 0, self.n_categories - 1).astype(jnp.int32)
        lower = jnp.cumsum(params.probs)
        upper = jax.lax.cumsum(jnp.pad(params.probs[1:], (0, 1)), reverse=True)
        return bounded_tails(
            (safe_log(lower)[index], safe_log(upper)[index]), x < 0, upper[index] == 0
        )

    def sample(self, key: Array, params: Params, labels: Array) -> Array:
        codes = jax.random.categorical(key, safe_log(params.probs)[labels])
        return codes.astype(params.probs.dtype)

    def moments(self, params: Params) -> tuple[Array, Array]:
        codes = jnp.arange(self.n_categories, dtype=params.probs.dtype)
        mean = params.probs @ codes
        return mean, (params.probs * (codes[None] - mean[:, None]) ** 2).sum(1)

    def embed(self, x: Array) -> Array:
        """Indicators (c, B), since the distance between two codes means nothing."""
        return jax.nn.one_hot(x.astype(jnp.int32), self.n_categories, dtype=x.dtype, axis=0)

    def start(self, x: Array, resp: Array) -> Params:
        return Params(probs=shrunk_shares(resp @ self.embed(x).T, 0.1))

    def shapes(self, arrays: dict[str, Array]) -> dict[str, tuple[int, ...]]:
        return {"probs": (self.n_categories,)}


def shrunk_shares(totals: Array, pull: Array | float) -> Array:
    """Each part's totals (K, c) as shares, pulled towards the pooled ones so that none is zero."""
    pooled = ratio(totals.sum(0, keepdims=True), totals.sum()) + 0.01 / totals.shape[1]
    shares = ratio(totals, totals.sum(1)) + pull * pooled
    return shares / shares.sum(1, keepdims=True)
