"""What every family must do. The tests of one case share their compiled programs."""

import dataclasses
import functools
import re

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

import jaxmix as jm
from jaxmix.core.arrays import take
from tests.families.registry import CASES
from tests.tools import numbers

N = 1024
PASSES = 400


def over_cases(is_exhaustive):
    def marks(case):
        return [pytest.mark.xdist_group(case.name)] + [pytest.mark.exhaustive] * is_exhaustive(case)

    return pytest.mark.parametrize(
        "case", [pytest.param(c, id=c.name, marks=marks(c)) for c in CASES]
    )


each_case = over_cases(lambda case: False)
# Their batched fits are the slowest to compile. Their densities and updates are always checked.
SLOW = {"gamma", "negative-binomial", "von-mises", "uniform-noise", "EVE", "VEV", "multivariate-t"}
SLOW |= {"truncated-poisson", "independent-mixed"}
each_kind = over_cases(lambda case: case.variant or case.name in SLOW)


def usually(*names):
    """Every case, but only these outside the exhaustive suite."""
    assert set(names) <= {case.name for case in CASES}
    return over_cases(lambda case: case.name not in names)


def draw(case, seed=0):
    return np.asarray(jm.sample(jax.random.key(seed), getattr(case, "source", case.truth), N)[0])


def reference_log_prob(case, x):
    parts = [np.log(w) + case.reference(x, case.params, k) for k, w in enumerate(case.weights)]
    return logsumexp(parts, axis=0)


def fit(x, weight, start):
    return jm.fit(start.family, x, init=start, sample_weight=weight, max_iter=PASSES, history=True)


batched_fit = jax.jit(jax.vmap(fit, (0, 0, None)))


def two_fits(xs, start, weights=None):
    """The lanes of one batched program, which all of a case's tests share."""
    fits = batched_fit(np.stack(xs), np.stack(weights or [np.ones(N)] * 2), start)
    return [take(jax.device_get(fits), lane) for lane in range(2)]


def one_fit(x, start):
    return two_fits([x, x], start)[0]


@functools.cache
def checked(name):
    case = next(case for case in CASES if case.name == name)
    return jm.check_m_step(case.family, draw(case), case.k)


@each_case
def test_log_prob_matches_the_reference_row_by_row(case):
    x = draw(case)
    np.testing.assert_allclose(
        jm.log_prob(case.truth, x), reference_log_prob(case, x), rtol=1e-9, atol=1e-11
    )


@each_case
def test_update_maximises_q(case):
    assert checked(case.name).ok, checked(case.name)


@each_kind
def test_likelihood_never_falls(case):
    x = draw(case)
    result = one_fit(x, checked(case.name).update)
    recorded, weights, params = take(result.history, slice(result.n_iter + 1))
    passes = (take((weights, params), i) for i in range(min(len(recorded), 12)))
    path = [np.sum(np.asarray(jm.log_prob(jm.Mixture(case.family, *at), x))) for at in passes]
    np.testing.assert_allclose(recorded[: len(path)], path, rtol=1e-10)
    assert recorded[-1] > recorded[0]
    assert np.diff(recorded).min() > -1e-9


@each_kind
def test_known_parameters_are_recovered(case):
    x = draw(case)
    result = one_fit(x, case.truth)
    assert result.status == jm.Status.CONVERGED
    # Wilks: twice the gain over the truth is χ² on the free parameters, of which there are fewer.
    gain, p = result.log_likelihood - reference_log_prob(case, x).sum(), numbers(case.truth).size
    assert 0 <= 2 * gain < p + 5 * np.sqrt(2 * p)
    np.testing.assert_allclose(result.mixture.weights, case.weights, atol=0.1)


@each_kind
def test_weights_are_repeated_rows_and_zero_is_no_row(case):
    x = draw(case)
    weight = np.tile([0.0, 1, 3, 0], N // 4)
    spoilt = x.copy()
    spoilt[0], spoilt[3], spoilt[4] = np.nan, np.inf, -1e300
    copies = np.repeat(x, weight.astype(int), axis=0)
    weighted, repeated = two_fits([spoilt, copies], case.truth, [weight, np.ones(N)])
    np.testing.assert_allclose(weighted.log_likelihood, repeated.log_likelihood, rtol=1e-9)
    np.testing.assert_allclose(
        numbers(weighted.mixture), numbers(repeated.mixture), rtol=1e-3, atol=1e-6
    )


@each_kind
def test_a_bad_lane_disturbs_no_other(case):
    x, spoilt = draw(case, 1), draw(case, 2).copy()
    spoilt[5] = np.inf
    bad, good = two_fits([spoilt, x], case.truth)
    assert (bad.status, good.status) == (jm.Status.INVALID_DATA, jm.Status.CONVERGED)
    np.testing.assert_array_equal(numbers(good.mixture), numbers(one_fit(x, case.truth).mixture))


@usually("full", "poisson")
def test_vmap_matches_a_loop(case):
    xs = [draw(case, 1), draw(case, 2)]
    for x, lane in zip(xs, two_fits(xs, case.truth), strict=True):
        alone = fit(x, np.ones(N), case.truth)
        np.testing.assert_allclose(numbers(lane.mixture), numbers(alone.mixture), 1e-6, 1e-9)


def default_fit(case):
    return jax.jit(lambda x: jm.fit(case.family, x, case.k))


@usually("normal", "poisson", "full", "diag", "EVE", "gamma", "independent-mixed")
def test_default_fit_lowers_for_accelerators(case):
    rows = jax.ShapeDtypeStruct(draw(case).shape, np.float32)
    # A caller's own fixed values come back as they were given, so the family is left out.
    estimates = jax.jit(lambda x: dataclasses.replace(default_fit(case)(x).mixture, family=None))
    module = jax.export.export(estimates, platforms=["cuda", "tpu"])(rows).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert "callback" not in module
    assert not re.search(r"xf64>", module)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.exhaustive
@each_case
def test_default_fit_in_float32_reaches_the_optimum_near_the_truth(case):
    x = draw(case)
    result = default_fit(case)(x.astype(np.float32))
    assert result.status == jm.Status.CONVERGED
    assert result.log_likelihood.dtype == np.float32
    assert result.log_likelihood > one_fit(x, case.truth).log_likelihood - 0.02
