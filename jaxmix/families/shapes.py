"""The mathematics of shape parameters: what the gamma, beta, Weibull and their kin share."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.arrays import along, eps
from jaxmix.incomplete import log_complement

_SHIFT = 10  # beyond this the digamma's series is exact to float64
_DIGAMMA_SERIES = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12)


def invert(fn: Callable[[Array], Array], target: Array, guess: Array, steps: int = 4) -> Array:
    """Solve fn(a) = target elementwise, for a positive function that is close to a power of a.

    This is Newton's method on log-log axes, where such a function is nearly a straight line.
    """

    def step(_: Array, a: Array) -> Array:
        value, change = jax.jvp(fn, (a,), (a,))
        return a * (target / value) ** (value / change)

    return lax.fori_loop(0, steps, step, guess)


def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """c₀ + c₁x + c₂x² + ..., in the float type of x."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = coefficient + x * total
    return total


def digamma_gap(a: Array) -> Array:
    """The gap log a - ψ(a), which lies between 1 / 2a and 1 / a, without cancellation."""
    small = a < _SHIFT
    t = 1 / jnp.where(small, a + _SHIFT, a)
    series = t * (0.5 + t * polynomial(_DIGAMMA_SERIES, t * t))
    steps = along(jnp.asarray(np.arange(_SHIFT), a.dtype), a[None])
    recurrence = (1 / (a[None] + steps)).sum(0) - jnp.log1p(_SHIFT / a)  # ψ(a + 1) = ψ(a) + 1 / a
    return series + jnp.where(small, recurrence, 0)


def log_and_excess(u: Array, rough: Array) -> tuple[Array, Array]:
    """Both log(1 + u) and its excess u - log(1 + u), each to full relative accuracy.

    `rough` is log(1 + u) as a difference of logs. It serves unless u is small, where the series
    of 2 atanh v takes over, with v = u / (2 + u).
    """
    near, small = abs(u) < 1 / 3, jnp.clip(u, -0.5, 0.5)
    v = small / (2 + small)
    terms = 5 if u.dtype == jnp.float32 else 11
    rest = v * v * v * polynomial(tuple(2 / (2 * j + 3) for j in range(terms)), v * v)
    return jnp.where(near, 2 * v + rest, rough), jnp.where(near, small * v - rest, u - rough)


def log_ratio(x: Array, centre: Array) -> tuple[Array, Array]:
    """Both log r and its excess r - 1 - log r, for the ratio r = x / centre of positive numbers."""
    return log_and_excess((x - centre) * (1 / centre), jnp.log(x) - jnp.log(centre))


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
