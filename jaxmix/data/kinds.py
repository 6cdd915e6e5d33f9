"""Kinds of data other than plain rows. Each chooses the adapter that does a family's work on it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxmix.core.arrays import is_traced, namespace
from jaxmix.data.column_families import nested
from jaxmix.data.convert import Cells, float_cells, float_rows, host_view, to_float, to_numbers
from jaxmix.families.base import Family
from jaxmix.families.combinators.composite import Composite
from jaxmix.families.combinators.fixed import Fixed
from jaxmix.families.combinators.independent import Independent
from jaxmix.families.combinators.with_noise import WithNoise
from jaxmix.families.conjugate.with_prior import WithPrior
from jaxmix.families.constant.base import Constant
from jaxmix.families.continuous.exponential import Exponential
from jaxmix.families.gaussian.multivariate_normal import MultivariateNormal
from jaxmix.families.gaussian.normal import Normal
from jaxmix.families.incomplete.censored import Censored
from jaxmix.families.incomplete.delayed import Delayed
from jaxmix.families.incomplete.expectations import CensoredExponential, CensoredNormal
from jaxmix.families.incomplete.missing import MissingCells, SkipMissing
from jaxmix.families.incomplete.missing_normal import MissingNormal
from jaxmix.families.incomplete.noisy import NoisyNormal

_Adapters = dict[type[Family], Callable[..., Family]]

_MISSING: _Adapters = {
    MultivariateNormal: MissingNormal,
    Constant: MissingCells,
    Family: SkipMissing,
}
_CENSORED: _Adapters = {Normal: CensoredNormal, Exponential: CensoredExponential, Family: Censored}


def _adapted(family: Family, adapters: _Adapters) -> Family:
    """Wrap each part of a family in the first adapter that suits it."""
    if isinstance(family, Fixed | WithNoise | WithPrior):
        return family.around(_adapted(family.family, adapters))
    if isinstance(family, Composite):
        return family.around(_adapted(part, adapters) for part in family.families)
    return next(wrap for kind, wrap in adapters.items() if isinstance(family, kind))(family)


class Kind:
    """Rows given in place of `x`: a dataclass, each of whose fields has an entry for each row.

    Inside the library the fields lie side by side in one array. So padding, sampling, sharding and
    streaming need not know them, and only the family that `adapt` gives takes them apart.
    """

    leads_with_rows: ClassVar[bool] = False  # whether the first of several fields is `x` itself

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


def _with_whole_rows(array: Any) -> Any:
    """Gather columns that an explicit mesh axis splits, since JAX will not do so unasked."""
    if not isinstance(array, jax.Array) or not any((spec := jax.typeof(array).sharding.spec)[1:]):
        return array
    sharding: Any = (jax.typeof(array) if is_traced(array) else array).sharding
    return jax.reshard(array, NamedSharding(sharding.mesh, PartitionSpec(spec[0])))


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
        entry: For delayed entry, the value (n,) that each row had to last past to be recorded, on
            the scale of the bounds; -inf if it had none. The fit describes the whole population.

    Example:
        >>> rows = jm.Intervals([1.0, 2.0, 5.0], [1.0, 3.0, np.inf])  # exact, binned, censored
        >>> len(rows.lower)
        3
    """

    lower: Any
    upper: Any
    entry: Any = None

    @staticmethod
    def adapt(family: Family, widths: tuple[int, ...]) -> Family:
        if family.row_ndim:
            raise TypeError(f"Intervals need a univariate family, not {family}")
        if widths[:2] != (1, 1):
            raise ValueError(f"lower and upper must both be (n,), but have {widths[:2]} columns")
        if (entries := sum(widths[2:])) > 1:
            raise ValueError(f"entry must be (n,), but has {entries} columns")
        if entries:  # no closed form survives them
            return Delayed(_adapted(family, {Family: Censored}))
        return _adapted(family, _CENSORED)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Noisy(Kind):
    """Rows with known normal measurement errors, given in place of `x` to a normal family.

    The mixture describes the true values. `log_prob` is that of the recorded ones, and `impute`
    takes the error out of each row.

    Attributes:
        x: The recorded rows (n,) or (n, d), in which NaN means missing.
        variance: Their errors' variances, not sds: one for each row (n,), one for each cell (n, d),
            or a covariance matrix for each row (n, d, d). That of a missing cell is ignored.

    Example:
        >>> mixture = jm.Mixture.create(jm.Normal(), [1], mean=[0], sd=[1])
        >>> jm.impute(mixture, jm.Noisy([4, 4, 4], [0, 1, 3])).tolist()
        [4.0, 2.0, 1.0]
    """

    x: Any
    variance: Any

    leads_with_rows: ClassVar[bool] = True

    def pack(self, ends: Iterable[float] = ()) -> tuple[Cells, tuple[int, ...]]:
        cells = float_cells(self.x, "x", ends)
        if cells.categories:
            raise TypeError("the x of Noisy must hold numbers, not text")
        x = cells.values if cells.values.ndim == 2 else cells.values[:, None]
        variance = to_float(host_view(to_numbers(self.variance, "variance")), x.dtype)
        n, d = x.shape
        if variance.shape not in (shapes := [(n,), (n, d), (n, d, d)]):
            raise ValueError(
                f"variance must have shape {' or '.join(map(str, shapes))} to match x, not "
                f"{variance.shape}"
            )
        x, variance = _with_whole_rows(x), _with_whole_rows(variance)
        missing = x != x
        if variance.ndim == 3:
            missing = missing[:, :, None] | missing[:, None]
        variance = namespace(x, variance).where(
            missing.all(1) if variance.ndim == 1 else missing, 0, variance
        )
        flat = variance.reshape(n, d ** (variance.ndim - 1))
        values, widths = side_by_side({"x": x, "variance": flat})
        return cells._replace(values=values), widths

    @classmethod
    def unpack(cls, x: Any, widths: tuple[int, ...]) -> "Kind":
        d, width = widths
        shape = () if width == 1 else (d,) if width == d else (d, d)
        return cls(x[:, :d] if d > 1 else x[:, 0], x[:, d:].reshape(len(x), *shape))

    @staticmethod
    def adapt(family: Family, widths: tuple[int, ...]) -> Family:
        def wrap(part: Family) -> Family:
            if not isinstance(part, Normal | MultivariateNormal):
                raise TypeError(f"Noisy rows need Normal or MultivariateNormal, not {part}")
            return NoisyNormal(part, widths[0])

        if any(isinstance(part, Independent) for part in nested(family)):
            raise TypeError("Noisy rows do not suit Independent: use MultivariateNormal('diag')")
        return _adapted(family, {Family: wrap})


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
