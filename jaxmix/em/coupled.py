"""The M-step where Q is not `separable`: one Newton step on the weights and parameters together.

Q is Σᵢ Σₖ γᵢₖ (log gₖ(xᵢ) + `log_weights`). The family's statistics must be the `Derivatives` of
the first term, so only the second is differentiated here. The step is taken in the mixture's chart,
so ties and held values need no care. It always points uphill but may overshoot. The loop shortens
it if the likelihood falls.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmix.core.arrays import Tree, eps
from jaxmix.distribution.coordinates import chart, reach, unconstrain
from jaxmix.families.abilities import tuning, updating
from jaxmix.families.abilities.tuning import Kernel
from jaxmix.families.abilities.updating import Update
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.newton import Derivatives
from jaxmix.families.params import Params
from jaxmix.mixture import Mixture
from jaxmix.numerics import linalg


class Sums(NamedTuple):
    """The family's own statistics, and the derivatives of the weights' term in the chart."""

    own: Tree
    gradient: Array  # (P,)
    hessian: Array  # (P, P)


def extended(mixture: Mixture, kernel: Kernel) -> Kernel:
    """The kernel with `Sums` for its statistics, if the family needs them."""
    if updating.separable(mixture.family):
        return kernel

    def statistics(x: Array, resp: Array) -> Sums:
        def q(other: Mixture) -> Array:
            log_weights = tuning.log_weights(other.family, other.params, other.weights, x)
            return (resp * jnp.where(resp > 0, log_weights, 0)).sum()

        return Sums(kernel.statistics(x, resp), *_derivatives(q, mixture))

    return Kernel(kernel.log_prob, statistics)


def maximise(
    mixture: Mixture, sums: Sums, count: Array, floor: Floor | None
) -> tuple[Mixture, Update]:
    """The step. The family's own update, with every value held, then applies its floors."""
    family, (origin, at) = mixture.family, chart(mixture)
    if origin.size:
        rest = _derivatives(functools.partial(_gain, mixture, sums.own), mixture)
        strain = jax.jacfwd(lambda delta: unconstrain(at(delta)) / (reach(mixture) / 2))(origin)
        mixture = at(_newton_step(sums.gradient + rest[0], sums.hessian + rest[1], strain))
    held = jax.tree.map(lambda a: jnp.ones(a.shape, bool), mixture.params)
    update = updating.maximise(family, mixture.params, sums.own, count, held, floor)
    return mixture.replace(params=update.params), update


def _gain(old: Mixture, stats: Tree, new: Mixture) -> Array:
    """The rest of Q at `new`, to second order and up to a constant. It includes any prior."""
    steps = jax.tree.map(
        lambda support, a, b: support.unconstrain(a) - support.unconstrain(b),
        *(old.family.supports, new.params, old.params),
    )
    parts = filter(jax.tree.leaves, jax.tree.leaves(steps, lambda node: isinstance(node, Params)))
    derivatives = jax.tree.leaves(stats, lambda node: isinstance(node, Derivatives))
    total = jnp.asarray(updating.log_prior(new.family, new.params, new.weights), new.weights.dtype)
    for part, (gradient, hessian, _) in zip(parts, derivatives, strict=True):
        step = jax.vmap(lambda own: ravel_pytree(own)[0])(part)
        step = jnp.where(jnp.isnan(step), 0, step)  # a value on its boundary stays there
        total += (step * (gradient + (hessian @ step[..., None])[..., 0] / 2)).sum()
    return total


def _derivatives(fn: Callable[[Mixture], Array], mixture: Mixture) -> tuple[Array, Array]:
    origin, at = chart(mixture)
    slope = jax.grad(lambda delta: fn(at(delta)))
    gradient, along = jax.linearize(slope, origin)
    return gradient, jax.vmap(along)(jnp.eye(len(origin), dtype=origin.dtype))


def _newton_step(gradient: Array, hessian: Array, strain: Array) -> Array:
    """Solve -H step = g, with each direction in which Q curves up turned over.

    No entry of `strain @ step` may exceed 1. Each coordinate is first damped by its own gradient,
    which vanishes at the maximum, so that a small component on the move holds back no other.
    """
    strain = jnp.nan_to_num(strain, posinf=0, neginf=0)
    damping = linalg.from_diagonal(abs(gradient) * abs(strain).max(0))
    size = abs(linalg.diagonal(hessian)) + linalg.diagonal(damping)
    scale = jnp.where(size == 0, 0, jax.lax.rsqrt(size))  # zero for a held value, or a spare
    scaled = scale[:, None] * (damping - linalg.symmetric(hessian)) * scale[None]
    bends, directions = jnp.linalg.eigh(scaled)
    along = (scale * gradient) @ directions / jnp.maximum(abs(bends), eps(size) ** 0.5)
    step = scale * (directions @ along)
    return step / jnp.maximum(1, abs(strain @ step).max())
