"""The likelihood ratio test of k components against k + 1, by parametric bootstrap.

The null lies on the boundary of the alternative, where its parameters are not identified, so the
statistic is not χ². Its distribution is simulated (McLachlan 1987).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmix.core.arguments import as_key, refuse_traced, whole_number
from jaxmix.core.arrays import eps
from jaxmix.core.devices import follows_its_data
from jaxmix.data.covariates import layout_of
from jaxmix.data.frequencies import as_histogram, frequencies, refuse_too_little
from jaxmix.data.kinds import Intervals, Noisy
from jaxmix.data.known import single_rows
from jaxmix.data.outline import settled
from jaxmix.data.rows import Data, read
from jaxmix.data.table import Rows
from jaxmix.distribution.evaluate import sample
from jaxmix.distribution.responses import draw_rows
from jaxmix.em.batch import solve_each
from jaxmix.em.problem import Job
from jaxmix.em.request import MAX_ITER, Request, component_count
from jaxmix.em.result import Fit, labelled
from jaxmix.families.abilities.starting import n_added
from jaxmix.families.base import Family
from jaxmix.families.regression.adapters import in_groups
from jaxmix.mixture import Mixture
from jaxmix.numerics.draws import fold
from jaxmix.status import Status, warn

_TIE = 1e-3  # statistics this close differ only in where EM stopped
_MOST_FAILED = 0.05
_MOST_CELLS = 2**28  # in one simulated dataset


@dataclass(frozen=True, eq=False, repr=False)
class RatioTest:
    """What `likelihood_ratio_test` found.

    Attributes:
        p_value: The share of the statistics, the observed one included, that are at least as large
            as the observed one.
        statistic: Twice the log-likelihood that the extra component gains.
        replicates: The same (n_boot,) for each simulated dataset, or NaN where a fit failed.
        null: The `Fit` of k components.
        alternative: The `Fit` of k + 1.
    """

    p_value: float
    statistic: float
    replicates: np.ndarray
    null: Fit
    alternative: Fit

    @property
    def n_failed(self) -> int:
        """The number of replicates that `p_value` leaves out."""
        return int(np.isnan(self.replicates).sum())

    def __repr__(self) -> str:
        k = len(self.null.collapsed) - n_added(self.null.mixture.family)
        return (
            f"{k} against {k + 1} components: statistic {self.statistic:.6g}, p = "
            f"{self.p_value:.3g} from {len(self.replicates)} replicates ({self.n_failed} failed)"
        )


@follows_its_data
def likelihood_ratio_test(
    family: Family,
    x: Any,
    k: int,
    n_boot: int = 199,
    *,
    key: Array | None = None,
    sample_weight: Any = None,
    n_init: int = 12,
    tol: float = 1e-4,
    max_iter: int = MAX_ITER,
) -> RatioTest:
    """Test k components against k + 1. A small `p_value` says that k are too few. It is eager.

    The data and each dataset simulated from its k-component fit are fitted in the same way. The
    other arguments are `fit`'s.

    Args:
        family: The kind of component. It must have a sampler and take any number of components.
        x: Complete rows (n,) or (n, d). Of a `Given`, only the responses are drawn anew.
        k: The number of components under the null hypothesis.
        n_boot: The number of simulated datasets. `p_value` is at least 1 / (n_boot + 1).
        key: The PRNG key for the simulations and the starts.
        sample_weight: Whole frequencies (n,).
        n_init: The number of starts for each fit.
        tol: The log-likelihood that a fit may leave ungained.

    Raises:
        ValueError: For data that cannot be simulated (missing cells, `Intervals`, fractional
            sample weights), or if a fit of the data collapses.

    Example:
        >>> values, frequencies = jm.datasets.death_notices()
        >>> jm.likelihood_ratio_test(jm.Poisson(), values, 1, 19, sample_weight=frequencies).p_value
        0.05
    """
    request = Request.of(locals())
    k, n_boot = whole_number(k, "k", 1), whole_number(n_boot, "n_boot", 1)
    refuse_traced("likelihood_ratio_test", family, x, sample_weight, key)
    data, n = _read(family, x, sample_weight, k)
    k = component_count(family, k)
    request = request._replace(largest=k + 1, repeats=n_boot)

    def pair(data: Data) -> list[Job]:
        return [request.job(settled(family, data, size)[1], size) for size in (k, k + 1)]

    null, alternative = (outcome.fit for outcome in solve_each(pair(data)))
    statistic = _statistic(null, alternative, n)
    if math.isnan(statistic):
        worse = Status(max(int(null.status), int(alternative.status)))
        raise ValueError(f"there is no ratio to test, since {worse.message}")

    if Status.MAX_ITER in (int(null.status), int(alternative.status)):
        warn("a fit of the data ran out of passes, so the statistic may be off: raise max_iter")

    def jobs() -> Iterator[Job]:
        for replicate in range(n_boot):
            drawn = _simulated(as_key(fold(request.seed, replicate)), null.mixture, data, n)
            simulated = data._replace(rows=Rows(drawn, np.ones(n, drawn.dtype)), spread=None)
            yield from pair(as_histogram(simulated))

    fits = (outcome.fit for outcome in solve_each(jobs()))
    replicates = np.array([_statistic(*both, n) for both in zip(fits, fits, strict=True)])
    tie = _TIE + 4 * eps(null.log_likelihood) * abs(float(null.log_likelihood))
    sound = replicates[~np.isnan(replicates)]
    p_value = float((1 + (sound >= statistic - tie).sum()) / (1 + len(sound)))
    both = enumerate((null, alternative), k)
    ends = jax.device_put([labelled(f, *settled(family, data, size)) for size, f in both])
    result = RatioTest(p_value, statistic, replicates, *ends)
    if result.n_failed > _MOST_FAILED * n_boot:
        message = f"{result.n_failed} of {n_boot} replicates collapsed or failed, and are left out"
        warn(f"{message}: the p-value is only approximate")
    return result


def _read(family: Family, x: Any, sample_weight: Any, k: int) -> tuple[Data, int]:
    """The data, if more like it can be simulated, and its number of rows."""
    if getattr(family, "size", None) is not None:
        raise ValueError(f"{family} fixes the number of components, so there is no k + 1 to test")
    for size in (k, k + 1):
        component_count(family, size)
    if isinstance(x, Intervals):
        raise ValueError(
            "Intervals cannot be simulated, since the censoring is unknown: use jm.bic"
        )
    if isinstance(x, Noisy):
        raise ValueError("Noisy rows are not simulated: use jm.bic")
    data = read(family, x, sample_weight)
    refuse_too_little(data, k + 1)
    if data.form.kind and np.isnan(np.asarray(data.rows.x)[np.asarray(data.rows.weight) > 0]).any():
        raise ValueError("missing cells cannot be simulated: drop their rows, or use jm.bic")
    if (
        data.groups is not None
        and not np.isin(single_rows(data.family, data.rows)[1].weight, (0, 1)).all()
    ):
        raise ValueError(
            "in groups, each row is drawn apart: repeat rows in place of sample_weight"
        )
    n = int(frequencies("likelihood_ratio_test", data).sum())
    if n > len(data.rows.x) and n * data.rows.x[0].size > _MOST_CELLS:
        raise ValueError(f"sample_weight stands for {n} rows, too many to simulate: use jm.bic")
    return as_histogram(data), n


def _simulated(key: Array, null: Mixture, data: Data, n: int) -> np.ndarray:
    """The n rows of a dataset like this one."""
    if (layout := layout_of(data.form)) is None:
        return np.asarray(sample(key, null, n)[0])
    x = np.repeat(np.asarray(data.rows.x), np.asarray(data.rows.weight).astype(np.intp), 0)
    slots = max(layout.slots, 1)
    members = x.reshape(n * slots, -1)  # a view
    single = null.replace(family=in_groups(null.family, 0))
    y = draw_rows(key, single, members[:, : layout.width], np.arange(n * slots) // slots)[0]
    members[:, : layout.y] = np.asarray(y).reshape(n * slots, -1)
    return x


def _statistic(null: Fit, alternative: Fit, n: int) -> float:
    """NaN if a likelihood is unbounded or undefined. An empty component inflates none."""
    for fit in (null, alternative):
        floored = fit.collapsed & (fit.mixture.weights * n > 0.5)
        if fit.status > Status.COLLAPSED or floored.any():
            return math.nan
    return max(2 * (float(alternative.log_likelihood) - float(null.log_likelihood)), 0.0)
