"""A mixture: a family, its components' weights and their parameters."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core import text
from jaxmix.core.arrays import Tree, as_array, is_traced, placed
from jaxmix.families import summary
from jaxmix.families.abilities import freedom
from jaxmix.families.base import Family, check_family
from jaxmix.families.regression.names import placed_family
from jaxmix.supports import simplex


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Mixture:
    """The distribution f(x) = Σₖ wₖ gₖ(x), as a pytree. Build one with `Mixture.create`.

    Attributes:
        family: The kind of component.
        weights: The components' weights (K,). A component of weight zero takes no part.
        params: Their parameters, each with a leading K axis.
        columns: The labels of the columns as text, if it was fitted to a data frame.
        categories: For each column, the texts that its codes stand for, or None for numbers.
    """

    family: Family
    weights: Array
    params: Tree
    columns: tuple[str, ...] | None = field(default=None, metadata={"static": True})
    categories: tuple[tuple[str, ...] | None, ...] | None = field(
        default=None, metadata={"static": True}
    )

    @classmethod
    def create(cls, family: Family, weights: Any, **params: Any) -> "Mixture":
        """Build a mixture from known values, and check them.

        Args:
            family: The kind of component.
            weights: The weights (K,), which sum to one.
            **params: The family's parameters, each with a leading K axis. A combinator of several
                families takes `params=`, a sequence with one dict for each.

        Raises:
            ValueError: If a field has the wrong shape or, unless traced, an invalid value.

        Example:
            >>> jm.Mixture.create(jm.Normal(), [0.25, 0.75], mean=[0, 4], sd=[1, 2])
            Mixture of 2 Normal(equal_variance=False)
               weight  mean  sd
            0    0.25     0   1
            1    0.75     4   2
        """
        check_family(family)
        given = [a for a in jax.tree.leaves((weights, params)) if hasattr(a, "dtype")]
        floats = [a.dtype for a in given if jnp.issubdtype(a.dtype, jnp.floating)]
        single = floats and all(dtype.itemsize <= 4 for dtype in floats)
        dtype = jax.dtypes.canonicalize_dtype(np.float32 if single else np.float64)
        weights = as_array(weights, dtype)
        if weights.ndim != 1 or not weights.size or family.size not in (None, weights.size):
            raise ValueError(
                f"weights must have shape ({family.size or 'K'},), not {weights.shape}"
            )
        with jax.ensure_compile_time_eval():
            mixture = cls(family, weights, freedom.create(family, params, len(weights), dtype))
            if not is_traced(mixture):
                mixture.validate()
            return map_estimates(placed, mixture)

    def validate(self) -> None:
        """Raise `ValueError`, naming the field, if a concrete value is invalid."""
        weights = np.asarray(self.weights)
        if not simplex.contains(weights):
            raise ValueError(
                f"weights must be {simplex}; got {weights}, with sum {weights.sum():g}"
            )
        fields, supports = text.named_leaves(self.params), jax.tree.leaves(self.family.supports)
        for (name, value), support in zip(fields.items(), supports, strict=True):
            if (bad := np.argwhere(~np.asarray(support.contains(np.asarray(value))))).size:
                got = np.asarray(value)[tuple(bad[0])]
                raise ValueError(f"{name} must be {support}; component {bad[0][0]} has {got}")
        fixed = freedom.fixed_weights(self.family, len(weights))
        if fixed is not None and np.any(abs(np.asarray(fixed) - weights) > 1e-6):
            raise ValueError(f"weights must be those that {self.family} fixes; got {weights}")
        freedom.validate(placed_family(self), self.params)

    def replace(self, **fields: Any) -> "Mixture":
        """A copy with some fields changed, unchecked."""
        return dataclasses.replace(self, **fields)

    def astype(self, dtype: Any) -> "Mixture":
        """A copy with weights and parameters of another float type."""
        return map_estimates(lambda a: a if a.dtype == dtype else a.astype(dtype), self)

    def __repr__(self) -> str:
        if not text.printable(self) or self.weights.ndim != 1:
            return f"Mixture({self.family}, weights={self.weights!r}, params={self.params!r})"
        names = self.columns, self.categories
        table = summary.components(self.family, self.weights, self.params, *names)
        return f"Mixture of {len(self.weights)} {self.family}\n{table}"


def map_estimates(fn: Callable[[Any], Any], mixture: Mixture) -> Mixture:
    """Apply `fn` to the weights and to each parameter, and leave the family's arrays alone."""
    weights, params = jax.tree.map(fn, (mixture.weights, mixture.params))
    return mixture.replace(weights=weights, params=params)


def check_mixture(mixture: Any) -> None:
    """Raise unless this is one mixture."""
    if not isinstance(mixture, Mixture):
        hint = "; pass fit.mixture" if hasattr(mixture, "mixture") else ""
        raise TypeError(f"expected a Mixture, not {type(mixture).__name__}{hint}")
    if mixture.weights.ndim != 1:
        raise ValueError(f"weights have shape {mixture.weights.shape}: use jax.vmap over a batch")
