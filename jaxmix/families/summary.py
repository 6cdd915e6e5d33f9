"""A family's parameters as a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmix.core.arrays import Tree
from jaxmix.core.text import MOST_ENTRIES, table
from jaxmix.families.abilities.starting import n_added
from jaxmix.families.base import Family
from jaxmix.families.combinators.composite import composite_in
from jaxmix.families.combinators.heterogeneous import Heterogeneous
from jaxmix.families.combinators.independent import Independent
from jaxmix.families.discrete.bernoulli import Bernoulli
from jaxmix.families.discrete.categorical import Categorical
from jaxmix.families.regression import gated, names

Names = Sequence[str] | None
Categories = Sequence[Names] | None  # for each column


def components(
    family: Family, weights: Any, params: Tree, columns: Names, categories: Categories = None
) -> str:
    """One line for each component, or with covariates one column."""
    blank, own = [""] * n_added(family), _with_covariates(family, params, columns, categories)
    own = [(name, cells + blank) for name, cells in own]
    fields = dict([("weight", list(np.asarray(weights))), *own])
    rows = [[k, *values] for k, values in enumerate(zip(*fields.values(), strict=True))]
    if any(names.widths(family, params)):  # as in a table of coefficients, each has a line
        width = max(map(len, fields))
        lines = [[name.ljust(width), *values] for name, values in fields.items()]
        return table(["", *map(str, range(len(rows)))], lines)
    return table(["", *fields], rows)


def _with_covariates(family: Family, params: Tree, columns: Names, categories: Categories) -> list:
    """The fields, with each coefficient under the name of its covariate."""
    if not any(names.widths(family, params)):
        return _fields(family, params, columns, categories)
    y, x, gate = names.by_field(family, params, columns, categories).values()
    gates = []
    if isinstance(family, gated.Gated):
        family, (params, own) = family.family, gated.split(params)
        gates = [("gate_intercept", list(np.asarray(own.gate_intercept)))]
        gates += _each_column("gate_coef", own.gate_coef, gate.labels)
    fields = _fields(family, params, y.columns if y.named else None, y.categories)
    labels = {f"coef[{j}]": f"coef[{label}]" for j, label in enumerate(x.labels)}
    if len(set(labels.values())) < len(labels):
        return fields + gates
    return [(labels.get(name, name), cells) for name, cells in fields] + gates


def _each_column(name: str, value: Any, labels: Sequence[Any]) -> list[tuple[str, list]]:
    return [(f"{name}[{a}]", list(b)) for a, b in zip(labels, np.asarray(value).T, strict=True)]


def _fields(
    family: Family, params: Tree, columns: Names, categories: Categories
) -> list[tuple[str, list]]:
    if isinstance(params, tuple):
        return _fields_of_parts(family, params, columns, categories)
    if named_fields := _fields_of_categories(family, params, columns, categories):
        return named_fields
    fields = []
    for name in family.supports.as_dict():
        value = np.asarray(getattr(params, name))
        if value.ndim == 3 and value.shape[1] == value.shape[2] and name in ("cov", "scale"):
            value = np.diagonal(value, axis1=1, axis2=2)
        if value.ndim == 1:
            fields.append((name, list(value)))
            continue
        if name == "coef" and any(names.widths(family, params)):  # none of these is cut
            fields += _each_column(name, value, range(value.shape[1]))
            continue
        name = "variance" if name == "cov" else name
        named = columns is not None and len(columns) == value.shape[1] and bool(family.row_ndim)
        for j in range(min(value.shape[1], MOST_ENTRIES)):
            fields.append((f"{name}[{columns[j] if columns and named else j}]", list(value[:, j])))
        if value.shape[1] > MOST_ENTRIES:
            fields.append((f"{name}[...]", ["..."] * len(value)))
    return fields


def _fields_of_categories(
    family: Family, params: Tree, columns: Names, categories: Categories
) -> list:
    """Probabilities under their categories' own names, if they have any."""
    inner: Family = composite_in(family)
    shared = isinstance(inner, Independent)
    inner = composite_in(inner.families[0]) if isinstance(inner, Independent) else inner
    if not isinstance(inner, Categorical | Bernoulli):
        return []
    if not (any(categories or ()) or getattr(inner, "values", None)):
        return []
    name, values = ("probs", inner.outcomes) if isinstance(inner, Categorical) else ("p", (1,))
    probs = np.asarray(getattr(params, name))
    probs = probs.reshape(len(probs), -1, len(values))
    fields = []
    for j in range(min(probs.shape[1], MOST_ENTRIES)):
        texts: dict[float, str] = dict(enumerate(categories[j] or () if categories else ()))
        field = f"{columns[j] if columns else j}.{name}" if shared else name
        for value, cells in zip(values[:MOST_ENTRIES], probs[:, j].T, strict=False):
            fields.append((f"{field}[{texts.get(value, value)}]", list(cells)))
        if len(values) > MOST_ENTRIES:
            fields.append((f"{field}[...]", ["..."] * len(probs)))
    return fields + [("...", ["..."] * len(probs))] * (probs.shape[1] > MOST_ENTRIES)


def _fields_of_parts(family: Family, params: tuple, columns: Names, categories: Categories) -> list:
    """A combinator's parts own some of the components, or else one column each."""
    family = composite_in(family)
    parts = list(zip(family.families, params, strict=True))
    if not isinstance(family, Heterogeneous):
        labels = columns or range(len(parts))
        return [
            (f"{column}.{name}", cells)
            for j, (column, (part, own)) in enumerate(zip(labels, parts, strict=True))
            for name, cells in _fields(part, own, None, categories and categories[j : j + 1])
        ]
    merged: dict[str, list] = {}
    for (part, own), span in zip(parts, family.spans, strict=True):
        for name, cells in _fields(part, own, columns, categories):
            merged.setdefault(name, [""] * family.size)[span] = cells
    return list(merged.items())
