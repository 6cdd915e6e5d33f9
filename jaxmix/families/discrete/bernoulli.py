"""The Bernoulli family."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import safe_log
from jaxmix.families.discrete.binomial import Binomial
from jaxmix.families.discrete.counting import bounded_tails, log_failure
from jaxmix.families.params import Params


class Bernoulli(Binomial):
    """Bernoulli components on rows (n,) of 0 and 1, with the parameter `p`: one binomial trial.

    A mixture on one column is itself a Bernoulli distribution, so without labels the data cannot
    tell its components apart. `Independent(Bernoulli())` on several columns can.

    Example:
        >>> coin = jm.Mixture.create(jm.Bernoulli(), [1], p=[0.5])
        >>> jm.em_step(coin, [1, 0, 1, 1]).params.p.tolist()
        [0.75]
    """

    trials: ClassVar[int] = 1  # type: ignore[misc]

    def __post_init__(self) -> None:
        """There is no option to check."""

    def log_prob(self, params: Params, x: Array) -> Array:
        """The log of g(x) = pˣ (1 - p)¹⁻ˣ."""
        return jnp.where(x > 0, safe_log(params.p), log_failure(params.p))

    def log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        return bounded_tails((log_failure(params.p), safe_log(params.p)), x < 0, x >= 1)

    def sample(self, key: Array, params: Params, labels: Array) -> Array:
        return jax.random.bernoulli(key, params.p[labels]).astype(params.p.dtype)
