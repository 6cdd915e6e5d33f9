"""What the families of counts have in common."""

import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import eps, ratio


def log_failure(p: Array) -> Array:
    """The log of 1 - p, with a zero derivative where it is -inf."""
    return jnp.where(p == 1, -jnp.inf, jnp.log1p(-jnp.where(p == 1, 0, p)))


def times(count: Array, log: Array) -> Array:
    """The product of a count and a log-probability, where 0 × -inf is 0."""
    return count * jnp.where((count == 0) & jnp.isneginf(log), 0, log)


def proportion(successes: Array, failures: Array) -> Array:
    """The share of successes. It is 1, which EM can never leave, only if nothing failed."""
    share = ratio(successes, successes + failures)
    return jnp.where(failures > 0, jnp.minimum(share, 1 - eps(share) / 2), 1)


def bounded_tails(tails: tuple[Array, Array], below: Array, above: Array) -> tuple[Array, Array]:
    """Log-tails, made exact where x is `below` all the mass, or else at or `above` all of it."""
    lower, upper = tails
    return (
        jnp.where(below, -jnp.inf, jnp.where(above, 0, lower)),
        jnp.where(below, 0, jnp.where(above, -jnp.inf, upper)),
    )
