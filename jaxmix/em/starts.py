"""Starting points for EM: where the family meets a partition of the rows."""

import jax.numpy as jnp
from jax import Array

from jaxmix.core.programs import compiled
from jaxmix.data.table import Rows
from jaxmix.distribution.coordinates import share_out
from jaxmix.em import partitions
from jaxmix.em.partitions import Cloud
from jaxmix.families.abilities import freedom, starting, updating
from jaxmix.families.base import Family, UndefinedError
from jaxmix.mixture import Mixture
from jaxmix.numerics.draws import fold, uniforms

_SHADOW = 1e-12  # a spare component starts as this much of the first, which pools nothing
_NOISE = 0.1  # of the rows; the least that a component which is no part of a partition starts with


@compiled()
def features(family: Family, x: Array) -> Array:
    """The points (e, m) that rows are partitioned as."""
    return starting.embed(family, x.T)


@compiled()
def from_partition(family: Family, rows: Rows, active: Array, resp: Array) -> Mixture:
    """The start whose components have these responsibilities (K, m) for the rows."""
    x, weight, labels = rows
    if labels is not None:
        known = labels[None] == jnp.arange(len(resp), dtype=resp.dtype)[:, None]
        resp = jnp.where(labels[None] >= 0, known, resp)
    resp = resp * weight[None]
    count = resp.sum(1)
    if updating.prunes(family):
        return Mixture(family, count / count.sum(), starting.start(family, x.T, resp))
    row = weight.sum() / jnp.maximum(weight.sum(), (weight > 0).sum())
    trace = weight * (row / count.sum())  # of every row, for a part that has none
    resp = jnp.where((count > 1e-3 * row)[:, None], resp, trace[None])
    resp = jnp.where(active[:, None], resp, _SHADOW * resp[:1])
    if added := starting.n_added(family):
        count = count.at[-added:].max(_NOISE * count.sum())
    weights = share_out(jnp.maximum(count, row) * active, freedom.fixed_weights(family, len(count)))
    return Mixture(family, weights, starting.start(family, x.T, resp))


@compiled()
def from_range(family: Family, rows: Rows, cloud: Cloud, seed: Array) -> Mixture:
    """The start of Ghojogh and others: μ ~ U(min, max), σ ~ U(0, range / 6) and w ~ U(0, 1).

    The weights are then normalised. A family that moments do not describe gets the partition
    around uniformly drawn centres instead.
    """
    k, x = len(cloud.active), rows.x.T if family.row_ndim else rows.x.reshape(1, -1)
    centres, span = _between_extremes(x, k, seed)
    variance = (uniforms(fold(seed, 1), centres.shape, x.dtype) * span / 6) ** 2
    try:
        moments = (centres, variance) if family.row_ndim else (centres[:, 0], variance[:, 0])
        params = family.from_moments(*moments) if rows.labels is None else None
    except UndefinedError:
        params = None
    if params is None:
        parts = partitions.nearest(cloud, _between_extremes(cloud.z, k, seed)[0])
        return from_partition(family, rows, cloud.active, partitions.indicators(cloud, parts))
    amounts = uniforms(fold(seed, 2), (k,), x.dtype) * cloud.active
    return Mixture(family, share_out(amounts, freedom.fixed_weights(family, k)), params)


def _between_extremes(x: Array, k: int, seed: Array) -> tuple[Array, Array]:
    low = jnp.where(jnp.isfinite(x), x, jnp.inf).min(1)[None]
    span = jnp.where(jnp.isfinite(x), x, -jnp.inf).max(1)[None] - low
    return low + uniforms(seed, (k, len(x)), x.dtype) * span, span
