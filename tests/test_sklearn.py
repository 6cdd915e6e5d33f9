import os
import pickle
import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import mixture as theirs
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import jaxmix as jm
from jaxmix import status
from jaxmix.sklearn import GaussianMixture, MixtureModel
from tests.tools import clusters, compilations

X = jm.datasets.old_faithful()
PRECISIONS = {
    "full": [np.diag([2, 0.1]), [[1, 0.05], [0.05, 0.02]]],
    "tied": [[1, 0.05], [0.05, 0.02]],
    "diag": [[2, 0.1], [1, 0.02]],
    "spherical": [0.1, 0.02],
}
ATTRIBUTES = ["weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_"]
METHODS = ["kmeans", "k-means++", "random", "random_from_data"]
OPTIMUM = -1130.263960  # scikit-learn's, with no regulariser


def started(covariance_type="full", **options):
    return {
        "n_components": 2,
        "covariance_type": covariance_type,
        "weights_init": [0.3, 0.7],
        "means_init": [[2, 50], [4, 70]],
        "precisions_init": np.array(PRECISIONS[covariance_type]),
        **options,
    }


@pytest.fixture(scope="module")
def fitted():
    return GaussianMixture(**started()).fit(X)


@pytest.mark.parametrize("covariance_type", PRECISIONS)
def test_iterates_attributes_and_methods_are_scikit_learns(covariance_type):
    options = started(covariance_type, tol=0, max_iter=3, reg_covar=0.25)
    with pytest.warns(ConvergenceWarning):
        expected = theirs.GaussianMixture(**options).fit(X)
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        model = GaussianMixture(**options).fit(X)
    for name in ATTRIBUTES:
        assert type(getattr(model, name)) is np.ndarray
        assert_allclose(getattr(model, name), getattr(expected, name), rtol=1e-9, strict=True)
    for name in ["predict", "predict_proba", "score_samples", "score", "aic", "bic"]:
        assert_allclose(getattr(model, name)(X), getattr(expected, name)(X), 1e-8, strict=True)
    assert (model.n_iter_, model.converged_) == (3, False)
    assert model._n_parameters() == expected._n_parameters()
    # Theirs is scored before the last M-step, and ours after it.
    assert len(model.lower_bounds_) == 3
    assert_allclose(model.lower_bounds_[1:], [expected.lower_bound_, expected.score(X)])
    assert model.lower_bound_ == model.lower_bounds_[-1]


def test_the_default_reaches_the_optimum_in_float64_with_64_bit_mode_off():
    with jax.enable_x64(False):
        model = GaussianMixture(2, random_state=0).fit(X + 1e9)
        assert model.score(X + 1e9) * len(X) == pytest.approx(OPTIMUM, abs=1e-3)
        assert model.means_.dtype == model.sample()[0].dtype == np.float64
        assert not jax.config.jax_enable_x64
    assert model.converged_
    assert_allclose(model.weights_, [0.355873, 0.644127], atol=1e-5)


def test_float32_stays_float32(fitted):
    model = GaussianMixture(**started()).fit(X.astype(np.float32))
    assert {getattr(model, name).dtype for name in ATTRIBUTES} == {np.dtype(np.float32)}
    assert model.predict_proba(X.astype(np.float32)).dtype == np.float32
    assert_allclose(model.means_, fitted.means_, rtol=1e-4)


def test_sample_weights_are_repeated_rows():
    weight = np.arange(len(X)) % 3
    repeated = np.repeat(X, weight, axis=0)
    model = GaussianMixture(**started(tol=1e-4)).fit(X, sample_weight=weight)
    expected = GaussianMixture(**started(tol=1e-4)).fit(repeated)
    assert_allclose(model.covariances_, expected.covariances_, rtol=1e-9)
    assert model.lower_bound_ == pytest.approx(expected.lower_bound_)
    assert model.score(X, sample_weight=weight) == pytest.approx(expected.score(repeated))
    assert model.bic(X, sample_weight=weight) == pytest.approx(expected.bic(repeated))


def test_nan_is_missing():
    x = X.copy()
    x[::3, 0] = x[1::7, 1] = np.nan
    start = {"weights_init": [1], "means_init": [[0, 0]], "precisions_init": [[1, 1]]}
    model = GaussianMixture(covariance_type="diag", tol=1e-14, **start).fit(x)
    assert_allclose(model.means_[0], np.nanmean(x, 0), rtol=1e-6)
    assert_allclose(model.covariances_[0], np.nanvar(x, 0), rtol=1e-6)
    marginal = stats.norm(np.nanmean(x[:, 1]), np.nanstd(x[:, 1]))
    assert model.score_samples(x)[0] == pytest.approx(marginal.logpdf(x[0, 1]))


def test_a_constant_column_warns_unless_it_is_regularised():
    x = np.column_stack([X[:, 1], np.zeros(len(X))])
    options = started(means_init=[[50, 0], [80, 0]])
    with pytest.warns(jm.FitWarning, match="column 1 is constant"):
        GaussianMixture(**options).fit(x)
    model = GaussianMixture(reg_covar=1e-6, **options).fit(x)
    assert_allclose(model.covariances_[:, 1, 1], 1e-6)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_warm_start_goes_on_from_the_last_fit():
    options = started(tol=0, reg_covar=0.25)
    model = GaussianMixture(max_iter=3, warm_start=True, **options).fit(X).fit(X)
    assert_allclose(model.means_, theirs.GaussianMixture(max_iter=6, **options).fit(X).means_)


def test_starting_means_alone_set_the_order():
    model = GaussianMixture(2, means_init=[[4, 80], [2, 55]], init_params="kmeans", n_init=2)
    assert_allclose(model.fit(X).weights_, [0.644127, 0.355873], atol=1e-5)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("covariance_type", PRECISIONS)
@pytest.mark.parametrize("init_params", METHODS)
def test_each_init_params_starts_where_scikit_learns_does(init_params, covariance_type):
    options = {"init_params": init_params, "covariance_type": covariance_type, "random_state": 5}
    options |= {"n_init": 1, "tol": 0, "reg_covar": 0.25}
    # From single rows, their tied covariance is XᵀX / K about the origin, and ours is the ridge.
    apart = covariance_type == "tied" and init_params in ("k-means++", "random_from_data")
    for max_iter, names in ((0, ["means_"]), (2, [] if apart else ATTRIBUTES[:3])):
        expected = theirs.GaussianMixture(3, max_iter=max_iter, **options).fit(X)
        model = GaussianMixture(3, max_iter=max_iter, **options).fit(X)
        order = expected.means_[:, 0].argsort()
        for name in names:
            shared = (name, covariance_type) == ("covariances_", "tied")
            assert_allclose(getattr(model, name), getattr(expected, name)[... if shared else order])


@pytest.mark.parametrize("init_params", METHODS)
def test_one_start_with_no_ridge_reaches_the_optimum(init_params):
    model = GaussianMixture(2, init_params=init_params, n_init=1, random_state=0).fit(X)
    assert model.lower_bound_ * len(X) == pytest.approx(OPTIMUM, abs=1e-3)


@pytest.mark.parametrize("init_params", METHODS[2:])
def test_random_starts_in_ten_columns_starve_no_component(init_params):
    x = clusters(0, np.random.default_rng(0).uniform(-10, 10, (4, 10)), [1] * 4, 128)
    for seed in range(10):
        model = GaussianMixture(4, init_params=init_params, n_init=1, random_state=seed).fit(x)
        assert model.weights_.min() * len(x) > 2


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_long_run_from_a_random_start_counts_every_pass():
    options = {"init_params": "random", "n_init": 1, "random_state": 0, "reg_covar": 0.25}
    options |= {"tol": 0, "max_iter": 103}
    model, expected = GaussianMixture(3, **options).fit(X), theirs.GaussianMixture(3, **options)
    assert model.n_iter_ == 103
    assert_allclose(model.lower_bounds_[:-1], expected.fit(X).lower_bounds_[1:])


@pytest.mark.parametrize("init_params", METHODS)
def test_starts_honour_sample_weights_and_missing_cells(init_params):
    x, weight = X.copy(), 1.0 + np.arange(len(X)) % 3
    x[::3, 0] = x[1::7, 1] = np.nan
    x[:8], weight[:4], weight[4:8] = 1e6, 0, 1e-30
    options = {"init_params": init_params, "covariance_type": "diag", "max_iter": 0}
    model = GaussianMixture(2, n_init=1, random_state=0, **options).fit(x, sample_weight=weight)
    assert (model.means_ >= X.min(0)).all() and (model.means_ <= X.max(0)).all()
    if init_params in ("kmeans", "random"):
        model = GaussianMixture(1, **options).fit(x, sample_weight=weight)
        mean = np.ma.average(np.ma.masked_invalid(x), 0, weight)
        assert_allclose(model.means_[0], mean)
        variance = np.ma.average((np.ma.masked_invalid(x) - mean[None]) ** 2, 0, weight)
        assert_allclose(model.covariances_[0], variance)
    with pytest.raises(ValueError, match="row 0 of sample_weight"):
        model.fit(x, sample_weight=-np.ones(len(x)))


def test_several_starts_are_never_worse_than_the_default():
    x = np.random.default_rng(0).normal(size=X.shape)
    for seed in range(3):
        default = GaussianMixture(3, tol=1e-4, random_state=seed).fit(x)
        ported = GaussianMixture(3, tol=1e-4, random_state=seed, n_init=2).fit(x)
        assert ported.lower_bound_ >= default.lower_bound_


@pytest.mark.parametrize("verbose", [0, 1])
def test_a_high_cap_on_passes_compiles_nothing(verbose):
    GaussianMixture(**started(verbose=verbose)).fit(X)
    with compilations() as names:
        model = GaussianMixture(**started(verbose=verbose, max_iter=10**7)).fit(X)
    assert names == []  # so no array has grown
    assert len(model.lower_bounds_) == model.n_iter_


def test_a_verbose_run_that_outgrows_its_history_keeps_every_pass(monkeypatch):
    monkeypatch.setattr(sys.modules["jaxmix.em.fit"].solve_eagerly, "__defaults__", (2,))
    start = jm.Mixture.create(jm.Poisson(), [1], rate=[1])
    with pytest.warns(ConvergenceWarning):
        model = MixtureModel(jm.Poisson(), init=start, tol=0, max_iter=5, verbose=1).fit([1, 2, 6])
    assert_allclose(model.lower_bounds_, [stats.poisson(3).logpmf([1, 2, 6]).mean()] * 5)


@pytest.mark.parametrize(("max_iter", "category"), [(2000, jm.FitWarning), (1, ConvergenceWarning)])
def test_only_the_kept_fits_own_warnings_are_passed_on(monkeypatch, max_iter, category):
    def noted(fit, data):
        means = np.asarray(fit.mixture.params.mean)[:, 0].tolist()
        status.warn(f"{means}: lower k")

    monkeypatch.setattr(sys.modules["jaxmix.em.advice"], "warn_about_fit", noted)
    for seed in range(4):
        model = GaussianMixture(2, init_params="kmeans", max_iter=max_iter, random_state=seed)
        with pytest.warns(category) as caught:
            model.fit(X)
        (only,) = caught
        assert str(only.message) == f"{model.means_[:, 0].tolist()}: lower n_components"
        assert (only.category, only.filename) == (category, __file__)
        assert model.means_[0, 0] < model.means_[1, 0]


FORKING = """
import multiprocessing, jax
from jaxmix.sklearn import GaussianMixture

def in_child(name, task):
    def attempt():
        try:
            task()
            print(name, "works", flush=True)
        except RuntimeError as error:
            print(name, "names spawn" if "spawn" in str(error) else error, flush=True)
    child = multiprocessing.get_context("fork").Process(target=attempt)
    child.start()
    child.join(60)
    child.kill()

model, x = GaussianMixture(covariance_type="diag"), [[0.0], [1.0], [3.0]]
model.weights_, model.means_, model.covariances_ = [1.0], [[0.0]], [[1.0]]
in_child("early", lambda: model.predict(x))
jax.devices()
in_child("fit", lambda: model.fit(x))
in_child("predict", lambda: model.predict(x))
in_child("sample", model.sample)
print("parent", model.predict(x))
"""


@pytest.mark.exhaustive
@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_child_forked_after_jax_has_started_is_told_to_spawn():
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True)
    refused = [f"{name} names spawn" for name in ("fit", "predict", "sample")]
    assert done.stdout.splitlines() == ["early works", *refused, "parent [0 0 0]"], done.stderr


def test_a_pickle_keeps_every_bit_with_64_bit_mode_off(fitted):
    with jax.enable_x64(False):
        copy = pickle.loads(pickle.dumps(fitted))
        assert_array_equal(copy.score_samples(X), fitted.score_samples(X))


def test_attributes_set_by_hand_are_used():
    model = GaussianMixture(1, covariance_type="spherical")
    model.weights_, model.means_, model.covariances_ = [1.0], [[3.0, 70.0]], [4.0]
    assert_allclose(model.score_samples(X), stats.multivariate_normal([3, 70], 4).logpdf(X))


def test_samples_are_grouped_and_follow_random_state(fitted):
    x, labels = fitted.sample(4000)
    assert x.shape == (4000, 2) and (np.diff(labels) >= 0).all()
    assert_allclose(x[labels == 1].mean(0), fitted.means_[1], rtol=0.02)
    assert not np.array_equal(x, fitted.sample(4000)[0])
    seeded = pickle.loads(pickle.dumps(fitted)).set_params(random_state=3)
    assert_array_equal(seeded.sample(4000)[0], seeded.sample(4000)[0])


def test_a_search_over_a_pipeline_prefers_the_small_ridge():
    model = GaussianMixture(
        **started(means_init=[[-1, -1], [1, 1]], precisions_init=[np.eye(2)] * 2)
    )
    grid = {"gaussianmixture__reg_covar": [1.0, 1e-3]}
    halves = [(np.arange(260), np.arange(260, 272))]
    search = GridSearchCV(make_pipeline(StandardScaler(), model), grid, cv=halves).fit(X)
    assert search.best_index_ == 1


def test_frames_keep_their_names_and_text_is_refused():
    frame = pd.DataFrame(X, columns=["eruption", "wait"]).astype({"wait": "Int64"})
    model = GaussianMixture(**started()).fit(frame)
    assert model.mixture_.columns == tuple(model.feature_names_in_) == ("eruption", "wait")
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[["wait", "eruption"]])
    for dtype in (str, "category"):
        with pytest.raises(TypeError, match="column 'site' of X"):
            GaussianMixture().fit(frame.assign(site="a").astype({"site": dtype}))


@pytest.mark.parametrize(
    "option",
    [
        {"n_components": 0},
        {"covariance_type": "VVV"},
        {"tol": -1},
        {"reg_covar": -1},
        {"max_iter": -1},
        {"n_init": 0},
        {"init_params": "best"},
        {"weights_init": [0.5, 0.6]},
        {"means_init": [[0, 0]]},
        {"precisions_init": [-np.eye(2)] * 2},
    ],
    ids=str,
)
def test_a_bad_option_is_named(option):
    model = GaussianMixture(2).set_params(**option)
    with pytest.raises(ValueError, match=next(iter(option))):
        model.fit(X)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_any_family_fits_and_pickles():
    values, frequencies = jm.datasets.tutorial_counts()
    start = jm.Mixture.create(jm.Poisson(), [0.3, 0.3, 0.4], rate=[1, 6, 12])
    model = MixtureModel(jm.Poisson(), init=start).fit(values, sample_weight=frequencies)
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(model.params_.rate, [1.659968, 6.717755, 12.848672], rtol=1e-4)
    assert model.lower_bound_ * 2666 == pytest.approx(-7761.791087)
    assert model.predict([[0], [6], [20]]).tolist() == [0, 1, 2]


def test_intervals_are_fitted_and_scored():
    times, censored = np.array([1.0, 2.0, 4.0, 5.0]), np.array([False, False, True, True])
    rows, weight = jm.Intervals(times, np.where(censored, np.inf, times)), [1, 2, 1, 1]
    with jax.enable_x64(False):
        model = MixtureModel(jm.Exponential(), tol=1e-14).fit(rows, sample_weight=weight)
    rate = 3 / 14  # events over the time at risk
    terms = np.where(censored, 0, np.log(rate)) - rate * times
    assert model.params_.rate.dtype == np.float64 and model.n_features_in_ == 1
    assert_allclose(model.params_.rate, rate, rtol=1e-6)
    assert_allclose(model.score_samples(rows), terms, rtol=1e-6)
    assert_allclose(model.score_samples(times), np.log(rate) - rate * times, rtol=1e-6)
    assert model.lower_bound_ == pytest.approx(np.average(terms, weights=weight))
    assert model.score(rows, sample_weight=weight) == pytest.approx(model.lower_bound_)
    assert model.bic(rows) == pytest.approx(np.log(4) - 2 * terms.sum())
    assert model.predict(rows).tolist() == [0] * 4
    with pytest.raises(TypeError, match="univariate"):
        GaussianMixture().fit(rows)


def test_rows_wrapped_in_missing_are_read_like_plain_ones(fitted):
    marginal = stats.norm(fitted.means_[:, 1], np.sqrt(fitted.covariances_[:, 1, 1]))
    expected = np.log(marginal.pdf(60) @ fitted.weights_)
    assert_allclose(fitted.score_samples(jm.Missing([[np.nan, 60]])), expected)


def assert_conforms(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # several checks fit degenerate data on purpose
        results = estimator_checks.check_estimator(model, on_fail=None)
        estimator_checks.check_dataframe_column_names_consistency(type(model).__name__, model)
    unmet = {r["check_name"]: r["exception"] for r in results if r["status"] != "passed"}
    unmet.pop("check_array_api_input", None)  # it runs only if SciPy is in array API mode
    assert len(results) > 40 and not unmet


@pytest.mark.exhaustive
@pytest.mark.parametrize("estimator", [GaussianMixture, MixtureModel])
def test_the_defaults_pass_scikit_learns_checks(estimator):
    assert_conforms(estimator())
