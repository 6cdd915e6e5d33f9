"""An iteration of a normal regression, beside one of full Gaussians on the same columns."""

import argparse
import functools

import numpy as np

import jaxmix as jm
from experiments import common
from experiments.benchmark import measure

N, P, K = 1_000_000, 10, 4


def run(arguments: argparse.Namespace) -> None:
    rng = np.random.default_rng(0)
    intercept, coef, weights = rng.normal(size=K), rng.normal(size=(K, P)), np.full(K, 1 / K)
    x, source = rng.normal(size=(N, P)), rng.integers(K, size=N)
    y = intercept[source] + (x * coef[source]).sum(1) + rng.normal(size=N)
    # The same model of (x, y), with the distribution of x thrown in.
    loadings = np.tile(np.eye(P + 1), (K, 1, 1))
    loadings[:, P, :P] = coef
    mean = np.column_stack([np.zeros((K, P)), intercept])
    starts = (
        jm.Mixture.create(
            jm.Regression(jm.Normal()), weights, intercept=intercept, coef=coef, sd=np.ones(K)
        ),
        jm.Mixture.create(jm.MultivariateNormal(), weights, mean=mean, cov=loadings @ loadings.mT),
    )
    rows = []
    for dtype in (np.float64, np.float32):
        tables = jm.Given(y.astype(dtype), x.astype(dtype)), np.column_stack([x, y]).astype(dtype)
        lines, gaussians = measure.in_turn(
            *(functools.partial(_plain_em, *own) for own in zip(starts, tables, strict=True))
        )
        rows.append([dtype.__name__, lines * 1e3, gaussians * 1e3, lines / gaussians])
    header = ["type", "regression, ms", "full Gaussians, ms", "ratio"]
    common.show(f"An iteration at {N:,} rows, {P} covariates, K={K}", header, rows)


def _plain_em(start: jm.Mixture, table: object, m: int) -> jm.Fit:
    return jm.fit(start.family, table, init=start, accelerate=False, tol=0, max_iter=m)
