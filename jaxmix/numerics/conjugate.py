"""Conjugate gradients that own up to failure, as `jax.scipy.sparse.linalg.cg` does not."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxmix.core.arrays import Tree, eps

_MOST_STEPS = 2000


def conjugate_gradients(product: Callable[[Array], Array], b: Array, scale: Array) -> Array:
    """A⁻¹ b, given products with A and about the inverse of its diagonal; 0 leaves an entry out.

    The result is NaN if the steps run out, or one of them shows that A is not positive definite.
    """
    unit = abs(b * jnp.sqrt(scale)).max()  # so that no square leaves the float type's range
    b = b / jnp.where(unit > 0, unit, 1)
    start = b @ (scale * b)
    goal = eps(b) ** 1.4 * start

    def step(state: Tree) -> Tree:
        count, x, residual, direction, size = state
        image = product(direction)
        bend = direction @ image
        length = jnp.where(bend > 0, size / bend, jnp.nan)
        residual = residual - length * image
        new = residual @ (scale * residual)
        turned = scale * residual + new / size * direction
        return count + 1, x + length * direction, residual, turned, new

    state = jnp.zeros((), jnp.int32), jnp.zeros_like(b), b, scale * b, start
    _, x, _, _, size = lax.while_loop(lambda s: (s[4] > goal) & (s[0] < _MOST_STEPS), step, state)
    return jnp.where(size <= goal, x * unit, jnp.nan)
