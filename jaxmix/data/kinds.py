"""Data that is not fully observed."""

from dataclasses import dataclass
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Intervals:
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Missing:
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
