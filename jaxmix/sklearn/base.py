"""What the estimators share. They hold NumPy arrays, and turn on 64-bit mode only while working."""

import contextlib
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

import jaxmix as jm
from jaxmix.core.arguments import whole_number
from jaxmix.core.devices import platform
from jaxmix.core.forks import refuse_if_forked
from jaxmix.data.categories import refuse_text
from jaxmix.data.convert import Cells, is_frame, to_cells
from jaxmix.data.kinds import Kind
from jaxmix.data.rows import coded_like
from jaxmix.data.table import Form, to_table
from jaxmix.families.abilities import checking
from jaxmix.families.base import Family
from jaxmix.inference import criteria
from jaxmix.mixture import Mixture
from jaxmix.sklearn.runs import Run, Runner


class Estimator(DensityMixin, BaseEstimator):
    """A subclass says which family to fit, where to start, and how to keep the result."""

    tol: float | None
    max_iter: int
    n_init: int | None
    random_state: Any
    warm_start: bool
    verbose: int
    mixture_: Mixture

    def _family(self) -> Family:
        raise NotImplementedError

    def _search(self, run: Runner, rng: np.random.RandomState) -> Run:
        """The best fit from this estimator's own starts."""
        raise NotImplementedError

    def _keep(self, mixture: Mixture) -> None:
        """Set the fitted attributes from a mixture of NumPy arrays."""
        raise NotImplementedError

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the mixture to rows (n, d), in which NaN means missing.

        Args:
            X: The rows, or `Intervals` for a univariate family. float32 stays float32, and
                anything else is fitted in float64.
            y: Ignored.
            sample_weight: The rows' frequencies (n,).
        """
        refuse_if_forked()
        warm = self.warm_start and self.__sklearn_is_fitted__()
        table, form = self._read(X, reset=not warm, least=2 if sample_weight is None else 1)
        n_rows = _total(sample_weight, len(table.values))
        run = Runner(
            self._family(), form.given(table.values), sample_weight, self._stopping(n_rows)
        )
        with widest_floats():
            rng = check_random_state(self.random_state)
            best = run(init=self.mixture_) if warm else self._search(run, rng)
        fit = best.fit
        assert fit.history is not None
        self._keep(fit.mixture.replace(columns=table.columns, categories=table.categories))
        self.set_aside_ = fit.set_aside
        self.converged_, self.n_iter_ = bool(fit.converged), int(fit.n_iter)
        self.lower_bound_ = float(fit.log_likelihood) / n_rows
        self.lower_bounds_ = (fit.history.log_likelihood[1:] / n_rows).tolist()
        best.report(iterated=self.max_iter > 0)
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """`fit`, then `predict` on the same rows."""
        return self.fit(X, y, sample_weight).predict(X)

    def predict(self, X: Any) -> np.ndarray:
        """The most probable component (n,) of each row."""
        return self._evaluate(jm.predict, X).astype(np.intp)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The responsibilities (n, K)."""
        return self._evaluate(jm.responsibilities, X)

    def score_samples(self, X: Any) -> np.ndarray:
        """The log-density (n,) of each row."""
        return self._evaluate(jm.log_prob, X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-density of the rows."""
        if sample_weight is None:
            return float(self.score_samples(X).mean(dtype=np.float64))
        total = self._evaluate(jm.log_likelihood, X, sample_weight=sample_weight)
        return float(total) / _total(sample_weight, 0)

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Akaike's information criterion. Lower is better."""
        return float(self._evaluate(criteria.aic, X, sample_weight=sample_weight))

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """The Bayesian information criterion. Lower is better."""
        return float(self._evaluate(criteria.bic, X, sample_weight=sample_weight))

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows (n, d) and their components (n,), grouped by component."""
        refuse_if_forked()
        check_is_fitted(self)
        try:
            n = whole_number(n_samples, "n_samples", 1)
        except ValueError as error:
            raise ValueError(f"Invalid value for 'n_samples': {error}") from None
        with widest_floats():
            key = draw_key(check_random_state(self.random_state))
            x, labels = map(np.asarray, jm.sample(key, self.mixture_, n))
        order = np.argsort(labels, kind="stable")
        return x[order].reshape(n, -1), labels[order].astype(np.intp)

    def _n_parameters(self) -> int:
        """The number of free parameters, under the name that code for scikit-learn calls."""
        refuse_if_forked()
        check_is_fitted(self)
        with widest_floats():
            return int(criteria.n_parameters(self.mixture_))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "weights_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _stopping(self, n_rows: float) -> dict[str, Any]:
        """Options for `jm.fit`, whose `tol` is for the total over the rows."""
        if self.tol is not None and not self.tol >= 0:
            raise ValueError(f"tol must be None, zero or more, not {self.tol!r}")
        return {
            "tol": None if self.tol is None else self.tol * n_rows,
            "max_iter": self.max_iter,
            "accelerate": bool(self.tol != 0),
            "history": "log_likelihood",
            "progress": bool(self.verbose),
        }

    def _read(self, X: Any, reset: bool, least: int = 1) -> tuple[Cells, Form]:
        """Any data as one table of floats, and the form in which jaxmix takes that table."""
        if not isinstance(X, Kind):
            return self._read_rows(X, reset, least), Form()
        if isinstance(X, jm.Given):
            raise TypeError("for a Given, use MixtureRegressor or jm.fit")
        if len(vars(X)) == 1:
            return self._read_rows(next(iter(vars(X).values())), reset, least), Form(type(X))
        with widest_floats():
            table = to_table(X)
        values = np.asarray(table.rows.x)
        if reset:  # plain rows are as wide as one field
            validate_data(self, values[:, : table.form.widths[0]], skip_check_array=True)
        return Cells(values), table.form

    def _read_rows(self, X: Any, reset: bool, least: int) -> Cells:
        """Rows (n, d) of floats. Their width and names are recorded, or else checked."""
        table = Cells(X)
        if is_frame(X) or np.ma.isMaskedArray(X):
            table = to_cells(X, "X")
        values = check_array(
            table.values,
            dtype=[np.float64, np.float32],
            ensure_all_finite="allow-nan",
            ensure_2d=self._family().row_ndim == 1,
            ensure_min_samples=least,
            estimator=self,
            input_name="X",
        )
        values = values.reshape(len(values), -1)
        validate_data(
            self, X if hasattr(X, "columns") else values, reset=reset, skip_check_array=True
        )
        if table.categories:
            checking.check_shape(self._family(), values.shape[1:])
            refuse_text(self._family(), table.columns, table.categories, "X")
        table = table._replace(values=values)
        return table if reset else coded_like(self.mixture_, table)

    def _scorer(self) -> Mixture:
        """The mixture that rows are scored under."""
        return self.mixture_

    def _evaluate(self, fn: Callable[..., Any], X: Any, **options: Any) -> np.ndarray:
        """`fn(mixture, x)`, in the wider of their float types."""
        refuse_if_forked()
        check_is_fitted(self)
        table, form = self._read(X, reset=False)
        with widest_floats():
            mixture = self._scorer()
            x = table.values.astype(np.result_type(table.values, mixture.weights), copy=False)
            return np.array(fn(mixture, form.given(x), **options))


def widest_floats() -> Any:
    """Turn on 64-bit mode, except on a TPU, which lacks many of its operations."""
    return contextlib.nullcontext() if platform() == "tpu" else jax.enable_x64(True)


def draw_key(rng: np.random.RandomState) -> Any:
    """The words of a PRNG key, from scikit-learn's kind of generator."""
    return np.array([0, rng.randint(2**31 - 1)], np.uint32)


def _total(sample_weight: Any, n: int) -> float:
    """The number of rows that the data stands for. Bad weights are left for `jm.fit` to name."""
    if sample_weight is None:
        return n
    total = float(np.sum(np.asarray(to_cells(sample_weight, "sample_weight").values, np.float64)))
    return total if total > 0 else 1.0
