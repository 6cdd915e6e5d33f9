"""`Given`: rows, and what is known about each."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import numpy as jnp

from jaxmix.core.arrays import is_traced
from jaxmix.data.convert import Cells, float_rows, numbering, to_cells, to_float, to_numbers
from jaxmix.data.kinds import Kind, Missing, side_by_side
from jaxmix.families.base import Family
from jaxmix.families.regression.adapters import on_layout
from jaxmix.families.regression.layout import FIELDS, Layout


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Given(Kind):
    """Rows y with what is known about each, in place of the data of any function.

    Attributes:
        y: The responses (n,), or rows (n, d) for a multivariate family. NaN means missing; under
            `jit` or `vmap`, say so with `Missing(y)`. For `sample` it may be None.
        x: The covariates (n,) or (n, p) of a `Regression`, with no column of ones. A column of text
            becomes an indicator for each of its categories but the first.
        gate: The covariates (n,) or (n, q) of `Gated` weights, likewise.
        offset: A known term (n,) of a regression's predictor, such as the log of an exposure.
        trials: The number of trials (n,) behind each row, for `Binomial()`.
        groups: A number or a text (n,) for each row. Rows that have the same one come from one
            component. They set shapes, so `jit` and `vmap` treat them as static.

    Example:
        >>> mixture = jm.Mixture.create(jm.Bernoulli(), [0.5, 0.5], p=[0.25, 0.75])
        >>> rows = jm.Given([1, 0, 1], groups=["ann", "bob", "ann"])
        >>> np.round(np.asarray(jm.responsibilities(mixture, rows))[:, 1], 2).tolist()
        [0.9, 0.25, 0.9]
    """

    y: Any
    x: Any = None
    _: dataclasses.KW_ONLY
    gate: Any = None
    offset: Any = None
    trials: Any = None
    groups: Any = None

    def tree_flatten(self) -> tuple[list[Any], Any]:
        groups = None if self.groups is None else _Static(self.groups)
        return [getattr(self, name) for name in FIELDS], groups

    @classmethod
    def tree_unflatten(cls, groups: Any, fields: Any) -> "Given":
        return cls(**dict(zip(FIELDS, fields, strict=True)), groups=groups and groups.labels)

    def pack(self, ends: Iterable[float] = ()) -> tuple[Cells, Layout]:
        """All but the groups. The names and categories are those of y, x and the gate."""
        missing = isinstance(self.y, Missing)
        given = {name: getattr(self, name) for name in FIELDS} | (
            {"y": self.y.x} if missing else {}
        )
        if given["y"] is None:
            raise TypeError("Given needs its responses y, except in jm.sample")
        cells = {name: _cells(field, name) for name, field in given.items() if field is not None}
        dtype = _float_type([own.values.dtype for own in cells.values()])
        arrays = {
            name: float_rows(to_float(own.values, dtype, ends if name == "y" else ()), name)
            for name, own in cells.items()
        }
        values, widths = side_by_side(dict.fromkeys(FIELDS) | arrays)
        layout = Layout._make((*widths, 0, missing))
        return _described(
            values, {name: cells[name] for name in FIELDS[:3] if name in cells}
        ), layout

    @classmethod
    def unpack(cls, x: Any, widths: Any) -> Kind:
        if widths.slots:
            return Groups(x, widths)
        fields = {name: x[:, widths.span(name)] for name in FIELDS if getattr(widths, name)}
        fields = {name: a[:, 0] if a.shape[1] == 1 else a for name, a in fields.items()}
        return cls(**fields | ({"y": Missing(fields["y"])} if widths.missing else {}))

    @staticmethod
    def adapt(family: Family, widths: Any) -> Family:
        return on_layout(family, widths, lambda part: Missing.adapt(part, ()))

    def without(self, fields: Iterable[str]) -> "Given":
        """The same rows, less some of what is known."""
        empty: dict[str, Any] = dict.fromkeys(fields)
        return dataclasses.replace(self, **empty)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Groups(Kind):
    """The groups of a `Given` as the library holds them, one in each row of `x`."""

    x: Any
    layout: Layout = dataclasses.field(metadata={"static": True})

    adapt = staticmethod(Given.adapt)

    def pack(self, ends: Iterable[float] = ()) -> tuple[Cells, Layout]:
        return Cells(float_rows(self.x, "x")), self.layout

    @classmethod
    def unpack(cls, x: Any, widths: Any) -> Kind:
        return cls(x, widths)


def group_codes(groups: Any) -> np.ndarray:
    """Each row's group (n,), numbered in the sorted order of their labels."""
    if is_traced(groups):
        raise TypeError(
            "groups set the shape of the data, so they cannot be traced: make the Given outside "
            "jit or vmap and pass it in whole, or close over the groups"
        )
    labels = groups if isinstance(groups, jax.Array) else np.asarray(groups)
    if labels.dtype.kind not in "iuSM":  # floats would merge long numbers
        labels = to_cells(groups, "groups").values
    labels = np.asarray(labels)
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if labels.ndim != 1:
        raise ValueError(f"groups must have shape (n,), not {labels.shape}")
    if (empty := labels != labels).any():
        raise ValueError(f"row {empty.argmax()} of groups is missing: every row needs a group")
    return np.unique(labels, return_inverse=True)[1]


class _Static:
    """Group labels in a pytree's structure. Equal groupings share compiled code."""

    def __init__(self, labels: Any) -> None:
        self.labels = labels

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and (
            self.labels is other.labels
            or np.array_equal(group_codes(self.labels), group_codes(other.labels))
        )

    def __hash__(self) -> int:
        return hash(np.shape(self.labels))


def _cells(field: Any, name: str) -> Cells:
    if isinstance(field, Kind):
        raise TypeError(f"{name} of a Given cannot be {type(field).__name__}: pass plain values")
    if name in FIELDS[:3]:
        cells = to_cells(field, name)
        if cells.values.shape[1:] == (0,):
            raise ValueError(f"{name} has no columns" + ": leave it out" * (name != "y"))
        return cells
    values = to_numbers(field, name)
    if not values.ndim or values.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} must have shape (n,), not {values.shape}")
    return Cells(values)


def _float_type(dtypes: list[Any]) -> Any:
    """Counts and codes take the type of the floats beside them."""
    floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    single = floats and all(dtype.itemsize <= 4 for dtype in floats)
    return jax.dtypes.canonicalize_dtype(np.float32 if single else np.float64)


def _described(values: Any, fields: dict[str, Cells]) -> Cells:
    columns: tuple[str, ...] = ()
    categories: tuple[Any, ...] = ()
    declared: tuple[int, ...] = ()
    for own in fields.values():
        d = own.values.shape[1] if own.values.ndim == 2 else 1
        declared += tuple(len(columns) + j for j in own.declared)
        columns += own.columns or numbering(d)
        categories += own.categories or (None,) * d
    named = any(own.columns or (own.categories and name != "y") for name, own in fields.items())
    return Cells(
        values, columns if named else None, categories if any(categories) else None, declared
    )
