"""Regressions written with SciPy alone, and rows drawn from them with NumPy."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import jaxmix as jm

N = 256


def table(name):
    return pd.read_csv(Path(__file__).parents[1] / f"tables/{name}.csv", comment="#")


class Response(NamedTuple):
    """A response family, its other parameters for two components, and SciPy's distribution."""

    family: jm.Family
    others: dict
    law: Callable  # of η, the trials and the other parameters

    def log_prob(self, y, *arguments):
        law = self.law(*arguments)
        return law.logpmf(y) if self.family.discrete else law.logpdf(y)


RESPONSES = {
    "normal": Response(jm.Normal(), {"sd": [0.5, 0.8]}, lambda eta, m, sd: stats.norm(eta, sd)),
    "t": Response(
        jm.StudentT(),
        {"scale": [0.5, 0.4], "df": [3.0, 4.0]},
        lambda eta, m, scale, df: stats.t(df, eta, scale),
    ),
    "poisson": Response(jm.Poisson(), {}, lambda eta, m: stats.poisson(np.exp(eta))),
    "negative-binomial": Response(
        jm.NegativeBinomial(),
        {"dispersion": [2.0, 4.0]},
        lambda eta, m, r: stats.nbinom(r, r / (r + np.exp(eta))),
    ),
    "gamma": Response(
        jm.Gamma(), {"shape": [3.0, 8.0]}, lambda eta, m, a: stats.gamma(a, scale=np.exp(eta) / a)
    ),
    "bernoulli": Response(jm.Bernoulli(), {}, lambda eta, m: stats.bernoulli(special.expit(eta))),
    "binomial-9": Response(jm.Binomial(9), {}, lambda eta, m: stats.binom(9, special.expit(eta))),
    "binomial": Response(jm.Binomial(), {}, lambda eta, m: stats.binom(m, special.expit(eta))),
}
WEIGHTS, INTERCEPT, COEF = (
    np.array([0.4, 0.6]),
    np.array([-0.5, 2]),
    np.array([[1, 0.4], [-0.6, 0.4]]),
)


def truth(name, shared=()):
    response = RESPONSES[name]
    family = jm.Regression(response.family, shared)
    return jm.Mixture.create(family, WEIGHTS, intercept=INTERCEPT, coef=COEF, **response.others)


def rows(name, seed=0, labels=None):
    """A `Given` with covariates, offsets and perhaps trials, drawn from `truth`."""
    rng, response = np.random.default_rng(seed), RESPONSES[name]
    x, offset, m = rng.normal(0.5, 1, (N, 2)), rng.uniform(-0.5, 0.5, N), rng.integers(0, 30, N)
    labels = rng.choice(2, N, p=WEIGHTS) if labels is None else labels
    eta = INTERCEPT[labels] + (x * COEF[labels]).sum(1) + offset
    others = (np.take(value, labels) for value in response.others.values())
    y = response.law(eta, m, *others).rvs(random_state=rng).astype(float)
    return jm.Given(y, x, offset=offset, trials=m if name == "binomial" else None)


def component_log_probs(name, given, params):
    """Each row's log-density (n, K) under each component."""
    response = RESPONSES[name]
    eta = np.asarray(params.intercept) + given.x @ np.asarray(params.coef).T
    eta = eta + (0 if given.offset is None else given.offset[:, None])
    m = None if given.trials is None else given.trials[:, None]
    others = (np.asarray(getattr(params, other)) for other in response.others)
    return response.log_prob(given.y[:, None], eta, m, *others)


def derivatives(fn, at, h=1e-4):
    """The gradient and the Hessian, by central differences."""
    steps = h * np.eye(len(at))

    def gradient(at):
        return np.array([fn(at + step) - fn(at - step) for step in steps]) / (2 * h)

    return gradient(at), np.array([gradient(at + s) - gradient(at - s) for s in steps]) / (2 * h)


def maximum(log_likelihood, start):
    """The maximiser near a start, and its covariance from the observed information."""
    with np.errstate(all="ignore"):
        at = optimize.minimize(lambda v: -log_likelihood(v), start, method="Nelder-Mead").x
    for _ in range(4):
        gradient, hessian = derivatives(log_likelihood, at)
        at = at - np.linalg.solve(hessian, gradient)
    return at, np.linalg.inv(-hessian)
