"""The rows of a `Given`, checked against a family, and the family that works on them."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxmix.core.arrays import as_float_type, namespace, ratio, take
from jaxmix.core.programs import compiled
from jaxmix.data.covariates import names_of
from jaxmix.data.given import Given
from jaxmix.data.mesh import Spread, add_shards, on_shards, spread_of
from jaxmix.data.table import Rows
from jaxmix.data.text import column_label
from jaxmix.families.abilities import conditioning
from jaxmix.families.base import Family
from jaxmix.families.regression.adapters import centred, fields_read
from jaxmix.families.regression.fitting import Regressed
from jaxmix.families.regression.layout import FIELDS, Layout
from jaxmix.families.regression.names import names_in, widths, with_places
from jaxmix.mixture import Mixture
from jaxmix.supports import counts

_ENOUGH = 4096  # rows, to say roughly where the covariates lie
_WILD, _ROUNDS = 6, 4  # sds, and how often to look for responses beyond them
_READERS = {
    "x": "jm.Regression(family)",
    "gate": "jm.Gated(family)",
    "offset": "jm.Regression(family)",
    "trials": "jm.Binomial() with no number of its own",
}


def relevant(x: Any, family: Family, spare: Iterable[str] = ("x", "gate")) -> Any:
    """Data without those of the `spare` fields that a family has no use for."""
    return x.without(set(spare) - fields_read(family)) if isinstance(x, Given) else x


def check_fields(family: Family, layout: Layout | None) -> None:
    """Raise `TypeError` unless the data has the fields that a family needs, and no others."""
    read = fields_read(family)
    given = {name for name in FIELDS[1:] if getattr(layout, name, 0)}
    needed = sorted(read & {"x", "gate", "trials"} - ({"x"} if layout else set()))
    if set(needed) - given:
        call = ", ".join(name if name == "x" else f"{name}=..." for name in needed)
        raise TypeError(f"{family} takes its rows as jm.Given(y, {call})")
    for name in sorted(given - read):
        raise TypeError(f"{family} has no use for {name}: leave it out, or use {_READERS[name]}")


def working_family(family: Family, data: Any, like: Mixture | None) -> Family:
    """The family that does the work on a table, or on checked data, of a `Given`."""
    layout, names = data.form.widths, names_of(data, "x")
    if like is not None and fields_read(like.family) == fields_read(family):
        for field, own in zip(("x", "gate"), widths(like.family, like.params), strict=True):
            if own != (given := getattr(layout, field)):
                raise ValueError(f"the mixture takes {own} columns in {field}, not {given}")
        if not (names.named or any(names.categories)):
            names = names_in(like)["x"]
    family = Given.adapt(with_places(family, names), layout)
    return centred(family, functools.partial(_measure, single_rows(family, data.rows)[1]))


def single_rows(family: Family, rows: Rows) -> tuple[Family, Rows]:
    """Groups as their members, with the family of those. Other rows stay as they are."""
    members = conditioning.single_rows(family, rows.x, rows.weight)
    return (family, rows) if members is None else (members[0], Rows(*members[1:]))


def refuse_groups(table: Any, across: str) -> None:
    """Raise `ValueError` if a table, or checked data, has groups."""
    if table.groups is not None:
        raise ValueError(
            f"a group's rows must stay together, so groups cannot be split across {across}: pass "
            "all the rows to jm.fit, on one device"
        )


def fault_in(table: Any, row: int) -> str | None:
    """What is wrong with a row of a table on the host, unless that is only its response."""
    layout, cells = table.form.widths, table.rows.x[row]
    for field in FIELDS[1:]:
        for j in np.flatnonzero(~np.isfinite(own := cells[layout.span(field)])).tolist():
            names, label = names_of(table, field), field
            if field in ("x", "gate") and (names.named or len(own) > 1):
                name = names.columns[j]
                label = (
                    column_label(int(name), None, field)
                    if not names.named
                    else column_label(j, names.columns, field)
                )
            shown = "missing" if np.isnan(own[j]) else own[j]
            return (
                f"row {row} of {label} is {shown}: all that is given about a row must be finite. "
                "Fill it in, drop the row, or give it sample_weight 0"
            )
    for trials in cells[layout.span("trials")]:
        if not counts.contains(trials):
            return f"row {row} of trials is {trials:g}: it must be {counts}"
        if cells[0] > trials:
            return f"row {row} has more successes ({cells[0]:g}) than trials ({trials:g})"
    return None


def _measure(rows: Rows, part: Any) -> tuple[Any, Any]:
    rows = Rows(rows.x, rows.weight)
    if namespace(rows) is not np:
        return _moments_on_device(part, rows, spread_of(rows.x))
    counted = np.flatnonzero(rows.weight > 0)
    some = take(rows, counted[:: len(counted) // _ENOUGH + 1])
    with np.errstate(all="ignore"):
        return as_float_type(_moments(part, as_float_type(some, float), None), rows.x.dtype)


@compiled("spread")
def _moments_on_device(part: Family, rows: Rows, spread: Spread | None) -> tuple[Any, Any]:
    rows, part = jax.lax.stop_gradient((rows, part))
    return on_shards(lambda rows, part: _moments(part, rows, spread), spread, rows, part)


def _moments(part: Any, rows: Rows, spread: Spread | None) -> tuple[Any, Any]:
    """The mean and covariance of a part's points, each coordinate over the rows that have it."""
    xp, points = namespace(rows), part.points(rows.x.T)
    seen = xp.isfinite(points) & (rows.weight > 0)[None]
    points, weight = xp.where(seen, points, 0), xp.where(seen, rows.weight[None], 0)

    def centre(points: Any, weight: Any) -> tuple[Any, Any]:
        total, sums = add_shards((weight.sum(1), (weight * points).sum(1)), spread)
        mean = ratio(sums, total)
        return mean, (points - mean[:, None]) * xp.sqrt(ratio(weight, total))

    trust = xp.ones_like(weight[:1])
    if isinstance(part, Regressed):  # a few wild responses must not decide the pooled line
        for _ in range(_ROUNDS):
            mean, gap = centre(points[-1:], weight[-1:] * trust)
            sd = xp.sqrt(add_shards((gap * gap).sum(1), spread))
            far = abs(points[-1:] - mean[:, None]) > _WILD * sd[:, None]
            trust = xp.where(far & seen[-1:], 0, trust)
    mean, gap = centre(points, weight * trust)
    return mean, add_shards(gap @ gap.T, spread)
