"""The starts that `init_params` names. They take the same draws as scikit-learn's do."""

import warnings
from typing import Any

import numpy as np
from sklearn.cluster import KMeans, kmeans_plusplus
from sklearn.exceptions import ConvergenceWarning

METHODS = ("kmeans", "k-means++", "random", "random_from_data")

_NARROW = 1e-6  # of the data's variance: each row then goes to the nearest mean
_TRACE = 1e-15  # of the weight, for a part with no rows; a weight of zero would leave it out


class Starts:
    """Starting values for K components, from checked rows (n, d) and their weights (n,)."""

    def __init__(self, x: np.ndarray, weight: np.ndarray, k: int) -> None:
        counted = (weight > 0) & ~np.isnan(x).all(1)
        if counted.any():  # and if not, the fit names the fault
            x, weight = x[counted], weight[counted]
        if len(x) < k:  # a few heavy rows stand for many
            x, weight = x.repeat(k, 0), weight.repeat(k)
        self.k, self.seen = k, ~np.isnan(x)
        self.unit, self.weight = weight.max(), weight.astype(np.float64) / weight.max()
        self.centre = _ratio(self.weight @ np.where(self.seen, x, 0), self.weight @ self.seen, 0)
        self.filled = np.where(self.seen, x, self.centre.astype(x.dtype))
        self.variance = self.weight @ (self.filled - self.centre) ** 2 / self.weight.sum()

    def draw(
        self, method: str, covariance_type: str, ridge: float, rng: np.random.RandomState
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Weights, means and covariances, in the shapes of the fitted attributes."""
        resp = self.responsibilities(method, rng)
        shares = np.maximum(resp.sum(1) / resp.sum(), _TRACE)
        matrices = covariance_type in ("full", "tied")
        moments = [self._moments(own, matrices) for own in resp]
        means, cov = map(np.array, zip(*moments, strict=True))
        if covariance_type == "tied":
            cov = np.average(cov, 0, shares)[None]
        elif covariance_type == "spherical":
            cov = cov.mean(1, keepdims=True)
        cov = np.array([self._widened(own, ridge) for own in cov])
        index: Any = {"tied": 0, "spherical": (..., 0)}.get(covariance_type, ...)
        return shares / shares.sum(), means, cov[index]

    def responsibilities(self, method: str, rng: np.random.RandomState) -> np.ndarray:
        """How much (K, n) of each row each component starts with, in `unit`s of weight."""
        n, k = len(self.weight), self.k
        weight = None if (self.weight == 1).all() else self.weight
        if method == "random":
            drawn = rng.uniform(size=(n, k)).T
            return drawn / drawn.sum(0) * self.weight
        if method == "kmeans":
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)  # the fit reports empty parts
                parts = KMeans(k, n_init=1, random_state=rng).fit(self.filled, None, weight).labels_
            return (parts == np.arange(k)[:, None]) * self.weight
        if method == "k-means++":
            rows = kmeans_plusplus(self.filled, k, sample_weight=weight, random_state=rng)[1]
        else:
            chances = None if weight is None else weight / weight.sum()
            rows = rng.choice(n, k, replace=False, p=chances)
        return (rows[:, None] == np.arange(n)) / np.float64(self.unit)

    def _moments(self, resp: np.ndarray, matrices: bool) -> tuple[np.ndarray, np.ndarray]:
        """A part's mean and its covariance or variances, from the cells that have values."""
        own = resp > 0
        resp, x, seen = resp[own], self.filled[own], self.seen[own]
        count = resp @ seen
        mean = _ratio(resp @ (x * seen), count, self.centre)
        gap = (x - mean) * np.sqrt(_ratio(resp[:, None] * seen, count, 0))
        return mean, gap.T @ gap if matrices else (gap * gap).sum(0)

    def _widened(self, cov: np.ndarray, ridge: float) -> np.ndarray:
        """Add the ridge. What is singular even so, as one row is with no ridge, gets its own."""
        eps, spread = float(np.finfo(self.filled.dtype).eps), self.variance.mean() or 1.0
        unit = np.eye(len(cov)) if cov.ndim == 2 else 1
        cov = cov + ridge * unit
        variance = np.diag(cov) if cov.ndim == 2 else cov
        sound = (variance > eps**2 * self.variance).all()
        margin = 16 * eps * len(cov)  # what a factorisation may lose to rounding
        if sound and cov.ndim == 2:
            sd = np.sqrt(variance)
            sound = np.linalg.eigvalsh(cov / np.outer(sd, sd))[0] > margin
        return cov if sound else cov + (_NARROW * spread + margin * variance) * unit


def _ratio(total: np.ndarray, count: np.ndarray, otherwise: Any) -> np.ndarray:
    return np.where(count > 0, total / np.where(count > 0, count, 1), otherwise)
