"""`density`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxmix.data.column_families import categoricals, outcomes
from jaxmix.data.rows import read_for
from jaxmix.distribution.density import block_joint, each_row
from jaxmix.distribution.describe import quantile
from jaxmix.em.result import Fit
from jaxmix.families.abilities import checking
from jaxmix.families.base import UndefinedError
from jaxmix.mixture import Mixture
from jaxmix.plot import style
from jaxmix.plot.inputs import Column, one_column

_LEVELS = np.linspace(0.002, 0.998, 256)
_EVEN_POINTS = 512
_MOST_BARS = 100


def density(
    model: Mixture | Fit,
    x: Any = None,
    *,
    sample_weight: Any = None,
    column: int | str | None = None,
    bins: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each weighted component and their sum, over the data's histogram or frequencies.

    Where a mixture has both point masses and a density, the masses are stems with their own scale.

    Args:
        model: A mixture or a fit.
        x: The rows. Without them the range comes from the mixture's quantiles.
        sample_weight: Their frequencies (n,).
        column: For vectors, the name or index of the column whose marginal to draw.
        bins: The histogram's number of bins, or their edges.
        ax: Where to draw.

    Example:
        >>> mixture = jm.Mixture.create(jm.Poisson(), [0.5, 0.5], rate=[1, 6])
        >>> density(mixture, [0, 1, 1, 5, 8]).get_ylabel()
        'probability'
    """
    data = one_column(model, x, sample_weight, column)
    landmarks = _landmarks(data)
    ax = style.axes(ax)
    ax.set_xlabel(data.name)
    if data.mixture.family.discrete:
        _draw_masses(ax, data, landmarks, bins)
    else:
        _draw_density(ax, data, landmarks, bins)
    return ax


def _landmarks(data: Column) -> np.ndarray:
    """Sorted points that span the picture, and crowd where a narrow component needs them."""
    if len(data.x):
        levels = np.r_[0, _LEVELS, 1]
        return np.quantile(data.x, levels, weights=data.share, method="inverted_cdf")
    try:
        return np.asarray(quantile(data.mixture, _LEVELS))
    except UndefinedError as error:
        raise ValueError(f"pass x to give the plot a range, since {error}") from error


def _draw_masses(ax: Axes, data: Column, landmarks: np.ndarray, bins: Any) -> None:
    low, high = np.floor(landmarks[0]), np.ceil(landmarks[-1])
    few = high - low <= _MOST_BARS
    grid = np.union1d(np.linspace(low, high, _EVEN_POINTS).round(), landmarks)
    if categoricals(data.mixture.family) and (taken := outcomes(data.mixture.family, 0)):
        grid, few = np.array(taken, np.float64), True
    if len(data.x) and few and bins is None:
        values, index = np.unique(data.x, return_inverse=True)
        ax.bar(values, np.bincount(index, data.share), color=style.DATA, label="data")
    elif len(data.x):
        width = np.ceil((high - low + 1) / (_bin_count(data) if bins is None else np.max(bins)))
        edges = bins if np.ndim(bins) else np.arange(low - 0.5, high + width, width)
        _histogram(ax, data.x, data.share, edges)
    dots = {"marker": "o", "markersize": 3} if few else {}
    _curves(ax, data.mixture, grid, _parts(data.mixture, grid), **dots)
    ax.set_ylabel("probability")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if names := (data.mixture.categories or [None])[0]:
        ax.set_xticks(range(len(names)), names)
    elif any(part.values for part in categoricals(data.mixture.family)):
        ax.set_xticks(grid)
    style.legend(ax)


def _draw_density(ax: Axes, data: Column, landmarks: np.ndarray, bins: Any) -> None:
    mixture, margin = data.mixture, 0.05 * (np.ptp(landmarks) or 1)
    even = np.linspace(landmarks[0] - margin, landmarks[-1] + margin, _EVEN_POINTS)
    grid = np.union1d(even, landmarks)
    atoms = np.union1d(grid[_on_atom(mixture, grid)], data.x[_on_atom(mixture, data.x)])
    grid, spread = np.setdiff1d(grid, atoms), ~np.isin(data.x, atoms)
    parts = _parts(mixture, grid)
    top = parts.sum(1).max()  # capped below, so that a pole or a spike does not flatten the rest
    if spread.any():
        bins = _bin_count(data) if bins is None else bins
        tallest = _histogram(ax, data.x[spread], data.share[spread], bins)
        top = np.clip(top, tallest, 3 * tallest)
    else:
        top = min(top, 3 * np.histogram(landmarks, 30, density=True)[0].max())
    _curves(ax, mixture, grid, parts)
    ax.set(ylabel="density", ylim=(0, 1.08 * top if 0 < top < np.inf else None))
    style.legend(ax, *([_draw_atoms(ax.twinx(), data, atoms)] if len(atoms) else []))


def _draw_atoms(ax: Any, data: Column, atoms: np.ndarray) -> Axes:
    if len(data.x):
        shares = [data.share[data.x == atom].sum() for atom in atoms]
        ax.vlines(atoms, 0, shares, color=style.DATA, linewidth=7)
    for k, mass in enumerate(_parts(data.mixture, atoms).T):
        if mass.any():
            colour, label = style.line(k)["color"], f"component {k} (mass)"
            ax.vlines(atoms, 0, mass, color=colour)
            ax.plot(atoms[mass > 0], mass[mass > 0], "o", color=colour, label=label)
    ax.set(ylabel="probability", ylim=(0, None))
    ax.spines["top"].set_visible(False)
    return ax


def _curves(ax: Axes, mixture: Mixture, grid: np.ndarray, parts: np.ndarray, **look: Any) -> None:
    ax.plot(grid, parts.sum(1), color=style.INK, linewidth=2.2, label="mixture", **look)
    for k, part in enumerate(parts.T):
        if part.any() and len(mixture.weights) > 1:
            ax.plot(grid, part, linewidth=1.3, label=f"component {k}", **style.line(k), **look)


def _histogram(ax: Axes, x: np.ndarray, share: np.ndarray, bins: Any) -> float:
    """Bars whose areas are shares of the whole sample. Returns the tallest."""
    mass, edges = np.histogram(x, bins, weights=share)
    heights = mass / np.diff(edges)
    ax.stairs(heights, edges, fill=True, color=style.DATA, label="data")
    return heights.max()


def _bin_count(data: Column) -> int:
    """The square-root rule: rules that go by the spread blur a mixture's modes."""
    return int(np.clip(1.3 * np.sqrt(data.n_rows), 8, 80))


def _parts(mixture: Mixture, grid: np.ndarray) -> np.ndarray:
    """The values wₖ gₖ(x), (n, K)."""
    return np.exp(each_row(block_joint, *read_for(mixture, grid, in_support=False)))


def _on_atom(mixture: Mixture, x: Any) -> np.ndarray:
    return np.asarray(checking.atoms(mixture.family, x[None] if mixture.family.row_ndim else x))
