"""Plain-text tables."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmix.core.arrays import Tree, is_traced

MOST_ENTRIES = 8  # of one parameter in one line


def printable(tree: Tree) -> bool:
    """Whether every leaf holds numbers, and is no tracer or placeholder."""
    leaves = jax.tree.leaves(tree)
    return not is_traced(tree) and all(isinstance(a, jax.Array | np.ndarray) for a in leaves)


def named_leaves(params: Tree) -> dict[str, Any]:
    """The arrays in a pytree, by names such as `mean` or `[1].rate`."""
    leaves = jax.tree.leaves_with_path(params)
    return {jax.tree_util.keystr(path).lstrip("."): leaf for path, leaf in leaves}


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Right-aligned columns, with floats to six significant digits."""
    cells = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(map(str.rjust, row, widths)).rstrip() for row in cells)
    return "\n".join(lines)


def _cell(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return np.array2string(value.ravel(), precision=3, threshold=MOST_ENTRIES)
    return f"{value:.6g}" if isinstance(value, float | np.floating) else str(value)
