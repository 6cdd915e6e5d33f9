import jax
import numpy as np
import pandas as pd
import pytest

import jaxmix as jm
from jaxmix.core import devices
from jaxmix.core.arrays import take
from jaxmix.em import batch
from tests.tools import clusters, numbers

START = jm.Mixture.create(jm.Normal(), [0.3, 0.7], mean=[-2, 1], sd=[2, 1])


def assert_as_if_alone(fits, datasets, **options):
    for index, x in enumerate(datasets):
        alone, lane = jm.fit(jm.Normal(), x, **options), take(jax.device_get(fits), index)
        assert lane.n_iter == alone.n_iter
        np.testing.assert_allclose(numbers(lane.mixture), numbers(alone.mixture), rtol=1e-8)


def test_datasets_of_unequal_length_come_back_in_order_as_if_alone():
    datasets = [clusters(n, [-1, 3], [1, 1], n) for n in (100, 30, 90, *range(40, 60))]
    datasets[2][5] = np.nan
    assert_as_if_alone(jm.fit_many(jm.Normal(), datasets, init=START), datasets, init=START)


def test_where_lanes_run_in_step_only_the_slow_ones_run_long(monkeypatch):
    rounds, solve_stacked = [], batch._solve_stacked

    def spy(jobs, budget=128):
        rounds.append((len(jobs), budget))
        return solve_stacked(jobs, budget)

    datasets = np.stack([clusters(0, [-1, gap], [1, 1], 101) for gap in (6, 1, 7, 8)])
    with monkeypatch.context() as patch, devices.target("gpu"):
        patch.setattr(batch, "_solve_stacked", spy)
        fits = jm.fit_many(jm.Normal(), datasets, init=START, accelerate=False)
    assert rounds[0] == (4, 128)
    assert {count for count, _ in rounds[1:]} == {1}
    assert_as_if_alone(fits, datasets, init=START, accelerate=False)


def test_stacked_default_fits_are_those_of_single_calls(monkeypatch):
    monkeypatch.setattr(batch, "_WORTH_STACKING", 2)
    datasets = [clusters(n, [-1, 3], [1, 1], n) for n in range(40, 59)]
    fits = jm.fit_many(jm.Normal(), datasets, 2)
    alone = [jm.fit(jm.Normal(), x, 2) for x in datasets]
    np.testing.assert_allclose(fits.log_likelihood, [f.log_likelihood for f in alone], atol=1e-6)
    np.testing.assert_allclose(
        fits.mixture.params.mean, [f.mixture.params.mean for f in alone], atol=1e-3
    )


def test_a_bad_dataset_is_named():
    with pytest.raises(ValueError, match="dataset 1: row 2 of x is inf"):
        jm.fit_many(jm.Normal(), [[1, 2, 3], [1, 2, np.inf]], 2)


def test_unsound_fits_are_counted_in_one_warning():
    datasets = [clusters(0, [-1, 3], [1, 1], 50), np.full(100, 2.0)]
    with pytest.warns(jm.FitWarning, match="1 CONVERGED, 1 COLLAPSED"):
        jm.fit_many(jm.Normal(), datasets, init=START)


def test_intervals_may_be_stacked():
    # The rate is the number of events over the total time.
    rows = jm.Intervals([[1, 2, 5], [2, 2, 1]], [[1, 2, np.inf], [2, 2, 1]])
    start = jm.Mixture.create(jm.Exponential(), [1], rate=[1])
    fits = jm.fit_many(jm.Exponential(), rows, init=start)
    np.testing.assert_allclose(fits.mixture.params.rate, [[2 / 8], [3 / 5]], 1e-3)


@pytest.mark.parametrize("datasets", [{"a": [1, 2]}, pd.DataFrame({"a": [1, 2]}), 3])
def test_what_is_no_list_of_datasets_is_refused(datasets):
    with pytest.raises(TypeError, match="an entry for each dataset"):
        jm.fit_many(jm.Normal(), datasets, 1)
