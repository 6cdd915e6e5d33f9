import jax
import numpy as np
import pytest

import jaxmix as jm
from jaxmix.em import batch

RNG = np.random.default_rng(0)
LOW, HIGH = RNG.poisson(3, 100), RNG.poisson(40, 300)
X = np.r_[LOW, HIGH]
APART = jm.Mixture.create(jm.Poisson(), [0.75, 0.25], rate=[HIGH.mean(), LOW.mean()])


def test_separate_clusters_have_the_errors_of_a_mean_and_a_proportion():
    result = jm.bootstrap(APART, X, 600)
    errors = np.array([HIGH.std() / np.sqrt(300), LOW.std() / np.sqrt(100)])
    np.testing.assert_allclose(result.standard_errors.params.rate, errors, 0.1)
    np.testing.assert_allclose(result.standard_errors.weights, np.sqrt(0.25 * 0.75 / 400), 0.1)
    for end, z in zip(result.interval(0.9), (-1.645, 1.645), strict=True):
        np.testing.assert_allclose((end.params.rate - APART.params.rate) / errors, z, atol=0.3)
    assert result.n_failed == 0
    assert "600 CONVERGED" in repr(result)


def test_frequencies_are_repeated_rows():
    counts = np.bincount(X)
    weighted = jm.bootstrap(APART, np.arange(len(counts)), 5, sample_weight=counts)
    np.testing.assert_allclose(weighted.params.rate, jm.bootstrap(APART, X, 5).params.rate, 1e-6)


def test_batches_give_the_replicates_of_a_loop(monkeypatch):
    looped = jm.bootstrap(APART, X, 5)
    monkeypatch.setattr(batch, "_WORTH_STACKING", 2)
    monkeypatch.setattr(batch, "_IN_TURN", 3)
    np.testing.assert_allclose(jm.bootstrap(APART, X, 5).params.rate, looped.params.rate, 1e-9)


def test_swapped_components_are_put_back(monkeypatch):
    expected, solve = jm.bootstrap(APART, X, 5), batch.solve

    def swapped(problem, rows, plan):
        start = jax.tree.map(lambda a: a[[1, 0, *range(2, len(a))]], problem.start)
        return solve(problem._replace(start=start), rows, plan)

    monkeypatch.setattr(batch, "solve", swapped)
    np.testing.assert_allclose(jm.bootstrap(APART, X, 5).params.rate, expected.params.rate, 1e-9)


def test_failed_replicates_are_reported_and_left_out():
    mixture = jm.Mixture.create(jm.Poisson(), [100 / 101, 1 / 101], rate=[LOW.mean(), 500])
    with pytest.warns(jm.FitWarning, match="replicates failed.*COLLAPSED"):
        result = jm.bootstrap(mixture, np.r_[LOW, 500], 100)
    assert 22 < result.n_failed < 52  # a draw misses the lone row with probability 1 / e
    assert np.isnan(result.weights[:, 0]).sum() == result.n_failed
    np.testing.assert_allclose([end.params.rate[1] for end in result.interval()], 500)


def test_an_interval_for_an_angle_may_cross_the_cut():
    x = np.pi + 0.3 * np.linspace(-1, 1, 50)
    mixture = jm.Mixture.create(jm.VonMises(), [1], mean=[np.pi - 1e-9], concentration=[30])
    lower, upper = jm.bootstrap(mixture, np.angle(np.exp(1j * x)), 50).interval()
    assert np.pi - 0.1 < lower.params.mean[0] < np.pi < upper.params.mean[0] < np.pi + 0.1


def test_what_cannot_be_resampled_is_refused():
    with pytest.raises(ValueError, match="whole frequencies"):
        jm.bootstrap(APART, [1, 2, 3], 10, sample_weight=[1, 2.5, 3])
    with pytest.raises(ValueError, match="n_boot"):
        jm.bootstrap(APART, X, 1)
    with pytest.raises(TypeError, match="eager"):
        jax.jit(lambda x: jm.bootstrap(APART, x, 10))(X)
