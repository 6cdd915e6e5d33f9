"""`fit_variational`."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core import text
from jaxmix.core.arguments import whole_number
from jaxmix.core.arrays import Tree, is_traced
from jaxmix.core.devices import follows_its_data, is_eager
from jaxmix.core.programs import compiled
from jaxmix.data.blocks import without_garbage
from jaxmix.data.frequencies import as_histogram, refuse_too_little
from jaxmix.data.given import Given
from jaxmix.data.outline import settled
from jaxmix.data.rows import Data, as_asked, read
from jaxmix.data.table import Rows
from jaxmix.distribution.density import joint_of_rows, shares
from jaxmix.em import starts
from jaxmix.em.batch import solve_lane
from jaxmix.em.fit import solve_eagerly
from jaxmix.em.problem import Job
from jaxmix.em.request import MAX_ITER, Request
from jaxmix.em.result import Fit, tally
from jaxmix.families.base import Family, check_family
from jaxmix.families.conjugate.mean_field import WEIGHTS, MeanField, Posterior
from jaxmix.families.conjugate.with_prior import WithPrior
from jaxmix.mixture import Mixture, check_mixture
from jaxmix.status import Status, warn

_IN_USE = 0.5  # rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class VariationalFit:
    """The result of `fit_variational`, as a pytree. It prints as a table.

    Attributes:
        mixture: A mixture of the plain family at the posterior's means; a covariance is the inverse
            of the mean precision. It has k components, and those not in use have weight zero.
        posterior: A `Posterior`, with the fields `count`, `weights` and `params`.
        prior: The `WithPrior` family, with every hyperparameter.
        elbo: The lower bound on the log-evidence, with every constant.
        n_components: How many components hold half a row or more.
        n_iter: The passes in the last run, which follows the last move.
        converged: Whether the stopping rule was met.
        status: A `Status` code.
        history: With `history=True`, the ELBO at the start of the last run and after each pass.
            Under `jit` or `vmap` NaN pads it to `max_iter + 1` entries.
    """

    mixture: Mixture
    posterior: Posterior
    prior: WithPrior
    elbo: Array
    n_components: Array
    n_iter: Array
    converged: Array
    status: Array
    history: Array | None

    def __repr__(self) -> str:
        if not text.printable(self):
            return f"VariationalFit(mixture={self.mixture!r}, elbo={self.elbo!r}, ...)"
        if self.status.ndim:
            return f"Variational fits, shape {self.status.shape}: {tally(self.status)}"
        mixture = jax.device_get(self.mixture)
        weights, params = jax.tree.map(
            lambda a: a[mixture.weights != 0], (mixture.weights, mixture.params)
        )
        summary = f"{int(self.n_components)} of {len(mixture.weights)} components in use"
        ending = f"ELBO {float(self.elbo):.10g}: {Status(int(self.status)).message}"
        return f"{mixture.replace(weights=weights, params=params)!r}\n{summary}, {ending}"


@follows_its_data
def fit_variational(
    family: Family,
    x: Any,
    k: int,
    *,
    weights: str = "process",
    key: Array | None = None,
    init: Mixture | None = None,
    n_init: int | None = None,
    sample_weight: Any = None,
    moves: bool = True,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    accelerate: bool = True,
    history: bool = False,
) -> VariationalFit:
    """Fit a mean-field posterior with at most k components. It works under `jit` and `vmap`.

    The other arguments are `fit`'s, with the ELBO in place of the log-likelihood.

    Args:
        family: A family that `WithPrior` takes, or a `WithPrior` that sets the prior. The
            default is that of `WithPrior`, with a concentration of 1 / k.
        x: Rows (n,) or (n, d). NaN means missing; under `jit` or `vmap`, say so with `Missing(x)`.
        k: The most components.
        weights: `"process"` is a Dirichlet process, cut off at k, and `"dirichlet"` a symmetric
            Dirichlet. Either has the prior's `concentration`.
        init: A mixture of k components, whose responsibilities are the start. None is k-means.
        n_init: The number of starts, of which the best goes on to the moves. None is 1.
        moves: Whether to try merging, splitting and deleting components, keeping each move that
            raises the ELBO. Components then come back with the largest first.

    Example:
        >>> fit = jm.fit_variational(jm.Normal(), jm.datasets.old_faithful()[:, 1], 6)
        >>> int(fit.n_components)
        2
    """
    if weights not in WEIGHTS:
        raise ValueError(f"weights must be one of {WEIGHTS}, not {weights!r}")
    if init is not None:
        check_mixture(init)
    options: dict[str, Any]
    options = {"key": key, "tol": tol, "max_iter": max_iter, "accelerate": accelerate}
    options |= {"n_init": 1 if n_init is None else n_init, "history": history and "log_likelihood"}
    request, k = Request.of(options | {"init": init or "auto"}), whole_number(k, "k", 1)
    check_family(family)
    if isinstance(x, Given):
        raise TypeError("fit_variational takes plain rows: for a Given, use jm.fit or jm.select")
    prior: Any = family if isinstance(family, WithPrior) else WithPrior(family, 1 / k)
    data = read(prior, x, sample_weight, like=init)
    refuse_too_little(data, 1, weighted=sample_weight is not None)
    prior, data = settled(prior, data, k)
    working: Any = data.family
    data = as_histogram(data._replace(family=MeanField(working, weights == "process")))
    start = init and _start(data, init, k)
    fit = solve_mean_field(request._replace(init=start or "auto"), data, k, bool(moves))
    result = _concluded(fit)
    named = as_asked(result.mixture, prior, data)
    mixture = named.replace(family=named.family.family)  # type: ignore[attr-defined]
    result = dataclasses.replace(result, mixture=mixture, prior=named.family)  # type: ignore[arg-type]
    return result if is_traced(result) else _reported(result)


def solve_mean_field(
    request: Request, data: Data, k: int, moves: bool, progress: bool = False
) -> Fit:
    """The loop's own result, for data whose family is a `MeanField`."""
    problem, rows, plan, _ = request.job(data, k, spares=False)
    problem = problem._replace(active=np.ones(k, bool), seed=request.seed)
    job = Job(problem, rows, plan._replace(moves=moves and k > 1), k)
    if is_eager(job.problem, rows):
        return solve_eagerly(job, progress)
    problem, rows = _no_derivatives((problem, rows))
    return solve_lane(problem, rows, job.plan).fit


def _start(data: Data, init: Mixture, k: int) -> Mixture:
    inner = data.family.family  # type: ignore[attr-defined]
    if len(init.weights) != k:
        raise ValueError(f"init has {len(init.weights)} components, but k is {k}")
    if len({jax.tree.structure(tree) for tree in (init.params, inner.supports)}) > 1:
        raise ValueError(f"init is a mixture of {init.family}, whose parameters the family lacks")
    start = Mixture(inner, init.weights, init.params).astype(data.rows.x.dtype)
    return _from_mixture(data.family, start, data.rows)


@compiled()
def _from_mixture(family: Family, start: Mixture, rows: Rows) -> Mixture:
    rows = without_garbage(rows)
    resp = shares(joint_of_rows(start, rows))
    return starts.from_partition(family, rows, jnp.ones(len(resp), bool), resp)


@jax.custom_jvp
def _no_derivatives(tree: Tree) -> Tree:
    return tree


@_no_derivatives.defjvp
def _refuse(primals: Tree, tangents: Tree) -> Tree:
    raise TypeError("fit_variational has no derivatives: differentiate jm.fit with jm.WithPrior")


@compiled()
def _concluded(fit: Fit) -> VariationalFit:
    family, params = fit.mixture.family, fit.mixture.params
    assert isinstance(family, MeanField)
    posterior = family.posterior(params, fit.mixture.weights)
    used = (posterior.count >= _IN_USE) | (posterior.count == posterior.count.max())
    weights = family.mean_weights(posterior.count) * used
    mixture = Mixture(family.family, weights / weights.sum(), params.point)
    history = fit.history and fit.history.log_posterior
    ending = fit.n_iter, fit.converged, fit.status, history
    return VariationalFit(mixture, posterior, family.family, fit.log_posterior, used.sum(), *ending)


def _reported(result: VariationalFit) -> VariationalFit:
    status = Status(int(result.status))
    if status == Status.INVALID_DATA:
        raise ValueError("x has a column with no value at all")
    if status != Status.CONVERGED:
        warn(status.message)
    if result.history is None:
        return result
    history = np.asarray(result.history)[: int(result.n_iter) + 1]
    return dataclasses.replace(result, history=jax.device_put(history))
