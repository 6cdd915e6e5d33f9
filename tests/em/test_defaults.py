"""Inputs that break mixture libraries, and properties of the default fit."""

import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.mixture import GaussianMixture

import jaxmix as jm
from tests.tools import clusters, compilations, exhaustive, numbers

FAITHFUL = jm.datasets.old_faithful()
FULL = jm.MultivariateNormal()
seeded = settings(max_examples=15, derandomize=True, deadline=None, database=None)


def sds(mixture):
    p = mixture.params
    return (
        np.asarray(p.sd)
        if hasattr(p, "sd")
        else np.sqrt(np.diagonal(mixture.family.matrices(p.cov), 0, 1, 2))
    )


@pytest.mark.parametrize(
    ("family", "shape", "n"),
    [
        (jm.Normal(), (), 500),
        exhaustive(FULL, (3,), 500),
        (FULL, (3,), 9000),
        exhaustive(jm.MultivariateNormal("diag"), (3,), 9000),
    ],
    ids=["normal", "full", "full-large", "diag-large"],
)
def test_tight_far_clusters_keep_their_spread_in_float32(family, shape, n):
    x = clusters(0, [np.zeros(shape), np.full(shape, 1e4)], [0.1, 0.1], n).astype(np.float32)
    expected = x.astype(float).reshape(2, n, *shape).std(1)
    np.testing.assert_allclose(sds(jm.fit(family, x, 2).mixture), expected, rtol=1e-3)


@seeded
@given(st.lists(st.floats(-6, 6), min_size=2, max_size=2), st.floats(-1e6, 1e6), st.integers(0, 99))
def test_units_origin_and_row_order_do_not_matter(powers, shift, seed):
    scale, order = 10.0 ** np.array(powers), np.random.default_rng(seed).permutation(272)
    x = (FAITHFUL + shift) * scale
    plain, moved = jm.fit(FULL, FAITHFUL, 2).mixture, jm.fit(FULL, x[order], 2).mixture
    np.testing.assert_allclose(
        jm.responsibilities(moved, x), jm.responsibilities(plain, FAITHFUL), atol=1e-4
    )
    np.testing.assert_allclose(sds(moved) / scale, sds(plain), rtol=1e-4)


@seeded
@given(st.integers(0, 99))
def test_weights_are_repeated_rows_from_the_start_to_the_stop(seed):
    weight = np.random.default_rng(seed).integers(0, 4, 272)
    spoilt = np.where(weight[:, None] > 0, FAITHFUL, [np.inf, np.nan])
    weighted, repeated = (
        jm.fit(FULL, spoilt, 2, sample_weight=weight),
        jm.fit(FULL, np.repeat(FAITHFUL, weight, 0), 2),
    )
    np.testing.assert_allclose(numbers(weighted.mixture), numbers(repeated.mixture), rtol=1e-4)
    start = jm.fit(FULL, FAITHFUL, 2).mixture
    weighted, repeated = (
        jm.fit(FULL, spoilt, init=start, sample_weight=weight),
        jm.fit(FULL, np.repeat(FAITHFUL, weight, 0), init=start),
    )
    assert weighted.n_iter == repeated.n_iter
    assert jm.bic(weighted.mixture, spoilt, sample_weight=weight) == pytest.approx(
        float(jm.bic(repeated.mixture, np.repeat(FAITHFUL, weight, 0))), rel=1e-12
    )


@pytest.mark.exhaustive
@settings(seeded, max_examples=60)
@given(
    st.lists(
        st.tuples(*[st.sampled_from([0, 1, -1, 0.1, 1e-9, 1e6, -3e7, 2.5])] * 3),
        min_size=2,
        max_size=30,
    ),
    st.sampled_from([np.float32, np.float64]),
)
def test_awkward_data_gives_a_finite_fit_that_is_sound_or_flagged(rows, dtype):
    x = np.array(rows, dtype)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = jm.fit(FULL, x, 2)
    assert np.isfinite(numbers(fit.mixture)).all()
    assert np.isfinite(fit.log_likelihood)
    assert fit.status in (jm.Status.CONVERGED, jm.Status.COLLAPSED)
    reported = any("Collapsed components" in str(warning.message) for warning in caught)
    assert reported == bool(fit.collapsed.any())
    if len(np.unique(x, axis=0)) < 4:  # such rows are flat in some direction
        assert caught


def test_a_component_on_ties_is_reported():
    x = np.r_[np.random.default_rng(0).normal(size=100), [10.0] * 10]
    start = jm.Mixture.create(jm.Normal(), [0.5, 0.5], mean=[0, 9], sd=[1, 1])
    with pytest.warns(jm.FitWarning, match=r"Collapsed components: \[1\]"):
        fit = jm.fit(jm.Normal(), x, init=start)
    assert np.isfinite(numbers(fit.mixture)).all()
    assert fit.status == jm.Status.COLLAPSED
    assert fit.mixture.params.sd[0] == pytest.approx(x[:100].std())


def test_a_spike_does_not_beat_a_sound_fit():
    x = np.r_[clusters(0, [0, 3], [1, 1], 50), 1.5 + 1e-7 * np.arange(3), [-1.0] * 3]
    assert jm.fit(jm.Normal(), x, 2).mixture.params.sd.min() > 0.3


def test_a_zero_column_is_named_and_leaves_the_others_alone():
    x = np.random.default_rng(0).normal(size=(100, 3)) @ [[1, 0.5, 0.2], [0, 1, 0.4], [0, 0, 1]]
    with pytest.warns(jm.FitWarning, match="column 3"):
        fit = jm.fit(FULL, np.c_[x, np.zeros(100)], 1)
    np.testing.assert_allclose(fit.mixture.params.cov[0, :3, :3], np.cov(x.T, bias=True), rtol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_more_columns_than_rows_is_finite_and_flagged(dtype):
    x = np.random.default_rng(0).normal(size=(20, 50)).astype(dtype)
    with pytest.warns(jm.FitWarning, match="collapsed"):
        fit = jm.fit(FULL, x, 1)
    assert np.isfinite(fit.log_likelihood)
    np.testing.assert_allclose(fit.mixture.params.cov[0], np.cov(x.T, bias=True), atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_collinear_columns_are_named_and_collapse_nothing(dtype):
    x = clusters(0, [[0, 0], [6, 3]], [1, 1], 50)
    with pytest.warns(jm.FitWarning, match="collinear"):
        fit = jm.fit(FULL, np.c_[x, x @ [2, -1]].astype(dtype), 2)
    assert fit.status == jm.Status.CONVERGED
    np.testing.assert_allclose(
        fit.mixture.params.mean[:, :2], x.reshape(2, 50, 2).mean(1), atol=0.05
    )


def test_a_component_far_from_every_row_is_reported_and_stays_put():
    x = np.random.default_rng(0).normal(100, 1, 100)
    start = jm.Mixture.create(jm.Normal(), [0.5, 0.5], mean=[100, 1100], sd=[1, 1])
    with pytest.warns(jm.FitWarning, match="empty"):
        fit = jm.fit(jm.Normal(), x, init=start)
    assert fit.collapsed.tolist() == [False, True]
    np.testing.assert_allclose(numbers(fit.mixture), [1, 0, x.mean(), 1100, x.std(), 1])


def test_the_papers_three_gaussians_are_fitted_to_convergence():
    rng = np.random.default_rng(3)
    x = np.r_[rng.normal(-10, 1.2, 700), rng.normal(0, 2, 1000), rng.normal(5, 5, 500)]
    peer = GaussianMixture(
        3, tol=1e-12, max_iter=10_000, reg_covar=0, means_init=[[-10], [0], [5]], random_state=0
    )
    best = peer.fit(x[:, None]).score(x[:, None]) * len(x)
    assert jm.fit(jm.Normal(), x, 3).log_likelihood == pytest.approx(best, abs=1e-4)


@pytest.mark.exhaustive
def test_long_thin_clusters_are_told_apart():
    x = clusters(0, [[0, 0], [0, 3]], [[20, 0.3]] * 2, 300)
    agreement = np.mean(jm.predict(jm.fit(FULL, x, 2).mixture, x) == np.repeat([0, 1], 300))
    assert max(agreement, 1 - agreement) > 0.99


@pytest.mark.parametrize("max_iter", [0, 1, 4])
def test_the_log_likelihood_is_that_of_the_returned_mixture(max_iter):
    with pytest.warns(jm.FitWarning, match="max_iter"):
        fit = jm.fit(FULL, FAITHFUL, 2, max_iter=max_iter, tol=0)
    weights, p = fit.mixture.weights, fit.mixture.params
    density = sum(
        w * stats.multivariate_normal.pdf(FAITHFUL, m, c)
        for w, m, c in zip(weights, p.mean, p.cov, strict=True)
    )
    assert fit.n_iter == max_iter
    assert fit.log_likelihood == pytest.approx(np.log(density).sum(), rel=1e-12)


def test_one_component_is_the_weighted_maximum_likelihood_fit():
    fit = jm.fit(jm.Normal(), np.arange(6), 1, sample_weight=[0.5, 2, 5, 3, 1, 0.5])
    variance = np.average((np.arange(6) - 27.5 / 12) ** 2, weights=[0.5, 2, 5, 3, 1, 0.5])
    np.testing.assert_allclose(numbers(fit.mixture), [1, 27.5 / 12, variance**0.5])


def test_float64_timestamps_warn_when_64_bit_mode_is_off():
    x = np.random.default_rng(0).normal(1.7e9, 10, 200)
    with jax.enable_x64(False), pytest.raises(jm.FitWarning, match="jax_enable_x64"):
        jm.fit(jm.Normal(), x, 2)


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        ([], {}, "no rows"),
        ([1], {}, "fewer rows"),
        ([1, 2], {"k": 0}, "k must be at least 1"),
        ([1, np.inf, 2], {}, "row 1 of x is inf"),
        ([1, 2, -1], {}, "row 2 of x is -1.*whole number at least 0"),
        ([2.5, 1, 2], {}, "row 0 of x is 2.5"),
        ([1, 2, 3], {"sample_weight": [1, 1]}, r"sample_weight must have shape \(3,\)"),
        ([1, 2, 3], {"sample_weight": [1, -1, 1]}, "row 1 of sample_weight"),
        ([1, 2, 3], {"sample_weight": [0, 0, 0]}, "every sample_weight is zero"),
        ([1, 2, 3], {"labels": [0, 2, -1]}, "row 1 of labels"),
        ([np.nan] * 3, {}, "no value at all"),
        (["a", "b"], {}, "must hold numbers"),
        ([[1, 2], [3, 4]], {}, "multivariate"),
    ],
)
def test_bad_data_is_refused_by_name_before_any_compiling(x, options, cause):
    with compilations() as names, pytest.raises((ValueError, TypeError), match=cause):
        jm.fit(jm.Poisson(), x, **{"k": 2, **options})
    assert names == []


def test_bad_lanes_set_their_status_and_disturb_no_other():
    xs, weights = np.stack([FAITHFUL] * 4), np.ones((4, 272))
    xs[1, 9, 0], xs[2, 9, 1], weights[3, 0] = np.inf, np.nan, -1
    fits = jax.vmap(lambda x, w: jm.fit(FULL, x, 2, sample_weight=w))(xs, weights)
    assert fits.converged.tolist() == [True, False, False, False]
    assert fits.status.tolist()[1:] == [jm.Status.INVALID_DATA] * 3
    assert np.isnan(fits.mixture.params.mean[1:]).all()
    np.testing.assert_allclose(
        fits.mixture.params.mean[0], jm.fit(FULL, FAITHFUL, 2).mixture.params.mean, rtol=1e-5
    )
