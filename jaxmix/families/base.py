"""What a distribution is. Everything else that the library asks of a family is in `abilities`.

Rows are on the last axis here: a block is (B,), or (d, B) for a multivariate family, and
responsibilities are (K, B) and already multiplied by the sample weights.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import Tree
from jaxmix.families.value import Value
from jaxmix.supports import real

Columns = tuple[int, ...]


class Family(Value):
    """A kind of component. Subclass it to add one; fields are declared as in a dataclass.

    A family defines `supports`, `log_prob`, `statistics`, `update`, `moments`, `from_moments` and
    `sample`. The other methods have defaults. Inside a family rows are on the last axis.

    Attributes:
        supports: `Params` that give the support of each parameter.
        domain: The support of each cell of a row.
        row_ndim: 0 for rows that are numbers, 1 for vectors, None for either.
        exact: Whether `update` maximises Q, and does not only raise it.
        monotone: Whether `update` is sure not to lower Q. If not, the loop backtracks.
        tied: The names of the parameters that components constrain each other in.
        size: The number of components, if the family fixes it.
    """

    supports: ClassVar[Any]
    domain: ClassVar[Any] = real
    row_ndim: ClassVar[Any] = 0
    exact: ClassVar[Any] = True
    monotone: ClassVar[Any] = True
    tied: ClassVar[Any] = ()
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

    @property
    def discrete(self) -> bool:
        """Whether `log_prob` is a log-mass."""
        return self.domain.whole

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
