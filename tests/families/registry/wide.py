"""Low-rank normals, and directions."""

import numpy as np
from scipy import stats

import jaxmix as jm
from tests.families.case import Case

MEAN = [[0, 0, 0, 0, 0, 0, 0], [2, -1, 1.5, 0, 2, -2, 1]]
LOADINGS = np.array(
    [
        [[2, 1], [1.5, -1], [-1, 1.2], [1, 1], [2, -0.5], [0.3, 1.5], [-1.5, -1]],
        [[1.5, 1], [2, -1.5], [-1.5, 1], [0.5, 1.5], [1.5, -1], [1, 1], [-2, -0.5]],
    ]
)
NOISE = [[0.5, 1, 0.7, 0.6, 1.2, 0.8, 0.5], [1, 0.6, 0.5, 0.9, 0.7, 1.1, 0.8]]


def low_rank_reference(x, params, k):
    loadings = np.asarray(params["loadings"][k])
    cov = loadings @ loadings.T + np.diag(params["noise"][k])
    return stats.multivariate_normal(params["mean"][k], cov).logpdf(x)


def direction_reference(x, params, k):
    return stats.vonmises_fisher(params["mean"][k], params["concentration"][k]).logpdf(x)


CASES = [
    Case(
        "low-rank",
        jm.LowRankNormal(2),
        {"mean": MEAN, "loadings": LOADINGS, "noise": NOISE},
        low_rank_reference,
    ),
    Case(
        "low-rank-spherical",
        jm.LowRankNormal(1, "spherical"),
        {"mean": MEAN, "loadings": LOADINGS[..., :1], "noise": [[0.5] * 7, [0.9] * 7]},
        low_rank_reference,
        variant=True,
    ),
    Case(
        "von-mises-fisher",
        jm.VonMisesFisher(),
        {"mean": [[0.6, 0, 0.8, 0], [-0.5, 0.5, -0.5, 0.5]], "concentration": [5, 30]},
        direction_reference,
        variant=True,
    ),
]
