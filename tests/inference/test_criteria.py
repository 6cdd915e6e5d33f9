import jax
import numpy as np
import pytest
from scipy import stats

import jaxmix as jm

NAN = np.nan
TWO = {"mean": [0, 3], "sd": [1, 1]}
THREE = {"mean": [0, 3, 5], "sd": [1, 1, 1]}
PLANE = {"mean": [[0, 0], [1, 1]], "cov": [np.eye(2)] * 2}
INFLATED = jm.Heterogeneous(jm.PointMass(0), jm.Poisson(), jm.NegativeBinomial())
PARTS = {"params": [{}, {"rate": [2]}, {"mean": [9], "dispersion": [3]}]}
TABLE = jm.Independent(jm.Normal(True), jm.Categorical(3))

COUNTS = [
    (jm.Normal(), [0.5, 0.5], TWO, 5),
    (jm.Normal(), [0.5, 0, 0.5], THREE, 5),
    (jm.Normal(True), [0, 0.5, 0.5], THREE, 4),
    (jm.Normal(True), [1], {"mean": [0], "sd": [1]}, 2),
    (jm.Fixed(jm.Normal(), mean=[0, NAN]), [0.5, 0.5], TWO, 4),
    (jm.Fixed(jm.Normal(True), sd=1), [0.5, 0.5], TWO, 3),
    (jm.Fixed(jm.Normal(), weights=[0.5, 0.5]), [0.5, 0.5], TWO, 4),
    (jm.Fixed(jm.Normal(), weights=[0.2, NAN, NAN]), [0.2, 0.3, 0.5], THREE, 7),
    (jm.Fixed(jm.MultivariateNormal(), mean=[[0, NAN], [NAN, NAN]]), [0.5, 0.5], PLANE, 10),
    (jm.Fixed(jm.MultivariateNormal(), cov=[np.eye(2), NAN * np.eye(2)]), [0.5, 0.5], PLANE, 8),
    (INFLATED, [0.2, 0.3, 0.5], PARTS, 5),
    (INFLATED, [0.5, 0, 0.5], PARTS, 3),
    (jm.Fixed(INFLATED, weights=[0.5, NAN, NAN]), [0.5, 0.5, 0], PARTS, 1),
    (TABLE, [0.5, 0.5], {"params": [TWO, {"probs": [[0.2, 0.3, 0.5]] * 2}]}, 8),
    (jm.Independent(jm.Bernoulli()), [0.5, 0.5], {"p": np.full((2, 7), 0.5)}, 15),
]


@pytest.mark.parametrize(("family", "weights", "params", "expected"), COUNTS)
def test_free_parameters_are_counted(family, weights, params, expected):
    count = jm.n_parameters(jm.Mixture.create(family, weights, **params))
    assert isinstance(count, int)
    assert count == expected


MIXTURE = jm.Mixture.create(jm.Normal(), [0.3, 0.7], mean=[0, 2], sd=[1, 0.5])
X = np.array([-1, 0.2, 1.1, 1.4, 2, 2.6])


def by_hand(x):
    joint = np.array([0.3, 0.7]) * stats.norm.pdf(x[:, None], [0, 2], [1, 0.5])
    deviance, classified = -2 * np.log(joint.sum(1)).sum(), -2 * np.log(joint.max(1)).sum()
    return [deviance + 10, deviance + 5 * np.log(len(x)), classified + 5 * np.log(len(x))]


def criteria(mixture, x, weight=None):
    return [f(mixture, x, sample_weight=weight) for f in (jm.aic, jm.bic, jm.icl)]


def test_criteria_follow_their_definitions():
    np.testing.assert_allclose(criteria(MIXTURE, X), by_hand(X), 1e-12)


def test_sample_weights_are_frequencies():
    weight = np.array([2, 0, 1, 3, 1, 1])
    spoilt = np.where(weight == 0, np.inf, X)
    np.testing.assert_allclose(criteria(MIXTURE, spoilt, weight), by_hand(X.repeat(weight)), 1e-12)
    with pytest.raises(ValueError, match="no rows"):
        jm.bic(MIXTURE, X, sample_weight=0 * weight)


def test_each_lane_of_a_vmap_counts_its_own_components_and_keeps_float32():
    x = X.astype(np.float32)
    lanes = jax.vmap(lambda weights: jm.bic(MIXTURE.replace(weights=weights), x))
    found = jax.jit(lanes)(np.array([[0.3, 0.7], [1, 0]]))
    alone = 2 * np.log(6) - 2 * stats.norm.logpdf(X).sum()
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, [by_hand(X)[1], alone], 1e-6)
