"""Tuned sweeps for one family over many columns.

Each computes what the family's `log_prob` and `statistics` define, as matrix products shared by
all components. Kernels are always accurate; shortcuts say when they were. Families are looked up
by their exact type, since a subclass may have another density.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmix.core.arrays import Tree, eps, ratio, safe_log
from jaxmix.families.abilities.tuning import Kernel, Shortcut
from jaxmix.families.base import Family
from jaxmix.families.discrete.bernoulli import Bernoulli
from jaxmix.families.discrete.binomial import Binomial
from jaxmix.families.discrete.categorical import Categorical
from jaxmix.families.discrete.counting import log_failure
from jaxmix.families.discrete.geometric import Geometric
from jaxmix.families.discrete.poisson import Poisson
from jaxmix.families.gaussian import kernels
from jaxmix.families.gaussian.normal import Normal
from jaxmix.families.gaussian.shortcut import expanded, nearest_if_strained
from jaxmix.families.incomplete.missing import SkipMissing
from jaxmix.families.linear import Linear, keeps_digits, masked_kernel, product_kernel
from jaxmix.families.params import Params
from jaxmix.numerics.special import LOG_2PI

# A form, and the `finish` of its shortcut, which takes each column's count (K, d) or (K, 1).
Fast = tuple[Linear, Callable[[Tree, Array], tuple[Tree, Array]]]

_ULPS = 16  # the rounding error of a sum over all the rows


def kernel(family: Family, params: Tree) -> Kernel | None:
    """The accurate kernel for parameters (K, d, ...), if the family has a tuned one."""
    if type(family) is Normal:
        return kernels.centred(params.mean, params.sd**2)
    inner, masked = _unwrapped(family)
    if type(inner) not in _ACCURATE:
        return None
    return (masked_kernel if masked else product_kernel)(_ACCURATE[type(inner)](inner, params))


def shortcut(family: Family, params: Tree, weights: Array) -> Shortcut | None:
    """The fast kernel for parameters (K, d, ...), if the family has one."""
    if type(family) is Normal:
        return expanded(params.mean, params.sd**2, weights)
    inner, masked = _unwrapped(family)
    if type(inner) not in _FAST:
        return None
    form, finish = _FAST[type(inner)](inner, params, weights)
    if not masked:
        return Shortcut(product_kernel(form), lambda raw, count: finish(raw, count[:, None]))

    def finish_masked(raw: Tree, count: Array) -> tuple[Tree, Array]:
        stats, trusted = finish(*raw)
        return (stats, raw[1]), trusted

    return Shortcut(masked_kernel(form), finish_masked)


def row_keys(family: Family, params: Tree, weights: Any, x: Any) -> Any:
    """The keys that `shortcut` would have NumPy rows sorted by, if any."""
    if type(family) is not Normal:
        return None
    return nearest_if_strained(params.mean, params.sd**2, weights, x)


def _unwrapped(family: Family) -> tuple[Family, bool]:
    return (family.family, True) if type(family) is SkipMissing else (family, False)


def _bernoulli(family: Bernoulli, params: Params) -> Linear:
    return Linear(lambda x: (x, 1 - x), (safe_log(params.p), log_failure(params.p)))


def _categorical(family: Categorical, params: Params) -> Linear:
    return Linear(jax.vmap(family.embed), safe_log(params.probs))


def _geometric(family: Geometric, params: Params) -> Linear:
    return Linear(lambda x: x - 1, log_failure(params.p), jnp.log(params.p))


def _log_odds(family: Binomial, params: Params, weights: Array) -> Fast:
    """One product each way, with the failures found by subtraction. It cannot express p = 1."""
    m, failure = family.m, log_failure(params.p)

    def log_choose(x: Array) -> Array:
        return lax.lgamma(jnp.full((), m + 1, x.dtype)) - lax.lgamma(x + 1) - lax.lgamma(m - x + 1)

    def finish(successes: Array, count: Array) -> tuple[Tree, Array]:
        # Fewer failures than this are rounding, which must neither jitter nor make p exactly 1.
        failures = jnp.maximum(m * count - successes, _ULPS * eps(count) * m * count)
        sizes = m * (jnp.log(jnp.full((), m, count.dtype)) - failure)
        return (successes, failures), keeps_digits(sizes, sizes.shape[1])

    slopes = safe_log(params.p) - failure
    return Linear(lambda x: x, slopes, m * failure, log_choose if m > 1 else None), finish


def _poisson(family: Poisson, params: Params, weights: Array) -> Fast:
    """The plain formula, x log λ - λ - log x!."""

    def finish(total: Array, count: Array) -> tuple[Tree, Array]:
        largest = jnp.maximum(params.rate, ratio(total, jnp.broadcast_to(count, total.shape)))
        return total, keeps_digits(largest * jnp.log1p(largest), total.shape[1])

    form = Linear(lambda x: x, safe_log(params.rate), -params.rate, lambda x: -lax.lgamma(x + 1))
    return form, finish


def _normal(family: Normal, params: Params, weights: Array) -> Fast:
    """For rows with NaN: the square expanded about the mean of the whole mixture."""
    origin = weights @ params.mean
    offset, precision = params.mean - origin[None], params.sd**-2

    def features(x: Array) -> Tree:
        return x - origin[:, None], (x - origin[:, None]) ** 2

    def finish(raw: Tree, count: Array) -> tuple[Tree, Array]:
        mean, square = ratio(raw[0], count), ratio(raw[1], count)
        after = jnp.where(square > mean**2, square / (square - mean**2), jnp.inf)
        sizes = jnp.maximum(offset**2 * precision, jnp.where(count > 0, after, 0))
        first = raw[0] - count * offset
        stats = first, raw[1] - offset * (raw[0] + first)
        return stats, keeps_digits(jnp.where(weights[:, None] > 0, sizes, 0), 1)

    constant = -jnp.log(params.sd) - (offset**2 * precision + LOG_2PI) / 2
    return Linear(features, (offset * precision, -precision / 2), constant), finish


_ACCURATE: dict[type, Callable[[Any, Params], Linear]] = {
    Bernoulli: _bernoulli,
    Categorical: _categorical,
    Geometric: _geometric,
}
_FAST: dict[type, Callable[[Any, Params, Array], Fast]] = {
    Bernoulli: _log_odds,
    Binomial: _log_odds,
    Normal: _normal,
    Poisson: _poisson,
}
