"""How narrow a component may get before it counts as collapsed.

The floors sit at the limit of what the float type can tell from zero. So they follow the data's
units and never touch a sound fit.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import choose, eps
from jaxmix.numerics import linalg

_ULPS = 4  # a component this few floats wide sits on tied values
_SPREAD = 1e-10  # of the whole mixture's sd: this catches ties at zero, where floats are dense


def variance_floor(mean: Array, variance: Array, count: Array) -> Array:
    """The least variance for components with these means and variances, (K,) or (K, d)."""
    share = count / count.sum()
    spread = share @ (variance + (mean - (share @ mean)[None]) ** 2)
    spread = jnp.where(spread > 0, spread, 1)  # a constant column has no units
    floor = (_ULPS * eps(mean) * mean) ** 2 + _SPREAD**2 * spread[None]
    return jnp.maximum(floor, float(jnp.finfo(mean.dtype).tiny) ** 0.8)


def covariance_floor(mean: Array, cov: Array, count: Array) -> Array:
    """The least variance (K, d) that a column may keep once the others are known."""
    variance = linalg.diagonal(cov)
    rounding = max(1e-12, 4 * eps(cov) * math.sqrt(cov.shape[-1]))  # of a scatter's eigenvalues
    return variance_floor(mean, variance, count) + rounding * abs(variance)


def is_singular(cov: Array, floor: Array) -> Array:
    """Whether each matrix (K, d, d) is under the floor (K, d) in some direction."""
    return ~linalg.is_positive_definite(cov - linalg.from_diagonal(floor))


def lift(cov: Array, floor: Array) -> tuple[Array, Array]:
    """Add a ridge to the matrices that are under the floor, and say which they are."""
    singular = is_singular(cov, floor)
    return choose(singular, cov + linalg.from_diagonal(2 * floor), cov), singular
