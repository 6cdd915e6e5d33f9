"""Special functions that stay accurate where the textbook formula cancels."""

import math

import jax.numpy as jnp
from jax import Array, lax

LOG_2PI = math.log(2 * math.pi)


def stirling_error(x: Array) -> Array:
    """The remainder log x! - [x log x - x + ½ log 2πx], for x > 0."""
    large = x > 15  # beyond this the series is exact to float64
    small = jnp.where(large, 1, x)
    direct = lax.lgamma(small + 1) - (small + 0.5) * jnp.log(small) + small - LOG_2PI / 2
    t = 1 / jnp.where(large, x, 16)
    s = t * t
    series = t * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188))))
    return jnp.where(large, series, direct)


def deviance(x: Array, mean: Array) -> Array:
    """The half deviance x log(x / mean) - (x - mean), for x > 0 and mean > 0."""
    gap = x - mean
    near = abs(gap) < mean / 2
    log_ratio = jnp.where(
        near, jnp.log1p(jnp.where(near, gap, 0) / mean), jnp.log(x) - jnp.log(mean)
    )
    return x * log_ratio - gap


def log_poisson(x: Array, rate: Array) -> Array:
    """The log of e^-λ λˣ / x!, in the saddle-point form of Loader (2000).

    The plain form subtracts terms of size x log x, and loses every digit in float32 near 10⁶.
    """
    some = jnp.where(x > 0, x, 1)
    constant = stirling_error(some) + (LOG_2PI + jnp.log(some)) / 2
    mass = -deviance(some, jnp.where(rate == 0, 1, rate)) - constant
    return jnp.where(x > 0, jnp.where(rate == 0, -jnp.inf, mass), -rate)
