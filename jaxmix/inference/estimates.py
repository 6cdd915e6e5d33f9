"""Numbers that describe a mixture's estimates, one for each."""

from dataclasses import dataclass, field

import jax
from jax import Array

from jaxmix import text
from jaxmix.arrays import Tree
from jaxmix.families.base import Family


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class PerParameter:
    """Arrays in the shapes of a mixture's `weights` and `params`. It prints as a table."""

    family: Family
    weights: Array
    params: Tree
    columns: tuple[str, ...] | None = field(metadata={"static": True})

    def __repr__(self) -> str:
        if not text.printable(self) or self.weights.ndim != 1:
            return f"{type(self).__name__}(weights={self.weights!r}, params={self.params!r})"
        return text.components(self.family, self.weights, self.params, self.columns)
