"""The exp and log of the E-step, which are most of a pass when rows have few columns.

In float64 on a CPU, XLA calls a scalar log and a slow exp. These vectorise, and are right to a few
units in the last place on the ranges that the E-step needs.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxmix.core.devices import on_cpu
from jaxmix.numerics.special import polynomial

_LOG_2 = math.log(2)
_MANTISSA, _BIAS = 52, 1023
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD


def exp_of_nonpositive(x: Array) -> Array:
    """The value eˣ = 2ⁿ eʳ for x ≤ 0, with eʳ by its (6, 6) Padé approximant. It is 0 at -inf."""
    if x.dtype != jnp.float64 or not on_cpu():
        return jnp.exp(x)
    x = jnp.maximum(x, -_BIAS * _LOG_2)
    n = jnp.floor(x * (1 / _LOG_2) + 0.5)
    r = x - n * _LOG_2
    s = r * r
    even, odd = 665280 + s * (75600 + s * (840 + s)), r * (332640 + s * (10080 + s * 42))
    # Adding 2⁵² leaves a whole number in the mantissa's lowest bits.
    exponent = lax.bitcast_convert_type(n + (2.0**_MANTISSA + _BIAS), jnp.int64)
    return _power_of_two(exponent) * (even + odd) / (even - odd)


def log_of_at_least_one(x: Array) -> Array:
    """The value log x = n log 2 + 2 artanh((m - 1) / (m + 1)), with m = x / 2ⁿ near 1."""
    if x.dtype != jnp.float64 or not on_cpu():
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    n = lax.shift_right_logical(bits - _BITS_OF_ROOT_HALF, jnp.int64(_MANTISSA))
    m = x * _power_of_two(_BIAS - n)
    t = (m - 1) / (m + 1)
    series = polynomial(tuple(2 / power for power in range(1, 20, 2)), t * t)
    return n.astype(jnp.int32).astype(x.dtype) * _LOG_2 + t * series


def _power_of_two(biased_exponent: Array) -> Array:
    return lax.bitcast_convert_type(biased_exponent << _MANTISSA, jnp.float64)
