"""Factor analysers and probabilistic PCA, against R, eigenvalues and dense matrices."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize, stats
from sklearn.metrics import adjusted_rand_score

import jaxmix as jm
from jaxmix.data import resolution
from jaxmix.data.table import Rows
from jaxmix.families.abilities import tuning
from tests.families.registry.wide import CASES, LOADINGS, MEAN, NOISE
from tests.tools import exhaustive, numbers

JUDGES = np.loadtxt(Path(__file__).parents[1] / "tables/judges.csv", delimiter=",", skiprows=2)
# R's factanal, which stops the seventh at its bound of 0.005 times that column's variance.
FACTANAL = [
    *(0.864558345, 0.131277807, 0.337707363, 0.031214452),
    *(0.054608982, 0.047484692, 0.004438886, 0.019336397),
]
TRUTH = CASES[0].truth
COV = LOADINGS @ LOADINGS.mT + np.array([np.diag(own) for own in NOISE])


def factor_rows(seed, n, d, k, rank, apart=0.25, noise=1.0):
    rng = np.random.default_rng(seed)
    labels, loadings = rng.integers(k, size=n), rng.normal(0, rank**-0.5, (k, d, rank))
    x = np.einsum("ndr,nr->nd", loadings[labels], rng.normal(size=(n, rank)))
    return x + rng.normal(0, apart, (k, d))[labels] + rng.normal(0, noise, (n, d)), labels


def covariance(mixture):
    loadings, noise = np.asarray(mixture.params.loadings[0]), np.asarray(mixture.params.noise[0])
    return loadings @ loadings.T + np.diag(noise)


def best_likelihood(x, rank, least=1e-9):
    """One component's, by L-BFGS on dense matrices, with the noise variances that reach it."""
    (n, d), sample = x.shape, np.cov(x.T, bias=True)

    def loss(v):
        loadings = v[d:].reshape(d, rank)
        cov = loadings @ loadings.T + np.diag(v[:d])
        inverse = np.linalg.inv(cov)
        slope = n * (inverse - inverse @ sample @ inverse)
        value = n / 2 * (np.linalg.slogdet(2 * np.pi * cov)[1] + np.sum(inverse * sample))
        return value, np.r_[np.diag(slope) / 2, (slope @ loadings).ravel()]

    values, axes = np.linalg.eigh(sample)
    first = np.r_[np.diag(sample) / 2, (axes * values**0.5)[:, -rank:].ravel()]
    bounds = [(least, None)] * d + [(None, None)] * (d * rank)
    best = optimize.minimize(loss, first, jac=True, bounds=bounds, options={"ftol": 1e-15})
    return -best.fun, best.x[:d]


def test_judges_match_factanal_at_its_bound():
    held = np.where(np.arange(8) == 6, FACTANAL, np.nan)
    family = jm.Fixed(jm.LowRankNormal(1), noise=held)
    result = jm.fit(family, JUDGES, 1)
    assert result.status == jm.Status.CONVERGED
    np.testing.assert_allclose(result.mixture.params.noise[0], FACTANAL, rtol=2e-4)


@pytest.mark.exhaustive
def test_judges_without_that_bound_are_a_heywood_case():
    assert best_likelihood(JUDGES, 1)[1][6] < 1e-8
    with pytest.warns(jm.FitWarning, match="noise variance in column 6 has reached zero"):
        result = jm.fit(jm.LowRankNormal(1), JUDGES, 1)
    best, noise = best_likelihood(JUDGES, 1, least=0.1**2 / (2 * np.pi))  # ratings are in tenths
    assert result.status == jm.Status.COLLAPSED
    assert result.log_likelihood == pytest.approx(best, abs=1e-5)
    np.testing.assert_allclose(result.mixture.params.noise[0], noise, rtol=1e-3)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_flag_is_up_exactly_where_an_optimiser_ends_at_zero(dtype):
    flags = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 8))
        x += rng.normal(size=x.shape) * rng.uniform(0.05, 1, 8)
        best, noise = best_likelihood(x, 2)
        result = jm.fit(jm.LowRankNormal(2), x.astype(dtype), 1)
        assert result.converged and result.n_iter < 300
        assert result.log_likelihood == pytest.approx(best, abs=2e-3)
        assert result.collapsed[0] == (noise.min() < 1e-8)
        flags.append(bool(result.collapsed[0]))
    assert set(flags) == {True, False}


@pytest.mark.exhaustive
def test_a_copied_column_is_flagged_but_little_noise_and_a_constant_column_are_not():
    x = factor_rows(0, 300, 8, 1, 2, noise=1e-3)[0]
    result = jm.fit(jm.LowRankNormal(2), x, 1)
    assert result.status == jm.Status.CONVERGED
    np.testing.assert_allclose(result.mixture.params.noise, 1e-6, rtol=0.5)
    x = factor_rows(0, 300, 8, 1, 2)[0]
    with pytest.warns(jm.FitWarning, match="column [07] has reached zero"):
        assert jm.fit(jm.LowRankNormal(2), np.c_[x[:, :7], 2 * x[:, 0]], 1).collapsed[0]
    with pytest.warns(jm.FitWarning, match="column 7 is constant"):
        result = jm.fit(jm.LowRankNormal(2), np.c_[x[:, :7], np.full(300, 3.0)], 1)
    assert result.status == jm.Status.CONVERGED
    expected = best_likelihood(x[:, :7], 2)[1]
    np.testing.assert_allclose(result.mixture.params.noise[0, :7], expected, rtol=5e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("rank", [1, 3, 6])
def test_spherical_noise_gives_the_eigenvalue_solution(rank):
    """Tipping and Bishop (1999): the noise is the mean of the eigenvalues that are left out."""
    values, axes = np.linalg.eigh(np.cov(JUDGES.T, bias=True))
    noise = values[:-rank].mean()
    loadings = (axes * np.sqrt(abs(values - noise)))[:, ::-1][:, :rank]
    params = jm.fit(jm.LowRankNormal(rank, "spherical"), JUDGES, 1).mixture.params
    np.testing.assert_allclose(params.noise, noise, rtol=1e-4)
    np.testing.assert_allclose(abs(params.loadings[0]), abs(loadings), atol=1e-4)


@pytest.mark.parametrize(("noise", "variances"), [("diag", 7), ("spherical", 1)])
def test_the_parameter_count_leaves_out_the_rotation(noise, variances):
    values = {"mean": MEAN, "loadings": np.ones((2, 7, 3)), "noise": np.ones((2, 7))}
    mixture = jm.Mixture.create(jm.LowRankNormal(3, noise), [0.5, 0.5], **values)
    assert jm.n_parameters(mixture) == 1 + 2 * (7 + (7 * 3 - 3) + variances)


def shapes_in(jaxpr):
    for equation in jaxpr.eqns:
        yield from (getattr(v.aval, "shape", ()) for v in equation.outvars)
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from shapes_in(inner)


@pytest.mark.parametrize("init", ["auto", exhaustive("range")])
def test_no_square_matrix_is_formed_in_a_fit_a_score_or_a_sample(init):
    d = 1009

    def work(family, x):
        mixture = jm.fit(family, x, 2, init=init).mixture
        return jm.bic(mixture, x), jm.predict(mixture, x), jm.sample(jax.random.key(0), mixture, 5)

    def sizes(fn):
        jaxpr = jax.make_jaxpr(fn)(jax.ShapeDtypeStruct((40, d), np.float32))
        return {sum(size >= d for size in shape) for shape in shapes_in(jaxpr)}

    assert max(sizes(lambda x: work(jm.LowRankNormal(3), x))) == 1
    assert max(sizes(jax.jit(lambda x: x.T @ x))) == 2


def test_the_shortcut_agrees_with_the_definition_and_knows_when_it_cannot():
    rng, family = np.random.default_rng(0), TRUTH.family
    x, resp = rng.normal(size=(7, 50)), rng.random((2, 50))

    @jax.jit
    def both(params):
        fast, plain = family.shortcut(params, TRUTH.weights), tuning.kernel.default(family, params)
        sums, trusted = fast.finish(fast.kernel.statistics(fast.expand(x), resp), resp.sum(1))
        found = fast.kernel.log_prob(fast.expand(x)), sums
        return found, (plain.log_prob(x), plain.statistics(x, resp)), trusted

    found, expected, trusted = both(TRUTH.params)
    assert trusted
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-10), found, expected)
    assert not both(TRUTH.params.replace(mean=1e5 * np.array(MEAN)))[2]


@pytest.mark.exhaustive
def test_float32_keeps_its_digits_far_from_the_origin_with_little_noise():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(200, 3)) @ np.array([[30, 30, 30], [0, 1, 1], [0, 0, 0.1]])
    values = {"mean": np.full(200, 1e3), "loadings": loadings, "noise": np.full(200, 0.01)}
    values = {name: a[None].astype(np.float32) for name, a in values.items()}
    mixture = jm.Mixture.create(jm.LowRankNormal(3), [1], **values)
    x = np.asarray(jm.sample(jax.random.key(0), mixture, 50)[0])
    dense = stats.multivariate_normal(values["mean"][0], covariance(mixture.astype(np.float64)))
    np.testing.assert_allclose(jm.log_prob(mixture, x), dense.logpdf(x), atol=0.01)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("d", "k", "rank", "apart"), [(300, 6, 6, 0.25), (100, 3, 2, 0)])
def test_the_default_finds_components_that_are_longer_than_they_are_apart(d, k, rank, apart):
    x, labels = factor_rows(1, 1100, d, k, rank, apart)
    result = jm.fit(jm.LowRankNormal(rank), x.astype(np.float32), k)
    assert result.status == jm.Status.CONVERGED
    assert adjusted_rand_score(labels, jm.predict(result.mixture, x)) > 0.75 + apart * 0.9


@pytest.mark.exhaustive
def test_select_finds_the_rank_and_the_number_of_components():
    x = factor_rows(2, 500, 12, 2, 2, apart=1, noise=0.5)[0]
    best = jm.select([jm.LowRankNormal(r) for r in (1, 2, 3)], x, [1, 2, 3]).best.mixture
    assert (best.family.rank, len(best.weights)) == (2, 2)


@pytest.mark.exhaustive
def test_samples_moments_margins_and_conditionals_are_those_of_the_dense_matrices():
    x, labels = map(np.asarray, jm.sample(jax.random.key(0), TRUTH, 100_000))
    np.testing.assert_allclose(np.cov(x[labels == 1].T), COV[1], atol=0.15)
    dense = jm.Mixture.create(jm.MultivariateNormal(), TRUTH.weights, mean=MEAN, cov=COV)
    ways = [
        lambda m: m,
        lambda m: jm.marginal(m, [4, 0, 2]),
        lambda m: jm.marginal(m, [3]),
        lambda m: jm.conditional(m, [5, 1], [0.3, -1]),
        lambda m: jm.conditional(m, [0, 1, 2, 3, 6], x[0, :5]),
    ]
    for way in ways:
        np.testing.assert_allclose(jm.mean(way(TRUTH)), jm.mean(way(dense)), atol=1e-10)
        np.testing.assert_allclose(jm.variance(way(TRUTH)), jm.variance(way(dense)), atol=1e-10)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "held",
    [
        {"mean": np.full(7, 0.1)},
        {"mean": [0.1, np.nan, -0.2, np.nan, np.nan, np.nan, np.nan]},
        {"noise": 0.8},
        {"loadings": 1.2 * LOADINGS[0]},
        {"loadings": [LOADINGS[0], np.full((7, 2), np.nan)]},
    ],
)
def test_the_update_works_around_held_values(held, tmp_path):
    x = np.random.default_rng(0).multivariate_normal(MEAN[0], COV[0], 1024)
    family = jm.Fixed(TRUTH.family, **held)
    check = jm.check_m_step(family, x, family.size or 1)
    assert check.ok, check
    jm.save(tmp_path / "held.jaxmix", check.update)
    np.testing.assert_array_equal(numbers(jm.load(tmp_path / "held.jaxmix")), numbers(check.update))


@pytest.mark.exhaustive
def test_gradients_and_standard_errors_are_those_of_the_reported_loadings():
    rng = np.random.default_rng(0)
    x = rng.multivariate_normal(MEAN[0], COV[0], 400)
    direction = rng.normal(size=x.shape)

    @jax.jit
    def loadings(x):
        return jm.fit(TRUTH.family, x, 1, tol=1e-14).mixture.params.loadings[0]

    slope = jax.jvp(loadings, (x,), (direction,))[1]
    change = (loadings(x + 1e-3 * direction) - loadings(x - 1e-3 * direction)) / 2e-3
    np.testing.assert_allclose(slope, change, atol=1e-4)
    mixture = jm.fit(TRUTH.family, x, 1).mixture
    errors = jm.standard_errors(mixture, x)
    assert errors.ok
    np.testing.assert_allclose(errors.params.mean[0], x.std(0) / 20, rtol=1e-4)
    lower, upper = jm.bootstrap(mixture, x, 200).interval()
    widths = upper.params.loadings - lower.params.loadings
    np.testing.assert_allclose(widths, 2 * 1.96 * errors.params.loadings, rtol=0.35)


@pytest.mark.exhaustive
def test_a_bootstrap_interval_does_not_span_a_change_of_sign():
    loadings = np.array([-0.577, 1, 1, 1, 0.9, 0.8, 0.7]) * 2  # the first is large, or just not
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 1)) * loadings + rng.normal(size=(400, 7))
    lower, upper = jm.bootstrap(jm.fit(jm.LowRankNormal(1), x, 1).mixture, x, 100).interval()
    assert np.max(upper.params.loadings - lower.params.loadings) < 0.6


@pytest.mark.exhaustive
def test_streams_and_online_updates_reach_the_fit():
    x = np.asarray(jm.sample(jax.random.key(0), TRUTH, 8192)[0])
    best = float(jm.fit(TRUTH.family, x, init=TRUTH).log_likelihood)
    streamed = jm.fit_stream(TRUTH.family, lambda: iter(np.split(x, 8)), 2)
    assert streamed.log_likelihood == pytest.approx(best, abs=1e-4)
    rough = TRUTH.params.replace(loadings=3 * LOADINGS[:, :, ::-1] + 1, noise=np.ones((2, 7)))
    state = jm.online_init(TRUTH.replace(params=rough))
    for t, batch in enumerate(np.split(x, 64) * 10, 1):
        state = jm.online_update(state, batch, t**-0.6)
    assert best - 15 < jm.log_likelihood(state.mixture, x) < best


def test_the_floor_of_wide_rows_is_each_columns_own():
    rng = np.random.default_rng(0)
    step = rng.choice([0.25, 0.5, 1], 9000)
    x = (rng.normal(0, 5, (300, 9000)) / step).round() * step
    assert x.size > 2 * resolution._CHUNK
    profile = None
    for part in np.split(x, [200]):
        rows = Rows(part, np.ones(len(part)))
        profile = resolution.add_to_profile(profile, TRUTH.family, rows)
    np.testing.assert_array_equal(resolution.floor_from(TRUTH.family, profile, rows).step, step)
    np.testing.assert_allclose(profile.scatter, 300 * x.var(0))


def created(family, **changes):
    return jm.Mixture.create(family, [0.5, 0.5], **CASES[0].params | changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.LowRankNormal(0), "rank must be at least 1"),
        (lambda: jm.LowRankNormal(1.5), "rank must be an integer"),
        (lambda: jm.LowRankNormal(1, "full"), "noise must be 'diag' or 'spherical'"),
        (lambda: jm.fit(jm.LowRankNormal(8), JUDGES, 1), "more columns than its rank, but has 8"),
        (lambda: created(jm.LowRankNormal(1)), r"loadings must have shape \(2, 7, 1\)"),
        (lambda: created(jm.LowRankNormal(2, "spherical")), "the same in every column"),
        (lambda: created(TRUTH.family, noise=np.zeros((2, 7))), "noise must be .* above 0"),
        (lambda: jm.fit(jm.LowRankNormal(1), JUDGES[:, :7], init=TRUTH), "loadings have rank 2"),
        (lambda: jm.Fixed(TRUTH.family, loadings=[[0, np.nan]] * 7), "only whole"),
        (lambda: jm.log_prob(TRUTH, [[np.nan, *range(6)]]), "cannot take partly missing rows"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
