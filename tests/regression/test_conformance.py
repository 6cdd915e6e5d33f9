"""What a regression must do, whatever its response."""

import dataclasses
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import jaxmix as jm
from tests.regression.models import (
    COEF,
    INTERCEPT,
    RESPONSES,
    WEIGHTS,
    N,
    component_log_probs,
    maximum,
    rows,
    truth,
)
from tests.tools import exhaustive, numbers


def usually(*names):
    return pytest.mark.parametrize("name", [n if n in names else exhaustive(n) for n in RESPONSES])


def log_prob(name, given, mixture):
    return logsumexp(component_log_probs(name, given, mixture.params), 1, np.array(mixture.weights))


@usually(*RESPONSES)
def test_log_prob_matches_scipy_row_by_row(name):
    given, mixture = rows(name), truth(name)
    assert_allclose(jm.log_prob(mixture, given), log_prob(name, given, mixture), 1e-9, 1e-11)


@usually("normal")
def test_update_maximises_q(name):
    check = jm.check_m_step(truth(name).family, rows(name), 2)
    assert check.ok, check


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "family",
    [
        jm.Regression(jm.Normal(), shared=[1]),
        jm.Regression(jm.Normal(equal_variance=True), shared=[0]),
        jm.Regression(jm.StudentT(), shared=[0, 1]),
        jm.Fixed(jm.Regression(jm.Normal()), intercept=[0, np.nan]),
        jm.Fixed(jm.Regression(jm.Normal()), coef=[[np.nan, 0], [np.nan, np.nan]], sd=1),
        jm.Fixed(jm.Regression(jm.StudentT()), df=5),
        jm.Heterogeneous(jm.Normal(), jm.Regression(jm.StudentT())),
    ],
    ids=repr,
)
def test_update_maximises_q_under_constraints(family):
    check = jm.check_m_step(family, rows("t"), 2)
    assert check.ok, check


@usually("poisson")
def test_one_component_is_the_generalised_linear_model(name):
    given, response = rows(name, labels=np.zeros(N, int)), RESPONSES[name]

    def log_likelihood(v):
        eta = v[0] + given.x @ v[1:3] + given.offset
        return np.nan_to_num(response.log_prob(given.y, eta, given.trials, *v[3:]).sum(), nan=-1e9)

    start = [INTERCEPT[0], *COEF[0], *(value[0] for value in response.others.values())]
    best, cov = maximum(log_likelihood, start)
    mixture = jm.fit(jm.Regression(response.family), given, 1).mixture
    errors = jm.standard_errors(mixture, given)

    def listed(params):
        names = ["intercept", "coef", *response.others]
        return np.concatenate([np.ravel(getattr(params, name)) for name in names])

    assert_allclose((listed(mixture.params) - best) / np.sqrt(np.diag(cov)), 0, atol=2e-3)
    assert_allclose(listed(errors.params), np.sqrt(np.diag(cov)), rtol=2e-3)


@usually("normal")
def test_the_default_fit_is_at_least_as_likely_as_the_truth(name):
    given = rows(name)
    fit = jm.fit(truth(name).family, given, 2) if name != "bernoulli" else None
    if fit is None:  # single trials hardly tell two components apart, and groups of them do
        labels = np.repeat(np.arange(32) % 2, 8)
        given = dataclasses.replace(rows(name, labels=labels), groups=np.arange(N) // 8)
        fit = jm.fit(truth(name).family, given, 2)
    else:
        assert_allclose(fit.log_likelihood, log_prob(name, given, fit.mixture).sum(), rtol=1e-10)
    gain = fit.log_likelihood - jm.log_likelihood(truth(name), given)
    assert fit.status == jm.Status.CONVERGED
    assert 0 < 2 * gain < stats.chi2.isf(1e-4, jm.n_parameters(fit.mixture))


@usually()
def test_likelihood_never_falls(name):
    start = truth(name)
    start = start.replace(params=start.params.replace(coef=np.zeros((2, 2))))
    fit = jax.jit(lambda g: jm.fit(start.family, g, init=start, history=True, max_iter=60))
    recorded = np.asarray(fit(rows(name)).history.log_likelihood)
    recorded = recorded[~np.isnan(recorded)]
    assert_allclose(recorded[0], log_prob(name, rows(name), start).sum(), rtol=1e-10)
    assert recorded[-1] > recorded[0] + 5
    assert np.diff(recorded).min() > -1e-9


@usually("normal")
def test_weights_are_repeated_rows_and_zero_is_no_row(name):
    given, weight = rows(name), np.tile([0, 1, 3, 0], N // 4)
    copies = jax.tree.map(lambda a: np.repeat(a, weight, 0), given)
    given.y[0], given.x[3], given.offset[4] = -1e300, np.nan, np.inf
    start = truth(name)
    if name == "bernoulli":
        start = jm.Mixture.create(start.family, [1], intercept=[0], coef=[[0, 0]])
    weighted = jm.fit(start.family, given, init=start, sample_weight=weight)
    repeated = jm.fit(start.family, copies, init=start)
    assert_allclose(weighted.log_likelihood, repeated.log_likelihood, rtol=1e-8)
    assert_allclose(numbers(weighted.mixture), numbers(repeated.mixture), 1e-2, 1e-3)


@usually("poisson")
def test_draws_and_means_follow_the_model(name):
    response, n = RESPONSES[name], 20_000
    x, offset = np.tile([0.3, -1], (n, 1)), np.full(n, 0.2)
    given = jm.Given(None, x, offset=offset, trials=np.full(n, 7) if name == "binomial" else None)
    y, labels = map(np.asarray, jm.sample(jax.random.key(0), truth(name), given))
    laws = [
        response.law(
            INTERCEPT[k] + COEF[k] @ x[0] + 0.2, 7, *(v[k] for v in response.others.values())
        )
        for k in range(2)
    ]
    assert_allclose(labels.mean(), WEIGHTS[1], atol=0.015)
    for k, law in enumerate(laws):
        points = law.ppf([0.1, 0.5, 0.9])
        assert_allclose((y[labels == k, None] <= points).mean(0), law.cdf(points), atol=0.02)
    expected = WEIGHTS @ [law.mean() for law in laws] / (7 if name == "binomial" else 1)
    assert_allclose(jm.predict_mean(truth(name), x[:2], offset=offset[:2]), expected, rtol=1e-12)


@usually("normal")
def test_units_and_origin_do_not_matter_even_in_float32(name):
    given, family, k = rows(name), truth(name).family, 1 if name == "bernoulli" else 2
    given = dataclasses.replace(given, x=np.round(given.x * 8) / 8)
    plain = jm.fit(family, given, k)
    scale, shift = np.array([8, 2**-20]), np.array([2010, 0])  # whole calendar years
    moved = dataclasses.replace(given, x=given.x * scale + shift)
    moved = jax.tree.map(np.float32, moved)
    fit = jm.fit(family, moved, k)
    assert (fit.status, fit.log_likelihood.dtype) == (jm.Status.CONVERGED, np.float32)
    assert_allclose(fit.log_likelihood, plain.log_likelihood, atol=2e-3)
    assert_allclose(fit.mixture.params.coef * scale[None], plain.mixture.params.coef, atol=5e-3)
    assert_allclose(
        jm.predict_mean(fit.mixture, moved.x), jm.predict_mean(plain.mixture, given.x), 2e-2, 5e-3
    )


@pytest.mark.exhaustive
def test_standard_errors_hold_in_float32_with_a_calendar_year():
    rng = np.random.default_rng(0)
    year = rng.integers(2015, 2021, N)
    y = 3 * (year - 2018) + rng.normal(0, 0.5, N)
    given = jm.Given(np.float32(y), year)
    mixture = jm.fit(jm.Regression(jm.Normal()), given, 1).mixture
    errors, line = jm.standard_errors(mixture, given), stats.linregress(year, y)
    assert mixture.weights.dtype == np.float32
    assert_allclose(mixture.params.coef, line.slope, rtol=1e-5)
    expected = np.array([line.intercept_stderr, line.stderr]) * np.sqrt((N - 2) / N)
    assert_allclose([errors.params.intercept[0], errors.params.coef[0, 0]], expected, rtol=2e-3)


@usually(*RESPONSES)
def test_a_saved_regression_comes_back(name, tmp_path):
    mixture = truth(name, shared=[1]).replace(columns=("y", "dose", "age"))
    jm.save(tmp_path / "m.jaxmix", mixture)
    loaded = jm.load(tmp_path / "m.jaxmix")
    assert (loaded.family, loaded.columns) == (mixture.family, mixture.columns)
    assert np.array_equal(numbers(loaded), numbers(mixture))


@usually()
def test_a_gated_and_grouped_fit_lowers_for_accelerators(name):
    given = dataclasses.replace(rows(name), gate=np.arange(N) // 4, groups=np.arange(N) // 4)
    given = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, np.float32), given)
    leaves, structure = jax.tree.flatten(given)
    fit = jax.jit(
        lambda *a: jm.fit(jm.Gated(truth(name).family), structure.unflatten(a), 2).log_likelihood
    )
    module = jax.export.export(fit, platforms=["cuda", "tpu"])(*leaves).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert "callback" not in module
    assert not re.search(r"xf64>", module)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
