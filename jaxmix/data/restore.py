"""The way out for filled cells: text columns by name, in the container that they came in."""

import sys
from typing import Any

import numpy as np

from jaxmix.data.convert import library_of, to_cells
from jaxmix.data.text import Categories


def in_own_names(x: Any, filled: Any, categories: tuple[Categories, ...]) -> Any:
    """`x` with its empty cells taken from the codes and numbers `filled`. None if it has no text.

    A column with no value counts as text if it has categories, unless `x` is an array of numbers.
    """
    if not library_of(x) and hasattr(x, "dtype") and getattr(x.dtype, "kind", "f") not in "OUT":
        return None
    cells = to_cells(x)
    empty = np.isnan(cells.values.reshape(len(filled), -1))
    codes = np.asarray(filled).reshape(empty.shape)
    columns = list(codes.T)
    for j, names in enumerate(categories):
        if names and ((cells.categories and cells.categories[j]) or empty[:, j].all()):
            # The mean of a Bernoulli column rounds to its likelier category.
            columns[j] = np.array(names, object)[codes[:, j].round().astype(np.intp)]
    if all(column.dtype != object for column in columns):
        return None
    if library := library_of(x):
        return (_pandas if library == "pandas" else _polars)(x, columns, empty.T)
    given = np.array(x, object).reshape(empty.shape)
    guesses = np.array([column.astype(object) for column in columns]).T
    return np.where(empty, guesses, given).reshape(cells.values.shape)


def _numbers(column: Any, values: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """A filled column of numbers. Booleans and integers stay so, if what fills them allows."""
    cells = np.where(gaps, values, to_cells(column).values)
    first = None if gaps.all() else column.to_list()[gaps.argmin()]
    if isinstance(first, bool | np.bool_) and np.isin(cells, (0, 1)).all():
        return cells.astype(bool)
    whole = isinstance(first, int | np.integer) and (cells == cells.round()).all()
    return cells.astype(np.int64) if whole else cells


def _pandas(x: Any, columns: list[np.ndarray], empty: np.ndarray) -> Any:
    pandas = sys.modules["pandas"]

    def fill(column: Any, values: np.ndarray, gaps: np.ndarray) -> Any:
        if not gaps.any():
            return column.copy()
        cells = np.where(gaps, values, column.to_numpy(object))
        dtype = None
        if values.dtype != object:
            cells = _numbers(column, values, gaps)
        elif column.dtype.name == "category":
            # Categories that are not text themselves are known by their text.
            own = {str(category): category for category in column.cat.categories}
            cells = np.array([own.get(cell, cell) for cell in cells], object)
            new = sorted(set(values[gaps]) - set(own))
            dtype = column.cat.add_categories(new).dtype
        elif not gaps.all():
            dtype = column.dtype
        return pandas.Series(cells, column.index, dtype, column.name)

    if getattr(x, "ndim", 1) == 1:
        return fill(pandas.Series(x), columns[0], empty[0])
    result = x.copy()
    for j, (_, column) in enumerate(x.items()):
        result.isetitem(j, fill(column, columns[j], empty[j]))
    return result


def _polars(x: Any, columns: list[np.ndarray], empty: np.ndarray) -> Any:
    polars = sys.modules["polars"]

    def fill(column: Any, values: np.ndarray, gaps: np.ndarray) -> Any:
        if not gaps.any():
            return column
        if values.dtype != object:
            return polars.Series(column.name, _numbers(column, values, gaps))
        kind = str(column.dtype.base_type())
        fits = kind == "Categorical" or (kind == "Enum" and {*values} <= {*column.dtype.categories})
        return polars.Series(column.name, values.tolist(), column.dtype if fits else polars.String)

    if not hasattr(x, "get_columns"):
        return fill(x, columns[0], empty[0])
    return polars.DataFrame(list(map(fill, x.get_columns(), columns, empty)))
