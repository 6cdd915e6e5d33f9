"""Normal components in the shapes that scikit-learn holds them in."""

import math
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

import jaxmix as jm
from jaxmix.core.arguments import whole_number
from jaxmix.mixture import Mixture
from jaxmix.sklearn.base import Estimator
from jaxmix.sklearn.starts import METHODS
from jaxmix.supports import positive, positive_definite, real, simplex

TYPES = ("full", "tied", "diag", "spherical")
_INITS = ("auto", *METHODS)
_RULES = {
    real: "finite",
    positive: "positive",
    positive_definite: "symmetric, positive-definite",
    simplex: "in the range [0, 1], and sum to 1",
}


class NormalEstimator(Estimator):
    """What the two replacements for scikit-learn's mixtures share."""

    n_components: int
    covariance_type: str
    reg_covar: float
    init_params: str

    @property
    def mixture_(self) -> Mixture:  # type: ignore[override]
        """`weights_`, `means_` and `covariances_` as a `Mixture`, for the rest of jaxmix."""
        names = getattr(self, "feature_names_in_", None)
        mixture = self._mixture(self.weights_, self.means_, self.covariances_)
        return mixture.replace(columns=None if names is None else tuple(names))

    def _check_covariance(self) -> None:
        if self.covariance_type not in TYPES:
            raise ValueError(f"covariance_type must be in {TYPES}, not {self.covariance_type!r}")
        if not 0 <= self.reg_covar < math.inf:
            raise ValueError(f"reg_covar must be finite and not negative, not {self.reg_covar!r}")

    def _sizes(self, x: Any, sample_weight: Any) -> tuple[int, int | None]:
        """K and the number of starts, once the arguments for starting are checked."""
        k = whole_number(self.n_components, "n_components", 1)
        n_init = None if self.n_init is None else whole_number(self.n_init, "n_init", 1)
        if self.init_params not in _INITS:
            raise ValueError(f"init_params must be in {_INITS}, not {self.init_params!r}")
        if sample_weight is None and isinstance(x, np.ndarray) and len(x) < k:
            raise ValueError(
                f"Expected n_samples >= n_components, but X has {len(x)} rows for {k} components"
            )
        return k, n_init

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


def checked(name: str, label: str, value: Any, shape: tuple[int, ...], support: Any) -> Any:
    """An argument. Errors also call it by scikit-learn's label, which ported code matches."""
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
