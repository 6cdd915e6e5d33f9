"""Columns that are independent within each component."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.arrays import Tree, as_array
from jaxmix.families.base import Family, Kernel, Shortcut, Update
from jaxmix.families.combinators import column_kernels
from jaxmix.families.combinators.columns import Separate, Shared
from jaxmix.families.combinators.composite import Composite, of_all
from jaxmix.numerics import linalg
from jaxmix.supports import real


class Independent(Composite):
    """Rows (n, d) whose columns are independent within a component: g(x) = Πⱼ gⱼ(xⱼ).

    Q is a sum over the columns, so each has its own family's update. A NaN cell drops out of the
    product. With `Bernoulli` or `Categorical` columns this is latent class analysis.

    Args:
        *families: One univariate family for each column; `params` is then a tuple in that order.
            Or one family for any number of columns; `params` then has that family's fields, with
            shapes (K, d, ...), and the time to compile does not grow with d.

    Example:
        >>> pixels = jm.Mixture.create(jm.Independent(jm.Bernoulli()), [1], p=[[0.5, 0.2, 1]])
        >>> np.round(np.exp(jm.log_prob(pixels, [[1, 0, 1], [1, np.nan, 1]])), 3).tolist()
        [0.4, 0.5]
        >>> family = jm.Independent(jm.Poisson(), jm.Normal())
        >>> table = jm.Mixture.create(family, [1], params=[{"rate": [3]}, {"mean": [0], "sd": [2]}])
        >>> table.params[1].sd.tolist()
        [2.0]
    """

    row_ndim = 1
    conditional_update = of_all("conditional_update")

    def __init__(self, *families: Family) -> None:
        super().__init__(*families)
        for family in families:
            if family.row_ndim:
                raise TypeError(f"Independent takes univariate families, not {family}")
        if not any(map(_has_params, families)):
            raise TypeError(
                f"{families} have no parameters: a Uniform or PointMass takes rows (n, d) itself"
            )
        if len(families) == 1 and isinstance(families[0].supports, tuple):
            raise TypeError(f"{families[0]} cannot serve every column: list it once for each")
        if len(sizes := {family.size for family in families} - {None}) > 1:
            raise ValueError(f"the columns disagree on the number of components: {sizes}")

    __repr__ = Composite.__repr__

    @property
    def supports(self) -> Tree:  # type: ignore[override]
        supports = tuple(family.supports for family in self.families)
        return supports[0] if self._shared else supports

    @property
    def domain(self) -> Any:  # type: ignore[override]
        return self.families[0].domain if self._shared else real

    @property
    def tied(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(dict.fromkeys(name for family in self.families for name in family.tied))

    @property
    def size(self) -> int | None:  # type: ignore[override]
        return next((family.size for family in self.families if family.size), None)

    @property
    def exchangeable(self) -> bool:  # type: ignore[override]
        return all(family.exchangeable for family in self.families if _has_params(family))

    def is_discrete(self, column: int) -> bool:
        return self.families[0 if self._shared else column].discrete

    # One component.

    def log_prob(self, params: Tree, x: Array) -> Array:
        """The log of g(x) = Πⱼ gⱼ(xⱼ)."""
        return self._columns.total(self._each("log_prob", params, x=x, axis=0), axis=0)

    def statistics(self, params: Tree, x: Array, resp: Array) -> Tree:
        return self._columns.map(lambda f, p, x: f.statistics(p, x, resp), params, x=x, axis=0)

    # Rows.

    def contains(self, x: Any) -> Any:
        return self._columns.every(lambda family, x: family.contains(x), x)

    def well_formed(self, x: Any) -> Any:
        return self._columns.every(lambda family, x: family.well_formed(x), x)

    def atoms(self, x: Array) -> Array:
        return self._columns.every(lambda family, x: family.atoms(x), x)

    def requirement(self) -> str:
        if self._shared:
            return self.families[0].requirement()
        return "; ".join(f"in column {j} {f.requirement()}" for j, f in enumerate(self.families))

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if not self._shared and shape != (len(self.families),):
            raise ValueError(f"{self} has {len(self.families)} columns, but x has {shape[0]}")

    def placeholder(self, x: Array) -> Array:
        return self._columns.stack(self._each("placeholder", x=x, axis=0), axis=0)

    def width(self, params: Tree) -> int:
        return jax.tree.leaves(params)[0].shape[1] if self._shared else len(self.families)

    def for_missing(self) -> Family:
        return Independent(*(family.for_missing() for family in self.families))

    def for_intervals(self) -> Family:
        raise TypeError(f"Intervals need a univariate family, not {self}")

    # EM.

    def kernel(self, params: Tree) -> Kernel:
        if self._shared and (tuned := column_kernels.kernel(self.families[0], params)):
            return tuned
        columns = self._columns

        def log_prob(x: Array) -> Array:
            return columns.total(columns.map(lambda f, p, x: f.kernel(p).log_prob(x), params, x=x))

        def statistics(x: Array, resp: Array) -> Tree:
            return columns.map(lambda f, p, x: f.kernel(p).statistics(x, resp), params, x=x)

        return Kernel(log_prob, statistics)

    def shortcut(self, params: Tree, weights: Array) -> Shortcut | None:
        return column_kernels.shortcut(self.families[0], params, weights) if self._shared else None

    def update(self, params: Tree, stats: Tree, count: Array) -> Tree:
        return self.maximise(params, stats, count).params

    def maximise(self, params: Tree, stats: Tree, count: Array, held: Tree = None) -> Update:
        def of_column(family: Family, params: Tree, stats: Tree, held: Tree) -> Update:
            return family.maximise(params, stats, count, held)

        updates = self._columns.map(of_column, params, stats, held)
        new, collapsed, information = self._columns.unzip(updates)
        return Update(new, self._columns.stack(collapsed).any(1), information)

    def guard(self, params: Tree, count: Array) -> tuple[Tree, Array]:
        guarded = self._columns.map(lambda family, own: family.guard(own, count), params)
        new, collapsed = self._columns.unzip(guarded)
        return new, self._columns.stack(collapsed).any(1)

    def information(self, params: Tree) -> Tree:
        return self._each("information", params)

    def recentre(self, params: Tree, new: Tree, stats: Tree, count: Array) -> Tree:
        return self._columns.map(lambda f, *own: f.recentre(*own, count), params, new, stats)

    # Starts and order.

    def embed(self, x: Array) -> Array:
        return self._columns.concatenate(self._each("embed", x=x, axis=0))

    def start(self, x: Array, resp: Array) -> Tree:
        return self._columns.map(lambda family, x: family.start(x, resp), x=x)

    def from_moments(self, mean: Array, variance: Array) -> Tree:
        return self._each("from_moments", *map(self._columns.split, (mean, variance)))

    def location(self, params: Tree) -> Array:
        """That of the first column with parameters."""
        first = [*map(_has_params, self.families)].index(True)
        family, own = self._columns.entry(params, first)
        return family.location(own)

    def reorder(self, params: Tree, order: Array) -> Tree:
        return self._columns.map(lambda family, own: family.reorder(own, order), params)

    # Degrees of freedom.

    def create(self, values: dict[str, Any], k: int, dtype: Any) -> Tree:
        given = _by_column(values, k, dtype) if self._shared else self._keywords(values)
        return self._columns.map(lambda family, own: family.create(own, k, dtype), given)

    def validate(self, params: Tree) -> None:
        params = jax.tree.map(np.asarray, params)
        for j in range(self.width(params)):
            family, own = self._columns.entry(params, j)
            try:
                family.validate(own)
            except ValueError as error:
                raise ValueError(f"in column {j}, {error}") from None

    def tangent(self, params: Tree) -> Tree:
        return self._each("tangent", params)

    def move(self, params: Tree, delta: Tree) -> Tree:
        return self._each("move", params, delta)

    def fixed(self, params: Tree) -> Tree:
        return self._each("fixed", params)

    def fixed_weights(self, k: int) -> Array | None:
        held = [w for family in self.families if (w := family.fixed_weights(k)) is not None]
        return functools.reduce(lambda a, b: jnp.where(jnp.isnan(a), b, a), held) if held else None

    # The distribution.

    def sample(self, key: Array, params: Tree, labels: Array) -> Array:
        keys = jax.random.split(key, self.width(params))
        drawn = self._columns.map(lambda f, own, key: f.sample(key, own, labels), params, x=keys)
        return self._joined(drawn, params)

    def moments(self, params: Tree) -> tuple[Array, Array]:
        mean, variance = self._columns.unzip(self._each("moments", params))
        return self._joined(mean, params), linalg.from_diagonal(self._joined(variance, params))

    def tails(self, params: Tree, x: Array) -> tuple[Array, Array]:
        if self.width(params) > 1:
            raise self.lacks("cdf on several columns")
        family, own = self._columns.entry(params, 0)
        return family.tails(own, x)

    def marginal(self, params: Tree, columns: tuple[int, ...]) -> tuple[Family, Tree]:
        families, chosen = self._columns.select(params, columns)
        if any(map(_has_params, families)):
            return Independent(*families), chosen
        if len(families) > 1:
            raise self.lacks(f"marginal on {columns}, where no column has parameters")
        return families[0].widened(1), chosen

    def conditional(
        self, params: Tree, columns: tuple[int, ...], values: Array
    ) -> tuple[Family, Tree]:
        """Within a component, the known columns say nothing of the others."""
        others = tuple(j for j in range(self.width(params)) if j not in columns)
        return self.marginal(params, others)

    def fill(self, params: Tree, x: Array) -> Array:
        filled = self._columns.map(lambda f, own, x: f.for_missing().fill(own, x), params, x=x)
        return self._joined(filled, params)

    @property
    def _shared(self) -> bool:
        return len(self.families) == 1

    @property
    def _columns(self) -> Shared | Separate:
        return Shared(self.families[0]) if self._shared else Separate(self.families)

    def _each(self, method: str, *trees: Tree, x: Any = None, axis: int = 1) -> Tree:
        """Call a method of each column's family on that column's entries."""
        return self._columns.map(lambda f, *own: getattr(f, method)(*own), *trees, x=x, axis=axis)

    def _joined(self, arrays: Tree, params: Tree) -> Array:
        """Stack along the second axis, in the parameters' float type."""
        return self._columns.stack(arrays).astype(jax.tree.leaves(params)[0].dtype)


def _has_params(family: Family) -> bool:
    return bool(jax.tree.leaves(family.supports))


def _by_column(values: dict[str, Any], k: int, dtype: Any) -> dict[str, Any]:
    """The values for one family over all the columns, as arrays (K, d, ...)."""
    if "params" in values or not values:
        raise TypeError("Independent with one family takes its parameters by name, each (K, d)")
    arrays = {name: as_array(value, dtype) for name, value in values.items()}
    d = next((array.shape[1] for array in arrays.values() if array.ndim > 1), "d")
    for name, array in arrays.items():
        if array.shape[:2] != (k, d):
            raise ValueError(f"{name} must have the leading axes ({k}, {d}), not {array.shape}")
    return arrays
