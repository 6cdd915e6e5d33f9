"""Each tuned kernel against the family's plain definition."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmix as jm
from jaxmix.families.abilities import tuning


def problem(covariance, d, spacing, dtype, n=300):
    rng = np.random.default_rng(d)
    mean, factor = rng.normal(size=(3, d)) * spacing, rng.normal(size=(3, d, 2 * d + 2))
    cov = factor @ factor.mT / (2 * d + 2)
    cov = np.diagonal(cov, 0, 1, 2) if covariance == "diag" else cov
    x = (mean[np.arange(n) % 3] + rng.normal(size=(n, d))).T
    resp = rng.random(n) * (np.arange(n) % 3 == np.arange(3)[:, None])
    return jax.tree.map(lambda a: a.astype(dtype), (jm.Params(mean=mean, cov=cov), x, resp))


def kernels_of(family, params, x, resp):
    kernels = tuning.kernel.default(family, params), tuning.kernel(family, params)
    plain, centred = ((kernel.log_prob(x), kernel.statistics(x, resp)) for kernel in kernels)
    if (shortcut := tuning.shortcut(family, params, resp.sum(1) / resp.sum())) is None:
        return plain, centred, centred, True
    x = shortcut.expand(x)
    sums, trusted = shortcut.finish(shortcut.kernel.statistics(x, resp), resp.sum(1))
    return plain, centred, (shortcut.kernel.log_prob(x), sums), trusted


all_kernels = jax.jit(kernels_of)
# What users' large fits get, whatever the suite's own flags say.
DEFAULTS = {"xla_backend_optimization_level": 3}
if jax.__version_info__ < (0, 10):
    DEFAULTS["xla_cpu_use_fusion_emitters"] = True
optimised_kernels = jax.jit(kernels_of, compiler_options=DEFAULTS)


@pytest.mark.parametrize(
    ("covariance", "d", "dtype"),
    [
        ("full", 1, np.float32),
        ("full", 2, np.float64),
        ("full", 7, np.float32),
        ("full", 67, np.float32),
        ("diag", 9, np.float32),
    ],
)
def test_optimised_kernels_match_scipy_row_by_row(covariance, d, dtype):
    family = jm.MultivariateNormal(covariance)
    params, x, resp = problem(covariance, d, 1, dtype, n=4099)
    covs = params.cov if covariance == "full" else params.cov[..., None] * np.eye(d)
    density = [
        stats.multivariate_normal.logpdf(x.T, *own) for own in zip(params.mean, covs, strict=True)
    ]
    gap = x[None].astype(float) - params.mean[..., None]
    second = np.einsum("kb,kib,kjb->kij", resp, gap, gap, optimize=True)
    sums = (
        np.einsum("kb,kib->ki", resp, gap),
        second if covariance == "full" else second.diagonal(0, 1, 2),
    )
    for log_prob, statistics in optimised_kernels(family, params, x, resp)[:3]:
        np.testing.assert_allclose(log_prob, density, rtol=1e-4, atol=1e-4)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-4, 0.01), statistics, sums)


@pytest.mark.parametrize(
    ("covariance", "d"), [("full", 1), ("full", 3), ("full", 9), ("full", 70), ("diag", 9)]
)
def test_tuned_kernels_match_the_definition(covariance, d):
    family = jm.MultivariateNormal(covariance)
    plain, centred, fast, trusted = all_kernels(family, *problem(covariance, d, 2, np.float64))
    assert trusted
    for tuned in (centred, fast):
        jax.tree.map(
            lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9), tuned, plain
        )


@pytest.mark.parametrize("covariance", ["full", "diag"])
def test_an_expanded_kernel_is_trusted_only_where_it_is_accurate(covariance):
    family, verdicts = jm.MultivariateNormal(covariance), []
    for spacing in (1, 3, 10, 30, 100, 1000):
        plain, _, fast, trusted = all_kernels(family, *problem(covariance, 9, spacing, np.float32))
        error = abs(fast[1][1] - plain[1][1]).max() / plain[1][1].max()
        assert not trusted or error < 1e-3
        verdicts.append(bool(trusted))
    assert verdicts[0]
    assert not verdicts[-1]
