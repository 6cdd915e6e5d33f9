"""`clusters`."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmix.distribution.describe import column_index
from jaxmix.distribution.evaluate import predict
from jaxmix.em.result import Fit
from jaxmix.families.base import UndefinedError
from jaxmix.mixture import Mixture
from jaxmix.plot import style
from jaxmix.plot.inputs import column_names, mixture_of, observed

_MOST_COLUMNS = 8
_RADIUS = np.sqrt(-2 * np.log(0.05))  # in sds; it holds 95% of a bivariate normal


def clusters(
    model: Mixture | Fit,
    x: Any = None,
    *,
    columns: Sequence[int | str] | None = None,
    ax: Any = None,
) -> Any:
    """Draw the rows in the colour of their component, and each component's mean and ellipse.

    An ellipse comes from a component's covariance, and holds 95% of it if it is normal. A component
    with no finite covariance has none.

    Args:
        model: A mixture of vectors, or a fit.
        x: The rows (n, d). Every column counts towards a row's colour, whether it is shown or not.
        columns: The names or indices of two to eight columns to show. By default all.
        ax: Where to draw: for c > 2 columns, an array (c - 1, c - 1) of axes.

    Returns:
        The axes. For c > 2 columns it is that array, with a pair in each of its lower triangle.

    Example:
        >>> family = jm.MultivariateNormal("diag")
        >>> mixture = jm.Mixture.create(family, [1], mean=[[0, 1, 2]], cov=[[1, 1, 4]])
        >>> clusters(mixture).shape
        (2, 2)
    """
    mixture, points = mixture_of(model), []
    if x is not None:
        mixture, rows, _ = observed(mixture, x, None)
        labels = np.asarray(predict(mixture, x))
        points = [rows[labels == k] for k in range(len(mixture.weights))]
    names = column_names(mixture)
    d = len(names)
    shown = range(d) if columns is None else [column_index(c, d, names) for c in columns]
    grid, moments = _grid(ax, len(shown)), _moments(mixture)
    for i, j in itertools.product(range(len(grid)), repeat=2):
        if j > i:
            grid[i, j].set_axis_off()
            continue
        pair = [shown[j], shown[i + 1]]
        _draw_pair(grid[i, j], [own[:, pair] for own in points], moments, pair)
        grid[i, j].set_xlabel(names[pair[0]] if i == len(grid) - 1 else "")
        grid[i, j].set_ylabel(names[pair[1]] if j == 0 else "")
    if len(grid) == 1:
        style.legend(grid[0, 0])
        return grid[0, 0]
    style.legend(grid[0, -1], grid[0, 0], loc="center")
    return grid


def _grid(ax: Any, c: int) -> np.ndarray:
    if c < 2:
        raise ValueError("clusters needs two columns or more: use density for one")
    if c > _MOST_COLUMNS:
        raise ValueError(f"{c} columns are too many: choose up to {_MOST_COLUMNS} with columns=")
    if ax is None:
        size = (6, 4.5) if c == 2 else (2.4 * (c - 1) + 0.5,) * 2
        return style.new_axes(c - 1, size, sharex="col", sharey="row")
    if np.atleast_2d(ax).shape != (c - 1, c - 1):
        raise ValueError(f"{c} columns need ax of shape {(c - 1, c - 1)}: pass that, or columns=")
    return np.atleast_2d(ax)


def _moments(mixture: Mixture) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """The mean and covariance of each component that takes part."""
    try:
        means, covs = map(np.asarray, mixture.family.moments(mixture.params))
    except UndefinedError:
        return {}
    return {int(k): (means[k], covs[k]) for k in np.flatnonzero(mixture.weights)}


def _draw_pair(ax: Axes, points: list[np.ndarray], moments: dict, pair: list[int]) -> None:
    look = style.dots(sum(map(len, points)))
    for k, own in enumerate(points):
        colour = style.line(k)["color"]
        label = None if moments or not len(own) else f"component {k}"
        ax.plot(*own.T, style.marker(k), color=colour, label=label, **look)
    for k, (mean, cov) in moments.items():
        mean, cov = mean[pair], cov[np.ix_(pair, pair)]
        outline = _ellipse(mean, cov) if np.isfinite(cov).all() else np.empty((2, 0))
        ax.plot(*outline, linewidth=1.6, label=f"component {k}", **style.line(k))
        ax.plot(*mean, "+", color=style.INK, markersize=9, zorder=3)


def _ellipse(mean: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Points (2, m) on the outline. Going by the correlation keeps the units out of it."""
    sd, angle = np.sqrt(np.diag(cov)), np.linspace(0, 2 * np.pi, 121)
    phase = np.arccos(np.clip(cov[0, 1] / (sd.prod() or 1), -1, 1))
    return mean[:, None] + _RADIUS * sd[:, None] * np.cos([angle, angle + phase])
