import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxmix as jm
from tests.families.registry.combinators import CUSTOM
from tests.tools import clusters, numbers

RNG = np.random.default_rng


def maximum(log_density, start):
    """The most that a general optimiser makes of Σ log f(x; v)."""
    best = optimize.minimize(
        lambda v: -log_density(*v).sum(),
        start,
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-9, "maxfev": 10_000},
    )
    return -best.fun


@pytest.mark.exhaustive
def test_the_default_start_finds_where_a_normal_and_a_beta_belong():
    x = np.r_[RNG(0).normal(0.2, 0.15, 300), RNG(1).beta(12, 2, 200)]
    fit = jm.fit(jm.Heterogeneous(jm.Beta(), jm.Normal()), x)
    best = maximum(
        lambda w, a, b, m, s: np.log(
            w * stats.beta.pdf(x, a, b) + (1 - w) * stats.norm.pdf(x, m, s)
        ),
        [0.4, 12, 2, 0.2, 0.15],
    )
    assert fit.log_likelihood == pytest.approx(best, abs=1e-5)


@pytest.mark.exhaustive
def test_p_values_are_a_uniform_and_a_beta():
    x = np.r_[RNG(0).random(800), RNG(1).beta(0.5, 20, 200)]
    fit = jm.fit(jm.Heterogeneous(jm.Uniform(0, 1), jm.Beta()), x)
    best = maximum(lambda w, a, b: np.log(w + (1 - w) * stats.beta.pdf(x, a, b)), [0.8, 0.5, 20])
    assert fit.log_likelihood == pytest.approx(best, abs=1e-5)


@pytest.mark.exhaustive
def test_gaussians_are_found_in_uniform_noise():
    x = np.r_[clusters(0, [[-4, 0], [4, 3]], [0.5, 0.8], 150), RNG(1).uniform(-10, 10, (100, 2))]
    fit = jm.fit(
        jm.Heterogeneous(jm.MultivariateNormal(), jm.MultivariateNormal(), jm.Uniform(-10, 10)), x
    )
    means = sorted(p.mean[0].tolist() for p in fit.mixture.params[:2])
    np.testing.assert_allclose(means, [[-4, 0], [4, 3]], atol=0.2)
    assert fit.mixture.weights[2] == pytest.approx(0.25, abs=0.03)


def test_a_row_on_an_atom_belongs_to_it_with_finite_gradients():
    for family, params in [
        (jm.LogNormal(), {"mu": [0], "sigma": [1]}),
        (jm.Normal(), {"mean": [0], "sd": [1]}),
    ]:
        mixture = jm.Mixture.create(
            jm.Heterogeneous(jm.PointMass(0), family), [0.9, 0.1], params=[{}, params]
        )
        value, gradient = jax.jit(jax.value_and_grad(jm.log_likelihood))(mixture, np.zeros(1))
        assert value == pytest.approx(np.log(0.9))
        np.testing.assert_allclose(numbers(gradient), [1 / 0.9, 0, 0, 0])


def test_rows_outside_one_support_reach_none_of_its_statistics():
    x = np.r_[RNG(0).normal(-1, 1, 250), RNG(1).exponential(4, 250)]
    fit = jm.fit(jm.Heterogeneous(jm.Normal(), jm.Exponential()), x)
    best = maximum(
        lambda w, m, s, t: np.log(
            w * stats.norm.pdf(x, m, s) + (1 - w) * stats.expon.pdf(x, scale=t)
        ),
        [0.5, -1, 1, 4],
    )
    assert fit.log_likelihood == pytest.approx(best, abs=1e-5)


def test_a_row_outside_every_support_is_named():
    with pytest.raises(ValueError, match=r"row 2 of x is -0\.5.*every component"):
        jm.fit(jm.Heterogeneous(jm.Uniform(0, 1), jm.Exponential()), [0.5, 3, -0.5])


def test_fixed_means_come_back_bit_for_bit_and_leave_the_count():
    x = clusters(0, [4, 1.5], [0.3, 0.6], 100)
    fit = jm.fit(jm.Fixed(jm.Normal(), mean=[4, 1.5]), x)
    best = maximum(
        lambda w, s, t: np.log(w * stats.norm.pdf(x, 4, s) + (1 - w) * stats.norm.pdf(x, 1.5, t)),
        [0.5, 0.3, 0.6],
    )
    assert fit.mixture.params.mean.tolist() == [4, 1.5]
    assert jm.n_parameters(fit.mixture) == 3
    assert fit.log_likelihood == pytest.approx(best, abs=1e-5)


def test_scatter_is_taken_about_a_fixed_mean_far_from_the_rows():
    x = RNG(0).normal(size=(100, 2))
    fit = jm.fit(jm.Fixed(jm.MultivariateNormal(), mean=[[50, -20]]), x)
    np.testing.assert_allclose(fit.mixture.params.cov[0], (x - [50, -20]).T @ (x - [50, -20]) / 100)


@pytest.mark.exhaustive
def test_a_family_with_no_conditional_update_is_fixed_by_newton_steps():
    x = RNG(0).gamma(3, 2, 100)
    fit = jm.fit(jm.Fixed(jm.Gamma(), rate=[0.25]), x)
    assert fit.mixture.params.shape[0] == pytest.approx(
        stats.gamma.fit(x, floc=0, fscale=4)[0], rel=1e-4
    )


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: jm.Fixed(jm.Normal(), sigma=1), "can hold"),
        (lambda: jm.Fixed(jm.Normal(), sd=[1, -1]), "fixed sd must be"),
        (lambda: jm.Fixed(jm.Normal(True), sd=[1, np.nan]), "share sd"),
        (lambda: jm.Fixed(jm.Normal(), mean=[1, 2], sd=[1, 1, 1]), "disagree"),
        (lambda: jm.Fixed(jm.MultivariateNormal(), cov=[[[1, np.nan], [np.nan, 1]]]), "only whole"),
        (lambda: jm.fit(jm.Fixed(jm.Normal(), weights=[0.5, 0.6]), [1, 2, 3]), "sum to 1"),
        (lambda: jm.Heterogeneous(jm.Normal(), jm.MultivariateNormal()), "cannot mix"),
        (lambda: jm.Uniform(1, 0), "low must be below"),
        (lambda: jm.from_log_prob(jnp.sin, scale=1.0), "scale must be"),
    ],
)
def test_bad_combinations_are_refused(build, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        build()


def test_a_gaussian_from_its_log_density_reaches_normals_optimum_in_any_units():
    x = jm.datasets.old_faithful()[:, 0]
    for scale in (1, 1e5):
        custom, normal = (jm.fit(family, (x + 100) * scale, 2) for family in (CUSTOM, jm.Normal()))
        np.testing.assert_allclose(numbers(custom.mixture), numbers(normal.mixture), rtol=1e-4)


@pytest.mark.exhaustive
def test_a_density_with_a_kink_is_fitted_inside_combinators():
    laplace = jm.from_log_prob(jax.scipy.stats.laplace.logpdf, loc=jm.real, scale=jm.positive)
    tail = RNG(0).laplace(5, 2, 401)
    fit = jm.fit(jm.Heterogeneous(jm.PointMass(0), laplace), np.r_[tail, np.zeros(99)])
    best = (
        stats.laplace.logpdf(tail, *stats.laplace.fit(tail)).sum()
        + 401 * np.log(0.802)
        + 99 * np.log(0.198)
    )
    assert fit.log_likelihood == pytest.approx(best, abs=0.01)


def test_a_free_parameter_does_not_start_on_its_boundary():
    # Half of the rows are ones, so 0.4 × 0.2 + 0.6 p = 0.5.
    family = jm.Fixed(jm.Bernoulli(), weights=[0.4, 0.6], p=[0.2, np.nan])
    fit = jm.fit(family, [0, 1], sample_weight=[500, 500], n_init=1)
    np.testing.assert_allclose(fit.mixture.params.p, [0.2, 0.7], atol=1e-4)


def test_ties_that_cannot_reach_across_parts_draw_one_warning():
    tied = jm.MultivariateNormal("EEE")
    jm.Heterogeneous(tied, jm.MultivariateNormal())
    with pytest.warns(jm.FitWarning, match="ties do not reach across"):
        family = jm.Heterogeneous(tied, tied)
    jm.Missing.adapt(family, ())
