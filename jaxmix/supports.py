"""The sets that parameters and rows live in, and coordinates that cannot leave them."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import safe_log
from jaxmix.numerics import linalg

_LOG_REACH = 4.0


class Support:
    """A set of values, with two kinds of unconstrained coordinates.

    `unconstrain` and `constrain` are global and keep an array's shape; the acceleration and the
    Newton step work in them. `tangent` and `move` are local, with one coordinate for each degree
    of freedom; derivatives of the likelihood are taken in them.

    Attributes:
        ndim: The number of trailing axes that make one value.
        reach: The most that one extrapolation may change a coordinate.
    """

    ndim = 0
    reach = math.inf

    def contains(self, value: Any) -> Any:
        """Whether each value is in the set. NumPy input is checked without JAX."""
        raise NotImplementedError

    def unconstrain(self, value: Array) -> Array:
        """Coordinates on the real line, infinite on the set's boundary."""
        raise NotImplementedError

    def constrain(self, free: Array) -> Array:
        """The inverse of `unconstrain`."""
        raise NotImplementedError

    def tangent(self, value: Array) -> Array:
        """The local coordinates of `value` itself, which are zeros."""
        return jnp.zeros_like(value)

    def move(self, value: Array, delta: Array) -> Array:
        """The value at local coordinates `delta`. A value on the boundary stays there."""
        return self.constrain(self.unconstrain(value) + delta)

    def aligned(self, value: np.ndarray, original: np.ndarray) -> np.ndarray:
        """Of the values that mean the same, the nearest to another. Both are NumPy's."""
        return value


@dataclass(frozen=True, repr=False)
class Range(Support):
    """The finite numbers, or the whole numbers, between two bounds."""

    low: float = -math.inf
    high: float = math.inf
    closed: bool = False
    whole: bool = False

    def __repr__(self) -> str:
        kind = "a whole number" if self.whole else "a finite number"
        above, below = ("at least", "at most") if self.closed else ("above", "below")
        sides = [(above, self.low), (below, self.high)]
        bounds = " and ".join(f"{side} {at:g}" for side, at in sides if math.isfinite(at))
        return f"{kind} {bounds}".strip()

    @property
    def reach(self) -> float:  # type: ignore[override]
        """Unlimited, unless a long jump could round a value onto a bound that EM never leaves."""
        return math.inf if self.low == -self.high == -math.inf else _LOG_REACH

    @property
    def inner(self) -> float:
        """A value in the set, to stand in for rows that must reach no formula."""
        middle = (self.low + self.high) / 2
        if not math.isfinite(middle):
            middle = min(max(0.0, self.low + 1), self.high - 1)
        return float(math.floor(middle)) if self.whole else middle

    def contains(self, value: Any) -> Any:
        low, high = self.low, self.high
        inside = (value >= low) if self.closed and low > -math.inf else (value > low)
        inside &= (value <= high) if self.closed and high < math.inf else (value < high)
        return inside & (value.round() == value) if self.whole else inside

    def unconstrain(self, value: Array) -> Array:
        if self.low == -self.high == -math.inf:
            return value
        above = safe_log(value - self.low) if self.low > -math.inf else 0
        below = safe_log(self.high - value) if self.high < math.inf else 0
        return jnp.asarray(above - below)

    def constrain(self, free: Array) -> Array:
        if self.low > -math.inf and self.high < math.inf:
            return self.low + (self.high - self.low) * jax.nn.sigmoid(free)
        if self.low > -math.inf:
            return self.low + jnp.exp(free)
        return self.high - jnp.exp(-free) if self.high < math.inf else free


@dataclass(frozen=True, repr=False)
class Simplex(Support):
    """Vectors of probabilities."""

    ndim = 1
    reach = _LOG_REACH

    def __repr__(self) -> str:
        return "probabilities that sum to 1"

    def contains(self, value: Any) -> Any:
        return (value >= 0).all(-1) & (abs(value.sum(-1) - 1) < 1e-5)

    def unconstrain(self, value: Array) -> Array:
        return safe_log(value)

    def constrain(self, free: Array) -> Array:
        return jax.nn.softmax(free)

    def tangent(self, value: Array) -> Array:
        return jnp.zeros_like(value[..., 1:])

    def move(self, value: Array, delta: Array) -> Array:
        # Log-odds against the largest entry, the one that cannot be zero.
        index = jax.lax.broadcasted_iota(jnp.int32, value.shape, value.ndim - 1)
        largest = value.argmax(-1, keepdims=True)
        zero = jnp.zeros_like(value[..., :1])
        before, after = jnp.concatenate([delta, zero], -1), jnp.concatenate([zero, delta], -1)
        odds = value * jnp.exp(jnp.where(index < largest, before, after) * (index != largest))
        return odds / odds.sum(-1, keepdims=True)


@dataclass(frozen=True, repr=False)
class PositiveDefinite(Support):
    """Covariance matrices. With Σ = L D Lᵀ, the coordinates are log D and L's lower triangle."""

    ndim = 2

    def __repr__(self) -> str:
        return "a symmetric positive definite matrix"

    def contains(self, value: Any) -> Any:
        value = np.asarray(value, np.float64)
        with np.errstate(all="ignore"):
            sd = np.sqrt(np.diagonal(value, axis1=-2, axis2=-1))
            corr = value / sd[..., :, None] / sd[..., None, :]
            mirrored = (abs(corr - corr.mT) < 1e-5).all((-2, -1))
        corr = np.where(mirrored[..., None, None], corr, 0)
        return np.linalg.eigvalsh(corr)[..., 0] > 0

    def unconstrain(self, value: Array) -> Array:
        lower = linalg.cholesky(value)
        root = linalg.diagonal(lower)
        return jnp.tril(lower / root[..., None, :], -1) + linalg.from_diagonal(2 * jnp.log(root))

    def constrain(self, free: Array) -> Array:
        root = jnp.exp(linalg.diagonal(free) / 2)
        lower = jnp.tril(free, -1) * root[..., None, :] + linalg.from_diagonal(root)
        return linalg.symmetric(lower @ lower.mT)

    def tangent(self, value: Array) -> Array:
        d = value.shape[-1]
        return jnp.zeros((*value.shape[:-2], d * (d + 1) // 2), value.dtype)

    def move(self, value: Array, delta: Array) -> Array:
        rows, columns = np.tril_indices(value.shape[-1])
        change = self.constrain(jnp.zeros_like(value).at[..., rows, columns].set(delta))
        lower = linalg.cholesky(value)
        return linalg.symmetric(lower @ change @ lower.mT)


real = Range()
"""Any finite number."""

positive = Range(0)
"""A number above zero."""

unit_interval = Range(0, 1)
"""A number strictly between zero and one."""

counts = Range(0, closed=True, whole=True)
"""A whole number, zero or more."""

nonnegative = Range(0, closed=True)
probability = Range(0, 1, closed=True)
simplex = Simplex()
positive_definite = PositiveDefinite()
