import importlib
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxmix as jm
from jaxmix import plot
from jaxmix.inference.selection import Selection, Table

NORMALS = jm.Mixture.create(jm.Normal(), [0.3, 0.7], mean=[-2, 3], sd=[1, 2])
COUNTS = jm.Mixture.create(jm.Poisson(), [0.4, 0.6], rate=[1, 6])
COV = np.array([[1, 0.6, 0], [0.6, 2, -0.5], [0, -0.5, 3]])
VECTORS = jm.Mixture.create(
    jm.MultivariateNormal(), [0.5, 0.5], mean=[[0, 0, 0], [9, 9, 9]], cov=[COV, COV / 2]
)
FRAME = pd.DataFrame([[0, 1, -1], [9, 8, 9], [1, 0, 2], [8, 9, 10]], columns=["a", "b", "c"])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def curve(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_data()


def histogram(ax):
    heights, edges, _ = ax.patches[0].get_data()
    return heights * np.diff(edges)


def test_density_draws_weighted_components_their_sum_and_the_weighted_rows():
    ax = plt.subplots()[1]
    x, weight = [-3, 0.5, 6, np.nan, 1e9], [1, 2, 5, 4, 0]
    assert plot.density(NORMALS, x, sample_weight=weight, bins=3, ax=ax) is ax
    grid, total = curve(ax, "mixture")
    parts = [0.3 * stats.norm.pdf(grid, -2, 1), 0.7 * stats.norm.pdf(grid, 3, 2)]
    assert_allclose([curve(ax, f"component {k}")[1] for k in range(2)], parts)
    assert_allclose(total, sum(parts))
    assert_allclose(histogram(ax), [1 / 8, 2 / 8, 5 / 8])
    assert grid[0] < -3 and 6 < grid[-1] < 7


def test_without_rows_the_range_covers_the_mixture():
    grid, total = curve(plot.density(NORMALS), "mixture")
    assert np.trapezoid(total, grid) == pytest.approx(1, abs=0.005)


def test_a_pole_does_not_flatten_the_picture():
    mixture = jm.Mixture.create(jm.Gamma(), [1], shape=[0.3], rate=[1])
    ax = plot.density(mixture, [1e-9, 0.1, 0.5, 2], bins=2)
    assert ax.get_ylim()[1] < 3 < curve(ax, "mixture")[1].max()


def test_text_categories_label_the_axis():
    mixture = jm.Mixture.create(jm.Categorical(2), [1], probs=[[0.2, 0.8]])
    ax = plot.density(mixture, pd.Series(["yes", "no"], dtype="category"))
    assert [label.get_text() for label in ax.get_xticklabels()] == ["no", "yes"]


def test_counts_are_drawn_as_frequencies_and_masses():
    ax = plot.density(COUNTS, [0, 2, 2, 9])
    grid, total = curve(ax, "mixture")
    assert_array_equal(grid, np.arange(10))
    assert_allclose(total, 0.4 * stats.poisson.pmf(grid, 1) + 0.6 * stats.poisson.pmf(grid, 6))
    assert [bar.get_height() for bar in ax.patches] == [0.25, 0.5, 0.25]


@pytest.mark.parametrize("bins", [None, 4])
def test_bins_of_counts_hold_whole_numbers_and_every_row(bins):
    ax = plot.density(COUNTS, [0, 2, 2, 399], bins=bins)
    assert histogram(ax).sum() == pytest.approx(1)
    assert_array_equal(ax.patches[0].get_data().edges % 1, 0.5)


def test_a_point_mass_is_kept_out_of_the_density():
    family = jm.Heterogeneous(jm.PointMass(0), jm.Normal())
    mixture = jm.Mixture.create(family, [0.6, 0.4], params=[{}, {"mean": [1], "sd": [1]}])
    ax = plot.density(mixture, [0, 0, 0, -1, 2.5])
    grid, total = curve(ax, "mixture")
    assert_allclose(total, 0.4 * stats.norm.pdf(grid, 1))
    assert histogram(ax).sum() == pytest.approx(0.4)
    assert_allclose(curve(ax.figure.axes[1], "component 0 (mass)"), [[0], [0.6]])


def test_a_named_column_is_drawn_by_its_marginal():
    ax = plot.density(VECTORS, FRAME, column="b")
    grid, part = curve(ax, "component 0")
    assert_allclose(part, 0.5 * stats.norm.pdf(grid, 0, np.sqrt(2)))
    assert ax.get_xlabel() == "b"


def test_clusters_colours_rows_and_outlines_95_percent():
    ax = plot.clusters(VECTORS, FRAME, columns=["c", "b"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("c", "b")
    assert_array_equal(ax.lines[1].get_xydata(), [[9, 8], [10, 9]])
    outline = np.array(curve(ax, "component 0"))
    distances = (outline * np.linalg.solve(COV[np.ix_([2, 1], [2, 1])], outline)).sum(0)
    assert_allclose(distances, stats.chi2.ppf(0.95, 2))


def test_clusters_draws_every_pair():
    grid = plot.clusters(VECTORS, FRAME)
    assert [ax.get_xlabel() for ax in grid[-1]] == ["a", "b"]
    assert [ax.get_ylabel() for ax in grid[:, 0]] == ["b", "c"]
    assert_array_equal(grid[1, 0].lines[0].get_xydata(), [[0, -1], [1, 2]])
    grid[0, 0].figure.canvas.draw()


def test_history_follows_each_component_from_its_start():
    fit = jm.fit(jm.Poisson(), [0, 1, 1, 7, 9, 12], init=COUNTS, history=True)
    rate = curve(plot.history(fit, "rate"), "component 1")[1]
    assert (rate[0], rate[-1], len(rate)) == (6, fit.mixture.params.rate[1], fit.n_iter + 1)
    assert plot.history(fit).lines[0].get_ydata()[-1] == fit.log_likelihood
    with pytest.raises(ValueError, match="'rate'"):
        plot.history(fit, "mean")
    with pytest.raises(ValueError, match="history=True"):
        plot.history(fit.replace(history=None))


def test_selection_has_a_line_for_each_family_and_rings_the_best():
    table = Table(family=["EEE"] * 3 + ["VVV"], k=[2, 1, 3, 1], bic=[10, 30, np.nan, 20])
    ax = plot.selection(Selection(None, table, "bic"))
    assert_array_equal(curve(ax, "EEE"), [[1, 2, 3], [30, 10, np.nan]])
    assert_array_equal(curve(ax, "VVV"), [[1], [20]])
    assert_array_equal(ax.lines[-1].get_xydata(), [[2, 10]])


def test_quantiles_pairs_sorted_rows_with_the_mixtures_levels():
    ax = plot.quantiles(NORMALS, [4, -1, 2], sample_weight=[1, 2, 1])
    expected, seen = ax.lines[-1].get_data()
    assert_array_equal(seen, [-1, -1, 2, 4])
    levels = 0.3 * stats.norm.cdf(expected, -2, 1) + 0.7 * stats.norm.cdf(expected, 3, 2)
    assert_allclose(levels, np.array([1, 3, 5, 7]) / 8)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: plot.density(VECTORS), "choose one with column="),
        (lambda: plot.density(VECTORS, FRAME, column="z"), "no column 'z'"),
        (lambda: plot.density(NORMALS, [np.nan]), "no value to draw"),
        (lambda: plot.density(NORMALS, jm.Intervals([0], [1])), "Intervals"),
        (lambda: plot.clusters(NORMALS), "use density"),
        (lambda: plot.clusters(VECTORS, ax=plt.gca()), r"ax of shape \(2, 2\)"),
        (lambda: plot.history(NORMALS), "needs a Fit"),
        (lambda: plot.selection(NORMALS), "result of jm.select"),
    ],
)
def test_what_cannot_be_drawn_is_refused(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


@pytest.mark.parametrize(("extra", "module"), [("plot", "matplotlib"), ("sklearn", "sklearn")])
def test_a_missing_extra_is_named(extra, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, f"jaxmix.{extra}", raising=False)
    with pytest.raises(ImportError, match=rf"jaxmix\[{extra}\]"):
        importlib.import_module(f"jaxmix.{extra}")
