"""Weights that depend on covariates."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import jaxmix as jm
from tests.regression.models import derivatives, maximum
from tests.tools import numbers

RNG = np.random.default_rng(0)
Z = RNG.normal(3, 1, 256)
Y = RNG.poisson(np.where(RNG.random(256) < expit(1.5 * (Z - 3)), 9, 2)).astype(float)
GIVEN, FAMILY = jm.Given(Y, gate=Z), jm.Gated(jm.Poisson())
START = jm.Mixture.create(
    FAMILY, [0.5, 0.5], rate=[2, 9], gate_intercept=[0, 0], gate_coef=[[0], [0]]
)
INFLATED = jm.Gated(jm.Heterogeneous(jm.PointMass(0), jm.Regression(jm.Poisson())))


def log_likelihood(v):
    """For the two rates, and the second component's gate."""
    second = expit(v[2] + v[3] * Z)
    return np.log(
        (1 - second) * stats.poisson.pmf(Y, v[0]) + second * stats.poisson.pmf(Y, v[1])
    ).sum()


def listed(params):
    return np.array([*params.rate, params.gate_intercept[1], params.gate_coef[1, 0]])


def test_the_density_is_that_of_a_softmax():
    a, b, rate = np.array([1, -1, 0.5]), np.array([[0.3], [1], [-1]]), np.array([1, 4, 9])
    mixture = jm.Mixture.create(FAMILY, [0.2, 0.3, 0.5], rate=rate, gate_intercept=a, gate_coef=b)
    weights, each = softmax(a + Z[:, None] * b.T, 1), stats.poisson.logpmf(Y[:, None], rate)
    assert_allclose(jm.log_prob(mixture, GIVEN), logsumexp(each, 1, weights), rtol=1e-10)
    assert_allclose(jm.predict_mean(mixture, gate=Z), weights @ rate, rtol=1e-10)
    assert np.array_equal(jm.predict(mixture, GIVEN, "density"), each.argmax(1))
    assert_allclose(jm.responsibilities(mixture, jm.Given(Y * np.nan, gate=Z)), weights, rtol=1e-10)
    assert jm.n_parameters(mixture) == 3 + 2 * 2


def test_the_fit_and_its_standard_errors_are_those_of_direct_maximisation():
    best, cov = maximum(log_likelihood, [2, 9, -4, 1.5])
    mixture = jm.fit(FAMILY, GIVEN, init=START).mixture
    errors = jm.standard_errors(mixture, GIVEN)
    assert_allclose(listed(mixture.params), best, atol=1e-3)
    assert_allclose(listed(errors.params), np.sqrt(np.diag(cov)), rtol=1e-3)
    assert errors.ok and errors.params.gate_coef[0, 0] == 0

    def average(v):
        return expit(v[2] + v[3] * Z).mean()

    slope = derivatives(average, best)[0]
    assert_allclose(mixture.weights[1], average(best), atol=1e-4)
    assert_allclose(errors.weights, np.sqrt(slope @ cov @ slope), rtol=1e-3)


@pytest.mark.exhaustive
def test_sorted_components_keep_the_first_as_their_reference():
    best = maximum(log_likelihood, [2, 9, -4, 1.5])[0]
    for seed in range(6):
        fit = jm.fit(FAMILY, GIVEN, 2, key=jax.random.key(seed), n_init=1, history=True)
        assert_allclose(listed(fit.mixture.params), best, atol=1e-3)
        assert np.array_equal(fit.history.params.gate_coef[-1], fit.mixture.params.gate_coef)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("family", "given", "k"),
    [
        (FAMILY, GIVEN, 3),
        (jm.Gated(jm.Regression(jm.Normal())), jm.Given(Y, Z, gate=Z), 2),
        (INFLATED, jm.Given(Y, Z, gate=Z), 2),
        (jm.Gated(jm.MultivariateNormal()), jm.Given(RNG.normal(size=(256, 2)), gate=Z), 2),
    ],
)
def test_update_maximises_q(family, given, k):
    check = jm.check_m_step(family, given, k)
    assert check.ok, check


@pytest.mark.exhaustive
def test_derivatives_through_the_fit_are_those_of_refitting():
    def estimates(z):
        mixture = jm.fit(FAMILY, jm.Given(Y, gate=z), init=START, tol=1e-14).mixture
        return mixture.weights[1], mixture.params.gate_intercept[1]

    direction = np.random.default_rng(1).normal(size=256)
    up, down = (np.array(estimates(Z + h * direction)) for h in (1e-3, -1e-3))
    assert_allclose(jax.jvp(estimates, (Z,), (direction,))[1], (up - down) / 2e-3, rtol=2e-3)


@pytest.mark.exhaustive
def test_the_bootstrap_agrees_with_the_information():
    mixture = jm.fit(FAMILY, GIVEN, init=START).mixture
    spread = jm.bootstrap(mixture, GIVEN, 200).standard_errors.params
    assert_allclose(
        listed(spread),
        np.sqrt(np.diag(maximum(log_likelihood, listed(mixture.params))[1])),
        rtol=0.25,
    )


@pytest.mark.exhaustive
def test_zero_inflation_with_covariates_on_both_parts(tmp_path):
    rng = np.random.default_rng(2)
    y = rng.poisson(np.exp(0.5 * Z)) * (rng.random(256) < expit(4 - Z))

    def direct(v):
        counted = expit(v[2] + v[3] * Z)
        return np.log(
            (1 - counted) * (y == 0) + counted * stats.poisson.pmf(y, np.exp(v[0] + v[1] * Z))
        ).sum()

    best, cov = maximum(direct, [0, 0.5, 4, -1])
    given = jm.Given(y, Z, gate=Z)
    mixture = jm.fit(INFLATED, given).mixture
    for params, expected in [
        (mixture.params, best),
        (jm.standard_errors(mixture, given).params, np.sqrt(np.diag(cov))),
    ]:
        _, line, gate = params
        found = [line.intercept[0], line.coef[0, 0], gate.gate_intercept[1], gate.gate_coef[1, 0]]
        assert_allclose(found, expected, atol=2e-3)
    assert_allclose(
        jm.predict_mean(mixture, Z, gate=Z),
        expit(best[2] + best[3] * Z) * np.exp(best[0] + best[1] * Z),
        rtol=1e-3,
    )
    assert jm.n_parameters(mixture) == 4
    assert "gate_coef[0]" in repr(mixture)
    jm.save(tmp_path / "m.jaxmix", mixture)
    assert np.array_equal(numbers(jm.load(tmp_path / "m.jaxmix")), numbers(mixture))


@pytest.mark.exhaustive
def test_latent_class_regression_on_text_with_gaps(tmp_path):
    rng, n = np.random.default_rng(3), 1000
    region = rng.choice(["east", "north", "west"], n)
    second = (
        rng.random(n) < pd.Series(region).map({"east": 0.2, "north": 0.5, "west": 0.8}).to_numpy()
    )
    agrees = rng.random((n, 5)) < np.where(second, 0.9, 0.15)[:, None]
    answers = pd.DataFrame(np.where(agrees, "yes", "no"), columns=list("abcde")).mask(
        rng.random((n, 5)) < 0.1
    )
    given = jm.Given(answers, gate=pd.DataFrame({"region": region}))
    jm.save(
        tmp_path / "m.jaxmix", jm.fit(jm.Gated(jm.Independent(jm.Categorical())), given, 2).mixture
    )
    mixture = jm.load(tmp_path / "m.jaxmix")
    assert_allclose(mixture.params.probs[:, :, 1].mean(1), [0.15, 0.9], atol=0.03)
    assert_allclose(mixture.params.gate_coef[1], np.log([4, 16]), atol=0.5)
    assert "gate_coef[region=west]" in repr(mixture) and "a.probs[yes]" in repr(mixture)
    assert (np.asarray(jm.predict(mixture, given)) == second).mean() > 0.95
    assert jm.n_parameters(mixture) == 2 * 5 + 3


def test_a_gate_that_separates_perfectly_is_flagged():
    y = np.where(Z > 3, 90.0, 2.0) + np.arange(256) % 3
    with pytest.warns(jm.FitWarning, match="gate separates it perfectly"):
        fit = jm.fit(FAMILY, jm.Given(y, gate=Z), init=START)
    assert fit.status == jm.Status.COLLAPSED


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: jm.Heterogeneous(FAMILY, jm.Poisson()), "outermost"),
        (lambda: jm.Independent(FAMILY), "outermost"),
        (lambda: jm.fit(jm.Fixed(FAMILY, rate=[1, 2]), GIVEN), "outermost"),
        (lambda: jm.Gated(jm.WithNoise(jm.Normal())), "cannot take WithNoise"),
        (lambda: jm.Gated(FAMILY), "gated already"),
        (lambda: jm.Gated(jm.Fixed(jm.Poisson(), weights=[0.5, 0.5])), "gate sets the weights"),
        (lambda: jm.log_prob(START, Y), r"Given\(y, gate=\.\.\.\)"),
        (lambda: jm.Mixture.create(FAMILY, [1], rate=[1]), "gate_intercept"),
    ],
)
def test_what_has_no_meaning_is_refused(call, match):
    with pytest.raises(TypeError, match=match):
        call()
