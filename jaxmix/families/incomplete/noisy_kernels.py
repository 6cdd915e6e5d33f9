"""The tuned sweep for noisy rows of a few columns, where each row has its own matrix to invert.

It computes what `NoisyNormal.kernel` defines. Each entry of the lower triangle is its own array
(K, B), so the arithmetic runs along the rows, and none is spent on the mirrored half.
"""

import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import Tree
from jaxmix.families.abilities.tuning import Kernel
from jaxmix.numerics.special import LOG_2PI

MOST_COLUMNS = 8  # the program grows as d³


def swept(mean: Array, cov: Array, x: Array, error: Array) -> tuple[Array, list, list]:
    """The log-density, z, and the lower triangle of z zᵀ - T⁻¹, for errors (d, d, B).

    Eliminating T from [[T, y], [yᵀ, 0]], where y = x - μ, leaves [[-T⁻¹, z], [zᵀ, -yᵀ z]].
    """
    d, seen = len(x), ~jnp.isnan(x)[:, None]
    lower = [(i, j) for i in range(d) for j in range(i + 1)]
    entries = {
        (i, j): jnp.where(seen[i] & seen[j], cov[:, i, j, None] + error[i, j, None], int(i == j))
        for i, j in lower
    }
    entries |= {(d, j): jnp.where(seen[j], x[j, None] - mean[:, j, None], 0) for j in range(d)}
    entries[d, d] = -LOG_2PI * seen.sum(0, dtype=x.dtype)
    for p in range(d):
        column = [entries[max(i, p), min(i, p)] for i in range(d + 1)]
        inverse = 1 / column[p]
        slopes = [entry * inverse for entry in column]
        entries = {(i, j): entry - slopes[i] * column[j] for (i, j), entry in entries.items()}
        entries |= {(max(i, p), min(i, p)): slope for i, slope in enumerate(slopes)}
        entries[p, p] = jnp.where(seen[p], -inverse, 0)
        entries[d, d] -= jnp.log(column[p])
    z = [entries[d, j] for j in range(d)]
    excess = [[z[i] * z[j] + entries[i, j] for j in range(i + 1)] for i in range(d)]
    return entries[d, d] / 2, z, excess


def _statistics(solved: Tree, resp: Array) -> tuple[Array, Array]:
    def total(terms: Array) -> Array:
        return (terms * resp) @ jnp.ones_like(resp[0])

    _, z, excess = solved
    d, sums = len(z), [list(map(total, row)) for row in excess]
    square = jnp.stack([sums[max(i, j)][min(i, j)] for i in range(d) for j in range(d)], 1)
    return jnp.stack(list(map(total, z)), 1), square.reshape(-1, d, d)


KERNEL = Kernel(lambda solved: solved[0], _statistics)
