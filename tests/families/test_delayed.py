"""Delayed entry, against SciPy's distributions and a general optimiser."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxmix as jm
from tests.families.direct import assert_is_the_maximum
from tests.tools import exhaustive, numbers

INF = np.inf

# The family, its true parameters, and SciPy's two components from the free values among them.
MODELS = {
    "exponential": (
        jm.Exponential(),
        {"rate": [1.2, 0.12]},
        lambda v: [stats.expon(0, 1 / rate) for rate in v],
    ),
    "weibull": (
        jm.Weibull(),
        {"shape": [2, 5], "scale": [2, 7]},
        lambda v: [stats.weibull_min(v[k], 0, v[2 + k]) for k in (0, 1)],
    ),
    "gamma": (
        jm.Gamma(),
        {"shape": [5, 25], "rate": [2.5, 3.5]},
        lambda v: [stats.gamma(v[k], 0, 1 / v[2 + k]) for k in (0, 1)],
    ),
    "log-normal": (
        jm.LogNormal(),
        {"mu": [0.7, 1.9], "sigma": [0.4, 0.2]},
        lambda v: [stats.lognorm(v[2 + k], 0, np.exp(v[k])) for k in (0, 1)],
    ),
    "tied-normal": (
        jm.Normal(equal_variance=True),
        {"mean": [2, 6], "sd": [1, 1]},
        lambda v: [stats.norm(v[k], v[2]) for k in (0, 1)],
    ),
    "poisson": (jm.Poisson(), {"rate": [2, 8]}, lambda v: [stats.poisson(rate) for rate in v]),
    "fixed": (
        jm.Fixed(jm.Normal(), sd=[1, np.nan]),
        {"mean": [2, 6], "sd": [1, 1.5]},
        lambda v: [stats.norm(v[0], 1), stats.norm(v[1], v[2])],
    ),
}


def free_values(name, params):
    values = np.concatenate([np.asarray(a, float) for a in params.values()])
    return np.delete(values, 2) if name in ("tied-normal", "fixed") else values


def study(parts, n=1500, seed=0):
    """Rows that outlived their entry: some exact, some right-censored and some binned."""
    rng = np.random.default_rng(seed)
    x = np.where(rng.random(n) < 0.5, *(part.rvs(n, random_state=rng) for part in parts))
    entry = np.where(rng.random(n) < 0.2, -INF, rng.uniform(0, 4, n))
    end = np.maximum(entry, 0) + rng.uniform(3, 12, n)
    lower, upper = np.minimum(x, end), np.where(x > end, INF, x)
    binned = (rng.random(n) < 0.1) & (x < end)
    lower[binned], upper[binned] = np.maximum(np.ceil(x) - 1, entry)[binned], np.ceil(x)[binned]
    return jm.Intervals(*(a[x > entry] for a in (lower, upper, entry)))


def log_prob(weights, parts, rows):
    def mass(part):
        exact = getattr(part, "pmf" if hasattr(part.dist, "pmf") else "pdf")(rows.lower)
        return np.where(rows.lower == rows.upper, exact, part.sf(rows.lower) - part.sf(rows.upper))

    lasting = weights @ np.array([part.sf(rows.entry) for part in parts])
    return np.log(weights @ np.array([mass(part) for part in parts]) / lasting)


def problem(name):
    family, params, parts = MODELS[name]
    truth = jm.Mixture.create(family, [0.5, 0.5], **params)
    return truth, study(parts(free_values(name, params)))


@pytest.mark.parametrize(
    "name", [name if name == "exponential" else exhaustive(name) for name in MODELS]
)
def test_the_fit_is_the_maximum_of_the_conditional_likelihood(name):
    (family, params, parts), (truth, rows) = MODELS[name], problem(name)
    result = jm.fit(family, rows, init=truth, history=True)
    found = free_values(name, {key: getattr(result.mixture.params, key) for key in params})
    assert_is_the_maximum(
        result, lambda w, v: log_prob(w, parts(v), rows).sum(), free_values(name, params), [found]
    )
    expected = log_prob(np.asarray(result.mixture.weights), parts(found), rows)
    assert_allclose(jm.log_prob(result.mixture, rows), expected, rtol=1e-8)


@pytest.mark.exhaustive
def test_an_exponential_forgets_how_late_its_rows_entered():
    """The rate is the events over the time at risk, though only 1 in e³⁰⁰ lasts to its entry."""
    rng = np.random.default_rng(0)
    entry, lived = rng.uniform(100, 150, 1000), rng.exponential(0.5, 1000)
    end = entry + np.minimum(lived, 1)
    start = jm.Mixture.create(jm.Exponential(), [1], rate=[0.01])
    rows = jm.Intervals(end, np.where(lived > 1, INF, end), entry)
    result = jm.fit(jm.Exponential(), rows, init=start, history=True)
    assert result.converged
    assert_allclose(result.mixture.params.rate, (lived <= 1).sum() / (end - entry).sum(), 1e-5)


@pytest.mark.parametrize(
    ("family", "row"),
    [
        (jm.Exponential(), (2, 2, 3)),
        (jm.Exponential(), (2, INF, 3)),
        (jm.Exponential(), (-INF, 3, 3)),
        (jm.Exponential(), (2, 2, np.nan)),
        (jm.Exponential(), (2, INF, INF)),
        (jm.Poisson(), (3, 3, 3)),
        (jm.Heterogeneous(jm.PointMass(0), jm.Exponential()), (0, 0, 0)),
    ],
)
def test_a_row_that_did_not_last_past_its_entry_is_named(family, row):
    with pytest.raises(ValueError, match=r"row 1 of x .* lasted past its entry"):
        jm.fit(family, jm.Intervals(*np.transpose([(5, 5, 1), row, (6, INF, 2)])), 2)


def test_entries_must_suit_the_rows_and_the_call():
    with pytest.raises(ValueError, match="one length"):
        jm.fit(jm.Exponential(), jm.Intervals([1, 2], [1, 2], [0]), 1)
    with pytest.raises(ValueError, match=r"entry must be \(n,\)"):
        jm.fit(jm.Exponential(), jm.Intervals([1, 2], [1, 2], np.zeros((2, 2))), 1)
    batches = [jm.Intervals([1], [1], [0]), jm.Intervals([2], [2])]
    with pytest.raises(ValueError, match=r"batch 1.*earlier batches"):
        jm.fit_stream(jm.Exponential(), lambda: batches, 1)
    with pytest.raises(ValueError, match="cannot take an entry"):
        jm.online_init(jm.Mixture.create(jm.Exponential(), [1], rate=[1]), batches[0])


@pytest.mark.exhaustive
def test_a_row_with_no_lower_bound_has_its_entry():
    mixture = jm.Mixture.create(jm.Exponential(), [1], rate=[2])
    got = jm.log_prob(mixture, jm.Intervals([-INF, 3, -INF], [4, 3, INF], [3, 3, 3]))
    assert_allclose(np.exp(got), [1 - np.exp(-2), 2, 1])


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["weibull", "tied-normal"])
def test_the_update_maximises_q(name):
    truth, rows = problem(name)
    assert (check := jm.check_m_step(truth.family, rows, 2)), check


@pytest.mark.exhaustive
def test_combinators_with_held_weights_reach_the_maximum():
    family = jm.Fixed(jm.Heterogeneous(jm.Exponential(), jm.Normal()), weights=[0.5, 0.5])
    rows = study([stats.expon(0, 2), stats.norm(7, 1)])

    def loss(v):
        parts = [stats.expon(0, 1 / v[0]), stats.norm(v[1], v[2])]
        return -log_prob(np.full(2, 0.5), parts, rows).sum()

    best = optimize.minimize(loss, [0.5, 7, 1], method="Nelder-Mead", tol=1e-9)
    result = jm.fit(family, rows)
    assert_allclose(numbers(result.mixture), [0.5, 0.5, *best.x], rtol=1e-4)


@pytest.mark.exhaustive
def test_every_way_of_fitting_agrees():
    truth, rows = problem("exponential")
    family, best = truth.family, jm.fit(truth.family, rows, init=truth)
    halves = [jax.tree.map(lambda a, part=part: a[part::2], rows) for part in (0, 1)]
    twice = jax.tree.map(lambda a: np.stack([a, a[::-1]]), rows)
    selected = jm.select(family, rows, [1, 2]).best
    assert len(selected.mixture.weights) == 2
    fits = [
        selected,
        jm.fit_stream(family, lambda: halves, 2, n_init=1),
        jm.fit_many(family, twice, init=truth),
        jax.jit(jax.vmap(lambda rows: jm.fit(family, rows, init=truth)))(twice),
    ]
    for result in fits:
        assert_allclose(result.log_likelihood, best.log_likelihood, rtol=0, atol=1e-5)
    single = jm.fit(family, jax.tree.map(np.float32, rows), init=truth)
    assert single.status == jm.Status.CONVERGED
    assert_allclose(numbers(single.mixture), numbers(best.mixture), rtol=2e-3)


@pytest.mark.exhaustive
def test_errors_and_gradients_match_the_exponential_closed_form():
    rng = np.random.default_rng(1)
    entry = rng.uniform(0, 5, 200)
    x = entry + rng.exponential(2, 200)

    def fitted(entry):
        return jm.fit(jm.Exponential(), jm.Intervals(x, x, entry), 1).mixture

    rate = 1 / (x - entry).mean()
    errors = jm.standard_errors(fitted(entry), jm.Intervals(x, x, entry))
    assert_allclose(errors.params.rate, rate / 200**0.5, rtol=1e-4)
    assert_allclose(jax.grad(lambda e: fitted(e).params.rate[0])(entry), rate**2 / 200, rtol=1e-4)


@pytest.mark.exhaustive
def test_a_component_on_tied_rows_is_flagged():
    x = np.r_[np.full(30, 2.0), np.random.default_rng(0).normal(9, 1, 100)]
    start = jm.Mixture.create(jm.Weibull(), [0.5, 0.5], shape=[4, 8], scale=[2, 9])
    with pytest.warns(jm.FitWarning, match="Collapsed"):
        result = jm.fit(jm.Weibull(), jm.Intervals(x, x, x * 0 + 1), init=start)
    assert result.collapsed.tolist() == [True, False]
