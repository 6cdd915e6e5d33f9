"""Densities, responsibilities, clusters and samples of a mixture."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.arrays import compiled, is_traced, safe_log
from jaxmix.data.blocks import add_blocks, bucketed, map_blocks, to_blocks, without_garbage
from jaxmix.data.mesh import Spread, add_shards, first_true, on_shards
from jaxmix.data.rows import Data, Rows, read_for
from jaxmix.families.base import Kernel, restricted
from jaxmix.mixture import Mixture, check_mixture


def log_prob(mixture: Mixture, x: Any) -> Array:
    """The log-density, or log-mass, of each row: log Σₖ wₖ gₖ(xᵢ).

    Args:
        mixture: The distribution.
        x: Rows (n,) or (n, d), or `Intervals`. NaN cells are integrated out.

    Returns:
        An array (n,). It is -inf at a finite row outside every component's support.

    Example:
        >>> mixture = jm.Mixture.create(jm.Poisson(), [0.5, 0.5], rate=[0, 2])
        >>> np.round(np.exp(jm.log_prob(mixture, [0, 1])), 3)
        array([0.568, 0.135]...)
    """
    return each_row(_log_prob, *read_for(mixture, x, in_support=False))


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
    return _log_likelihood(mixture, bucketed(data), data.spread)


def responsibilities(mixture: Mixture, x: Any) -> Array:
    """The probability (n, K) that each row came from each component: γᵢₖ = wₖ gₖ(xᵢ) / f(xᵢ).

    Example:
        >>> mixture = jm.Mixture.create(jm.Normal(), [0.25, 0.75], mean=[-1, 1], sd=[1, 1])
        >>> np.round(np.asarray(jm.responsibilities(mixture, [0.0])), 2)
        array([[0.25, 0.75]]...)
    """
    resp = each_row(block_responsibilities, *read_for(mixture, x))
    if not is_traced(resp):
        refuse_impossible_rows(jnp.isnan(resp[:, 0]))
    return resp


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
        mixture = mixture.replace(weights=jnp.sign(mixture.weights))
    labels = each_row(_predict, mixture, data)
    if not is_traced(labels):
        refuse_impossible_rows(labels < 0)
    return labels


def sample(key: Array, mixture: Mixture, n: int) -> tuple[Array, Array]:
    """Draw n rows, in random order.

    Returns:
        The rows (n,) or (n, d), and the component (n,) that each came from.

    Example:
        >>> mixture = jm.Mixture.create(jm.Poisson(), [0.5, 0.5], rate=[1, 9])
        >>> x, labels = jm.sample(jax.random.key(0), mixture, 100)
        >>> x.shape, labels.shape
        ((100,), (100,))
    """
    check_mixture(mixture)
    return _sample(as_key(key), mixture, whole_number(n, "n", 0))


def as_key(key: Any) -> Array:
    """A typed PRNG key. None stands for a fixed one."""
    if key is None:
        return jax.random.key(0)
    if getattr(key, "dtype", None) == jnp.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(key)
    if (
        not isinstance(key, jax.Array)
        or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        or key.ndim
    ):
        raise TypeError(f"key must be one PRNG key, such as jax.random.key(0), not {key!r}")
    return key


def whole_number(value: Any, name: str, least: int) -> int:
    """Check an option that sets a shape."""
    if is_traced(value):
        raise TypeError(f"{name} sets a shape, so it must be static under jit and vmap")
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return operator.index(value)


def refuse_impossible_rows(impossible: Array) -> None:
    """Raise `ValueError` for the first row (n,) that has no density under any component."""
    if impossible.any():
        raise ValueError(
            f"row {first_true(impossible)} of x is outside the support of every component: "
            "remove it, or add a component that can produce it"
        )


def log_joint(weights: Array, kernel: Kernel, block: Rows) -> Array:
    """The log of wₖ gₖ(xᵢ), (K, B). A labelled row is impossible under the other components."""
    joint = kernel.log_prob(block.x) + safe_log(weights)[:, None]
    if block.labels is None:
        return joint
    component = jnp.arange(len(weights), dtype=block.labels.dtype)[:, None]
    return jnp.where((block.labels[None] < 0) | (block.labels[None] == component), joint, -jnp.inf)


def log_total(joint: Array) -> Array:
    """The log of Σₖ exp(joint), with finite derivatives where some terms are -inf."""
    peak = jax.lax.stop_gradient(joint.max(0))
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    return peak + safe_log(jnp.exp(joint - peak[None]).sum(0))


def block_joint(mixture: Mixture, block: Rows) -> Array:
    """`log_joint` for any rows: -inf outside the domain, and NaN for a row that is malformed."""
    joint = log_joint(mixture.weights, restricted(mixture.family, mixture.params), block)
    return jnp.where(mixture.family.well_formed(block.x)[None], joint, jnp.nan)


def block_log_likelihood(mixture: Mixture, block: Rows) -> Array:
    """One block's share of the log-likelihood."""
    return (jnp.where(block.weight < 0, jnp.nan, block.weight) * _log_prob(mixture, block)).sum()


def usable(mixture: Mixture, rows: Rows, spread: Spread | None = None) -> Rows:
    """`without_garbage`, but sparing rows with a density: their weights have a derivative."""
    frozen = jax.lax.stop_gradient((mixture, rows))
    density = map_blocks(lambda block: _log_prob(frozen[0], block), frozen[1], mixture)
    return without_garbage(rows, spread, (rows.weight != 0) | jnp.isfinite(density))


def each_row(fn: Callable[[Mixture, Rows], Array], mixture: Mixture, data: Data) -> Array:
    """Evaluate `fn`, which maps a block to values (..., B), on all the rows."""
    values = _each_row(fn, mixture, bucketed(data), data.spread)
    n = len(data.rows.weight)
    return values if len(values) == n else values[:n]


@compiled("fn", "spread")
def _each_row(
    fn: Callable[[Mixture, Rows], Array], mixture: Mixture, rows: Rows, spread: Spread | None
) -> Array:
    def local(mixture: Mixture, rows: Rows) -> Array:
        return map_blocks(lambda block: fn(mixture, block), rows, mixture)

    return on_shards(local, spread, mixture, rows, per_row=True)


@compiled("spread")
def _log_likelihood(mixture: Mixture, rows: Rows, spread: Spread | None) -> Array:
    def local(mixture: Mixture, rows: Rows) -> Array:
        blocks = to_blocks(usable(mixture, rows, spread), mixture)
        return add_shards(add_blocks(lambda b: block_log_likelihood(mixture, b), blocks), spread)

    return on_shards(local, spread, mixture, rows)


def _log_prob(mixture: Mixture, block: Rows) -> Array:
    return log_total(block_joint(mixture, block))


def block_responsibilities(mixture: Mixture, block: Rows) -> Array:
    """The responsibilities (K, B) of a block."""
    return jax.nn.softmax(block_joint(mixture, block), axis=0)


def _predict(mixture: Mixture, block: Rows) -> Array:
    joint = block_joint(mixture, block)
    return jnp.where(joint.max(0) > -jnp.inf, joint.argmax(0), -1)


@compiled("n")
def _sample(key: Array, mixture: Mixture, n: int) -> tuple[Array, Array]:
    label_key, row_key = jax.random.split(key)
    labels = jax.random.choice(label_key, len(mixture.weights), (n,), p=mixture.weights)
    x = mixture.family.sample(row_key, mixture.params, labels)
    return x.astype(mixture.weights.dtype), labels
