"""A plot's arguments, as checked NumPy arrays."""

from typing import Any, NamedTuple

import numpy as np

from jaxmix.data.given import Given
from jaxmix.data.kinds import Intervals, Noisy
from jaxmix.data.rows import named_after, read
from jaxmix.distribution.describe import column_index, marginal
from jaxmix.em.result import Fit
from jaxmix.families.abilities import slicing
from jaxmix.mixture import Mixture, check_mixture


class Column(NamedTuple):
    """A univariate mixture, and the observed values (n,) with their shares of the sample."""

    mixture: Mixture
    name: str
    x: np.ndarray
    share: np.ndarray
    n_rows: float


def mixture_of(model: Mixture | Fit) -> Mixture:
    """The mixture itself, or a fit's."""
    mixture = model.mixture if isinstance(model, Fit) else model
    check_mixture(mixture)
    return mixture


def observed(mixture: Mixture, x: Any, sample_weight: Any) -> tuple[Mixture, Any, Any]:
    """The mixture, named after a frame's columns if need be, and the rows (n, d) that count."""
    if isinstance(x, Intervals):
        raise TypeError("Intervals have no points to draw: plot the mixture without x")
    if isinstance(x, Given):
        raise TypeError("the rows of a Given are drawn by plot.regression")
    if isinstance(x, Noisy):
        raise TypeError("Noisy rows are wider than the mixture: plot jm.impute(mixture, x)")
    data = read(mixture.family, x, sample_weight, like=mixture, in_support=False, warns=False)
    values, weight = np.asarray(data.rows.x), np.asarray(data.rows.weight, np.float64)
    named = named_after(mixture, data)
    return named, values.reshape(len(values), -1)[weight > 0], weight[weight > 0]


def column_names(mixture: Mixture) -> tuple[str, ...]:
    """The user's names for the columns, or else their numbers."""
    d = slicing.width(mixture.family, mixture.params) or 1
    return mixture.columns or (tuple(f"column {j}" for j in range(d)) if d > 1 else ("x",))


def one_column(model: Mixture | Fit, x: Any, sample_weight: Any, column: Any) -> Column:
    """The chosen column of a mixture and of its data, without the missing cells."""
    mixture = mixture_of(model)
    d = slicing.width(mixture.family, mixture.params) or 1
    values, weight = np.empty((0, d)), np.empty(0)
    if x is not None:
        mixture, values, weight = observed(mixture, x, sample_weight)
    if column is None and max(d, values.shape[1]) > 1:
        raise ValueError("the mixture has several columns: choose one with column=")
    names = column_names(mixture)
    j = 0 if column is None else column_index(column, len(names), names)
    seen = ~np.isnan(values[:, j])
    if x is not None and not seen.any():
        raise ValueError("x has no value to draw")
    total, single = weight[seen].sum(), marginal(mixture, [j]) if d > 1 else mixture
    return Column(single, names[j], values[seen, j], weight[seen] / total, max(total, seen.sum()))
