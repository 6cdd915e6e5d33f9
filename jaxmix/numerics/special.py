"""Special functions that stay accurate where the textbook formula cancels."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core.arrays import along

LOG_2PI = math.log(2 * math.pi)

_SHIFT = 10  # beyond this the digamma's series is exact to float64
_DIGAMMA_SERIES = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12)
_NEWTON_STEPS = 4


def stirling_error(x: Array) -> Array:
    """The remainder log x! - [x log x - x + ½ log 2πx], for x > 0."""
    steps = 15 if x.dtype == jnp.float64 else 3  # from here on the series is exact to rounding
    # The branches overlap, since XLA may round x differently in the test and in a branch.
    large, small = x > steps, jnp.minimum(x, steps + 1)
    t = 1 / jnp.where(large, x, small + steps)
    s = t * t
    series = t * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188))))
    # x! = (x + steps)! / Π (x + j), with the factors taken in pairs from both ends.
    ends = small * (small + steps)
    product = math.prod(ends + j * (steps - j) for j in range(1, steps // 2 + 1))
    growth = product / (small + steps) ** (steps - 1)
    climb = (small + 0.5) * jnp.log1p(steps / small) - steps - jnp.log(growth)
    return series + jnp.where(large, 0, climb)


def deviance(x: Array, mean: Array) -> Array:
    """The half deviance x log(x / mean) - (x - mean), for x > 0 and mean > 0."""
    gap = x - mean
    near = jnp.log1p(jnp.clip(gap, -0.75 * mean, 0.75 * mean) / mean)
    return x * jnp.where(abs(gap) < mean / 2, near, jnp.log(x) - jnp.log(mean)) - gap


def log_poisson(x: Array, rate: Array) -> Array:
    """The log of e^-λ λˣ / x!, in the saddle-point form of Loader (2000).

    The plain form subtracts terms of size x log x, and loses every digit in float32 near 10⁶.
    """
    some = jnp.where(x > 0, x, 1)
    constant = stirling_error(some) + (LOG_2PI + jnp.log(some)) / 2
    mass = -deviance(some, jnp.where(rate == 0, 1, rate)) - constant
    return jnp.where(x > 0, jnp.where(rate == 0, -jnp.inf, mass), -rate)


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


def solve_power(fn: Callable[[Array], Array], target: Array, guess: Array) -> Array:
    """Solve fn(a) = target elementwise, for a positive function that is close to a power of a.

    This is Newton's method on log-log axes, where such a function is nearly a straight line.
    """

    def step(_: Array, a: Array) -> Array:
        value, change = jax.jvp(fn, (a,), (a,))
        return a * (target / value) ** (value / change)

    return lax.fori_loop(0, _NEWTON_STEPS, step, guess)
