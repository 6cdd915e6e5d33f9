"""Rows with known errors, against formulas written row by row in NumPy and a general optimiser."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxmix as jm
from jaxmix.data.rows import read
from jaxmix.families.abilities import tuning
from tests.families.direct import assert_is_the_maximum
from tests.tools import exhaustive, numbers, plain_em

MEAN = np.array([[0.0, 0, 1], [4, 2, -2]])
COV = np.array([[[1, 0.5, 0], [0.5, 2, -0.4], [0, -0.4, 1]], np.diag([2, 0.7, 1.5])])
WEIGHTS = np.array([0.4, 0.6])


def truth(covariance="full"):
    cov = COV if covariance == "full" else np.diagonal(COV, 0, 1, 2)
    return jm.Mixture.create(jm.MultivariateNormal(covariance), WEIGHTS, mean=MEAN, cov=cov)


def survey(ndim=3, n=300, missing=0.1, seed=0):
    """`Noisy` rows whose variance has `ndim` axes, and each row's error as a matrix."""
    rng = np.random.default_rng(seed)
    root = rng.normal(0, 0.5, (n, 3, 2))  # singular matrices are allowed
    variance = [rng.random(n), rng.random((n, 3)), root @ root.mT][ndim - 1]
    errors = variance if ndim == 3 else variance.reshape(n, -1, 1) * np.eye(3)
    labels = (rng.random(n) < WEIGHTS[1]).astype(int)
    spread = np.linalg.cholesky(COV[labels] + errors) @ rng.normal(size=(n, 3, 1))
    x = np.where(rng.random((n, 3)) < missing, np.nan, MEAN[labels] + spread[..., 0])
    return jm.Noisy(x, variance), errors


def by_hand(mixture, x, errors):
    """Each row's log-density, its true value's mean, and the next means and covariances of EM."""
    weights, means, covs = map(
        np.asarray, (mixture.weights, *mixture.family.moments(mixture.params))
    )
    joint, centres, spreads = (
        np.zeros((len(x), 2)),
        np.zeros((len(x), 2, 3)),
        np.zeros((len(x), 2, 3, 3)),
    )
    for i, k in np.ndindex(joint.shape):
        seen = ~np.isnan(x[i])
        total, gap = (covs[k] + errors[i])[seen][:, seen], (x[i] - means[k])[seen]
        gain = covs[k][:, seen] @ np.linalg.inv(total)
        density = stats.multivariate_normal.logpdf(gap, None, total) if seen.any() else 0
        joint[i, k] = np.log(weights[k]) + density
        centres[i, k], spreads[i, k] = means[k] + gain @ gap, covs[k] - gain @ covs[k][seen]
    resp = special.softmax(joint, 1)
    shares = resp / resp.sum(0)
    mean = np.einsum("nk,nki->ki", shares, centres)
    gaps = centres - mean
    cov = np.einsum("nk,nkij->kij", shares, spreads + gaps[..., None] * gaps[:, :, None])
    return special.logsumexp(joint, 1), np.einsum("nk,nki->ni", resp, centres), mean, cov


@pytest.mark.parametrize(
    ("covariance", "ndim"),
    [
        ("full", 3),
        ("diag", 2),
        *(exhaustive(*pair) for pair in [("full", 1), ("full", 2), ("diag", 1), ("diag", 3)]),
    ],
)
def test_density_denoising_and_update_follow_their_formulas(covariance, ndim):
    (rows, errors), mixture = survey(ndim, 100, 0.25), truth(covariance)
    density, denoised, mean, cov = by_hand(mixture, rows.x, errors)
    assert_allclose(jm.log_prob(mixture, rows), density, rtol=1e-10, atol=1e-12)
    assert_allclose(jm.impute(mixture, rows), denoised, rtol=1e-9)
    new = plain_em(mixture, rows, 1).mixture.params
    assert_allclose(new.mean, mean, rtol=1e-9)
    assert_allclose(new.cov, cov if covariance == "full" else np.diagonal(cov, 0, 1, 2), rtol=1e-9)


@pytest.mark.parametrize("ndim", [3, exhaustive(1), exhaustive(2)])
def test_the_tuned_kernel_matches_the_plain_one(ndim):
    mixture = truth()
    data = read(mixture.family, survey(ndim, missing=0.3)[0])
    resp = np.random.default_rng(0).random((2, 300))

    @jax.jit
    def both(params, x):
        plain = tuning.kernel(data.family, params)
        kernel, finish, expand, *_ = tuning.shortcut(data.family, params, WEIGHTS)
        stats = finish(kernel.statistics(expand(x), resp), resp.sum(1))[0]
        return (plain.log_prob(x), *plain.statistics(x, resp)), (kernel.log_prob(expand(x)), *stats)

    for plain, tuned in zip(*both(mixture.params, data.rows.x.T), strict=True):
        assert_allclose(tuned, plain, rtol=1e-10, atol=1e-12)


def numbers_with_errors(n=400):
    rng = np.random.default_rng(0)
    variance = rng.uniform(0, 2, n)
    true = np.where(rng.random(n) < 0.4, rng.normal(-1, 1, n), rng.normal(5, 1.5, n))
    return jm.Noisy(true + rng.normal(0, variance**0.5), variance)


def univariate_log_likelihood(rows, weights, v):
    density = stats.norm.pdf(rows.x[:, None], v[:2], np.sqrt(v[2:] ** 2 + rows.variance[:, None]))
    return np.log(density @ weights).sum()


def test_the_fit_to_numbers_is_the_maximum():
    rows = numbers_with_errors()
    start = jm.Mixture.create(jm.Normal(), [0.5, 0.5], mean=[-2, 3], sd=[2, 2])
    result = jm.fit(jm.Normal(), rows, init=start, history=True)
    params = result.mixture.params
    assert_is_the_maximum(
        result,
        lambda *at: univariate_log_likelihood(rows, *at),
        [-1, 5, 1, 1.5],
        [params.mean, params.sd],
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("covariance", ["full", "tied"])
def test_the_default_fit_to_vectors_is_the_maximum(covariance):
    rows, errors = survey()
    seen = ~np.isnan(rows.x)
    pairs, lower = seen[:, :, None] & seen[:, None], np.tril_indices(3)

    def loss(v):
        joint = []
        for k, weight in enumerate(special.softmax([v[0], 0])):
            root = np.zeros((3, 3))
            root[lower] = v[7:13] if covariance == "tied" else v[7 + 6 * k : 13 + 6 * k]
            total = np.where(pairs, root @ root.T + errors, np.eye(3))
            gap = np.where(seen, rows.x - v[1 + 3 * k : 4 + 3 * k], 0)
            distance = (gap * np.linalg.solve(total, gap[..., None])[..., 0]).sum(1)
            constant = np.linalg.slogdet(total)[1] + seen.sum(1) * np.log(2 * np.pi)
            joint.append(np.log(weight) - (distance + constant) / 2)
        return -special.logsumexp(joint, 0).sum()

    best = optimize.minimize(
        loss, np.r_[0, MEAN.ravel(), np.tile(np.eye(3)[lower], 2)], jac="3-point"
    )
    result = jm.fit(jm.MultivariateNormal(covariance), rows, 2)
    assert result.status == jm.Status.CONVERGED
    assert_allclose(result.log_likelihood, -best.fun, rtol=0, atol=1e-5)
    assert_allclose(result.mixture.params.mean.ravel(), best.x[1:7], atol=1e-3)


@pytest.mark.exhaustive
def test_rows_with_huge_errors_do_not_lead_the_start_astray():
    rng, centres = np.random.default_rng(0), np.array([[-9, 0], [-3, 7], [2, -6], [8, 3]])
    sd = np.where(rng.random((500, 1)) < 0.2, 1e4, rng.uniform(0.1, 1, (500, 2)))
    x = centres[rng.integers(4, size=500)] + rng.normal(0, np.hypot(1, sd))
    mixture = jm.fit(jm.MultivariateNormal(), jm.Noisy(x, sd**2), 4).mixture
    assert_allclose(mixture.params.mean, centres, atol=0.5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("shape", [(272,), (272, 2, 2)])
def test_zero_variance_gives_the_ordinary_fit(shape):
    """The figures are scikit-learn's for Old Faithful."""
    x = jm.datasets.old_faithful()
    result = jm.fit(jm.MultivariateNormal(), jm.Noisy(x, np.zeros(shape)), 2)
    assert_allclose(result.log_likelihood, -1130.263960, atol=1e-5)
    assert_allclose(result.mixture.weights, [0.355873, 0.644127], atol=1e-5)
    assert_allclose(jm.impute(result.mixture, jm.Noisy(x, np.zeros(shape))), x, rtol=1e-12)


@pytest.mark.parametrize(
    "bad",
    [
        [[1, 0], [0, -1e-9]],
        [[1, 1.001], [1.001, 1]],
        [[1e-12, 2], [2, 1e12]],
        [[0, 1e-9], [1e-9, 1]],
        [[1, 0.5], [0, 1]],
        [[1, 0], [0, np.nan]],
        [[np.inf, 0], [0, 1]],
        [1, -1e-9],
        -1,
    ],
)
def test_a_variance_that_is_none_names_its_row(bad):
    variance = np.ones((6, *np.shape(bad)))
    variance[4] = bad
    with pytest.raises(ValueError, match=r"row 4 of x (.|\n)* not negative; .* semi-definite"):
        jm.fit(jm.MultivariateNormal(), jm.Noisy(np.arange(12).reshape(6, 2), variance), 1)


def test_correlations_that_hold_only_in_pairs_are_refused_and_a_missing_cell_has_none():
    x, variance = np.ones((2, 3)), np.array([np.eye(3), 1.6 * np.eye(3) - 0.6])
    with pytest.raises(ValueError, match="row 1"):
        read(jm.MultivariateNormal(), jm.Noisy(x, variance))
    x[1, 0] = variance[1, 0, 0] = np.nan
    packed = read(jm.MultivariateNormal(), jm.Noisy(x, variance)).rows.x
    assert_allclose(packed[1, 3:], [0, 0, 0, 0, 1, -0.6, 0, -0.6, 1])


def test_what_does_not_suit_noisy_rows_is_named():
    rows, _ = survey(2)
    frame = jm.Noisy(pd.DataFrame(rows.x, columns=[*"abc"]), rows.variance)
    refusals = {
        "variance must have shape": lambda: jm.log_prob(truth(), jm.Noisy(rows.x, np.ones(3))),
        "has 3 columns": lambda: jm.log_prob(truth(), jm.Noisy(rows.x[:, :2], np.ones(300))),
        "has the columns": lambda: jm.log_prob(truth().replace(columns=(*"cba",)), frame),
        "takes rows": lambda: jm.fit(jm.Normal(), rows, 2),
        "not MultivariateT": lambda: jm.fit(jm.MultivariateT(), rows, 2),
        "Independent": lambda: jm.fit(jm.Independent(jm.Normal()), rows, 2),
        "not simulated": lambda: jm.likelihood_ratio_test(jm.MultivariateNormal(), rows, 1),
        "not text": lambda: jm.fit(jm.Normal(), jm.Noisy(["a", "b"], [1, 1]), 1),
    }
    for message, call in refusals.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "family", [jm.MultivariateNormal(), jm.MultivariateNormal("VEI"), jm.Normal(True)], ids=str
)
def test_the_update_maximises_q(family):
    rows = survey()[0] if family.row_ndim else numbers_with_errors()
    assert (check := jm.check_m_step(family, rows, 2)), check


@pytest.mark.exhaustive
def test_every_way_of_fitting_agrees():
    rows, family = survey(n=2000)[0], jm.MultivariateNormal()
    best = jm.fit(family, rows, init=truth())
    halves = [jax.tree.map(lambda a, part=part: a[part::2], rows) for part in (0, 1)]
    twice = jax.tree.map(lambda a: np.stack([a, a[::-1]]), rows)
    selected = jm.select([family, jm.MultivariateNormal("tied")], rows, [1, 2, 3]).best
    assert (selected.mixture.family, len(selected.mixture.weights)) == (family, 2)
    fits = [
        selected,
        jm.fit(family, rows, 2, init="range"),
        jm.fit(jm.Heterogeneous(family, family), rows),
        jm.fit_stream(family, lambda: halves, 2),
        jm.fit_many(family, twice, 2),
        jax.jit(jax.vmap(lambda rows: jm.fit(family, rows, 2)))(twice),
    ]
    for result in fits:
        assert_allclose(result.log_likelihood, best.log_likelihood, rtol=0, atol=1e-5)
    single = jm.fit(
        family, jm.Noisy(pd.DataFrame(np.float32(rows.x), columns=[*"abc"]), rows.variance), 2
    )
    assert (single.status, single.mixture.columns) == (jm.Status.CONVERGED, (*"abc",))
    assert single.log_likelihood.dtype == np.float32
    assert_allclose(numbers(single.mixture), numbers(best.mixture), atol=2e-3)


@pytest.mark.exhaustive
def test_errors_and_gradients_match_the_closed_form_for_one_variance():
    """Then σ² is the sample variance s² less that of the errors."""
    x = np.random.default_rng(0).normal(0, 2, 200)

    def fitted(variance):
        return jm.fit(jm.Normal(), jm.Noisy(x, variance), 1, tol=1e-12).mixture

    sd, errors = (
        (x.var() - 1) ** 0.5,
        jm.standard_errors(fitted(np.ones(200)), jm.Noisy(x, np.ones(200))),
    )
    assert_allclose(errors.params.mean, x.std() / 200**0.5, rtol=1e-5)
    assert_allclose(errors.params.sd, x.var() / sd / 400**0.5, rtol=1e-5)
    slope = jax.grad(lambda v: fitted(v * np.ones(200)).params.sd[0])(1.0)
    assert_allclose(slope, -1 / (2 * sd), rtol=1e-5)


@pytest.mark.exhaustive
def test_a_traced_fit_reports_a_bad_variance_in_its_status():
    rows = survey()[0]
    variances = np.stack([rows.variance] * 2)
    variances[1, np.isfinite(rows.x).all(1).argmax()] = 1.6 * np.eye(3) - 0.6
    fits = jax.jit(jax.vmap(lambda v: jm.fit(truth().family, jm.Noisy(rows.x, v), init=truth())))(
        variances
    )
    assert fits.status.tolist() == [jm.Status.CONVERGED, jm.Status.INVALID_DATA]
