"""Regressions in the rest of the library: choosing, streams, shards, estimators and plots."""

import dataclasses
import os
import subprocess
import sys
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, PoissonRegressor
from sklearn.utils import estimator_checks

import jaxmix as jm
from jaxmix import plot
from jaxmix.core.arrays import take
from jaxmix.sklearn import MixtureModel, MixtureRegressor
from tests.regression.models import N, rows, truth
from tests.tools import exhaustive, numbers

LINES = jm.Regression(jm.Normal())
GIVEN, START = rows("normal"), truth("normal")


@pytest.mark.exhaustive
def test_select_compares_families_that_use_different_fields():
    given = dataclasses.replace(GIVEN, gate=np.cos(np.arange(N)))
    choice = jm.select([jm.Normal(), LINES, jm.Gated(LINES)], given, [1, 2, 3])
    assert (choice.best.mixture.family, len(choice.best.mixture.weights)) == (LINES, 2)
    assert choice.table["n_parameters"] == [2, 5, 8, 4, 9, 14, 4, 10, 16]
    assert_allclose(jm.bic(choice.best.mixture, given), np.nanmin(choice.table["bic"]))


@pytest.mark.exhaustive
def test_the_ratio_test_redraws_only_the_responses():
    test = jm.likelihood_ratio_test(jm.Regression(jm.Poisson()), rows("poisson"), 1, 19)
    assert test.p_value == 0.05
    assert 0.5 < np.nanmean(test.replicates) < 6  # about a χ² on a few degrees of freedom


@pytest.mark.exhaustive
def test_gradients_through_the_fit_are_those_of_least_squares():
    def slope(y):
        return jm.fit(LINES, jm.Given(y, GIVEN.x), 1).mixture.params.coef[0, 1]

    expected = np.linalg.pinv(np.column_stack([np.ones(N), GIVEN.x]))[2]
    assert_allclose(jax.grad(slope)(GIVEN.y), expected, atol=1e-10)


@pytest.mark.exhaustive
def test_many_datasets_are_fitted_as_each_would_be():
    each = [rows("normal", seed) for seed in range(2)]
    expected = [jm.fit(LINES, given, init=START).log_likelihood for given in each]
    for datasets in (each, jax.tree.map(lambda *a: np.stack(a), *each)):
        assert_allclose(jm.fit_many(LINES, datasets, init=START).log_likelihood, expected)


@pytest.mark.exhaustive
def test_a_stream_whose_batches_differ_in_categories_gives_the_whole_fit():
    x = pd.DataFrame({"a": GIVEN.x[:, 0] + 2000, "site": np.repeat(list("ucbd"), N // 4)})
    y = np.where(np.arange(N) == 100, np.nan, GIVEN.y)
    family = jm.Gated(jm.Regression(jm.Normal(), shared=["site"]))

    def batch(part):
        return jm.Given(y[part], x[part], gate=GIVEN.x[part, 1])

    whole = jm.fit(family, batch(slice(None)), 2)
    for options in ({"k": 2}, {"init": whole.mixture}):
        fit = jm.fit_stream(
            family, lambda: [batch(slice(i, i + 64)) for i in range(0, N, 64)], **options
        )
        assert_allclose(fit.log_likelihood, whole.log_likelihood, atol=1e-5)
        assert (fit.mixture.columns, fit.mixture.categories) == (
            whole.mixture.columns,
            whole.mixture.categories,
        )


def test_a_stream_names_collinear_columns():
    batches = [jm.Given(GIVEN.y, GIVEN.x[:, [0, 1, 0]])] * 2
    with pytest.raises(ValueError, match="columns 0 and 2 of x are collinear"):
        jm.fit_stream(LINES, lambda: batches, 2)


@pytest.mark.exhaustive
def test_online_updates_add_up_to_least_squares_though_the_covariates_drift():
    order = np.argsort(GIVEN.x[:, 0])
    batches = [take(jm.Given(GIVEN.y, GIVEN.x), part) for part in np.split(order, 4)]
    start = jm.Mixture.create(LINES, [1], intercept=[0], coef=[[0, 0]], sd=[1])
    state = jm.online_init(start, batches[0])
    for t, batch in enumerate(batches, 1):
        state = jm.online_update(state, batch, 1 / t)
    line = LinearRegression().fit(GIVEN.x, GIVEN.y)
    assert_allclose(state.mixture.params.coef[0], line.coef_, rtol=1e-9)
    assert_allclose(state.mixture.params.sd, np.std(GIVEN.y - line.predict(GIVEN.x)), rtol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["t", "negative-binomial", "gamma"])
def test_online_updates_approach_the_truth(name):
    gate = {"gate_intercept": [0, 0], "gate_coef": [[0], [0.3]]}
    params = truth(name).params
    params = params.replace(coef=params.coef + 0.2).as_dict()
    state = jm.Mixture.create(jm.Gated(truth(name).family), [0.5, 0.5], **params, **gate)
    for t in range(100):
        given = dataclasses.replace(rows(name, t), gate=np.cos(np.arange(N)))
        state = (
            jm.online_update(state, given, (t + 1) ** -0.6) if t else jm.online_init(state, given)
        )
    assert_allclose(state.mixture.params.coef, truth(name).params.coef, atol=0.07)
    assert_allclose(state.mixture.params.gate_coef, 0, atol=0.15)


SHARDED = """
import dataclasses, jax, numpy as np
jax.config.update("jax_enable_x64", True)
import jaxmix as jm
from tests.regression.models import rows, truth
given = jax.tree.map(lambda a: a[:250], rows("normal"))
given, family = dataclasses.replace(given, gate=given.x[:, 0]), jm.Gated(truth("normal").family)
sharded, weight = jm.shard_rows(given)
assert len(sharded.x.sharding.device_set) == 4
whole, fit = jm.fit(family, given, 2), jm.fit(family, sharded, 2, sample_weight=weight)
np.testing.assert_allclose(fit.log_likelihood, whole.log_likelihood, atol=1e-5)
means = jm.predict_mean(whole.mixture, sharded.x, gate=sharded.gate)
expected = jm.predict_mean(whole.mixture, given.x, gate=given.gate)
np.testing.assert_allclose(np.asarray(means)[:250], expected)
errors = jm.standard_errors(whole.mixture, sharded, sample_weight=weight)
np.testing.assert_allclose(errors.weights, jm.standard_errors(whole.mixture, given).weights)
"""


@pytest.mark.exhaustive
def test_shards_give_the_whole_fit():
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=4"
    root = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    done = subprocess.run(
        [sys.executable, "-c", SHARDED],
        env=os.environ | {"XLA_FLAGS": flags},
        cwd=root,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize(
    "model",
    [exhaustive(MixtureRegressor()), exhaustive(MixtureRegressor(n_components=2))],
    ids=repr,
)
@pytest.mark.timeout(900)
def test_the_regressor_passes_scikit_learns_checks(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # several checks fit degenerate data on purpose
        results = estimator_checks.check_estimator(model, on_fail=None)
        estimator_checks.check_dataframe_column_names_consistency("MixtureRegressor", model)
    unmet = {r["check_name"]: r["exception"] for r in results if r["status"] != "passed"}
    unmet.pop("check_array_api_input", None)  # it runs only if SciPy is in array API mode
    assert len(results) > 40 and not unmet


def test_the_regressor_leaves_out_a_redundant_column_and_is_scikit_learns_glm():
    given = rows("poisson")
    x = pd.DataFrame({"a": given.x[:, 0], "twice": 2 * given.x[:, 0], "b": given.x[:, 1]})
    with pytest.warns(jm.FitWarning, match=r"\['twice'\] of X"):
        model = MixtureRegressor(jm.Poisson()).fit(x, given.y)
    glm = PoissonRegressor(alpha=0, tol=1e-10).fit(given.x, given.y)
    assert_allclose(model.coef_[0], np.insert(glm.coef_, 1, 0), atol=1e-4)
    assert_allclose(model.predict(x), glm.predict(given.x), rtol=1e-4)
    with pytest.raises(TypeError, match="MixtureRegressor"):
        MixtureModel(LINES).fit(given)


@pytest.mark.exhaustive
def test_a_gated_regressor_follows_a_bend_that_one_line_cannot():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (N, 1))
    y = np.where(x[:, 0] + rng.logistic(0, 0.1, N) > 0, 2, -2) * x[:, 0] + rng.normal(0, 0.1, N)
    model = MixtureRegressor(jm.Gated(LINES), 2, random_state=0).fit(x, y)
    assert model.score(x, y) > 0.95 > 0.1 > LinearRegression().fit(x, y).score(x, y)
    assert model.responsibilities(x, y).shape == (N, 2)
    assert_allclose(model.bic(x, y) - model.aic(x, y), 8 * (np.log(N) - 2))
    assert numbers(model.mixture_).dtype == np.float64


def test_the_plot_draws_each_curve_over_its_rows():
    x = pd.DataFrame({"dose": np.linspace(0, 2, N), "age": np.arange(N) % 7})
    x = x.assign(square=x.dose**2)
    coef = [[0, 1, 1], [-1, 0, 0]]
    mixture = jm.Mixture.create(LINES, [0.5, 0.5], intercept=[9, 0], coef=coef, sd=[1, 1])
    y = pd.Series(np.where(np.arange(N) % 2, -x.dose, 9 + x.age + x.square), name="effect")
    ax = plot.regression(mixture, jm.Given(y, x), column="dose")
    first_rows, first, _, second = ax.get_lines()
    assert_allclose(first.get_ydata(), 9 + x.age.mean() + first.get_xdata() ** 2)
    assert_allclose(second.get_ydata(), -second.get_xdata(), atol=1e-12)
    assert_allclose(first_rows.get_xydata(), np.column_stack([x.dose, y])[::2])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("dose", "effect")
    plt.close("all")
