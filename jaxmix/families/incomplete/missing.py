"""Missing rows, and missing cells for families with no parameters."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import Tree
from jaxmix.families.abilities import checking, starting, tuning, updating
from jaxmix.families.abilities.checking import substitute
from jaxmix.families.abilities.tuning import Kernel
from jaxmix.families.abilities.updating import Update
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.constant.base import Constant
from jaxmix.families.wrapper import Wrapper


class SkipMissing(Wrapper):
    """A family on rows that are either complete or all NaN.

    A missing row has density 1 and reaches no statistic, so the statistics carry their own count.
    """

    allows_nan = True

    def contains(self, x: Any) -> Any:
        return checking.contains(self.family, x) | _absent(x)

    def well_formed(self, x: Any) -> Any:
        return checking.well_formed(self.family, x) | _absent(x)

    def requirement(self) -> str:
        partly = f", and {self.family} cannot take partly missing rows" if self.row_ndim else ""
        return checking.requirement(self.family) + partly

    def kernel(self, params: Tree) -> Kernel:
        kernel = tuning.kernel(self.family, params)

        def log_prob(x: Array) -> Array:
            return jnp.where(_absent(x)[None], 0, kernel.log_prob(self._filled(x)))

        def statistics(x: Array, resp: Array) -> Tree:
            resp = jnp.where(_absent(x)[None], 0, resp)
            return kernel.statistics(self._filled(x), resp), resp.sum(1)

        return Kernel(log_prob, statistics)

    def shortcut(self, params: Tree, weights: Array) -> None:
        return None

    def log_prob(self, params: Tree, x: Array) -> Array:
        return jnp.where(_absent(x), 0, self.family.log_prob(params, self._filled(x)))

    def maximise(
        self, params: Tree, stats: Tree, count: Array, held: Tree = None, floor: Floor | None = None
    ) -> Update:
        return updating.maximise(self.family, params, stats[0], stats[1], held, floor)

    def recentre(self, params: Tree, new: Tree, stats: Tree, count: Array) -> Tree:
        return updating.recentre(self.family, params, new, *stats), stats[1]

    def embed(self, x: Array) -> Array:
        return jnp.where(_absent(x)[None], jnp.nan, starting.embed(self.family, self._filled(x)))

    def start(self, x: Array, resp: Array) -> Tree:
        # A part that has only missing rows gets a trace of all the others.
        resp = jnp.where(_absent(x)[None], 0, resp)
        resp = jnp.where(resp.sum(1, keepdims=True) > 0, resp, 1e-3 * resp.sum(0, keepdims=True))
        return starting.start(self.family, self._filled(x), resp)

    def fill(self, params: Tree, x: Array) -> Array:
        return jnp.where(jnp.isnan(x)[None], self.moments(params)[0][..., None], x[None])

    def _filled(self, x: Array) -> Array:
        return substitute(self.family, x, ~_absent(x))


class MissingCells(Wrapper):
    """A `Constant` on rows with NaN: missing cells drop out of the product."""

    family: Constant
    allows_nan = True

    def contains(self, x: Any) -> Any:
        return (self.family.cell_contains(x) | (x != x)).reshape(-1, x.shape[-1]).all(0)

    def well_formed(self, x: Any) -> Any:
        return (abs(x) != np.inf).reshape(-1, x.shape[-1]).all(0)

    def atoms(self, x: Array) -> Array:
        return self.contains(x) & jnp.atleast_2d(x == x).any(0) & self.discrete

    def log_prob(self, params: Tree, x: Array) -> Array:
        return jnp.atleast_2d(jnp.where(jnp.isnan(x), 0, self.family.cell_log_prob(x))).sum(0)

    def kernel(self, params: Tree) -> Kernel:
        return tuning.kernel.default(self, params)

    def fill(self, params: Tree, x: Array) -> Array:
        return jnp.where(jnp.isnan(x), self.family.placeholder(x), x)[None]


def _absent(x: Any) -> Any:
    return (x != x).all(0) if x.ndim > 1 else x != x
