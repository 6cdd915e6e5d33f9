"""The floor that a dataset sets."""

import jax
import numpy as np
import pytest
from scipy import linalg as scipy_linalg

import jaxmix as jm
from jaxmix.data.resolution import add_to_profile, floor_from, floor_of
from jaxmix.data.table import Rows
from jaxmix.numerics import linalg

RNG = np.random.default_rng(0)
FULL = jm.MultivariateNormal()
STEPS = np.array([0.01, 5, 1])
GRID = (RNG.normal(0, [30, 100, 8], (9000, 3)) / STEPS).round() * STEPS
TABLE = np.c_[GRID, np.full(9000, 3), GRID @ [1, 0, -2]]


def rows(x):
    return Rows(x, np.ones(len(x), x.dtype))


def floor(x, family=FULL):
    return floor_of(family, rows(x), None)


def test_the_floor_is_the_variance_of_rounding_in_the_datas_units():
    for scale in (1, 1e-6, 3e5):
        np.testing.assert_allclose(
            floor(GRID * scale).least / scale**2,
            np.diag(STEPS**2 / (2 * np.pi)),
            rtol=1e-6,
            atol=1e-12,
        )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_it_is_the_same_eager_traced_and_in_batches(dtype):
    x, profile = TABLE.astype(dtype), None
    for batch in np.array_split(x[::-1], 11):
        profile = add_to_profile(profile, FULL, rows(batch))
    eager = floor(x)
    assert (eager.extra > 0).tolist() == [False, False, False, True, True]
    assert eager.involved.tolist() == [True, False, True, True, True]
    for other in (jax.jit(floor)(x), floor_from(FULL, profile, rows(x[:500]))):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-4, 1e-6), other, eager)


def test_a_wild_row_neither_raises_it_nor_fakes_a_relation():
    spoilt = floor(np.r_[np.full((1, 3), 1e12), GRID].astype(np.float32))
    np.testing.assert_allclose(np.diag(spoilt.least), STEPS**2 / (2 * np.pi), rtol=0.01)
    assert not spoilt.involved.any()


def test_values_that_differ_only_by_arithmetic_are_one_value():
    tenths = RNG.integers(1, 30, (2, 500)) / 10
    assert len(np.unique(tenths.sum(0))) > 59
    assert floor(tenths.sum(0), jm.Normal()).step == pytest.approx(0.1)


def test_a_shortfall_lifts_each_generalised_eigenvalue_to_one():
    a, b = RNG.normal(size=(2, 5, 7))
    cov, least = a[:, :3] @ a[:, :3].T, b @ b.T / 9
    values, vectors = scipy_linalg.eigh(cov, least)
    expected = least @ vectors @ np.diag(np.maximum(values, 1)) @ vectors.T @ least
    for shortfall in (linalg.shortfall, jax.jit(linalg.shortfall)):
        np.testing.assert_allclose(cov + shortfall(cov, least), expected, atol=1e-7)


@pytest.mark.parametrize("strays", [[14.87], [10.5], [10.1, 19.9]])
def test_stray_values_do_not_hide_a_grid(strays):
    x = np.r_[np.arange(7, 24), strays]
    assert floor(x, jm.Normal()).step == jax.jit(floor, static_argnums=1)(x, jm.Normal()).step == 1


def test_a_finer_grid_in_one_part_is_not_taken_for_strays():
    x = np.r_[1.1, 1.2, 1.3, np.arange(10, 40)]
    assert floor(x, jm.Normal()).step == pytest.approx(0.1)


def test_a_missing_cell_does_not_hide_a_total():
    x = TABLE[:300].copy()
    x[5, 0] = np.nan
    assert floor(x).involved.tolist() == [True, False, True, True, True]
