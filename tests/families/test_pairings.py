"""The manual's table of which families work with which kinds of data."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import jaxmix as jm
from jaxmix.data.rows import read

PAGE = (Path(__file__).parents[2] / "docs" / "families.md").read_text("utf-8")
TABLE = PAGE.split("## What works with what")[1].split("\n## ")[0]
HEADER, _, *LINES = (line.split("|")[1:-1] for line in TABLE.splitlines() if line.startswith("|"))
CELLS = {
    (name, heading.strip(" `").split("`")[0]): cell.strip() == "yes"
    for names, *cells in LINES
    for name in re.findall(r"`(\w+)`", names)
    for heading, cell in zip(HEADER[1:], cells, strict=True)
}

RNG, N = np.random.default_rng(0), 48
SHARES, COUNTS = RNG.beta(3, 3, N), RNG.integers(1, 4, N).astype(float)
POINTS, BITS = RNG.normal(size=(N, 4)) + RNG.normal(size=(N, 1)), RNG.integers(2, size=(N, 4)) * 1.0
SPECIAL = {
    "LowRankNormal": (jm.LowRankNormal(1), POINTS),
    "VonMisesFisher": (jm.VonMisesFisher(), POINTS / np.linalg.norm(POINTS, axis=1)[:, None]),
    "Multinomial": (jm.Multinomial(), BITS),
    "Bernoulli": (jm.Bernoulli(), BITS[:, 0]),
    "Binomial": (jm.Binomial(4), COUNTS),
    "Categorical": (jm.Categorical(3), COUNTS - 1),
}
PAIRINGS = {
    "Missing cells": lambda f, x: (f, np.where(np.arange(x.size).reshape(x.shape), x, np.nan)),
    "Intervals": lambda f, x: (f, jm.Intervals((x.T - np.arange(N) % 2).T, x, np.full(N, -1.0))),
    "Truncated": lambda f, x: (jm.Truncated(f, 0, 3), x),
    "Noisy": lambda f, x: (f, jm.Noisy(x, SHARES / 1000)),
    "Regression": lambda f, x: (jm.Regression(f), jm.Given(x, POINTS[:, 0])),
    "WithPrior": lambda f, x: (jm.WithPrior(f), x),
    "WithNoise": lambda f, x: (jm.WithNoise(f), x),
    "groups": lambda f, x: (
        jm.Gated(f),
        jm.Given(x, gate=np.arange(N) // 8, groups=np.arange(N) // 2),
    ),
}
NAMES = sorted({name for name, _ in CELLS})


def paired(name, pairing):
    if name in SPECIAL:
        return PAIRINGS[pairing](*SPECIAL[name])
    family = getattr(jm, name)()
    x = POINTS if family.row_ndim else COUNTS if family.discrete else SHARES
    return PAIRINGS[pairing](family, x)


def test_the_table_lists_every_distribution():
    families = {name for name in jm.__all__ if isinstance(getattr(jm, name), type)}
    families = {name for name in families if issubclass(getattr(jm, name), jm.Family)}
    others = "Family Fixed Gated Heterogeneous Independent PointMass Regression Truncated Uniform"
    assert families - set(NAMES) == {*others.split(), "WithNoise", "WithPrior"}


@pytest.mark.parametrize("name", NAMES)
def test_each_pairing_is_taken_or_refused_as_the_table_says(name):
    for pairing in PAIRINGS:
        if CELLS.get((name, pairing), True):
            assert len(read(*paired(name, pairing)).rows.weight) in (N, N // 2)
        else:
            with pytest.raises((TypeError, ValueError)):
                read(*paired(name, pairing))


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", NAMES)
def test_each_pairing_that_is_taken_fits(name):
    for pairing in (own for own in PAIRINGS if CELLS.get((name, own), True)):
        family, x = paired(name, pairing)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jm.FitWarning)
            fit = jm.fit(family, x, 2, n_init=1, max_iter=3)
        assert float(fit.log_likelihood) == pytest.approx(float(jm.log_likelihood(fit.mixture, x)))
