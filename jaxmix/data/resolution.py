"""The floor that a dataset puts under a component's variance.

Values were rounded to steps of h. A normal density with a variance under h² / 2π would give one of
them a probability above 1. The floor is never above the data's own covariance, so one component
fits as it would without it. A column that the others determine gets one fixed variance in every
component, and so adds only a constant to the likelihood.

It all follows from a `Profile`, which is the same however the rows are ordered, batched or sharded.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmix.core.arrays import eps, namespace, ratio, take, zeros_of
from jaxmix.core.devices import on_cpu
from jaxmix.core.flow import while_loop
from jaxmix.core.programs import compiled
from jaxmix.data.known import single_rows
from jaxmix.data.mesh import Spread, add_shards, join_shards, on_shards
from jaxmix.data.table import Rows
from jaxmix.families.abilities import widening
from jaxmix.families.abilities.widening import GRID, Floor
from jaxmix.families.base import Family
from jaxmix.numerics import linalg

_KEPT = 4096  # distinct values of a column; among so many, two are neighbours on any grid
_CHUNK = 2**20  # cells
_ULPS = 8  # values this close differ only by the arithmetic that made them
_CAP = 0.99  # of the data's own covariance
_RARE = 2  # of log-likelihood; what a rare value costs a short run, beyond the log of its rarity
_WITNESSES = 1024  # rows, at least, that a relation between columns is found on


class Profile(NamedTuple):
    """What the floor needs to know of the rows, whose d columns may hold NaN."""

    lowest: Any  # (d, m), each column's least distinct values in order, and then infinities
    weight: Any  # (d,), of the rows that have a value
    mean: Any  # (d,)
    scatter: Any  # about the mean: (d, d), or (d,) for a family without covariances


def floor_of(
    family: Family, rows: Rows, spread: Spread | None, inside: bool = False
) -> Floor | None:
    """The floor for a family on these rows, if it needs one. `inside` is of `on_shards`."""
    if family.discrete or not widening.needs_floor(family):
        return None
    family, rows = single_rows(family, rows)
    if namespace(rows) is not np:
        return (_traced_floor if inside else _floor_on_device)(family, rows, spread)
    return floor_from(family, add_to_profile(None, family, rows), rows)


def add_to_profile(profile: Profile | None, family: Family, rows: Rows) -> Profile:
    """Take in more NumPy rows, a cache's worth at a time."""
    size = max(_CHUNK // rows.width, 4 * _KEPT)
    matrix = widening.has_matrix(family)

    def add(weight: Any, cells: Any, profile: Profile | None) -> Profile:
        values = _counted(cells, weight)
        moments = _moments(values, weight.astype(float), matrix)
        if profile is None:
            return Profile(_lowest(values), *moments)
        return Profile(_lowest(_candidates(profile.lowest, values)), *_joined(profile, *moments))

    with np.errstate(all="ignore"):
        for first in range(0, len(rows.weight), size):
            part = take(rows, slice(first, first + size))
            step, own = functools.partial(add, part.weight), (_cells(family, part), profile)
            profile = step(*own) if matrix else _by_columns(step, *own)
    assert profile is not None
    return profile


def _by_columns(fn: Callable[..., Any], cells: Any, *others: Any) -> Any:
    """`fn` of NumPy cells (d, m) a few columns at a time, so that its copies of them are small."""
    size = max(_CHUNK // cells.shape[1], 1)
    if namespace(cells) is not np or len(cells) <= size:
        return fn(cells, *others)
    parts = [fn(*take((cells, *others), slice(j, j + size))) for j in range(0, len(cells), size)]
    return jax.tree.map(lambda *own: np.concatenate(own), *parts)


def floor_from(family: Family, profile: Profile, witnesses: Rows) -> Floor:
    """The floor for a profile, given rows that show any relation between its columns."""
    xp, dtype = namespace(profile), witnesses.x.dtype
    with np.errstate(all="ignore"):
        step, extent, repeats = _by_columns(_steps, profile.lowest.astype(dtype, copy=False))
        constant = (step == 0) & (step > 0).any() & (profile.weight > 0)
        if widening.has_bounds(family):  # those rows may lie between the others
            step, constant = xp.where(repeats, step, 0), xp.zeros_like(constant)
        # A constant column shows no step of its own, so it borrows from the table.
        slight = eps(step) ** 0.4 * xp.where(step > 0, extent, xp.inf).min() ** 2
        extra = xp.where(constant, xp.maximum(GRID * step.max() ** 2, slight), 0)
        grid = xp.maximum(GRID * step**2, (1e-10 * extent) ** 2)
        cov = _CAP * ratio(profile.scatter, profile.weight.max())
        variance = cov if cov.ndim == 1 else xp.diagonal(cov)
        slack = _slack(step, variance)
        if cov.ndim == 1:
            least, involved = xp.fmin(grid, cov), constant
        else:
            values = _values(family, _strided(witnesses))
            flat, carry = _relations(values, extent, cov, profile.weight)
            flat, grid = flat & ~constant, xp.where(flat, 0, grid)
            carry = xp.where(constant[:, None], 0, carry)
            extra = xp.where(flat, xp.maximum(GRID * step**2, eps(step) ** 0.4 * extent**2), extra)
            least = carry @ _capped(grid, cov, ~(flat | constant)) @ carry.T
            slack = (carry * xp.where(flat, 0, slack)[None]) @ carry.T
            parts = flat[:, None] & (abs(carry) * extent[None] > 1e-3 * extent[:, None])
            involved = constant | flat | parts.any(0)
        clarity = xp.where(extra > 0, 0, xp.where(step > 0, 1 / (1 + step**2 / variance), 1))
    least, slack, extra, step, clarity = (
        xp.asarray(a, dtype) for a in (least, slack, extra, step, clarity)
    )
    return Floor(least, slack, extra, step, clarity, xp.ones((), dtype), involved)


def _slack(step: Any, variance: Any) -> Any:
    """What widens a nearly constant column (d,) until its odd values cost what they are worth.

    If a share p of the rows is one step off, the variance is p h², and each of them costs 1 / 2p.
    That is n / 2 in all, for any component that takes them, where the evidence is log(1 / p) each.
    """
    xp = namespace(step)
    share = variance / step**2
    rare = (step > 0) & (share > 0) & (share < GRID)
    return xp.where(rare, xp.maximum(step**2 / (2 * (_RARE - xp.log(share))) - variance, 0), 0)


@compiled("spread")
def _floor_on_device(family: Family, rows: Rows, spread: Spread | None) -> Floor:
    return on_shards(lambda rows, family: _traced_floor(family, rows, spread), spread, rows, family)


def _traced_floor(family: Family, rows: Rows, spread: Spread | None) -> Floor:
    n, matrix = len(rows.weight), widening.has_matrix(family)
    size = min(n, max(_CHUNK * (1 if on_cpu() else 16) // (16 * rows.width), 4 * _KEPT))

    def add(profile: Profile | None, first: Any) -> Profile:
        start = jnp.minimum(first, n - size)  # the last chunk overlaps the one before
        part = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), rows)
        part = part._replace(weight=jnp.where(start + jnp.arange(size) < first, 0, part.weight))
        values = _values(family, part)
        moments = _moments(values, part.weight, matrix)
        if profile is None:
            return Profile(_lowest(values), *moments)
        lowest = _lowest(jnp.concatenate([profile.lowest, values], 1))
        return Profile(lowest, *_joined(profile, *moments))

    if n == size:
        profile = add(None, 0)
    else:
        empty = zeros_of(add, None, 0)
        empty = empty._replace(lowest=empty.lowest + jnp.inf)
        profile = lax.scan(lambda p, first: (add(p, first), None), empty, np.arange(0, n, size))[0]
    if spread is not None:
        lowest, weight, mean, scatter = profile
        total, sums = add_shards((weight, weight * mean), spread)
        shift = (mean - ratio(sums, total)) * jnp.sqrt(weight)
        scatter = add_shards(scatter + (jnp.outer(shift, shift) if matrix else shift**2), spread)
        profile = Profile(
            _lowest(join_shards(lowest.T, spread).T), total, ratio(sums, total), scatter
        )
    witnesses = _strided(rows, spread.size if spread else 1)
    return floor_from(family, profile, join_shards(witnesses, spread) if matrix else witnesses)


def _values(family: Family, rows: Rows) -> Any:
    """The cells (d, n) that were measured, and NaN in place of the others."""
    return _counted(_cells(family, rows), rows.weight)


def _cells(family: Family, rows: Rows) -> Any:
    values = widening.measured(family, rows.x.T)
    return values.reshape(-1, values.shape[-1])


def _counted(values: Any, weight: Any) -> Any:
    xp = namespace(values, weight)
    values = np.ascontiguousarray(values) if xp is np else values
    return xp.where((weight > 0)[None] & xp.isfinite(values), values, xp.nan)


def _lowest(values: Any) -> Any:
    xp = namespace(values)
    values = xp.sort(xp.where(values == values, values, xp.inf), axis=1)
    again = xp.concatenate([xp.zeros_like(values[:, :1], bool), values[:, 1:] == values[:, :-1]], 1)
    if xp is np:
        return np.sort(np.where(again, np.inf, values), axis=1)[:, :_KEPT]
    # XLA sorts slowly, so each distinct value is looked up by its rank.
    rank = (~again).cumsum(1, dtype=np.int32)
    wanted = xp.arange(1, min(values.shape[1], _KEPT) + 1, dtype=np.int32)
    index = jax.vmap(xp.searchsorted, (0, None))(rank, wanted)
    return xp.take_along_axis(values, index, 1, mode="fill", fill_value=np.inf)


def _candidates(lowest: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The values so far, and those of the new ones that could take a place among them."""
    bar = lowest[:, -1] if lowest.shape[1] == _KEPT else np.full(len(lowest), np.inf)
    new = [np.unique(own[own < limit]) for own, limit in zip(values, bar, strict=True)]
    # Until the list is full, its length must not depend on which columns these are.
    width = max(map(len, new)) if lowest.shape[1] == _KEPT else values.shape[1]
    padded = np.full((len(new), width), np.inf, values.dtype)
    for row, own in zip(padded, new, strict=True):
        row[: len(own)] = own
    return np.concatenate([lowest, padded], 1)


def _moments(values: Any, weight: Any, matrix: bool) -> tuple:
    """A `Profile`'s weight, mean and scatter."""
    xp, seen = namespace(values), values == values
    shares = xp.where(seen, weight[None], 0)
    total, sums = shares.sum(1), (shares * xp.where(seen, values, 0)).sum(1)
    mean = ratio(sums, total)
    gap = xp.where(seen, values - mean[:, None], 0)
    return total, mean, (gap * shares) @ gap.T if matrix else (gap * gap * shares).sum(1)


def _joined(profile: Profile, weight: Any, mean: Any, scatter: Any) -> tuple:
    xp, total, shift = namespace(weight), profile.weight + weight, mean - profile.mean
    between = shift * xp.sqrt(ratio(profile.weight * weight, total))
    between = xp.outer(between, between) if scatter.ndim == 2 else between**2
    return total, profile.mean + shift * ratio(weight, total), profile.scatter + scatter + between


def _steps(lowest: Any) -> tuple[Any, Any, Any]:
    """Each column's step (d,), what its values span less any wide gaps, and whether a gap repeats.

    The step is the least gap, unless that comes of stray values between the points of a grid.
    """
    xp = namespace(lowest)
    gaps = xp.diff(xp.concatenate([lowest, xp.full_like(lowest[:, :1], xp.inf)], 1), axis=1)
    real, noise = xp.isfinite(gaps), _ULPS * eps(lowest) * abs(lowest)
    tiny = real & (gaps <= noise)
    # If those add up to more than clumps of noise, the values are as dense as floats can be.
    in_ulps = xp.where(tiny, gaps / xp.where(tiny, noise, 1), 0).sum(1)
    real &= ~tiny | (in_ulps > (real & ~tiny).sum(1) + 1)[:, None]
    gaps, count = xp.where(real, gaps, xp.inf), real.sum(1, dtype=np.int32)
    pair = (gaps + xp.roll(gaps, 1, 1)).min(1)  # a stray's two gaps add up to a step at least
    gaps, index = xp.sort(gaps, axis=1), np.arange(gaps.shape[1])
    # A grid's gap is there four times, and outnumbers all the smaller ones.
    later = xp.concatenate([gaps, xp.full_like(gaps[:, :1], xp.inf)], 1)
    later = later[:, np.minimum(np.maximum(2 * index, index + 3), len(index))]
    grid = (later < xp.inf) & (later <= 1.01 * gaps) & (gaps <= 1.01 * pair[:, None])
    repeated = xp.where(grid, gaps, 0).max(1)
    step = xp.where(gaps >= 0.98 * repeated[:, None], gaps, xp.inf).min(1)
    median = xp.take_along_axis(gaps, (xp.maximum(count - 1, 0) // 2)[:, None], 1)[:, 0]
    extent = median * count.astype(gaps.dtype)
    return xp.where(count > 0, step, 0), xp.where(count > 0, extent, 0), repeated > 0


def _strided(rows: Rows, shards: int = 1) -> Rows:
    stride = shards * len(rows.weight) // (_WITNESSES + 4 * rows.width)
    return take(rows, slice(None, None, max(stride, 1)))


def _relations(values: Any, extent: Any, cov: Any, seen: Any) -> tuple[Any, Any]:
    """The columns (d,) that earlier ones determine, and the map (d, d) from the others to all.

    This is Gram-Schmidt on the rows themselves. A covariance matrix has only half their digits,
    and could not tell a relation from tight clusters that lie on a line.
    """
    xp, d, dtype = namespace(values), len(values), values.dtype
    whole = (values == values).all(0)
    values = xp.where(whole[None], values, 0)
    unit = xp.where(extent > 0, extent, xp.maximum(abs(values).max(1), 1))
    # Any positive weights keep a relation, and these keep a wild row from faking one.
    size = xp.sort(xp.where(whole, abs(values / unit[:, None]).max(0), xp.inf))
    usual = size[xp.maximum(whole.sum() - 1, 0) // 2] + 1
    weight = whole / (1 + abs(values / unit[:, None]).max(0) / usual)
    system = xp.concatenate([weight[None], values / unit[:, None] * weight[None]])
    system = system.astype(float) if xp is np else system
    length, index = xp.sqrt((system**2).sum(1)), xp.arange(d + 1)

    def orthogonalise(state: tuple[Any, ...]) -> tuple[Any, ...]:
        j, system, mix, flat = state
        own = system[j]
        noise = _ULPS * float(np.finfo(dtype).eps) * (abs(mix[j]) * length).sum()
        lost = (own * own).sum() <= xp.maximum(noise**2, 1e-12 * (weight * weight).sum())
        for _ in range(2):  # once more takes out the rounding of the first
            slopes = xp.where(
                (index > j) & ~lost, (system * own[None]).sum(1) / (own * own).sum(), 0
            )
            system, mix = system - slopes[:, None] * own[None], mix - slopes[:, None] * mix[j][None]
        return j + 1, system, mix, flat | (lost & (index == j))

    state = np.int32(0), system, xp.eye(d + 1, dtype=system.dtype), xp.zeros(d + 1, bool)
    complete = (seen == seen.max()).all()  # where cells are missing, cov hides a relation
    if xp is not np or not (complete and _clearly_free(cov)):
        state = while_loop(xp, lambda state: state[0] <= d, orthogonalise, state)
    # Among too few rows, any columns are related.
    flat = state[3][1:] & (whole.sum() > d + 2) & (extent > 0)
    slopes = -state[2][1:, 1:] * unit[:, None] / unit[None]
    # A relation must hold for all the rows, and not only for these.
    variance = xp.diagonal(cov)
    left, scale = ((slopes @ cov) * slopes).sum(1), slopes**2 @ variance
    flat &= ~(complete & (left > 100 * eps(extent) * scale))
    identity = xp.eye(d, dtype=system.dtype)
    return flat, xp.where(flat[:, None], slopes + identity, identity)


def _clearly_free(cov: np.ndarray) -> bool:
    """Whether the varying columns are far from any relation, which spares looking for one."""
    sd = np.sqrt(np.diagonal(cov))
    correlation = (cov / sd[:, None] / sd[None])[sd > 0][:, sd > 0]
    finite = correlation.size and np.isfinite(correlation).all()
    return bool(finite and np.linalg.eigvalsh(correlation)[0] > 1e-4)


def _capped(grid: Any, cov: Any, free: Any) -> Any:
    """The lesser of the grid's covariance and the data's in each direction, on the free columns."""
    xp = namespace(cov)
    rounding, both = 4 * eps(cov) * len(grid) ** 0.5, free[:, None] & free[None]
    grid = xp.diag(xp.where(free, grid, 0))
    cov = xp.where(both, cov, 0) + xp.diag(xp.where(free, rounding * xp.diagonal(cov), 1))
    capped = grid * (1 + 4 * rounding) - linalg.shortfall(cov, grid)
    sound = linalg.is_positive_definite(xp.where(both, capped, xp.eye(len(free), dtype=cov.dtype)))
    return xp.where(both, xp.where(sound, capped, grid), 0)
