"""The rows of each group, side by side in one wide row."""

from typing import Any

import numpy as np

from jaxmix.core.arrays import is_traced, namespace
from jaxmix.data.table import Rows
from jaxmix.families.regression.layout import Layout

_MOST_PADDING = 2**27  # cells, unless the rows themselves are an eighth of that


def slots_for(largest: int) -> int:
    """The room for a group, rounded up by at most a quarter so that similar data shares code."""
    unit = 1 << max(largest.bit_length() - 3, 0)
    return -(-largest // unit) * unit


def bundled(rows: Rows, codes: np.ndarray, layout: Layout) -> tuple[Rows, int]:
    """One row for each group, of weight 1, and its number of slots.

    A sample weight is a row's frequency within its group. If all are zero, so is the group's.
    """
    x, weight, labels = rows
    counted = np.ones(len(codes), bool) if is_traced(weight) else np.asarray(weight) != 0
    place, real = _places(codes, counted, layout)
    if not is_traced(x):
        _refuse_varying("gate", np.asarray(x)[:, layout.span("gate")], place, real)
    xp = namespace(rows)
    frequency, cells = xp.where(real, weight[place], 0), x[place]
    if is_traced(x) and layout.gate:  # a gate that varies in a group must read as invalid data
        gate = cells[..., layout.span("gate")]
        frequency = xp.where((gate != gate[:, :1]).any(2) & (frequency != 0), np.nan, frequency)
    wide = xp.concatenate([cells, frequency[..., None]], 2).reshape(len(place), -1)
    present = (frequency != 0).any(1).astype(weight.dtype)
    if labels is not None:
        each = xp.where(frequency != 0, labels[place], -1)
        labels = each.max(1)
        each = xp.where(each == -1, labels[:, None], each)
        if not is_traced(each):
            known = np.empty(len(codes), each.dtype)
            known[place[real]] = np.asarray(each)[real]
            _refuse_varying("labels", known[:, None], place, real)
        labels = xp.where((each == labels[:, None]).all(1), labels, np.nan)
    return Rows(wide, present, labels), place.shape[1]


def _places(codes: np.ndarray, counted: np.ndarray, layout: Layout) -> tuple[Any, Any]:
    """The row (groups, slots) in each slot, and whether it is a member or only pads."""
    sizes = np.bincount(codes[counted], minlength=codes.max() + 1)
    slots = slots_for(max(int(sizes.max()), 1))
    if len(sizes) * slots > max(_MOST_PADDING // (layout.width + 1), 8 * len(codes)):
        raise ValueError(
            f"the groups are too unequal: all {len(sizes):,} take the room of the largest, "
            f"which has {sizes.max():,} rows where the mean is {sizes.mean():.3g}. Sample the "
            "largest groups, or merge their equal rows with sample_weight"
        )
    order = np.lexsort((~counted, codes))
    first = np.searchsorted(codes[order], np.arange(len(sizes)))
    real = np.arange(slots) < sizes[:, None]
    return order[first[:, None] + np.arange(slots) * real], real


def _refuse_varying(name: str, values: np.ndarray, place: np.ndarray, real: np.ndarray) -> None:
    if (odd := np.argwhere((values[place] != values[place[:, :1]]).any(2) & real)).size:
        group, slot = odd[0]
        raise ValueError(
            f"rows {place[group, 0]} and {place[group, slot]} are in one group, and so from one "
            f"component, but differ in {name}: give a group one value"
        )
