"""Columns that are independent within each component."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import Tree, as_array, namespace
from jaxmix.families.abilities import (
    adapting,
    checking,
    freedom,
    slicing,
    starting,
    tuning,
    updating,
    widening,
)
from jaxmix.families.abilities.adapting import Outline
from jaxmix.families.abilities.tuning import Kernel, Shortcut
from jaxmix.families.abilities.updating import Update
from jaxmix.families.abilities.widening import FEW_ROWS, Floor
from jaxmix.families.base import Columns, Family
from jaxmix.families.cdf import each_tails
from jaxmix.families.combinators import column_kernels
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
    _shared = property(lambda self: len(self.families) == 1)
    conditional_update = of_all(updating.conditional_update)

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
        return all(starting.exchangeable(family) for family in self.families if _has_params(family))

    def log_prob(self, params: Tree, x: Array) -> Array:
        """The log of g(x) = Πⱼ gⱼ(xⱼ)."""
        return self._each.total(
            self._each.map(lambda f, *own: f.log_prob(*own), params, x=x, axis=0), axis=0
        )

    def statistics(self, params: Tree, x: Array, resp: Array) -> Tree:
        return self._each.map(lambda f, p, x: f.statistics(p, x, resp), params, x=x, axis=0)

    def contains(self, x: Any) -> Any:
        return self._each.every(checking.contains, x)

    def well_formed(self, x: Any) -> Any:
        return self._each.every(checking.well_formed, x)

    def atoms(self, x: Array) -> Array:
        return self._each.every(checking.atoms, x)

    def requirement(self) -> str:
        if self._shared:
            return checking.requirement(self.families[0])
        return "; ".join(
            f"in column {j} {checking.requirement(f)}" for j, f in enumerate(self.families)
        )

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if not self._shared and shape != (len(self.families),):
            raise ValueError(f"{self} has {len(self.families)} columns, but x has {shape[0]}")

    def placeholder(self, x: Array) -> Array:
        return self._each.stack(self._each.map(checking.placeholder, x=x, axis=0), axis=0)

    def width(self, params: Tree) -> int:
        return jax.tree.leaves(params)[0].shape[1] if self._shared else len(self.families)

    def kernel(self, params: Tree) -> Kernel:
        if self._shared and (tuned := column_kernels.kernel(self.families[0], params)):
            return tuned
        columns = self._each

        def log_prob(x: Array) -> Array:
            return columns.total(
                columns.map(lambda f, p, x: tuning.kernel(f, p).log_prob(x), params, x=x)
            )

        def statistics(x: Array, resp: Array) -> Tree:
            return columns.map(lambda f, p, x: tuning.kernel(f, p).statistics(x, resp), params, x=x)

        return Kernel(log_prob, statistics)

    def shortcut(self, params: Tree, weights: Array) -> Shortcut | None:
        return column_kernels.shortcut(self.families[0], params, weights) if self._shared else None

    def row_keys(self, params: Tree, weights: np.ndarray, x: np.ndarray) -> np.ndarray | None:
        family = self.families[0]
        return column_kernels.row_keys(family, params, weights, x) if self._shared else None

    def maximise(
        self, params: Tree, stats: Tree, count: Array, held: Tree = None, floor: Floor | None = None
    ) -> Update:
        def of_column(
            family: Family, params: Tree, stats: Tree, held: Tree, own: Any = None
        ) -> Update:
            return updating.maximise(family, params, stats, count, held, _column(floor, own))

        updates = self._each.map(
            of_column, params, stats, held, x=floor and floor.least + floor.extra
        )
        new, collapsed, information = self._each.unzip(updates)
        thin = self._each.stack(collapsed)
        if floor is None:
            return Update(new, thin.any(1), information)
        # A component with rows enough may be constant in some columns.
        few = count < (1 + FEW_ROWS) * floor.row
        return Update(
            new, thin.all(1) | (few & (thin & (floor.extra == 0)[None]).any(1)), information
        )

    def widen(self, params: Tree, floor: Floor) -> tuple[Tree, bool]:
        def of_column(family: Family, params: Tree, own: Array) -> Tree:
            return widening.widen(family, params, _column(floor, own))[0]

        return self._each.map(of_column, params, x=floor.least + floor.extra), False

    def measured(self, x: Any) -> Any:
        counts = np.array([family.discrete for family in self.families])
        return namespace(x).where(counts[:, None], np.nan, x) if counts.any() else x

    def fitted_to(self, rows: Outline, k: int) -> Family:
        if self._shared:
            raise TypeError(
                f"{self.families[0]} takes settings from its own column, so it cannot serve them "
                "all: list it once for each"
            )
        columns = enumerate(self.families)
        return self.around(adapting.fitted_to(f, rows.column(j), k) for j, f in columns)

    def variances(self, params: Tree) -> Array:
        return self._each.stack(self._each.map(lambda f, p: widening.variances(f, p)[:, 0], params))

    def idle_parameters(self, params: Tree, k: Any, flat: Any) -> Any:
        each = [
            sum(1 if name in f.tied else k for name in getattr(f.supports, "__dict__", ()))
            for f in self.families
        ]
        return sum(flat[j] * each[0 if self._shared else j] for j in range(len(flat)))

    def misgiving(self, x: Any) -> str | None:
        columns = zip(self.families * len(x), x, strict=False)
        found = ((j, widening.misgiving(*column)) for j, column in enumerate(columns))
        return next((f"in column {j}, {doubt}" for j, doubt in found if doubt), None)

    def guard(self, params: Tree, count: Array) -> tuple[Tree, Array]:
        guarded = self._each.map(lambda family, own: family.guard(own, count), params)
        new, collapsed = self._each.unzip(guarded)
        return new, self._each.stack(collapsed).any(1)

    def recentre(self, params: Tree, new: Tree, stats: Tree, count: Array) -> Tree:
        return self._each.map(functools.partial(updating.recentre, count=count), params, new, stats)

    def embed(self, x: Array) -> Array:
        return self._each.concatenate(self._each.map(starting.embed, x=x, axis=0))

    def start(self, x: Array, resp: Array) -> Tree:
        return self._each.map(lambda family, x: starting.start(family, x, resp), x=x)

    def from_moments(self, mean: Array, variance: Array) -> Tree:
        return self._each.map(
            lambda f, *own: f.from_moments(*own), *map(self._each.split, (mean, variance))
        )

    def location(self, params: Tree) -> Array:
        """That of the first column with parameters."""
        first = [*map(_has_params, self.families)].index(True)
        family, own = self._each.entry(params, first)
        return starting.location(family, own)

    def create(self, values: dict[str, Any], k: int, dtype: Any) -> Tree:
        given = _by_column(values, k, dtype) if self._shared else self._keywords(values)
        return self._each.map(lambda family, own: freedom.create(family, own, k, dtype), given)

    def validate(self, params: Tree) -> None:
        params = jax.tree.map(np.asarray, params)
        for j in range(self.width(params)):
            family, own = self._each.entry(params, j)
            try:
                freedom.validate(family, own)
            except ValueError as error:
                raise ValueError(f"in column {j}, {error}") from None

    def fixed_weights(self, k: int) -> Array | None:
        held = [
            w for family in self.families if (w := freedom.fixed_weights(family, k)) is not None
        ]
        return functools.reduce(lambda a, b: jnp.where(jnp.isnan(a), b, a), held) if held else None

    def sample(self, key: Array, params: Tree, labels: Array) -> Array:
        keys = jax.random.split(key, self.width(params))
        drawn = self._each.map(lambda f, own, key: f.sample(key, own, labels), params, x=keys)
        return self._joined(drawn, params)

    def moments(self, params: Tree) -> tuple[Array, Array]:
        mean, variance = self._each.unzip(self._each.map(lambda f, *own: f.moments(*own), params))
        return self._joined(mean, params), linalg.from_diagonal(self._joined(variance, params))

    def each_tails(self, params: Tree, x: Array) -> tuple[Array, Array]:
        if self.width(params) > 1:
            raise self.lacks("cdf on several columns")
        family, own = self._each.entry(params, 0)
        return each_tails(family, own, x)

    def marginal(self, params: Tree, columns: Columns) -> tuple[Family, Tree]:
        families, chosen = self._each.select(params, columns)
        if any(map(_has_params, families)):
            return Independent(*families), chosen
        if len(families) > 1:
            raise self.lacks(f"marginal on {columns}, where no column has parameters")
        return slicing.widened(families[0], 1), chosen

    def conditional(self, params: Tree, columns: Columns, values: Array) -> tuple[Family, Tree]:
        """Within a component, the known columns say nothing of the others."""
        others = tuple(j for j in range(self.width(params)) if j not in columns)
        return self.marginal(params, others)

    def fill(self, params: Tree, x: Array) -> Array:
        filled = self._each.map(slicing.fill, params, x=x)
        return self._joined(filled, params)

    def _joined(self, arrays: Tree, params: Tree) -> Array:
        """Stack along the second axis, in the parameters' float type."""
        return self._each.stack(arrays).astype(jax.tree.leaves(params)[0].dtype)


def _column(floor: Floor | None, variance: Any) -> Any:
    return floor and floor._replace(least=variance, extra=0 * variance)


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
