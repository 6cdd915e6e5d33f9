"""Directions, against SciPy, and against quadrature where SciPy's Bessel function underflows."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxmix as jm
from tests.tools import exhaustive

FAMILY = jm.VonMisesFisher()
KAPPAS = np.logspace(-3, 5, 17)
WIDTHS = [2, *map(exhaustive, (3, 5, 17, 18, 61, 62, 300)), 4096]
TYPES = [exhaustive(np.float64), np.float32]


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def angles(d, kappa):
    """The angle from the mean on a fine grid, its masses, and the log-density at the mean.

    The angle has density ∝ exp(κ cos θ) sin^(d-2) θ. On a grid that is denser at both ends, the
    midpoint rule is exact to rounding.
    """
    u = (np.arange(20_000) + 0.5) * np.pi / 20_000
    theta, width = u - np.sin(2 * u) / 2, 2 * np.sin(u) ** 2 * np.pi / len(u)
    height = -2 * kappa * np.sin(theta / 2) ** 2 + (d - 2) * np.log(np.sin(theta)) + np.log(width)
    total = special.logsumexp(height)
    surface = np.log(2) + (d - 1) / 2 * np.log(np.pi) - special.gammaln((d - 1) / 2)
    return theta, np.exp(height - total), -(total + surface)


def one(mean, kappa, dtype=np.float64):
    return jm.Mixture.create(FAMILY, [1], mean=[mean], concentration=[kappa]).astype(dtype)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("d", WIDTHS)
def test_log_prob_is_accurate_at_every_concentration(d, dtype):
    rng, compared = np.random.default_rng(d), 0
    mean = unit(rng.normal(size=d))
    for kappa in KAPPAS:
        x = unit(mean + rng.normal(0, kappa**-0.5, (4, d)))
        peak = angles(d, kappa)[2]
        expected = peak - kappa * ((x - mean) ** 2).sum(1) / 2
        if special.ive(d / 2 - 1, kappa) > 1e-300:
            scipy = stats.vonmises_fisher(mean, kappa).logpdf(x)
            np.testing.assert_allclose(expected, scipy, rtol=1e-10, atol=1e-9)
            compared += 1
        # Rounding a row to float32 moves it by 1e-7, at a slope of √κ.
        slack = 1e-11 if dtype == np.float64 else 1e-6
        found = jm.log_prob(one(mean, kappa, dtype), x.astype(dtype))
        assert found.dtype == dtype
        size = 2 + d + abs(peak) + 0.2 * kappa**0.5
        np.testing.assert_allclose(found, expected, rtol=0, atol=slack * size)
    assert compared >= 3


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("d", [2, 3, 17, 62, 4096])
def test_the_update_gives_the_concentration_with_the_rows_mean_cosine(d, dtype):
    for kappa in KAPPAS[(0 if dtype == np.float64 else d / 1e3) < KAPPAS]:
        theta, mass, _ = angles(d, kappa)
        gap = mass @ (2 * np.sin(theta / 2) ** 2)
        x = np.zeros((2, d))
        x[:, 0], x[:, 1] = 1 - gap, np.array([1, -1]) * np.sqrt(gap * (2 - gap))
        new = jm.em_step(one(unit(np.ones(d)), 1, dtype), x.astype(dtype)).params
        assert new.concentration[0] == pytest.approx(
            kappa, rel=1e-7 if dtype == np.float64 else 3e-4
        )


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("d", [2, 3, 50, 1000])
def test_samples_have_the_right_angles_and_no_preferred_side(d, dtype):
    mean = unit(np.random.default_rng(d).normal(size=d))
    side = unit(np.eye(d)[0] - mean[0] * mean)
    for seed, kappa in enumerate([0, 1e-3, 1, 30, 1e3, 1e5], 10):
        x = np.asarray(jm.sample(jax.random.key(seed), one(mean, kappa, dtype), 2000)[0], float)
        np.testing.assert_allclose(np.linalg.norm(x, axis=1), 1, atol=5 * np.finfo(dtype).eps)
        theta, mass, _ = angles(d, kappa)
        drawn = 2 * np.arcsin(np.minimum(np.linalg.norm(x - mean, axis=1) / 2, 1))
        assert (
            stats.kstest(np.interp(drawn, theta, mass.cumsum() - mass / 2), "uniform").pvalue > 1e-3
        )
        across = unit(x - np.outer(x @ mean, mean)) @ side
        if d == 2:
            assert stats.binomtest(int((across > 0).sum()), 2000).pvalue > 1e-3
        else:
            assert (
                stats.kstest((1 + across) / 2, stats.beta(d / 2 - 1, d / 2 - 1).cdf).pvalue > 1e-3
            )


@pytest.mark.exhaustive
@pytest.mark.parametrize("kappa", [0, 2, 1e5])
def test_moments_match_quadrature(kappa):
    mean, (theta, mass, _) = unit(np.arange(1.0, 6)), angles(5, kappa)
    length, square = mass @ np.cos(theta), np.outer(mean, mean)
    along, across = mass @ (np.cos(theta) - length) ** 2, mass @ np.sin(theta) ** 2 / 4
    np.testing.assert_allclose(jm.mean(one(mean, kappa)), length * mean, atol=1e-12)
    expected = along * square + across * (np.eye(5) - square)
    np.testing.assert_allclose(jm.variance(one(mean, kappa)), expected, atol=1e-9 * across)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("d", "kappas"), [(20, [40, 200, 1e7]), (60, [100, 300, 2000])])
def test_the_default_fit_of_distinct_clusters_is_scipys_fit_of_each(d, kappas, dtype):
    rng = np.random.default_rng(0)
    means = np.eye(d)[:3] * [[-1], [1], [1]] + [[0], [0], [0.01]]
    parts = [
        stats.vonmises_fisher(unit(mean), kappa).rvs(1400, random_state=rng)
        for mean, kappa in zip(means, kappas, strict=True)
    ]
    result = jm.fit(FAMILY, np.concatenate(parts).astype(dtype), 3)
    assert result.status == jm.Status.CONVERGED
    params = jax.device_get(result.mixture.params)
    for k, part in zip(params.concentration.argsort(), parts, strict=True):
        mean, kappa = stats.vonmises_fisher.fit(part)
        np.testing.assert_allclose(params.mean[k], mean, atol=1e-4)
        assert params.concentration[k] == pytest.approx(kappa, rel=1e-3)


@pytest.mark.exhaustive
def test_tied_rows_collapse_but_an_unused_column_or_no_direction_is_sound():
    x = unit(np.random.default_rng(0).normal([3, 0, 0], 1, (100, 3)))
    with pytest.warns(jm.FitWarning, match="30 rows on the value"):
        result = jm.fit(FAMILY, np.r_[x[:70], np.tile([-0.6, 0.8, 0], (30, 1))], 2)
    assert result.collapsed.tolist() == [True, False]
    assert jm.fit(FAMILY, unit(x * [1, 1, 0]), 1).status == jm.Status.CONVERGED
    even = jm.fit(FAMILY, np.r_[np.eye(3), -np.eye(3)], 1)
    assert even.status == jm.Status.CONVERGED
    assert even.log_likelihood == pytest.approx(-6 * np.log(4 * np.pi))


@pytest.mark.exhaustive
@pytest.mark.parametrize("held", [{"mean": [0.6, 0.8, 0]}, {"concentration": [3, np.nan]}])
def test_the_update_works_around_held_values(held):
    x = unit(np.random.default_rng(0).normal([1, 2, 0.5], 1, (200, 3)))
    check = jm.check_m_step(jm.Fixed(FAMILY, **held), x, 2)
    assert check.ok, check


def test_a_mean_has_one_parameter_fewer_than_columns():
    mixture = jm.Mixture.create(FAMILY, [0.5, 0.5], mean=np.eye(5)[:2], concentration=[1, 2])
    assert jm.n_parameters(mixture) == 1 + 2 * (4 + 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.fit(FAMILY, [[1, 0], [0.6, 0.801]], 1), "row 1 .* normalise them"),
        (lambda: jm.log_prob(one([1, 0], 1), [[0, 0], [0, 1]]), "row 0 .* normalise them"),
        (lambda: jm.predict(one([1, 0], 1), [[1e300, 0]]), "row 0 .* normalise them"),
        (lambda: jm.fit(FAMILY, [0.1, 2, 3], 1), "for angles use jm.VonMises"),
        (lambda: one([1, 1], 1), "mean must be a vector of length 1"),
        (lambda: one([1, 0], -1), "concentration must be .* at least 0"),
        (lambda: jm.marginal(one([1, 0], 1), [0]), "no marginal"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
