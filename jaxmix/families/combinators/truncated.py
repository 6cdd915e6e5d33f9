"""Rows that were recorded only inside a window."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import Tree, is_traced, take
from jaxmix.families.abilities import checking, starting
from jaxmix.families.base import Family, UndefinedError, check_family
from jaxmix.families.cdf import each_tails, has_cdf, invert, log_mass, tails_anywhere
from jaxmix.families.combinators.fixed import Fixed
from jaxmix.families.combinators.heterogeneous import Heterogeneous
from jaxmix.families.constant.point_mass import PointMass
from jaxmix.families.constant.uniform import Uniform
from jaxmix.families.newton import ByNewton
from jaxmix.supports import Range

_CELLS = 2**15  # in the sum that gives a discrete family's moments


class Truncated(ByNewton):
    """A univariate family whose rows were recorded only if low ≤ x ≤ high.

    Each component is g(x) / P, where P is its mass in the window. The parameters are those of the
    untruncated components, but the weights are shares of the *recorded* rows; in the population
    the shares are in proportion to w / P. Samples, moments and the cdf describe recorded rows.

    The window passes through `Fixed` and `Heterogeneous` to the families inside them.

    Args:
        family: A family with a cdf, whose components share no parameter.
        low: The least value that is recorded. A zero-truncated count has `low=1`.
        high: The greatest.

    Example:
        >>> mixture = jm.Mixture.create(jm.Truncated(jm.Normal(), low=0), [1], mean=[0], sd=[1])
        >>> np.exp(jm.log_prob(mixture, [-1.0, 0.0])).round(3).tolist()
        [0.0, 0.798]
    """

    low: float = -math.inf
    high: float = math.inf

    def __new__(cls, family: Any = None, low: Any = -math.inf, high: Any = math.inf) -> Any:
        """Combinators stay outermost, and a family with no parameters is cut down directly."""
        if isinstance(family, Heterogeneous):
            return Heterogeneous(*(cls(part, low, high) for part in family.families))
        if isinstance(family, Fixed):
            return Fixed(cls(family.family, low, high), **family.values)
        if isinstance(family, Uniform | PointMass):
            window = _window(family, *_checked(low, high))
            return Uniform(window.low, window.high) if isinstance(family, Uniform) else family
        return super().__new__(cls)

    def __post_init__(self) -> None:
        check_family(self.family)
        low, high = _checked(self.low, self.high)
        self._set(low=low, high=high)
        _window(self.family, low, high)

    def __repr__(self) -> str:
        return f"Truncated({self.family}, low={self.low}, high={self.high})"

    @property
    def domain(self) -> Range:  # type: ignore[override]
        return _window(self.family, self.low, self.high)

    def contains(self, x: Any) -> Any:
        return checking.contains(self.family, x) & (x >= self.low) & (x <= self.high)

    def atoms(self, x: Array) -> Array:
        return checking.atoms.default(self, x)

    def placeholder(self, x: Array) -> Array:
        return checking.placeholder.default(self, x)

    def each_tails(self, params: Tree, x: Array) -> tuple[Array, Array]:
        return each_tails.default(self, params, x)

    def requirement(self) -> str:
        return (
            f"{checking.requirement(self.family)}, in the window from {self.low:g} to {self.high:g}"
        )

    def log_prob(self, params: Tree, x: Array) -> Array:
        """The log of g(x) / P."""
        total = self._log_total(params, x.dtype)
        return jnp.where(total > -math.inf, self.family.log_prob(params, x) - total, -math.inf)

    def log_tails(self, params: Tree, x: Array) -> tuple[Array, Array]:
        """The masses on either side of x, over P."""
        window = self._bounds(x.dtype)
        x = jnp.floor(x) if self.discrete else x
        before, past = x <= window[0], x >= window[1]
        x = jnp.where(before | past, self.placeholder(x), x)
        low, high = jnp.broadcast_to(window, (2, len(x)))
        bounds = jnp.hstack([jnp.stack([low, x]), jnp.stack([x, high]), window])
        masses = log_mass(self.family, params, bounds)
        lower, upper = jnp.minimum(masses[:-1] - masses[-1], 0).reshape(2, -1)
        return (
            jnp.where(before, -math.inf, jnp.where(past, 0, lower)),
            jnp.where(past, -math.inf, jnp.where(before, 0, upper)),
        )

    def sample(self, key: Array, params: Tree, labels: Array) -> Array:
        """By the inverse cdf, which is as fast for a window far in a tail as for any other."""
        dtype = jax.tree.leaves(params)[0].dtype
        odds = jax.random.logistic(key, (len(labels), 1), dtype)
        return jax.vmap(self._quantiles)(take(params, labels), odds)[:, 0]

    def moments(self, params: Tree) -> tuple[Array, Array]:
        """By a sum over the window. One that is infinite stays so, unless both ends are cut."""
        points, masses = jax.vmap(self._cells if self.discrete else self._nodes)(params)
        mean = (masses * points).sum(1)
        variance = (masses * (points - mean[:, None]) ** 2).sum(1)
        if math.isfinite(self.domain.high - self.domain.low):
            return mean, variance
        whole = self.family.moments(params)
        return (
            jnp.where(jnp.isfinite(whole[0]), mean, whole[0]),
            jnp.where(jnp.isfinite(whole[1]), variance, whole[1]),
        )

    def _bounds(self, dtype: Any) -> Array:
        """The window as one interval (lower, upper], in a block (2, 1)."""
        return jnp.asarray([[self.domain.low - self.discrete], [self.domain.high]], dtype)

    def _log_total(self, params: Tree, dtype: Any) -> Array:
        """The log of P, (1,). A window that cuts only one side is a single tail."""
        window = self._bounds(dtype)
        cuts = self.low > self.family.domain.low, self.high < self.family.domain.high
        if all(cuts):
            return log_mass(self.family, params, window)
        if cuts[0]:
            return self.family.log_tails(params, window[0])[1]
        return self.family.log_tails(params, window[1])[0] if cuts[1] else jnp.zeros(1, dtype)

    def _quantiles(self, params: Tree, odds: Array) -> Array:
        """One component's quantiles, at levels that are given by their log-odds."""
        window = self._bounds(odds.dtype)
        inner = self.placeholder(window[0])

        def tails(x: Array) -> tuple[Array, Array]:
            return self.family.log_tails(params, x)

        total = self._log_total(params, odds.dtype)
        below, above = tails_anywhere(tails, window[:, 0], inner)
        below = jnp.logaddexp(below[0], total + jax.nn.log_sigmoid(odds))
        above = jnp.logaddexp(above[1], total + jax.nn.log_sigmoid(-odds))
        return jnp.clip(invert(tails, below, above), self.domain.low, self.domain.high)

    def _nodes(self, params: Tree) -> tuple[Array, Array]:
        """Points and masses that integrate the quantile function, by the tanh-sinh rule."""
        dtype = jax.tree.leaves(params)[0].dtype
        t = np.linspace(-1, 1, 193) * np.arcsinh((70 if dtype == jnp.float32 else 600) / np.pi)
        odds = np.pi * np.sinh(t)
        masses = np.cosh(t) / np.cosh(odds / 2) ** 2
        masses = jnp.asarray(masses / masses.sum(), dtype)
        return self._quantiles(params, jnp.asarray(odds, dtype)), masses

    def _cells(self, params: Tree) -> tuple[Array, Array]:
        """The whole numbers that hold the mass. Of very many, the later ones are grouped."""
        dtype = jax.tree.leaves(params)[0].dtype
        first, last = self._quantiles(jax.lax.stop_gradient(params), jnp.asarray([-45, 45], dtype))
        j = jnp.arange(_CELLS + 1, dtype=dtype)
        spare = jnp.maximum(last - first + 1 - _CELLS, 0)
        edges = j + 2 * jnp.round(spare / 2 * (j / _CELLS) ** 4)  # so every cell has a middle
        width = jnp.diff(edges)
        middle = first + edges[:-1] + (width - 1) / 2
        masses = self.family.log_prob(params, jnp.minimum(middle, last)) + jnp.log(width)
        return middle, jax.nn.softmax(masses, where=middle <= last)


def _checked(low: Any, high: Any) -> tuple[float, float]:
    for name, bound in (("low", low), ("high", high)):
        concrete = isinstance(bound, numbers.Real) or getattr(bound, "shape", None) == ()
        if is_traced(bound) or not concrete:
            raise TypeError(f"{name} must be one concrete number, infinite if need be: {bound!r}")
    if not low < high:
        raise ValueError(f"low must be below high; got {low} and {high}")
    return float(low), float(high)


def _window(family: Family, low: float, high: float) -> Range:
    """The part of a family's domain between two bounds, if the family can be truncated to it."""
    if starting.n_added(family):
        raise UndefinedError("put WithNoise around Truncated, and not inside it")
    if family.row_ndim:
        raise UndefinedError(f"Truncated needs a univariate family, not {family}")
    if not has_cdf(family):
        raise family.lacks("cdf, so it cannot be Truncated")
    if family.tied:
        raise UndefinedError(
            f"Truncated cannot fit {family}, whose components share {family.tied[0]}"
        )
    domain = family.domain
    first, last = max(low, domain.low), min(high, domain.high)
    if domain.whole:
        first, last = float(np.ceil(first)), float(np.floor(last))
    if first > last or (first == last and not family.discrete):
        raise ValueError(f"the window from {low:g} to {high:g} is outside the support of {family}")
    return Range(first, last, closed=True, whole=domain.whole)
