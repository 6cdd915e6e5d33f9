"""Kernels of matrix products, for log-densities that are linear in features of the cells."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import Tree, eps
from jaxmix.families.abilities.tuning import Kernel

# Stands for a slope of -inf, since 0 × -inf is NaN. Its features are whole numbers, so it adds
# exactly nothing to a sum or else dwarfs it.
_IMPOSSIBLE = -(2.0**100)


class Linear(NamedTuple):
    """For column j, log gₖ(x) = slopesₖⱼ · features(x) + offsetₖⱼ + base(x).

    Attributes:
        features: Maps a block to arrays (d, ..., B). Their weighted sums are the statistics.
        slopes: Arrays (K, d, ...) to match. Only those of counts may be -inf.
        offset: The terms (K, d) that do not depend on x.
        base: Maps a block to the terms (d, B) that do not depend on the component.
    """

    features: Callable[[Array], Tree]
    slopes: Tree
    offset: Array | None = None
    base: Callable[[Array], Array] | None = None


def product_kernel(form: Linear) -> Kernel:
    """The kernel for complete rows."""
    constant = 0 if form.offset is None else form.offset.sum(1, keepdims=True)

    def log_prob(x: Array) -> Array:
        total = _project(form.slopes, form.features(x)) + constant
        return total if form.base is None else total + form.base(x).sum(0, keepdims=True)

    return Kernel(log_prob, lambda x, resp: _add_up(form.features(x), resp))


def masked_kernel(form: Linear) -> Kernel:
    """The kernel for rows with NaN. Its statistics come with each column's own count (K, d)."""

    def seen(fn: Callable[[Array], Tree], x: Array) -> Tree:
        absent = jnp.isnan(x)

        def masked(a: Array) -> Array:
            return jnp.where(jnp.expand_dims(absent, tuple(range(1, a.ndim - 1))), 0, a)

        return jax.tree.map(masked, fn(jnp.where(absent, 0, x)))

    def log_prob(x: Array) -> Array:
        total = _project(form.slopes, seen(form.features, x))
        if form.offset is not None:
            total += form.offset @ seen(jnp.ones_like, x)
        return total if form.base is None else total + seen(form.base, x).sum(0, keepdims=True)

    def statistics(x: Array, resp: Array) -> Tree:
        return _add_up((seen(form.features, x), seen(jnp.ones_like, x)), resp)

    return Kernel(log_prob, statistics)


def keeps_digits(sizes: Array, d: int) -> Array:
    """Whether log-densities of d columns keep 60% of their digits when terms (K, ...) cancel.

    Rounding errors add in quadrature, and each column's own share of the result is about 1.
    """
    return jnp.all((sizes**2).sum(1) < d * eps(sizes) ** -0.8)


def _project(slopes: Tree, features: Tree) -> Array:
    def product(slope: Array, feature: Array) -> Array:
        slope = jnp.where(jnp.isneginf(slope), _IMPOSSIBLE, slope)
        return slope.reshape(len(slope), -1) @ feature.reshape(-1, feature.shape[-1])

    total = jax.tree.reduce(jnp.add, jax.tree.map(product, slopes, features))
    return jnp.where(total < _IMPOSSIBLE / 2, -jnp.inf, total)


def _add_up(features: Tree, resp: Array) -> Tree:
    return jax.tree.map(lambda a: jnp.tensordot(resp, a, (1, a.ndim - 1)), features)
