"""Settings of a family that come from the data, such as a prior's scale or a box for noise.

A family that has such settings says `awaits_rows`, and defines `fitted_to(rows, k)`. It keeps them
as arrays among its `children`, since they may be traced and may differ between datasets.
"""

import copy
from typing import Any, NamedTuple

from jaxmix.families.base import Family
from jaxmix.families.wrapper import Wrapper, ability


class Outline(NamedTuple):
    """Rows of d columns, summed up exactly however they are batched or sharded. Numbers have d = 1.

    Attributes:
        weight: The sample weight (d,) of the rows that have a value in each column.
        low: The least values (d,).
        high: The greatest.
        mean: The means (d,).
        scatter: Σ w (x - mean)(x - mean)ᵀ, to which a missing cell adds nothing. It is (d, d), or
            only the diagonal (d,) unless the family `has_matrix`.
    """

    weight: Any
    low: Any
    high: Any
    mean: Any
    scatter: Any

    def column(self, j: int) -> "Outline":
        """That of one column."""
        scatter = self.scatter.diagonal() if self.scatter.ndim == 2 else self.scatter
        return Outline(*(a[j : j + 1] for a in self._replace(scatter=scatter)))


@ability
def awaits_rows(family: Family) -> bool:
    """Whether the family, or one inside it, has settings that the data has yet to give."""
    return False


@ability
def n_settings(family: Family) -> int:
    """How many parameters those settings count as, in an information criterion."""
    return 0


@ability
def ends(family: Family, x: Any) -> tuple[Any, Any]:
    """The least and greatest value (..., B) that a block records for each cell of its rows."""
    return x, x


def fitted_to(family: Family, rows: Outline, k: int) -> Family:
    """The family with those settings filled in, for a mixture of k components.

    It is looked up as an `ability` is, except that a wrapper stays around the family inside it.
    """
    if not awaits_rows(family):
        return family
    if hasattr(type(family), "fitted_to") or not isinstance(family, Wrapper):
        return family.fitted_to(rows, k)  # type: ignore[attr-defined]
    other = copy.copy(family)
    other._set(family=fitted_to(family.family, rows, k))
    return other
