"""A replacement for scikit-learn's `GaussianMixture`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

import jaxmix as jm
from jaxmix.core.arguments import whole_number
from jaxmix.em.request import MAX_ITER
from jaxmix.families.base import Family
from jaxmix.mixture import Mixture, map_estimates
from jaxmix.sklearn.base import Estimator, draw_key
from jaxmix.sklearn.ridge import RidgedNormal
from jaxmix.sklearn.runs import Run, Runner, best_of
from jaxmix.sklearn.starts import METHODS, Starts
from jaxmix.supports import positive, positive_definite, real, simplex

_TYPES = ("full", "tied", "diag", "spherical")
_INITS = ("auto", *METHODS)
_PLAIN_STARTS = 4
_RULES = {
    real: "finite",
    positive: "positive",
    positive_definite: "symmetric, positive-definite",
    simplex: "in the range [0, 1], and sum to 1",
}


class GaussianMixture(Estimator):
    """A Gaussian mixture with scikit-learn's interface, which also takes NaN and sample weights.

    The defaults are those of `jaxmix.fit`: many starts, a run to full convergence, no regulariser.

    Args:
        n_components: K.
        covariance_type: `"full"`, `"tied"`, `"diag"` or `"spherical"`.
        tol: Stop when the mean log-likelihood of a row has about this much left to gain. None is
            the default of `jaxmix.fit`, and 0 is exactly `max_iter` iterations of plain EM.
        reg_covar: Added to every variance in each M-step, in place of the data's own floor.
        max_iter: The most passes over the data in a run.
        n_init: The number of starts. With `"auto"`, a number above 1 is the least number, and
            None leaves it to the search. With the others None is 4.
        init_params: `"auto"` is the search of `jaxmix.fit`. `"kmeans"`, `"k-means++"`, `"random"`
            and `"random_from_data"` start as scikit-learn's do.
        weights_init: The starting weights (K,).
        means_init: The starting means (K, d).
        precisions_init: The starting precisions, shaped like `precisions_`.
        random_state: A seed or a NumPy `RandomState`, for the starts and for `sample`.
        warm_start: Whether a second `fit` goes on from the first one's result.
        verbose: Whether to show a progress bar.
        verbose_interval: Accepted and unused, since the bar is redrawn by the clock.

    Attributes:
        weights_: (K,).
        means_: (K, d).
        covariances_: (K, d, d) if full, (d, d) if tied, (K, d) if diag and (K,) if spherical.
        precisions_: Their inverses, in the same shape.
        precisions_cholesky_: The upper triangular U for which a precision is U Uᵀ.
        converged_: Whether the stopping rule was met.
        n_iter_: The passes in the best run.
        lower_bound_: The mean log-likelihood of a row under the fitted parameters.
        lower_bounds_: The same after each pass.
        set_aside_: As in `jaxmix.Fit`: usually None.

    Example:
        >>> model = GaussianMixture().fit([[0.0, 1.0], [2.0, 0.0], [4.0, 5.0]])
        >>> model.means_.round(3).tolist()
        [[2.0, 2.0]]
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: str = "full",
        tol: float | None = None,
        reg_covar: float = 0.0,
        max_iter: int = MAX_ITER,
        n_init: int | None = None,
        init_params: str = "auto",
        weights_init: Any = None,
        means_init: Any = None,
        precisions_init: Any = None,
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
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose
        self.verbose_interval = verbose_interval

    @property
    def mixture_(self) -> Mixture:  # type: ignore[override]
        """`weights_`, `means_` and `covariances_` as a `Mixture`, for the rest of jaxmix."""
        names = getattr(self, "feature_names_in_", None)
        mixture = self._mixture(self.weights_, self.means_, self.covariances_)
        return mixture.replace(columns=None if names is None else tuple(names))

    def _family(self) -> Family:
        if self.covariance_type not in _TYPES:
            raise ValueError(f"covariance_type must be in {_TYPES}, not {self.covariance_type!r}")
        if not 0 <= self.reg_covar < math.inf:
            raise ValueError(f"reg_covar must be finite and not negative, not {self.reg_covar!r}")
        structures = {name: jm.MultivariateNormal(name).structure for name in _TYPES}
        ridge = np.float64(self.reg_covar)
        return RidgedNormal.of(structures[self.covariance_type], structures.values(), ridge=ridge)

    def _search(self, run: Runner, rng: np.random.RandomState) -> Run:
        k = whole_number(self.n_components, "n_components", 1)
        n_init = None if self.n_init is None else whole_number(self.n_init, "n_init", 1)
        if self.init_params not in _INITS:
            raise ValueError(f"init_params must be in {_INITS}, not {self.init_params!r}")
        if run.sample_weight is None and isinstance(run.x, np.ndarray) and len(run.x) < k:
            raise ValueError(
                f"Expected n_samples >= n_components, but X has {len(run.x)} rows for {k} "
                "components"
            )
        given = self._given(k, self.n_features_in_)
        if all(value is not None for value in given):
            return run(init=self._mixture(*given))
        free = all(value is None for value in given)
        if free and self.init_params == "auto":
            return run(k, key=draw_key(rng), n_init=n_init)
        plain = None if self.init_params == "auto" else Starts(*run.rows(k)[:2], k)

        def start() -> Mixture:
            if plain is None:
                unrun = run(k, key=draw_key(rng), n_init=1, max_iter=0, progress=False)
                drawn = self._fields(unrun.fit.mixture)
            else:
                drawn = plain.draw(self.init_params, self.covariance_type, self.reg_covar, rng)
            pairs = zip(given, drawn, strict=True)
            return self._mixture(*(own if value is None else value for value, own in pairs))

        starts = [start() for _ in range(n_init or (_PLAIN_STARTS if free and k > 1 else 1))]
        finish: Any = run.cautiously if self.init_params.startswith("random") else run
        index, best = best_of(finish(init=one) for one in starts)
        return _in_order(best, starts[index], finish) if free else best

    def _given(self, k: int, d: int) -> tuple[Any, Any, Any]:
        """The caller's starting weights, means and covariances, each checked or None."""
        support = positive_definite if self._has_matrices else positive
        label, shape = f"{self.covariance_type} precision", self._shape(k, d)
        precisions = _checked("precisions_init", label, self.precisions_init, shape, support)
        if precisions is not None:
            precisions = np.linalg.inv(precisions) if self._has_matrices else 1 / precisions
        return (
            _checked("weights_init", "weights", self.weights_init, (k,), simplex),
            _checked("means_init", "means", self.means_init, (k, d), real),
            precisions,
        )

    def _keep(self, mixture: Mixture) -> None:
        self.weights_, self.means_, self.covariances_ = self._fields(mixture)
        cov = self.covariances_.astype(np.float64)
        root = _inverse_roots(cov) if self._has_matrices else cov**-0.5
        precisions = root @ root.mT if self._has_matrices else root**2
        self.precisions_cholesky_ = root.astype(self.means_.dtype)
        self.precisions_ = precisions.astype(self.means_.dtype)

    @property
    def _has_matrices(self) -> bool:
        return self.covariance_type in ("full", "tied")

    def _shape(self, k: int, d: int) -> tuple[int, ...]:
        """The shape of `covariances_`."""
        shapes = {"full": (k, d, d), "tied": (d, d), "diag": (k, d), "spherical": (k,)}
        return shapes[self.covariance_type]

    def _fields(self, mixture: Mixture) -> tuple[Any, Any, Any]:
        """Weights, means and covariances as scikit-learn holds them, with nothing repeated."""
        index = {"tied": 0, "spherical": (..., 0)}.get(self.covariance_type, ...)
        return mixture.weights, mixture.params.mean, mixture.params.cov[index].copy()

    def _mixture(self, weights: Any, means: Any, cov: Any) -> Mixture:
        """The inverse of `_fields`."""
        weights, means, cov = map(np.asarray, (weights, means, cov))
        k, d = means.shape
        if weights.shape != (k,) or cov.shape != self._shape(k, d):
            raise ValueError(
                f"weights_ {weights.shape} and covariances_ {cov.shape} do not suit means_ "
                f"{means.shape} and covariance_type={self.covariance_type!r}"
            )
        cov = cov[:, None] if self.covariance_type == "spherical" else cov
        cov = np.broadcast_to(cov, (k, d, d) if self._has_matrices else (k, d))
        family = jm.MultivariateNormal(self.covariance_type)
        return Mixture(family, weights, jm.Params(mean=means, cov=cov))


def _in_order(best: Run, start: Mixture, run: Callable[..., Run]) -> Run:
    """A run with its components sorted by their mean in the first column."""
    fit = best.fit
    order = np.argsort(fit.mixture.params.mean[:, 0], kind="stable")
    if best.held and fit.status != jm.Status.INTERRUPTED and (np.diff(order) < 0).any():
        # Its warnings may name components, so they must come from a run in this order.
        return run(init=map_estimates(lambda a: a[order], start))
    mixture = map_estimates(lambda a: a[order], fit.mixture)
    return best._replace(fit=fit.replace(mixture=mixture, collapsed=fit.collapsed[order]))


def _checked(name: str, label: str, value: Any, shape: tuple[int, ...], support: Any) -> Any:
    """A starting value. Errors also call it by scikit-learn's label, which ported code matches."""
    if value is None:
        return None
    array = np.asarray(value, np.float64)
    subject = f"{name} is not valid. The parameter {label!r} should"
    if array.shape != shape:
        raise ValueError(f"{subject} have the shape of {shape}, but got {array.shape}")
    if not np.all(support.contains(array)):
        raise ValueError(f"{subject} be {_RULES[support]}")
    return array


def _inverse_roots(cov: np.ndarray) -> np.ndarray:
    """L⁻ᵀ for each matrix Σ = L Lᵀ."""
    d = cov.shape[-1]
    lowers = np.linalg.cholesky(cov).reshape(-1, d, d)
    roots = [solve_triangular(lower, np.eye(d), lower=True).T for lower in lowers]
    return np.reshape(roots, cov.shape)
