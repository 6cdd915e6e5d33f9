"""A replacement for scikit-learn's `GaussianMixture`."""

from collections.abc import Callable
from typing import Any

import numpy as np

import jaxmix as jm
from jaxmix.em.request import MAX_ITER
from jaxmix.families.base import Family
from jaxmix.mixture import Mixture, map_estimates
from jaxmix.sklearn.base import draw_key
from jaxmix.sklearn.normal import TYPES, NormalEstimator, checked
from jaxmix.sklearn.ridge import RidgedNormal
from jaxmix.sklearn.runs import Run, Runner, best_of
from jaxmix.sklearn.starts import Starts
from jaxmix.supports import positive, positive_definite, real, simplex

_PLAIN_STARTS = 4


class GaussianMixture(NormalEstimator):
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

    def _family(self) -> Family:
        self._check_covariance()
        structures = {name: jm.MultivariateNormal(name).structure for name in TYPES}
        ridge = np.float64(self.reg_covar)
        return RidgedNormal.of(structures[self.covariance_type], structures.values(), ridge=ridge)

    def _search(self, run: Runner, rng: np.random.RandomState) -> Run:
        k, n_init = self._sizes(run.x, run.sample_weight)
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
        precisions = checked("precisions_init", label, self.precisions_init, shape, support)
        if precisions is not None:
            precisions = np.linalg.inv(precisions) if self._has_matrices else 1 / precisions
        return (
            checked("weights_init", "weights", self.weights_init, (k,), simplex),
            checked("means_init", "means", self.means_init, (k, d), real),
            precisions,
        )


def _in_order(best: Run, start: Mixture, run: Callable[..., Run]) -> Run:
    """A run with its components sorted by their mean in the first column."""
    fit = best.fit
    order = np.argsort(fit.mixture.params.mean[:, 0], kind="stable")
    if best.held and fit.status != jm.Status.INTERRUPTED and (np.diff(order) < 0).any():
        # Its warnings may name components, so they must come from a run in this order.
        return run(init=map_estimates(lambda a: a[order], start))
    mixture = map_estimates(lambda a: a[order], fit.mixture)
    return best._replace(fit=fit.replace(mixture=mixture, collapsed=fit.collapsed[order]))
