import jax
import numpy as np
import pytest

import jaxmix as jm
from tests.tools import clusters

X = clusters(0, [[0, 0], [2.5, 1]], [1, 0.7], 60)
START = jm.Mixture.create(
    jm.MultivariateNormal(), [0.5, 0.5], mean=[[0, 0], [2, 1]], cov=[np.eye(2)] * 2
)


def central_difference(fn, at, direction, h=1e-4):
    return np.asarray(fn(at + h * direction) - fn(at - h * direction)) / (2 * h)


def test_the_gradient_in_the_data_matches_central_differences():
    def summary(x, max_iter=2000):
        fit = jm.fit(START.family, x, init=START, tol=1e-18, max_iter=max_iter)
        p = fit.mixture.params
        return p.mean[0, 1] + p.cov[1, 0, 1] + 3 * fit.mixture.weights[0] + fit.log_likelihood / 100

    direction, gradient = np.random.default_rng(1).normal(size=X.shape), jax.jit(jax.grad(summary))
    assert np.sum(gradient(X, 2000) * direction) == pytest.approx(
        central_difference(summary, X, direction), rel=1e-5
    )
    assert np.isnan(gradient(X, 1)).all()  # there is no derivative away from an optimum


@pytest.mark.exhaustive
def test_batched_jacobians_in_the_weights_match_central_differences():
    values, frequencies = jm.datasets.tutorial_counts()
    start = jm.Mixture.create(jm.Poisson(), [0.3, 0.3, 0.4], rate=[1, 6, 12])

    def rates(weight):
        return jm.fit(
            jm.Poisson(), values, init=start, sample_weight=weight, tol=1e-18
        ).mixture.params.rate

    weights = np.stack([frequencies, frequencies + 5.0])
    jacobians = jax.jit(jax.vmap(jax.jacfwd(rates)))(weights)
    expected = central_difference(rates, weights[1], np.eye(21)[6], 1e-2)
    np.testing.assert_allclose(jacobians[1, :, 6], expected, rtol=1e-5)
    # The last count was never seen, yet its weight has a one-sided derivative.
    one_sided = (rates(weights[0] + 1e-3 * np.eye(21)[20]) - rates(weights[0])) / 1e-3
    np.testing.assert_allclose(jacobians[0, :, 20], one_sided, rtol=1e-4)


@pytest.mark.exhaustive
def test_derivatives_in_a_fixed_value_match_the_closed_form_to_second_order():
    x = X[:, 0]

    def variance(mean):
        return jm.fit(jm.Fixed(jm.Normal(), mean=mean), x, 1).mixture.params.sd[0] ** 2

    first, second = jax.jit(lambda m: jax.jvp(jax.grad(variance), (m,), (1.0,)))(0.3)
    assert first == pytest.approx(2 * (0.3 - x.mean()), rel=1e-8)
    assert second == pytest.approx(2, rel=1e-8)
