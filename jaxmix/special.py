"""Special functions that stay accurate where the textbook formula cancels."""

import math

import jax.numpy as jnp
from jax import Array

LOG_2PI = math.log(2 * math.pi)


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
