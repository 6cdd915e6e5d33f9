"""What follows from a family's cdf: the mass of an interval, and the point with a given tail."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core.arrays import Tree, choose, eps, safe_log, take
from jaxmix.families.abilities import checking
from jaxmix.families.abilities.checking import substitute
from jaxmix.families.base import Family
from jaxmix.families.wrapper import ability
from jaxmix.numerics.tails import log_complement


@ability
def each_tails(family: Family, params: Tree, x: Array) -> tuple[Array, Array]:
    """`log_tails` (K, B) of every component."""
    if not jax.tree.leaves(params):
        return take(family.log_tails(params, x), None)
    return jax.vmap(family.log_tails, (0, None))(params, x)


@ability
def support_ends(family: Family) -> tuple[Any, Any]:
    """The quantiles at 0 and 1. As in SciPy, the first is one less for a discrete family."""
    return family.domain.low - family.discrete, family.domain.high


def has_cdf(family: Family) -> bool:
    """Whether the family, or the one that it wraps, defines `log_tails`."""
    return getattr(family.log_tails, "__func__", None) is not Family.log_tails


def tails_anywhere(tails: Callable[[Array], Tree], x: Array, stand_in: Any) -> tuple[Array, Array]:
    """Extend `tails` to infinite x, where it is shown `stand_in` instead."""
    lower, upper = tails(jnp.where(jnp.isinf(x), stand_in, x))
    x = jnp.broadcast_to(x, lower.shape)
    return (
        jnp.where(x == -math.inf, -math.inf, jnp.where(x == math.inf, 0, lower)),
        jnp.where(x == math.inf, -math.inf, jnp.where(x == -math.inf, 0, upper)),
    )


def extremes(family: Family, bounds: Array) -> tuple[Array, Array]:
    """The least and greatest values (B,) of the domain that lie in each interval (2, B)."""
    lower, upper = bounds
    if family.domain.whole:
        lower, upper = jnp.floor(lower) + (lower < upper), jnp.floor(upper)
    return jnp.maximum(lower, family.domain.low), jnp.minimum(upper, family.domain.high)


def point_in(family: Family, bounds: Array, share: float = 0.5) -> Array:
    """A value (B,) this far across each interval, or at its one finite end. It may be infinite."""
    first, last = extremes(family, bounds)
    first = jnp.where(jnp.isinf(first), last, first)
    last = jnp.where(jnp.isinf(last), first, last)
    point = jnp.where(first < last, first + share * (last - first), first)
    return point.round() if family.domain.whole else point


@jax.jit
def log_mass(family: Family, params: Tree, bounds: Array) -> Array:
    """One component's log P(lower < X ≤ upper), (B,); its log-density where the two are equal.

    It is a difference of the two smaller tails, so it does not underflow. Across a narrow interval
    that difference cancels, and a four-point rule on the density takes over.
    """
    point = point_in(family, bounds)
    point = substitute(
        family, point, checking.contains(family, point)
    )  # stands in where nothing is needed

    def tails(x: Array) -> Tree:
        return tuple(tail.reshape(x.shape) for tail in family.log_tails(params, x.ravel()))

    below, above = tails_anywhere(tails, bounds, point[None])
    left = below[1] < above[0]
    whole, outer = jnp.where(left, below[1], above[0]), jnp.where(left, below[0], above[1])
    gap = jnp.where(outer > -math.inf, whole - outer, math.inf)
    by_tails = jnp.where(gap > 0, whole + log_complement(-jnp.where(gap > 0, gap, 1)), -math.inf)

    nodes, weights, exact = _rule(family, bounds)
    inside = checking.contains(family, nodes.ravel()).reshape(nodes.shape)
    heights = family.log_prob(params, jnp.where(inside, nodes, point[None]).ravel())
    heights = heights.reshape(nodes.shape)
    peak = lax.stop_gradient(heights.max(0))
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    by_rule = peak + safe_log((weights * jnp.exp(heights - peak[None])).sum(0))
    small = eps(gap) ** (1 / 7)  # where the errors of the two ways are about equal
    smooth = peak - heights.min(0) < small
    # Four probabilities say little about those between them, so counts get the rule later.
    narrow = (smooth & (gap < (small**2 if family.discrete else small))) | (gap <= 0)
    return jnp.where((exact | narrow) & inside.all(0), by_rule, by_tails)


def _rule(family: Family, bounds: Array) -> tuple[Array, Array, Array]:
    """Nodes and weights (4, B) that total a smooth density, and where (B,) they are exact."""
    first, last = extremes(family, bounds)
    single = bounds[0] == bounds[1]
    finite = jnp.isfinite(last - first)
    width = jnp.where(finite, last - first, 0)
    if not family.domain.whole:
        nodes, weights = (a[:, None].astype(width.dtype) / 2 for a in _GAUSS)
        nodes = first[None] + (nodes + 0.5) * width[None]
        return nodes, weights * jnp.where(single, 1, width)[None], single
    # Both ends and the middle two, weighted to sum a cubic: Simpson's rule on whole numbers.
    n, middle, offset = width + 1, jnp.floor(width / 2), width % 2 / 4
    end = n * ((n * n - 1) / 12 - offset) / jnp.maximum(width * width / 2 - 2 * offset, 1)
    nodes = jnp.stack([first, first + middle, last - middle, last])
    return nodes, jnp.stack([end, n / 2 - end, n / 2 - end, end]), finite & (n <= 4) & (n >= 1)


_GAUSS = (
    np.array([-0.8611363115940526, -0.3399810435848563, 0.3399810435848563, 0.8611363115940526]),
    np.array([0.3478548451374538, 0.6521451548625461, 0.6521451548625461, 0.3478548451374538]),
)


def invert(tails: Callable[[Array], Tree], below: Array, above: Array) -> Array:
    """The least x whose log-tails reach these two, of which the smaller is used.

    Bisection over the floats themselves needs no bracket, takes one step for each bit, and lands
    exactly on a jump. Derivatives come from the implicit function theorem.
    """

    def excess(x: Array) -> Array:
        lower, upper = tails(x)
        return jnp.where(below < above, lower - below, above - upper)

    def divide(linear: Callable[[Array], Array], y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        return y * jnp.where(slope > 0, 1 / jnp.where(slope > 0, slope, 1), 0)

    return lax.custom_root(excess, jnp.zeros_like(below), _bisect, divide)


def _bisect(excess: Callable[[Array], Array], like: Array) -> Array:
    info = jnp.finfo(like.dtype)
    top = np.asarray(info.max).view(f"int{info.bits}")

    def as_float(rank: Array) -> Array:
        size = lax.bitcast_convert_type(abs(rank), like.dtype)
        return jnp.where(size < info.tiny, 0, jnp.where(rank < 0, -size, size))

    def halve(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, undefined = state
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        value = excess(as_float(middle))
        reached = jnp.where(jnp.isnan(value), middle > 0, value >= 0)  # overflow, far in a tail
        below, above = (low, middle, jnp.isnan(value)), (middle, high, undefined)
        return choose(reached, below, above)

    high = jnp.full(like.shape, top)
    _, high, undefined = lax.fori_loop(0, info.bits, halve, (-high, high, high < 0))
    x = as_float(high)
    return jnp.where(undefined, math.nan, jnp.where(abs(x) == info.max, x * math.inf, x))
