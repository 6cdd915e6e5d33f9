"""The modified Bessel function I of any fixed order ν ≥ 0, without overflow or cancellation.

Debye's expansion in 1 / ν holds for every argument at once. A low order comes from a higher one by
the recurrence I(ν - 1) = I(ν + 1) + 2ν I(ν) / x, which is stable downwards.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from numpy.polynomial import Polynomial

from jaxmix.core.arrays import Tree
from jaxmix.numerics.special import LOG_2PI, polynomial

# For each float's bytes: the order from which so many terms of the expansion are exact to rounding.
_EXPANSIONS = {4: (8, 7), 8: (30, 10)}


class Bessel(NamedTuple):
    """Functions of x ≥ 0, with A = I(ν + 1, x) / I(ν, x).

    Attributes:
        log_scaled: The log of I(ν, x) exp(-x) / x^ν.
        slope: A / x.
        gap: 1 - A.
    """

    log_scaled: Array
    slope: Array
    gap: Array


def bessel_i(order: float, x: Array) -> Bessel:
    """With s = √(ν² + x²), I(ν, x) = exp(s) (x / (ν + s))^ν Σₖ uₖ(ν / s) ν⁻ᵏ / √(2πs)."""
    least, terms = _EXPANSIONS[x.dtype.itemsize]
    steps = max(math.ceil(least - order), 0)
    nu = order + steps
    s = jnp.hypot(x, nu)
    p, excess = nu / s, nu * (nu / (s + x))  # s - x
    series, derivative = (polynomial(own, p) for own in _debye(nu, terms))
    correction = (0.5 + p * derivative / series) / s
    slope, gap = 1 / (nu + s) - correction / s, (nu + excess) / (nu + s) + correction * (x / s)

    def lower(state: Tree, twice: Array) -> tuple[Tree, None]:
        growth, slope, gap = state
        factor = twice + x * (x * slope)
        return (growth * (factor / (nu + s)), 1 / factor, (twice - x * gap) / factor), None

    if steps:
        orders = nu - jnp.arange(steps, dtype=x.dtype)
        series, slope, gap = lax.scan(lower, (series, slope, gap), 2 * orders)[0]
    log_scaled = excess - order * jnp.log(nu + s) + jnp.log(series) - (LOG_2PI + jnp.log(s)) / 2
    return Bessel(log_scaled, slope, gap)


@functools.cache
def _debye(order: float, terms: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The coefficients in p of Σₖ uₖ(p) ν⁻ᵏ, and of its derivative.

    u₀ = 1, and uₖ₊₁ = p² (1 - p²) uₖ′ / 2 + ∫ (1 - 5p²) uₖ dp / 8.
    """
    p = Polynomial([0, 1])
    total = term = Polynomial([1])
    for _ in range(terms):
        term = (p**2 * (1 - p**2) * term.deriv() / 2 + ((1 - 5 * p**2) * term).integ() / 8) / order
        total = total + term
    return tuple(map(float, total.coef)), tuple(map(float, total.deriv().coef))
