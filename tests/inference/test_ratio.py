import numpy as np
import pytest
from scipy import stats

import jaxmix as jm


@pytest.mark.exhaustive
def test_the_death_notices_need_two_components():
    values, frequencies = jm.datasets.death_notices()
    test = jm.likelihood_ratio_test(jm.Poisson(), values, 1, 99, sample_weight=frequencies)
    one = frequencies @ stats.poisson.logpmf(values, np.average(values, weights=frequencies))
    np.testing.assert_allclose(test.statistic, 2 * (-1989.945860 - one), atol=0.01)
    assert (test.p_value, test.n_failed) == (1 / 100, 0)
    assert (len(test.null.mixture.weights), len(test.alternative.mixture.weights)) == (1, 2)
    # The statistic is zero about half the time, when a sample is underdispersed.
    assert 0.3 < (test.replicates < 1e-2).mean() < 0.65
    assert test.replicates.max() < 15


def test_underdispersed_counts_give_no_evidence():
    test = jm.likelihood_ratio_test(jm.Poisson(), [1, 2, 3], 1, 19, sample_weight=[30, 40, 30])
    assert test.p_value == 1


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"x": [1, 2, np.nan, 4]}, "missing cells"),
        ({"x": jm.Intervals([0, 1, 2, 3], [1, 2, 3, 4])}, "Intervals"),
        ({"sample_weight": [1, 1, 0.5, 2]}, "whole frequencies"),
        ({"sample_weight": [1, 1, 1e12, 2]}, "too many"),
        ({"family": jm.Heterogeneous(jm.PointMass(0), jm.Poisson())}, "fixes the number"),
        ({"k": 4}, "fewer rows"),
    ],
)
def test_what_cannot_be_simulated_is_refused_by_name(change, words):
    with pytest.raises(ValueError, match=words):
        jm.likelihood_ratio_test(**{"family": jm.Poisson(), "x": [1, 2, 3, 4], "k": 1, **change})


def test_a_fit_that_ran_out_of_passes_warns():
    values, frequencies = jm.datasets.death_notices()
    with pytest.warns(jm.FitWarning, match="ran out of passes"):
        jm.likelihood_ratio_test(jm.Poisson(), values, 1, 1, sample_weight=frequencies, max_iter=2)
