"""Constraints on the covariance matrices of a mixture's components."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.arrays import Tree
from jaxmix.families.value import Value
from jaxmix.supports import positive, positive_definite

ALIASES = {"full": "VVV", "tied": "EEE", "diag": "VVI", "spherical": "VII"}
CODES = tuple(ALIASES.values())


class Structure(Value):
    """Whether volume, shape and orientation are Equal, Variable or the Identity's.

    Covariances are (K, d, d), or (K, d) variances where the orientation is I.
    """

    code: str

    @property
    def axis_aligned(self) -> bool:
        return self.code[2] == "I"

    @property
    def tied(self) -> bool:
        return "E" in self.code

    @property
    def exact(self) -> bool:
        return True

    def estimate(self, sample: Array, count: Array, current: Array) -> Array:
        """The covariances that maximise Q, given each component's own sample covariance."""
        if self.code == "EEE":
            return jnp.broadcast_to(jnp.tensordot(count / count.sum(), sample, 1), sample.shape)
        if self.code == "VII":
            return jnp.broadcast_to(sample.mean(-1, keepdims=True), sample.shape)
        return sample

    def inherits_collapse(self) -> bool:
        """Whether a singular sample covariance always makes the estimate degenerate."""
        return self.code[1] == "V"

    def obeyed_by(self, cov: Array) -> bool:
        """Whether concrete covariances have this structure."""
        fitted = self.estimate(cov, jnp.ones(len(cov), cov.dtype), cov)
        return bool(np.allclose(fitted, cov, rtol=1e-4, atol=1e-6 * float(abs(cov).max())))

    def tangent(self, cov: Array) -> Tree:
        """Zeros, one for each degree of freedom."""
        if self.axis_aligned:
            return jnp.zeros_like(cov[:, :1] if self.code == "VII" else cov)
        return positive_definite.tangent(cov[:1] if self.tied else cov)

    def move(self, cov: Array, delta: Tree) -> Array:
        """The covariances at local coordinates `delta`."""
        return (positive if self.axis_aligned else positive_definite).move(cov, delta)
