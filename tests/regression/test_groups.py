"""Groups of rows that come from one component."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, softmax

import jaxmix as jm
from tests.regression import models
from tests.tools import numbers

RNG = np.random.default_rng(0)
CODES = RNG.permutation(np.repeat(np.arange(40), RNG.integers(1, 8, 40)))
NAMES = np.array([f"subject {code:02}" for code in CODES])
Y = RNG.poisson(np.where(CODES % 3, 3, 6)).astype(float)
GIVEN = jm.Given(Y, groups=NAMES)
START = jm.Mixture.create(jm.Poisson(), [0.6, 0.4], rate=[2, 7])


def joint(weights, rates, frequency=1):
    each = stats.poisson.logpmf(Y[:, None], rates) * np.reshape(frequency, (-1, 1))
    return np.log(weights) + pd.DataFrame(each).groupby(NAMES).sum().to_numpy()


def test_a_group_has_one_density_and_its_rows_share_responsibilities():
    expected = joint([0.6, 0.4], [2, 7])
    assert_allclose(jm.log_prob(START, GIVEN), logsumexp(expected, 1), rtol=1e-12)
    assert_allclose(jm.responsibilities(START, GIVEN), softmax(expected, 1)[CODES], rtol=1e-9)
    assert np.array_equal(jm.predict(START, GIVEN), expected.argmax(1)[CODES])
    assert_allclose(jm.bic(START, GIVEN), 3 * np.log(40) - 2 * logsumexp(expected, 1).sum())


def test_long_numbers_stay_apart_in_float32():
    given = jm.Given(np.float32(Y), groups=10**17 + CODES)
    assert_allclose(jm.log_prob(START, given), logsumexp(joint([0.6, 0.4], [2, 7]), 1), rtol=1e-5)


def test_a_sample_weight_is_a_rows_frequency_in_its_group():
    weight = (np.arange(len(Y)) % 3) * (CODES != 5)
    spoilt = jm.Given(np.where(weight, Y, -np.inf), groups=NAMES)
    total = logsumexp(joint([0.6, 0.4], [2, 7], weight), 1).sum()
    assert_allclose(jm.log_likelihood(START, spoilt, sample_weight=weight), total, rtol=1e-12)
    traced = jax.jit(lambda rows, w: jm.log_likelihood(START, rows, sample_weight=w))
    assert_allclose(traced(spoilt, weight), total, rtol=1e-12)
    n = len(set(CODES[weight > 0]))
    assert_allclose(jm.bic(START, spoilt, sample_weight=weight), 3 * np.log(n) - 2 * total)


def test_one_labelled_row_labels_its_group():
    labels, expected = np.full(len(Y), -1), joint([0.6, 0.4], [2, 7])
    labels[np.flatnonzero(np.bincount(CODES).argmax() == CODES)[2]] = 1
    expected[np.bincount(CODES).argmax(), 0] = -np.inf
    assert_allclose(jm.log_likelihood(START, GIVEN, labels=labels), logsumexp(expected, 1).sum())


def test_a_step_averages_weights_over_groups_and_rates_over_rows():
    resp = softmax(joint([0.6, 0.4], [2, 7]), 1)
    new = jm.m_step(START, GIVEN, resp[CODES])
    assert_allclose(new.weights, resp.mean(0))
    assert_allclose(new.params.rate, Y @ resp[CODES] / resp[CODES].sum(0))


@pytest.mark.exhaustive
def test_standard_errors_and_the_bootstrap_take_groups_as_units():
    best, cov = models.maximum(
        lambda v: logsumexp(joint([v[0], 1 - v[0]], v[1:]), 1).sum(), [0.6, 3, 6]
    )
    mixture = jm.fit(jm.Poisson(), GIVEN, 2).mixture
    assert_allclose(numbers(mixture)[[0, 2, 3]], best, atol=1e-3)
    assert_allclose(
        numbers(jm.standard_errors(mixture, GIVEN))[[0, 2, 3]], np.sqrt(np.diag(cov)), 1e-3
    )
    # With one component, resampling rows would miss how far the groups' means differ.
    pooled = jm.fit(jm.Poisson(), GIVEN, 1).mixture
    clustered = np.sqrt((np.bincount(CODES, Y - Y.mean()) ** 2).sum()) / len(Y)
    assert clustered > 1.3 * stats.sem(Y)
    assert_allclose(
        jm.bootstrap(pooled, GIVEN, 250).standard_errors.params.rate, clustered, rtol=0.12
    )


@pytest.mark.exhaustive
def test_held_out_folds_are_whole_groups():
    choice = jm.select(jm.Poisson(), GIVEN, [1], "held_out", n_folds=40)
    each = [stats.poisson.logpmf(Y[g == CODES], Y[g != CODES].mean()).sum() for g in range(40)]
    assert_allclose(choice.table["held_out"], -2 * sum(each), rtol=1e-8)


@pytest.mark.exhaustive
def test_the_ratio_test_simulates_groups():
    test = jm.likelihood_ratio_test(jm.Poisson(), GIVEN, 1, 39)
    assert test.p_value == 1 / 40
    assert 0 < np.mean(test.replicates) < 2  # about half of them zero, and half a χ²


@pytest.mark.exhaustive
def test_few_groups_do_not_coarsen_the_floor():
    y = np.random.default_rng(1).normal(0, 0.1, 60)
    y[:2] = -3, 3  # each group's first row
    fit = jm.fit(jm.Normal(), jm.Given(y, groups=np.arange(60) % 2), 1)
    assert_allclose(fit.mixture.params.sd, y.std(), rtol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("family", "fields"),
    [
        (
            jm.MultivariateNormal(),
            {"y": np.where(RNG.random((len(Y), 2)) < 0.1, np.nan, RNG.normal(size=(len(Y), 2)))},
        ),
        (
            jm.Gated(jm.Regression(jm.Poisson(), shared=[0])),
            {"x": RNG.normal(size=len(Y)), "gate": np.cos(CODES)},
        ),
        (jm.Binomial(), {"trials": Y + np.arange(len(Y)) % 5}),
    ],
    ids=["missing", "experts", "trials"],
)
def test_update_maximises_q(family, fields):
    check = jm.check_m_step(family, dataclasses.replace(GIVEN, **fields), 2)
    assert check.ok, check


@pytest.mark.exhaustive
def test_a_prior_sees_every_member_and_leaves_a_gate_its_weights():
    fit = jm.fit(jm.WithPrior(jm.Normal()), GIVEN, 1)
    plain = jm.fit(jm.WithPrior(jm.Normal()), Y, 1)
    assert_allclose(numbers(fit.mixture), numbers(plain.mixture))
    assert_allclose(fit.log_posterior, plain.log_posterior)
    given = dataclasses.replace(GIVEN, gate=np.cos(CODES))
    mixture = jm.fit(jm.Gated(jm.WithPrior(jm.Poisson(), shape=30, rate=5)), given, 2).mixture
    resp = np.asarray(jm.responsibilities(mixture, given))
    assert_allclose(mixture.params.rate, (Y @ resp + 29) / (resp.sum(0) + 5), rtol=1e-4)
    with pytest.raises(ValueError, match="concentration must be 1"):
        jm.fit(jm.Gated(jm.WithPrior(jm.Poisson(), 3)), given, 2)


def test_draws_keep_a_group_in_one_component():
    groups = np.arange(3000) % 1000
    y, labels = map(np.asarray, jm.sample(jax.random.key(0), START, jm.Given(None, groups=groups)))
    assert np.ptp(labels.reshape(3, 1000), axis=0).max() == 0
    assert_allclose(
        [labels.mean(), y[labels == 0].mean(), y[labels == 1].mean()], [0.4, 2, 7], rtol=0.12
    )


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: jm.fit_stream(jm.Poisson(), lambda: [GIVEN], 2), "split across batches"),
        (lambda: jm.online_init(START, GIVEN), "split across batches"),
        (lambda: jm.shard_rows(GIVEN), "split across shards"),
        (lambda: jm.fit(jm.Poisson(), jm.Given(Y, groups=CODES[1:]), 2), "one length"),
        (lambda: jm.fit(jm.Poisson(), jm.Given([1, 2], groups=["a", None]), 1), "row 1 of groups"),
        (lambda: jm.fit(jm.Poisson(), jm.Given([1, 2], groups=[7, 7]), 2), r"fewer groups \(1\)"),
        (lambda: jm.fit(jm.Poisson(), jm.Given([1, 2, -1], groups=[7, 8, 7]), 1), "row 2 of y"),
        (
            lambda: jm.fit(
                jm.Poisson(), jm.Given([1, 2, 3], groups=[7, 8, 7]), 2, labels=[0, 1, 1]
            ),
            "rows 0 and 2 .* differ in labels",
        ),
        (
            lambda: jm.fit(
                jm.Gated(jm.Poisson()), jm.Given([1, 2, 3], gate=[0, 1, 2], groups=[7, 8, 7]), 2
            ),
            "rows 0 and 2 .* differ in gate",
        ),
        (
            lambda: jm.log_prob(
                START, jm.Given(np.ones(40_000), groups=np.minimum(np.arange(40_000), 20_000))
            ),
            "too unequal",
        ),
    ],
)
def test_bad_groups_are_refused(call, match):
    with pytest.raises(ValueError, match=match):
        call()


def test_traced_groups_are_refused():
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda groups: jm.log_prob(START, jm.Given(Y, groups=groups)))(CODES)
