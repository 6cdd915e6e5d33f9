"""The second step for data: a table's rows, checked against a family."""

import functools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmix.core.arrays import as_float_type, is_traced, namespace
from jaxmix.core.programs import Program, compiled
from jaxmix.data.categories import Census, recoded, refuse_text
from jaxmix.data.column_families import Found, categoricals, innermost, with_categories
from jaxmix.data.convert import Cells, numbering
from jaxmix.data.covariates import layout_of, of_responses, responses
from jaxmix.data.groups import bundled
from jaxmix.data.kinds import Missing
from jaxmix.data.known import check_fields, fault_in, refuse_groups, relevant, working_family
from jaxmix.data.mesh import Spread, first_true, spread_of
from jaxmix.data.table import Form, Rows, Table, to_table
from jaxmix.data.text import Categories
from jaxmix.families.abilities import checking, slicing
from jaxmix.families.base import Family
from jaxmix.families.regression.adapters import in_groups
from jaxmix.mixture import Mixture, check_mixture


class Data(NamedTuple):
    """What `read` learns.

    Attributes:
        family: The family that does the work on this kind of data.
        rows: NumPy arrays, unless they are traced or live on accelerators or several devices.
        form: Their kind and fields.
        spread: How the rows are sharded, if they are.
        columns: The names of a data frame's columns.
        categories: Their text categories.
        found: For each column, the family that `Categorical()` stands for.
        groups: If each of `rows` is a group, the one (n,) that each of the caller's rows is in.
    """

    family: Family
    rows: Rows
    form: Form
    spread: Spread | None
    columns: tuple[str, ...] | None
    categories: tuple[Categories, ...] | None
    found: Found = ()
    groups: np.ndarray | None = None

    @property
    def on_host(self) -> bool:
        """Whether every array is NumPy's."""
        return not any(isinstance(a, jax.Array) for a in self.rows)

    def for_each_row(self, values: Any) -> Any:
        """Values for each of `rows`, as values for each of the caller's rows."""
        return values if self.groups is None else values[self.groups]


def read(
    family: Family,
    x: Any,
    sample_weight: Any = None,
    labels: Any = None,
    *,
    k: int = 0,
    like: Mixture | None = None,
    in_support: bool = True,
    fitting: bool = True,
    warns: bool = True,
) -> Data:
    """Convert and check a caller's data. Values are checked only where they are concrete.

    Args:
        family: The family that must contain the rows.
        x: Anything that the public functions take as data.
        sample_weight: The rows' frequencies.
        labels: Known components.
        k: The number of components, which bounds the labels.
        like: A mixture whose columns the data must have.
        in_support: Whether a finite row outside the family's domain is an error.
        fitting: Whether the result is a mixture that records the data's categories.
        warns: Whether these are all the rows of a fit, so that odd categories draw a warning.
    """
    x = x if fitting else relevant(x, family)  # so that one Given serves to compare models
    table = to_table(x, sample_weight, labels, checking.open_ends(family))
    census = Census(family, like, fitting)
    census.add(suited(family, table, like))
    family, categories = census.settle()
    data = checked(family, recoded(table, categories), k, like, in_support)
    if warns and fitting:
        census.warn()
    return data._replace(found=census.found)


def suited(family: Family, table: Table, like: Mixture | None = None) -> Table:
    """A table in the family's shape. Raise unless its columns suit the family and `like`."""
    if table.rows.x.size == 0:
        raise ValueError(f"x has no {'columns' if len(table.rows.x) else 'rows'}")
    check_fields(family, layout := layout_of(table.form))
    if layout and not layout.slots:
        _suited(family, responses(table), like, "y")
    elif table.form.widths and table.form.kind and table.form.kind.leads_with_rows:
        own = table.rows._replace(x=table.rows.x[:, : table.form.widths[0]])
        _suited(family, table._replace(rows=own, form=Form()), like)
    return table if table.form.widths else _suited(family, table, like)


def _suited(family: Family, table: Table, like: Mixture | None, name: str = "x") -> Table:
    like = of_responses(like)
    table = table._replace(rows=table.rows._replace(x=_shaped(family, table.rows.x, name)))
    if like is not None:
        _match_columns(like, table, name)
    checking.check_shape(family, table.rows.x.shape[1:])
    # Where a mixture names its categories, it has said that those numbers are codes.
    known = enumerate(like.categories or () if like else ())
    named = {j for j, names in known if names and categoricals(family, j)}
    unnamed = tuple(None if j in named else own for j, own in enumerate(table.categories or ()))
    refuse_text(family, table.columns, unnamed, name)
    return table


def checked(
    family: Family, table: Table, k: int = 0, like: Mixture | None = None, in_support: bool = True
) -> Data:
    """`read`, from a table whose categories are settled."""
    rows, form = suited(family, table._replace(categories=None), like)[:2]
    if layout_of(form):
        return _checked_given(family, table, k, like, in_support)
    with jax.ensure_compile_time_eval():
        if not form.kind and not is_traced(rows.x) and _holds(_has_nan, rows):
            form = Form(Missing)
        family = form.kind.adapt(family, form.widths) if form.kind else family
        if not is_traced(rows) and _holds(_has_fault, rows, family, k):
            _refuse_faults(family, rows, k, in_support)
    names = table.columns, table.categories
    return Data(as_float_type(family, rows.x.dtype), rows, form, spread_of(rows.x), *names)


def _checked_given(
    family: Family, table: Table, k: int, like: Mixture | None, in_support: bool
) -> Data:
    """The rows of a `Given` are checked one by one, and then any groups are bundled."""
    rows, layout, spread = table.rows, layout_of(table.form), spread_of(table.rows.x)
    assert layout is not None
    if spread is not None and not is_traced(rows.x):
        refuse_groups(table, "shards")
    with jax.ensure_compile_time_eval():
        y = responses(table).rows
        if not (layout.slots or is_traced(rows.x)) and _holds(_has_nan, y):
            layout = layout._replace(missing=True)
            table = table._replace(form=table.form._replace(widths=layout))
    family = working_family(family, table, like)
    with jax.ensure_compile_time_eval():
        if not is_traced(rows) and _holds(_has_fault, rows, family, k):
            _refuse_faults(family, rows, k, in_support, None if layout.slots else table)
    if table.groups is not None:
        rows, slots = bundled(rows, table.groups, layout)
        family, layout, spread = in_groups(family, slots), layout._replace(slots=slots), None
    family, form = as_float_type(family, rows.x.dtype), table.form._replace(widths=layout)
    return Data(family, rows, form, spread, table.columns, table.categories, (), table.groups)


def read_for(
    mixture: Mixture, x: Any, sample_weight: Any = None, labels: Any = None, **options: Any
) -> tuple[Mixture, Data]:
    """`read` data for a mixture, and return the mixture in the form that works on that data."""
    check_mixture(mixture)
    k, options = len(mixture.weights), {"fitting": False} | options
    data = read(mixture.family, x, sample_weight, labels, k=k, like=mixture, **options)
    working = Mixture(data.family, mixture.weights, mixture.params)
    if data.on_host and not is_traced(working):
        working = jax.tree.map(np.asarray, working)
    return working.astype(data.rows.x.dtype), data


def coded_like(mixture: Mixture, cells: Cells) -> Cells:
    """Rows (n, d) of floats, with their labels checked and their text in a mixture's codes."""
    table = Table(Rows(cells.values, np.ones(len(cells.values))), Form(), *cells[1:])
    census = Census(mixture.family, mixture, fitting=False)
    census.add(suited(mixture.family, table, mixture))
    table = recoded(table, census.settle()[1])
    return cells._replace(values=table.rows.x, categories=table.categories)


def as_asked(mixture: Mixture, family: Family | None, data: Data) -> Mixture:
    """A fitted mixture with the caller's own family, and the names of the data's columns."""
    family = family and with_categories(family, data.found)
    return mixture.replace(family=family, columns=data.columns, categories=data.categories)


def named_after(mixture: Mixture, data: Data) -> Mixture:
    """A mixture that has no column names or categories yet takes the data's."""
    return mixture.replace(
        columns=mixture.columns or data.columns, categories=data.categories or mixture.categories
    )


class Fault(NamedTuple):
    """An argument's name, its values, and which rows (n,) are bad."""

    name: str
    values: Any
    bad: Any


def faults(family: Family, rows: Rows, k: int) -> Iterator[Fault]:
    """Check each argument, concrete or traced."""
    x, weight, labels = rows
    counted = weight > 0
    yield Fault("sample_weight", weight, ~((weight >= 0) & (weight < np.inf)))
    yield Fault("x", x, counted & ~checking.contains(family, x.T))
    if labels is not None:
        valid = (labels >= -1) & (labels < k) & (labels.round() == labels)
        yield Fault("labels", labels, counted & ~valid)


def _refuse_faults(
    family: Family, rows: Rows, k: int, in_support: bool, given: Table | None = None
) -> None:
    for name, values, bad in faults(family, rows, k):
        if name == "x" and not in_support and bad.any():
            bad = bad & ~checking.well_formed(family, rows.x.T)
        if bad.any():
            row = first_true(bad)
            shown = values[row] if isinstance(values, np.ndarray) else "invalid"
            if name == "x" and given is not None and isinstance(shown, np.ndarray):
                if fault := fault_in(given, row):
                    raise ValueError(fault)
                name, shown = "y", shown[: given.form.widths[0]].squeeze()
            raise ValueError(f"row {row} of {name} is {shown}: {_rule(name, family, k, shown)}")


def _rule(name: str, family: Family, k: int, row: Any) -> str:
    if name == "sample_weight":
        return "weights must be finite and not negative. Use 0 to leave a row out"
    if name == "labels":
        return f"labels must be whole numbers from 0 to {k - 1}, or -1 where unknown"
    remedy = "Drop the row, give it sample_weight 0, or use another family"
    if isinstance(row, np.ndarray | np.floating) and (end := _open_end(family, row)):
        remedy += (
            f". If values of exactly {end[0]:g} are real, give them a component of their own, as "
            f"in jm.Heterogeneous(jm.PointMass({end[0]:g}), ...) around {end[1]}"
        )
    return f"{checking.requirement(family)}. {remedy}"


def _open_end(family: Family, row: Any) -> tuple[float, Family] | None:
    """A cell that lies on an end which its family's rows cannot reach, and that family."""
    cells = np.ravel(row).tolist()
    if not family.row_ndim and len(set(cells)) > 1:  # the bounds of an interval
        return None
    pairs = ((cell, part) for j, cell in enumerate(cells) for part in innermost(family, j))
    return next(((cell, part) for cell, part in pairs if cell in checking.open_ends(part)), None)


def _holds(test: Program, rows: Rows, *arguments: Any) -> bool:
    """Test concrete rows where they are: in NumPy, or in one program on their device."""
    rows = rows if not is_traced(rows) else Rows(rows.x, np.True_)
    return bool((test.plain if namespace(rows) is np else test)(rows, *arguments))


@compiled()
def _has_nan(rows: Rows) -> Any:
    nan = rows.x != rows.x
    if namespace(nan) is np and not nan.any():
        return False
    return (nan.reshape(len(nan), -1).any(1) & (rows.weight > 0)).any()


@compiled("k")
def _has_fault(rows: Rows, family: Family, k: int) -> Any:
    return functools.reduce(operator.or_, (fault.bad.any() for fault in faults(family, rows, k)))


def _shaped(family: Family, values: Any, name: str) -> Any:
    if family.row_ndim:
        return values.reshape(len(values), -1)
    if values.shape[1:] == (1,):
        return values[:, 0]
    if values.ndim == 2 and family.row_ndim == 0:
        raise ValueError(
            f"{family} takes rows (n,), but {name} has shape {values.shape}: use a multivariate "
            "family, or jm.Independent"
        )
    return values


def _match_columns(mixture: Mixture, table: Table, name: str) -> None:
    width, shape = slicing.width(mixture.family, mixture.params), table.rows.x.shape
    if width is not None and shape[1:] != (width,):
        raise ValueError(f"the mixture has {width} columns, but {name} has shape {shape}")
    if table.disagrees_with(mixture.columns):
        own, other = (c or numbering(table.rows.width) for c in (mixture.columns, table.columns))
        raise ValueError(f"the mixture has the columns {own}, but {name} has {other}")
