"""A family's parameters as a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmix.core.arrays import Tree
from jaxmix.core.text import MOST_ENTRIES, table
from jaxmix.families.base import Family
from jaxmix.families.combinators.composite import composite_in
from jaxmix.families.combinators.heterogeneous import Heterogeneous


def components(family: Family, weights: Any, params: Tree, columns: Sequence[str] | None) -> str:
    """One line for each component."""
    fields = dict([("weight", list(np.asarray(weights))), *_fields(family, params, columns)])
    rows = [[k, *values] for k, values in enumerate(zip(*fields.values(), strict=True))]
    return table(["", *fields], rows)


def _fields(family: Family, params: Tree, columns: Sequence[str] | None) -> list[tuple[str, list]]:
    if isinstance(params, tuple):
        return _fields_of_parts(family, params, columns)
    fields = []
    for name in family.supports.as_dict():
        value = np.asarray(getattr(params, name))
        if value.ndim == 3 and value.shape[1] == value.shape[2] and name in ("cov", "scale"):
            value = np.diagonal(value, axis1=1, axis2=2)
        if value.ndim == 1:
            fields.append((name, list(value)))
            continue
        name = "variance" if name == "cov" else name
        named = columns is not None and len(columns) == value.shape[1] and bool(family.row_ndim)
        for j in range(min(value.shape[1], MOST_ENTRIES)):
            fields.append((f"{name}[{columns[j] if columns and named else j}]", list(value[:, j])))
        if value.shape[1] > MOST_ENTRIES:
            fields.append((f"{name}[...]", ["..."] * len(value)))
    return fields


def _fields_of_parts(family: Family, params: tuple, columns: Sequence[str] | None) -> list:
    """A combinator's parts own some of the components, or else one column each."""
    family = composite_in(family)
    parts = list(zip(family.families, params, strict=True))
    if not isinstance(family, Heterogeneous):
        names = columns or range(len(parts))
        return [
            (f"{column}.{name}", cells)
            for column, (part, own) in zip(names, parts, strict=True)
            for name, cells in _fields(part, own, None)
        ]
    merged: dict[str, list] = {}
    for (part, own), span in zip(parts, family.spans, strict=True):
        for name, cells in _fields(part, own, columns):
            merged.setdefault(name, [""] * family.size)[span] = cells
    return list(merged.items())
