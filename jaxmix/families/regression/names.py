"""The names that a mixture keeps for the columns of a `Given`.

`Mixture.columns` lists those of y, then one for each of `coef`, then one for each of `gate_coef`.
A column with no name has its position in its own field. An indicator has the name of the column
that it came from, and two categories: the first of that column, and the one that it marks.
"""

from typing import Any, NamedTuple

import jax

from jaxmix.core.arrays import Tree
from jaxmix.families.base import Family
from jaxmix.families.combinators.heterogeneous import Heterogeneous
from jaxmix.families.regression.gated import Gated, split
from jaxmix.families.regression.regression import Regression
from jaxmix.families.wrapper import Wrapper

Levels = tuple[str, ...] | None


class Source(NamedTuple):
    """A column as the caller gave it: its name, its categories, and its coefficients' places."""

    name: str
    levels: Levels
    places: tuple[int, ...]


class Names(NamedTuple):
    """The names and categories of one field's columns."""

    columns: tuple[str, ...]
    categories: tuple[Levels, ...]

    @classmethod
    def of(cls, columns: Any, categories: Any, span: slice) -> "Names":
        """Those of a span of the columns, which need not have any."""
        d = span.stop - span.start
        own = (columns or ())[span], (categories or ())[span]
        return cls(own[0] or tuple(map(str, range(d))), own[1] or (None,) * d)

    @property
    def named(self) -> bool:
        """Whether the names are more than positions."""
        return [own.name for own in self.sources] != list(map(str, range(len(self.sources))))

    @property
    def labels(self) -> list[str]:
        """How a table heads each coefficient."""
        return [name if not own else f"{name}={own[-1]}" for name, own in zip(*self, strict=True)]

    @property
    def sources(self) -> list[Source]:
        """The columns that indicators were made from, and the others."""
        sources: list[Source] = []
        for j, (name, levels) in enumerate(zip(*self, strict=True)):
            last = sources[-1] if sources else Source("", None, ())
            if levels and last.levels and last.name == name and levels[-1] not in last.levels:
                sources[-1] = Source(name, last.levels + levels[1:], (*last.places, j))
            else:
                sources.append(Source(name, levels, (j,)))
        return sources


def widths(family: Family, params: Tree) -> tuple[int, int]:
    """The number of coefficients that a component has for x, and for the gate."""
    if isinstance(family, Gated):
        inner, gate = split(params)
        return widths(family.family, inner)[0], gate.gate_coef.shape[-1]
    if isinstance(family, Wrapper):
        return widths(family.family, params)
    if isinstance(family, Heterogeneous):
        return max(map(widths, family.families, params))
    return params.coef.shape[-1] if isinstance(family, Regression) else 0, 0


def by_field(family: Family, params: Tree, columns: Any, categories: Any) -> dict[str, Names]:
    """The names of y, x and the gate, for a family that has covariates."""
    p, q = widths(family, params)
    d = max(len(columns or categories or ()) - p - q, 0)
    if not d:
        columns = categories = None
    spans = {"y": slice(0, d), "x": slice(d, d + p), "gate": slice(d + p, d + p + q)}
    return {field: Names.of(columns, categories, span) for field, span in spans.items()}


def names_in(mixture: Any) -> dict[str, Names]:
    """`by_field` of a mixture."""
    return by_field(mixture.family, mixture.params, mixture.columns, mixture.categories)


def with_places(family: Family, names: Names) -> Family:
    """The family with the `shared` of each regression as positions in `coef`."""
    sources = names.sources

    def places(column: int | str) -> tuple[int, ...]:
        if isinstance(column, str):
            if found := tuple(j for own in sources if own.name == column for j in own.places):
                return found
            known = f"the columns {[own.name for own in sources]}" if names.named else "no names"
            raise ValueError(f"shared names {column!r}, but x has {known}")
        if not -len(sources) <= column < len(sources):
            raise ValueError(f"shared has column {column}, but x has {len(sources)} columns")
        return sources[column].places

    def settled(part: Any) -> Any:
        if not isinstance(part, Regression):
            return part
        return part.sharing(sorted({j for column in part.shared for j in places(column)}))

    return jax.tree.map(settled, family, is_leaf=lambda part: isinstance(part, Regression))


def placed_family(mixture: Any) -> Family:
    """A mixture's family, as `with_places` of the mixture's own names."""
    parts = jax.tree.leaves(mixture.family, is_leaf=lambda part: isinstance(part, Regression))
    if not mixture.columns or not any(isinstance(a, Regression) and a.shared for a in parts):
        return mixture.family
    return with_places(mixture.family, names_in(mixture)["x"])
