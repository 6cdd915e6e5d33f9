"""scikit-learn's own variational model, which differs from `fit_variational`'s in three ways.

Its last stick is broken like the others, so a process's weights sum to less than 1. `reg_covar`
widens each scatter. And its E-step takes E log|Σ⁻¹| from a d × d Wishart even for diagonal and
spherical covariances. That adds some c(n) < 0 to the log-density of a component of n rows.
Since c rises with n, the iteration still climbs a bound: the ELBO plus Σₖ ∫ c(n) dn.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import Tree, along
from jaxmix.families.abilities import widening
from jaxmix.families.abilities.updating import Update
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.conjugate.base import shape_divergence
from jaxmix.families.conjugate.mean_field import MeanField
from jaxmix.families.params import Params
from jaxmix.numerics.special import digamma_gap


class PortedMeanField(MeanField):
    """For a `MultivariateNormal`. A spherical one's `dof` is d times scikit-learn's."""

    spherical: bool
    ridge: Any

    children = ("family", "ridge")

    def maximise(
        self,
        params: Params,
        stats: Tree,
        count: Array,
        held: Tree = None,
        floor: Floor | None = None,
    ) -> Update:
        first, second = stats
        ridge = jnp.full(first.shape[1], self.ridge, first.dtype)
        ridge = jnp.diag(ridge) if second.ndim == 3 else ridge
        return super().maximise(params, (first, second + along(count, second) * ridge[None]), count)

    def log_weights(self, params: Params, weights: Array, x: Array) -> Array:
        usual = super().log_weights(params, weights, x)
        if widening.has_matrix(self):
            return usual
        own, wishart = self._halves(params, self._dof(params))
        lost = (jnp.log(wishart / wishart[:, :1]) - digamma_gap(wishart)).sum(1, keepdims=True)
        return usual + (lost + wishart.shape[1] * digamma_gap(own)[:, None]) / 2

    def log_prior(self, params: Params, weights: Array) -> Array:
        usual = super().log_prior(params, weights)
        if widening.has_matrix(self):
            return usual
        d, first = params.point.mean.shape[1], jnp.asarray(self.family.hyperparameters["dof"])[None]
        pairs = zip(*(self._halves(params, dof) for dof in (self._dof(params), first)), strict=True)
        own, wishart = (shape_divergence(*pair) for pair in pairs)
        return usual + ((1 if self.spherical else d) * own - wishart.sum(1) + d * (d - 1) / 4).sum()

    def _sticks(self, count: Array) -> int:
        return len(count)

    def _dof(self, params: Params) -> Array:
        return self._each(lambda _, posterior: posterior.dof, params)

    def _halves(self, params: Params, dof: Array) -> tuple[Array, Array]:
        """The shape (K,) of each variance's own posterior, and those (K, d) of the Wishart."""
        d = params.point.mean.shape[1]
        theirs = dof / d if self.spherical else dof
        return dof / 2, (theirs[:, None] - jnp.arange(d, dtype=dof.dtype)[None]) / 2
