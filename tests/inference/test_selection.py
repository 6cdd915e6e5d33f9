import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from sklearn.datasets import load_iris

import jaxmix as jm
from jaxmix.families.gaussian.covariance import CODES
from jaxmix.inference import selection
from tests.tools import compilations

RNG = np.random.default_rng(0)
COUNTS = stats.poisson.ppf((np.arange(300) + 0.5) / 300, [[2], [12]]).ravel().astype(int)
KS = [1, 2, 3]


def column(choice, name):
    return np.array(choice.table[name])


@pytest.mark.parametrize("criterion", ["aic", "bic", "icl"])
def test_the_best_is_an_ordinary_fit_whose_criterion_is_the_least(criterion):
    choice = jm.select(jm.Poisson(), COUNTS, KS, criterion)
    best = choice.best.mixture
    assert choice.criterion == criterion
    assert (best.family, best.params.rate.shape) == (jm.Poisson(), (2,))
    assert choice.table["n_parameters"] == [1, 3, 5]
    np.testing.assert_allclose(
        column(choice, criterion).min(), getattr(jm, criterion)(best, COUNTS)
    )
    one = stats.poisson.logpmf(COUNTS, COUNTS.mean()).sum()
    np.testing.assert_allclose(choice.table["log_likelihood"][0], one)


def test_the_table_prints_and_converts_to_data_frames():
    choice = jm.select(jm.Poisson(), COUNTS, KS)
    header = ["family", "k", "log_likelihood", "n_parameters", "bic", "status"]
    for frame in (pd.DataFrame(choice.table), pl.DataFrame(choice.table)):
        assert (list(frame.columns), list(frame["k"])) == (header, KS)
    assert repr(choice.table).split()[:8] == [*header, "Poisson", "1"]
    assert repr(choice).splitlines()[2].split()[:2] == ["Poisson", "2"]


def test_frequencies_give_the_table_of_the_repeated_rows():
    frequencies = np.bincount(COUNTS)
    weighted = jm.select(jm.Poisson(), np.arange(len(frequencies)), KS, sample_weight=frequencies)
    np.testing.assert_allclose(
        weighted.table["bic"], jm.select(jm.Poisson(), COUNTS, KS).table["bic"]
    )


def test_as_many_folds_as_rows_leave_one_out():
    x = np.array([0, 1, 3, 4, 6, 9])
    choice = jm.select(jm.Poisson(), x, KS, "held_out", n_folds=6)
    expected = -2 * stats.poisson.logpmf(x, (x.sum() - x) / 5).sum()
    np.testing.assert_allclose(choice.table["held_out"][0], expected, 1e-9)


def test_held_out_rows_reject_too_few_components():
    choice = jm.select(jm.Poisson(), COUNTS, [1, 3], "held_out")
    gap = column(choice, "held_out") + 2 * column(choice, "log_likelihood")
    assert len(choice.best.mixture.weights) == 3
    assert ((gap > 0) & (gap < 40)).all()  # rows that were held out fit a little worse


def test_folds_share_out_every_frequency():
    weight = np.array([0, 0.3, 1, 2.5, 5000])
    dealt = selection._deal(weight, 5, np.random.default_rng(0))
    np.testing.assert_allclose(dealt.sum(0), weight)
    assert abs(dealt[:, -1] - 1000).max() < 120


def test_other_numbers_of_components_compile_nothing():
    jm.select(jm.Poisson(), COUNTS, [1, 3], "icl")
    with compilations() as names:
        jm.select(jm.Poisson(), COUNTS[1:], [2, 3], "icl")
    assert names == []


def test_more_components_than_rows_are_listed():
    assert jm.select(jm.Poisson(), [1, 30], KS).table["status"][2] == "too few rows"


@pytest.mark.parametrize(("width", "reason"), [(0, "collapsed"), (1e-4, "spike")])
def test_an_unbounded_likelihood_is_listed_and_never_wins(width, reason):
    x = np.r_[RNG.normal(size=100), 50 + width * np.arange(3)]
    with pytest.warns(jm.FitWarning, match="k = 2 fits far better, but was ruled out"):
        choice = jm.select(jm.Normal(), x, [1, 2], n_init=1)
    assert choice.table["status"] == ["converged", reason]
    assert np.diff(choice.table["log_likelihood"]) > 100
    assert np.isnan(choice.table["bic"][1])
    assert len(choice.best.mixture.weights) == 1
    with pytest.raises(ValueError, match=f"(?s)every candidate.*{reason}"):
        jm.select(jm.Normal(), x, 2, n_init=1)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("x", "mclust"), [(load_iris().data, 561.728462), (jm.datasets.old_faithful(), 2314.316296)]
)
def test_all_structures_reach_mclusts_bic_in_two_programs(x, mclust):
    with compilations() as names:
        choice = jm.select([jm.MultivariateNormal(code) for code in CODES], x, range(1, 10))
    assert names.count("jit(run)") == 2
    choice.best.mixture.validate()
    assert type(choice.best.mixture.family) is jm.MultivariateNormal
    assert jm.bic(choice.best.mixture, x) < mclust + 0.05


def test_structures_that_share_a_program_each_get_their_own_fit():
    x = pd.DataFrame(RNG.normal(size=(60, 2)) * [1, 5], columns=["a", "b"])
    families = [jm.MultivariateNormal("spherical"), jm.MultivariateNormal("VEI")]
    choice = jm.select(families, x, 1)
    sds = [np.sqrt(x.var(ddof=0).mean()), x.std(ddof=0)]
    expected = [stats.norm.logpdf(x, x.mean(), sd).sum() for sd in sds]
    np.testing.assert_allclose(choice.table["log_likelihood"], expected)
    assert (choice.table["family"], choice.table["n_parameters"]) == (["spherical", "VEI"], [3, 4])
    assert (choice.best.mixture.family, choice.best.mixture.columns) == (families[1], ("a", "b"))


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"criterion": "BIC"}, ValueError, "criterion must be"),
        ({"ks": []}, ValueError, "empty"),
        ({"ks": [0, 1]}, ValueError, "at least 1"),
        ({"ks": None}, TypeError, "number of components"),
        ({"families": jm.Poisson}, TypeError, "instance"),
        ({"x": [1, -1, 2]}, ValueError, "row 1"),
        ({"n_folds": 1}, ValueError, "n_folds"),
        ({"init": "best"}, ValueError, "init"),
        ({"families": [jm.Poisson(), jm.Normal()]}, jm.FitWarning, "not comparable"),
    ],
)
def test_bad_arguments_are_named(change, error, words):
    with pytest.raises(error, match=words):
        jm.select(**{"families": jm.Poisson(), "x": COUNTS, "ks": KS, **change})
