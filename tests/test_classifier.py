"""The classifier, against Bayes' rule in SciPy, mclust and scikit-learn's checks."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import special, stats
from sklearn.datasets import load_iris
from sklearn.utils import estimator_checks

import jaxmix as jm
from jaxmix.sklearn import MixtureClassifier
from tests.tools import clusters

X, Y = load_iris(return_X_y=True)
FULL = jm.MultivariateNormal()
COUNTS, LETTERS = np.array([[0], [1], [2], [8], [9], [4]]), np.array(list("aaabbc"))


@pytest.mark.parametrize("priors", [None, [0.9, 0.1]])
def test_probabilities_follow_bayes_rule_with_weighted_rows(priors):
    model = MixtureClassifier(jm.Poisson(), 1, priors=priors)
    model = pickle.loads(pickle.dumps(model.fit(COUNTS, LETTERS, [2, 1, 1, 1, 1, 0])))
    joint = stats.poisson([0.75, 8.5]).logpmf(COUNTS) + np.log(priors or [4 / 6, 2 / 6])
    assert model.classes_.tolist() == ["a", "b"]
    np.testing.assert_allclose(model.predict_joint_log_proba(COUNTS), joint)
    np.testing.assert_allclose(model.predict_proba(COUNTS), special.softmax(joint, 1))
    assert model.predict(COUNTS).tolist() == ["ab"[j] for j in joint.argmax(1)]
    with pytest.raises(ValueError, match="row 1 of X has no density under any class"):
        model.predict([[1], [-1]])


@pytest.mark.exhaustive
def test_one_full_component_is_quadratic_discriminant_analysis_on_the_cells_that_are_there():
    model = MixtureClassifier(FULL, 1).fit(X, Y)
    for seen in ([0, 1, 2, 3], [0, 2]):
        parts = [X[c == Y][:, seen] for c in range(3)]
        normals = [stats.multivariate_normal(a.mean(0), np.cov(a.T, bias=True)) for a in parts]
        expected = special.log_softmax([normal.logpdf(X[:, seen]) for normal in normals], 0).T
        holed = np.where(np.isin(range(4), seen), X, np.nan)
        np.testing.assert_allclose(model.predict_log_proba(holed), expected, atol=1e-6)


@pytest.mark.exhaustive
def test_iris_has_at_most_one_more_error_than_mclust():
    held = np.arange(150) % 3 == 2
    model = MixtureClassifier(random_state=0).fit(X[~held], Y[~held])
    assert (model.predict(X[held]) != Y[held]).sum() <= 2 + 1
    assert [len(own.table["k"]) for own in model.selections_] == [14 * 5] * 3


@pytest.mark.exhaustive
def test_each_class_gets_its_own_number_of_components():
    x, y = clusters(0, [[-6], [6], [0]], [1, 1, 1], 100), np.repeat([0, 0, 1], 100)
    model = MixtureClassifier(random_state=0).fit(x, y)
    assert [len(mixture.weights) for mixture in model.mixtures_] == [2, 1]
    assert model.predict([[-6], [0], [6]]).tolist() == [0, 1, 0]


@pytest.mark.exhaustive
def test_a_constant_column_sways_nothing():
    x, y = clusters(0, [[0, 0], [1, 0]], [1, 3], 60), np.repeat([0, 1], 60)
    x[:60] = x[:60].round(1)  # so that each class alone would give the column another variance
    plain = MixtureClassifier(FULL, 1).fit(x, y).predict_proba(x)
    x = np.c_[x, np.full(120, 7.0)]
    with pytest.warns(jm.FitWarning, match="class 0, 1: column 2 is constant"):
        model = MixtureClassifier(FULL, 1).fit(x, y)
    np.testing.assert_allclose(model.predict_proba(x), plain, atol=1e-6)


@pytest.mark.exhaustive
def test_a_class_may_lack_a_category():
    x, y = [[1], [2], [2], [2], [5], [5]], [0, 0, 0, 1, 1, 1]
    model = MixtureClassifier(jm.Categorical(), 1).fit(x, y)
    np.testing.assert_allclose(model.predict_proba([[1], [2], [5]])[:, 0], [1, 2 / 3, 0])


@pytest.mark.exhaustive
def test_a_class_of_one_row_is_fitted_with_a_warning():
    with pytest.warns(jm.FitWarning) as caught:
        model = MixtureClassifier(FULL, (1, 2)).fit(X[:101], Y[:101])
    assert any("class 2: every candidate is ruled out" in str(own.message) for own in caught)
    assert model.predict(X[[0, 50, 100]]).tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("options", "weight", "message"),
    [
        ({"priors": [0.5, 0.5]}, None, "priors must be 3 probabilities"),
        ({"priors": [0.5, 0.5, 0.5]}, None, "priors must be 3 probabilities"),
        ({"families": [jm.Poisson(), jm.Normal()]}, None, "all discrete or all continuous"),
        ({"families": "full"}, None, "family must be a family"),
        ({"families": jm.Gamma()}, None, "row 0 of x is 0"),
        ({"n_components": 4}, None, r"class 'a': there are fewer rows \(3\) than components"),
        ({"criterion": "best"}, None, "criterion must be one of"),
        ({}, [1, 1, 1, 1, -1, 1], "row 4 of sample_weight"),
    ],
)
def test_bad_input_is_named(options, weight, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MixtureClassifier(**{"families": jm.Poisson()} | options).fit(COUNTS, LETTERS, weight)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
def test_the_default_passes_the_checks_that_have_the_fewest_rows():
    estimator_checks.check_fit2d_1feature("MixtureClassifier", MixtureClassifier())
    estimator_checks.check_sample_weight_equivalence_on_dense_data(
        "MixtureClassifier", MixtureClassifier()
    )


@pytest.mark.exhaustive
def test_it_passes_scikit_learns_checks():
    model = MixtureClassifier(FULL, (1, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # several checks fit degenerate data on purpose
        results = estimator_checks.check_estimator(model, on_fail=None)
        estimator_checks.check_dataframe_column_names_consistency("MixtureClassifier", model)
    unmet = {r["check_name"]: r["exception"] for r in results if r["status"] != "passed"}
    unmet.pop("check_array_api_input", None)  # it runs only if SciPy is in array API mode
    assert len(results) > 50 and not unmet
