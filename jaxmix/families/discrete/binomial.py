"""The binomial family."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arguments import whole_number
from jaxmix.core.arrays import Tree, ratio, safe_log
from jaxmix.families.base import Family
from jaxmix.families.discrete.counting import bounded_tails, log_failure, proportion, times
from jaxmix.families.params import Params
from jaxmix.numerics.special import log_poisson
from jaxmix.numerics.tails import log_beta_tails
from jaxmix.supports import Range, counts, probability


class Binomial(Family):
    """Binomial components on numbers of successes (n,), with the parameter `p`.

    K components can be told apart only if `trials` is at least 2K - 1.

    Args:
        trials: The number of trials behind every row. Leave it out where it varies from row to
            row, and pass the rows as `Given(y, trials=...)`.

    Example:
        >>> coins = jm.Mixture.create(jm.Binomial(2), [0.5, 0.5], p=[0.5, 1])
        >>> np.round(np.exp(jm.log_prob(coins, [0, 1, 2])), 3).tolist()
        [0.125, 0.25, 0.625]
    """

    trials: int | None = None

    supports = Params(p=probability)

    def __post_init__(self) -> None:
        if self.trials is not None:
            self._set(trials=whole_number(self.trials, "trials", 1))

    @property
    def domain(self) -> Range:  # type: ignore[override]
        return counts if self.trials is None else Range(0, self.m, closed=True, whole=True)

    @property
    def m(self) -> float:
        """The number of trials, which a family that works alone must have."""
        if self.trials is None:
            raise self.lacks("number of trials: write Binomial(m), or pass Given(y, trials=...)")
        return float(self.trials)

    def log_prob(self, params: Params, x: Array) -> Array:
        """The log of g(x) = C(m, x) pˣ (1 - p)ᵐ⁻ˣ, for m trials."""
        return log_mass(x, jnp.asarray(self.m, x.dtype), params.p)

    def statistics(self, params: Params, x: Array, resp: Array) -> tuple[Array, Array]:
        """The successes Σ γᵢ xᵢ and the failures Σ γᵢ (m - xᵢ)."""
        return resp @ x, resp @ (self.m - x)

    def update(self, params: Params, stats: Tree, count: Array) -> Params:
        """The new p = Σ γᵢ xᵢ / (m Σ γᵢ)."""
        return Params(p=proportion(*stats))

    def information(self, params: Params) -> Params:
        return Params(p=self.moments(params)[1])

    def log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        """P(X > x) is the incomplete beta function Iₚ(x + 1, m - x), at whole x."""
        p, m, x = params.p, self.m, jnp.floor(x)
        inner = jnp.clip(x, 0, m - 1)
        upper, lower = log_beta_tails(inner + 1, jnp.maximum(m - inner, 1), p)
        return bounded_tails((lower, upper), x < 0, x >= m)

    def sample(self, key: Array, params: Params, labels: Array) -> Array:
        p = params.p[labels]
        return jax.random.binomial(key, jnp.full_like(p, self.m), p, dtype=p.dtype)

    def moments(self, params: Params) -> tuple[Array, Array]:
        mean = self.m * params.p
        return mean, mean * (1 - params.p)

    def from_moments(self, mean: Array, variance: Array) -> Params:
        mean = jnp.clip(mean, 0, self.m)
        return Params(p=proportion(mean + 0.01, self.m - mean + 0.01))

    def start(self, x: Array, resp: Array) -> Params:
        """Each part's proportion, with a tenth of a pooled trial a row to keep it off 0 and 1."""
        count, m = resp.sum(1), self.m
        totals = self.statistics(Params(), x, resp)
        shrunk = (ratio(t, count) + 0.1 * t.sum() / (m * count.sum()) + 1e-3 for t in totals)
        return Params(p=proportion(*shrunk))


def log_mass(x: Array, m: Array, p: Array) -> Array:
    """The log of C(m, x) pˣ (1 - p)ᵐ⁻ˣ."""
    return log_binomial(x, m, (p, 1 - p), (safe_log(p), log_failure(p)))


def log_binomial(
    x: Array, m: Array, chances: tuple[Array, Array], logs: tuple[Array, Array]
) -> Array:
    """The same, from the chances of a success and a failure, and from their logs.

    It is the mass of two Poisson counts given their sum, a form in which nothing cancels.
    """
    p, q = chances
    between = log_poisson(x, m * p) + log_poisson(m - x, m * q) - log_poisson(m, m)
    return jnp.where(x == 0, times(m, logs[1]), jnp.where(x == m, times(m, logs[0]), between))
