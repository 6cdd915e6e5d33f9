"""The first step for data: whatever a caller holds, as one table of floats, whatever the family."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxmix.data.convert import float_cells, host_view, numbering, to_cells, to_numbers
from jaxmix.data.given import Given, group_codes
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

    def __str__(self) -> str:
        name = self.kind.__name__ if self.kind else "plain rows"
        return name + f" with fields of {self.widths} cells" * (sum(self.widths) > 2)

    def given(self, x: Any) -> Any:
        """A table's array as the public functions take it."""
        return self.kind.unpack(x, self.widths) if self.kind else x


class Table(NamedTuple):
    """Rows that no family has checked, what `Cells` says of their columns, and any groups."""

    rows: Rows
    form: Form
    columns: tuple[str, ...] | None
    categories: tuple[Categories, ...] | None
    declared: tuple[int, ...] = ()
    numbered: bool = False
    groups: np.ndarray | None = None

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
    if isinstance(x, Kind):
        cells, widths = x.pack(ends)
        form = Form(type(x), widths)
    else:
        cells, form = float_cells(x, "x", ends), Form()
    values = cells.values
    weight = _per_row(sample_weight, "sample_weight", values)
    if weight is None:
        weight = ones_beside(values, spread_of(values))
    if labels is not None and (coded := to_cells(labels, "labels")).declared:
        labels = coded.values  # a type that lists its categories numbers the components
    table = Table(Rows(values, weight, _per_row(labels, "labels", values)), form, *cells[1:])
    if not isinstance(x, Given) or x.groups is None:
        return table
    if len(groups := group_codes(x.groups)) != len(values):
        raise ValueError(f"y and groups must have one length, not {len(values)} and {len(groups)}")
    return table._replace(groups=groups)


def _per_row(given: Any, name: str, x: Any) -> Any:
    """One number (n,) for each row of `x`, in its float type."""
    if given is None:
        return None
    array = host_view(to_numbers(given, name))
    if array.shape != (len(x),):
        raise ValueError(f"{name} must have shape ({len(x)},) to match x, not {array.shape}")
    with np.errstate(over="ignore"):
        return array.astype(x.dtype, copy=False)
