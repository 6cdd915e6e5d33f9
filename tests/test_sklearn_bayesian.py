"""The variational drop-in, against scikit-learn's own."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

pytest.importorskip("sklearn")

from sklearn import mixture
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import check_estimator

from jaxmix.sklearn import BayesianGaussianMixture
from tests.tools import clusters, exhaustive

X = clusters(0, [[0, 0, 0], [4, 1, 0], [0, 6, 3]], [1, 0.7, [1, 2, 0.5]], 40)
KINDS = ("dirichlet_process", "dirichlet_distribution")
USUAL = {("full", KINDS[0]), ("spherical", KINDS[1])}
MODELS = [(c, kind) for c in ("full", "tied", "diag", "spherical") for kind in KINDS]


@pytest.mark.parametrize(
    ("covariance", "kind"), [m if m in USUAL else exhaustive(*m) for m in MODELS]
)
def test_from_one_start_the_posterior_is_scikit_learns(covariance, kind):
    options = {"covariance_type": covariance, "weight_concentration_prior_type": kind, "tol": 1e-12}
    options |= {"n_components": 4, "max_iter": 5000, "random_state": 0, "reg_covar": 1e-3}
    for start in ("kmeans", "random" if covariance == "tied" else "random_from_data"):
        theirs = mixture.BayesianGaussianMixture(init_params=start, **options | {"tol": 0})
        with pytest.warns(ConvergenceWarning):
            theirs.set_params(max_iter=400).fit(X)
        ours = BayesianGaussianMixture(init_params=start, **options).fit(X)
        for name, value in vars(theirs).items():
            if name.endswith("_") and not name.startswith(("lower", "n_iter", "converged")):
                assert np.shape(getattr(ours, name)) == np.shape(value)
                assert_allclose(getattr(ours, name), value, rtol=1e-4, atol=1e-5, err_msg=name)
        assert_allclose(ours.score_samples(X), theirs.score_samples(X), atol=1e-4)
        assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-4)
    ours.set_params(reg_covar=0, init_params="random").fit(X)
    assert np.diff(ours.lower_bounds_).min() > -1e-9


@pytest.mark.exhaustive
def test_the_default_empties_spare_components_and_takes_weights():
    weight = np.arange(len(X)) % 3 + 1
    model = BayesianGaussianMixture(n_components=4, random_state=0)
    repeated = pickle.loads(pickle.dumps(model.fit(X.repeat(weight, 0))))
    model.fit(X, sample_weight=weight)
    assert (model.weights_ > 0.01).sum() == 3
    assert_allclose(model.means_, repeated.means_, atol=1e-3)
    assert_allclose(model.score(X, sample_weight=weight), repeated.score(X.repeat(weight, 0)), 1e-5)
    bound = model.lower_bound_
    assert model.set_params(warm_start=True).fit(X, sample_weight=weight).n_iter_ <= 3
    assert_allclose(model.lower_bound_, bound)


@pytest.mark.parametrize(
    "bad",
    [
        {"degrees_of_freedom_prior": 2},
        {"covariance_prior": -np.eye(3)},
        {"mean_prior": [0, 0]},
        {"weight_concentration_prior": 0},
        {"weight_concentration_prior_type": "uniform"},
    ],
)
def test_a_bad_prior_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        BayesianGaussianMixture(**bad).fit(X)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks_pass():
    check_estimator(BayesianGaussianMixture())
