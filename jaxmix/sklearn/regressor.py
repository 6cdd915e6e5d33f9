"""A mixture of regressions as a scikit-learn regressor."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import _safe_indexing, check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

import jaxmix as jm
from jaxmix.core.forks import refuse_if_forked
from jaxmix.data.collinear import Scatter
from jaxmix.data.column_families import nested
from jaxmix.data.convert import is_frame, to_cells
from jaxmix.em.request import MAX_ITER
from jaxmix.families.base import Family, check_family
from jaxmix.families.regression.adapters import fields_read
from jaxmix.sklearn.base import _total, draw_key, widest_floats
from jaxmix.sklearn.runs import Runner
from jaxmix.status import warn


class MixtureRegressor(RegressorMixin, BaseEstimator):
    """A mixture of regressions, which predicts the expected response.

    A numeric column that follows from earlier ones is left out, with a warning. The other arguments
    are `GaussianMixture`'s, as are `converged_` and `n_iter_`.

    Args:
        family: The family of the response, or a whole family that has a `Regression` in it. None is
            `Normal()`. If it is `Gated`, the weights depend on X too: a mixture of experts.
        n_components: K. None is what the family gives, or else 1.

    Attributes:
        mixture_: The fitted `Mixture`, holding NumPy arrays.
        weights_: Its weights (K,).
        params_: Its parameters.
        intercept_: Their `intercept` (K,), if the family has one for each component.
        coef_: Their `coef` (K, p), likewise, with zeros for the columns that were left out.
        kept_: Whether each column of X is one of `mixture_`'s.

    Example:
        >>> model = MixtureRegressor().fit([[0], [0], [1], [1]], [0, 2, 2, 4])
        >>> model.predict([[2]]).round(6).tolist()
        [5.0]
    """

    def __init__(
        self,
        family: Family | None = None,
        n_components: int | None = None,
        *,
        tol: float | None = None,
        max_iter: int = MAX_ITER,
        n_init: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.family = family
        self.n_components = n_components
        self.tol = tol
        self.max_iter = max_iter
        self.n_init = n_init
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the mixture.

        Args:
            X: The covariates (n, p). A frame may have columns of text.
            y: The responses (n,).
            sample_weight: The rows' frequencies (n,).
            groups: Labels (n,). Rows that have the same one come from one component.
        """
        refuse_if_forked()
        if self.tol is not None and not self.tol >= 0:
            raise ValueError(f"tol must be None, zero or more, not {self.tol!r}")
        family, y = self._family(), self._responses(y)
        X = self._covariates(X, reset=True, least=2 if sample_weight is None else 1)
        self.kept_ = self._independent(X, sample_weight)
        tol = None if self.tol is None else self.tol * _total(sample_weight, len(y))
        stopping = {"tol": tol, "max_iter": self.max_iter, "progress": False}
        run = Runner(family, self._given(X, y, groups), sample_weight, stopping)
        k = self.n_components if self.n_components is not None or family.size else 1
        with widest_floats():
            best = run(k, key=draw_key(check_random_state(self.random_state)), n_init=self.n_init)
        self.mixture_, self.set_aside_ = best.fit.mixture, best.fit.set_aside
        self.weights_, self.params_ = self.mixture_.weights, self.mixture_.params
        self.converged_, self.n_iter_ = bool(best.fit.converged), int(best.fit.n_iter)
        best.report(iterated=self.max_iter > 0)
        return self

    @property
    def intercept_(self) -> np.ndarray:
        return self.params_.intercept

    @property
    def coef_(self) -> np.ndarray:
        coef = self.params_.coef
        return coef if self.kept_.all() else coef @ np.eye(len(self.kept_))[self.kept_]

    def predict(self, X: Any) -> np.ndarray:
        """The expected response (n,)."""

        def mean(mixture: jm.Mixture, rows: jm.Given) -> Any:
            return jm.predict_mean(mixture, rows.x, gate=rows.gate, offset=rows.offset)

        return self._evaluate(mean, X)

    def responsibilities(self, X: Any, y: Any, groups: Any = None) -> np.ndarray:
        """The probability (n, K) that each row came from each component, given its response."""
        return self._evaluate(jm.responsibilities, X, self._responses(y), groups)

    def aic(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """Akaike's information criterion. Lower is better."""
        return float(
            self._evaluate(jm.aic, X, self._responses(y), groups, sample_weight=sample_weight)
        )

    def bic(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """The Bayesian information criterion. Lower is better."""
        return float(
            self._evaluate(jm.bic, X, self._responses(y), groups, sample_weight=sample_weight)
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "mixture_")

    def _family(self) -> Family:
        family = jm.Normal() if self.family is None else self.family
        check_family(family)
        if "trials" in fields_read(family):
            raise TypeError(
                "an estimator has no trials for each row: write Binomial(m), or use jm.fit"
            )
        return family if fields_read(family) else jm.Regression(family)

    def _covariates(self, X: Any, reset: bool, least: int = 1) -> Any:
        """X as it is if it is a frame, and else as floats. Its columns are recorded, or checked."""
        if is_frame(X):
            validate_data(self, X, reset=reset, skip_check_array=True)
        values = check_array(
            to_cells(X, "X").values if is_frame(X) else X,
            dtype=[np.float64, np.float32],
            ensure_min_samples=least,
            estimator=self,
            input_name="X",
        )
        return X if is_frame(X) else validate_data(self, values, reset=reset, skip_check_array=True)

    def _responses(self, y: Any) -> np.ndarray:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        y = check_array(y, dtype="numeric", ensure_2d=False, estimator=self, input_name="y")
        return column_or_1d(y, warn=True)

    def _independent(self, X: Any, sample_weight: Any) -> np.ndarray:
        """Which columns to keep: all, if there is text or the family refers to their places."""
        cells = to_cells(X, "X")
        x, kept = cells.values, np.ones(cells.values.shape[1], bool)
        parts = list(nested(self._family()))
        if cells.categories or any(
            isinstance(f, jm.Fixed) or getattr(f, "shared", ()) for f in parts
        ):
            return kept
        weight = (
            np.ones(len(x))
            if sample_weight is None
            else to_cells(sample_weight, "sample_weight").values
        )
        if weight.shape == (len(x),) and (weight > 0).any():  # the fit names any other fault
            x = x[np.asarray(weight) > 0].astype(np.float32 if x.dtype == np.float32 else float)
            kept[[relation[-1] for relation in Scatter().add(x).relations()]] = False
        if not kept.all():
            names = [
                cells.columns[j] if cells.columns else j for j in np.flatnonzero(~kept).tolist()
            ]
            warn(
                f"the columns {names} of X are constant or collinear with others, and are left out"
            )
        return kept

    def _given(self, X: Any, y: Any, groups: Any) -> jm.Given:
        read, n = fields_read(self._family()), X.shape[0]
        if not self.kept_.any():
            return jm.Given(y, offset=np.zeros(n, np.int8), groups=groups)
        X = X if self.kept_.all() else _safe_indexing(X, np.flatnonzero(self.kept_), axis=1)
        return jm.Given(
            y, X if "x" in read else None, gate=X if "gate" in read else None, groups=groups
        )

    def _evaluate(
        self, fn: Callable[..., Any], X: Any, y: Any = None, groups: Any = None, **options: Any
    ) -> np.ndarray:
        refuse_if_forked()
        check_is_fitted(self)
        rows = self._given(self._covariates(X, reset=False), y, groups)
        with widest_floats():
            return np.array(fn(self.mixture_, rows, **options))
