"""All the probability on one known point."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import Tree
from jaxmix.families.constant.base import Constant, Point, like_block
from jaxmix.supports import Range


class PointMass(Constant):
    """An atom. It has no parameters; use it in `Heterogeneous`, as for zero inflation.

    Beside a count family it shares its point with that family. Beside a density, a row on the
    point belongs to the atom alone.

    Args:
        at: The point: one number, or one for each column.

    Example:
        >>> family = jm.Heterogeneous(jm.PointMass(0), jm.Normal())
        >>> mixture = jm.Mixture.create(family, [0.9, 0.1], params=[{}, {"mean": [0], "sd": [1]}])
        >>> jm.responsibilities(mixture, [0.0, 0.1]).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """

    at: Point

    @property
    def discrete(self) -> bool:
        return True

    @property
    def domain(self) -> Range:  # type: ignore[override]
        return Range(float(np.min(self.at)), float(np.max(self.at)), closed=True)

    def cell_log_prob(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def cell_contains(self, x: Any) -> Any:
        return x == like_block(self.at, x)

    def cell_moments(self) -> tuple[Any, Any]:
        return self.at, np.zeros_like(self.at)

    def requirement(self) -> str:
        return f"each row must be {self.at}"

    def log_tails(self, params: Tree, x: Array) -> tuple[Array, Array]:
        reached, certain = x >= like_block(self.at, x), jnp.zeros_like(x)
        return jnp.where(reached, certain, -jnp.inf), jnp.where(reached, -jnp.inf, certain)

    def sample(self, key: Array, params: Tree, labels: Array) -> Array:
        return jnp.broadcast_to(np.asarray(self.at), (len(labels), *np.shape(self.at)))
