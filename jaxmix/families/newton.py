"""An M-step by autodiff, for log-densities with no finite sufficient statistics."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmix.core.arrays import Tree, choose, eps, ratio
from jaxmix.families.abilities import tuning
from jaxmix.families.abilities.updating import Update, guarded, has_prior, hold
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.base import Family, UndefinedError
from jaxmix.families.wrapper import Wrapper
from jaxmix.numerics import linalg


class Derivatives(NamedTuple):
    """Sums for one component in its p unconstrained coordinates."""

    gradient: Array  # of Q, (p,)
    hessian: Array  # of Q, (p, p)
    spread: Array  # Σ γᵢ sᵢ sᵢᵀ over the rows' scores, (p, p)


class NewtonFamily(Family):
    """A family that needs only `log_prob`: each M-step is one Newton step on Q.

    The step always points uphill but may overshoot. The loop shortens it if the likelihood falls.
    """

    exact = False
    monotone = False
    conditional_update = True

    def statistics(self, params: Tree, x: Array, resp: Array) -> Derivatives:
        """The gradient and Hessian of Σ γᵢ log g(xᵢ), and the scatter of the rows' scores."""
        free, unravel = ravel_pytree(self._map("unconstrain", params))

        def log_prob(free: Array) -> Array:
            return self.log_prob(self._map("constrain", unravel(free)), x)

        def scores(free: Array) -> tuple[Array, Array]:
            # Where a row has no responsibility its density may be zero, and its score NaN.
            rows = jnp.where(resp[:, None] > 0, jax.jacfwd(log_prob)(free), 0)
            return resp @ rows, rows

        hessian, rows = jax.jacfwd(scores, has_aux=True)(free)
        return Derivatives(resp @ rows, hessian, rows.T @ (resp[:, None] * rows))

    def maximise(
        self,
        params: Tree,
        stats: Derivatives,
        count: Array,
        held: Tree = None,
        floor: Floor | None = None,
    ) -> Update:
        if not jax.tree.leaves(params):
            return Update(params, jnp.zeros(count.shape, bool), params)
        if has_prior(self):
            raise UndefinedError(f"{self} has no closed-form update, so it cannot take a prior")
        free = self._map("unconstrain", params)
        flatten = jax.vmap(lambda tree: ravel_pytree(tree)[0])
        unravel = jax.vmap(ravel_pytree(jax.tree.map(lambda a: a[0], free))[1])
        reach = jax.tree.map(lambda s, a: jnp.full_like(a, s.reach / 2), self.supports, free)
        movable = _stiffness(stats) > 0
        movable &= True if held is None else ~flatten(held)
        step = _newton_step(stats, count, movable)
        step /= jnp.maximum(1, (abs(step) / flatten(reach)).max(1, keepdims=True))
        # A density too narrow for the floats around its location has closed in on tied values.
        resolution = (4 * eps(step) * flatten(free)) ** 2 + eps(step) ** 2
        sharp = (abs(linalg.diagonal(stats.hessian)) * resolution > count[:, None]).any(1)
        new = self._map("constrain", unravel(flatten(free) + step))
        new = hold(held, params, choose((count > 0) & ~sharp, new, params))
        new, collapsed = guarded(self, new, count, floor)
        return Update(new, collapsed | sharp, unravel(_stiffness(stats)))

    def recentre(self, params: Tree, new: Tree, stats: Derivatives, count: Array) -> Derivatives:
        if not jax.tree.leaves(params):
            return stats
        flatten = jax.vmap(lambda tree: ravel_pytree(self._map("unconstrain", tree))[0])
        step = flatten(new) - flatten(params)
        return stats._replace(gradient=stats.gradient + (stats.hessian @ step[..., None])[..., 0])

    def _map(self, method: str, tree: Tree) -> Tree:
        return jax.tree.map(lambda s, a: getattr(s, method)(a), self.supports, tree)


class ByNewton(NewtonFamily, Wrapper):
    """Another family's `log_prob`, or a subclass's change to it, fitted by Newton steps.

    The statistics are not the inner family's, so its tuned kernels do not apply.
    """

    def kernel(self, params: Tree) -> tuning.Kernel:
        return tuning.kernel.default(self, params)

    def shortcut(self, params: Tree, weights: Array) -> None:
        return None


def _newton_step(stats: Derivatives, count: Array, movable: Array) -> Array:
    """Solve -H step = g. Where -H is not positive definite, the scores' scatter stands in."""
    pairs = linalg.outer(movable, movable)
    identity = linalg.from_diagonal(jnp.ones_like(stats.gradient))
    curvature = jnp.where(pairs, -stats.hessian, identity)
    # On tied rows every score is the same, so correlations come from their scatter about the mean.
    centred = stats.spread - linalg.outer(stats.gradient, ratio(stats.gradient, count))
    spread = jnp.where(identity > 0, linalg.from_diagonal(_stiffness(stats)), centred)
    spread = jnp.where(pairs, spread, identity)
    margin = linalg.from_diagonal(linalg.diagonal(spread)) * eps(spread) ** 0.5
    concave = linalg.is_positive_definite(curvature - margin)
    white = linalg.whitener(choose(concave, curvature, spread + margin))
    gradient = jnp.where(movable, stats.gradient, 0)
    return (white.mT @ (white @ gradient[..., None]))[..., 0]


def _stiffness(stats: Derivatives) -> Array:
    """The information (K, p) on each coordinate: the larger of its two estimates."""
    return jnp.maximum(linalg.diagonal(stats.spread), -linalg.diagonal(stats.hessian))
