"""Each library's public fit, from a given start for exactly m iterations, with no regulariser.

A fitter takes a workload and m, and returns the weights, means and covariances.
"""

import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxmix as jm
from experiments.benchmark.workloads import Workload


def jaxmix(work: Workload, m: int) -> tuple[Any, ...]:
    start = work.start()
    fit = jm.fit(start.family, work.x, init=start, accelerate=False, tol=0, max_iter=m)
    return fit.mixture.weights, fit.mixture.params.mean, fit.mixture.params.cov


def sklearn(work: Workload, m: int) -> tuple[Any, ...]:
    from sklearn.mixture import GaussianMixture

    precisions = 1 / work.cov if work.covariance == "diag" else np.linalg.inv(work.cov)
    model = GaussianMixture(
        len(work.weights),
        covariance_type=work.covariance,
        weights_init=work.weights,
        means_init=work.mean,
        precisions_init=precisions,
        init_params="random_from_data",
        reg_covar=0,
        tol=0,
        max_iter=m,
    ).fit(work.x)
    return model.weights_, model.means_, model.covariances_


def pomegranate(work: Workload, m: int) -> tuple[Any, ...]:
    import torch
    from pomegranate.distributions import Normal

    parts = [
        Normal(torch.tensor(mean), torch.tensor(cov), work.covariance, check_data=False)
        for mean, cov in zip(work.mean, work.cov, strict=True)
    ]
    weights = fit_pomegranate(parts, work.weights, work.x, m)
    return weights, np.stack([p.means for p in parts]), np.stack([p.covs for p in parts])


def fit_pomegranate(parts: list[Any], weights: np.ndarray, x: np.ndarray, m: int) -> np.ndarray:
    """Fit the parts in place, and return their weights."""
    import torch
    from pomegranate.gmm import GeneralMixtureModel

    model = GeneralMixtureModel(parts, torch.tensor(weights), max_iter=m, check_data=False)
    model.tol = -np.inf
    return model.fit(torch.from_numpy(x)).priors.numpy()


def gmmx(work: Workload, m: int) -> tuple[Any, ...]:
    from gmmx import EMFitter, GaussianMixtureModelJax

    with jax.enable_x64(False):
        start = GaussianMixtureModelJax.from_squeezed(
            work.mean, work.cov, work.weights, work.covariance
        )
        model = EMFitter(max_iter=m, tol=-1.0, reg_covar=0.0).fit(work.x, start).gmm
        return model.weights_numpy, model.means_numpy, model.covariances.values_numpy


PEERS: dict[str, Callable[[Workload, int], tuple[Any, ...]]] = {
    "sklearn": sklearn,
    "pomegranate": pomegranate,
    "gmmx": gmmx,
}


def installed() -> list[str]:
    return [name for name in PEERS if importlib.util.find_spec(name)]


def log_likelihood(work: Workload, fitted: tuple[Any, ...]) -> float:
    """A fit's mean log-likelihood, scored in float64 by one code for every library."""
    weights, mean, cov = (np.asarray(a, np.float64) for a in fitted)
    params = jm.Params(mean=mean.reshape(work.mean.shape), cov=cov.reshape(work.cov.shape))
    mixture = jm.Mixture(jm.MultivariateNormal(work.covariance), weights.ravel(), params)
    rows = work.x[:20_000].astype(np.float64)
    return float(jm.log_likelihood(mixture, rows)) / len(rows)
