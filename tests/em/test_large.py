"""What only large fits meet: staged rows, repaired passes, thinned starts and many parameters."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxmix as jm
from jaxmix.data.staging import Layout, staged
from jaxmix.data.table import Rows
from jaxmix.em import implicit, partitions, sweep
from jaxmix.families.abilities import tuning
from tests.families.test_gaussian_kernels import DEFAULTS
from tests.tools import clusters, compilations, exhaustive, plain_em

K, D, N = 4, 6, 1600
MEAN = np.random.default_rng(0).normal(0, 3, (K, D))
# The true sds, and those that the pass begins with.
STRAINS = {
    "overlapping": ([2, 2, 2, 2], [2, 2, 2, 2]),
    "all tight": ([0.01] * 4, [0.01] * 4),
    "one narrow": ([0.002, 2, 2, 2], [0.002, 2, 2, 2]),
    "about to be tight": ([0.003] * 4, [0.5] * 4),
}


def totals(mixture, blocks, used):
    return sweep.sweep(mixture, blocks, used=used)


optimised_totals = jax.jit(totals, compiler_options=DEFAULTS)


def by_scipy(mixture, x):
    """The log-likelihood, the counts and the scatters about the current means, in float64."""
    x, mean, cov = (np.asarray(a, float) for a in (x, mixture.params.mean, mixture.params.cov))
    joint = np.log(np.asarray(mixture.weights, float))[:, None] + [
        stats.multivariate_normal.logpdf(x, *own) for own in zip(mean, cov, strict=True)
    ]
    resp, gap = special.softmax(joint, 0), x[None] - mean[:, None]
    scatter = np.einsum("kn,kni,knj->kij", resp, gap, gap)
    return special.logsumexp(joint, 0).sum(), resp.sum(1), scatter


@pytest.mark.parametrize("covariance", ["full", "diag"])
def test_a_repaired_pass_is_accurate_in_float32_in_any_order(covariance, monkeypatch):
    monkeypatch.setattr(sweep, "_REPAIR_WORK", 0)
    family, unit = jm.MultivariateNormal(covariance), np.eye(D) if covariance == "full" else 1
    for name, (true, current) in STRAINS.items():
        x = np.random.default_rng(1).permutation(clusters(0, MEAN, true, N // K)).astype("f")
        cov = [sd**2 * unit * np.ones(D) for sd in current]
        mixture = jm.Mixture.create(family, [0.25] * K, mean=MEAN, cov=cov).astype(np.float32)
        score, count, scatter = by_scipy(mixture, x)
        keys = tuning.row_keys(family, *jax.device_get((mixture.params, mixture.weights)), x)
        assert (keys is not None) == (name in ("all tight", "one narrow"))
        for order in (None, keys):
            arguments = mixture, *staged(Rows(x, np.ones(N, "f")), Layout(16, 128), order)
            found = optimised_totals(*arguments)
            assert_allclose(found.log_likelihood, score, rtol=1e-5, err_msg=name)
            assert_allclose(found.count, count, rtol=1e-4, err_msg=name)
            second = np.asarray(found.stats[1])
            size = scatter.max((1, 2))[:, None, None]
            second = second if covariance == "full" else second[..., None] * np.eye(D)
            wanted = scatter if covariance == "full" else scatter * np.eye(D)
            assert_allclose(second / size, wanted / size, atol=2e-4, err_msg=name)
    module = jax.export.export(jax.jit(totals), platforms=["cuda", "tpu"])(*arguments)
    assert "stablehlo.while" in module.mlir_module()


def test_staging_keeps_each_row_once_and_no_garbage():
    x, weight = np.arange(600.0).reshape(200, 3), np.arange(200.0) % 3
    x[weight == 0] = np.nan
    keys = np.arange(200) % 7
    blocks, used = jax.device_get(staged(Rows(x, weight, weight + 5), Layout(8, 48), keys))
    rows, counted = blocks.x[:used].swapaxes(1, 2).reshape(-1, 3), blocks.weight[:used].ravel() > 0
    order = [i for i in np.argsort(keys, kind="stable") if weight[i]]
    assert used == 5
    assert np.isfinite(rows).all()
    assert_allclose(rows[counted], x[order])
    assert_allclose(blocks.labels[:used].ravel()[counted], weight[order] + 5)


def test_many_clusters_are_all_found_and_the_sample_shares_the_final_program():
    rng, k = np.random.default_rng(0), 40
    mean = rng.normal(0, 1.5, (k, 24))
    x = (mean[rng.integers(k, size=12_000)] + rng.normal(size=(12_000, 24))).astype("f")
    family = jm.MultivariateNormal("diag")
    truth = jm.Mixture.create(family, np.full(k, 1 / k), mean=mean, cov=np.ones_like(mean))
    with compilations() as names:
        fit = jm.fit(family, x, k)
        goal = jm.fit(family, x[:-100], init=truth)
    assert names.count("jit(run)") == 1
    assert fit.log_likelihood > jm.log_likelihood(goal.mixture, x) - 1


def test_k_means_on_thinned_points_keeps_a_rare_cluster():
    z = np.r_[clusters(0, 6 * np.eye(10)[:3], [1] * 3, 10_000), np.full((3, 10), 90.0)]
    cloud = partitions.Cloud(z.T, np.ones(len(z)), None, np.ones(4, bool))
    sizes = partitions.k_means(cloud, np.array([0, 1], np.uint32)).sum(1)
    assert_allclose(np.sort(sizes), [3, 10_000, 10_000, 10_000], rtol=0.01)


@pytest.mark.parametrize("d", [18, exhaustive(40)])
def test_rows_with_any_number_of_gaps_match_their_marginals(d):
    rng = np.random.default_rng(0)
    factor, mean = rng.normal(size=(2, d, 2 * d)), rng.normal(size=(2, d))
    params = jm.Params(mean=mean, cov=factor @ factor.mT / d)
    family = jm.Missing.adapt(jm.MultivariateNormal(), ())

    def both(params, x, resp):
        kernel = tuning.kernel(family, params)
        return kernel.log_prob(x), kernel.statistics(x, resp)

    optimised = jax.jit(both, compiler_options=DEFAULTS)
    for most in (0, 3, 4, 8, 9, d - 1):
        x, resp = rng.normal(size=(21, d)), rng.random((2, 21))
        for i, row in enumerate(x):
            row[rng.permutation(d)[: most - i % (most + 1)]] = np.nan
        log_prob, (first, second) = jax.device_get(optimised(params, x.T, resp))
        for k, cov in enumerate(params.cov):
            sums = np.zeros((d, d + 1))
            for i, row in enumerate(x):
                seen = ~np.isnan(row)
                inner, gap = cov[seen][:, seen], (row - mean[k])[seen]
                expected = stats.multivariate_normal.logpdf(gap, cov=inner)
                assert log_prob[k, i] == pytest.approx(expected)
                slopes = cov[:, seen] @ np.linalg.inv(inner)
                whole = slopes @ gap
                sums += resp[k, i] * np.c_[whole, np.outer(whole, whole) + cov - slopes @ cov[seen]]
            assert_allclose(np.c_[first[k], second[k]], sums, atol=1e-9)
    jax.export.export(jax.jit(both), platforms=["cuda", "tpu"])(params, x.T, resp)


@pytest.mark.exhaustive
def test_a_staged_fit_with_gaps_is_that_of_a_stream():
    x = clusters(0, 2 * np.eye(14)[:2], [1, 1], 3000)
    x[np.random.default_rng(0).random(x.shape) < 0.1] = np.nan
    family, values = jm.MultivariateNormal(), {"mean": np.eye(14)[:2], "cov": [np.eye(14)] * 2}
    start = jm.Mixture.create(family, [0.5, 0.5], **values)
    with pytest.warns(jm.FitWarning, match="max_iter"):
        streamed = jm.fit_stream(family, lambda: [x], init=start, accelerate=False, max_iter=2)
    assert_allclose(plain_em(start, x, 2).mixture.params.cov, streamed.mixture.params.cov, 0, 1e-10)


def wide(d):
    x = clusters(0, [np.zeros(d), np.full(d, 0.25)], [1, 1], 100) * np.logspace(-3, 3, d)
    halves = x.reshape(2, 100, d)
    family = jm.MultivariateNormal("diag")
    return x, jm.Mixture.create(family, [0.5, 0.5], mean=halves.mean(1), cov=halves.var(1))


@pytest.mark.exhaustive
def test_a_gradient_at_ten_thousand_parameters_holds_no_hessian():
    x, start = wide(2500)

    def sd(x):
        return jm.fit(start.family, x, init=start).mixture.params.cov[0, 7] ** 0.5

    program = jax.jit(jax.grad(sd)).lower(x).compile()
    assert program.memory_analysis().temp_size_in_bytes < 8 * 10_000**2 / 4
    # The clusters are far apart, so this is the derivative of the first one's own sd.
    expected = np.zeros_like(x)
    expected[:100, 7] = stats.zscore(x[:100, 7]) / 100
    assert_allclose(program(x), expected, atol=1e-7)


@pytest.mark.exhaustive
def test_iterated_gradients_match_central_differences_where_clusters_overlap(monkeypatch):
    monkeypatch.setattr(implicit, "_MOST_FACTORISED", 0)
    x = clusters(0, [[0, 0, 0], [2, 1, 0]], [1, 0.7], 151) * [1e-3, 1, 1e3]
    start = jm.fit(jm.MultivariateNormal(), x, 2).mixture
    direction = np.random.default_rng(1).normal(size=x.shape) * x.std(0)

    def weight(x):
        return jm.fit(start.family, x, init=start, tol=1e-18).mixture.weights[0]

    difference = (weight(x + 1e-4 * direction) - weight(x - 1e-4 * direction)) / 2e-4
    assert (jax.grad(weight)(x) * direction).sum() == pytest.approx(float(difference), rel=1e-4)


def test_dense_hessians_are_refused_at_once_when_large():
    x, start = wide(2500)
    with compilations() as names:
        with pytest.raises(ValueError, match="at most 5,000, and this mixture has 10,001"):
            jm.standard_errors(start, x)
        with pytest.raises(ValueError, match=r"check_m_step .* at most 5,000"):
            jm.check_m_step(start.family, x, 2)
    assert not names
