"""Files in version 1 of the format, and the values that they hold. Never write them again."""

from pathlib import Path

import numpy as np

import jaxmix as jm

FOLDER = Path(__file__).parent
COV = [[[1, 0.1], [0.1, 2]], [[3, -0.7], [-0.7, 1]]]
MEAN = [[0.1, -2], [3, 1 / 3]]
PROBS = [[0.2, 0.3, 0.5], [0.7, 0.2, 0.1]]


def two(family, **params):
    return jm.Mixture.create(family, [0.3, 0.7], **params)


VERSION_1 = {
    "Bernoulli": lambda: two(jm.Bernoulli(), p=[0.1, 0.8]),
    "Beta": lambda: two(jm.Beta(), a=[0.4, 3], b=[2, 1.1]),
    "Binomial": lambda: two(jm.Binomial(12), p=[0.1, 0.8]),
    "Categorical": lambda: two(jm.Categorical(3), probs=PROBS),
    "Exponential": lambda: two(jm.Exponential(), rate=[0.1, 3]).astype(np.float32),
    "Fixed": lambda: two(
        jm.Fixed(jm.Normal(), mean=[0.1, np.nan], weights=[0.3, 0.7]), mean=[0.1, 4], sd=[1, 2.2]
    ),
    "Gamma": lambda: two(jm.Gamma(), shape=[0.7, 9], rate=[1.1, 2]),
    "Geometric": lambda: two(jm.Geometric(), p=[0.1, 0.8]),
    "Heterogeneous": lambda: two(
        jm.Heterogeneous(jm.PointMass(0), jm.Truncated(jm.Exponential(), 0.5, 9)),
        params=[{}, {"rate": [0.3]}],
    ),
    "Independent": lambda: two(
        jm.Independent(jm.Normal(), jm.Categorical(3)),
        params=[{"mean": [0.1, 4], "sd": [1, 2.2]}, {"probs": PROBS}],
    ).replace(columns=("size", "colour"), categories=(None, ("red", "green", "blue"))),
    "LogNormal": lambda: two(jm.LogNormal(), mu=[-0.1, 2], sigma=[0.3, 1]),
    "Multinomial": lambda: two(jm.Multinomial(), probs=PROBS),
    "MultivariateNormal": lambda: two(jm.MultivariateNormal("VVV"), mean=MEAN, cov=COV),
    "MultivariateT": lambda: two(jm.MultivariateT(), loc=MEAN, scale=COV, df=[2.5, 30]),
    "NegativeBinomial": lambda: two(jm.NegativeBinomial(), mean=[1.1, 20], dispersion=[0.3, 5]),
    "Normal": lambda: two(jm.Normal(equal_variance=True), mean=[0.1, 4], sd=[1.3, 1.3]),
    "PointMass": lambda: jm.Mixture.create(jm.PointMass([0.1, 2]), [1]),
    "Poisson": lambda: two(jm.Poisson(), rate=[1 / 3, 9]),
    "StudentT": lambda: two(jm.StudentT(), loc=[0.1, 4], scale=[1, 2.2], df=[2.5, 30]),
    "Truncated": lambda: two(jm.Truncated(jm.Normal(), 0.1, np.inf), mean=[0.1, 4], sd=[1, 2.2]),
    "Uniform": lambda: jm.Mixture.create(jm.Uniform([0, -1], [0.1, 5]), [1]),
    "VonMises": lambda: two(jm.VonMises(), mean=[-3, 0.1], concentration=[0.7, 40]),
    "Weibull": lambda: two(jm.Weibull(), shape=[0.7, 3], scale=[1.1, 8]),
}
