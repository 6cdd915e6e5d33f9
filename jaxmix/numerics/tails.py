"""Both tails, in logs, of the gamma, beta and normal distributions.

One tail is computed, the one that lies away from the mode, and the other is its complement. For
the gamma and the beta it is the density times the integral of a log-concave function that falls
from 1. A fixed Gauss-Legendre rule takes that integral. So nothing has to converge, large shapes
cost no more than small ones, and autodiff works in every argument, order and mode.

Errors are about those of rounding the arguments. The exception is a shape ε far below 1, where a
complement of size ε has the absolute error of a number near 1.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core.arrays import along, eps
from jaxmix.numerics.special import LOG_2PI, log_poisson

_TERMS = 6  # of a lower tail's series, taken out so that what is left falls fast at any shape


@jax.jit
def log_gamma_tails(a: Any, x: Any) -> tuple[Array, Array]:
    """The logs of the regularised incomplete gamma functions P(a, x) and Q(a, x), for a > 0.

    Arguments broadcast. Any x ≤ 0 gives (-inf, 0), and x = inf gives (0, -inf).
    """
    a, x = _alike(a, x)
    below, above = x <= 0, x == math.inf
    x = jnp.where(below | above, 1, x)
    upper = x > jnp.maximum(a, 1)
    sign = jnp.where(upper, 1, -1).astype(x.dtype)
    slope = jnp.where(upper, x - a, a - x + _TERMS)
    rest = _integral(lambda t, sign, x: x * _bend(sign * t), slope, x, sign, x)
    inner = jnp.where(upper, 0, x)
    series = rest
    for j in reversed(range(_TERMS)):  # P(a, x) = xᵃ e⁻ˣ / a! + P(a + 1, x)
        series = (1 + inner * series) / (a + j)
    tail = log_poisson(a, x) + jnp.log(a * jnp.where(upper, rest, series))
    return _both(tail, upper, below, above)


@jax.jit
def log_beta_tails(a: Any, b: Any, x: Any, y: Any = None) -> tuple[Array, Array]:
    """The logs of the regularised incomplete beta function Iₓ(a, b) and of 1 - Iₓ(a, b).

    Arguments broadcast, with a, b > 0. Any x ≤ 0 gives (-inf, 0), and x ≥ 1 gives (0, -inf).
    Pass y = 1 - x too if it is known more accurately than by that subtraction.
    """
    a, b, x, y = _alike(a, b, x, 1 - x if y is None else y)
    below, above = x <= 0, y <= 0
    x, y = jnp.where(below | above, 0.5, x), jnp.where(below | above, 0.5, y)
    upper = x * (b + 1) > y * (a + 1)
    a, b, x, y = (jnp.where(upper, q, p) for p, q in ((a, b), (b, a), (x, y), (y, x)))
    n = a + b

    def bend(t: Array, n: Array, x: Array, y: Array) -> Array:
        return n * jnp.log1p(y * _bend(x * t) + x * _bend(-y * t))

    series = _integral(bend, a * y - b * x + _TERMS * y, (n + _TERMS) * x * y, n + _TERMS, x, y)
    for j in reversed(range(_TERMS)):  # Iₓ(a, b) = xᵃ yᵇ / (a B(a, b)) + Iₓ(a + 1, b)
        series = (1 + (n + j) * x * series) / (a + j)
    masses = log_poisson(jnp.stack([a, b, n]), jnp.stack([n * x, n * y, n]))
    tail = masses[0] + masses[1] - masses[2] + jnp.log(a * series * (b / n))
    return _both(tail, upper, below, above)


@jax.jit
def log_normal_tails(z: Array) -> tuple[Array, Array]:
    """The logs of Φ(z) and Φ(-z), with derivatives that are as accurate as the values."""
    upper = z > 0
    size = jnp.where(upper, z, -z)
    start, depth = (4, 8) if z.dtype == jnp.float32 else (12, 10)
    far = size > start
    near = jnp.log(lax.erfc(jnp.minimum(size, start + 1) * math.sqrt(0.5)) / 2)
    hazard = size = jnp.maximum(size, start - 1)
    for j in range(depth, 0, -1):  # Laplace's continued fraction for φ(z) / Φ(-z)
        hazard = size + j / hazard
    tail = jnp.where(far, -(size * size + LOG_2PI) / 2 - jnp.log(hazard), near)
    other = jnp.log1p(-jnp.exp(tail))
    return jnp.where(upper, other, tail), jnp.where(upper, tail, other)


def log_complement(log_p: Array) -> Array:
    """The log of 1 - p from log p < 0, accurately at both ends (Mächler 2012)."""
    # The branches overlap: XLA may compute `log_p` twice, and round it to both sides of a seam.
    near = jnp.log(-jnp.expm1(jnp.maximum(log_p, -2)))
    return jnp.where(log_p > -1, near, jnp.log1p(-jnp.exp(jnp.minimum(log_p, -0.5))))


def _alike(*values: Any) -> list[Array]:
    dtype = jnp.result_type(float, *values)
    return jnp.broadcast_arrays(*(jnp.asarray(value, dtype) for value in values))


def _bend(t: Array) -> Array:
    return jnp.expm1(t) - t


def _integral(bend: Callable[..., Array], slope: Array, curvature: Array, *args: Array) -> Array:
    """∫ exp(-slope t - bend(t, *args)) dt over t > 0, where the convex bend ≈ curvature t² / 2."""
    depth, order = (20, 16) if slope.dtype == jnp.float32 else (40, 28)

    def fall(t: Array, slope: Array, *args: Array) -> Array:
        return slope * t + bend(t, *args)

    # The range ends where the integrand is exp(-depth): Newton's method in log-log coordinates.
    curvature, *frozen = lax.stop_gradient((curvature, slope, *args))

    def refine(_: Array, end: Array) -> Array:
        value, change = jax.jvp(lambda t: fall(t, *frozen), (end,), (end,))
        return end * (depth / value) ** (value / change)

    half = frozen[0] / 2
    end = depth / (half + jnp.hypot(half, math.sqrt(depth / 2) * jnp.sqrt(curvature)))
    end = lax.fori_loop(0, 3, refine, end)[None]
    nodes, weights = (
        along(jnp.asarray(a / 2, end.dtype), end) for a in np.polynomial.legendre.leggauss(order)
    )
    heights = jnp.exp(-fall((nodes + 0.5) * end, *(a[None] for a in (slope, *args))))
    return end[0] * (weights * heights).sum(0)


def _both(tail: Array, upper: Array, below: Array, above: Array) -> tuple[Array, Array]:
    """The lower and upper tails, from the one that `upper` names and the ends of the range."""
    tail = jnp.minimum(tail, -eps(tail) / 4)
    other = log_complement(tail)
    lower, upper = jnp.where(upper, other, tail), jnp.where(upper, tail, other)
    return (
        jnp.where(below, -jnp.inf, jnp.where(above, 0, lower)),
        jnp.where(above, -jnp.inf, jnp.where(below, 0, upper)),
    )
