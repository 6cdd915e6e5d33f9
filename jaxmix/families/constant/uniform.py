"""The uniform distribution on a known box."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import Tree, safe_log
from jaxmix.families.constant.base import Constant, Point, like_block
from jaxmix.supports import Range


class Uniform(Constant):
    """A flat density between known bounds, both included. It has no parameters.

    Use it in `Heterogeneous`, for background noise or for the p-values of true null hypotheses.

    Args:
        low: The lower bound: one number, or one for each column.
        high: The upper bound, likewise.

    Example:
        >>> noise = jm.Mixture.create(jm.Uniform([0, 0], [2, 5]), [1])
        >>> np.exp(jm.log_prob(noise, [[1, 1], [3, 1]])).round(3).tolist()
        [0.1, 0.0]
    """

    low: Point
    high: Point

    def __post_init__(self) -> None:
        super().__post_init__()
        if not np.all(np.less(self.low, self.high)):
            raise ValueError(f"low must be below high; got {self.low} and {self.high}")

    @property
    def domain(self) -> Range:  # type: ignore[override]
        return Range(float(np.min(self.low)), float(np.max(self.high)), closed=True)

    def cell_log_prob(self, x: Array) -> Array:
        return jnp.broadcast_to(like_block(-np.log(np.subtract(self.high, self.low)), x), x.shape)

    def cell_contains(self, x: Any) -> Any:
        return (x >= like_block(self.low, x)) & (x <= like_block(self.high, x))

    def cell_moments(self) -> tuple[Any, Any]:
        return np.add(self.low, self.high) / 2, np.subtract(self.high, self.low) ** 2 / 12

    def requirement(self) -> str:
        return f"each row must lie between {self.low} and {self.high}"

    def log_tails(self, params: Tree, x: Array) -> tuple[Array, Array]:
        low, high = like_block(self.low, x), like_block(self.high, x)
        x = jnp.clip(x, low, high)
        return safe_log((x - low) / (high - low)), safe_log((high - x) / (high - low))

    def sample(self, key: Array, params: Tree, labels: Array) -> Array:
        low, high = np.asarray(self.low)[None], np.asarray(self.high)[None]
        return jax.random.uniform(key, (len(labels), *low.shape[1:]), minval=low, maxval=high)
