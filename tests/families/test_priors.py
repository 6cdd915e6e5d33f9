"""Posterior modes, against mclust, against gradient ascent and against SciPy's densities."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmix as jm
from tests.tools import clusters, exhaustive, numbers

RNG = np.random.default_rng(0)
POINTS = clusters(0, [[0, 0], [4, 30]], [[1, 10], [0.5, 5]], 30)
COUNTS = RNG.poisson(np.repeat([2, 9], 30)).astype(float)
WAITS = RNG.exponential(np.repeat([1, 20], 30))
BITS = RNG.binomial(1, np.repeat([0.2, 0.9], 30)[:, None], (60, 4)).astype(float)
GAPS = np.where(RNG.random(POINTS.shape) < 0.15, np.nan, POINTS)
FULL = jm.MultivariateNormal()
MIXED = jm.Independent(jm.Normal(), jm.Poisson(), jm.Categorical())

CASES = {
    "normal": (jm.Normal(), POINTS[:, 0]),
    "equal variance": (jm.Normal(equal_variance=True), POINTS[:, 0]),
    **{c: (jm.MultivariateNormal(c), POINTS) for c in ("full", "tied", "diag", "spherical", "EII")},
    "poisson": (jm.Poisson(), COUNTS),
    "exponential": (jm.Exponential(), WAITS),
    "bernoulli": (jm.Bernoulli(), BITS[:, 0]),
    "binomial": (jm.Binomial(4), BITS.sum(1)),
    "geometric": (jm.Geometric(), COUNTS + 1),
    "categorical": (jm.Categorical(), COUNTS % 3),
    "multinomial": (jm.Multinomial(), np.c_[COUNTS, COUNTS[::-1], BITS[:, 0]]),
    "bits": (jm.Independent(jm.Bernoulli()), BITS),
    "mixed": (MIXED, np.c_[POINTS[:, 0], COUNTS, COUNTS % 3]),
    "gaps": (FULL, GAPS),
    "gaps in columns": (jm.Independent(jm.Normal()), GAPS),
}


def cases(*usual):
    """Every case, of which only these are in the usual suite."""
    return pytest.mark.parametrize("name", [n if n in usual else exhaustive(n) for n in CASES])


@cases("tied", "mixed")
def test_each_mode_is_the_top_of_q_and_the_log_prior(name):
    family, x = CASES[name]
    assert jm.check_m_step(jm.WithPrior(family, concentration=3), x, 2)


def test_the_check_sees_an_update_that_ignores_the_prior():
    def likeliest(x, resp):
        return {"rate": x @ resp / resp.sum(0)}

    family = jm.WithPrior(jm.Poisson(), shape=5, rate=2)
    assert jm.check_m_step(family, COUNTS, 2, update=likeliest).parameter == "rate"


@pytest.mark.parametrize(
    ("covariance", "log_likelihood", "weight", "variances"),
    [  # mclust's, with its default prior
        exhaustive("tied", -257.739376609, 0.34799291, [0.244135017] * 3),
        ("full", -192.695283865, 0.313808799, [0.104695084, 0.222994098, 0.33452865]),
    ],
)
def test_iris_matches_mclust(covariance, log_likelihood, weight, variances):
    x, species = pytest.importorskip("sklearn.datasets").load_iris(return_X_y=True)
    family = jm.WithPrior(jm.MultivariateNormal(covariance))
    blank = jm.Mixture.create(family, [1 / 3] * 3, mean=x[:3], cov=[np.eye(4)] * 3)
    fit = jm.fit(family, x, init=jm.m_step(blank, x, np.eye(3)[species]))
    assert_allclose(fit.log_likelihood, log_likelihood, atol=1e-3)
    assert_allclose(fit.mixture.weights[1], weight, atol=1e-4)
    assert_allclose(fit.mixture.params.cov[:, 0, 0], variances, atol=1e-4)


def test_the_log_posterior_is_that_of_scipys_densities_and_never_falls():
    fit = jm.fit(jm.WithPrior(FULL, concentration=2), POINTS, 3, history=True)
    weights, params = jax.device_get((fit.mixture.weights, fit.mixture.params))
    prior = stats.dirichlet.logpdf(weights, [2] * 3)
    for mean, cov in zip(params.mean, params.cov, strict=True):
        prior += stats.invwishart.logpdf(cov, 4, np.cov(POINTS.T) / 3)
        prior += stats.multivariate_normal.logpdf(mean, POINTS.mean(0), cov / 0.01)
    assert_allclose(fit.log_likelihood, jm.log_likelihood(fit.mixture, POINTS))
    assert_allclose(fit.log_posterior - fit.log_likelihood, prior)
    assert np.diff(fit.history.log_posterior).min() > -1e-9


def test_the_default_prior_ignores_units():
    units, shift = np.array([1e-4, 1e3]), np.array([5, -7e3])
    one, other = (
        jm.fit(jm.WithPrior(FULL), x, 2).mixture for x in (POINTS, POINTS * units + shift)
    )
    assert_allclose(other.params.cov, one.params.cov * np.outer(units, units)[None], rtol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, exhaustive(np.float64)])
def test_nothing_collapses_with_more_columns_than_rows(dtype):
    x = clusters(0, [np.zeros(12), np.full(12, 5)], [1, 1], 4)
    x = np.c_[x, np.full(8, 3), x[:, 0] + x[:, 1]].astype(dtype)
    fit = jm.fit(jm.WithPrior(FULL), x, 2)
    assert fit.status == jm.Status.CONVERGED
    assert np.linalg.eigvalsh(fit.mixture.params.cov).min() > 0.01


def test_no_probability_is_zero_or_one_however_many_rows_agree():
    x, weight = np.array([[1, 0]] * 2, np.float32), np.full(2, 1e9, np.float32)
    p = jm.fit(jm.WithPrior(jm.Independent(jm.Bernoulli())), x, 1, sample_weight=weight)
    assert 0 < p.mixture.params.p[0, 1] < p.mixture.params.p[0, 0] < 1


def test_the_prior_counts_once_however_the_rows_come():
    family, weight = jm.WithPrior(jm.Poisson(), 4, shape=30, rate=5), np.arange(60) % 3
    start = jm.Mixture.create(family, [0.5, 0.5], rate=[2, 9])
    whole = jm.fit(family, COUNTS.repeat(weight), init=start)
    batches = [(COUNTS[i : i + 20], weight[i : i + 20]) for i in (0, 20, 40)]
    for other in (
        jm.fit(family, COUNTS, init=start, sample_weight=weight),
        jm.fit_stream(family, lambda: batches, init=start),
    ):
        assert_allclose(numbers(other.mixture), numbers(whole.mixture), rtol=1e-6)
    labelled = jm.fit(family, COUNTS, init=start, labels=np.arange(60) >= 40).mixture
    assert_allclose(labelled.params.rate[1], (29 + COUNTS[40:].sum()) / 25)
    assert_allclose(labelled.weights[1], 23 / 66)


@pytest.mark.exhaustive
def test_gradients_and_errors_are_those_of_the_mode():
    start = jm.Mixture.create(jm.Exponential(), [1], rate=[1])

    def results(x, shape):
        fit = jm.fit(jm.WithPrior(start.family, shape=shape, rate=7), x, init=start)
        return fit.mixture.params.rate[0], fit.log_likelihood, fit.log_posterior

    def exact(x, shape):
        rate = (shape - 1 + len(x)) / (7 + x.sum())
        score = len(x) * jax.numpy.log(rate) - rate * x.sum()
        return rate, score, score + jax.scipy.stats.gamma.logpdf(rate, shape, scale=1 / 7)

    found, wanted = (jax.jit(jax.jacrev(f, (0, 1)))(WAITS, 21.0) for f in (results, exact))
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-6), found, wanted)
    mode = jm.fit(jm.WithPrior(start.family, shape=21, rate=7), WAITS, init=start).mixture
    assert_allclose(jm.standard_errors(mode, WAITS).params.rate, mode.params.rate / 80**0.5, 1e-6)


@pytest.mark.exhaustive
def test_a_prior_inside_a_combinator_counts():
    family = jm.Heterogeneous(jm.PointMass(0), jm.WithPrior(jm.Poisson(), shape=30, rate=2))
    x = np.r_[COUNTS, np.zeros(20)]
    assert jm.check_m_step(family, x)
    fit = jm.fit(family, x)
    prior = stats.gamma.logpdf(fit.mixture.params[1].rate[0], 30, scale=0.5)
    assert_allclose(fit.log_posterior - fit.log_likelihood, prior)


@pytest.mark.exhaustive
def test_a_prior_serves_noisy_rows_and_a_noise_component():
    family = jm.WithPrior(jm.MultivariateNormal("tied"), 2)
    assert jm.check_m_step(family, jm.Noisy(POINTS, WAITS / 100), 2)
    assert jm.check_m_step(jm.WithNoise(family), POINTS, 2)


def test_fitted_priors_are_saved(tmp_path):
    family = jm.WithPrior(FULL, 2.5, dof=7)
    one = jm.fit(family, POINTS, 2).mixture
    many = jax.tree.map(lambda a: np.stack([a, 2 * a]), one)
    for mixture in (one, many):
        jm.save(tmp_path / "model", mixture)
        loaded = jm.load(tmp_path / "model")
        assert loaded.family == mixture.family
        assert_allclose(numbers(loaded), numbers(mixture), 0)
    assert_allclose(one.family.hyperparameters["scale"], np.cov(POINTS.T) / 2)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: jm.WithPrior(jm.Poisson(), dof=3), "has no 'dof'"),
        (lambda: jm.WithPrior(jm.Gamma()), r"Gamma\(\) has no conjugate prior"),
        (lambda: jm.WithPrior(jm.MultivariateNormal("VEV")), "structure VEV"),
        (lambda: jm.WithPrior(FULL, scale=[[1, 2], [2, 1]]), "scale must be a symmetric positive"),
        (lambda: jm.WithPrior(FULL, shrinkage=0), "shrinkage must be above 0"),
        (lambda: jm.WithPrior(FULL, mean=[0, np.nan]), "mean must be finite"),
        (lambda: jm.fit(jm.WithPrior(FULL, dof=1), POINTS, 2), "dof must be above 1"),
        (lambda: jm.fit(jm.WithPrior(FULL, mean=[0] * 3), POINTS, 2), "mean must have shape"),
        (lambda: jm.fit(jm.WithPrior(FULL, 0.5), POINTS, 2), "concentration must be at least 1"),
        (lambda: jm.fit(jm.WithPrior(jm.Bernoulli(), a=0.5), [0, 1], 1), "a must be at least 1"),
        (lambda: jm.fit(jm.Fixed(jm.WithPrior(jm.Normal()), sd=1), WAITS, 2), "cannot hold"),
        (lambda: jm.fit(jm.Truncated(jm.WithPrior(jm.Normal()), 0), WAITS, 2), "take a prior"),
        (lambda: jm.fit(jm.WithPrior(jm.Normal()), jm.Intervals([0], [1]), 1), "on plain rows"),
        (
            lambda: jm.online_init(jm.Mixture.create(jm.WithPrior(jm.Poisson()), [1], rate=[1])),
            "cannot weigh the prior",
        ),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()
