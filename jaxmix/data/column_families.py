"""The families that model each column, and `Categorical()` given each column's categories."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxmix.families.base import Family
from jaxmix.families.combinators.composite import Composite
from jaxmix.families.combinators.fixed import Fixed
from jaxmix.families.combinators.independent import Independent
from jaxmix.families.conjugate.with_prior import WithPrior
from jaxmix.families.constant.point_mass import PointMass
from jaxmix.families.discrete.bernoulli import Bernoulli
from jaxmix.families.discrete.categorical import Categorical
from jaxmix.families.regression.gated import Gated
from jaxmix.families.regression.regression import Regression
from jaxmix.families.wrapper import Wrapper

Found = Sequence[Categorical | None]  # for each column


def nested(family: Family, column: int | None = None) -> Iterator[Family]:
    """A family and all those inside it, or only those that have a say in one column."""
    yield family
    parts: Sequence[Family] = ()
    if isinstance(family, Wrapper):
        parts = [family.family]
    elif isinstance(family, Regression):
        parts = [family.response]
    elif isinstance(family, Composite):
        parts = family.families
        if isinstance(family, Independent) and len(parts) > 1 and column is not None:
            parts = parts[column : column + 1]
    for part in parts:
        yield from nested(part, column)


def innermost(family: Family, column: int | None = None) -> list[Family]:
    """Those of `nested` that are no combinators."""
    outer = Wrapper | Composite | Regression
    return [part for part in nested(family, column) if not isinstance(part, outer)]


def categoricals(family: Family, column: int | None = None) -> list[Categorical]:
    """Those of `nested` that are categorical."""
    return [part for part in nested(family, column) if isinstance(part, Categorical)]


def is_open(family: Family, column: int | None = None) -> bool:
    """Whether the data has yet to give a `Categorical()` its categories."""
    return any(part.n_categories is None for part in categoricals(family, column))


def reads_text(family: Family, column: int | None = None) -> bool:
    """Whether a column's values are only codes to the family, or without a column, any are."""
    reading = (
        isinstance(part, Bernoulli) or (isinstance(part, Categorical) and part.values is None)
        for part in innermost(family, column)
    )
    return any(reading) if column is None else all(reading)


def outcomes(family: Family, column: int) -> list[float]:
    """The values that a column can take, or none unless it is one of categories."""
    values: set[float] = set()
    parts = innermost(family, column)
    for part in parts:
        if isinstance(part, Categorical):
            values.update(part.outcomes)
        elif isinstance(part, Bernoulli):
            values.update((0, 1))
        elif isinstance(part, PointMass):
            values.update(np.ravel(part.at).tolist())
        else:
            return []
    return sorted(values)


def with_categories(family: Family, found: Found, column: int = 0) -> Family:
    """The family with each `Categorical()` replaced by the one that was found for its column."""
    if not found or not is_open(family):
        return family
    if isinstance(family, Categorical):
        return found[column] or family
    if isinstance(family, Independent):
        parts = family.families
        if len(parts) == 1 and len(set(found)) > 1:
            parts *= len(found)
        return family.around(with_categories(part, found, j) for j, part in enumerate(parts))
    if isinstance(family, Composite):
        return family.around(with_categories(part, found, column) for part in family.families)
    if isinstance(family, Gated | WithPrior):
        return family.around(with_categories(family.family, found, column))
    if not isinstance(family, Fixed):
        raise TypeError(f"{family} needs the number of categories: write Categorical(c)")
    inner = with_categories(family.family, found, column)
    if isinstance(inner.supports, tuple) and set(family.values) != {"weights"}:
        raise ValueError(
            f"the columns have different categories, so {family} cannot hold one array for them "
            "all: give Independent a family for each column, and fix those"
        )
    return family.around(inner)
