"""Time low-rank components beside full covariances, and weigh a fit of 5,000 columns."""

import argparse
import functools
import warnings

import jax
import numpy as np

import jaxmix as jm
from experiments import common
from experiments.benchmark import measure

K = RANK = 8
LEAST_RATIO = 10  # a full covariance's iteration over a low-rank one
MOST_MEMORY = 4  # times the data's


def factor_rows(n: int, d: int, dtype: type) -> tuple[np.ndarray, jm.Mixture]:
    """Rows with loadings from N(0, 1 / rank) and noise from U(0.5, 1.5), and a start near those."""
    rng = np.random.default_rng(0)
    mean, noise = rng.normal(0, 0.25, (K, d)), rng.uniform(0.5, 1.5, (K, d))
    loadings = rng.normal(0, RANK**-0.5, (K, d, RANK))
    x, labels = np.empty((n, d), dtype), rng.integers(K, size=n)
    for k in range(K):
        own = np.flatnonzero(labels == k)
        signal = rng.standard_normal((len(own), RANK)) @ loadings[k].T
        x[own] = mean[k] + signal + np.sqrt(noise[k]) * rng.standard_normal((len(own), d))
    rough = loadings + rng.normal(0, 0.1, loadings.shape)
    start = jm.Mixture.create(
        jm.LowRankNormal(RANK), np.full(K, 1 / K), mean=mean, loadings=rough, noise=noise**0
    )
    return x, start.astype(dtype)


def speed(dtype: type) -> list:
    x, start = factor_rows(20_000, 512, dtype)
    mean, cov = start.family.moments(start.params)
    full = jm.Mixture.create(jm.MultivariateNormal(), start.weights, mean=mean, cov=cov)

    def fit(start: jm.Mixture, m: int) -> jm.Fit:
        return jm.fit(start.family, x, init=start, accelerate=False, tol=0, max_iter=m)

    ours, theirs = (measure.iterations(functools.partial(fit, own)) for own in (start, full))
    if {int(run.result.n_iter) for run in (ours, theirs)} != {measure.MANY}:
        raise SystemExit(f"a fit in {dtype.__name__} ended early, so its time means nothing")
    ratio = theirs.iteration / ours.iteration
    times = [ours.iteration * 1e3, theirs.iteration * 1e3]
    return [dtype.__name__, *times, ratio, LEAST_RATIO, "yes" if ratio >= LEAST_RATIO else "no"]


def memory(n: int) -> list:
    """The search must also find the optimum that a start near the truth leads to."""
    x, start = factor_rows(n, 5000, np.float32)
    fit = functools.partial(common.timed, lambda: jm.fit(start.family, x, K))
    first, _ = fit()
    peak, (seconds, result) = measure.peak_memory(fit)
    ratio = peak / x.nbytes
    lost = (jm.fit(start.family, x, init=start).log_likelihood - result.log_likelihood) / n
    holds = "yes" if ratio < MOST_MEMORY and result.converged and lost < 0.01 else "no"
    return [n, first, seconds, float(lost), ratio, MOST_MEMORY, holds]


def run(arguments: argparse.Namespace) -> None:
    """Print both tables. It needs 64-bit mode."""
    common.show(
        f"An iteration at 20,000 × 512, K={K}, rank {RANK}",
        ["type", "low rank, ms", "full, ms", "ratio", "target", "holds"],
        [speed(dtype) for dtype in (np.float64, np.float32)],
    )
    common.show(
        f"The default call on 5,000 columns in float32, K={K}, rank {RANK}",
        ["rows", "first call, s", "s", "lost a row", "extra memory / data", "target", "holds"],
        [memory(n) for n in (10_000, 20_000)],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the timed fits are stopped early
    jax.config.update("jax_enable_x64", True)
    run(argparse.Namespace())
