import itertools
import threading

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmix as jm
from jaxmix.data.table import Rows
from jaxmix.scale import stream
from jaxmix.scale.checksum import Checksum
from jaxmix.scale.source import read_ahead
from jaxmix.scale.survey import Reservoir

FAMILY = jm.MultivariateNormal()
RANDOM = np.random.default_rng(0)
X = np.concatenate([RANDOM.normal(0, 1, (400, 2)), RANDOM.normal(2.5, 1, (300, 2))])
CUTS = [0, 1, 1, 90, 500, 500, 513]  # into batches that are empty, tiny, and several chunks long
START = jm.Mixture.create(FAMILY, [0.5, 0.5], mean=[[-1, 0], [2, 2]], cov=[np.eye(2)] * 2)


@pytest.fixture(autouse=True)
def _small_chunks_and_no_thread_left(monkeypatch):
    monkeypatch.setattr(stream, "_CHUNK_CELLS", 128)
    monkeypatch.setattr(stream, "_FEWEST_ROWS", 128)
    yield
    assert not [t for t in threading.enumerate() if t.name.startswith("jaxmix")]


def split(x, weight=None):
    if weight is None:
        return lambda: iter(np.split(x, CUTS))
    return lambda: zip(np.split(x, CUTS), np.split(weight, CUTS), strict=True)


def assert_same(got, expected, tol=1e-8):
    fields = [(f.mixture.weights, f.mixture.params, f.log_likelihood) for f in (got, expected)]
    for a, b in zip(*map(jax.tree.leaves, fields), strict=True):
        np.testing.assert_allclose(a, b, rtol=tol, atol=tol)


@pytest.fixture(scope="module")
def in_memory():
    return jm.fit(FAMILY, X, init=START)


def test_matches_the_fit_in_memory(in_memory):
    fit = jm.fit_stream(FAMILY, split(X), init=START)
    assert_same(fit, in_memory)
    assert fit.converged
    assert fit.n_iter == in_memory.n_iter
    m = fit.mixture
    parts = zip(m.weights, m.params.mean, m.params.cov, strict=True)
    density = sum(float(w) * stats.multivariate_normal(mean, cov).pdf(X) for w, mean, cov in parts)
    np.testing.assert_allclose(fit.log_likelihood, np.log(density).sum(), rtol=1e-12)


def test_weights_are_repeats_and_zero_hides_garbage():
    weight = np.random.default_rng(1).integers(0, 3, len(X))
    weight[:90] = 0
    x = np.where(weight[:, None] > 0, X, [[np.inf, np.nan]])
    fit = jm.fit_stream(FAMILY, split(x, weight), init=START)
    assert_same(fit, jm.fit(FAMILY, np.repeat(X, weight, 0), init=START))


def test_rows_may_come_in_a_new_order_through_a_reused_buffer(in_memory):
    random, buffer = np.random.default_rng(2), np.empty((70, 2))

    def batches():
        for index in random.permutation(len(X)).reshape(-1, 70):
            buffer[:] = X[index]
            yield buffer

    assert_same(jm.fit_stream(FAMILY, batches, init=START), in_memory)


def test_frames_keep_their_names(in_memory):
    frames = [pd.DataFrame(part, columns=["a", "b"]) for part in np.split(X, CUTS)]
    fit = jm.fit_stream(FAMILY, lambda: frames, init=START)
    assert_same(fit, in_memory)
    assert fit.mixture.columns == ("a", "b")
    with pytest.raises(ValueError, match=r"batch 8: x has the columns \('b', 'a'\)"):
        jm.fit_stream(FAMILY, lambda: [*frames, frames[3][["b", "a"]]], init=START)


def test_nan_in_one_late_batch():
    x = X[:, 0].copy()
    x[600:650] = np.nan
    start = jm.Mixture.create(jm.Normal(), [1], mean=[0], sd=[1])
    params = jm.fit_stream(jm.Normal(), split(x), init=start).mixture.params
    np.testing.assert_allclose([params.mean[0], params.sd[0]], [np.nanmean(x), np.nanstd(x)])


def test_right_censored_intervals_give_events_over_exposure():
    time = np.random.default_rng(3).exponential(2, 300)
    lower, upper = np.minimum(time, 3), np.where(time < 3, time, np.inf)
    batches = [jm.Intervals(lower[part], upper[part]) for part in np.split(np.arange(300), [0, 99])]
    start = jm.Mixture.create(jm.Exponential(), [1], rate=[1])
    fit = jm.fit_stream(jm.Exponential(), lambda: batches, init=start, tol=1e-14)
    np.testing.assert_allclose(fit.mixture.params.rate, (time < 3).sum() / lower.sum(), rtol=1e-7)


@pytest.mark.exhaustive
def test_float32_stays_float32_and_loses_nothing_over_many_chunks():
    x = np.random.default_rng(4).poisson(1000.3, 300_000).astype(np.float32)
    start = jm.Mixture.create(jm.Poisson(), [1], rate=[900])
    with pytest.warns(jm.FitWarning, match="ran out"):
        fit = jm.fit_stream(jm.Poisson(), split(x), init=start, max_iter=1, tol=0, history=True)
    assert fit.mixture.params.rate.dtype == np.float32
    np.testing.assert_allclose(fit.mixture.params.rate, x.mean(dtype=float), rtol=2e-7)
    np.testing.assert_array_equal(fit.history.params.rate[:, 0], [900, fit.mixture.params.rate[0]])


def test_the_start_sees_the_end_of_a_sorted_stream(monkeypatch):
    monkeypatch.setattr(stream, "_FEWEST_ROWS", 4096)
    random = np.random.default_rng(5)
    parts = [random.normal(mean, 1, n) for mean, n in [(0, 40_000), (20, 8000), (40, 2000)]]
    fit = jm.fit_stream(jm.Normal(), lambda: np.split(np.concatenate(parts), 50), 3)
    np.testing.assert_allclose(fit.mixture.params.mean, [p.mean() for p in parts], atol=1e-8)
    assert fit.n_iter < 10


def test_the_sample_is_unbiased_whatever_the_batching():
    x = np.arange(100_000.0)
    weight = np.where(x < 90_000, 0.1, 5.0)
    samples = []
    for cuts in (1, 100):
        reservoir = Reservoir(4000, np.random.default_rng([0]))
        for rows in zip(np.split(x, cuts), np.split(weight, cuts), strict=True):
            reservoir.add(Rows(*rows))
        samples.append(reservoir.rows(x.dtype))
    np.testing.assert_array_equal(samples[0][:2], samples[1][:2])
    assert len(samples[0].x) == 4000
    # Priority sampling's relative error is at most 1 / √(size - 1), or 1.6%.
    np.testing.assert_allclose(samples[0].weight.sum(), weight.sum(), rtol=0.05)
    np.testing.assert_allclose(samples[0].weight @ samples[0].x, weight @ x, rtol=0.05)


@pytest.mark.parametrize(
    ("batch", "error", "message"),
    [
        ([[0, 0], [0, np.inf]], ValueError, "batch 2: row 1 of x"),
        ((X[:3], [1, 1, -1]), ValueError, "batch 2: row 2 of sample_weight"),
        ((X[:3], [1, 1]), ValueError, r"batch 2: sample_weight must have shape \(3,\)"),
        (np.ones((4, 3)), ValueError, "batch 2: it has rows of width 3"),
        ([["a", "b"]], TypeError, "batch 2: .*must hold.* numbers"),
        ((X, None, None), TypeError, "batch 2: a tuple must be"),
        (3.0, ValueError, "batch 2: x must have shape"),
    ],
)
def test_a_bad_batch_is_named(batch, error, message):
    with pytest.raises(error, match=message):
        jm.fit_stream(FAMILY, lambda: [X, [], batch, X], 2)


def test_a_row_that_no_component_can_produce_is_named():
    start = jm.Mixture.create(jm.Poisson(), [1], rate=[0])
    with pytest.raises(ValueError, match="batch 1: row 2 of x is outside the support"):
        jm.fit_stream(jm.Poisson(), lambda: [[0], ([0, -1, 4], [1, 0, 1])], init=start)


@pytest.mark.parametrize(
    ("batches", "error", "message"),
    [
        (iter([X]), TypeError, "must be a function"),
        (lambda: X, TypeError, "iterator of batches, not ndarray"),
        (lambda: [X[:0]], ValueError, "no rows"),
        (lambda: [(X, np.zeros(len(X)))], ValueError, "no rows"),
        (lambda: [X[:1]], ValueError, "fewer rows"),
        (lambda: [X * [[1, np.nan]]], ValueError, "column 1 of x has no value"),
    ],
)
def test_a_source_that_cannot_be_fitted_is_refused(batches, error, message):
    with pytest.raises(error, match=message):
        jm.fit_stream(FAMILY, batches, 2)


@pytest.mark.parametrize(
    ("later", "message"),
    [
        ([], "0 rows came, and 700"),
        (itertools.repeat(X), "batch 1 goes past"),
        ([X[:, :1]], "batch 0 has another number of columns"),
        ([np.where(X[5, 1] == X, np.nextafter(X, 9), X)], "values or weights"),
        ([(X, np.full(len(X), 2))], "values or weights"),
    ],
)
def test_rows_that_change_on_a_later_pass_are_an_error(later, message):
    passes = iter([[X], [X], later])
    with pytest.raises(ValueError, match=f"different rows on a later pass: .*{message}"):
        jm.fit_stream(FAMILY, lambda: next(passes), init=START)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_checksum_notices_changes_that_keep_every_sum(dtype):
    x, weight = X.astype(dtype), np.arange(1, 701, dtype=dtype)
    reshuffled = np.column_stack([x[:, 0], x[::-1, 1]])
    variants = [(x, weight), (-x, weight), (x[:, ::-1], weight), (reshuffled, weight)]
    sums = {Checksum().add(Rows(*rows)) for rows in [*variants, (x, weight[::-1])]}
    assert len(sums) == 5
    assert Checksum().add(Rows(x[::-1], weight[::-1])) == Checksum().add(Rows(x, weight))


def test_the_source_runs_ahead_and_is_closed_when_the_reader_fails():
    fetched, closed = threading.Event(), threading.Event()

    def items():
        try:
            yield 1
            fetched.set()
            yield from itertools.count(2)
        finally:
            closed.set()

    with pytest.raises(ZeroDivisionError), read_ahead(items()) as ready:
        assert next(ready) == 1
        assert fetched.wait(60)
        raise ZeroDivisionError
    assert closed.is_set()


def test_the_source_raises_its_own_errors():
    def batches():
        yield X
        raise OSError("disk gone")

    with pytest.raises(OSError, match="disk gone"):
        jm.fit_stream(FAMILY, batches, 2)


def test_an_interrupt_under_the_bar_returns_the_fit_so_far(capsys):
    calls = itertools.count()

    def batches():
        if next(calls) == 4:
            raise KeyboardInterrupt
        return [X]

    with pytest.warns(jm.FitWarning, match="interrupted"):
        fit = jm.fit_stream(FAMILY, batches, init=START, progress=True)
    assert (fit.status, fit.n_iter) == (jm.Status.INTERRUPTED, 2)
    assert "pass 2 of" in capsys.readouterr().err
