"""The regulariser behind `reg_covar`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import Tree, along, namespace
from jaxmix.families.abilities.updating import Update
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.gaussian.any_normal import AnyNormal
from jaxmix.families.params import Params


class RidgedNormal(AnyNormal):
    """Normal components whose every M-step adds `ridge` to the variances.

    The ridge and the structure are traced, so a search over their values compiles little.
    """

    ridge: Any = 0.0

    children = ("letters", "ridge")

    def maximise(
        self,
        params: Params,
        stats: Tree,
        count: Array,
        held: Tree = None,
        floor: Floor | None = None,
    ) -> Update:
        """Adding nₖ λ I to each scatter adds λ I to each covariance, before any floor is met."""
        first, second = stats
        widened = second + along(count, second) * self._like(second)
        return super().maximise(params, (first, widened), count, held, floor)

    def measured(self, x: Any) -> Any:
        """A ridge takes the place of the data's floor, so that results are scikit-learn's."""
        return namespace(x).where(self.ridge > 0, np.nan, x)

    def start(self, x: Array, resp: Array) -> Params:
        return self._widen(super().start(x, resp))

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return self._widen(super().from_moments(mean, variance))

    def _widen(self, params: Params) -> Params:
        return params.replace(cov=params.cov + self._like(params.cov))

    def _like(self, cov: Array) -> Array:
        """λ I, in a shape that adds to `cov`."""
        ridge = jnp.full(cov.shape[-1], self.ridge, cov.dtype)
        return (ridge if self.structure.axis_aligned else jnp.diag(ridge))[None]
