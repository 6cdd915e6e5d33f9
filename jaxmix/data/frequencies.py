"""How many rows checked data stands for, and the same rows under other frequencies."""

from typing import Any

import jax
import numpy as np

from jaxmix.data.collinear import Collinearity
from jaxmix.data.covariates import layout_of
from jaxmix.data.known import single_rows
from jaxmix.data.rows import Data
from jaxmix.data.table import Rows
from jaxmix.families.abilities import checking


def frequencies(name: str, data: Data) -> np.ndarray:
    """The sample weights, which must count rows if rows are to be drawn."""
    weight = np.asarray(data.rows.weight, np.float64)
    if (bad := weight != weight.round()).any():
        raise ValueError(
            f"{name} draws rows, so sample_weight must hold whole frequencies, not "
            f"{weight[bad][0]:g}: use jm.standard_errors or jm.bic for other weights"
        )
    return weight


def reweighted(data: Data, weight: np.ndarray) -> Data:
    """The rows under other frequencies."""
    weight = weight.astype(data.rows.x.dtype)
    if isinstance(data.rows.weight, jax.Array):
        weight = jax.device_put(weight, data.rows.weight.sharding)  # type: ignore[assignment]
    return data._replace(rows=data.rows._replace(weight=weight))


def refuse_too_little(data: Data, k: int, weighted: bool = True) -> None:
    """Raise `ValueError` if the data is known to be too little to fit, or collinear."""
    x, weight, _ = data.rows
    n_rows: Any = len(weight)
    if weighted:
        if not isinstance(weight, np.ndarray):
            return
        n_rows = max(np.count_nonzero(weight), weight.sum())
        if not n_rows:
            raise ValueError("every sample_weight is zero, so there are no rows")
    layout = layout_of(data.form)
    refuse_too_few(n_rows, k, "groups" if layout and layout.slots else "rows")
    if not data.on_host:
        return
    family, (x, weight, _) = single_rows(data.family, data.rows)
    if checking.allows_nan(family):
        for j in np.flatnonzero(np.isnan(x[weight > 0]).reshape(-1, x[0].size).all(0)):
            column = data.columns[j] if data.columns else int(j)
            raise ValueError(
                f"column {column!r} of {'y' if layout else 'x'} has no value at all: drop it"
            )
    if layout and (layout.x or layout.gate):
        check = Collinearity()
        check.add(x if weight.all() else x[weight > 0], layout)
        check.refuse(data)


def refuse_too_few(n_rows: float, k: int, unit: str = "rows") -> None:
    """Raise `ValueError` unless there is a row for each component."""
    if n_rows < k:
        raise ValueError(f"there are fewer {unit} ({n_rows:g}) than components ({k}): lower k")


def as_histogram(data: Data) -> Data:
    """Concrete discrete rows as their distinct values and frequencies, if that is shorter."""
    x, weight, labels = data.rows
    if not (data.on_host and data.family.discrete and x.ndim == 1 and labels is None):
        return data
    if not weight.all():
        x, weight = x[weight > 0], weight[weight > 0]
    low = x.min()
    if x.max() - low < 4 * len(x) and np.array_equal(offsets := (x - low).astype(np.intp), x - low):
        values, index = low + np.arange(offsets.max() + 1), offsets
    else:
        values, index = np.unique(x, return_inverse=True)
    frequency = np.bincount(index, weight)
    seen = frequency > 0
    # With weights below 1 the number of rows matters too, and merging them would change it.
    if 2 * seen.sum() > len(x) or frequency.sum() < len(x):
        return data
    return data._replace(rows=Rows(values[seen].astype(x.dtype), frequency[seen].astype(x.dtype)))
