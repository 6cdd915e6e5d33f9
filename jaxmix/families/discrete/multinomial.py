"""The multinomial family."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmix.core.arguments import whole_number
from jaxmix.core.arrays import Tree, choose, ratio, safe_log
from jaxmix.families.abilities import checking, updating
from jaxmix.families.abilities.tuning import Shortcut
from jaxmix.families.abilities.updating import Update
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.base import Family, UndefinedError
from jaxmix.families.discrete.categorical import shrunk_shares
from jaxmix.families.linear import Linear, keeps_digits, product_kernel
from jaxmix.families.params import Params
from jaxmix.numerics import linalg
from jaxmix.numerics.special import log_poisson
from jaxmix.supports import counts, simplex


class Multinomial(Family):
    """Multinomial components on rows (n, c) of counts, with the parameter `probs` (K, c).

    Each row's total is taken as given, and totals may differ.

    Args:
        trials: The total of every row, if they all have the same. Fitting does not need it;
            `sample`, `mean` and `variance` do.

    Example:
        >>> topic = jm.Mixture.create(jm.Multinomial(), [1], probs=[[0.2, 0.3, 0.5]])
        >>> jm.em_step(topic, [[1, 0, 1], [1, 0, 5]]).params.probs.tolist()
        [[0.25, 0.0, 0.75]]
    """

    trials: int | None = None

    supports = Params(probs=simplex)
    domain = counts
    row_ndim = 1

    def __post_init__(self) -> None:
        if self.trials is not None:
            self._set(trials=whole_number(self.trials, "trials", 1))

    def log_prob(self, params: Params, x: Array) -> Array:
        """The log of g(x) = m! Πⱼ pⱼ^xⱼ / xⱼ!, where m = Σⱼ xⱼ.

        That is the mass of c Poisson counts given their sum, a form in which nothing cancels.
        """
        m = x.sum(0)
        return log_poisson(x, params.probs[:, None] * m[None]).sum(0) - log_poisson(m, m)

    def statistics(self, params: Params, x: Array, resp: Array) -> Array:
        """Σ γᵢ xᵢⱼ for each column j."""
        return x @ resp

    def update(self, params: Params, stats: Array, count: Array) -> Params:
        """The new pⱼ = Σ γᵢ xᵢⱼ / Σ γᵢ mᵢ."""
        total = stats.sum(1)
        return Params(probs=choose(total > 0, ratio(stats, total), params.probs))

    def maximise(
        self,
        params: Params,
        stats: Array,
        count: Array,
        held: Tree = None,
        floor: Floor | None = None,
    ) -> Update:
        """Information grows with the number of trials, not of rows."""
        return updating.maximise.default(self, params, stats, stats.sum(1), held)

    def information(self, params: Params) -> Params:
        return params

    def shortcut(self, params: Params, weights: Array) -> Shortcut:
        """The plain formula as a matrix product. Terms of size m log m cancel in it."""

        def base(x: Array) -> Array:
            return lax.lgamma(x.sum(0) + 1) - lax.lgamma(x + 1).sum(0)

        def finish(stats: Array, count: Array) -> tuple[Array, Array]:
            m = ratio(stats.sum(1), count)
            return stats, keeps_digits(m[:, None] * jnp.log1p(m[:, None]), stats.shape[1])

        kernel = product_kernel(Linear(lambda x: x, safe_log(params.probs)))
        with_base = kernel._replace(log_prob=lambda x: kernel.log_prob(x) + base(x)[None])
        return Shortcut(with_base, finish)

    def sample(self, key: Array, params: Params, labels: Array) -> Array:
        probs = params.probs[labels]
        totals = jnp.full(labels.shape, self._total("sampler"), probs.dtype)
        return jax.random.multinomial(key, totals, probs, dtype=probs.dtype)

    def moments(self, params: Params) -> tuple[Array, Array]:
        mean = self._total("mean and variance") * params.probs
        return mean, linalg.from_diagonal(mean) - linalg.outer(mean, params.probs)

    def contains(self, x: Any) -> Any:
        inside = checking.contains.default(self, x)
        return inside if self.trials is None else inside & (x.sum(0) == float(self.trials))

    def requirement(self) -> str:
        total = "" if self.trials is None else f", and each row must sum to {self.trials}"
        return checking.requirement.default(self) + total

    def placeholder(self, x: Array) -> Array:
        return jnp.zeros_like(x).at[0].set(float(self.trials or 1))

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if shape[0] < 2:
            raise ValueError(
                f"{self} takes rows (n, c) with a count for each of at least 2 categories: for "
                "a column of codes use jm.Categorical"
            )

    def embed(self, x: Array) -> Array:
        """Roots of the shares, whose noise is alike in every column. An empty row has none."""
        return jnp.sqrt(x / x.sum(0, keepdims=True))

    def start(self, x: Array, resp: Array) -> Params:
        """Each part's shares, with a tenth of a pooled trial a row to keep them off zero."""
        totals = resp @ x.T
        trials = jnp.maximum(totals.sum() / resp.sum(), 1)
        return Params(probs=shrunk_shares(totals, 0.1 / trials))

    def location(self, params: Params) -> Array:
        return params.probs[:, 0]

    def shapes(self, arrays: dict[str, Array]) -> dict[str, tuple[int, ...]]:
        return {"probs": arrays["probs"].shape[-1:]}

    def _total(self, ability: str) -> float:
        if self.trials is None:
            raise UndefinedError(
                f"{self} has no {ability}, since it leaves the rows' totals open: use "
                "mixture.replace(family=jm.Multinomial(trials))"
            )
        return float(self.trials)
