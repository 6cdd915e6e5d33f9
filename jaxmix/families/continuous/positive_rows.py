"""What the families on positive rows share: starts, tails and hazards."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxmix.core.arrays import eps
from jaxmix.numerics.tails import log_complement


def shape_from_log_variance(variance: Array) -> Array:
    """Roughly the gamma shape a whose log has this variance: ψ'(a) ≈ 1 / a + 1 / a²."""
    return (0.5 + jnp.sqrt(0.25 + variance)) / variance


def positive_mean(mean: Array, variance: Array) -> Array:
    """A mean for a start on positive rows. Where the given one is not positive, the sd."""
    return jnp.where(mean > 0, mean, jnp.where(variance > 0, jnp.sqrt(variance), 1))


def log_moments(mean: Array, variance: Array) -> tuple[Array, Array]:
    """The mean and variance of log X, if X is log-normal with these moments."""
    mean = positive_mean(mean, variance)
    spread = jnp.log1p(variance / mean / mean)
    return jnp.log(mean) - spread / 2, spread


def positive_tails(fn: Callable[[Array], tuple[Array, Array]], x: Array) -> tuple[Array, Array]:
    """Extend log tails that are defined for x > 0 to the whole line."""
    inside = x > 0
    lower, upper = fn(jnp.where(inside, x, 1))
    return jnp.where(inside, lower, -jnp.inf), jnp.where(inside, upper, 0)


def power_tails(
    fn: Callable[[Array], tuple[Array, Array]], x: Array, power: Array, rate: Array
) -> tuple[Array, Array]:
    """Log tails whose lower one is ∝ x^power (1 + O(rate × x)), at any x.

    Where that is a pure power it is continued as one, since second derivatives would overflow.
    """
    edge = lax.stop_gradient(eps(x) / rate)

    def tails(x: Array) -> tuple[Array, Array]:
        lower, upper = fn(jnp.where(x < edge, edge, x))
        lower += power * (jnp.log(jnp.where(x < edge, x, edge)) - jnp.log(edge))
        return lower, jnp.where(x < edge, log_complement(jnp.where(x < edge, lower, -1)), upper)

    return positive_tails(tails, x)


def hazard(log_hazard: Array) -> Array:
    """A cumulative hazard from its log. It turns infinite before its derivatives can overflow."""
    most = 0.7 * math.log(jnp.finfo(log_hazard.dtype).max)
    return jnp.where(log_hazard < most, jnp.exp(jnp.minimum(log_hazard, most + 1)), jnp.inf)


def hazard_tails(log_hazard: Array) -> tuple[Array, Array]:
    """The logs of 1 - exp(-H) and exp(-H), from the log of a cumulative hazard H."""
    least = math.log(eps(log_hazard))  # below this, 1 - exp(-H) is H
    lower = log_complement(-jnp.exp(jnp.clip(log_hazard, least - 1, 8)))
    return jnp.where(log_hazard < least, log_hazard, lower), -hazard(log_hazard)


def above_zero(x: Array) -> Array:
    """Positive draws, with any that underflowed put back inside the domain."""
    return jnp.maximum(x, jnp.finfo(x.dtype).tiny)
