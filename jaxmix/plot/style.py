"""The look that the plots share."""

from typing import Any

from matplotlib.axes import Axes

# Okabe and Ito's palette for colour-blind readers, with its palest colours last.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442")
INK, DATA = "#222222", "#D4D4D4"

_MARKERS = "os^DvP<X>*"
_DASHES = ("-", "--", ":", "-.")
_LONGEST_LEGEND = 16


def line(k: int) -> dict[str, Any]:
    """The colour of the k-th series, and dashes that tell it apart once the colours repeat."""
    lap, place = divmod(k, len(COLOURS))
    return {"color": COLOURS[place], "linestyle": _DASHES[lap % len(_DASHES)]}


def marker(k: int) -> str:
    """The marker of the k-th series."""
    return _MARKERS[k % len(_MARKERS)]


def dots(n: int) -> dict[str, Any]:
    """The look of each of n rows."""
    size = min(max(14 / max(n, 1) ** 0.22, 1), 5)
    return {"markersize": size, "rasterized": n > 5000, "alpha": 0.55, "mew": 0}


def axes(ax: Axes | None) -> Axes:
    """The caller's axes, or those of a new figure."""
    return new_axes(1, (6.4, 4))[0, 0] if ax is None else ax


def new_axes(n: int, size: tuple[float, float], **options: Any) -> Any:
    """An array (n, n) of axes on a new figure."""
    from matplotlib import pyplot  # not at the top: a caller with its own figures needs no backend

    grid = pyplot.subplots(n, n, figsize=size, layout="constrained", squeeze=False, **options)[1]
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return grid


def legend(ax: Axes, *others: Axes, **options: Any) -> None:
    """A key to the labelled artists of some axes, unless it would hide the picture."""
    handles = [h for source in (ax, *others) for h in source.get_legend_handles_labels()[0]]
    if 0 < len(handles) <= _LONGEST_LEGEND:
        columns = 1 + (len(handles) > _LONGEST_LEGEND // 2)
        ax.legend(handles=handles, frameon=False, fontsize="small", ncols=columns, **options)
