"""The bootstrap: intervals for a fit, from refits to rows drawn with replacement."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmix.core.arguments import numpy_generator, refuse_traced, whole_number
from jaxmix.core.arrays import Tree, take
from jaxmix.core.devices import follows_its_data
from jaxmix.core.programs import compiled
from jaxmix.data.blocks import bucketed
from jaxmix.data.frequencies import as_histogram, frequencies, refuse_too_little, reweighted
from jaxmix.data.mesh import Spread
from jaxmix.data.rows import Data, read_for
from jaxmix.data.table import Rows
from jaxmix.distribution.density import add_rows, block_responsibilities
from jaxmix.em.batch import solve_each, stacked
from jaxmix.em.problem import Job
from jaxmix.em.request import MAX_ITER, Request
from jaxmix.em.result import Fit, tally
from jaxmix.families.abilities import conditioning, starting
from jaxmix.inference.errors import PerParameter
from jaxmix.mixture import Mixture
from jaxmix.status import Status, warn

_MOST_FAILED = 0.025  # a larger share of the replicates could hold one end of a 95% interval


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """What `bootstrap` found, as NumPy arrays.

    Attributes:
        mixture: The mixture that was given.
        weights: Each replicate's weights (n_boot, K), or NaN if it failed.
        params: Each replicate's parameters (n_boot, K, ...), likewise.
        status: Each replicate's `Status` (n_boot,). All but `CONVERGED` are failures.
    """

    mixture: Mixture
    weights: np.ndarray
    params: Tree
    status: np.ndarray

    @property
    def n_failed(self) -> int:
        """The number of replicates that the summaries leave out."""
        return int((self.status != Status.CONVERGED).sum())

    @property
    def standard_errors(self) -> PerParameter:
        """The standard deviations over the replicates, as `.weights` and `.params`."""
        return self._summary(lambda a: (a - a[0]).std(0, ddof=1))

    def interval(self, level: float = 0.95) -> tuple[PerParameter, PerParameter]:
        """The lower and upper ends of percentile intervals, each with `.weights` and `.params`."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, not {level}")
        return self._quantile((1 - level) / 2), self._quantile((1 + level) / 2)

    def _quantile(self, p: float) -> PerParameter:
        return self._summary(lambda a: np.quantile(a, p, axis=0, method="weibull"))

    def _summary(self, fn: Any) -> PerParameter:
        sound = self.status == Status.CONVERGED
        weights, params = jax.tree.map(
            lambda a: fn(a[sound]) if sound.sum() > 1 else np.full_like(a[0], np.nan),
            (self.weights, self.params),
        )
        own = self.mixture
        return PerParameter(own.family, weights, params, own.columns, categories=own.categories)

    def __repr__(self) -> str:
        lower, upper = self.interval()
        return f"Bootstrap replicates: {tally(self.status)}\n2.5%\n{lower!r}\n97.5%\n{upper!r}"


@follows_its_data
def bootstrap(
    mixture: Mixture,
    x: Any,
    n_boot: int = 1000,
    *,
    key: Array | None = None,
    sample_weight: Any = None,
    labels: Any = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
) -> Bootstrap:
    """Refit a mixture to rows drawn with replacement. It is eager.

    Each replicate starts from `mixture`, and its components are matched to those of `mixture` by
    the rows that they share. It warns if more than 2.5% of the replicates fail. The other
    arguments are `fit`'s.

    Args:
        mixture: A fit's mixture.
        x: The rows that it was fitted to. They may have NaN, or be `Intervals` or a `Given`.
            Groups are drawn whole.
        n_boot: The number of replicates.
        key: The PRNG key for the draws.
        sample_weight: Whole frequencies (n,). A replicate draws as many rows as they add up to.
        labels: Known components (n,), as in `fit`.

    Example:
        >>> mixture = jm.Mixture.create(jm.Poisson(), [1], rate=[4])
        >>> lower, upper = jm.bootstrap(mixture, [2, 6], 200, sample_weight=[50, 50]).interval()
        >>> bool(3.4 < lower.params.rate[0] < 4 < upper.params.rate[0] < 4.6)
        True
    """
    n_boot = whole_number(n_boot, "n_boot", 2)
    refuse_traced("bootstrap", mixture, x, sample_weight, labels, key)
    working, data = read_for(mixture, x, sample_weight, labels)
    k, rng = len(mixture.weights), numpy_generator(key)
    refuse_too_little(data, k)
    data = as_histogram(data)
    frequency = frequencies("bootstrap", data)
    request = Request.of({"init": working, "tol": tol, "max_iter": max_iter})
    rows = bucketed(data)

    def job() -> Job:
        drawn, seen = np.zeros_like(frequency), frequency > 0
        drawn[seen] = rng.multinomial(int(frequency.sum()), frequency[seen] / frequency.sum())
        return request._replace(repeats=n_boot).job(reweighted(data, drawn), k)

    replicates, status = [], []
    for fit, *_ in solve_each(job() for _ in range(n_boot)):
        status.append(int(fit.status))
        replicates.append(_matched(fit, working, rows, data))
    weights, params = stacked(replicates)
    result = Bootstrap(mixture, weights, params, np.array(status))
    if result.n_failed > _MOST_FAILED * n_boot:
        message = (
            f"{result.n_failed} of {n_boot} replicates failed and are left out "
            f"({tally(result.status)}), so the intervals may be too narrow: use fewer components"
        )
        warn(message)
    return result


def _matched(fit: Fit, original: Mixture, rows: Rows, data: Data) -> Tree:
    """A replicate's weights and parameters in the original's order, or NaN if it failed."""
    from scipy.optimize import linear_sum_assignment

    family, weights, params = original.family, fit.mixture.weights, fit.mixture.params
    if fit.status != Status.CONVERGED:
        return jax.tree.map(lambda a: np.full_like(a, np.nan), (weights, params))
    if starting.exchangeable(family) and rows.labels is None and len(weights) > 1:
        overlap = np.asarray(_overlap(original, fit.mixture, rows, data.spread))
        k = len(weights) - starting.n_added(family)
        order = linear_sum_assignment(np.nan_to_num(overlap[:k, :k]), maximize=True)[1]
        weights, params = weights[np.r_[order, k : len(weights)]], take(params, order)
        params = conditioning.reordered(family, params)
    pairs = jax.device_get((params, original.params))
    return weights, jax.tree.map(lambda s, *own: s.aligned(*own), family.supports, *pairs)


@compiled("spread")
def _overlap(one: Mixture, other: Mixture, rows: Rows, spread: Spread | None) -> Array:
    """The rows (K, K) that each component of one mixture shares with each of the other."""

    def of_block(one: Mixture, block: Rows) -> Array:
        first, second = (block_responsibilities(mixture, block) for mixture in (one, other))
        return (first * block.weight[None]) @ second.T

    return add_rows(of_block, one, rows, spread)
