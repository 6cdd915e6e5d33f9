"""What a family supplies, and what the rest of the library asks of it.

Rows are on the last axis here: a block is (B,), or (d, B) for a multivariate family, and
responsibilities are (K, B) and already multiplied by the sample weights.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.arrays import Tree, along, as_array, namespace, ratio, take
from jaxmix.families.params import Params
from jaxmix.families.value import Value
from jaxmix.supports import real


class Kernel(NamedTuple):
    """The work on one block for all K components, with what depends only on them done."""

    log_prob: Callable[[Array], Array]
    statistics: Callable[[Array, Array], Tree]


class Shortcut(NamedTuple):
    """A faster kernel that can lose accuracy.

    The kernel takes `expand(block)`, which holds the work that its two steps share.
    `finish(stats, count)` returns the family's own statistics, and whether to trust them:
    a boolean array, or None if they are always accurate.
    """

    kernel: Kernel
    finish: Callable[[Tree, Array], tuple[Tree, Array | None]]
    expand: Callable[[Array], Tree] = lambda x: x


class Update(NamedTuple):
    """An M-step's parameters, which components (K,) hit a floor, and the rows' information."""

    params: Tree
    collapsed: Array
    information: Tree

    @classmethod
    def of(cls, family: "Family", params: Tree, collapsed: Array, count: Array) -> "Update":
        """The update whose information is `count` times the family's for one row."""
        information = jax.tree.map(lambda a: a * along(count, a), family.information(params))
        return cls(params, collapsed, information)


class Family(Value):
    """A kind of component. Subclass it to add one; fields are declared as in a dataclass.

    A family defines `supports`, `log_prob`, `statistics`, `update`, `moments`, `from_moments` and
    `sample`. The other methods have defaults. Inside a family rows are on the last axis.

    Attributes:
        supports: `Params` that give the support of each parameter.
        domain: The support of each cell of a row.
        row_ndim: 0 for rows that are numbers, 1 for vectors, None for either.
        allows_nan: Whether rows may have missing cells.
        exact: Whether `update` maximises Q, and does not only raise it.
        monotone: Whether `update` is sure not to lower Q. If not, the loop backtracks.
        tied: The names of the parameters that components constrain each other in.
        exchangeable: Whether components may be put in another order.
        size: The number of components, if the family fixes it.
    """

    supports: ClassVar[Any]
    domain: ClassVar[Any] = real
    row_ndim: ClassVar[Any] = 0
    allows_nan: ClassVar[Any] = False
    exact: ClassVar[Any] = True
    monotone: ClassVar[Any] = True
    tied: ClassVar[Any] = ()
    exchangeable: ClassVar[Any] = True
    size: ClassVar[Any] = None

    # The derivation. The first three see one component's parameters; the rest see all K.

    def log_prob(self, params: Tree, x: Array) -> Array:
        """One component's log-density (B,) at rows inside the domain."""
        raise self.lacks("log-density")

    def statistics(self, params: Tree, x: Array, resp: Array) -> Tree:
        """One component's sums over a block, weighted by its responsibilities (B,)."""
        raise self.lacks("statistics")

    def log_tails(self, params: Tree, x: Array) -> tuple[Array, Array]:
        """One component's log P(X ≤ x) and log P(X > x), at any finite x."""
        raise self.lacks("cdf")

    def update(self, params: Tree, stats: Tree, count: Array) -> Tree:
        """The parameters that maximise Q, given the statistics and each component's count."""
        raise self.lacks("update")

    def sample(self, key: Array, params: Tree, labels: Array) -> Array:
        """One row (rows first) from each component named in `labels` (n,)."""
        raise self.lacks("sampler")

    def moments(self, params: Tree) -> tuple[Array, Array]:
        """The means (K,) and variances (K,), or (K, d) and (K, d, d) for vectors."""
        raise self.lacks("mean and variance")

    def from_moments(self, mean: Array, variance: Array) -> Tree:
        """Parameters, off every boundary, with roughly these moments (K,) or (K, d)."""
        raise self.lacks("start from moments")

    def guard(self, params: Tree, count: Array) -> tuple[Tree, Array]:
        """Keep components from collapsing, and say which (K,) were about to."""
        return params, jnp.zeros(count.shape, bool)

    def information(self, params: Tree) -> Tree:
        """Roughly one row's Fisher information on each unconstrained coordinate.

        It measures EM's steps, so that acceleration and stopping ignore the data's units.
        """
        return jax.tree.map(jnp.ones_like, params)

    # Rows.

    @property
    def discrete(self) -> bool:
        """Whether `log_prob` is a log-mass."""
        return self.domain.whole

    def is_discrete(self, column: int) -> bool:
        """Whether a column is."""
        return self.discrete

    @property
    def open_ends(self) -> set[float]:
        """The finite numbers that rows may approach but not reach."""
        ends = () if self.domain.closed else (self.domain.low, self.domain.high)
        return set(filter(math.isfinite, ends))

    def contains(self, x: Any) -> Any:
        """Whether each row (B,) is in the domain. NumPy input is checked without JAX."""
        inside = self.domain.contains(x)
        return inside.all(0) if x.ndim > 1 else inside

    def well_formed(self, x: Any) -> Any:
        """Whether each row (B,) has a density at all, be it zero."""
        finite = abs(x) < math.inf
        return finite.all(0) if x.ndim > 1 else finite

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise `ValueError` if the family cannot take rows of this shape."""

    def requirement(self) -> str:
        """What `contains` asks of a row, in words."""
        return f"each value must be {self.domain}"

    def placeholder(self, x: Array) -> Array:
        """A block like `x` of rows that the family contains."""
        return jnp.full_like(x, self.domain.inner)

    def atoms(self, x: Array) -> Array:
        """Whether each row (B,) is a point on which the family can put mass."""
        return self.contains(x) & self.discrete

    def width(self, params: Tree) -> int | None:
        """The number of columns that these parameters describe, if rows are vectors."""
        return jax.tree.leaves(params)[0].shape[1] if self.row_ndim else None

    def widened(self, d: int) -> "Family":
        """This family on d columns, if it takes any number and its parameters do not tell."""
        return self

    def footprint(self, d: int) -> int:
        """About how many numbers the kernel keeps for one row of d cells and one component."""
        return d

    def for_missing(self) -> "Family":
        """The family that does this one's work on rows with NaN."""
        from jaxmix.families.incomplete.missing import SkipMissing

        return SkipMissing(self)

    def for_intervals(self) -> "Family":
        """The family that does this one's work on blocks (2, B) of lower and upper bounds."""
        from jaxmix.families.incomplete.censored import Censored

        return Censored(self)

    # EM over all K components. Combinators and tuned families override these.

    def kernel(self, params: Tree) -> Kernel:
        """Log-densities (K, B) and statistics (K, ...) of a block."""
        return Kernel(
            lambda x: jax.vmap(self.log_prob, (0, None))(params, x),
            lambda x, resp: jax.vmap(self.statistics, (0, None, 0))(params, x, resp),
        )

    def shortcut(self, params: Tree, weights: Array) -> Shortcut | None:
        """A faster way through large data, if there is one."""
        return None

    def maximise(self, params: Tree, stats: Tree, count: Array, held: Tree = None) -> Update:
        """The guarded M-step. Empty components, and entries marked in `held`, stay as they are."""
        new = self.update(params, stats, count)
        new = jax.tree.map(lambda a, b: jnp.where(along(count > 0, a), a, b), new, params)
        new, collapsed = self.guard(hold(held, params, new), count)
        return Update.of(self, new, collapsed, count)

    @property
    def conditional_update(self) -> bool:
        """Whether `maximise` finds the best free parameters, given those that are held."""
        return len(jax.tree.leaves(self.supports)) <= 1

    def recentre(self, params: Tree, new: Tree, stats: Tree, count: Array) -> Tree:
        """Express statistics gathered under `params` as if gathered under `new`."""
        return stats

    def tails(self, params: Tree, x: Array) -> tuple[Array, Array]:
        """`log_tails` (K, B) of every component."""
        return jax.vmap(self.log_tails, (0, None))(params, x)

    # Starts and order.

    def embed(self, x: Array) -> Array:
        """Features (e, B) in which rows of one component lie close together."""
        return jnp.atleast_2d(x)

    def start(self, x: Array, resp: Array) -> Tree:
        """Parameters for a soft partition (K, B) in which no component is wholly empty."""
        return self.from_moments(*partition_moments(x, resp))

    def location(self, params: Tree) -> Array:
        """The key (K,) that fitted components are sorted by."""
        mean = self.moments(params)[0]
        return mean.reshape(len(mean), -1)[:, 0]

    def reorder(self, params: Tree, order: Array) -> Tree:
        """The parameters of the components in `order`."""
        return take(params, order)

    # Degrees of freedom.

    def create(self, values: dict[str, Any], k: int, dtype: Any) -> Tree:
        """Parameters from a user's values, with their names and shapes checked."""
        supports = self.supports.as_dict()
        if set(values) != set(supports):
            raise TypeError(f"{self} takes the parameters {list(supports)}, not {list(values)}")
        arrays = {name: as_array(values[name], dtype) for name in supports}
        for name, shape in self.shapes(arrays).items():
            if arrays[name].shape != (k, *shape):
                raise ValueError(f"{name} must have shape {(k, *shape)}, not {arrays[name].shape}")
        return Params(**arrays)

    def shapes(self, arrays: dict[str, Array]) -> dict[str, tuple[int, ...]]:
        """The shape that each of these parameters should have for one component."""
        return dict.fromkeys(arrays, ())

    def validate(self, params: Tree) -> None:
        """Raise `ValueError` if concrete parameters break a constraint beyond their supports."""

    def tangent(self, params: Tree) -> Tree:
        """For each parameter, an array of zeros with one entry for each degree of freedom."""
        return jax.tree.map(lambda s, value: s.tangent(value), self.supports, params)

    def move(self, params: Tree, delta: Tree) -> Tree:
        """The parameters at local coordinates `delta`, obeying every constraint."""
        return jax.tree.map(lambda s, *at: s.move(*at), self.supports, params, delta)

    def fixed(self, params: Tree) -> Tree:
        """Arrays like `params` of the values they are held at, with NaN where they are free."""
        return jax.tree.map(lambda a: namespace(a).full_like(a, math.nan), params)

    def fixed_weights(self, k: int) -> Array | None:
        """The same (K,) for the weights, or None if all are free."""
        return None

    # Columns.

    def marginal(self, params: Tree, columns: tuple[int, ...]) -> tuple["Family", Tree]:
        """The family and parameters of some columns."""
        raise self.lacks("marginal distribution")

    def conditional(
        self, params: Tree, columns: tuple[int, ...], values: Array
    ) -> tuple["Family", Tree]:
        """The family and parameters of the other columns, given the values of these."""
        raise self.lacks("conditional distribution")

    def fill(self, params: Tree, x: Array) -> Array:
        """Each component's (K, ..., B) conditional mean of a block with NaN."""
        raise self.lacks("imputation")

    def lacks(self, ability: str) -> "UndefinedError":
        """The error for something that this family does not define."""
        return UndefinedError(f"{self} has no {ability}")


class UndefinedError(TypeError, ValueError):
    """A family was asked for something that it does not define."""


def check_family(family: Any) -> None:
    """Raise `TypeError` unless this is an instance of a family."""
    if isinstance(family, type) and issubclass(family, Family):
        raise TypeError(f"family must be an instance: write {family.__name__}(), with brackets")
    if not isinstance(family, Family):
        raise TypeError(f"family must be a family such as jm.Normal(), not {type(family).__name__}")


def hold(held: Tree, old: Tree, new: Tree) -> Tree:
    """`new`, except in the entries that `held` marks."""
    return new if held is None else jax.tree.map(jnp.where, held, old, new)


def substitute(family: Family, x: Array, keep: Array) -> Array:
    """A block in which placeholders stand for the rows that `keep` (B,) does not mark."""
    return jnp.where(keep.reshape((1,) * (x.ndim - 1) + (-1,)), x, family.placeholder(x))


def restricted(family: Family, params: Tree) -> Kernel:
    """The family's kernel for any rows: outside the domain, -inf and no statistics."""
    kernel = family.kernel(params)

    def log_prob(x: Array) -> Array:
        inside = family.contains(x)
        return jnp.where(inside[None], kernel.log_prob(substitute(family, x, inside)), -jnp.inf)

    def statistics(x: Array, resp: Array) -> Tree:
        inside = family.contains(x)
        return kernel.statistics(substitute(family, x, inside), jnp.where(inside[None], resp, 0))

    return Kernel(log_prob, statistics)


def partition_moments(x: Array, resp: Array) -> tuple[Array, Array]:
    """Means and variances, (K,) or (K, d), of the parts of a partition.

    Each variance borrows one row from the pooled one, so that a part of one row is no spike.
    """
    count = resp.sum(-1)
    mean = ratio(resp @ x.T, count)
    scatter = jax.vmap(lambda m, r: (x - m[..., None]) ** 2 @ r)(mean, resp)
    pooled = scatter.sum(0, keepdims=True) / count.sum()
    return mean, ratio(scatter + pooled, count + 1)
