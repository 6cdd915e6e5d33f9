"""How narrow a component may get before it counts as collapsed.

The float type sets one floor, at the limit of what it can tell from zero. A fit adds the data's.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import along, choose, eps, ratio, replace_if
from jaxmix.families.abilities.widening import FEW_ROWS, TIED, Floor
from jaxmix.families.gaussian.covariance import Structure
from jaxmix.numerics import linalg

_ULPS = 4  # a component this few floats wide sits on tied values
_SPREAD = 1e-10  # of a usual component's sd: this catches ties at zero, where floats are dense


def variance_floor(mean: Array, variance: Array, count: Array) -> Array:
    """The least variance for components with these means and variances, (K,) or (K, d)."""
    floor = (_ULPS * eps(mean) * mean) ** 2
    # A geometric mean, which a wild row in one component hardly moves.
    share = jnp.where(variance > floor, along(count, variance), 0)
    level = (share * jnp.log(jnp.where(share > 0, variance, 1))).sum(0)
    floor += _SPREAD**2 * jnp.exp(ratio(level, share.sum(0)))[None]
    return jnp.maximum(floor, float(jnp.finfo(mean.dtype).tiny) ** 0.8)


def lift(
    structure: Structure, mean: Array, sample: Array, count: Array, floor: Floor | None
) -> tuple[Array, Array]:
    """Raise sample covariances to the floors, and say which components (K,) have collapsed.

    One that has rows enough may be on the floor in some directions, but not in all.
    """
    d, matrices = mean.shape[1], not structure.axis_aligned
    sample = structure.averaged(sample, count)
    variance = linalg.diagonal(sample) if matrices else sample
    limit = variance_floor(mean, variance, count)
    if matrices:
        lifted = abs(variance) + (0 if floor is None else linalg.diagonal(floor.least)[None])
        limit += _rounding(sample) * lifted
    least = linalg.from_diagonal(limit) if matrices else limit
    tied = variance <= limit
    if floor is not None:
        extra = floor.extra[None] * (1 - jnp.asarray(structure.is_round, mean.dtype))
        own = floor.least[None]
        if not matrices:  # one variance for all columns is held up only by the finest grid
            finest = jnp.where(own > 0, own, own.max()).min()
            own = jnp.where(structure.is_round, finest, own)
        tied |= (variance < TIED * (linalg.diagonal(own) if matrices else own)) | (extra > 0)
        least, sample = least + own, sample + (linalg.from_diagonal(extra) if matrices else extra)
    least = structure.averaged(least, count) if structure.tied or not matrices else least
    if matrices:
        thin = ~linalg.is_positive_definite(sample - least)
        sample = _lifted(sample, least, thin, exactly=floor is not None)
    else:
        sample, thin = jnp.maximum(sample, least), (sample <= least).any(1)
    thin &= structure.inherits_collapse() | (thin | (count == 0)).all()
    point = tied.all(1) & (thin | ~jnp.asarray(structure.equal_volume))
    if floor is not None:
        rows = jnp.where(structure.is_pooled, count.sum(), count) / floor.row
        thin &= rows < (d if matrices else 1) + FEW_ROWS
    return sample, point | thin


def _lifted(sample: Array, least: Array, thin: Array, exactly: bool) -> Array:
    """At the float's limit a ridge will do. The data's floor is worth the likeliest way up."""
    if not exactly:
        return choose(thin, sample + 2 * least, sample)

    def lifted() -> Array:
        margin = linalg.from_diagonal(_rounding(sample) * linalg.diagonal(sample))
        return choose(thin, sample + linalg.shortfall(sample, least) + margin, sample)

    return replace_if(thin.any(), lifted, sample)


def _rounding(cov: Array) -> float:
    """What rounding does to a scatter's eigenvalues, relative to its variances."""
    return max(1e-12, 4 * eps(cov) * math.sqrt(cov.shape[-1]))
