"""The `Outline` of a dataset, and the family that takes its open settings from that."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxmix.core.arrays import as_float_type, is_traced, namespace, ratio, take
from jaxmix.core.programs import compiled
from jaxmix.data.column_families import with_categories
from jaxmix.data.covariates import layout_of
from jaxmix.data.known import single_rows
from jaxmix.data.mesh import Spread, add_shards, join_shards, on_shards
from jaxmix.data.rows import Data
from jaxmix.data.table import Rows
from jaxmix.families.abilities import adapting, widening
from jaxmix.families.abilities.adapting import Outline
from jaxmix.families.base import Family

_CHUNK = 2**20  # cells


def settled(
    family: Family, data: Data, k: int, outline: Outline | None = None
) -> tuple[Family, Data]:
    """The family `fitted_to` the data that was read for it, and the data as read for the result."""
    if (outline := outline or outline_of(data)) is None:
        return family, data
    family = working = adapting.fitted_to(with_categories(family, data.found), outline, k)
    if layout_of(data.form):
        working = adapting.fitted_to(data.family, outline, k)
    elif data.form.kind:
        working = data.form.kind.adapt(family, data.form.widths)
    return family, data._replace(family=as_float_type(working, data.rows.x.dtype))


def outline_of(data: Data) -> Outline | None:
    """The outline, as NumPy arrays unless it is traced. None if the family has no use for it."""
    if not adapting.awaits_rows(data.family):
        return None
    if data.on_host:
        return outline_of_batches(lambda: [data])
    outline = _on_device(data.family, data.rows, data.spread)
    return outline if is_traced(outline) else jax.device_get(outline)


def outline_of_batches(batches: Callable[[], Iterable[Data]]) -> Outline | None:
    """The outline of NumPy rows, in two passes and in float64. None if there are no rows."""

    def chunks() -> Iterator[tuple[Family, Rows]]:
        for family, rows, *_ in batches():
            size = max(_CHUNK // rows.width, 1)
            for first in range(0, len(rows.weight), size):
                yield family, as_float_type(take(rows, slice(first, first + size)), float)

    with np.errstate(all="ignore"):
        if not (sums := [_sums(*chunk) for chunk in chunks()]):
            return None
        weight, low, high, mean = _combined(*map(np.stack, zip(*sums, strict=True)))
        scatter = functools.reduce(np.add, (_scatter(*chunk, mean) for chunk in chunks()), 0)
    return Outline(weight, low, high, mean, scatter)


@compiled("spread")
def _on_device(family: Family, rows: Rows, spread: Spread | None) -> Outline:
    def local(rows: Rows, family: Family) -> Outline:
        weight, low, high, mean = _combined(*join_shards(take(_sums(family, rows), None), spread))
        return Outline(weight, low, high, mean, add_shards(_scatter(family, rows, mean), spread))

    return on_shards(local, spread, rows, family)


def _cells(family: Family, rows: Rows) -> tuple[Any, Any, Any]:
    """Each cell's finite ends (d, n), and its weight: zero if it has none, or its row has none."""
    family, rows = single_rows(family, rows)
    xp, n = namespace(rows), len(rows.weight)
    low, high = (end.reshape(-1, n) for end in adapting.ends(family, rows.x.T))
    low, high = xp.where(xp.isfinite(low), low, high), xp.where(xp.isfinite(high), high, low)
    seen = xp.isfinite(low) & (rows.weight > 0)[None]
    return xp.where(seen, low, 0), xp.where(seen, high, 0), xp.where(seen, rows.weight[None], 0)


def _sums(family: Family, rows: Rows) -> tuple[Any, Any, Any, Any]:
    xp, (low, high, weight) = namespace(rows), _cells(family, rows)
    least, greatest = xp.where(weight > 0, low, xp.inf), xp.where(weight > 0, high, -xp.inf)
    return weight.sum(1), least.min(1), greatest.max(1), (weight * (low + high) / 2).sum(1)


def _combined(weight: Any, low: Any, high: Any, total: Any) -> tuple[Any, Any, Any, Any]:
    """The weight, extremes and mean, from the `_sums` (m, d) of m parts."""
    return weight.sum(0), low.min(0), high.max(0), ratio(total.sum(0), weight.sum(0))


def _scatter(family: Family, rows: Rows, mean: Any) -> Any:
    low, high, weight = _cells(family, rows)
    gap = namespace(rows).where(weight > 0, (low + high) / 2 - mean[:, None], 0)
    return (weight * gap) @ gap.T if widening.has_matrix(family) else (weight * gap * gap).sum(1)
