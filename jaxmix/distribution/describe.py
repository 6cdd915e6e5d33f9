"""A mixture as a distribution: its cdf, quantiles, moments, margins and conditionals."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core import arrays
from jaxmix.core.arrays import Tree, along, choose, eps, is_traced, placed, safe_log, take
from jaxmix.core.devices import follows_its_data
from jaxmix.core.programs import compiled
from jaxmix.data.column_families import categoricals, outcomes
from jaxmix.data.convert import float_type, to_cells, to_float, to_numbers, warn_of_rounding
from jaxmix.data.kinds import Intervals, Missing, Noisy
from jaxmix.data.restore import in_own_names
from jaxmix.data.rows import read_for
from jaxmix.data.table import Rows
from jaxmix.distribution.density import block_joint, block_responsibilities, each_row, log_total
from jaxmix.distribution.evaluate import checked_responsibilities, responsibilities
from jaxmix.families.abilities import checking, slicing
from jaxmix.families.base import Family, UndefinedError
from jaxmix.families.cdf import each_tails, invert, support_ends, tails_anywhere
from jaxmix.mixture import Mixture, check_mixture
from jaxmix.numerics import linalg

_JUMP_SLACK = 16  # roundings that a level may overshoot a discrete cdf by, and still be on it
_TAIL_ERROR = 0.01  # relative; what rounding may do to a level's distance from 0 or 1


@follows_its_data
def cdf(mixture: Mixture, x: Any) -> Array:
    """P(X ≤ x) = Σₖ wₖ Gₖ(x) for a univariate mixture, in the shape of `x`.

    Example:
        >>> mixture = jm.Mixture.create(jm.Normal(), [0.25, 0.75], mean=[0, 20], sd=[1, 1])
        >>> jm.cdf(mixture, [0, 10, np.inf]).round(3).tolist()
        [0.125, 0.25, 1.0]
    """
    return _cdf(*_univariate(mixture, x, "x"))


@follows_its_data
def quantile(mixture: Mixture, p: Any) -> Array:
    """The least x with `cdf(mixture, x)` ≥ p, in the shape of `p`.

    As in SciPy, 0 and 1 give the ends of the support, and 0 gives one less for a discrete family.

    Raises:
        ValueError: If p is outside [0, 1]. A traced p gives NaN there.

    Example:
        >>> mixture = jm.Mixture.create(jm.Normal(), [0.5, 0.5], mean=[1, 5], sd=[1, 1])
        >>> jm.quantile(mixture, [0.5, 1]).round(6).tolist()
        [3.0, inf]
    """
    mixture, levels = _univariate(mixture, p, "p")
    if not is_traced(levels):
        _check_levels(np.asarray(to_numbers(p, "p"), np.float64), np.asarray(levels))
    return _quantile(mixture, levels)


def mean(mixture: Mixture) -> Array:
    """The mean Σₖ wₖ μₖ: a number, or (d,) for vectors.

    Example:
        >>> float(jm.mean(jm.Mixture.create(jm.Poisson(), [0.25, 0.75], rate=[2, 6])))
        5.0
    """
    check_mixture(mixture)
    return _moments(mixture)[0]


def variance(mixture: Mixture) -> Array:
    """The variance Σₖ wₖ (σₖ² + (μₖ - μ)²): a number, or the covariance matrix (d, d).

    Example:
        >>> float(jm.variance(jm.Mixture.create(jm.Poisson(), [0.25, 0.75], rate=[2, 6])))
        8.0
    """
    check_mixture(mixture)
    return _moments(mixture)[1]


def marginal(mixture: Mixture, columns: Any) -> Mixture:
    """The mixture of some columns, in the order given.

    Args:
        mixture: A distribution of vectors.
        columns: One column or a sequence of them, by index or, if the mixture has names, by name.

    Example:
        >>> family = jm.MultivariateNormal("diag")
        >>> mixture = jm.Mixture.create(family, [1], mean=[[1, 2, 3]], cov=[[1, 1, 1]])
        >>> jm.marginal(mixture, [2, 0]).params.mean.tolist()
        [[3.0, 1.0]]
    """
    index = _index(mixture, columns, "marginal")
    return _on_columns(mixture, index, *_marginal(mixture, index))


@follows_its_data
def conditional(mixture: Mixture, columns: Any, values: Any) -> Mixture:
    """The mixture of the other columns, given the values of these.

    Its weights are the responsibilities for those values, so its `mean` is a regression.

    Args:
        mixture: A distribution of vectors.
        columns: The known columns, as in `marginal`.
        values: One value for each of them. Use `jax.vmap` for many rows.

    Example:
        >>> family = jm.MultivariateNormal()
        >>> mixture = jm.Mixture.create(family, [1], mean=[[0, 0]], cov=[[[1, 0.5], [0.5, 1]]])
        >>> jm.mean(jm.conditional(mixture, [0], [3.0])).tolist()
        [1.5]
    """
    index = _index(mixture, columns, "conditional")
    others = tuple(
        j for j in range(slicing.width(mixture.family, mixture.params) or 0) if j not in index
    )
    if not others:
        raise ValueError("columns must leave at least one column to describe")
    known = marginal(mixture, index)
    values = _known_values(known, values, len(index))
    weights = placed(checked_responsibilities(known, values[None])[0])
    family, params = _conditional(mixture, index, values)
    return _on_columns(mixture, others, family, params).replace(weights=weights)


@follows_its_data
def impute(mixture: Mixture, x: Any) -> Any:
    """`x` with each NaN replaced by its conditional mean, given the rest of its row.

    A column of text, or one with a `Categorical` family, gets its likeliest category instead. The
    other cells come back unchanged, but for rounding to float32 if 64-bit mode is off. Traced data
    needs no `Missing` wrapper here. Of `Noisy` rows, every cell gets the mean of its true value.

    Returns:
        An array of floats. If `x` has text, a frame or a column like `x`, or an array of objects.

    Example:
        >>> mixture = jm.Mixture.create(jm.Poisson(), [0.25, 0.75], rate=[2, 6])
        >>> jm.impute(mixture, [1, np.nan]).round(6).tolist()
        [1.0, 5.0]
    """
    if isinstance(x, Intervals):
        raise TypeError("impute fills in NaN cells, and does not take Intervals")
    x = x if isinstance(x, Missing | Noisy) else Missing(x)
    working, data = read_for(mixture, x)
    filled = each_row(_denoise if isinstance(x, Noisy) else _impute, working, data)
    if not is_traced(filled) and np.isnan(filled).any():
        responsibilities(mixture, x)  # names the row, if the cause is one that has no density
    text = data.categories and not is_traced(filled)
    if text and (named := in_own_names(x.x, filled, data.categories or ())) is not None:
        return named
    shape = len(filled) if mixture.family.row_ndim == 0 else filled.shape
    return placed(filled.reshape(np.shape(x.x) if hasattr(x.x, "shape") else shape))


def _univariate(mixture: Mixture, values: Any, name: str) -> tuple[Mixture, Any]:
    check_mixture(mixture)
    if (d := slicing.width(mixture.family, mixture.params)) not in (None, 1):
        raise UndefinedError(
            f"cdf and quantile need one column, but this {mixture.family} has {d}: use jm.marginal"
        )
    if isinstance(values, int | float):  # a Python number has no float type of its own
        return mixture, np.asarray(values, mixture.weights.dtype)
    if name == "x" and to_cells(values).categories:
        values = read_for(mixture, values)[1].rows.x.reshape(np.shape(values))
    values = to_numbers(values, name)
    return mixture, values.astype(float_type(values))


def _check_levels(p: np.ndarray, rounded: np.ndarray) -> None:
    if (bad := p[~((p >= 0) & (p <= 1))]).size:
        raise ValueError(f"p must be between 0 and 1, not {bad[0]}")
    if np.any(abs(rounded - p) > _TAIL_ERROR * np.minimum(p, 1 - p)):
        warn_of_rounding("changes the size of p's tail", "ask for less extreme quantiles")


def _taking_part(mixture: Mixture, values: Tree) -> Tree:
    """Arrays (K, ...) in which the heaviest component stands in for those of weight zero."""
    heaviest = take(values, mixture.weights.argmax())
    heaviest = jax.tree.map(lambda one, a: jnp.broadcast_to(one, a.shape), heaviest, values)
    return choose(mixture.weights != 0, values, heaviest)


def _log_tails(mixture: Mixture, x: Array) -> tuple[Array, Array]:
    family, weights = mixture.family, mixture.weights / mixture.weights.sum()
    tails = tails_anywhere(
        lambda x: each_tails(family, mixture.params, x), x, checking.placeholder(family, x)
    )
    lower, upper = (log_total(safe_log(weights)[:, None] + t) for t in _taking_part(mixture, tails))
    return lower, upper


@compiled()
def _cdf(mixture: Mixture, x: Array) -> Array:
    lower, upper = _log_tails(mixture.astype(x.dtype), x.ravel())
    p = jnp.where(lower < upper, jnp.exp(lower), -jnp.expm1(upper)).reshape(x.shape)
    return jnp.where(jnp.isnan(x), jnp.nan, p)


@compiled()
def _quantile(mixture: Mixture, p: Array) -> Array:
    mixture, family, inside = mixture.astype(p.dtype), mixture.family, (p > 0) & (p < 1)
    level = jnp.where(inside, p, 0.5).ravel()
    slack = _JUMP_SLACK * eps(p) * family.discrete
    below, above = jnp.log(level) * (1 + slack) - slack, jnp.log1p(slack / 4 - level)
    x = invert(lambda x: _log_tails(mixture, x), below, above)
    if not family.row_ndim:
        x = jnp.where(checking.atoms(family, x), jax.lax.stop_gradient(x), x)
    ends = jnp.where(p == 0, *support_ends(family)).astype(p.dtype)
    return jnp.where(inside, x.reshape(p.shape), jnp.where((p == 0) | (p == 1), ends, jnp.nan))


@compiled()
def _moments(mixture: Mixture) -> tuple[Array, Array]:
    weights = mixture.weights
    moments = arrays.as_float_type(mixture.family.moments(mixture.params), weights.dtype)
    means, variances = _taking_part(mixture, moments)

    def average(values: Array) -> Array:
        nothing = along(weights == 0, values) & jnp.isinf(values)
        return (along(weights, values) * jnp.where(nothing, 0, values)).sum(0)

    centre = average(means)
    gap = means - centre[None]
    between = gap * gap if gap.ndim == 1 else linalg.outer(gap, gap)
    return centre, average(variances + between)


def _index(mixture: Mixture, columns: Any, ability: str) -> tuple[int, ...]:
    check_mixture(mixture)
    if (d := slicing.width(mixture.family, mixture.params)) is None:
        raise UndefinedError(f"{ability} needs a mixture of vectors, not of {mixture.family}")
    if is_traced(columns):
        raise TypeError("columns set a shape, so they must be static under jit and vmap")
    given = [columns] if np.ndim(columns) == 0 else list(columns)
    index = tuple(column_index(column, d, mixture.columns or ()) for column in given)
    if not index or len(set(index)) < len(index):
        raise ValueError(f"columns must name at least one column, and none twice; got {given}")
    return index


def column_index(column: Any, d: int, names: tuple[str, ...]) -> int:
    """The index of one of d columns, given by its name or its index."""
    if isinstance(column, str):
        if column not in names:
            raise ValueError(f"no column {column!r}: the mixture has {names or 'no column names'}")
        return names.index(column)
    if isinstance(column, bool | np.bool_) or not hasattr(column, "__index__"):
        raise TypeError(f"columns must be integers or names, not {column!r}")
    if not -d <= column < d:
        raise ValueError(f"no column {column}: the mixture has {d} columns")
    return operator.index(column) % d


def _on_columns(mixture: Mixture, index: tuple[int, ...], family: Family, params: Tree) -> Mixture:
    def chosen(each: Any) -> Any:
        return each and tuple(each[j] for j in index)

    columns, categories = chosen(mixture.columns), chosen(mixture.categories)
    return Mixture(family, mixture.weights, params, columns, categories)


def _known_values(known: Mixture, values: Any, count: int) -> Any:
    """Checked values (count,) for the columns of `known`, with text categories as their codes."""
    values = [values] if isinstance(values, str) else values
    if not is_traced(values) and getattr(values, "ndim", 1) == 1 and hasattr(values, "tolist"):
        values = values.tolist() if known.categories else values
    if known.categories and isinstance(values, list | tuple) and len(values) == count:
        values = list(map(_code, values, known.categories))
    values = to_float(to_numbers(values, "values"), known.weights.dtype)
    if values.ndim > 1 or values.size != count:
        raise ValueError(f"values must have shape ({count},) to match columns, not {values.shape}")
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError(f"values must be finite, not {values}: leave an unknown column out")
    return values.reshape(count)


def _code(value: Any, categories: tuple[str, ...] | None) -> Any:
    if not (categories and isinstance(value, str)):
        return value
    if value not in categories:
        raise ValueError(f"no category {value!r}: the column has {categories}")
    return categories.index(value)


@compiled("index")
def _marginal(mixture: Mixture, index: tuple[int, ...]) -> tuple[Family, Tree]:
    return slicing.marginal(mixture.family, mixture.params, index)


@compiled("index")
def _conditional(mixture: Mixture, index: tuple[int, ...], values: Array) -> tuple[Family, Tree]:
    return slicing.conditional(mixture.family, mixture.params, index, values)


def _impute(mixture: Mixture, block: Rows) -> Array:
    resp = block_responsibilities(mixture, block)
    expected = _expected(mixture, block, resp)
    return jnp.where(jnp.isnan(block.x), _with_likeliest(mixture, resp, expected), block.x)


def _denoise(mixture: Mixture, block: Rows) -> Array:
    return _expected(mixture, block, block_responsibilities(mixture, block))


def _expected(mixture: Mixture, block: Rows, resp: Array) -> Array:
    guesses = slicing.fill(mixture.family, mixture.params, block.x).astype(resp.dtype)
    shares = resp if block.x.ndim == 1 else resp[:, None]
    return (shares * jnp.where(shares == 0, 0, guesses)).sum(0)


def _with_likeliest(mixture: Mixture, resp: Array, expected: Array) -> Array:
    """A block in which each column of categories has the v with the largest Σₖ γₖ gₖ(xⱼ = v)."""
    family, cells = mixture.family, jnp.atleast_2d(expected)
    taken = {j: outcomes(family, j) for j in range(len(cells)) if categoricals(family, j)}
    if not (taken := {j: values for j, values in taken.items() if values}):
        return expected
    columns, most = np.array(list(taken)), max(map(len, taken.values()))
    values = np.array([np.resize(own, most) for own in taken.values()], cells.dtype)
    # A row in which only one cell is known has that cell's marginal mass.
    probes = np.full((len(cells), *values.shape), np.nan, cells.dtype)
    probes[columns, np.arange(len(columns))] = values
    x = jnp.asarray(probes.reshape(*expected.shape[:-1], -1))
    even = mixture.replace(weights=jnp.ones_like(mixture.weights))
    masses = jnp.exp(block_joint(even, Rows(x, None)))
    masses = jnp.where(checking.contains(family, x)[None] & (masses > 0), masses, 0)
    best = (masses.T @ resp).reshape(*values.shape, -1).argmax(1)
    likeliest = jnp.take_along_axis(jnp.asarray(values), best, 1)
    likeliest = jnp.where(jnp.isnan(cells[columns]), jnp.nan, likeliest)  # a row with no density
    return cells.at[columns].set(likeliest).reshape(expected.shape)
