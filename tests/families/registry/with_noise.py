"""A noise component beside tied normals, and beside a family with a smaller domain."""

import numpy as np
from scipy import stats

import jaxmix as jm
from tests.families.case import Case
from tests.families.registry.paper import A, multivariate


def tied(x, p, k):
    return multivariate(x, p, k) if k < 2 else stats.uniform.logpdf(x, -9, [20, 18, 18]).sum(1)


def log_normal(x, p, k):
    return stats.uniform.logpdf(x, -5, 25) if k else stats.lognorm.logpdf(x, 0.3, 0, np.e)


CASES = [
    Case(
        "with-noise",
        jm.WithNoise(jm.MultivariateNormal("tied"), -9, [11, 9, 9]),
        {"mean": [[0, 0, 0], [4, 2, -3]], "cov": [A, A]},
        tied,
        weights=(0.3, 0.5, 0.2),
        variant=True,
    ),
    Case(
        "with-noise-positive",
        jm.WithNoise(jm.LogNormal(), -5, 20),
        {"mu": [1], "sigma": [0.3]},
        log_normal,
        weights=(0.7, 0.3),
        variant=True,
    ),
]
