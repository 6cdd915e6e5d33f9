"""Truncated families."""

import numpy as np
from scipy import stats

import jaxmix as jm
from tests.families.case import Case


def normal(x, p, k):
    mean, sd = p["mean"][k], p["sd"][k]
    return stats.truncnorm.logpdf(x, (-2 - mean) / sd, (6 - mean) / sd, mean, sd)


def poisson(x, p, k):
    return stats.poisson.logpmf(x, p["rate"][k]) - np.log1p(-np.exp(-p["rate"][k]))


CASES = [
    Case(
        "truncated-normal",
        jm.Truncated(jm.Normal(), -2, 6),
        {"mean": [-1, 4], "sd": [1, 1.5]},
        normal,
        variant=True,
    ),
    Case("truncated-poisson", jm.Truncated(jm.Poisson(), low=1), {"rate": [2, 11]}, poisson),
]
