"""A family's open settings come from all the rows, by whichever way they are fitted."""

from typing import Any

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmix as jm
from jaxmix.data.outline import outline_of, settled
from jaxmix.data.rows import read
from jaxmix.families.wrapper import Wrapper
from tests.tools import exhaustive


class Noting(Wrapper):
    """Keeps what it is told."""

    rows: Any = None
    k: Any = None

    children = ("family", "rows", "k")
    awaits_rows = property(lambda self: self.rows is None)

    def fitted_to(self, rows, k):
        return Noting(self.family, rows, np.asarray(k))


X = np.random.default_rng(0).poisson(4, 60).astype(float)
WEIGHT = np.arange(60.0) % 3


def assert_outlines(rows, x):
    expected = len(x), x.min(), x.max(), x.mean(), x.var() * len(x)
    assert_allclose(np.ravel(rows), expected, rtol=1e-12)


WAYS = {
    "fit": lambda f: jm.fit(f, X, 1, sample_weight=WEIGHT).mixture,
    "jit": lambda f: jax.jit(lambda x: jm.fit(f, x, 1, sample_weight=WEIGHT))(X).mixture,
    "select": lambda f: jm.select(f, X, [1], sample_weight=WEIGHT).best.mixture,
    "stream": lambda f: (
        jm.fit_stream(f, lambda: [(X[:7], WEIGHT[:7]), (X[7:], WEIGHT[7:])], 1).mixture
    ),
    "check": lambda f: jm.check_m_step(f, X, 1, sample_weight=WEIGHT).update,
}


@pytest.mark.parametrize("way", ["fit", "select", "stream", exhaustive("jit"), exhaustive("check")])
def test_the_fitted_family_has_seen_every_row(way):
    family = WAYS[way](Noting(jm.Poisson())).family
    assert_outlines(family.rows, np.repeat(X, WEIGHT.astype(int)))
    assert family.k == 1


def test_each_of_many_datasets_gives_its_own():
    rows = jm.fit_many(Noting(jm.Poisson()), [X[:20], X[20:]], 1).mixture.family.rows
    assert_outlines([a[0] for a in rows], X[:20])
    assert_outlines([a[1] for a in rows], X[20:])


def test_combinators_stay_around_their_parts():
    x = np.stack([X, X**2], 1)
    family = jm.Independent(jm.Normal(), jm.Fixed(Noting(jm.Normal()), sd=1))
    second = settled(family, read(family, x), 3)[0].families[1]
    assert isinstance(second, jm.Fixed)
    assert second.family.k == 3
    assert_outlines(second.family.rows, X**2)
    family = jm.Heterogeneous(jm.PointMass(0), Noting(jm.Poisson()))
    assert_outlines(settled(family, read(family, X), 2)[0].families[1].rows, X)
    with pytest.raises(TypeError, match="once for each"):
        jm.fit(jm.Independent(Noting(jm.Normal())), x, 2)


def test_missing_cells_and_infinite_bounds_are_left_out():
    x = np.array([[1, 2], [3, np.nan], [5, 8]])
    rows = outline_of(read(Noting(jm.MultivariateNormal()), jm.Missing(x[::2])))
    assert_allclose(rows.scatter, [[8, 12], [12, 18]])
    rows = outline_of(read(jm.Independent(Noting(jm.Normal()), jm.Normal()), x))
    assert_allclose(rows, [[3, 2], [1, 2], [5, 8], [3, 5], [8, 18]])
    bounds = jm.Intervals([-np.inf, 1, 6, -np.inf], [0, 5, np.inf, np.inf])
    assert_allclose(np.ravel(outline_of(read(Noting(jm.Normal()), bounds))), [3, 0, 6, 3, 18])
