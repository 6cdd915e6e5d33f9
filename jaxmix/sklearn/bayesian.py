"""A replacement for scikit-learn's `BayesianGaussianMixture`."""

import math
import numbers
from typing import Any, Self

import jax
import numpy as np
from scipy.special import digamma, logsumexp, softmax
from sklearn.utils import check_random_state
from sklearn.utils.metaestimators import available_if

import jaxmix as jm
from jaxmix.core.arrays import as_float_type
from jaxmix.core.forks import refuse_if_forked
from jaxmix.data.blocks import bucket, pad_rows
from jaxmix.data.frequencies import refuse_too_little
from jaxmix.data.outline import outline_of
from jaxmix.data.rows import Data, read
from jaxmix.data.table import Rows
from jaxmix.em.request import MAX_ITER, Request
from jaxmix.em.starts import from_partition
from jaxmix.em.variational import solve_mean_field
from jaxmix.families.base import Family
from jaxmix.families.conjugate.normal import NormalPrior
from jaxmix.mixture import Mixture
from jaxmix.sklearn.base import _widest_floats, draw_key
from jaxmix.sklearn.normal import NormalEstimator, checked
from jaxmix.sklearn.runs import Run
from jaxmix.sklearn.starts import Starts
from jaxmix.sklearn.wishart import PortedMeanField
from jaxmix.supports import positive, positive_definite, real

_WEIGHTS = ("dirichlet_process", "dirichlet_distribution")
_absent = available_if(lambda _: False)


class BayesianGaussianMixture(NormalEstimator):
    """A variational Gaussian mixture with scikit-learn's interface, model and default priors.

    It also takes NaN and sample weights. By default it merges, splits and deletes components while
    that raises the bound, and runs to full convergence. The other arguments and attributes are
    `GaussianMixture`'s.

    Args:
        n_components: The most components.
        tol: Stop when the bound has about this much left to gain in all.
        n_init: The number of starts. None is 1.
        init_params: `"auto"` is k-means and then the moves. From `"kmeans"`, `"k-means++"`,
            `"random"` and `"random_from_data"` the iteration is scikit-learn's, step for step.
        weight_concentration_prior_type: `"dirichlet_process"` or `"dirichlet_distribution"`.
        weight_concentration_prior: None is 1 / `n_components`.
        mean_precision_prior: The rows that `mean_prior` is worth. None is 1.
        mean_prior: (d,). None is the columns' means.
        degrees_of_freedom_prior: Above d - 1. None is d.
        covariance_prior: (d, d) if full or tied, (d,) if diag and a number if spherical. None is
            the data's covariance, or its diagonal if that is singular.

    Attributes:
        weight_concentration_: The Dirichlet's (K,), or for a process the sticks' two (K,).
        mean_precision_: (K,).
        degrees_of_freedom_: (K,), or one number if tied.
        lower_bound_: A lower bound on the log-evidence, with the constants that scikit-learn drops.
        lower_bounds_: The same after each pass of the last run.

    Each prior that was used is kept under its argument's name, with a trailing underscore.

    Example:
        >>> model = BayesianGaussianMixture(n_components=5).fit(jm.datasets.old_faithful())
        >>> int((model.weights_ > 0.01).sum())
        2
    """

    def __init__(
        self,
        *,
        n_components: int = 1,
        covariance_type: str = "full",
        tol: float | None = None,
        reg_covar: float = 0.0,
        max_iter: int = MAX_ITER,
        n_init: int | None = None,
        init_params: str = "auto",
        weight_concentration_prior_type: str = "dirichlet_process",
        weight_concentration_prior: float | None = None,
        mean_precision_prior: float | None = None,
        mean_prior: Any = None,
        degrees_of_freedom_prior: float | None = None,
        covariance_prior: Any = None,
        random_state: Any = None,
        warm_start: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.tol = tol
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.n_init = n_init
        self.init_params = init_params
        self.weight_concentration_prior_type = weight_concentration_prior_type
        self.weight_concentration_prior = weight_concentration_prior
        self.mean_precision_prior = mean_precision_prior
        self.mean_prior = mean_prior
        self.degrees_of_freedom_prior = degrees_of_freedom_prior
        self.covariance_prior = covariance_prior
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose
        self.verbose_interval = verbose_interval

    # They would count the components that are not in use.
    aic, bic = _absent(NormalEstimator.aic), _absent(NormalEstimator.bic)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the posterior to rows (n, d), in which NaN means missing, and their frequencies."""
        refuse_if_forked()
        warm = self.warm_start and self.__sklearn_is_fitted__()
        table, form = self._read(X, reset=not warm, least=2 if sample_weight is None else 1)
        x = form.given(table.values)
        k, n_init = self._sizes(x, sample_weight)
        options = self._stopping(1) | {"n_init": n_init or 1}
        with _widest_floats():
            data = read(jm.WithPrior(self._family()), x, sample_weight)
            refuse_too_little(data, 1, weighted=sample_weight is not None)
            data = data._replace(family=self._model(data, k))
            rng, auto = check_random_state(self.random_state), self.init_params == "auto"
            if auto and not warm:
                requests = [Request.of(options | {"key": draw_key(rng)})]
            else:
                options |= {"n_init": 1, "accelerate": auto and options["accelerate"]}
                starts = [self._resumed(data, k)] if warm else self._drawn(data, k, n_init, rng)
                requests = [Request.of(options | {"init": start}) for start in starts]
            moves = auto and not warm and self.max_iter > 0
            fits = [solve_mean_field(one, data, k, moves, bool(self.verbose)) for one in requests]
        fit = max(fits, key=lambda fit: np.nan_to_num(fit.log_posterior, nan=-np.inf))
        assert fit.history is not None
        self._keep_posterior(fit.mixture)
        self.converged_, self.n_iter_ = bool(fit.converged), int(fit.n_iter)
        self.lower_bound_ = float(fit.log_posterior)
        self.lower_bounds_ = np.asarray(fit.history.log_posterior)[1 : self.n_iter_ + 1].tolist()
        Run(fit, [] if fit.converged else [fit.message]).report(iterated=self.max_iter > 0)
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """As in scikit-learn, log Σₖ exp E log wₖ gₖ(x): a bound on each row's log-density."""
        scores = super().score_samples(X)
        return scores + scores.dtype.type(logsumexp(self._offsets()))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean of `score_samples`."""
        shift = 0 if sample_weight is None else logsumexp(self._offsets())
        return super().score(X, y, sample_weight) + float(shift)

    def _family(self) -> Family:
        self._check_covariance()
        return jm.MultivariateNormal(self.covariance_type)

    def _model(self, data: Data, k: int) -> PortedMeanField:
        """Settle the priors, and put them in jaxmix's terms."""
        if (kind := self.weight_concentration_prior_type) not in _WEIGHTS:
            raise ValueError(f"weight_concentration_prior_type must be in {_WEIGHTS}, not {kind!r}")
        rows, d, name = outline_of(data), data.rows.width, self.covariance_type
        assert rows is not None
        self.weight_concentration_prior_ = self._number("weight_concentration_prior", 1 / k, 0)
        self.mean_precision_prior_ = self._number("mean_precision_prior", 1.0, 0)
        self.degrees_of_freedom_prior_ = self._number("degrees_of_freedom_prior", d, d - 1)
        mean = checked("mean_prior", "means", self.mean_prior, (d,), real)
        shape = {"diag": (d,), "spherical": ()}.get(name, (d, d))
        support = positive_definite if self._has_matrices else positive
        label = f"{name} covariance_prior"
        scale = checked("covariance_prior", label, self.covariance_prior, shape, support)
        if scale is None:
            scale = NormalPrior(self._family()).sample_covariance(rows)
        self.mean_prior_ = (rows.mean if mean is None else mean).astype(data.rows.x.dtype)
        self.covariance_prior_ = np.asarray(scale, data.rows.x.dtype)[()]
        # Where scikit-learn averages over what shares a variance, the posterior adds up.
        sharing = {"tied": k, "spherical": d}.get(name, 1)
        prior = jm.WithPrior(
            self._family(),
            self.weight_concentration_prior_,
            mean=self.mean_prior_,
            shrinkage=self.mean_precision_prior_,
            dof=sharing * self.degrees_of_freedom_prior_,
            scale=sharing * scale,
        ).around(data.family.family)  # type: ignore[attr-defined]
        flags = kind == "dirichlet_process", name == "spherical"
        model = PortedMeanField(prior, *flags, np.asarray(self.reg_covar, float))
        return as_float_type(model, data.rows.x.dtype)

    def _number(self, name: str, default: float, bound: float) -> float:
        if (value := getattr(self, name)) is None:
            return default
        if not isinstance(value, numbers.Real) or not bound < float(value) < math.inf:
            raise ValueError(
                f"The parameter {name!r} should be greater than {bound}, but got {value!r}"
            )
        return float(value)

    def _drawn(self, data: Data, k: int, n_init: int | None, rng: Any) -> list[Mixture]:
        plain = Starts(*data.rows[:2], k)
        x = np.where(plain.seen, plain.filled, np.nan)
        rows = Rows(x, np.full(len(x), plain.unit, x.dtype))
        draws = (plain.responsibilities(self.init_params, rng) for _ in range(n_init or 1))
        return [_start(data.family, rows, resp) for resp in draws]

    def _resumed(self, data: Data, k: int) -> Mixture:
        if len(self.weights_) != k:
            raise ValueError(f"warm_start needs n_components={len(self.weights_)}, as before")
        counted = data.rows.weight > 0
        rows = Rows(data.rows.x[counted], data.rows.weight[counted])
        return _start(data.family, rows, np.asarray(jm.responsibilities(self._scorer(), rows.x)).T)

    def _keep_posterior(self, state: Mixture) -> None:
        weights, params = jax.tree.map(np.array, (state.weights, state.params))
        count, alpha = weights * params.total, self.weight_concentration_prior_
        self.mean_precision_ = params.size
        rows = count.mean() if self.covariance_type == "tied" else count
        self.degrees_of_freedom_ = self.degrees_of_freedom_prior_ + rows
        self.weight_concentration_: Any = alpha + count
        if self.weight_concentration_prior_type == "dirichlet_process":
            later = np.append(np.cumsum(count[:0:-1])[::-1], count.dtype.type(0))
            self.weight_concentration_ = 1 + count, alpha + later
        weights = softmax(self._log_weights(np.log)).astype(count.dtype)
        self._keep(Mixture(self._family(), weights, params.point))

    def _log_weights(self, log: Any) -> np.ndarray:
        """This is log E wₖ by `np.log`, and E log wₖ by `digamma`."""
        alpha = np.asarray(self.weight_concentration_, np.float64)
        logs = log(alpha) - log(alpha.sum(0))
        return logs if alpha.ndim == 1 else logs[0] + np.append(0, logs[1, :-1].cumsum())

    def _offsets(self) -> np.ndarray:
        """What E log wₖ gₖ(x) has beyond the log-density under `means_` and `covariances_`."""
        d, dof = self.means_.shape[1], np.asarray(self.degrees_of_freedom_, np.float64)[..., None]
        lost = (digamma((dof - np.arange(d)) / 2) - np.log(dof / 2)).sum(-1)
        return self._log_weights(digamma) + (lost - d / self.mean_precision_) / 2

    def _scorer(self) -> Mixture:
        return self.mixture_.replace(weights=softmax(self._offsets()).astype(self.means_.dtype))


def _start(family: Family, rows: Rows, resp: np.ndarray) -> Mixture:
    """The posterior for responsibilities (K, n)."""
    rows = pad_rows(rows, bucket(len(rows.weight)))
    resp = np.pad(resp, ((0, 0), (0, len(rows.weight) - resp.shape[1]))).astype(rows.x.dtype)
    return jax.device_get(from_partition(family, rows, np.ones(len(resp), bool), resp))
