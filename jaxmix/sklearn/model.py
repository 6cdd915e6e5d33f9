"""An estimator for any family."""

from typing import Any

import numpy as np

import jaxmix as jm
from jaxmix.data.column_families import is_open
from jaxmix.em.request import MAX_ITER
from jaxmix.families.abilities.adapting import awaits_rows
from jaxmix.families.base import Family, check_family
from jaxmix.mixture import Mixture
from jaxmix.sklearn.base import Estimator, draw_key
from jaxmix.sklearn.runs import Run, Runner


class MixtureModel(Estimator):
    """A mixture of any family, with the methods of `GaussianMixture`.

    A univariate family takes rows (n,) or (n, 1), or `Intervals`. The other arguments are
    `GaussianMixture`'s, as are `converged_`, `n_iter_`, `lower_bound_` and `lower_bounds_`.

    Args:
        family: The kind of component. None is `MultivariateNormal()`.
        n_components: K. None is what the family or `init` gives, or else 1.
        n_init: The number of starts. With `"auto"`, a number above 1 is the least number.
        init: `"auto"`, `"kmeans++"`, `"range"` or a `Mixture`, as in `jaxmix.fit`.

    Attributes:
        mixture_: The fitted `Mixture`, holding NumPy arrays.
        weights_: Its weights (K,).
        params_: Its parameters.

    Example:
        >>> model = MixtureModel(jm.Poisson()).fit([1, 2, 6])
        >>> model.params_.rate.tolist()
        [3.0]
    """

    def __init__(
        self,
        family: Family | None = None,
        n_components: int | None = None,
        *,
        tol: float | None = None,
        max_iter: int = MAX_ITER,
        n_init: int | None = None,
        init: str | Mixture = "auto",
        random_state: Any = None,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self.family = family
        self.n_components = n_components
        self.tol = tol
        self.max_iter = max_iter
        self.n_init = n_init
        self.init = init
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose

    def _family(self) -> Family:
        family = jm.MultivariateNormal() if self.family is None else self.family
        check_family(family)
        return family

    def _search(self, run: Runner, rng: np.random.RandomState) -> Run:
        k = self.n_components
        if k is None and self._family().size is None and isinstance(self.init, str):
            k = 1
        return run(k, key=draw_key(rng), init=self.init, n_init=self.n_init)

    def _keep(self, mixture: Mixture) -> None:
        family = self._family()
        settled = is_open(family) or awaits_rows(family)
        self.mixture_ = mixture if settled else mixture.replace(family=family)
        self.weights_, self.params_ = mixture.weights, mixture.params
