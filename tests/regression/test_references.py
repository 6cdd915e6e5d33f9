"""The default fit beside mixtools' and flexmix's answers, and on lines that cross."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmix as jm
from tests.regression.models import table
from tests.tools import exhaustive

CO2, NP, TRIALS, STUDENTS = map(table, ["co2", "npreg", "betablocker", "biochemists"])
LINES, COUNTS = jm.Regression(jm.Normal()), jm.Regression(jm.Poisson())
SQUARES = NP[["x"]].assign(square=NP.x**2)
CENTRES = (
    jm.Regression(jm.Binomial(), shared=["Treatment"]),
    jm.Given(TRIALS.Deaths, TRIALS[["Treatment"]], trials=TRIALS.Total, groups=TRIALS.Center),
)
ARTICLES = jm.Given(STUDENTS.art, STUDENTS[["kid5", "mar", "ment"]], gate=STUDENTS.fem)
# The log-likelihood, the number of parameters and the weights. flexmix corrects its normal sds for
# degrees of freedom, so the maximum is a little above its figure.
ANSWERS = {
    "co2": (LINES, jm.Given(CO2.CO2, CO2.GNP), -66.939768, 7, [0.2451, 0.7549]),
    "normal": (LINES, jm.Given(NP.yn, SQUARES), -642.545166, 9, [0.4942, 0.5058]),
    "grouped": (LINES, jm.Given(NP.yn, SQUARES, groups=NP.id2), -561.565052, 9, [0.5, 0.5]),
    "poisson": (COUNTS, jm.Given(NP.yp, NP.x), -440.640294, 5, [0.4619, 0.5381]),
    "centres-2": (*CENTRES, -181.330823, 4, [0.3013, 0.6987]),
    "centres-3": (*CENTRES, -159.360520, 6, [0.2392, 0.2490, 0.5117]),
    "centres-4": (*CENTRES, -155.753904, 8, [0.0994, 0.1797, 0.2396, 0.4813]),
    "gated": (jm.Gated(COUNTS), ARTICLES, -1565.996256, 10, [0.2275, 0.7725]),
}
USUAL = ("co2", "centres-4")


@pytest.mark.parametrize("name", [n if n in USUAL else exhaustive(n) for n in ANSWERS])
def test_the_default_reaches_rs_answer_with_any_key(name):
    family, given, log_likelihood, n_parameters, weights = ANSWERS[name]
    for seed in range(5):
        fit = jm.fit(family, given, len(weights), key=jax.random.key(seed))
        assert fit.status == jm.Status.CONVERGED
        assert -0.01 < fit.log_likelihood - log_likelihood < 0.02
        assert jm.n_parameters(fit.mixture) == n_parameters
        assert_allclose(np.sort(fit.mixture.weights), weights, atol=1e-3)


def test_the_co2_lines_are_mixtools():
    params = jm.fit(*ANSWERS["co2"][:2], 2).mixture.params
    assert_allclose(params.intercept, [8.678971, 1.415143], atol=1e-4)
    assert_allclose(params.coef[:, 0], [-0.023343, 0.676596], atol=1e-5)
    assert_allclose(params.sd, [2.049318, 0.809388], atol=1e-4)


@pytest.mark.exhaustive
def test_a_t_response_finds_crossing_lines_among_wild_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=500)
    y = rng.choice([-2, 2], 500) * x + rng.normal(0, 0.3, 500)
    y[:5] = 1e4, -300, 50, 80, 1e3
    for seed in range(5):
        fit = jm.fit(jm.Regression(jm.StudentT()), jm.Given(y, x), 2, key=jax.random.key(seed))
        assert_allclose(np.sort(fit.mixture.params.coef[:, 0]), [-2, 2], atol=0.1)


@pytest.mark.exhaustive
def test_rows_on_a_grid_do_not_draw_a_component_onto_one_line():
    rng = np.random.default_rng(0)
    x = rng.integers(10, size=500)
    y = np.round(np.where(rng.random(500) < 0.5, 2 * x + 1, 12 - x) + rng.normal(0, 1, 500))
    fit = jm.fit(LINES, jm.Given(y, x), 4)
    assert fit.status == jm.Status.CONVERGED
    assert fit.mixture.params.sd.min() > 0.999 / np.sqrt(2 * np.pi)


@pytest.mark.parametrize(("k", "p"), [exhaustive(2, 1), exhaustive(4, 1), exhaustive(3, 5)])
def test_lines_that_all_cross_in_the_middle_are_found(k, p):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        coef = rng.normal(0, 2, (k, p)) if p > 1 else np.linspace(-3, 3, k)[:, None]
        x, labels = rng.normal(size=(500, p)), rng.integers(k, size=500)
        given = jm.Given((x * coef[labels]).sum(1) + rng.normal(0, 0.3, 500), x)
        lines = {"intercept": np.zeros(k), "coef": coef, "sd": np.full(k, 0.3)}
        truth = jm.Mixture.create(LINES, np.full(k, 1 / k), **lines)
        assert jm.fit(LINES, given, k).log_likelihood > jm.log_likelihood(truth, given)
