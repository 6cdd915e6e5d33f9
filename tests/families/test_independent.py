"""Independent columns: the tuned kernels, missing cells, latent classes and nesting."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxmix as jm
from jaxmix.families.abilities import slicing, tuning, updating
from jaxmix.families.abilities.tuning import Shortcut

RNG = np.random.default_rng
NAN = np.nan

P = np.array([[0, 0.3, 0.9], [0.6, 0.2, 0.5]])
CERTAIN = np.array([[0, 1, 0.9], [0.6, 0.2, 0.5]])
PROBS = np.stack([CERTAIN, (1 - CERTAIN) / 4, 3 * (1 - CERTAIN) / 4], -1)
MEAN, SD = 10 * P, 1 + P

# The family, its parameters, the log-densities (K, d, n) of cells (d, n), and the M-step from the
# weighted average of a function of the cells.
TUNED = {
    "bernoulli": (
        jm.Bernoulli(),
        {"p": P},
        lambda x: stats.bernoulli.logpmf(x, P[..., None]),
        lambda average: {"p": average(lambda x: x)},
    ),
    "binomial": (
        jm.Binomial(4),
        {"p": P},
        lambda x: stats.binom.logpmf(x, 4, P[..., None]),
        lambda average: {"p": average(lambda x: x) / 4},
    ),
    "poisson": (
        jm.Poisson(),
        {"rate": MEAN},
        lambda x: stats.poisson.logpmf(x, MEAN[..., None]),
        lambda average: {"rate": average(lambda x: x)},
    ),
    "geometric": (
        jm.Geometric(),
        {"p": 1 - P},
        lambda x: stats.geom.logpmf(x, 1 - P[..., None]),
        lambda average: {"p": 1 / average(lambda x: x)},
    ),
    "categorical": (
        jm.Categorical(3),
        {"probs": PROBS},
        lambda x: np.log(np.take_along_axis(PROBS, x[None].astype(int), 2)),
        lambda average: {"probs": np.stack([average(np.float64(c).__eq__) for c in range(3)], -1)},
    ),
    "normal": (
        jm.Normal(),
        {"mean": MEAN, "sd": SD},
        lambda x: stats.norm.logpdf(x, MEAN[..., None], SD[..., None]),
        lambda average: {
            "mean": average(lambda x: x),
            "sd": np.sqrt(average(np.square) - average(lambda x: x) ** 2),
        },
    ),
}
WEIGHTS = np.array([0.4, 0.6])


@jax.jit
def by_every_path(family, params, x, resp):
    """The log-densities, the update and the verdict of the kernel, and of any shortcut."""
    count, results = resp.sum(1), []
    accurate = Shortcut(tuning.kernel(family, params), lambda stats, count: (stats, True))
    for path in filter(None, [accurate, tuning.shortcut(family, params, WEIGHTS.astype(x.dtype))]):
        block = path.expand(x)
        totals, trusted = path.finish(path.kernel.statistics(block, resp), count)
        update = updating.maximise(family, params, totals, count)
        results.append((path.kernel.log_prob(block), update.params, trusted))
    return results


@pytest.mark.parametrize("missing", [False, True], ids=["complete", "missing"])
@pytest.mark.parametrize("name", TUNED)
def test_tuned_kernels_match_scipy_and_the_textbook_update(name, missing):
    part, values, log_density, update = TUNED[name]
    rng = RNG(0)
    x = rng.integers(max(part.domain.low, 0), min(part.domain.high, 4) + 1, (3, 41)).astype(float)
    resp, seen = rng.random((2, 41)), rng.random(x.shape) >= 0.3 * missing
    family = jm.Missing.adapt(jm.Independent(part), ()) if missing else jm.Independent(part)
    with np.errstate(divide="ignore"):
        expected = np.where(seen, log_density(x), 0).sum(1)
    best = update(lambda fn: (resp @ (fn(x) * seen).T) / (resp @ seen.T))
    paths = by_every_path(family, jm.Params(**values), np.where(seen, x, NAN), resp)
    assert len(paths) == (1 if name in ("geometric", "categorical") else 2)
    for log_prob, params, trusted in paths:
        assert trusted
        np.testing.assert_allclose(log_prob, expected, rtol=1e-12, atol=1e-13)
        for field, value in best.items():
            np.testing.assert_allclose(getattr(params, field), value, rtol=1e-12)


def test_certain_pixels_are_exact_and_a_column_of_ones_stays_possible():
    x = RNG(0).integers(0, 2, (3, 41)).astype(float)
    x[2] = 1
    family, resp = jm.Independent(jm.Bernoulli()), RNG(1).random((2, 41))
    accurate, fast = by_every_path(family, jm.Params(p=CERTAIN), x, resp)
    np.testing.assert_allclose(accurate[0], stats.bernoulli.logpmf(x, CERTAIN[..., None]).sum(1))
    assert (np.asarray(accurate[1].p)[:, 2] == 1).all()
    assert not fast[2]
    gap = 1 - np.asarray(by_every_path(family, jm.Params(p=P), x, resp)[1][1].p)[:, 2]
    assert ((gap > 0) & (gap < 1e-14)).all()


@pytest.mark.parametrize(
    ("family", "values"),
    [
        (jm.Poisson(), {"rate": [[1e6], [9]]}),
        (jm.Binomial(2_000_000), {"p": [[0.5], [0.1]]}),
        (jm.Missing.adapt(jm.Normal(), ()), {"mean": [[1e6], [0]], "sd": [[1], [1]]}),
    ],
)
def test_shortcuts_are_distrusted_where_they_cancel_in_float32(family, values):
    params = jm.Params(**{name: np.float32(value) for name, value in values.items()})
    x, resp = np.float32([[1e6, 1e6 + 2]]), np.ones((2, 2), np.float32)
    assert not by_every_path(jm.Independent(family), params, x, resp)[1][2]


@pytest.mark.parametrize("wrap", [lambda x: x, jm.Missing], ids=["complete", "missing"])
def test_binary_columns_need_no_longer_program_and_no_array_for_every_cell_and_component(wrap):
    def program(d):
        start = jm.Mixture.create(jm.Independent(jm.Bernoulli()), [0.2] * 5, p=np.full((5, d), 0.5))
        fit = jax.jit(lambda x: jm.fit(start.family, wrap(x), init=start).log_likelihood)
        return fit.lower(jax.ShapeDtypeStruct((16384, d), np.float64)).as_text()

    narrow, wide = program(4), program(784)
    assert wide.count("\n") < 1.05 * narrow.count("\n")
    assert "<5x784x" in wide
    assert "5x784x1024" not in wide
    assert "784x5x1024" not in wide


def test_a_subclass_keeps_its_own_density():
    class Reversed(jm.Bernoulli):
        def log_prob(self, params, x):
            return super().log_prob(params, 1 - x)

    mixture = jm.Mixture.create(jm.Independent(Reversed()), [1], p=[[0.1, 0.2]])
    np.testing.assert_allclose(jm.log_prob(mixture, [[1, 1]]), np.log(0.9 * 0.8))


def test_default_fit_finds_the_latent_classes_of_stouffer_and_toby():
    # Stouffer and Toby (1951): 216 answers to four dilemmas, by pattern from 1111 to 0000.
    # For two classes, R's poLCA gives a log-likelihood of -504.4677.
    frequency = np.array([42, 23, 6, 25, 6, 24, 7, 38, 1, 4, 1, 6, 2, 9, 2, 20])
    x = 1 - (np.arange(16)[:, None] >> np.arange(3, -1, -1) & 1)
    fit = jm.fit(jm.Independent(jm.Bernoulli()), x, 2, sample_weight=frequency)
    assert float(fit.log_likelihood) == pytest.approx(-504.4677, abs=1e-4)
    np.testing.assert_allclose(fit.mixture.weights, [0.72, 0.28], atol=0.005)


TABLE = jm.Mixture.create(
    jm.Independent(jm.Normal(), jm.Poisson(), jm.Bernoulli()),
    WEIGHTS,
    params=[{"mean": [0, 3], "sd": [1, 2]}, {"rate": [2, 6]}, {"p": [0.2, 0.7]}],
)


def test_missing_cells_reach_the_maximum_of_the_observed_data_likelihood():
    rng = RNG(0)
    z = rng.random(300) < 0.6
    x = np.c_[rng.normal(3 * z, 1 + z), rng.poisson(2 + 4 * z), rng.random(300) < 0.2 + 0.5 * z]
    x[np.arange(300), rng.integers(0, 3, 300)] = NAN  # no row is complete
    x[0] = NAN

    def log_likelihood(free):
        mean, log_sd, log_rate, logit = free[1:].reshape(4, 2, 1)
        cells = [
            stats.norm.logpdf(x[:, 0], mean, np.exp(log_sd)),
            stats.poisson.logpmf(x[:, 1], np.exp(log_rate)),
            stats.bernoulli.logpmf(x[:, 2], special.expit(logit)),
        ]
        joint = np.nansum(cells, 0) + special.log_expit([[free[0]], [-free[0]]])
        return np.logaddexp(*joint).sum()

    best = optimize.minimize(lambda free: -log_likelihood(free), [0, 0, 3, 0, 1, 1, 2, -1, 1])
    fit = jm.fit(TABLE.family, x, init=TABLE, history=True)
    assert float(fit.log_likelihood) == pytest.approx(-best.fun, abs=1e-5)
    np.testing.assert_allclose(fit.mixture.params[0].mean, best.x[1:3], atol=1e-3)
    np.testing.assert_allclose(fit.mixture.params[1].rate, np.exp(best.x[5:7]), atol=1e-3)
    assert np.diff(fit.history.log_likelihood).min() > -1e-9
    np.testing.assert_allclose(jm.responsibilities(fit.mixture, x)[0], fit.mixture.weights)


def test_columns_can_be_described_dropped_and_filled():
    family, params = TABLE.family, TABLE.params
    mean, cov = jax.jit(family.moments)(params)
    np.testing.assert_allclose(mean, [[0, 2, 0.2], [3, 6, 0.7]])
    np.testing.assert_allclose(cov, [np.diag([1, 2, 0.16]), np.diag([4, 6, 0.21])])
    filled = jax.jit(jm.Missing.adapt(family, ()).fill)(params, np.array([[5], [NAN], [1]]))
    assert np.asarray(filled)[..., 0].tolist() == [[5, 2, 1], [5, 6, 1]]
    kept, own = slicing.marginal(family, params, (2, 0))
    assert kept == jm.Independent(jm.Bernoulli(), jm.Normal())
    assert own[0].p.tolist() == [0.2, 0.7]
    kept, own = slicing.conditional(family, params, (2, 0), jnp.zeros(2))
    assert kept == jm.Independent(jm.Poisson())
    assert own.rate.tolist() == [[2], [6]]
    _, own = jm.Independent(jm.Bernoulli()).marginal(jm.Params(p=P), (2, 0))
    assert own.p.tolist() == [[0.9, 0], [0.5, 0.6]]


def test_one_column_has_a_cdf():
    expected = WEIGHTS @ stats.bernoulli.cdf(0, [0.2, 0.7])
    np.testing.assert_allclose(jm.cdf(jm.marginal(TABLE, 2), [-1, 0.5, 1]), [0, expected, 1])


X = np.array([[1, 2], [3, 8], [5, 0], [9, 4.0]])
HALVES = np.repeat(np.eye(2), 2, axis=0)


def test_fixed_nests_inside_and_outside():
    inside = jm.Independent(jm.Fixed(jm.Normal(), mean=[0, NAN]))
    outside = jm.Fixed(jm.Independent(jm.Normal()), mean=[[0, 0], [NAN, NAN]])
    for family in (inside, outside):
        start = jm.Mixture.create(family, WEIGHTS, mean=np.zeros((2, 2)), sd=np.ones((2, 2)))
        new = jm.m_step(start, X, HALVES).params
        np.testing.assert_allclose(new.mean, [[0, 0], [7, 2]])
        np.testing.assert_allclose(new.sd**2, [[5, 34], [4, 4]])
    assert (inside.size, inside.exchangeable) == (2, False)


def test_a_column_may_have_no_parameters_or_several_families():
    family = jm.Independent(jm.Uniform(0, 10), jm.Heterogeneous(jm.Poisson(), jm.Binomial(8)))
    start = jm.Mixture.create(family, WEIGHTS, params=[{}, [{"rate": [1]}, {"p": [0.5]}]])
    new = jm.m_step(start, X, HALVES)
    expected = (stats.poisson.pmf(X[:, 1], 5) + stats.binom.pmf(X[:, 1], 8, 0.25)) / 20
    np.testing.assert_allclose(jm.log_prob(new, X), np.log(expected))
    assert jm.marginal(new, 0).family == jm.Uniform([0], [10])


def test_a_component_collapses_if_any_column_does():
    family = jm.Independent(jm.Normal())
    params = jm.Params(mean=np.ones((2, 2)), sd=np.array([[1, 1], [1, 0.0]]))
    assert jax.jit(family.guard)(params, np.ones(2))[1].tolist() == [False, True]


def create(*families, **params):
    return jm.Mixture.create(jm.Independent(*families), [1], **params)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jm.Independent(), TypeError, "at least one"),
        (lambda: jm.Independent(jm.Normal), TypeError, "brackets"),
        (lambda: jm.Independent(jm.MultivariateNormal()), TypeError, "univariate"),
        (lambda: jm.Independent(jm.Uniform(0, 1)), TypeError, "no parameters"),
        (lambda: jm.fit(TABLE.family, X, 2), ValueError, "3 columns, but x has 2"),
        (lambda: jm.fit(TABLE.family, [[0, -1, 0]], 1), ValueError, "row 0 .* in column 1"),
        (lambda: jm.fit(TABLE.family, [[0, NAN, 0]], 1), ValueError, "column 1 .* no value"),
        (lambda: jm.fit(jm.Independent(jm.Binomial(8)), X, 1), ValueError, "row 3 .* at most 8"),
        (lambda: jm.fit(TABLE.family, jm.Intervals(X, X), 1), TypeError, "Intervals.*Independent"),
        (lambda: create(jm.Poisson(), rate=[1]), ValueError, r"rate .* \(1, d\)"),
        (lambda: create(jm.Poisson(), jm.Poisson(), rate=[[1, 1]]), TypeError, "params="),
        (lambda: create(jm.Geometric(), p=[[0.5, 0]]), ValueError, "in column 1, p must"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_start_that_breaks_a_tie_is_brought_under_it():
    rng = np.random.default_rng(0)
    groups = np.array([rng.normal(0, 1, 100), rng.normal(100, 3, 100)])
    x = np.column_stack([groups.ravel(), rng.negative_binomial(2, 0.3, 200)])
    params = [{"mean": [0, 100], "sd": [1, 3]}, {"mean": [5, 5], "dispersion": [2, 2]}]
    free = jm.Independent(jm.Normal(), jm.NegativeBinomial())
    tied = jm.Independent(jm.Normal(equal_variance=True), jm.NegativeBinomial())
    fit = jm.fit(tied, x, init=jm.Mixture.create(free, [0.5, 0.5], params=params))
    np.testing.assert_allclose(fit.mixture.params[0].sd, np.sqrt(groups.var(1).mean()), 1e-6)
