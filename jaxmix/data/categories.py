"""One set of categories for each column, however its rows are split into batches or datasets."""

import collections
import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmix.core.arrays import is_traced
from jaxmix.core.text import MOST_ENTRIES
from jaxmix.data import column_families
from jaxmix.data.column_families import categoricals, is_open, outcomes, reads_text
from jaxmix.data.covariates import Levels, layout_of, of_responses, responses, with_indicators
from jaxmix.data.table import Table
from jaxmix.data.text import Categories, column_label, merged, recode
from jaxmix.families.base import Family
from jaxmix.families.combinators.fixed import Fixed
from jaxmix.families.combinators.truncated import Truncated
from jaxmix.families.discrete.categorical import Categorical
from jaxmix.mixture import Mixture
from jaxmix.status import warn


class Census:
    """The answers in each column of some tables, and the categories that follow from them.

    Args:
        family: The family that is to read the tables.
        like: A mixture whose categories stand, where it has any.
        fitting: Whether the result is a mixture that will record the categories.
    """

    def __init__(self, family: Family, like: Mixture | None = None, fitting: bool = True) -> None:
        self.family, self.like, self.fitting = family, of_responses(like), fitting
        self.levels = Levels(like, fitting)  # of any covariates
        self.concerned = bool(categoricals(family)) or reads_text(family)
        self.columns: tuple[str, ...] | None = None
        self.seen: list[set[Any]] = []  # texts or numbers, in the rows that count
        self.orders: dict[int, dict[tuple[str, ...], bool]] = {}  # and whether a type declared it

    def add(self, table: Table) -> None:
        """Take in a table, whose shape suits the family."""
        if (layout := layout_of(table.form)) and not layout.slots:
            self.levels.add(table)
            table = responses(table)
        x, weight, _ = table.rows
        hidden = bool(table.form.widths) or is_traced(x)
        hidden = hidden or not getattr(x, "is_fully_addressable", True)
        needed = self.like is None and is_open(self.family)
        if hidden and needed:
            raise TypeError(
                "Categorical() takes its categories from the data, which it cannot see under jit "
                "or vmap, in Intervals or across processes: write Categorical(c) for codes from 0 "
                "to c - 1, or Categorical(values=[...])"
            )
        if self.seen and len(self.seen) != table.rows.width:
            raise ValueError(f"it has {table.rows.width} columns, not {len(self.seen)} as before")
        self.seen = self.seen or [set() for _ in range(table.rows.width)]
        self.columns = self.columns or table.columns
        watched = self.fitting and isinstance(x, np.ndarray) and self.concerned
        if hidden or not (needed or table.categories or watched):
            return
        x = np.asarray(x).reshape(len(x), len(self.seen))
        if not is_traced(weight) and not (counted := np.asarray(weight) > 0).all():
            x = x[counted]
        for j, own in enumerate(table.categories or [None] * len(self.seen)):
            if own:
                self.orders.setdefault(j, {})[own] = j in table.declared
                self.seen[j].update(own[int(code)] for code in _distinct(x[:, j]))
            elif categoricals(self.family, j):
                # By way of text, a float32 comes out as it was written.
                self.seen[j].update(float(str(value)) for value in _distinct(x[:, j]))
            elif reads_text(self.family, j) and any(value == value for value in x[:, j]):
                self.seen[j].add(0.0)  # all that matters is that there are numbers

    @property
    def found(self) -> tuple[Categorical | None, ...]:
        """For each column, the family that `Categorical()` stands for."""
        if not is_open(self.family):
            return ()
        return tuple(
            self._found(j) if is_open(self.family, j) else None for j in range(len(self.seen))
        )

    def settle(self) -> tuple[Family, tuple[Categories, ...] | None]:
        """The family with every size known, and each column's text categories."""
        family = column_families.with_categories(self.family, self.found)
        for part in column_families.nested(family):
            if isinstance(part, Truncated) and not all(c.domain.whole for c in categoricals(part)):
                raise TypeError(f"{part} needs categories that are whole numbers")
        categories = tuple(self._categories(family, j) for j in range(len(self.seen)))
        categories += self.levels.settle()
        return family, categories if any(categories) else None

    def warn(self) -> None:
        """Warn of answers that are probably one, and of categories that no row has."""
        alike, unused = [], []
        for j, seen in enumerate(self.seen if self.concerned else ()):
            label = column_label(j, self.columns)
            alike += [f"{group} in {label}" for group in _look_alikes(seen)]
            if absent := self._absent(j):
                unused.append(f"{reprlib.repr(absent)} in {label}")
        if alike:
            warn(
                "answers that differ only by letter case or surrounding spaces count as separate "
                f"categories: {_listed(alike)}. If they mean the same, make them the same"
            )
        if unused:
            warn(
                f"some categories never occur, but count as parameters: {_listed(unused)}. "
                "Categorical() without a size takes each column's categories from the data"
            )

    def _known(self, j: int) -> Categories:
        known = self.like.categories if self.like else None
        return known[j] if known and j < len(known) else None

    def _found(self, j: int) -> Categorical:
        if self.like is not None:
            if given := categoricals(self.like.family, j):
                return given[0]
            raise ValueError(f"init has no categories for {column_label(j, self.columns)}")
        if not self.seen[j]:
            raise ValueError(f"{column_label(j, self.columns)} has no value at all: drop it")
        if j in self.orders:
            return Categorical(len(self.seen[j]))
        return Categorical(values=sorted(self.seen[j]))

    def _categories(self, family: Family, j: int) -> Categories:
        if (known := self._known(j)) or j not in self.orders:
            return known
        label, orders, seen = column_label(j, self.columns), self.orders[j], self.seen[j]
        if not all(isinstance(answer, str) for answer in seen):
            raise TypeError(f"{label} holds text in some rows and numbers in others")
        declared, names = all(orders.values()), merged(list(orders))
        if not declared or (self.like is None and is_open(self.family, j)):
            names = tuple(name for name in names if name in seen)
        size = len(outcomes(family, j))
        # With a name for every code, the codes are the same in any batch that has them all.
        complete = len(names) == size and reads_text(family, j)
        if self.like is not None and not (complete and (declared or self.fitting)):
            raise ValueError(
                f"{label} holds text, but the mixture has no categories to read text by: pass "
                "codes, fit it to text, or name them with mixture.replace(categories=...)"
            )
        if not seen.isdisjoint(names[size:]):
            raise ValueError(
                f"{label} has the {len(names)} categories {reprlib.repr(names)}, but its family "
                f"takes {size}: use Categorical() without a size"
            )
        return names

    def _absent(self, j: int) -> list[Any]:
        """The categories of an explicit size whose probabilities are fitted to no row."""
        given, seen = categoricals(self.family, j), self.seen[j]
        if not given or not seen or is_open(self.family, j):
            return []
        for part in column_families.nested(self.family, j):
            if isinstance(part, Truncated) or (isinstance(part, Fixed) and "probs" in part.values):
                return []
        names: dict[float, str] = dict(enumerate(self._categories(self.family, j) or ()))
        taken = {code for code, name in names.items() if name in seen} | seen
        values = sorted({value for part in given for value in part.outcomes} - taken)
        return [names.get(value, value) for value in values]


def recoded(table: Table, categories: tuple[Categories, ...] | None) -> Table:
    """A table whose codes are those of these categories. Numbers are taken to be such codes."""
    if not categories and not table.categories:
        return table
    if layout := layout_of(table.form):
        if layout.slots:
            return table
        own_categories = (categories or ())[: layout.y]
        y = recoded(responses(table), own_categories if any(own_categories) else None)
        return with_indicators(table, y, categories)
    x, weight, _ = table.rows
    if table.categories or (table.columns and isinstance(x, np.ndarray)):
        cells, counted = x.reshape(len(x), -1).copy(), is_traced(weight) or np.asarray(weight) > 0
        for j, own in enumerate(table.categories or [None] * cells.shape[1]):
            fitted = categories[j] if categories and j < len(categories) else None
            label = column_label(j, table.columns)
            if own:
                cells[:, j] = recode(cells[:, j], own, fitted or (), label, counted)
            elif fitted and any(map(_is_numeral, fitted)) and not np.isnan(cells[:, j]).all():
                raise TypeError(
                    f"{label} holds numbers, which could be codes or the categories "
                    f"{reprlib.repr(fitted)}: convert it to text"
                )
        x = cells.reshape(x.shape)
    return table._replace(rows=table.rows._replace(x=x), categories=categories)


def refuse_text(
    family: Family, columns: Any, categories: tuple[Categories, ...] | None, name: str = "x"
) -> None:
    """Raise `TypeError` if the codes of text categories would be fitted as measurements."""
    for j, own in enumerate(categories or ()):
        if own and not reads_text(family, j):
            raise TypeError(
                f"{column_label(j, columns, name)} holds text categories, but must hold numbers "
                f"for {family}: drop it, convert it, or give it jm.Categorical() in jm.Independent"
            )


def _distinct(values: np.ndarray) -> np.ndarray:
    return np.unique(values[np.isfinite(values)])


def _look_alikes(seen: set[Any]) -> list[list[str]]:
    groups = collections.defaultdict(list)
    for answer in sorted(answer for answer in seen if isinstance(answer, str)):
        groups[answer.strip().casefold()].append(answer)
    return [group for group in groups.values() if len(group) > 1]


def _listed(items: Sequence[str]) -> str:
    more = len(items) - MOST_ENTRIES
    return "; ".join(items[:MOST_ENTRIES]) + (f"; and {more} more" if more > 0 else "")


def _is_numeral(name: str) -> bool:
    return name.strip().lstrip("+-").replace(".", "", 1).isdigit()
