"""A noise component, against EM written in NumPy and against SciPy's distributions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmix as jm
from jaxmix.sklearn import MixtureModel
from tests.tools import clusters, numbers

TIED = jm.WithNoise(jm.MultivariateNormal("tied"))
CENTRES = np.array([[-4.0, 0], [0, 5], [4, 1]])


def cluttered(seed=0, n=100, noise=60):
    clutter = np.random.default_rng(seed + 100).uniform(-15, 15, (noise, 2))
    return np.concatenate([clusters(seed, CENTRES, [0.8] * 3, n), clutter])


def numpy_em(x):
    """Three normals with one covariance, and noise on the data's box, from the true values."""
    weights, mean, cov = np.full(4, 0.25), CENTRES, np.eye(2)
    for _ in range(300):
        densities = [stats.multivariate_normal.pdf(x, own, cov) for own in mean]
        joint = weights * np.transpose([*densities, np.full(len(x), 1 / np.ptp(x, 0).prod())])
        resp = joint / joint.sum(1, keepdims=True)
        weights, resp = resp.mean(0), resp[:, :3]
        mean = resp.T @ x / resp.sum(0)[:, None]
        gap = x[:, None] - mean
        cov = np.einsum("nk,nki,nkj->ij", resp, gap, gap) / resp.sum()
    return np.log(joint.sum(1)).sum(), weights, mean, cov


def test_the_default_fit_keeps_the_ties_and_holds_the_box(tmp_path):
    x = cluttered()
    log_likelihood, weights, mean, cov = numpy_em(x)
    result = jm.fit(TIED, x, 3)
    mixture = result.mixture
    assert result.status == jm.Status.CONVERGED
    assert_allclose(result.log_likelihood, log_likelihood, rtol=0, atol=1e-6)
    assert_allclose(mixture.weights, weights, atol=1e-4)
    assert_allclose(mixture.params.mean, mean, atol=1e-4)
    assert_allclose(mixture.params.cov, [cov] * 3, atol=1e-4)
    assert_allclose([mixture.family.low, mixture.family.high], [x.min(0), x.max(0)], rtol=0)
    assert len(repr(mixture).splitlines()) == 2 + 4

    jm.save(tmp_path / "noise", mixture)
    loaded = jm.load(tmp_path / "noise")
    assert loaded.family == mixture.family
    assert jm.n_parameters(loaded) == 3 + 6 + 3 + 1  # weights, means, the covariance and the box
    given = jm.WithNoise(TIED.family, x.min(0), x.max(0))
    assert jm.n_parameters(loaded.replace(family=given)) == 12


def one_column():
    return jm.Mixture.create(jm.WithNoise(jm.Exponential(), -2, 8), [0.8, 0.2], rate=[1])


def test_missing_cells_and_intervals_are_integrated_over_the_box():
    family = jm.WithNoise(jm.MultivariateNormal("diag"), 0, [4, 10])
    mixture = jm.Mixture.create(family, [0.5, 0.5], mean=[[1, 1]], cov=[[1, 1]])
    got = np.exp(jm.log_prob(mixture, [[1, np.nan], [np.nan, -1], [np.nan, np.nan]]))
    assert_allclose(got, [(stats.norm.pdf(0) + 1 / 4) / 2, stats.norm.pdf(2) / 2, 1])
    rows = jm.Intervals([-1, -np.inf, 7, 9], [-1, -1, np.inf, 10])
    expected = [0.02, 0.02, 0.8 * np.exp(-7) + 0.02, 0.8 * (np.exp(-9) - np.exp(-10))]
    assert_allclose(np.exp(jm.log_prob(one_column(), rows)), expected)


def test_what_has_no_meaning_is_named():
    x, normal, plain = (
        cluttered(),
        jm.WithNoise(jm.Normal()),
        jm.Mixture.create(jm.Normal(), [0.5, 0.5], mean=[0, 1], sd=[1, 1]),
    )
    refusals = {
        "masses": lambda: jm.WithNoise(jm.Independent(jm.Normal(), jm.Poisson())),
        "already": lambda: jm.WithNoise(normal),
        "no parameters": lambda: jm.WithNoise(jm.Uniform(0, 1)),
        "around Heterogeneous": lambda: jm.Heterogeneous(normal, jm.Normal()),
        "around Independent": lambda: jm.Independent(normal),
        "around Truncated": lambda: jm.Truncated(normal, 0),
        "only weights": lambda: jm.Fixed(normal, sd=1),
        "below high": lambda: jm.WithNoise(jm.Normal(), 1, 1),
        "must be finite": lambda: jm.WithNoise(jm.Normal(), 0, np.inf),
        "one number": lambda: jm.WithNoise(jm.Normal(), [0, 0], 1),
        "box has 3 columns": lambda: jm.fit(jm.WithNoise(TIED.family, [0, 0, 0]), x, 2),
        "constant column": lambda: jm.fit(TIED, x * [1, 0], 2),
        "no box": lambda: jm.Mixture.create(normal, [0.5, 0.5], mean=[0], sd=[1]),
        "parameters the family lacks": lambda: jm.fit(normal, x[:, 0], init=plain),
    }
    for message, call in refusals.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.exhaustive
def test_a_row_outside_the_box_and_the_family_is_named():
    with pytest.raises(ValueError, match="row 2 of x is outside the support of every component"):
        jm.fit(one_column().family, [1, 2, -3, 0.5], init=one_column())


@pytest.mark.exhaustive
def test_it_describes_itself():
    mixture = one_column()
    assert_allclose([jm.mean(mixture), jm.cdf(mixture, 3)], [1.4, 0.8 * (1 - np.exp(-3)) + 0.1])
    assert_allclose(jm.variance(mixture), 0.8 * 2 + 0.2 * (100 / 12 + 9) - 1.4**2)
    assert_allclose(jm.quantile(mixture, [0, 0.02, 1]), [-2, -1, np.inf])
    assert_allclose(jm.impute(mixture, [np.nan, -1]), [1.4, -1])
    family = jm.WithNoise(jm.MultivariateNormal(), [0, 10], [4, 20])
    joint = jm.Mixture.create(family, [0.5, 0.5], mean=[[1, 1]], cov=[np.eye(2)])
    assert_allclose(jm.mean(jm.marginal(joint, [1])), [8])
    share = 0.25 / (0.25 + stats.norm.pdf(0))
    assert_allclose(jm.mean(jm.conditional(joint, [0], [1.0])), [1 + 14 * share])
    assert_allclose(jm.impute(joint, [[1, np.nan]]), [[1, 1 + 14 * share]])


@pytest.mark.exhaustive
def test_select_finds_the_clusters_and_their_structure():
    x = cluttered()
    families = [jm.WithNoise(jm.MultivariateNormal(code)) for code in ("EEE", "VVV")]
    choice = jm.select(families, x, [2, 3, 4])
    assert choice.table["k"] == [2, 3, 4] * 2
    assert choice.table["n_parameters"] == [10, 13, 16, 13, 19, 25]
    assert choice.best.mixture.family.family == families[0].family
    bic = 13 * np.log(len(x)) - 2 * numpy_em(x)[0]
    assert_allclose(
        [np.nanmin(choice.table["bic"]), jm.bic(choice.best.mixture, x)], bic, atol=1e-4
    )


@pytest.mark.exhaustive
def test_every_way_of_fitting_agrees(tmp_path):
    xs = np.stack([cluttered(0), cluttered(1)])
    expected = [numpy_em(x)[0] for x in xs]
    for fits in (jm.fit_many(TIED, xs, 3), jax.jit(jax.vmap(lambda x: jm.fit(TIED, x, 3)))(xs)):
        assert_allclose(fits.log_likelihood, expected, rtol=0, atol=1e-5)
        jm.save(tmp_path / "many", fits.mixture)
        loaded = jm.load(tmp_path / "many")
        assert_allclose(loaded.family.high, xs.max(1), rtol=0)
        assert_allclose(jax.vmap(jm.log_likelihood)(loaded, xs), expected, rtol=0, atol=1e-5)
    x, labels = xs[0], np.r_[0, np.full(358, -1), 3]
    fits = [
        jm.fit_stream(TIED, lambda: [x[:50], x[50:]], 3),
        jm.fit(TIED, x, 3, init="range", n_init=24, history=True),
        jm.fit(TIED, x, 3, labels=labels),
        jm.fit(TIED, jm.Noisy(x, np.zeros(len(x))), 3),
    ]
    for result in fits:
        assert_allclose(result.log_likelihood, expected[0], rtol=0, atol=1e-2)
    assert_allclose(MixtureModel(TIED, 3, random_state=0).fit(x).score(x) * len(x), expected[0])
    assert jm.check_m_step(TIED, x, 3)


@pytest.mark.exhaustive
def test_large_data_takes_the_family_s_tuned_kernel_to_the_same_optimum():
    x = cluttered(n=4000, noise=1000)
    assert_allclose(jm.fit(TIED, x, 3).log_likelihood, numpy_em(x)[0], rtol=0, atol=1e-5)


@pytest.mark.exhaustive
def test_far_outliers_draw_no_component_and_a_far_cluster_does():
    centres = np.outer([-300, 0, 5, 1e4], np.ones(5))
    outliers = np.random.default_rng(1).uniform(-1e4, 2e4, (25, 5))
    x = np.concatenate(
        [clusters(0, centres, [1] * 4, 50), clusters(2, centres[1:2], [1], 275), outliers]
    )
    mixture = jm.fit(jm.WithNoise(jm.MultivariateNormal()), x, 4).mixture
    assert_allclose(mixture.weights, [0.1, 0.65, 0.1, 0.1, 0.05], atol=1e-4)


@pytest.mark.exhaustive
def test_data_without_outliers_gives_the_noise_no_weight_and_no_warning():
    x = np.random.default_rng(0).binomial(8, 0.5, 400) + np.random.default_rng(1).random(400)
    result = jm.fit(jm.WithNoise(jm.Normal(), -50, 50), x, 1)
    assert result.status == jm.Status.CONVERGED
    assert_allclose(numbers(result.mixture), [1, 0, x.mean(), x.std()], atol=1e-6)


@pytest.mark.exhaustive
def test_errors_gradients_and_a_held_weight():
    x = cluttered()
    mixture = jm.fit(TIED, x, 3).mixture
    errors, replicates = jm.standard_errors(mixture, x), jm.bootstrap(mixture, x, 200)
    assert errors.ok
    assert_allclose(replicates.standard_errors.weights, errors.weights, rtol=0.2)
    assert_allclose(errors.params.mean, 0.8 / 100**0.5, rtol=0.15)

    def share(x):
        return jm.fit(TIED, x, init=mixture, tol=1e-13).mixture.weights[-1]

    push = np.zeros_like(x)
    push[x[:, 0].argmax(), 0] = 1e-2  # this row moves only the box
    slope = (share(x + push) - share(x - push)) / 2
    assert_allclose((jax.grad(share)(x) * push).sum(), slope, rtol=1e-2)
    held = jm.fit(jm.Fixed(TIED, weights=[np.nan] * 3 + [0.1]), x).mixture
    assert (held.weights[-1], jm.n_parameters(held)) == (0.1, 12)
