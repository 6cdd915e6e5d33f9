"""Censored and binned rows, of which only an interval is known."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import Tree, namespace
from jaxmix.families.abilities import checking
from jaxmix.families.cdf import has_cdf, log_mass, point_in
from jaxmix.families.incomplete.missing import SkipMissing
from jaxmix.families.newton import ByNewton


class Censored(ByNewton):
    """A family on blocks (2, B) of bounds. A row lies in (lower, upper], or is exact if they meet.

    Its likelihood is G(upper) - G(lower), or g(lower). The M-step is a Newton step on Q.
    """

    has_bounds = True

    def __post_init__(self) -> None:
        if not has_cdf(self.family):
            raise self.family.lacks("cdf, so it cannot take Intervals")

    def log_prob(self, params: Tree, x: Array) -> Array:
        return log_mass(self.family, params, x)

    def well_formed(self, x: Any) -> Any:
        return (x[0] <= x[1]) & (x[0] < math.inf) & (x[1] > -math.inf)

    def contains(self, x: Any) -> Any:
        """Whether an exact row is in the domain, and whether an interval meets it."""
        (lower, upper), domain = x, self.domain
        exact = (lower == upper) & checking.contains(self.family, lower)
        if domain.whole:
            lower, upper = (jnp if isinstance(x, Array) else np).floor(x)
        reaches = upper >= domain.low if self.discrete else upper > domain.low
        return exact | ((lower < upper) & (lower < domain.high) & reaches)

    def requirement(self) -> str:
        return (
            "a row needs lower ≤ upper and no NaN (an unknown bound is -inf or inf), and must "
            f"cover a possible value, where {checking.requirement(self.family)}"
        )

    def placeholder(self, x: Array) -> Array:
        return jnp.broadcast_to(checking.placeholder(self.family, x[0]), x.shape)

    def atoms(self, x: Array) -> Array:
        return (x[0] == x[1]) & checking.atoms(self.family, x[0])

    def measured(self, x: Any) -> Any:
        return namespace(x).where(x[0] == x[1], x[0], math.nan)

    def ends(self, x: Any) -> tuple[Any, Any]:
        return x[0], x[1]

    def embed(self, x: Array) -> Array:
        return SkipMissing(self.family).embed(self._guess(x, 0.5))

    def start(self, x: Array, resp: Array) -> Tree:
        """The family's start on two points a row, so that a part in one bin has some spread."""
        points = jnp.concatenate([self._guess(x, 0.2), self._guess(x, 0.8)])
        return SkipMissing(self.family).start(points, jnp.tile(resp / 2, (1, 2)))

    def _guess(self, x: Array, share: float) -> Array:
        """A value for each row, or NaN if its interval says nothing."""
        point = point_in(self.family, x, share)
        everything = (x[0] < self.domain.low) & (x[1] >= self.domain.high)
        return jnp.where(checking.contains(self.family, point) & ~everything, point, jnp.nan)
