"""What a conjugate prior is, and the parts of a divergence that several share."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmix.core.arrays import Tree
from jaxmix.families.abilities.adapting import Outline
from jaxmix.families.params import Params
from jaxmix.numerics.special import LOG_2PI, digamma_gap, stirling_error


class Summary(NamedTuple):
    """A posterior as a family's own parameters at its centre, and its strength (K,)."""

    point: Tree
    size: Any


class Conjugate:
    """The conjugate prior of one family.

    A prior is `Params` of hyperparameters, and a posterior is the same with a leading K axis.
    `live` (K,) marks the components that take part. What components share is split among those.
    """

    names: ClassVar[tuple[str, ...]]

    def __init__(self, family: Any) -> None:
        self.family = family

    def defaults(self, rows: Outline, k: int, d: int) -> dict[str, Any]:
        """Hyperparameters for k components on these rows. A normal has d columns in all."""
        raise NotImplementedError

    def prior(self, values: dict[str, Any], params: Params) -> Params:
        """A user's hyperparameters, in shapes that suit these parameters."""
        return Params(**{name: values[name] for name in self.names})

    def updated(
        self, prior: Params, params: Params, stats: Tree, count: Array, live: Array
    ) -> Params:
        """The posterior, given statistics that were gathered under `params`."""
        raise NotImplementedError

    def mode(self, posterior: Params, live: Array) -> Params:
        """The family's parameters at which a posterior is highest."""
        raise NotImplementedError

    def log_density(self, prior: Params, params: Params, live: Array) -> Array:
        """The prior's log-density (K,) at the family's parameters."""
        raise NotImplementedError

    def summary(self, posterior: Params) -> Summary:
        """Coordinates for the loop to measure and extrapolate steps in."""
        raise NotImplementedError

    def posterior(self, prior: Params, summary: Summary) -> Params:
        """The inverse of `summary`."""
        raise NotImplementedError

    def expected(self, posterior: Params) -> tuple[Params, Array]:
        """Parameters θ and offsets c (K,), for which E log g(x) = log g(x; θ) + c × `exposure`."""
        raise NotImplementedError

    def divergence(self, prior: Params, posterior: Params) -> Array:
        """The Kullback-Leibler divergence (K,) of a posterior from the prior."""
        raise NotImplementedError

    def exposure(self, x: Array) -> Array | None:
        """How many times (B,) each row of a block takes the offset. None is once."""
        return None

    def rows_worth(self, posterior: Params, count: Array) -> Array:
        """How many times the family's `information` a posterior holds."""
        return count + 1


def shape_divergence(a: Array, prior: Array) -> Array:
    """(a - a₀) ψ(a) - log Γ(a) - a + log Γ(a₀), in which terms of size a log a would cancel."""
    rest = lax.lgamma(prior) - LOG_2PI / 2 - stirling_error(a)
    return (0.5 - prior) * jnp.log(a) - (a - prior) * digamma_gap(a) + rest
