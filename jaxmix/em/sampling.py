"""The sample of large data that starts are tried on. It keeps rare rows, and stays unbiased.

The first sample favours rows that are far from the rest. The fit that it gives is then checked on
all the rows, and if some are fitted far worse than they should be, the next sample favours those.
"""

from typing import Any

import numpy as np

from jaxmix.core.arrays import namespace, ratio, take
from jaxmix.data.mesh import Spread, add_shards
from jaxmix.data.table import Rows
from jaxmix.families.abilities import widening
from jaxmix.families.base import Family
from jaxmix.numerics.draws import uniforms

_USUAL = 10  # mean deviations of the log-density; one normal row in 2,000 is lower, or fewer


def sample_size(family: Family, k: int, d: int) -> int:
    """The most rows that a search looks at. Only covariances need more for more columns."""
    d = d if widening.has_matrix(family) else min(d, 7)
    return max(4096, 1 << (8 * k * (d + 1) - 1).bit_length())


def subsample(rows: Rows, interest: Any, seed: Any, m: int) -> Rows:
    """A sample of m rows that stand for all, one from each of m strata. The weights add up alike.

    Up to a third of it goes by `interest` (n,). Labelled rows get up to half, however few they
    are, since they decide the order of the components.
    """
    xp, weight = namespace(rows), rows.weight
    total = weight.sum()
    interest = xp.where((weight > 0) & (interest > 0), interest, 0)
    boost = ratio(interest, (weight * interest).sum() / total) / 2
    boost = 1 + xp.fmin(boost, ratio(total / m + 0 * weight, weight))  # once is enough for a row
    if rows.labels is not None:
        known = rows.labels >= 0
        odds = ratio((weight * ~known).sum(), (weight * known).sum())
        boost = xp.where(known, xp.maximum(odds, boost), boost)
    cumulative = (weight * boost).cumsum(dtype=np.float64 if xp is np else weight.dtype)
    within = 1e-3 + 0.998 * uniforms(seed, (m,), weight.dtype)
    targets = (xp.arange(m, dtype=cumulative.dtype) + within) * (cumulative[-1] / m)
    index = xp.minimum(xp.searchsorted(cumulative, targets), len(boost) - 1)
    share = (cumulative[-1] / m / boost[index]).astype(weight.dtype)
    return take(rows, index)._replace(weight=share)


def remoteness(rows: Rows, pilot: Rows) -> Any:
    """Each row's squared distance (n,) from the middle of a few, in units of their spread.

    Sampling by this gives a lightweight coreset (Bachem, Lucic and Krause 2018).
    """
    xp = namespace(rows)
    few = pilot.x.reshape(len(pilot.x), -1)
    seen = xp.isfinite(few) & (pilot.weight > 0)[:, None]
    count = seen.sum(0).astype(few.dtype)
    centre = ratio(xp.where(seen, few, 0).sum(0), count)
    spread = ratio(xp.where(seen, abs(few - centre[None]), 0).sum(0), count)
    scale = xp.where(spread > 0, 1 / xp.where(spread > 0, spread, 1), 0)

    def of_part(x: Any) -> Any:
        z = (x.reshape(len(x), -1) - centre[None]) * scale[None]
        return xp.minimum(xp.where(xp.isfinite(z), z * z, 0).sum(1), 1e3 + 10 * len(scale))

    if xp is not np:
        return of_part(rows.x)
    size = max(2**18 // rows.width, 1)
    return np.concatenate([of_part(rows.x[i : i + size]) for i in range(0, len(rows.x), size)])


def usual_density(density: Any, weight: Any) -> tuple[Any, Any]:
    """The least log-density that is usual for rows like these, and its mean deviation."""
    xp = namespace(density)
    known = xp.isfinite(density)
    share = xp.where(known, weight, 0) / weight.sum()
    density = xp.where(known, density, 0)
    mean = (share * density).sum()
    deviation = (share * abs(density - mean)).sum()
    return mean - _USUAL * deviation, deviation


def misfit(density: Any, weight: Any, level: Any) -> Any:
    """How far (n,) each row's log-density is below the usual."""
    xp = namespace(density)
    return xp.where(weight > 0, xp.fmin(xp.fmax(level - density, 0), 1e4), 0)


def is_suspect(misfit: Any, weight: Any, deviation: Any, spread: Spread | None = None) -> Any:
    """Whether the worst-fitted rows lose enough to be a component that the sample missed."""
    lost, total = add_shards(((misfit * weight).sum(), weight.sum()), spread)
    return lost > 20 + 1e-3 * total * deviation
