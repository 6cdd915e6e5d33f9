"""The features that wide rows are partitioned on."""

import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import ratio
from jaxmix.numerics.subspace import arbitrary_axes, leading_axes

_SKETCH = 32  # features of each kind
_LANDMARKS = 500
_WALK = 4  # steps there and back


def sketch(x: Array) -> Array:
    """Wide rows (d, B) as a few features in which the rows of one component lie close together.

    Half are the leading principal components of the standardised columns, which tell means apart.
    But a component can be longer along its factors than it is far from the others. So the rest are
    diffusion coordinates (Coifman and Lafon 2006) of the graph that links rows at a small angle.
    A partition gives each feature the same spread, so they are mixed until they have it already.
    """
    if len(x) <= _SKETCH:
        return x
    z = x - x[:, -1:]  # so that a constant column is exactly zero
    # Padding repeats the last row, which must count only once.
    counted = (z != 0).any(0).at[-1].set(True).astype(x.dtype)
    z -= ratio(z @ counted, counted.sum())[:, None]
    z = ratio(z, jnp.sqrt((z * z) @ counted))
    components = leading_axes(z * counted[None], _SKETCH)[0].T @ z
    mix = arbitrary_axes(_SKETCH, _SKETCH, x.dtype)
    return jnp.concatenate([mix @ components, mix @ _diffused(z, counted)])


def _diffused(z: Array, counted: Array) -> Array:
    """Where a walk from each row ends up, if it steps between rows and a few landmark rows."""
    places = (jnp.arange(_LANDMARKS, dtype=z.dtype) + 0.5) / _LANDMARKS * counted.sum()
    chosen, length = jnp.searchsorted(counted.cumsum(), places), jnp.sqrt((z * z).sum(0))
    cosines = ratio(ratio(z.T @ z[:, chosen], length).T, length[chosen])
    links = jnp.where(cosines < 0.9999, jnp.maximum(cosines, 0), 0) ** 4  # none to itself
    rows, landmarks = links.sum(0), jnp.sqrt(links @ counted)
    links = ratio(links, landmarks)
    # The first axis is that of the walk's equilibrium, and is the same for every row.
    axes, rates = leading_axes(ratio((links * counted[None]).T, jnp.sqrt(rows)).T, _SKETCH + 1)
    scale = ratio(rates[1:], rates[1]) ** _WALK
    return scale[:, None] * ratio(links.T @ axes[:, 1:], rows).T
