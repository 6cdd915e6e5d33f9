"""Reading a `Given`: names, text, missing responses, bad rows, and fits that cannot be trusted."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmix as jm
from tests.regression.models import N, rows, truth
from tests.tools import exhaustive

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"soil": RNG.choice(["clay", "loam", "sand"], N), "rain": RNG.normal(size=N)})
DESIGN = np.column_stack([FRAME.soil == "loam", FRAME.soil == "sand", FRAME.rain])
Y = 1 + DESIGN @ [2, -1, 0.5] + RNG.normal(0, 0.3, N)
LINES, LOGIT = jm.Regression(jm.Normal()), jm.Regression(jm.Bernoulli())
LINE = jm.Mixture.create(LINES, [1], intercept=[0], coef=[[0, 0, 0]], sd=[1])
LEAST_SQUARES = np.linalg.lstsq(np.column_stack([np.ones(N), DESIGN]), Y)[0]


@pytest.fixture(scope="module")
def fitted():
    return jm.fit(LINES, jm.Given(pd.Series(Y, name="crop"), FRAME), init=LINE).mixture


def test_text_becomes_indicators_under_their_names(fitted):
    assert_allclose([*fitted.params.intercept, *fitted.params.coef[0]], LEAST_SQUARES, rtol=1e-9)
    lines = [line.split() for line in repr(fitted).splitlines()[2:]]
    names = ["weight", "intercept", "coef[soil=loam]", "coef[soil=sand]", "coef[rain]", "sd"]
    assert [line[0] for line in lines] == names
    assert_allclose([float(line[1]) for line in lines[1:5]], LEAST_SQUARES, rtol=1e-5)


def test_new_rows_are_coded_as_the_fitted_ones_were(fitted, tmp_path):
    jm.save(tmp_path / "m.jaxmix", fitted)
    new = {"soil": ["sand", "sand"], "rain": [0.0, 2.0]}
    design = np.array([[0, 1, 0], [0, 1, 2]])
    for x in (pd.DataFrame(new), pl.DataFrame(new), design, [["sand", 0], ["sand", 2]]):
        found = jm.predict_mean(jm.load(tmp_path / "m.jaxmix"), x)
        assert_allclose(found, LEAST_SQUARES[0] + design @ LEAST_SQUARES[1:], rtol=1e-9)


@pytest.mark.parametrize(
    ("x", "error", "match"),
    [
        (FRAME.assign(soil="peat"), ValueError, "'soil' of x has the category 'peat'"),
        (FRAME[["rain", "soil"]], ValueError, "has the columns"),
        (FRAME.assign(soil=1), TypeError, "'soil' of x holds numbers"),
        (DESIGN[:, :1], ValueError, "takes 2 columns in x, not 1"),
        (
            FRAME.assign(soil=FRAME.soil.mask(FRAME.index == 4)),
            ValueError,
            "row 4 of column 'soil'",
        ),
    ],
)
def test_new_rows_must_have_the_fitted_columns(fitted, x, error, match):
    with pytest.raises(error, match=match):
        jm.predict_mean(fitted, x)


@pytest.mark.parametrize("shared", [exhaustive("soil"), exhaustive(0)])
def test_a_shared_column_of_text_shares_all_its_indicators(shared):
    y = Y + (np.arange(N) % 2) * (9 + FRAME.rain)
    family = jm.Regression(jm.Normal(), shared=[shared])
    mixture = jm.fit(family, jm.Given(y, FRAME), 2).mixture
    mixture.validate()
    assert mixture.family == family
    assert np.array_equal(*np.asarray(mixture.params.coef)[:, :2])
    assert_allclose(mixture.params.coef, [[2, -1, 0.5], [2, -1, 1.5]], atol=0.15)
    assert jm.n_parameters(mixture) == 1 + 2 + 2 + 2 + 2
    errors = jm.standard_errors(mixture, jm.Given(y, DESIGN))
    assert errors.ok and np.array_equal(*np.asarray(errors.params.coef)[:, :2])


@pytest.mark.exhaustive
def test_a_missing_response_says_nothing():
    y, seen = np.where(np.arange(N) % 4, Y, np.nan), np.arange(N) % 4 > 0
    expected = np.linalg.lstsq(np.column_stack([np.ones(N), DESIGN])[seen], Y[seen])[0][1:]
    traced = jax.jit(lambda y: jm.fit(LINES, jm.Given(jm.Missing(y), DESIGN), 1))
    for fit in (jm.fit(LINES, jm.Given(y, DESIGN), 1), traced(y)):
        assert_allclose(fit.mixture.params.coef[0], expected, rtol=1e-8)


@pytest.mark.exhaustive
def test_an_offset_alone_gives_rates():
    exposure = np.arange(1, N + 1) / 10
    y = np.random.default_rng(1).poisson(exposure * np.where(np.arange(N) % 2, 1, 30))
    family, given = jm.Regression(jm.Poisson()), jm.Given(y, offset=np.log(exposure))
    pooled, two = (jm.fit(family, given, k).mixture for k in (1, 2))
    assert_allclose(np.exp(pooled.params.intercept), y.sum() / exposure.sum(), rtol=1e-6)
    assert_allclose(np.exp(two.params.intercept), [1, 30], rtol=0.06)
    assert_allclose(jm.standard_errors(pooled, given).params.intercept, y.sum() ** -0.5, rtol=1e-4)
    assert jm.n_parameters(two) == 3 and jm.check_m_step(family, given, 2).ok


def test_binomial_takes_each_rows_trials():
    y, m = np.array([0, 3, 0, 7, 2]), np.array([4, 9, 0, 7, 30])
    mixture, given = (
        jm.Mixture.create(jm.Binomial(), [0.3, 0.7], p=[0.1, 0.6]),
        jm.Given(y, trials=m),
    )
    joint = [0.3, 0.7] * stats.binom.pmf(y[:, None], m[:, None], [0.1, 0.6])
    resp = joint / joint.sum(1, keepdims=True)
    assert_allclose(jm.log_prob(mixture, given), np.log(joint.sum(1)), atol=1e-12)
    assert_allclose(jm.em_step(mixture, given).params.p, y @ resp / (m @ resp))


def spoilt(array, index, value):
    array = np.array(array, float)
    array[index] = value
    return array


BINOMIAL, COUNTS = jm.Regression(jm.Binomial()), jm.Regression(jm.Poisson())
SHORT = [0.0, 1, 3]


@pytest.mark.parametrize(
    ("family", "given", "match"),
    [
        (LINES, jm.Given(Y, spoilt(DESIGN, (7, 2), np.nan)), "row 7 of column 2 of x is missing"),
        (
            LINES,
            jm.Given(Y, FRAME.assign(rain=spoilt(Y, 3, np.inf))),
            "row 3 of column 'rain' of x is inf",
        ),
        (LINES, jm.Given(Y, DESIGN, offset=spoilt(Y, 5, -np.inf)), "row 5 of offset is -inf"),
        (jm.Gated(jm.Normal()), jm.Given(Y, gate=spoilt(Y, 2, np.nan)), "row 2 of gate is missing"),
        (jm.Heterogeneous(jm.PointMass(0), COUNTS), jm.Given([1, 0], [1, np.nan]), "row 1 of x"),
        (LINES, jm.Given(Y[1:], DESIGN), r"y and x must have one length.*255.*256"),
        (LINES, jm.Given(DESIGN, Y), r"y has shape \(256, 3\)"),
        (
            BINOMIAL,
            jm.Given([1, 5, 1], SHORT, trials=[4, 4, 4]),
            r"row 1 has more successes \(5\) than trials \(4\)",
        ),
        (BINOMIAL, jm.Given([1, 1, 1], SHORT, trials=[4, 4, 2.5]), "row 2 of trials is 2.5"),
        (COUNTS, jm.Given([1, 1.5, 1], SHORT), "row 1 of y is 1.5.*whole"),
        (
            LINES,
            jm.Given(Y, FRAME.assign(mm=25.4 * FRAME.rain + 3)),
            "columns 'rain' and 'mm' of x are collinear",
        ),
        (
            LINES,
            jm.Given(Y, FRAME.assign(clay=FRAME.soil == "clay")),
            "'soil=loam', 'soil=sand' and 'clay'",
        ),
        (LINES, jm.Given(Y, np.column_stack([np.full(N, 0.1), Y])), "column 0 of x is constant"),
        (LINES, jm.Given(Y, FRAME.assign(soil="clay")), "'soil' of x is constant"),
        (
            jm.Gated(jm.Normal()),
            jm.Given(Y, gate=np.column_stack([Y, -Y])),
            "0 and 1 of gate are collinear",
        ),
        (jm.Regression(jm.Normal(), ["sun"]), jm.Given(Y, FRAME), "shared names 'sun'"),
        (jm.Regression(jm.Normal(), [2]), jm.Given(Y, FRAME), "column 2, but x has 2"),
    ],
)
def test_bad_rows_and_columns_are_named(family, given, match):
    with pytest.raises(ValueError, match=match):
        jm.fit(family, given, 2)


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: jm.fit(LINES, Y, 2), r"jm.Given\(y, x\)"),
        (lambda: jm.fit(jm.Binomial(), [1, 2], 1), r"jm.Given\(y, trials=...\)"),
        (lambda: jm.fit(jm.Normal(), jm.Given(Y, DESIGN), 2), "no use for x"),
        (lambda: jm.fit(LINES, jm.Given(Y, DESIGN, gate=Y), 2), "no use for gate"),
        (lambda: jm.fit(jm.Binomial(5), jm.Given([1], trials=[3]), 1), "no use for trials"),
        (lambda: jm.fit(jm.Independent(LINES), jm.Given(Y, DESIGN), 2), "not supported"),
        (lambda: jm.fit(LINES, jm.Given(jm.Intervals(Y, Y), DESIGN), 2), "cannot be Intervals"),
        (lambda: jm.Regression(jm.Weibull()), "takes a response of"),
        (lambda: jm.Regression(jm.Normal(), [0.5]), "by index or by name"),
        (lambda: jm.sample(jax.random.key(0), LINE, 5), "depend on covariates"),
        (lambda: jm.mean(LINE), "predict_mean"),
        (lambda: jm.predict_mean(LINE, FRAME.assign(sun=Y)), "holds text"),
    ],
)
def test_what_has_no_meaning_is_refused(call, match):
    with pytest.raises(TypeError, match=match):
        call()


X = rows("normal").x
RARE = np.column_stack([X[:, 0], np.arange(N) < 3])


@pytest.mark.parametrize("dtype", [np.float64, exhaustive(np.float32)])
@pytest.mark.parametrize(
    ("family", "y", "x"),
    [
        (LOGIT, X @ [1, 1] > 1, X),
        (LOGIT, (np.arange(N) % 2 == 0) | (np.arange(N) < 3), RARE),
        (LOGIT, np.zeros(N), X),
        exhaustive(COUNTS, (np.arange(N) % 5) * (np.arange(N) >= 3), RARE),
    ],
    ids=["complete", "one rare category", "no successes", "no counts in a category"],
)
def test_separation_is_flagged(family, y, x, dtype):
    start = jm.Mixture.create(family, [1], intercept=[0], coef=[[0, 0]])
    with pytest.warns(jm.FitWarning, match="separate its responses perfectly"):
        fit = jm.fit(family, jm.Given(y.astype(dtype), x.astype(dtype)), init=start)
    assert fit.status == jm.Status.COLLAPSED and fit.n_iter < 200


def test_a_steep_curve_with_some_overlap_is_not_separation():
    y = np.random.default_rng(0).random(N) < stats.logistic.cdf(15 * (X[:, 0] - 0.5))
    start = jm.Mixture.create(LOGIT, [1], intercept=[0], coef=[[0, 0]])
    assert jm.fit(LOGIT, jm.Given(y, X), init=start).status == jm.Status.CONVERGED


@pytest.mark.parametrize("few", [1, 3, 4])
def test_a_line_through_too_few_rows_is_flagged(few):
    given = rows("normal", labels=np.zeros(N, int))
    given.y[:few] = 50 + given.offset[:few] + 1e-3 * np.cos(np.arange(few))
    start = truth("normal")
    start = start.replace(params=start.params.replace(intercept=np.array([0.0, 50])))
    with pytest.warns(jm.FitWarning, match="Component 1 .* too few rows"):
        fit = jm.fit(start.family, given, init=start)
    assert fit.collapsed.tolist() == [False, True]


def test_gaps_in_a_steep_line_do_not_floor_its_sd():
    x = np.arange(10.0)
    y = np.round(10 * x + np.random.default_rng(0).normal(0, 0.7, 10))
    start = jm.Mixture.create(LINES, [1], intercept=[0], coef=[[0]], sd=[1])
    sd = jm.fit(LINES, jm.Given(y, x), init=start).mixture.params.sd
    assert_allclose(sd, np.std(y - np.polyval(np.polyfit(x, y, 1), x)), rtol=1e-9)


@pytest.mark.exhaustive
def test_a_bad_lane_disturbs_no_other():
    good, start = rows("poisson"), truth("poisson")
    bad = dataclasses.replace(good, x=spoilt(good.x, 5, np.nan))
    fits = jax.jit(jax.vmap(lambda given: jm.fit(start.family, given, init=start)))(
        jax.tree.map(lambda *a: np.stack(a), bad, good)
    )
    assert fits.status.tolist() == [jm.Status.INVALID_DATA, jm.Status.CONVERGED]
    assert_allclose(fits.log_likelihood[1], jm.fit(start.family, good, init=start).log_likelihood)
