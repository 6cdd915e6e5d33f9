"""Columns of text as codes, and those codes under another list of categories."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

Categories = tuple[str, ...] | None


class Column(NamedTuple):
    """Numbers (n,), which are codes if there are categories.

    Attributes:
        values: Floats, with NaN for empty cells.
        categories: What the codes stand for.
        declared: Whether the column's type lists the categories, whichever of them occur.
    """

    values: np.ndarray
    categories: Categories = None
    declared: bool = False


def is_null(cell: Any) -> bool:
    """Whether a cell is None, NaN or pandas' NA."""
    nan = isinstance(cell, float | np.floating) and np.isnan(cell)
    return bool(nan) or cell is None or type(cell).__name__ == "NAType"


def answers(cells: Iterable[Any]) -> tuple[str, ...]:
    """The distinct texts in sorted order. A blank one is an empty cell."""
    return tuple(sorted(str(cell) for cell in set(cells) if isinstance(cell, str) and cell.strip()))


def from_text(cells: list[Any], label: str) -> Column:
    """The codes of cells of which some are text."""
    categories = answers(cell for cell in cells if isinstance(cell, str))
    for cell in cells:
        if not isinstance(cell, str) and not is_null(cell):
            raise TypeError(
                f"{label} mixes text, such as {categories[0]!r}, with {type(cell).__name__}, such "
                f"as {cell!r}: make it all numbers or all text"
            )
    codes = {category: code for code, category in enumerate(categories)}
    return Column(np.array([codes.get(cell, np.nan) for cell in cells], np.float64), categories)


def merged(orders: list[tuple[str, ...]]) -> tuple[str, ...]:
    """Every name, sorted unless a column's type gives another order."""
    names = tuple(dict.fromkeys(name for order in orders for name in order))
    given = [order for order in orders if list(order) != sorted(order)]
    if given and names != orders[0]:
        return tuple(dict.fromkeys((*max(given, key=len), *names)))
    return names if given else tuple(sorted(names))


def column_label(j: int, columns: Sequence[str] | None, name: str = "x") -> str:
    """How an error names a column."""
    return f"column {columns[j] if columns else j!r} of {name}"


def recode(
    codes: np.ndarray, own: Sequence[str], fitted: Sequence[str], label: str, counted: Any = True
) -> np.ndarray:
    """Codes of `own` as codes of `fitted`. Only a row that is `counted` must have one."""
    place = {category: code for code, category in enumerate(fitted)}
    lookup = np.array([*(place.get(category, np.nan) for category in own), np.nan], codes.dtype)
    recoded = lookup[np.nan_to_num(codes, nan=len(own)).astype(np.intp)]
    if (new := codes[np.isnan(recoded) & ~np.isnan(codes) & counted]).size:
        raise ValueError(f"{label} has the category {own[int(new[0])]!r}, which the fit never saw")
    return recoded
