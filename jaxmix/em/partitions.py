"""Partitions of the rows, which become starts. They know nothing of the family.

All of this runs in NumPy on the host, and is traced anywhere else. Rows are drawn through their
cumulative weight, so a row of weight 3 is as three rows, and padding changes nothing.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxmix.core.arrays import namespace, ratio
from jaxmix.core.flow import branch, while_loop
from jaxmix.data.table import Rows
from jaxmix.distribution.density import shares
from jaxmix.em.sampling import subsample
from jaxmix.numerics import linalg
from jaxmix.numerics.draws import fold, uniforms

_TRIALS = 4  # candidates for each k-means++ seed, of which the best is kept
_LLOYD_STEPS = 8
_ROWS_EACH = 64  # for each centre
_FEW_CENTRES = 8  # among more, k-means++ often puts two in one cluster and none in another
_CLEAR = 0.85  # the mean responsibility of a component for its own rows
_WILD = 4  # sds; rows beyond this are wild if they make nine tenths of the sd
_TIED = 1e-3  # of a component's mean variance; a column with less holds little but rounding
_MOST_WHITENED = 64  # features
_FEW_FEATURES = 8  # with more, distances are worth a matrix product
_UNTHREADED = 2**18  # terms in a product; OpenBLAS wakes its threads for more


class Cloud(NamedTuple):
    """The rows as points (e, m), their weights (m,), any labels, and the parts (K,) to fill."""

    z: Any
    weight: Any
    labels: Any
    active: Any

    @classmethod
    def of(cls, features: Any, weight: Any, labels: Any, active: Any) -> "Cloud":
        """Standardise the features, sparing them a few wild rows. A missing one is at its mean."""
        xp = namespace(features)
        seen = xp.isfinite(features)

        def standardised(kept: Any) -> Any:
            share = xp.where(kept, weight[None], 0)
            share, z = ratio(share, share.sum(1)), xp.where(seen, features, 0)
            for _ in range(2):  # a constant column's rounding error must not become a feature
                z = xp.where(seen, z - (z * share).sum(1, keepdims=True), 0)
            z = ratio(z, xp.where(kept, abs(z), 0).max(1))  # so that its square cannot overflow
            sd = xp.sqrt((xp.where(kept, z, 0) ** 2 * share).sum(1))
            return ratio(z, sd), sd > 0

        z = standardised(seen)[0]
        tame, varies = standardised(seen & (abs(z) < _WILD))
        wild = varies & (abs(tame).max(1) > 10 * abs(z).max(1))
        return cls(xp.where(wild[:, None], xp.clip(tame, -1e3, 1e3), z), weight, labels, active)

    def whitened(self) -> Any:
        """The points with their correlations removed."""
        z, xp = self.z, namespace(self.z)
        if not 1 < len(z) <= _MOST_WHITENED:
            return z
        correlation = (z * self.weight[None]) @ z.T / self.weight.sum()
        correlation = correlation + 1e-4 * xp.eye(len(z), dtype=z.dtype)
        if xp is not np:
            return linalg.whitener(correlation) @ z
        if not np.isfinite(correlation).all():
            return z
        return np.linalg.inv(np.linalg.cholesky(correlation.astype(float))).astype(z.dtype) @ z


def in_metric(cloud: Cloud, whitened: Any, metric: Any, seed: Any) -> Cloud:
    """The points standardised (0), whitened (1), or with one or two features in charge (2)."""
    xp = namespace(cloud.z)
    stretch = uniforms(fold(seed, 1), (len(whitened), 1), whitened.dtype) ** 4
    z = xp.where(metric == 1, whitened, cloud.z) * xp.where(metric == 2, stretch / stretch.max(), 1)
    return cloud._replace(z=z)


def k_means(cloud: Cloud, seed: Any, careful: Any = True) -> Any:
    """A partition (K, m) by k-means++ (Arthur and Vassilvitskii 2007).

    If `careful`, each seed is the best of several, and Lloyd's steps and swaps follow.
    """
    xp, k = namespace(cloud.z), cloud.active.sum()
    whole, cloud = cloud, _thinned(cloud, fold(seed, -1))
    swaps = len(cloud.active) > _FEW_CENTRES and cloud.labels is None

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        step, last, parts, swapping = state
        counts, centres = _centres(cloud, parts)
        if swaps:
            centres, swapping = branch(
                swapping & (step < 2 * k),
                lambda: _swapped(cloud, parts, counts, centres, fold(seed, 2 + step)),
                lambda: (centres, np.False_),
            )
        new = nearest(cloud, centres)
        last = xp.where(swapping, xp.maximum(last, step + 4), last)
        return step + 1, xp.where((new == parts).all(), 0, last), new, swapping

    parts = nearest(cloud, _seeds(cloud, seed, xp.where(careful, _TRIALS, 1)))
    state = (np.int32(0), xp.where(careful, np.int32(_LLOYD_STEPS), 0), parts, k > _FEW_CENTRES)
    parts = while_loop(xp, lambda s: s[0] < s[1], improve, state)[2]
    return indicators(whole, parts if cloud is whole else nearest(whole, _centres(cloud, parts)[1]))


def regrouped(cloud: Cloud, joint: Any, seed: Any) -> Any:
    """A fit's own partition, from its log wₖ gₖ(xᵢ), with one component moved to split another."""
    xp, z, weight = namespace(joint), cloud.z, cloud.weight
    u, joint = uniforms(seed, (4,), z.dtype), xp.maximum(joint, -1e30)
    component = xp.arange(len(joint))
    loss = -(xp.log1p(-0.999 * shares(joint)) * weight[None]).sum(1) / weight.sum()  # if dropped
    spare = cloud.active / (loss + 0.1 / cloud.active.sum(dtype=z.dtype))
    moved = component == pick(spare, u[:1])[0]
    kept = shares(xp.where(moved[:, None], -xp.inf, joint))

    score = joint.max(0)
    surprise = xp.clip((score * weight).sum() / weight.sum() - score, 0, 1e3)
    row = pick(weight * (1 + surprise + surprise**2 / 4), u[1:2])[0]
    host = kept[:, row].argmax()
    share = kept[host] * weight / (kept[host] * weight).sum()
    centred = z - (z * share[None]).sum(1, keepdims=True)
    variance = (centred**2 * share[None]).sum(1)
    centred = ratio(centred, xp.sqrt(variance + _TIED * variance.mean()))
    towards = centred[:, row, None]
    along, radius = (towards * centred).sum(0), (centred**2).mean(0)
    # In many columns all rows are about as far out, so the cuts keep within the rows' spread.
    usual = (radius * share).sum()
    reach, spread = (xp.sqrt((a**2 * share).sum()) for a in (along, radius - usual))
    one_side = along > u[2] * xp.minimum((towards**2).sum() / 2, 1.5 * reach)
    core = radius < usual + ((0.3 + u[2]) ** 2 - 1) * xp.minimum(usual, spread)
    taken = kept[host] * xp.where(u[3] < 0.65, one_side, core)
    return kept + (moved.astype(z.dtype) - (component == host))[:, None] * taken[None]


def is_clear_cut(cloud: Cloud, joint: Any) -> Any:
    """Whether each component of a fit has its rows nearly to itself."""
    resp = shares(namespace(joint).maximum(joint, -1e30))
    owned = resp * cloud.weight[None]
    return ((owned * resp).sum(1) >= _CLEAR * owned.sum(1)).all()


def nearest(cloud: Cloud, centres: Any) -> Any:
    """The part (m,) of each row: that of the nearest centre (K, e), unless it has a label."""
    xp = namespace(cloud.z)
    distances = _squared_distances(cloud.z, centres)
    distances += xp.where(cloud.active, xp.zeros_like(centres[:, 0]), xp.inf)[:, None]
    # Two plain reductions vectorise, and an argmin along the first axis does not.
    rank = xp.arange(len(centres), 0, -1, dtype=np.int16 if len(centres) < 2**15 else np.int32)
    first = ((distances == distances.min(0)[None]) * rank[:, None]).max(0)
    parts = (len(centres) - first.astype(np.int32)) % len(centres)
    if cloud.labels is None:
        return parts
    return xp.where(cloud.labels >= 0, cloud.labels.astype(np.int32), parts)


def indicators(cloud: Cloud, parts: Any) -> Any:
    """Parts (m,) as responsibilities (K, m)."""
    component = namespace(parts).arange(len(cloud.active), dtype=parts.dtype)
    return (parts[None] == component[:, None]).astype(cloud.z.dtype)


def pick(mass: Any, draws: Any) -> Any:
    """An index for each uniform draw, with chances in proportion to `mass`."""
    cumulative = mass.cumsum()
    return (cumulative[None, :-1] < (draws * cumulative[-1])[:, None]).sum(1, dtype=np.int32)


def _thinned(cloud: Cloud, seed: Any) -> Cloud:
    """Enough points to place the centres, with any distant ones among them."""
    size = max(4096, _ROWS_EACH * len(cloud.active))
    if len(cloud.weight) <= 2 * size:
        return cloud
    rows = Rows(cloud.z.T, cloud.weight, cloud.labels)
    z, weight, labels = subsample(rows, (cloud.z**2).sum(0), seed, size)
    return Cloud(z.T, weight, labels, cloud.active)


def _seeds(cloud: Cloud, seed: Any, trials: Any) -> Any:
    """Centres (K, e) that are far apart. A class with labelled rows has their mean."""
    xp, z, weight, k = namespace(cloud.z), cloud.z, cloud.weight, len(cloud.active)
    draws = uniforms(seed, (k, _TRIALS), z.dtype)
    placed, centres = xp.zeros(k, bool), xp.zeros((k, len(z)), z.dtype)
    gap, lengths = xp.full_like(weight, xp.inf), (z**2).sum(0)
    if cloud.labels is not None:
        known = cloud._replace(weight=weight * (cloud.labels >= 0))
        counts, centres = _centres(known, xp.clip(cloud.labels.astype(np.int32), 0, k - 1))
        placed = counts > 0
        gap = xp.where(placed[:, None], _squared_distances(z, centres), xp.inf).min(0)

    def add(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        placed, centres, gap = state
        part, first = placed.argmin(), ~placed.any()
        candidates = z[:, pick(weight * xp.where(first, 1, gap), draws[part])].T
        gaps = xp.minimum(_squared_distances(z, candidates, lengths), gap[None])
        tried = xp.arange(_TRIALS) < xp.where(first, 1, trials)
        best = xp.where(tried, (gaps * weight[None]).sum(1), xp.inf).argmin()
        here = xp.arange(k) == part
        return placed | here, xp.where(here[:, None], candidates[best][None], centres), gaps[best]

    return while_loop(xp, lambda s: (cloud.active & ~s[0]).any(), add, (placed, centres, gap))[1]


def _swapped(cloud: Cloud, parts: Any, counts: Any, centres: Any, seed: Any) -> tuple[Any, Any]:
    """Merge close parts and halve as many wide ones, where that lowers the scatter. Say if so."""
    xp, index = namespace(cloud.z), namespace(cloud.z).arange(len(counts))
    gap = cloud.z - centres.T.take(parts, 1)
    axes = uniforms(seed, centres.shape, gap.dtype) - 0.5
    for _ in range(3):  # power iterations, towards each part's longest axis
        axes = _sums(cloud, parts, gap * (gap * axes.T.take(parts, 1)).sum(0)[None])
        axes = ratio(axes, abs(axes).max(1))
    side = ((gap * axes.T.take(parts, 1)).sum(0) > 0).astype(gap.dtype)[None]
    pull, ahead = _sums(cloud, parts, gap * side), _sums(cloud, parts, side)[:, 0]
    forth, back = ratio(pull, ahead), ratio(pull, counts - ahead)
    gain = xp.where((ahead > 0) & (ahead < 0.999 * counts), (pull * (forth + back)).sum(1), 0)

    both = counts[:, None] + counts[None]
    cost = _squared_distances(centres.T, centres) * ratio(counts[:, None] * counts[None], both)
    free = cloud.active & (index != gain.argmax())
    cost = xp.where(free[:, None] & free[None] & (index[:, None] != index[None]), cost, xp.inf)
    cost = xp.minimum(cost, cost.T)
    mate = cost.argmin(1)
    cost = xp.where((mate[mate] == index) & (index < mate), cost.min(1), xp.inf)
    # The n-th cheapest pair of mutual neighbours frees a centre for the n-th widest part.
    match = _places(cost)[:, None] == _places(-gain)[None]
    host = match.argmax(1)
    worth = gain[host] > cost
    worth &= ~(worth | (worth[mate] & (mate[mate] == index)))[host]
    merged = centres + (centres[mate] - centres) * ratio(counts[mate], both[index, mate])[:, None]
    changes = (
        (worth, merged),
        (worth[mate] & (mate[mate] == index), (centres + forth)[host[mate]]),
        ((match & worth[:, None]).any(0), centres - back),
    )
    for changed, new in changes:
        centres = xp.where(changed[:, None], new, centres)
    return centres, worth.any()


def _places(values: Any) -> Any:
    """Each value's place in rising order."""
    index, a, b = namespace(values).arange(len(values)), values[:, None], values[None]
    return ((b < a) | ((b == a) & (index[None] < index[:, None]))).sum(1)


def _centres(cloud: Cloud, parts: Any) -> tuple[Any, Any]:
    """Each part's weight (K,) and mean (K, e)."""
    xp = namespace(cloud.z)
    sums = _sums(cloud, parts, xp.concatenate([xp.ones_like(cloud.z[:1]), cloud.z]))
    return sums[:, 0], ratio(sums[:, 1:], sums[:, 0])


def _sums(cloud: Cloud, parts: Any, values: Any) -> Any:
    """The weighted sums (K, c) of values (c, m) over each part."""
    values = values * cloud.weight[None]
    if namespace(values) is np:
        parts = parts.astype(np.intp)
        sums = [np.bincount(parts, row, len(cloud.active)) for row in values]
        return np.array(sums, values.dtype).T
    return indicators(cloud, parts) @ values.T


def _squared_distances(z: Any, centres: Any, lengths: Any = None) -> Any:
    """From each centre (K, e) to each point (e, m), whose squared `lengths` may be known."""
    if len(z) > _FEW_FEATURES:
        distances = _product(-2 * centres, z)
        distances += ((z**2).sum(0) if lengths is None else lengths)[None]
        distances += (centres**2).sum(1)[:, None]
        return namespace(z).maximum(distances, 0)
    total = (z[0][None] - centres[:, :1]) ** 2
    for j in range(1, len(z)):
        total += (z[j][None] - centres[:, j, None]) ** 2
    return total


def _product(a: Any, b: Any) -> Any:
    """On the host the starts already share the cores, so BLAS gets pieces too small to share."""
    m, width = b.shape[1], 1 << max((_UNTHREADED // a.size).bit_length() - 1, 0)
    if namespace(a, b) is not np or not 16 <= width < m:
        return a @ b
    whole, out = m - m % width, np.empty((len(a), m), b.dtype)
    pieces = [c[:, :whole].reshape(len(c), -1, width).swapaxes(0, 1) for c in (b, out)]
    np.matmul(a, pieces[0], out=pieces[1])
    out[:, whole:] = a @ b[:, whole:]
    return out
