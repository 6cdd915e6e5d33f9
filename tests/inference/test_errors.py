import jax
import numpy as np
import pytest
from scipy import stats

import jaxmix as jm
from tests.tools import exhaustive

VALUES, FREQUENCIES = jm.datasets.death_notices()
NOTICES = jm.Mixture.create(jm.Poisson(), [0.359885, 0.640115], rate=[1.256095, 2.663404])
RNG = np.random.default_rng(0)


def errors_of_counts(mixture, frequencies=FREQUENCIES):
    return jm.standard_errors(mixture, np.arange(len(frequencies)), sample_weight=frequencies)


def test_death_notices_give_the_reference_errors():
    errors = errors_of_counts(NOTICES)
    assert errors.ok
    np.testing.assert_allclose(errors.weights, 0.19468, 1e-3)
    np.testing.assert_allclose(errors.params.rate, [0.35003, 0.25048], 1e-3)
    assert "0.35" in repr(errors)


@pytest.mark.exhaustive
def test_lanes_in_float32_are_judged_apart():
    lanes = jax.vmap(lambda w: jm.standard_errors(NOTICES, VALUES.astype("f"), sample_weight=w))
    errors = lanes(np.stack([FREQUENCIES, FREQUENCIES[::-1]]))
    assert np.asarray(errors.ok).tolist() == [True, False]
    assert errors.weights.dtype == np.float32
    np.testing.assert_allclose(errors.params.rate, [[0.35003, 0.25048], [np.nan] * 2], 1e-2)


@pytest.mark.parametrize("rate", [[1.2, 2.8], [2364 / 1096] * 2], ids=["slope", "saddle"])
def test_there_are_no_errors_away_from_a_maximum(rate):
    with pytest.warns(jm.FitWarning, match="not at a maximum"):
        errors = errors_of_counts(jm.Mixture.create(jm.Poisson(), [0.5, 0.5], rate=rate))
    assert np.isnan([errors.weights, errors.params.rate]).all()


def test_twin_components_have_singular_information():
    twins = jm.Mixture.create(jm.Poisson(), [0.4, 0.6], rate=[1, 1])
    with pytest.warns(jm.FitWarning, match="singular"):
        errors = errors_of_counts(twins, [20, 60, 20])
    assert np.isnan([errors.weights, errors.params.rate]).all()


@pytest.mark.parametrize("tol", [1e-3, 1e-7, 1e-14])
def test_a_ridge_of_maxima_gives_no_errors_however_near_em_came(tol):
    start = jm.Mixture.create(jm.Binomial(2), [0.4, 0.6], p=[0.2, 0.7])  # 3 unknowns, 2 equations
    fit = jm.fit(start.family, [0, 1, 2], init=start, sample_weight=[400, 300, 300], tol=tol)
    with pytest.warns(jm.FitWarning, match="singular"):
        assert np.isnan(errors_of_counts(fit.mixture, [400, 300, 300]).params.p).all()


@pytest.mark.parametrize("rate", [0, 1e-9])
def test_only_the_parameter_on_its_boundary_has_no_error(rate):
    frequencies = np.r_[100, np.zeros(39), 300]
    mixture = jm.Mixture.create(jm.Poisson(), [0.25, 0.75], rate=[rate, 40])
    with pytest.warns(jm.FitWarning, match="boundary"):
        errors = errors_of_counts(mixture, frequencies)
    np.testing.assert_allclose(errors.params.rate, [np.nan, np.sqrt(40 / 300)], 1e-6)
    np.testing.assert_allclose(errors.weights, np.sqrt(0.25 * 0.75 / 400), 1e-6)


def test_a_component_of_weight_zero_takes_no_part():
    mixture = jm.Mixture.create(jm.Poisson(), [0, 1], rate=[5, 1])
    with pytest.warns(jm.FitWarning, match="weight zero"):
        errors = errors_of_counts(mixture, [20, 60, 20])
    np.testing.assert_allclose([errors.weights, errors.params.rate], [[np.nan, 0], [np.nan, 0.1]])


def test_fixed_values_have_no_error_and_a_shared_one_pools_the_rows():
    noise = stats.zscore(RNG.normal(size=(2, 50)), axis=1)
    x = np.r_[2 * noise[0], 100 + 2 * noise[1]]
    family = jm.Fixed(jm.Normal(equal_variance=True), mean=[0, np.nan], weights=[0.5, 0.5])
    errors = jm.standard_errors(jm.Mixture.create(family, [0.5] * 2, mean=[0, 100], sd=[2, 2]), x)
    np.testing.assert_array_equal(errors.weights, 0)
    np.testing.assert_allclose(errors.params.mean, [0, 2 / np.sqrt(50)], 1e-9)
    np.testing.assert_allclose(errors.params.sd, 2 / np.sqrt(200), 1e-9)


@pytest.mark.parametrize("code", ["VVV", exhaustive("VEV")])
def test_a_covariance_has_wisharts_errors_in_any_units(code):
    x = RNG.normal(size=(100, 2)) @ [[1, 0.6], [0, 1]] * [1e-3, 1e3]
    cov = np.cov(x.T, ddof=0)
    mixture = jm.Mixture.create(jm.MultivariateNormal(code), [1], mean=[x.mean(0)], cov=[cov])
    errors, variance = jm.standard_errors(mixture, x), np.diag(cov)
    np.testing.assert_allclose(errors.params.mean, [np.sqrt(variance / 100)], 1e-6)
    expected = np.sqrt((cov**2 + np.outer(variance, variance)) / 100)
    np.testing.assert_allclose(errors.params.cov, [expected], 1e-6)
