"""Densities, responsibilities, clusters and samples of a mixture."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmix.core.arguments import as_key, whole_number
from jaxmix.core.arrays import is_traced, namespace, placed, take
from jaxmix.core.devices import follows_its_data, is_eager
from jaxmix.core.programs import compiled
from jaxmix.data.blocks import rounded_up
from jaxmix.data.given import Given
from jaxmix.data.mesh import first_true
from jaxmix.data.rows import Data, read_for
from jaxmix.distribution.density import from_joint, likeliest, log_total, shares, total
from jaxmix.distribution.responses import draw_responses
from jaxmix.distribution.spares import room_for, with_spares
from jaxmix.families.abilities import slicing
from jaxmix.families.regression.gated import Gated, level
from jaxmix.mixture import Mixture, check_mixture


@follows_its_data
def log_prob(mixture: Mixture, x: Any) -> Array:
    """The log-density, or log-mass, of each row: log Σₖ wₖ gₖ(xᵢ).

    Args:
        mixture: The distribution.
        x: Rows (n,) or (n, d), `Intervals` or a `Given`. NaN cells are integrated out.

    Returns:
        An array (n,). It is -inf at a finite row outside every component's support. Rows in
        groups have no density apart, so each group gets one entry, in the order of their labels.

    Example:
        >>> mixture = jm.Mixture.create(jm.Poisson(), [0.5, 0.5], rate=[0, 2])
        >>> np.round(np.exp(jm.log_prob(mixture, [0, 1])), 3)
        array([0.568, 0.135]...)
    """
    return placed(from_joint(log_total, *read_for(mixture, x, in_support=False)))


@follows_its_data
def log_likelihood(
    mixture: Mixture, x: Any, *, sample_weight: Any = None, labels: Any = None
) -> Array:
    """The total of `log_prob` over the rows.

    Args:
        mixture: The distribution.
        x: Rows (n,) or (n, d), or `Intervals`.
        sample_weight: The rows' frequencies (n,).
        labels: Known components (n,), as in `fit`. Such a row counts log wₖ gₖ(xᵢ).

    Example:
        >>> mixture = jm.Mixture.create(jm.Poisson(), [1], rate=[2])
        >>> float(jm.log_likelihood(mixture, [0], sample_weight=[3]))
        -6.0
    """
    mixture, data = read_for(mixture, x, sample_weight, labels)
    return placed(total(log_total, mixture, data))


@follows_its_data
def responsibilities(mixture: Mixture, x: Any) -> Array:
    """The probability (n, K) that each row came from each component: γᵢₖ = wₖ gₖ(xᵢ) / f(xᵢ).

    Example:
        >>> mixture = jm.Mixture.create(jm.Normal(), [0.25, 0.75], mean=[-1, 1], sd=[1, 1])
        >>> np.round(np.asarray(jm.responsibilities(mixture, [0.0])), 2)
        array([[0.25, 0.75]]...)
    """
    return placed(checked_responsibilities(mixture, x))


def checked_responsibilities(mixture: Mixture, x: Any) -> Any:
    """`responsibilities`, left in NumPy if that is where they were worked out."""
    mixture, data = read_for(mixture, x)
    resp = data.for_each_row(from_joint(shares, mixture, data))
    if not is_traced(resp):
        refuse_impossible_rows(resp[:, 0] != resp[:, 0])
    return resp


@follows_its_data
def predict(mixture: Mixture, x: Any, rule: str = "posterior") -> Array:
    """The component (n,) that each row belongs to.

    Args:
        mixture: The distribution.
        x: Rows (n,) or (n, d), or `Intervals`.
        rule: `"posterior"` takes the largest wₖ gₖ(x). `"density"` is the rule of Ghojogh and
            others, the largest gₖ(x), which ignores the weights.

    Returns:
        Integers. Under `jit`, a row that no component can produce gets -1.

    Example:
        >>> mixture = jm.Mixture.create(jm.Normal(), [0.9, 0.1], mean=[0, 2], sd=[1, 1])
        >>> int(jm.predict(mixture, [1.5])[0]), int(jm.predict(mixture, [1.5], "density")[0])
        (0, 1)
    """
    if rule not in ("posterior", "density"):
        raise ValueError(f"rule must be 'posterior' or 'density', not {rule!r}")
    mixture, data = read_for(mixture, x)
    if rule == "density":
        mixture = mixture.replace(weights=namespace(mixture).sign(mixture.weights))
        if isinstance(mixture.family, Gated):
            mixture = mixture.replace(params=level(mixture.params))
    labels = data.for_each_row(from_joint(likeliest, mixture, data))
    if not is_traced(labels):
        refuse_impossible_rows(labels < 0)
    return placed(labels)


@follows_its_data
def sample(key: Array, mixture: Mixture, n: int | Given) -> tuple[Array, Array]:
    """Draw n rows, in random order. In place of n, `Given(None, x, ...)` draws y for its rows.

    Returns:
        The rows (n,) or (n, d), and the component (n,) that each came from.

    Example:
        >>> mixture = jm.Mixture.create(jm.Poisson(), [0.5, 0.5], rate=[1, 9])
        >>> x, labels = jm.sample(jax.random.key(0), mixture, 100)
        >>> x.shape, labels.shape
        ((100,), (100,))
    """
    check_mixture(mixture)
    if isinstance(n, Given):
        return draw_responses(as_key(key), mixture, n)
    key, n = as_key(key), whole_number(n, "n", 0)
    # Draws are made for a whole bucket, traced or not, so that both give the same rows.
    size, bare = rounded_up(n), Mixture(mixture.family, mixture.weights, mixture.params)
    if not is_eager(key, mixture):
        return take(_sample(key, bare, size), slice(n))
    cells = size * (4 + (slicing.width(mixture.family, mixture.params) or 1))
    bare = with_spares(bare, room_for(mixture.family, len(mixture.weights), cells))
    drawn = jax.device_get(_sample.sized(cells)(key, bare, size))
    return jax.device_put(take(drawn, slice(n)))


def name_impossible_row(mixture: Mixture, data: Data, is_part: bool = False) -> None:
    """Raise `ValueError` if a concrete result is not finite because of some rows, but not all."""
    density = from_joint(log_total, Mixture(data.family, mixture.weights, mixture.params), data)
    if is_part or (density > -np.inf).any():
        refuse_impossible_rows(data.for_each_row((density == -np.inf) & (data.rows.weight > 0)))


def refuse_impossible_rows(impossible: Array) -> None:
    """Raise `ValueError` for the first row (n,) that has no density under any component."""
    if impossible.any():
        raise ValueError(
            f"row {first_true(impossible)} of x is outside the support of every component: "
            "remove it, or add a component that can produce it"
        )


@compiled("n")
def _sample(key: Array, mixture: Mixture, n: int) -> tuple[Array, Array]:
    label_key, row_key = jax.random.split(key)
    labels = jax.random.choice(label_key, len(mixture.weights), (n,), p=mixture.weights)
    x = mixture.family.sample(row_key, mixture.params, labels)
    return x.astype(mixture.weights.dtype), labels
