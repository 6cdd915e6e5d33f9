"""`regression`."""

import dataclasses
from typing import Any

import numpy as np

from jaxmix.data.covariates import layout_of
from jaxmix.data.given import Given
from jaxmix.data.rows import named_after, read
from jaxmix.distribution.describe import column_index
from jaxmix.distribution.evaluate import predict
from jaxmix.distribution.responses import component_means
from jaxmix.em.result import Fit
from jaxmix.families.regression.adapters import fields_read
from jaxmix.families.regression.names import names_in
from jaxmix.mixture import Mixture
from jaxmix.plot import style
from jaxmix.plot.inputs import mixture_of

_POINTS = 200
_MOST_POWER = 6
_FOLLOWS = 1e-4  # of a column's sd: what may be left of it, for it to be a function of another


def regression(model: Mixture | Fit, rows: Given, *, column: Any = None, ax: Any = None) -> Any:
    """Draw the responses against a covariate, and each component's mean over them.

    Along the curves, a covariate that is a polynomial in the chosen one, such as its square,
    follows it. The others, and the offset, stay at their means. Successes are shown as proportions.

    Args:
        model: A mixture that has a `Regression`, or a fit.
        rows: The data. Each row has the colour of its likeliest component.
        column: The name of the covariate, or its position in `coef`. By default the first.
        ax: Where to draw.

    Example:
        >>> line = jm.Mixture.create(jm.Regression(jm.Poisson()), [1], intercept=[0], coef=[[1]])
        >>> regression(line, jm.Given([1, 2, 9], [0, 1, 2])).get_ylabel()
        'y'
    """
    mixture = mixture_of(model)
    if "x" not in fields_read(mixture.family) or not isinstance(rows, Given) or rows.x is None:
        raise TypeError("regression draws a mixture that has a Regression, over a jm.Given(y, x)")
    labels = np.asarray(predict(mixture, rows))
    single = dataclasses.replace(rows, groups=None)
    data = read(mixture.family, single, like=mixture, fitting=False)
    layout, block = layout_of(data.form), np.asarray(data.rows.x, float).T
    assert layout is not None
    mixture = mixture if mixture.columns else named_after(mixture, data)
    names = names_in(mixture)
    shown = tuple(names["x"].labels) if names["x"].named else ("x",) if layout.x == 1 else ()
    j = 0 if column is None else column_index(column, layout.x, shown)
    x = block[layout.span("x")]
    trials = layout.cell(block, "trials", 1)
    y = block[0] / np.where(trials > 0, trials, np.nan)

    grid = np.linspace(x[j].min(), x[j].max(), _POINTS)
    path = {"x": np.column_stack([_along(x[j], other, grid) for other in x])}
    for field in ("gate", "offset"):
        if len(cells := block[layout.span(field)]):
            path[field] = np.tile(cells.mean(1), (_POINTS, 1))
    means = np.asarray(component_means(mixture, Given(None, **path)))

    ax = style.axes(ax)
    for k in np.flatnonzero(mixture.weights).tolist():
        own, colour = labels == k, style.line(k)["color"]
        ax.plot(x[j, own], y[own], style.marker(k), color=colour, **style.dots(len(y)))
        ax.plot(grid, means[:, k], linewidth=1.8, zorder=3, label=f"component {k}", **style.line(k))
    response = names["y"].columns[0] if names["y"].named else "y"
    ax.set(
        xlabel=shown[j] if shown else f"column {j}", ylabel=response + " / trials" * layout.trials
    )
    style.legend(ax)
    return ax


def _along(chosen: np.ndarray, other: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Another covariate's values over a grid of the chosen one."""
    distinct = len(np.unique(chosen))
    # Through as many coefficients as there are values, any column would be a polynomial.
    for degree in range(1, min(max(distinct - 2, distinct > 1), _MOST_POWER) + 1):
        curve = np.polynomial.Chebyshev.fit(chosen, other, degree, full=True)[0]
        if np.std(other - curve(chosen)) <= _FOLLOWS * np.std(other):
            return curve(grid)
    return np.full_like(grid, other.mean())
