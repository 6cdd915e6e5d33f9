"""Lists, arrays and data frames as arrays of floats. Neither pandas nor polars is imported."""

import reprlib
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix.core.arrays import is_traced, x64_enabled
from jaxmix.status import warn

Categories = tuple[str, ...] | None

_PROBE = 128  # rows; among so few, values merge only if floats are coarse beside their spread
# Not real numbers, though they may have `__float__`.
_NOT_REAL = (str, bytes, np.datetime64, np.timedelta64, np.complexfloating)


class Cells(NamedTuple):
    """An array, and for a data frame its column names and text categories."""

    values: Any
    columns: tuple[str, ...] | None = None
    categories: tuple[Categories, ...] | None = None


def to_cells(x: Any, name: str = "x", categories: tuple[Categories, ...] | None = None) -> Cells:
    """Read numbers, with NaN for masked and null cells. JAX arrays stay on their devices.

    Text categories become codes: those of `categories` where it is given, else their own.
    """
    if isinstance(x, jax.Array):
        _refuse_unless_numeric(x.dtype, name)
        return Cells(x)
    if is_frame(x):
        return _frame(x, name, categories)
    if isinstance(x, list | tuple) and x and is_traced(x[0], x[-1]):
        return Cells(jnp.asarray(x))
    if hasattr(x, "toarray"):
        raise TypeError(f"{name} is sparse: pass {name}.toarray()")
    if np.ma.isMaskedArray(x):
        values = _numbers(x.filled(0) if x.dtype == object else x.data, name)
        return Cells(np.where(np.ma.getmaskarray(x), np.nan, values))
    return Cells(_numbers(x, name))


def is_frame(x: Any) -> bool:
    """Whether this is a frame or a column of pandas or polars."""
    return _library(x) is not None


def float_type(values: Any) -> np.dtype:
    """The type to compute in: the data's own if it is a float, but never under 32 bits."""
    floating = jnp.issubdtype(values.dtype, jnp.floating)
    wanted = np.float32 if floating and values.dtype.itemsize <= 4 else np.float64
    return jax.dtypes.canonicalize_dtype(wanted)


def to_float(values: Any, dtype: Any, ends: Iterable[float] = ()) -> Any:
    """Cast, and warn if 64-bit mode being off spoils the values or puts any on one of `ends`."""
    if isinstance(values, jax.Array) or values.dtype == dtype:
        return values.astype(dtype, copy=False)
    with np.errstate(over="ignore"):
        rounded = values.astype(dtype)
    if dtype == np.float32 and not x64_enabled():
        if _merges(values, rounded):
            warn_of_rounding("merges distinct values", "centre and rescale the data first")
        if np.isinf(rounded).sum() > np.isinf(values).sum():
            warn_of_rounding("makes large values infinite", "rescale the data first")
        for end in ends:
            # XLA takes a subnormal number to be zero.
            if np.any((abs(rounded - end) < np.finfo(dtype).tiny) & (values != end)):
                warn_of_rounding(f"puts values on {end:g}, outside a support", "clip them first")
    return rounded


def warn_of_rounding(harm: str, remedy: str) -> None:
    """Say what 64-bit mode being off does to a caller's numbers."""
    warn(
        f"float32 is too coarse for this data, and rounding to it {harm}. Call "
        f"jax.config.update('jax_enable_x64', True), or {remedy}"
    )


def _merges(values: np.ndarray, rounded: np.ndarray) -> bool:
    if values.size == 0 or values.ndim == 0:
        return False
    probe = slice(None, None, -(-len(values) // _PROBE))

    def distinct(a: np.ndarray) -> np.ndarray:
        a = np.sort(a[probe], axis=0)
        return 1 + (a[1:] > a[:-1]).sum(0)

    return bool(np.any(distinct(rounded) < 0.75 * distinct(values)))


def _numbers(x: Any, name: str) -> np.ndarray:
    try:
        values = np.asarray(x)
    except ValueError as error:
        raise ValueError(f"{name} must have rows of one length") from error
    if values.dtype.kind == "U" and isinstance(x, list | tuple):
        values = np.asarray(x, object)  # one word makes text of every cell; find that word
    if values.dtype == object:
        cells = [_number(cell, index, name) for index, cell in np.ndenumerate(values)]
        return np.array(cells, np.float64).reshape(values.shape)
    _refuse_unless_numeric(values.dtype, name)
    return values


def _number(cell: Any, index: tuple[int, ...], name: str) -> float:
    if cell is None or type(cell).__name__ == "NAType":
        return np.nan
    if isinstance(cell, _NOT_REAL) or not hasattr(cell, "__float__"):
        where = f"column {index[1]} of {name}" if len(index) > 1 else name
        shown = f"{type(cell).__name__}: {reprlib.repr(cell)}"
        raise TypeError(f"{where} must hold numbers, not {shown}")
    return float(cell)


def _refuse_unless_numeric(dtype: Any, name: str) -> None:
    numeric = any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, bool))
    if dtype.kind in "mM" or not numeric:
        kinds = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations"}
        raise TypeError(f"{name} must hold real numbers, not {kinds.get(dtype.kind, dtype)}")


def _library(x: Any) -> str | None:
    packages = (cls.__module__.partition(".")[0] for cls in type(x).__mro__)
    return next((package for package in packages if package in ("pandas", "polars")), None)


def _series(x: Any, name: str) -> tuple[list[Any], bool]:
    """The columns, and whether they make a whole frame."""
    if _library(x) == "pandas":
        whole = getattr(x, "ndim", 1) == 2
        return [s for _, s in x.items()] if whole else [sys.modules["pandas"].Series(x)], whole
    if hasattr(x, "collect"):
        raise TypeError(f"{name} is a lazy frame: pass {name}.collect()")
    return (x.get_columns(), True) if hasattr(x, "get_columns") else ([x], False)


def _frame(x: Any, name: str, known: tuple[Categories, ...] | None) -> Cells:
    series, whole = _series(x, name)
    if not series:
        raise ValueError(f"{name} has no columns")
    read = _pandas_column if _library(x) == "pandas" else _polars_column
    arrays, categories = [], []
    for j, column in enumerate(series):
        label = name if column.name in (None, "") else f"column {column.name!r} of {name}"
        values, own = read(column, label)
        if own is not None and known is not None and j < len(known) and (fitted := known[j]):
            values, own = _recode(values, own, fitted, label), fitted
        arrays.append(values)
        categories.append(own)
    named = all(isinstance(column.name, str) and column.name for column in series)
    if any(a.dtype != np.float32 for a in arrays):
        arrays = [a.astype(np.float64, copy=False) for a in arrays]
    return Cells(
        np.column_stack(arrays) if whole else arrays[0],
        tuple(column.name for column in series) if named else None,
        tuple(categories) if any(categories) else None,
    )


def _pandas_column(column: Any, label: str) -> tuple[np.ndarray, Categories]:
    if column.dtype.name == "category":
        codes, levels = column.cat.codes.to_numpy(), column.cat.categories.infer_objects()
        if levels.dtype.kind in "biuf":  # numbers stand for themselves; a null's code is -1
            return np.append(levels.to_numpy(np.float64), np.nan)[codes], None
        return np.where(codes < 0, np.nan, codes), tuple(map(str, levels))
    if column.dtype.kind in "biuf":
        single = column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) <= 4
        return column.to_numpy(np.float32 if single else np.float64, na_value=np.nan), None
    if column.dtype != object:
        raise TypeError(_not_numeric(label, column.dtype))
    return _numbers(np.where(column.isna(), None, column.to_numpy()), label), None


def _polars_column(column: Any, label: str) -> tuple[np.ndarray, Categories]:
    kind = str(column.dtype.base_type())
    if kind in ("Enum", "Categorical"):
        # A Categorical's own codes depend on what else the process has seen.
        seen = column.drop_nulls().unique().to_list()
        categories = tuple(column.dtype.categories if kind == "Enum" else sorted(seen))
        codes = {category: float(code) for code, category in enumerate(categories)}
        coded = column.cast(str).replace_strict(codes, default=None)
        return coded.cast(float).to_numpy(), categories
    if not (column.dtype.is_numeric() or kind in ("Boolean", "Null")):
        raise TypeError(_not_numeric(label, column.dtype))
    return (column if kind == "Float32" else column.cast(float)).to_numpy(), None


def _not_numeric(label: str, dtype: Any) -> str:
    return f"{label} has type {dtype}: drop it, convert it to numbers, or make it categorical"


def _recode(codes: np.ndarray, own: tuple[str, ...], fitted: tuple[str, ...], label: str) -> Any:
    recoded = codes.copy()
    for code in np.unique(codes[~np.isnan(codes)]).astype(int):
        if own[code] not in fitted:
            raise ValueError(f"{label} has the category {own[code]!r}, which the fit never saw")
        recoded[codes == code] = fitted.index(own[code])
    return recoded
