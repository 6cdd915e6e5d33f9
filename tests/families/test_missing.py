from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import logsumexp

import jaxmix as jm
from tests.families.registry.paper import A, B
from tests.tools import exhaustive, numbers

FULL = jm.MultivariateNormal()
TRUTH = jm.Mixture.create(FULL, [0.4, 0.6], mean=[[0, 0, 0], [4, 3, -3]], cov=[A, B])


def holed(n=250, every_row=False):
    rng = np.random.default_rng(0)
    x = np.array(jm.sample(jax.random.key(0), TRUTH, n)[0])
    x[(np.arange(n), rng.integers(3, size=n)) if every_row else rng.random(x.shape) < 0.2] = np.nan
    x[0] = np.nan
    return x


def observed_log_prob(x, weights, mean, cov):
    joint, seen = np.tile(np.log(weights), (len(x), 1)), ~np.isnan(x)
    for pattern in np.unique(seen[seen.any(1)], axis=0):
        rows = (seen == pattern).all(1)
        for k, (m, c) in enumerate(zip(mean, cov, strict=True)):
            joint[rows, k] += stats.multivariate_normal.logpdf(
                x[rows][:, pattern], m[pattern], c[np.ix_(pattern, pattern)]
            )
    return logsumexp(joint, 1)


def direct_maximum(x):
    lower = np.tril_indices(3)

    def loss(v):
        factors = np.zeros((2, 3, 3))
        factors[:, *lower] = v[7:].reshape(2, 6)
        weights = stats.logistic.cdf([v[0], -v[0]])
        return -observed_log_prob(x, weights, v[1:7].reshape(2, 3), factors @ factors.mT).sum()

    start = np.r_[0, np.ravel(TRUTH.params.mean), np.linalg.cholesky([A, B])[:, *lower].ravel()]
    return -optimize.minimize(loss, start, options={"gtol": 1e-3}).fun


@pytest.mark.parametrize("every_row", [exhaustive(False), True])
@pytest.mark.parametrize("init", ["auto", exhaustive("kmeans++"), exhaustive("range")])
def test_every_init_reaches_the_observed_data_maximum(init, every_row):
    x = holed(every_row=every_row)
    fit = jm.fit(FULL, x, 2, init=init, history="log_likelihood")
    assert fit.log_likelihood == pytest.approx(direct_maximum(x), abs=1e-4)
    assert np.diff(fit.history.log_likelihood).min() > -1e-9
    np.testing.assert_allclose(jm.responsibilities(fit.mixture, x)[0], fit.mixture.weights)


def test_log_prob_is_that_of_the_observed_cells():
    x, p = holed(), jax.device_get(TRUTH.params)
    np.testing.assert_allclose(
        jm.log_prob(TRUTH, x), observed_log_prob(x, [0.4, 0.6], p.mean, p.cov), atol=1e-12
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("covariance", ["diag", "tied"])
def test_the_update_of_a_constrained_structure_maximises_q(covariance):
    report = jm.check_m_step(jm.MultivariateNormal(covariance), holed(), 2)
    assert report.ok, report


@pytest.mark.exhaustive
def test_the_table_of_patterns_gives_the_same_fit_as_weighted_rows_under_jit():
    x = holed()
    large = jm.fit(FULL, np.tile(x, (30, 1)), init=TRUTH)
    small = jax.jit(
        lambda x: jm.fit(FULL, jm.Missing(x), init=TRUTH, sample_weight=np.full(250, 30))
    )(x)
    np.testing.assert_allclose(numbers(large.mixture), numbers(small.mixture), rtol=1e-7)


def test_concrete_rows_need_no_wrapper_under_vmap_over_weights():
    x = holed()
    totals = jax.vmap(lambda w: jm.log_likelihood(TRUTH, x, sample_weight=w))(np.eye(250)[1:9])
    np.testing.assert_allclose(totals, jm.log_prob(TRUTH, x)[1:9])


def test_airquality_gives_the_reference_answer():
    fit = jm.fit(
        FULL,
        np.genfromtxt(
            Path(__file__).parents[1] / "tables/airquality.csv", delimiter=",", skip_header=2
        ),
        1,
    )
    np.testing.assert_allclose(
        fit.mixture.params.mean[0], [41.8712, 184.8468, 9.9575, 77.8824], atol=1e-3
    )
    np.testing.assert_allclose(
        np.diag(fit.mixture.params.cov[0]), [1044.019, 8090.702, 12.3304, 89.0058], rtol=5e-5
    )
    assert fit.log_likelihood == pytest.approx(-2326.697383, abs=1e-5)


def test_missing_univariate_rows_are_as_if_deleted():
    x, start = holed()[:, 0], jm.Mixture.create(jm.Normal(), [0.5, 0.5], mean=[0, 3], sd=[1, 1])
    kept, deleted = (jm.fit(jm.Normal(), rows, init=start) for rows in (x, x[~np.isnan(x)]))
    np.testing.assert_allclose(numbers(kept.mixture), numbers(deleted.mixture), atol=1e-3)
    assert kept.log_likelihood == pytest.approx(float(deleted.log_likelihood), abs=1e-6)


def test_a_column_with_no_value_is_named():
    with pytest.raises(ValueError, match="column 1 of x has no value"):
        jm.fit(FULL, holed() * [1, np.nan, 1], 2)
