"""The benchmark's data, and the start that every library gets."""

from typing import NamedTuple

import numpy as np

import jaxmix as jm


class Shape(NamedTuple):
    """The size of a Gaussian workload."""

    n: int
    d: int
    k: int
    covariance: str = "full"

    def __str__(self) -> str:
        return f"{self.n:,} × {self.d}, K={self.k}" + (" diag" * (self.covariance == "diag"))


SHAPES = [
    Shape(1_000_000, 1, 3),
    Shape(500_000, 2, 5),
    Shape(200_000, 8, 8),
    Shape(100_000, 32, 16),
    Shape(20_000, 128, 8),
    Shape(100_000, 64, 64, "diag"),
]


class Workload(NamedTuple):
    """Rows (n, d), and a start as weights, means and covariances or variances."""

    x: np.ndarray
    weights: np.ndarray
    mean: np.ndarray
    cov: np.ndarray

    @property
    def covariance(self) -> str:
        return "diag" if self.cov.ndim == 2 else "full"

    def start(self) -> jm.Mixture:
        family = jm.MultivariateNormal(self.covariance)
        return jm.Mixture.create(family, self.weights, mean=self.mean, cov=self.cov)


def gaussian(shape: Shape, dtype: type = np.float64, seed: int = 0) -> Workload:
    """Overlapping clusters: means from N(0, 9/d) and sds from U(0.6, 1.4)."""
    n, d, k, covariance = shape
    rng = np.random.default_rng(seed)
    mean, sd = rng.normal(0, 3 / d**0.5, (k, d)), rng.uniform(0.6, 1.4, (k, d))
    labels = rng.integers(k, size=n)
    x = rng.standard_normal((n, d))
    x *= sd[labels]
    x += mean[labels]
    start = mean + rng.normal(0, 0.5 / d**0.5, (k, d))
    cov = np.ones((k, d)) if covariance == "diag" else np.tile(np.eye(d), (k, 1, 1))
    return Workload(*(a.astype(dtype) for a in (x, np.full(k, 1 / k), start, cov)))


def useful_flops(shape: Shape) -> float:
    """An iteration's least arithmetic: two products with the distinct terms of 1, x and x xᵀ."""
    n, d, k, covariance = shape
    return 4.0 * n * k * (2 * d + 1 if covariance == "diag" else (d + 1) * (d + 2) / 2)
