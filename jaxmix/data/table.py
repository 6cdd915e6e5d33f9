"""The first step for data: whatever a caller holds, as one table of floats, whatever the family."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmix.core.arrays import is_traced, namespace
from jaxmix.data.convert import Cells, float_type, numbering, to_cells, to_float, to_numbers
from jaxmix.data.kinds import Kind
from jaxmix.data.mesh import ones_beside, spread_of
from jaxmix.data.text import Categories


class Rows(NamedTuple):
    """Arrays with one entry for each row: x (n,) or (n, d), weight, and perhaps labels."""

    x: Any
    weight: Any
    labels: Any = None

    @property
    def width(self) -> int:
        """The number of cells in a row."""
        return math.prod(self.x.shape[1:])


class Form(NamedTuple):
    """The kind of data, if the rows are not plain, and the widths of its fields, if several."""

    kind: type[Kind] | None = None
    widths: tuple[int, ...] = ()

    def given(self, x: Any) -> Any:
        """A table's array as the public functions take it."""
        fields = np.split(x, np.cumsum(self.widths[:-1]), 1) if self.widths else [x]
        fields = [a[:, 0] if self.widths and a.shape[1] == 1 else a for a in fields]
        return self.kind(*fields) if self.kind else x


class Table(NamedTuple):
    """Rows that no family has checked, and what `Cells` says of their columns."""

    rows: Rows
    form: Form
    columns: tuple[str, ...] | None
    categories: tuple[Categories, ...] | None
    declared: tuple[int, ...] = ()
    numbered: bool = False

    def disagrees_with(self, columns: tuple[str, ...] | None) -> bool:
        """Whether the labels are other names, or the same labels in another order."""
        if self.rows.width == 1 or not (self.columns or self.numbered):
            return False
        if self.columns and columns:
            return self.columns != columns
        own, other = (names or numbering(self.rows.width) for names in (self.columns, columns))
        return own != other and sorted(own) == sorted(other)


def to_table(
    x: Any, sample_weight: Any = None, labels: Any = None, ends: Iterable[float] = ()
) -> Table:
    """Convert a caller's arguments. `ends` are `to_float`'s."""
    kind, fields = (type(x), vars(x)) if isinstance(x, Kind) else (None, {"x": x})
    if len(fields) == 1:
        cells = to_cells(next(iter(fields.values())), "x")
        values, form = _floats(cells.values, "x", ends), Form(kind)
    else:
        parts = [_floats(to_numbers(field, name), name) for name, field in fields.items()]
        if len({len(part) for part in parts}) > 1:
            lengths = " and ".join(str(part.shape) for part in parts)
            raise ValueError(f"{' and '.join(fields)} must have one length, not shapes {lengths}")
        parts = [part if part.ndim == 2 else part[:, None] for part in parts]
        values, cells = namespace(parts).concatenate(parts, 1), Cells(None)
        form = Form(kind, tuple(part.shape[1] for part in parts))
    weight = _per_row(sample_weight, "sample_weight", values)
    if weight is None:
        weight = ones_beside(values, spread_of(values))
    if labels is not None and (coded := to_cells(labels, "labels")).declared:
        labels = coded.values  # a type that lists its categories numbers the components
    return Table(Rows(values, weight, _per_row(labels, "labels", values)), form, *cells[1:])


def _floats(values: Any, name: str, ends: Iterable[float] = ()) -> Any:
    if values.ndim not in (1, 2):
        hint = "; use jax.vmap or jm.fit_many for a stack of datasets" if values.ndim else ""
        raise ValueError(f"{name} must have shape (n,) or (n, d), not {values.shape}{hint}")
    return to_float(host_view(values), float_type(values), ends)


def _per_row(given: Any, name: str, x: Any) -> Any:
    """One number (n,) for each row of `x`, in its float type."""
    if given is None:
        return None
    array = host_view(to_numbers(given, name))
    if array.shape != (len(x),):
        raise ValueError(f"{name} must have shape ({len(x)},) to match x, not {array.shape}")
    with np.errstate(over="ignore"):
        return array.astype(x.dtype, copy=False)


def host_view(values: Any) -> Any:
    """A view of an array that is in host memory anyway, so that checking it compiles nothing."""
    if isinstance(values, jax.Array) and not is_traced(values):
        devices: Any = list(values.sharding.device_set)
        if len(devices) == 1 and devices[0].platform == "cpu":
            return np.asarray(values)
    return values
