"""Weighted medians, in NumPy on the host and traced anywhere else."""

from typing import Any

from jaxmix.core.arrays import namespace


def centre_and_spread(values: Any, weight: Any) -> tuple[Any, Any]:
    """The median (e, 1) of each line of values (e, m), and its median distance from that.

    Values that are not finite are left out. If half of the rest are tied, the spread is infinite.
    """
    xp = namespace(values, weight)
    seen = xp.isfinite(values)
    values, weights = xp.where(seen, values, 0), xp.where(seen, weight[None], 0)

    def median(values: Any) -> Any:
        order = xp.argsort(values, axis=1)
        below = xp.take_along_axis(weights, order, 1).cumsum(1)
        middle = (below[:, :-1] < below[:, -1:] / 2).sum(1, keepdims=True)
        return xp.take_along_axis(values, xp.take_along_axis(order, middle, 1), 1)

    centre = median(values)
    spread = median(abs(values - centre))
    return centre, xp.where(spread > 0, spread, xp.inf)
