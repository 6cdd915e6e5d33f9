"""The covariates of a table: their categories, and the indicator columns that stand for those."""

from typing import Any

import numpy as np

from jaxmix.core.arrays import is_traced, namespace
from jaxmix.data.table import Form, Table
from jaxmix.data.text import Categories, column_label, merged, recode
from jaxmix.families.regression.adapters import fields_read
from jaxmix.families.regression.layout import Layout
from jaxmix.families.regression.names import Names, names_in, widths
from jaxmix.mixture import Mixture

_CODED = ("x", "gate")


def layout_of(form: Form) -> Layout | None:
    """That of a `Given`, or None for any other data."""
    return form.widths if isinstance(form.widths, Layout) else None


def names_of(table: Any, field: str) -> Names:
    """Those of a field of a table, or of checked data."""
    return Names.of(table.columns, table.categories, table.form.widths.span(field))


def responses(table: Table) -> Table:
    """The table of y alone, as plain rows (n, d)."""
    names, d = names_of(table, "y"), table.form.widths[0]
    return Table(
        table.rows._replace(x=table.rows.x[:, :d]),
        Form(),
        names.columns if names.named else None,
        names.categories if any(names.categories) else None,
        tuple(j for j in table.declared if j < d),
    )


def of_responses(like: Mixture | None) -> Mixture | None:
    """A mixture with only the names of y."""
    if like is None or not any(widths(like.family, like.params)):
        return like
    names = names_in(like)["y"]
    return like.replace(
        columns=names.columns if names.named else None,
        categories=names.categories if any(names.categories) else None,
    )


class Levels:
    """The categories of the covariates in some tables, or those of a mixture that reads them."""

    def __init__(self, like: Mixture | None, fitting: bool) -> None:
        self.like, self.fitting = like, fitting
        self.table: Any = None  # the first, without its rows
        self.orders: dict[int, list[tuple[str, ...]]] = {}
        self.seen: dict[int, set[str]] = {}

    def add(self, table: Any) -> None:
        """Take in a table of a `Given`."""
        x, weight, _ = table.rows
        first = self.table = self.table or table._replace(rows=None)
        layout = table.form.widths
        if layout[:5] != first.form.widths[:5]:
            raise ValueError("its fields differ from those of the first")
        for j, own in list(enumerate(table.categories or ()))[layout.y :]:
            if own:
                if is_traced(x):
                    raise TypeError("traced rows cannot have text: pass indicator columns instead")
                codes = np.asarray(x)[:, j]
                codes = codes if is_traced(weight) else codes[np.asarray(weight) > 0]
                self.orders.setdefault(j, []).append(own)
                self.seen.setdefault(j, set()).update(
                    own[int(c)] for c in np.unique(codes) if c == c
                )

    def settle(self) -> tuple[Categories, ...]:
        """The categories of each column of x and then of the gate, as the tables have them."""
        return () if self.table is None else (*self._of("x"), *self._of("gate"))

    def _of(self, field: str) -> list[Categories]:
        assert self.table is not None
        span, names = self.table.form.widths.span(field), names_of(self.table, field)
        text = [j in self.seen for j in range(span.start, span.stop)]
        if self.like is not None and field in fields_read(self.like.family):
            fitted = names_in(self.like)[field]
            # A start that was made by hand takes the data's categories.
            if self.like.columns or not (any(text) and self.fitting):
                return _matched(field, names, text, fitted)
        found: list[Categories] = []
        for place, j in enumerate(range(span.start, span.stop)):
            levels = (
                tuple(a for a in merged(self.orders[j]) if a in self.seen[j])
                if text[place]
                else None
            )
            if levels is not None and len(levels) < 2:
                label = column_label(place, names.columns if names.named else None, field)
                raise ValueError(
                    f"{label} is constant, and so collinear with the intercept: drop it"
                )
            found.append(levels)
        return found


def _matched(field: str, given: Names, text: list[bool], fitted: Names) -> list[Categories]:
    """A fit's categories for a field. One with no text has a column for each coefficient."""
    sources = fitted.sources
    own = [source.name for source in sources]
    if any(text) or not any(fitted.categories):
        if given.named and fitted.named and list(given.columns) != own:
            raise ValueError(
                f"the mixture has the columns {own}, but {field} has {list(given.columns)}"
            )
    elif given.named and fitted.named and list(given.columns) == own and len(text):
        text = [False] * len(own)  # the fit's own columns, with numbers where it had text
    elif len(text) == len(fitted.columns):
        return [None] * len(text)
    if len(text) != len(sources):
        raise ValueError(f"the mixture takes {len(sources)} columns in {field}, not {len(text)}")
    for j, source in enumerate(sources):
        if text[j] != bool(source.levels):
            kinds = ("numbers", "text") if source.levels else ("text", "numbers")
            label = column_label(j, own if fitted.named else None, field)
            raise TypeError(f"{label} holds {kinds[0]}, but the mixture was fitted to {kinds[1]}")
    return [source.levels for source in sources]


def with_indicators(table: Table, y: Table, categories: tuple[Categories, ...] | None) -> Table:
    """A table with these responses, and an indicator for each later category of a covariate."""
    layout: Any = table.form.widths
    if y.categories is None and not any((categories or ())[layout.y :] + (table.categories or ())):
        return table._replace(categories=None)
    x, weight, _ = table.rows
    counted = is_traced(weight) or np.asarray(weight) > 0
    parts, sizes = [y.rows.x], {}
    columns, coded = list(names_of(table, "y").columns), list(y.categories or [None] * layout.y)
    for field in _CODED:
        names, first, before = names_of(table, field), layout.span(field).start, len(columns)
        for j, (name, own) in enumerate(zip(*names, strict=True)):
            cells, levels = x[:, first + j], categories and categories[first + j]
            label = column_label(j, names.columns if names.named else None, field)
            if bool(own) != bool(levels) and not np.isnan(cells).all():
                raise TypeError(f"{label} holds text in some rows and numbers in others")
            if not levels:
                parts.append(cells[:, None])
                columns, coded = [*columns, name], [*coded, None]
                continue
            codes = recode(np.asarray(cells), own or (), levels, label, counted)[:, None]
            parts.append(np.where(codes == codes, codes == np.arange(1, len(levels)), codes))
            columns += [name] * (len(levels) - 1)
            coded += [(levels[0], level) for level in levels[1:]]
        sizes[field] = len(columns) - before
    x = namespace(x).concatenate([*parts, x[:, layout.span("gate").stop :]], 1)
    named = table.columns or any(coded[layout.y :])
    return table._replace(
        rows=table.rows._replace(x=x),
        form=table.form._replace(widths=layout._replace(**sizes)),
        columns=tuple(columns) if named else None,
        categories=tuple(coded),
    )
