"""Lists, arrays and data frames as arrays of floats. Neither pandas nor polars is imported."""

import reprlib
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix.core.arrays import is_traced, x64_enabled
from jaxmix.data import text
from jaxmix.data.text import Categories, Column
from jaxmix.status import warn

_PROBE = 128  # rows; among so few, values merge only if floats are coarse beside their spread
# Not real numbers, though they may have `__float__`.
_NOT_REAL = (str, bytes, np.datetime64, np.timedelta64, np.complexfloating)


class Cells(NamedTuple):
    """An array, and what its container says of the columns.

    Attributes:
        values: The numbers and codes.
        columns: A data frame's column labels as text, unless they only number the columns.
        categories: For each column of text, what its codes stand for.
        declared: The columns whose type lists their categories.
        numbered: Whether the labels are 0, 1, 2 and so on.
    """

    values: Any
    columns: tuple[str, ...] | None = None
    categories: tuple[Categories, ...] | None = None
    declared: tuple[int, ...] = ()
    numbered: bool = False


def to_cells(x: Any, name: str = "x") -> Cells:
    """Read numbers, with NaN for masked and null cells. JAX arrays stay on their devices.

    Text becomes codes of its own, which mean nothing without the categories beside them.
    """
    if isinstance(x, jax.Array):
        _refuse_unless_numeric(x.dtype, name)
        return Cells(x)
    if is_frame(x):
        return _frame(x, name)
    if isinstance(x, list | tuple) and x and is_traced(x[0], x[-1]):
        return Cells(jnp.asarray(x))
    if hasattr(x, "toarray"):
        raise TypeError(f"{name} is sparse: pass {name}.toarray()")
    if np.ma.isMaskedArray(x):
        if x.dtype.kind in "OUT":
            return _array(np.where(np.ma.getmaskarray(x), np.nan, x.data.astype(object)), name)
        return Cells(np.where(np.ma.getmaskarray(x), np.nan, _array(x.data, name).values))
    return _array(x, name)


def to_numbers(x: Any, name: str) -> Any:
    """`to_cells` for an argument that text cannot stand for."""
    cells = to_cells(x, name)
    if cells.categories:
        shown = reprlib.repr(next(filter(None, cells.categories)))
        raise TypeError(f"{name} must hold numbers, not text such as {shown}")
    return cells.values


def float_cells(x: Any, name: str, ends: Iterable[float] = ()) -> Cells:
    """`to_cells` of rows (n,) or (n, d), in the float type to compute in. See `to_float`."""
    cells = to_cells(x, name)
    return cells._replace(values=float_rows(cells.values, name, ends))


def float_rows(values: Any, name: str, ends: Iterable[float] = ()) -> Any:
    """An array (n,) or (n, d) in the float type to compute in."""
    if values.ndim not in (1, 2):
        hint = "; use jax.vmap or jm.fit_many for a stack of datasets" if values.ndim else ""
        raise ValueError(f"{name} must have shape (n,) or (n, d), not {values.shape}{hint}")
    return to_float(host_view(values), float_type(values), ends)


def host_view(values: Any) -> Any:
    """A view of an array that is in host memory anyway, so that checking it compiles nothing."""
    if isinstance(values, jax.Array) and not is_traced(values):
        devices: Any = list(values.sharding.device_set)
        if len(devices) == 1 and devices[0].platform == "cpu":
            return np.asarray(values)
    return values


def is_frame(x: Any) -> bool:
    """Whether this is a frame or a column of pandas or polars."""
    return library_of(x) is not None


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


def _array(x: Any, name: str) -> Cells:
    if isinstance(x, list | tuple) and x and _is_narrow_tensor(x[0]):
        x = [row.float() if _is_narrow_tensor(row) else row for row in x]
    try:
        values = np.asarray(x.float() if _is_narrow_tensor(x) else x)
    except ValueError as error:
        raise ValueError(f"{name} must have rows of one length") from error
    if values.dtype.kind in "UT":
        values = np.asarray(x, object)  # in a list, one word would make text of every cell
    if values.dtype != object:
        _refuse_unless_numeric(values.dtype, name)
        return Cells(values)
    if values.ndim == 1:
        return _joined([_objects(values.tolist(), name)], whole=False)
    if values.ndim == 2 and values.size:
        columns = enumerate(values.T.tolist())
        return _joined([_objects(own, f"column {j} of {name}") for j, own in columns], whole=True)
    return Cells(np.array([_number(cell, name) for cell in values.flat]).reshape(values.shape))


def _is_narrow_tensor(x: Any) -> bool:
    """Whether this is a torch tensor of a float type that NumPy lacks, and float32 holds."""
    return hasattr(x, "float") and any(
        kind in str(getattr(x, "dtype", "")) for kind in ("bfloat16", "float8")
    )


def _objects(cells: list[Any], label: str) -> Column:
    if any(isinstance(cell, str) and cell.strip() for cell in cells):
        return text.from_text(cells, label)
    numbers = [np.nan if isinstance(cell, str) else _number(cell, label) for cell in cells]
    return Column(np.array(numbers, np.float64))


def _joined(columns: list[Column], whole: bool) -> Cells:
    arrays, categories = [c.values for c in columns], tuple(c.categories or None for c in columns)
    if any(a.dtype != np.float32 for a in arrays):
        arrays = [a.astype(np.float64, copy=False) for a in arrays]
    return Cells(
        np.column_stack(arrays) if whole else arrays[0],
        categories=categories if any(categories) else None,
        declared=tuple(j for j, column in enumerate(columns) if column.declared),
    )


def _number(cell: Any, label: str) -> float:
    if text.is_null(cell):
        return np.nan
    if isinstance(cell, _NOT_REAL) or not hasattr(cell, "__float__"):
        shown = f"{type(cell).__name__}: {reprlib.repr(cell)}"
        raise TypeError(f"{label} must hold numbers, not {shown}")
    return float(cell)


def _refuse_unless_numeric(dtype: Any, name: str) -> None:
    numeric = any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, bool))
    if dtype.kind in "mM" or not numeric:
        kinds = {"S": "bytes", "M": "dates", "m": "durations"}
        raise TypeError(f"{name} must hold real numbers, not {kinds.get(dtype.kind, dtype)}")


def library_of(x: Any) -> str | None:
    """`"pandas"` or `"polars"`, if this is one of their objects."""
    packages = (cls.__module__.partition(".")[0] for cls in type(x).__mro__)
    return next((package for package in packages if package in ("pandas", "polars")), None)


def _series(x: Any, name: str) -> tuple[list[Any], bool]:
    """The columns, and whether they make a whole frame."""
    if library_of(x) == "pandas":
        whole = getattr(x, "ndim", 1) == 2
        return [s for _, s in x.items()] if whole else [sys.modules["pandas"].Series(x)], whole
    if hasattr(x, "collect"):
        raise TypeError(f"{name} is a lazy frame: pass {name}.collect()")
    return (x.get_columns(), True) if hasattr(x, "get_columns") else ([x], False)


def _frame(x: Any, name: str) -> Cells:
    series, whole = _series(x, name)
    if not series:
        raise ValueError(f"{name} has no columns")
    read = _pandas_column if library_of(x) == "pandas" else _polars_column
    labels = [column.name for column in series]
    names = tuple(map(str, labels))
    where = [
        name if label is None or not own else f"column {label!r} of {name}"
        for label, own in zip(labels, names, strict=True)
    ]
    worded = all(isinstance(label, str) and label for label in labels)
    numbered = not worded and names == numbering(len(names))
    named = worded or (len(names) > 1 and not numbered)
    cells = _joined(list(map(read, series, where)), whole)
    return cells._replace(columns=names if named else None, numbered=numbered)


def numbering(d: int) -> tuple[str, ...]:
    """The labels of d columns that have no names."""
    return tuple(map(str, range(d)))


def _pandas_column(column: Any, label: str) -> Column:
    if column.dtype.name == "category":
        codes, levels = column.cat.codes.to_numpy(), column.cat.categories.infer_objects()
        if levels.dtype.kind in "biuf":  # numbers stand for themselves; a null's code is -1
            return Column(np.append(levels.to_numpy(np.float64), np.nan)[codes])
        return Column(np.where(codes < 0, np.nan, codes), tuple(map(str, levels)), declared=True)
    if column.dtype.kind in "biuf":
        single = column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) <= 4
        return Column(column.to_numpy(np.float32 if single else np.float64, na_value=np.nan))
    if column.dtype == object:
        return _objects(np.where(column.isna(), np.nan, column.to_numpy()).tolist(), label)
    if not sys.modules["pandas"].api.types.is_string_dtype(column.dtype):
        raise TypeError(_not_numeric(label, column.dtype))
    codes, levels = column.factorize()
    distinct = _objects([*levels, None], label)
    return distinct._replace(values=distinct.values[codes])


def _polars_column(column: Any, label: str) -> Column:
    kind = str(column.dtype.base_type())
    if kind in ("Enum", "Categorical", "String"):
        # A Categorical's own codes depend on what else the process has seen.
        seen = column.drop_nulls().unique().to_list()
        found = text.answers(seen) if kind == "String" else sorted(seen)
        categories = tuple(column.dtype.categories if kind == "Enum" else found)
        if not categories:
            return Column(np.full(len(column), np.nan))
        codes = {category: float(code) for code, category in enumerate(categories)}
        coded = column.cast(str).replace_strict(codes, default=None)
        return Column(coded.cast(float).to_numpy(), categories, declared=kind == "Enum")
    if not (column.dtype.is_numeric() or kind in ("Boolean", "Null")):
        raise TypeError(_not_numeric(label, column.dtype))
    return Column((column if kind == "Float32" else column.cast(float)).to_numpy())


def _not_numeric(label: str, dtype: Any) -> str:
    return f"{label} has type {dtype}: drop it, or convert it to numbers or text"
