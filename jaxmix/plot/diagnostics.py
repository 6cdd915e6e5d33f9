"""Plots that judge a fit: its path, its rivals and its quantiles."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxmix.core import text
from jaxmix.distribution.describe import quantile
from jaxmix.em.result import Fit
from jaxmix.families.combinators.composite import owners
from jaxmix.inference.selection import Selection
from jaxmix.mixture import Mixture
from jaxmix.plot import style
from jaxmix.plot.inputs import mixture_of, one_column

_MOST_QUANTILES = 1000


def history(fit: Fit, of: str = "log_likelihood", *, ax: Axes | None = None) -> Axes:
    """Draw the path of the log-likelihood, the weights or a parameter over EM's passes.

    Args:
        fit: A fit made with `history=True`.
        of: `"log_likelihood"`, `"weights"`, or a parameter such as `"mean"`. Where `params` is a
            tuple, a name is like `"[1].rate"`. Each entry of an array has a line.
        ax: Where to draw.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"history needs a Fit, not {type(fit).__name__}")
    if fit.history is None:
        raise ValueError("this fit kept no history: pass history=True to jm.fit")
    mixture, params = mixture_of(fit), text.named_leaves(fit.history.params)
    paths = {"log_likelihood": fit.history.log_likelihood, "weights": fit.history.weights, **params}
    if of not in paths:
        raise ValueError(f"of must be one of {list(paths)}, not {of!r}")
    path, ax = np.asarray(paths[of])[: int(fit.n_iter) + 1], style.axes(ax)
    if path.ndim == 1:
        ax.plot(path, color=style.INK)
    else:
        every = range(len(mixture.weights))
        spans = dict(zip(params, owners(mixture.family, fit.history.params, every), strict=True))
        for k, own in zip(spans.get(of, every), path.swapaxes(0, 1), strict=True):
            lines = ax.plot(own.reshape(len(own), -1), **style.line(k))
            lines[0].set_label(f"component {k}")
        style.legend(ax)
    ax.set(xlabel="pass", ylabel=of.replace("log_", "log-"))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return ax


def selection(result: Selection, *, ax: Axes | None = None) -> Axes:
    """Draw the criterion against K for each family that `jaxmix.select` tried, and ring the best.

    A candidate that was ruled out leaves a gap in its family's line.

    Args:
        result: What `jaxmix.select` returned.
        ax: Where to draw.
    """
    if not isinstance(result, Selection):
        raise TypeError(f"selection needs the result of jm.select, not {type(result).__name__}")
    table, ax = result.table, style.axes(ax)
    names = np.array(table["family"])
    ks, scores = np.array(table["k"]), np.array(table[result.criterion], float)
    for j, name in enumerate(dict.fromkeys(names)):
        own = np.flatnonzero(names == name)[np.argsort(ks[names == name])]
        look = {"marker": style.marker(j), "markersize": 4, **style.line(j)}
        ax.plot(ks[own], scores[own], label=name, **look)
    best = np.nanargmin(scores)
    ax.plot(ks[best], scores[best], "o", color=style.INK, markersize=12, fillstyle="none")
    title = "held-out score" if result.criterion == "held_out" else result.criterion.upper()
    ax.set(xlabel="components", ylabel=f"{title} (lower is better)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend(ax)
    return ax


def quantiles(
    model: Mixture | Fit,
    x: Any,
    *,
    sample_weight: Any = None,
    column: int | str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the data's quantiles against the mixture's. A good fit lies on the diagonal.

    Args:
        model: A mixture with a cdf, or a fit.
        x: The rows. Of n, the i-th smallest is drawn at level (i - ½) / n, up to 1,000 levels.
        sample_weight: Their frequencies (n,).
        column: For vectors, the name or index of a column.
        ax: Where to draw.
    """
    if x is None:
        raise TypeError("quantiles needs the rows, x")
    data = one_column(model, x, sample_weight, column)
    n = int(min(data.n_rows, _MOST_QUANTILES))
    levels = (np.arange(n) + 0.5) / n
    seen = np.quantile(data.x, levels, weights=data.share, method="inverted_cdf")
    expected, ax = np.asarray(quantile(data.mixture, levels)), style.axes(ax)
    ax.axline((expected[n // 2],) * 2, slope=1, color=style.INK, linewidth=0.8)
    ax.plot(expected, seen, "o", color=style.COLOURS[0], markersize=4, alpha=0.6, mew=0)
    ax.set(xlabel=f"fitted quantiles of {data.name}", ylabel="observed quantiles")
    return ax
