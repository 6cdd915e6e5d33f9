"""A whole mixture as one vector of unconstrained numbers."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmix.core.arrays import Tree
from jaxmix.families.abilities import conditioning, freedom
from jaxmix.families.regression.names import placed_family
from jaxmix.mixture import Mixture
from jaxmix.supports import simplex


def flatten(tree: Tree) -> Array:
    """The leaves of a pytree, end to end."""
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


def unconstrain(mixture: Mixture) -> Array:
    """Global coordinates. They respect each parameter's support, but not ties between them."""
    params = conditioning.shear(mixture.family, mixture.params, 1)
    return flatten(_by_support(mixture, "unconstrain", (mixture.weights, params)))


def constrain(like: Mixture, free: Array) -> Mixture:
    """The inverse of `unconstrain`, in the shapes of `like`."""
    unravel = ravel_pytree((like.weights, like.params))[1]
    weights, params = _by_support(like, "constrain", unravel(free))
    return like.replace(weights=weights, params=conditioning.shear(like.family, params, -1))


def reach(mixture: Mixture) -> np.ndarray:
    """How far one extrapolation may take each global coordinate."""
    supports = jax.tree.leaves((simplex, mixture.family.supports))
    sizes = [leaf.size for leaf in jax.tree.leaves((mixture.weights, mixture.params))]
    return np.repeat([support.reach for support in supports], sizes).astype(mixture.weights.dtype)


def chart(mixture: Mixture) -> tuple[Array, Callable[[Array], Mixture]]:
    """Local coordinates that obey every constraint of the family.

    Returns:
        The vector of zeros that stands for `mixture`, and the map from such vectors to mixtures.
        Coordinates of fixed values and of values on a boundary have no effect.
    """
    family, weights = placed_family(mixture), mixture.weights
    origin, unravel = ravel_pytree(
        (simplex.tangent(weights), freedom.tangent(family, mixture.params))
    )

    def at(delta: Array) -> Mixture:
        of_weights, of_params = unravel(delta)
        fixed = freedom.fixed_weights(family, len(weights))
        moved = share_out(weights, fixed, lambda w: simplex.move(w, of_weights))
        return mixture.replace(
            weights=moved, params=freedom.move(family, mixture.params, of_params)
        )

    return origin, at


def refuse_too_many(mixture: Mixture, most: int, caller: str, remedy: str) -> None:
    """Raise `ValueError` if the chart is too large for a caller that holds its whole Hessian."""
    size = jax.eval_shape(lambda own: chart(own)[0], mixture).size
    if size > most:
        raise ValueError(
            f"{caller} holds a matrix of all pairs of parameters, so it takes at most {most:,}, "
            f"and this mixture has {size:,}: {remedy}"
        )


def share_out(
    amounts: Array, fixed: Array | None, change: Callable[[Array], Array] = lambda a: a
) -> Array:
    """Weights in proportion to `change(amounts)` (K,), apart from the entries set in `fixed`."""
    if fixed is None:
        amounts = change(amounts)
        return amounts / amounts.sum()
    fixed = jnp.asarray(fixed.astype(amounts.dtype))
    free = jnp.isnan(fixed)
    amounts = jnp.where(free, amounts, 0)
    amounts = change(jnp.where(amounts.sum() > 0, amounts, free | ~free.any()))
    fixed = jnp.where(free, 0, fixed)
    return jnp.where(free, amounts / amounts.sum() * (1 - fixed.sum()), fixed)


def _by_support(mixture: Mixture, method: str, tree: Tree) -> Tree:
    supports = (simplex, mixture.family.supports)
    return jax.tree.map(lambda support, leaf: getattr(support, method)(leaf), supports, tree)
