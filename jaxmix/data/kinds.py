"""Kinds of data other than plain rows. Each chooses the adapter that does a family's work on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

from jaxmix.families.base import Family
from jaxmix.families.combinators.composite import Composite
from jaxmix.families.combinators.fixed import Fixed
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
    if isinstance(family, Fixed):
        return family.around(_adapted(family.family, adapters))
    if isinstance(family, Composite):
        return family.around(_adapted(part, adapters) for part in family.families)
    return next(wrap for kind, wrap in adapters.items() if isinstance(family, kind))(family)


class Kind:
    """Rows given in place of `x`: a dataclass, each of whose fields has an entry for each row.

    Inside the library the fields lie side by side in one array. So padding, sampling, sharding and
    streaming need not know them, and only the family that `adapt` gives takes them apart.
    """

    @staticmethod
    def adapt(family: Family, widths: tuple[int, ...]) -> Family:
        """The family that does this one's work on rows whose fields have so many cells."""
        raise NotImplementedError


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
