"""The families of counts and categories, against SciPy and derivations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxmix as jm
from jaxmix.families.abilities import checking, starting, tuning
from jaxmix.families.cdf import each_tails
from jaxmix.families.discrete.counting import proportion

RNG = np.random.default_rng


def one(family, **params):
    return jm.Mixture.create(family, [1], **{name: [value] for name, value in params.items()})


def components(dtype=np.float64, **params):
    return jm.Params(**{name: np.array(value, dtype) for name, value in params.items()})


def nbinom(mean, dispersion):
    return stats.nbinom(dispersion, dispersion / (dispersion + mean))


def log_masses(family, params, x):
    return jax.jit(lambda params, x: tuning.kernel(family, params).log_prob(x))(params, x)


ROWS = np.array([1, 1, 2, 3, 3, 3, 7, 4.0])


@pytest.mark.parametrize(
    ("start", "x", "expected"),
    [
        (one(jm.Bernoulli(), p=0.5), ROWS > 2, 5 / 8),
        (one(jm.Binomial(10), p=0.5), ROWS, 0.3),
        (one(jm.Geometric(), p=0.5), ROWS, 1 / 3),
        (one(jm.Categorical(3), probs=[0.2, 0.3, 0.5]), ROWS % 3, [3 / 8, 4 / 8, 1 / 8]),
        (one(jm.Multinomial(), probs=[0.5, 0.5]), [[1, 4], [0, 0], [2, 9]], [3 / 16, 13 / 16]),
    ],
    ids=["bernoulli", "binomial", "geometric", "categorical", "multinomial"],
)
def test_one_component_is_the_textbook_estimate(start, x, expected):
    (estimate,) = jax.tree.leaves(jm.m_step(start, x, np.ones((len(x), 1))).params)
    np.testing.assert_allclose(estimate[0], expected, rtol=1e-14)


def fit_negative_binomial(x, dispersion, dtype=np.float64):
    start = one(jm.NegativeBinomial(), mean=1.0, dispersion=dispersion)
    weight = np.full(len(x), 1.0)
    return fit_from(x.astype(dtype), weight.astype(dtype), start.astype(dtype))


fit_from = jax.jit(lambda x, w, start: jm.fit(start.family, x, init=start, sample_weight=w))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("start", [0.01, 1.0, 1e8])
@pytest.mark.parametrize(("mean", "dispersion"), [(0.3, 0.1), (6, 2), (6, 40), (1e5, 300)])
def test_negative_binomial_solves_its_score_equation(mean, dispersion, start, dtype):
    x = nbinom(mean, dispersion).rvs(1000, random_state=RNG(0))

    def score(r):
        return (special.digamma(x + r) - special.digamma(r)).mean() - np.log1p(x.mean() / r)

    fit = fit_negative_binomial(x, start, dtype)
    assert fit.status == jm.Status.CONVERGED
    assert fit.n_iter < 60
    np.testing.assert_allclose(fit.mixture.params.mean, x.mean(), rtol=1e-4)
    best = optimize.brentq(score, 1e-3, 1e4)
    np.testing.assert_allclose(fit.mixture.params.dispersion, best, rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("x", [RNG(0).binomial(10, 0.6, 1000), np.full(1000, 5)])
def test_underdispersed_rows_converge_to_a_poisson_at_the_cap(x, dtype):
    fit = fit_negative_binomial(x, 1.0, dtype)
    assert fit.status == jm.Status.CONVERGED
    assert fit.n_iter < 30
    np.testing.assert_allclose(fit.mixture.params.dispersion, 1e8 * x.mean(), rtol=1e-5)
    poisson = stats.poisson.logpmf(x, x.mean()).sum()
    np.testing.assert_allclose(fit.log_likelihood, poisson, rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_negative_binomial_fits_nothing_but_zeros(dtype):
    fit = fit_negative_binomial(np.zeros(1000), 1.0, dtype)
    assert fit.status == jm.Status.CONVERGED
    assert -1e-6 < fit.log_likelihood <= 0


NEAR_A_MILLION = 1e6 + np.array([-4000, -1000, 0, 1, 500, 3000])
LARGE = {
    "poisson": (jm.Poisson(), {"rate": 1e6}, stats.poisson(1e6)),
    "binomial": (jm.Binomial(4_000_000), {"p": 0.25}, stats.binom(4_000_000, 0.25)),
    "geometric": (jm.Geometric(), {"p": 1e-6}, stats.geom(1e-6)),
    **{
        f"negative-binomial-{r:g}": (
            jm.NegativeBinomial(),
            {"mean": 1e6, "dispersion": r},
            nbinom(1e6, r),
        )
        for r in (0.5, 1e3, 1e9)
    },
}


@pytest.mark.parametrize("name", LARGE)
def test_log_masses_near_a_million_are_accurate_in_float32(name):
    family, values, reference = LARGE[name]
    params = components(np.float32, **{name: [value] for name, value in values.items()})
    got = log_masses(family, params, NEAR_A_MILLION.astype(np.float32))
    assert got.dtype == np.float32
    np.testing.assert_allclose(got[0], reference.logpmf(NEAR_A_MILLION), atol=0.01, rtol=0)


def test_multinomial_log_masses_near_a_million_are_accurate_in_float32():
    x = np.stack([NEAR_A_MILLION, NEAR_A_MILLION[::-1], 2 * NEAR_A_MILLION])
    probs = [0.25, 0.25, 0.5]
    got = log_masses(jm.Multinomial(), components(np.float32, probs=[probs]), x.astype(np.float32))
    expected = stats.multinomial.logpmf(x.T, x.sum(0), probs)
    np.testing.assert_allclose(got[0], expected, atol=0.01, rtol=0)


def test_multinomial_shortcut_is_exact_on_short_rows_and_distrusted_on_long_ones():
    probs = np.array([[0.5, 0.5, 0], [0.2, 0.3, 0.5]])
    x = np.array([[1, 2, 0], [0, 0, 0], [3, 1, 4]], np.float32)

    @jax.jit
    def run(x):
        kernel, finish, *_ = jm.Multinomial().shortcut(components(np.float32, probs=probs), None)
        resp = jnp.ones((2, 3), x.dtype)
        return kernel.log_prob(x), finish(kernel.statistics(x, resp), resp.sum(1))

    got, (totals, trusted) = run(x.T)
    expected = [stats.multinomial.logpmf(x, x.sum(1), p) for p in probs]
    np.testing.assert_allclose(got, expected, atol=1e-5)
    assert np.asarray(totals).tolist() == [[4, 3, 4]] * 2
    assert trusted
    assert not run(1e5 * x.T)[1][1]


# Each family's first components are on a boundary, and its last is not.
EDGES = {
    "bernoulli": (jm.Bernoulli(), {"p": [0, 1, 0.3]}, stats.bernoulli),
    "binomial": (jm.Binomial(300), {"p": [0, 1, 0.3]}, lambda p: stats.binom(300, p)),
    "geometric": (jm.Geometric(), {"p": [1, 0.3]}, stats.geom),
    "poisson": (jm.Poisson(), {"rate": [0, 200]}, stats.poisson),
    "negative-binomial": (
        jm.NegativeBinomial(),
        {"mean": [0, 200, 9], "dispersion": [2, 1e4, 1.5]},
        nbinom,
    ),
    "categorical": (
        jm.Categorical(4),
        {"probs": [[0, 1, 0, 0], [0.2, 0.5, 0.3, 1e-30]]},
        lambda probs: stats.rv_discrete(values=(range(4), probs)),
    ),
}
GRID = np.arange(3000.0)


def reference_masses(name, values=None):
    _, own, distribution = EDGES[name]
    with np.errstate(all="ignore"):
        columns = zip(*(values or own).values(), strict=True)
        return np.array([distribution(*component).logpmf(GRID) for component in columns])


@pytest.mark.parametrize("name", EDGES)
def test_boundary_parameters_give_exact_masses_and_finite_gradients(name):
    family, values, _ = EDGES[name]
    x = np.array([0, 1, 2, 300.0])
    x = x[checking.contains(family, x)]

    def total(params):
        masses = tuning.kernel(family, params).log_prob(x)
        return jax.nn.logsumexp(masses, 0).sum(), masses

    gradient, masses = jax.jit(jax.grad(total, has_aux=True))(components(**values))
    np.testing.assert_allclose(masses, reference_masses(name)[:, x.astype(int)], rtol=1e-10)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


TAILS_AT = np.array([-1e9, -0.5, 0, 0.5, 1, 2, 2.7, 3, 89, 200, 299, 300, 700.5])


def reference_tails(masses):
    below = GRID[None, None] <= TAILS_AT[None, :, None]
    sides = (np.where(side, masses[:, None], -np.inf) for side in (below, ~below))
    return np.array([np.logaddexp.reduce(side, -1) for side in sides])


@pytest.mark.parametrize("name", EDGES)
def test_tails_are_sums_of_masses_however_far_out(name):
    family, values, _ = EDGES[name]
    got = jax.jit(each_tails.__call__)(family, components(**values), TAILS_AT)
    np.testing.assert_allclose(got, reference_tails(reference_masses(name)), rtol=1e-9, atol=1e-10)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [name for name in EDGES if name != "categorical"])
def test_tails_have_two_derivatives(name):
    family, values, _ = EDGES[name]

    def scaled(t):
        return {field: np.array(value[-1:], float) * (1 + t) for field, value in values.items()}

    def reference(t):
        tails = reference_tails(reference_masses(name, scaled(t)))
        return tails[np.isfinite(tails)].sum()

    def total(t):
        tails = jnp.stack(each_tails(family, jm.Params(**scaled(t)), TAILS_AT))
        return jnp.where(jnp.isfinite(tails), tails, 0).sum()

    slope, bend = jax.jit(lambda t: jax.jvp(jax.grad(total), (t,), (1.0,)))(0.0)
    down, here, up = map(reference, (-1e-3, 0, 1e-3))
    np.testing.assert_allclose(slope, (up - down) / 2e-3, rtol=1e-4)
    np.testing.assert_allclose(bend, (up - 2 * here + down) / 1e-6, rtol=1e-4)


@pytest.mark.parametrize("name", EDGES)
def test_moments_match_the_masses(name):
    family, values, _ = EDGES[name]
    masses = np.exp(reference_masses(name))
    mean, variance = jax.jit(family.moments)(components(**values))
    np.testing.assert_allclose(mean, masses @ GRID, rtol=1e-9)
    np.testing.assert_allclose(variance, masses @ GRID**2 - (masses @ GRID) ** 2, rtol=1e-7)


@pytest.mark.parametrize("name", EDGES)
def test_a_part_of_tied_rows_does_not_start_on_a_boundary(name):
    family = EDGES[name][0]
    x = family.domain.low + np.array([0, 0, 0, 0, 1.0])
    params = jax.jit(starting.start.__call__)(
        family, x, np.array([[1, 1, 1, 1, 0], [0, 0, 0, 0, 1.0]])
    )
    for field, value in params.as_dict().items():
        assert (np.asarray(value) > 0).all()
        assert field not in ("p", "probs") or (np.asarray(value) < 1).all()


def test_one_failure_among_many_keeps_p_below_one_in_float32():
    assert proportion(jnp.float32(1e9), jnp.float32(1)) < 1
    assert proportion(jnp.float32(1e9), jnp.float32(0)) == 1


def test_multinomial_needs_trials_only_to_describe_rows():
    mixture = one(jm.Multinomial(), probs=[0.2, 0.8])
    with pytest.raises(TypeError, match=r"Multinomial\(trials\)"):
        jm.sample(jax.random.key(0), mixture, 3)
    mean, cov = jm.Multinomial(10).moments(mixture.params)
    reference = stats.multinomial(10, [0.2, 0.8])
    np.testing.assert_allclose(mean[0], reference.mean())
    np.testing.assert_allclose(cov[0], reference.cov())


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jm.Binomial(0), ValueError, "trials must be at least 1"),
        (lambda: jm.Binomial(2.5), TypeError, "trials must be an integer"),
        (lambda: jm.Binomial(np.array([2, 3])), TypeError, "trials must be an integer"),
        (lambda: jm.Categorical(True), TypeError, "n_categories"),
        (lambda: jm.fit(jm.Bernoulli(), [0, 2], 1), ValueError, "row 1 .* at most 1"),
        (lambda: jm.fit(jm.Binomial(3), [0, 4], 1), ValueError, "row 1 .* at most 3"),
        (lambda: jm.fit(jm.Geometric(), [0, 2], 1), ValueError, "row 0 .* at least 1"),
        (lambda: jm.fit(jm.Categorical(2), [0, 2], 1), ValueError, "row 1 .* at most 1"),
        (lambda: jm.fit(jm.NegativeBinomial(), [1, 2.5], 1), ValueError, "row 1 .* whole"),
        (lambda: jm.fit(jm.Multinomial(3), [[1, 2], [2, 2]], 1), ValueError, "row 1 .* sum to 3"),
        (lambda: jm.fit(jm.Multinomial(), [0, 1, 2], 1), ValueError, "Categorical"),
        (lambda: one(jm.Geometric(), p=0), ValueError, "p must be above 0"),
        (lambda: one(jm.Categorical(3), probs=[0.5, 0.5]), ValueError, "probs must have shape"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
