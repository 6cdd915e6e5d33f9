"""Kinds of data other than plain rows. Each chooses the adapter that does a family's work on it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxmix.core.arrays import namespace
from jaxmix.data.convert import Cells, float_cells, float_rows, to_numbers
from jaxmix.families.base import Family
from jaxmix.families.combinators.composite import Composite
from jaxmix.families.combinators.fixed import Fixed
from jaxmix.families.conjugate.with_prior import WithPrior
from jaxmix.families.constant.base import Constant
from jaxmix.families.continuous.exponential import Exponential
from jaxmix.families.gaussian.multivariate_normal import MultivariateNormal
from jaxmix.families.gaussian.normal import Normal
from jaxmix.families.incomplete.censored import Censored
from jaxmix.families.incomplete.expectations import CensoredExponential, CensoredNormal
from jaxmix.families.incomplete.missing import MissingCells, SkipMissing
from jaxmix.families.incomplete.missing_normal import MissingNormal

_Adapters = dict[type[Family], Callable[..., Family]]

_MISSING: _Adapters = {
    MultivariateNormal: MissingNormal,
    Constant: MissingCells,
    Family: SkipMissing,
}
_CENSORED: _Adapters = {Normal: CensoredNormal, Exponential: CensoredExponential, Family: Censored}


def _adapted(family: Family, adapters: _Adapters) -> Family:
    """Wrap each part of a family in the first adapter that suits it."""
    if isinstance(family, Fixed | WithPrior):
        return family.around(_adapted(family.family, adapters))
    if isinstance(family, Composite):
        return family.around(_adapted(part, adapters) for part in family.families)
    return next(wrap for kind, wrap in adapters.items() if isinstance(family, kind))(family)


class Kind:
    """Rows given in place of `x`: a dataclass, each of whose fields has an entry for each row.

    Inside the library the fields lie side by side in one array. So padding, sampling, sharding and
    streaming need not know them, and only the family that `adapt` gives takes them apart.
    """

    def pack(self, ends: Iterable[float] = ()) -> tuple[Cells, tuple[int, ...]]:
        """The fields as one table of floats and, if there are several, their widths.

        A field that is None has no cells. `ends` are `to_float`'s.
        """
        fields = vars(self)
        if len(fields) == 1:
            return float_cells(next(iter(fields.values())), "x", ends), ()
        parts = {
            name: None if field is None else float_rows(to_numbers(field, name), name)
            for name, field in fields.items()
        }
        values, widths = side_by_side(parts)
        return Cells(values), widths

    @classmethod
    def unpack(cls, x: Any, widths: tuple[int, ...]) -> "Kind":
        """The inverse of `pack`, for a table's array."""
        if not widths:
            return cls(x)  # type: ignore[call-arg]
        fields = [
            x[:, end - width : end] for width, end in zip(widths, np.cumsum(widths), strict=True)
        ]
        return cls(*(a if a.shape[1] > 1 else a[:, 0] if a.shape[1] else None for a in fields))

    @staticmethod
    def adapt(family: Family, widths: tuple[int, ...]) -> Family:
        """The family that does this one's work on rows whose fields have so many cells."""
        raise NotImplementedError


def side_by_side(fields: dict[str, Any]) -> tuple[Any, tuple[int, ...]]:
    """Named arrays (n,) or (n, c) as one (n, width), and each one's width: 0 for None."""
    given = {name: part for name, part in fields.items() if part is not None}
    if len({len(part) for part in given.values()}) > 1:
        lengths = " and ".join(str(part.shape) for part in given.values())
        raise ValueError(f"{' and '.join(given)} must have one length, not shapes {lengths}")
    parts = {name: part if part.ndim == 2 else part[:, None] for name, part in given.items()}
    widths = tuple(parts[name].shape[1] if name in parts else 0 for name in fields)
    return namespace(parts).concatenate(list(parts.values()), 1), widths


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Intervals(Kind):
    """Censored or binned rows, given in place of `x`. Each lies in (lower, upper].

    Attributes:
        lower: The lower bounds (n,); -inf for a left-censored row.
        upper: The upper bounds (n,); inf for a right-censored row, `lower` for an exact one.

    Example:
        >>> rows = jm.Intervals([1.0, 2.0, 5.0], [1.0, 3.0, np.inf])  # exact, binned, censored
        >>> len(rows.lower)
        3
    """

    lower: Any
    upper: Any

    @staticmethod
    def adapt(family: Family, widths: tuple[int, ...]) -> Family:
        if family.row_ndim:
            raise TypeError(f"Intervals need a univariate family, not {family}")
        if widths != (1, 1):
            raise ValueError(f"lower and upper must both be (n,), but have {widths} columns")
        return _adapted(family, _CENSORED)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Missing(Kind):
    """Data in which NaN means missing, given in place of `x` under `jit` or `vmap`.

    Concrete data needs no wrapper. Traced data cannot be inspected, so it takes the faster path
    for complete rows unless it is wrapped, and a NaN in it is `Status.INVALID_DATA`.

    Attributes:
        x: The rows (n,) or (n, d).

    Example:
        >>> mixture = jm.Mixture.create(jm.Normal(), [0.25, 0.75], mean=[0, 4], sd=[1, 1])
        >>> posterior = jax.jit(lambda x: jm.responsibilities(mixture, jm.Missing(x)))
        >>> np.round(np.asarray(posterior(jnp.array([np.nan]))), 2)
        array([[0.25, 0.75]]...)
    """

    x: Any

    @staticmethod
    def adapt(family: Family, widths: tuple[int, ...]) -> Family:
        return _adapted(family, _MISSING)
