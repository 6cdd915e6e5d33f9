"""Mean-field variational Bayes as a family, so that the one EM loop is its coordinate ascent.

The parameters describe the posterior q. With the best responsibilities for q, the ELBO is

    Σᵢ log Σₖ exp(E log wₖ + E log gₖ(xᵢ)) - KL(q ‖ prior).

The first term is the loop's log-likelihood, through the family's own kernels and `log_weights`. The
second is its `log_prior`. The mixture's weights are the components' shares of the rows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import Tree
from jaxmix.families.abilities import freedom, tuning
from jaxmix.families.abilities.tuning import Kernel, Shortcut
from jaxmix.families.abilities.updating import Update
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.conjugate import parts
from jaxmix.families.conjugate.base import Summary
from jaxmix.families.conjugate.parts import Part
from jaxmix.families.conjugate.proportions import dirichlet_divergence, expected_logs
from jaxmix.families.conjugate.with_prior import WithPrior
from jaxmix.families.params import Params
from jaxmix.families.wrapper import Wrapper
from jaxmix.supports import positive

WEIGHTS = ("process", "dirichlet")


class Posterior(NamedTuple):
    """A mean-field posterior over k components.

    Attributes:
        count: The expected number of rows (k,) in each.
        weights: The Dirichlet's concentrations (k,). For a process, the two parameters (k - 1, 2)
            of the beta distribution of each one's share of what the earlier ones leave.
        params: The prior's hyperparameters, updated for each, with a leading axis of k. For an
            `Independent` they are laid out as its parameters are.
    """

    count: Array  # type: ignore[assignment]  # hides tuple.count
    weights: Array
    params: Tree


class MeanField(Wrapper):
    """The parameters are a `Summary`'s `point` and `size`, and the `total` sample weight."""

    family: WithPrior
    process: bool

    prunes = True
    exchangeable = False
    exact = False

    @property
    def supports(self) -> Params:  # type: ignore[override]
        point = self.family.supports
        size = (positive,) * len(point) if isinstance(point, tuple) else positive
        return Params(point=point, size=size, total=positive)

    def fixed(self, params: Params) -> Tree:
        return freedom.fixed.default(self, params)

    def kernel(self, params: Params) -> Kernel:
        return tuning.kernel(self.family, self._expected(params)[0])

    def shortcut(self, params: Params, weights: Array) -> Shortcut | None:
        return tuning.shortcut(self.family, self._expected(params)[0], weights)

    def row_keys(self, params: Params, weights: np.ndarray, x: np.ndarray) -> np.ndarray | None:
        return tuning.row_keys(self.family, params.point, weights, x)

    def log_weights(self, params: Params, weights: Array, x: Array) -> Array:
        """E log wₖ, and what E log gₖ(x) has beyond the kernel's log-density."""
        alpha = self.of_weights(weights * params.total)[0]
        logs = expected_logs(alpha)
        if self.process:
            logs = _along_sticks(logs[:, 0], logs[:, 1], len(weights))
        return logs[:, None] + parts.for_rows(self.family.family, self._expected(params)[1], x)

    def log_prior(self, params: Params, weights: Array) -> Array:
        """Minus the divergence of the posterior from the prior."""
        own = self._each(
            lambda part, posterior: part.conjugate.divergence(part.prior, posterior), params
        )
        of_weights = dirichlet_divergence(*self.of_weights(weights * params.total))
        return -parts.total(own).sum() - of_weights.sum()

    def pseudo_counts(self, weights: Array, count: Array) -> tuple[Array, Array]:
        return count, count

    def maximise(
        self,
        params: Params,
        stats: Tree,
        count: Array,
        held: Tree = None,
        floor: Floor | None = None,
    ) -> Update:
        """The conjugate update of every factor."""
        present = jnp.maximum(count, 1e-25)  # an empty component is still part of the model

        def of_part(part: Part, point: Tree, stats: Tree) -> Tree:
            posterior, rows = part.updated(point, stats, present)
            point, size = part.conjugate.summary(posterior)
            information = Update.of(part.conjugate.family, point, count, rows).information
            return point, size, information, jnp.full_like(size, 0.5)

        found = self.family.each(of_part, params.point, stats)
        point, size, of_point, of_size = parts.unzipped(self.family.family, found)
        return Update(
            Params(point=point, size=size, total=jnp.full_like(count, count.sum())),
            jnp.zeros(count.shape, bool),
            Params(point=of_point, size=of_size, total=jnp.ones_like(count)),
        )

    def start(self, x: Array, resp: Array) -> Params:
        """The posterior for these responsibilities, under which a part may be empty."""
        near, stats = self.family.gathered(x, resp)
        return self.maximise(Params(point=near), stats, resp.sum(1)).params

    def of_weights(self, count: Array) -> tuple[Array, Array]:
        """The weights' posterior and prior: a Dirichlet (K,), or one for each stick (K - 1, 2)."""
        alpha = jnp.full_like(count, self.family.concentration)
        if not self.process:
            return alpha + count, alpha
        later = jax.lax.cumsum(jnp.pad(count[1:], (0, 1)), reverse=True)
        prior = jnp.stack([jnp.ones_like(alpha), alpha], 1)
        sticks = slice(self._sticks(count))
        return (prior + jnp.stack([count, later], 1))[sticks], prior[sticks]

    def posterior(self, params: Params, weights: Array) -> Posterior:
        """The posterior in the prior's own terms."""
        count = weights * params.total
        return Posterior(count, self.of_weights(count)[0], self._each(lambda _, own: own, params))

    def mean_weights(self, count: Array) -> Array:
        """E wₖ."""
        alpha = self.of_weights(count)[0]
        shares = alpha / alpha.sum(-1, keepdims=True)
        if not self.process:
            return shares
        return jnp.exp(_along_sticks(jnp.log(shares[:, 0]), jnp.log(shares[:, 1]), len(count)))

    def _sticks(self, count: Array) -> int:
        """The last component takes all that is left, so that the weights sum to 1."""
        return len(count) - 1

    def _each(self, fn: Any, params: Params) -> Tree:
        def of_part(part: Part, point: Tree, size: Array) -> Tree:
            return fn(part, part.conjugate.posterior(part.prior, Summary(point, size)))

        return self.family.each(of_part, params.point, params.size)

    def _expected(self, params: Params) -> tuple[Tree, Tree]:
        found = self._each(lambda part, posterior: part.conjugate.expected(posterior), params)
        return parts.unzipped(self.family.family, found)


def _along_sticks(taken: Array, left: Array, k: int) -> Array:
    """The logs (K,) of the weights, from those of what each stick takes and leaves."""
    return jnp.pad(taken, (0, k - len(taken))) + jnp.pad(jnp.cumsum(left), (1, 0))[:k]
