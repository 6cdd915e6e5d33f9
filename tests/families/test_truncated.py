"""Truncated families, against likelihoods and distributions written with SciPy."""

import pickle

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxmix as jm
from tests.families.direct import assert_is_the_maximum

WINDOW = jm.Truncated(jm.Normal(), -2, 6)
START = jm.Mixture.create(WINDOW, [0.5, 0.5], mean=[-0.5, 3], sd=[2, 2])


def truncnorm(mean, sd, low=-2, high=6):
    mean, sd = np.asarray(mean), np.asarray(sd)
    return stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)


def recorded():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(-1, 1, 250), rng.normal(4, 1.5, 300)]
    return x[(x >= -2) & (x <= 6)]


def fit(start, x, weight=None):
    return jm.fit(start.family, x, init=start, sample_weight=weight, history=True)


@pytest.mark.exhaustive
def test_truncated_normals_reach_the_direct_maximum():
    x = recorded()
    result = fit(START, x)
    assert_is_the_maximum(
        result,
        lambda w, v: np.log(truncnorm(v[:2], v[2:]).pdf(x[:, None]) @ w).sum(),
        [-0.5, 3, 2, 2],
        [result.mixture.params.mean, result.mixture.params.sd],
    )


def test_the_tail_of_a_normal_gives_the_maximum_of_a_general_optimiser():
    x = np.random.default_rng(0).normal(size=10_000)
    x = x[x > 0.5]
    result = jm.fit(jm.Truncated(jm.Normal(), 0.5, np.inf), x, 1)
    best = optimize.minimize(
        lambda v: len(x) * stats.norm.logsf(0.5, *v) - stats.norm.logpdf(x, *v).sum(),
        [0.1, 1],
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-9},
    )
    params = result.mixture.params
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose([params.mean[0], params.sd[0]], best.x, atol=1e-4)


@pytest.mark.exhaustive
def test_fixed_values_are_held_and_missing_rows_are_skipped():
    x = recorded()
    family = jm.Truncated(jm.Fixed(jm.Normal(), mean=[np.nan, 3]), -2, 6)
    result = fit(START.replace(family=family), np.r_[x, np.nan])
    params = result.mixture.params
    assert params.mean[1] == 3
    assert_is_the_maximum(
        result,
        lambda w, v: np.log(truncnorm([v[0], 3], v[1:]).pdf(x[:, None]) @ w).sum(),
        [-0.5, 2, 2],
        [params.mean[:1], params.sd],
    )


@pytest.mark.exhaustive
def test_a_truncated_histogram_reaches_the_direct_maximum():
    edges = np.r_[-np.inf, -1.5:6:0.5, 7]
    counts = np.histogram(recorded(), edges)[0]
    result = fit(START, jm.Intervals(edges[:-1], edges[1:]), counts)
    assert_is_the_maximum(
        result,
        lambda w, v: counts @ np.log(np.diff(truncnorm(v[:2], v[2:]).cdf(edges[:, None]) @ w)),
        [-0.5, 3, 2, 2],
        [result.mixture.params.mean, result.mixture.params.sd],
    )


@pytest.mark.exhaustive
def test_a_window_far_in_a_tail_has_the_right_cdf_moments_and_samples():
    mixture = jm.Mixture.create(jm.Truncated(jm.Normal(), low=40), [1], mean=[0], sd=[1])
    dist, x = truncnorm(0, 1, 40, np.inf), np.array([0, 40, 40.001, 40.05, np.inf])
    np.testing.assert_allclose(jm.cdf(mixture, x), dist.cdf(x), rtol=1e-9)
    # The asymptotic series at a = 40: SciPy's own variance cancels here.
    assert jm.mean(mixture) == pytest.approx(40 + 1 / 40 - 2 / 40**3 + 10 / 40**5, rel=1e-10)
    assert jm.variance(mixture) == pytest.approx(1 / 40**2 - 6 / 40**4 + 50 / 40**6, rel=1e-6)
    assert stats.kstest(jm.sample(jax.random.key(0), mixture, 2000)[0], dist.cdf).pvalue > 0.01


def test_moments_of_zero_truncated_counts():
    rate = np.array([0.01, 3, 1e6])
    mixture = jm.Mixture.create(jm.Truncated(jm.Poisson(), low=1), [0.2, 0.3, 0.5], rate=rate)
    mean, variance = jax.jit(mixture.family.moments)(mixture.params)
    expected = rate / -np.expm1(-rate)
    np.testing.assert_allclose(mean, expected, rtol=1e-9)
    np.testing.assert_allclose(variance, expected * (1 + rate - expected), rtol=1e-5)


@pytest.mark.exhaustive
def test_a_heavy_tail_has_moments_only_if_it_is_cut_off():
    def cauchy(high):
        family = jm.Truncated(jm.StudentT(), 0, high)
        return jm.Mixture.create(family, [1], loc=[0], scale=[1], df=[1])

    assert jm.mean(cauchy(50)) == pytest.approx(np.log1p(50**2) / 2 / np.arctan(50), rel=1e-9)
    assert not np.isfinite(jm.mean(cauchy(np.inf)))


def test_the_window_passes_through_combinators():
    family = jm.Heterogeneous(jm.Fixed(jm.Normal(), sd=1.0), jm.Uniform(0, 9), jm.PointMass(6))
    expected = jm.Heterogeneous(jm.Fixed(WINDOW, sd=1.0), jm.Uniform(0, 6), jm.PointMass(6))
    assert jm.Truncated(family, -2, 6) == expected
    assert pickle.loads(pickle.dumps(WINDOW)) == WINDOW


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.fit(WINDOW, [0, 7.0], 1), "row 1 of x is 7.0.*window from -2 to 6"),
        (lambda: jm.Truncated(jm.Normal(), 2, 1), "low must be below high"),
        (lambda: jm.Truncated(jm.Normal(), np.nan, 1), "low must be below high"),
        (lambda: jm.Truncated(jm.Normal(), [0, 1], 2), "one concrete number"),
        (lambda: jm.Truncated(jm.Normal, 0, 1), "must be an instance"),
        (lambda: jm.Truncated(jm.Exponential(), high=0), "outside the support"),
        (lambda: jm.Truncated(jm.Poisson(), 1.2, 1.8), "outside the support"),
        (lambda: jm.Truncated(jm.Normal(equal_variance=True), 0), "equal_variance=True.*share sd"),
        (lambda: jm.Truncated(jm.MultivariateNormal(), 0), "needs a univariate family"),
        (lambda: jm.Truncated(jm.VonMises(), 0), "VonMises.* has no cdf"),
    ],
)
def test_what_cannot_be_truncated_is_refused_with_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
