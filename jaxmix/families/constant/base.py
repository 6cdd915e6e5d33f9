"""What the families with no parameters share."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import Tree
from jaxmix.families.abilities.updating import Update
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.base import Columns, Family
from jaxmix.families.params import Params

Point = float | tuple[float, ...]


class Constant(Family):
    """A distribution with nothing to fit, whose columns are independent.

    Every field is a point: one number for all columns, or a tuple with one for each.
    """

    supports = Params()
    exchangeable = False

    def __post_init__(self) -> None:
        try:
            points = np.broadcast_arrays(*(np.asarray(a, np.float64) for a in vars(self).values()))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{self} needs concrete numbers, or vectors of one length") from error
        for name, point in zip(list(vars(self)), points, strict=True):
            if point.ndim > 1 or not point.size or not np.isfinite(point).all():
                raise ValueError(f"{name} must be a finite number or a vector of them, not {point}")
            self._set(**{name: tuple(point.tolist()) if point.ndim else float(point)})

    def cell_log_prob(self, x: Array) -> Array:
        """The log-density of each cell inside the support."""
        raise NotImplementedError

    def cell_contains(self, x: Any) -> Any:
        """Whether each cell is inside the support."""
        raise NotImplementedError

    def cell_moments(self) -> tuple[Any, Any]:
        """The mean and variance of each column."""
        raise NotImplementedError

    @property
    def row_ndim(self) -> int | None:  # type: ignore[override]
        return None if self.width(None) is None else 1

    def width(self, params: Tree) -> int | None:
        point = next(iter(vars(self).values()))
        return len(point) if isinstance(point, tuple) else None

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if self.row_ndim and shape != (self.width(None),):
            raise ValueError(f"{self} has {self.width(None)} columns, but x has {shape[0]}")

    def widened(self, d: int) -> Family:
        return self._on_columns(d, range(d))

    def log_prob(self, params: Tree, x: Array) -> Array:
        return jnp.atleast_2d(self.cell_log_prob(x)).sum(0)

    def contains(self, x: Any) -> Any:
        return self.cell_contains(x).reshape(-1, x.shape[-1]).all(0)

    def placeholder(self, x: Array) -> Array:
        return jnp.broadcast_to(like_block(self.cell_moments()[0], x), x.shape)

    def maximise(
        self, params: Tree, stats: Tree, count: Array, held: Tree = None, floor: Floor | None = None
    ) -> Update:
        return Update(params, jnp.zeros(count.shape, bool), params)

    def moments(self, params: Tree) -> tuple[Array, Array]:
        mean, variance = (np.asarray(a, np.float64) for a in self.cell_moments())
        variance = np.diag(variance) if self.row_ndim else variance
        return jnp.asarray(mean[None]), jnp.asarray(variance[None])

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return Params()

    def marginal(self, params: Tree, columns: Columns) -> tuple[Family, Tree]:
        return self._on_columns(self.width(params) or max(columns) + 1, columns), params

    def conditional(self, params: Tree, columns: Columns, values: Array) -> tuple[Family, Tree]:
        if (d := self.width(params)) is None:
            raise self.lacks("known number of columns")
        return self.marginal(params, tuple(j for j in range(d) if j not in columns))

    def _on_columns(self, d: int, columns: Any) -> "Constant":
        points = {n: np.broadcast_to(a, d)[list(columns)] for n, a in vars(self).items()}
        return dataclasses.replace(self, **points)  # type: ignore[type-var]


def like_block(point: Any, x: Any) -> np.ndarray:
    """A point, shaped and typed to broadcast against a block."""
    return np.asarray(point, x.dtype).reshape((-1, 1) if x.ndim > 1 else (-1,))
