"""What a mixture says of the response, given covariates: its mean, and draws of it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import placed
from jaxmix.core.devices import follows_its_data
from jaxmix.core.programs import compiled
from jaxmix.data.convert import to_cells
from jaxmix.data.given import Given, group_codes
from jaxmix.data.mesh import Spread
from jaxmix.data.rows import Data, read_for
from jaxmix.data.table import Rows
from jaxmix.distribution.density import add_rows, each_row
from jaxmix.families.abilities import checking, conditioning, slicing, tuning
from jaxmix.families.regression.adapters import fields_read
from jaxmix.families.regression.gated import Gating
from jaxmix.families.regression.layout import FIELDS
from jaxmix.mixture import Mixture, check_mixture


@follows_its_data
def predict_mean(mixture: Mixture, x: Any = None, *, gate: Any = None, offset: Any = None) -> Array:
    """The expected response of new rows: Σₖ wₖ(gate) E[y | x, component k].

    Args:
        mixture: A mixture of a `Regression`, or of any `Gated` family.
        x: The covariates (n,) or (n, p), as in `Given`.
        gate: The covariates of the weights.
        offset: Each row's offset (n,). By default it is zero.

    Returns:
        An array (n,), or (n, d) for a multivariate family. For `Binomial()` it is the chance of
        a success in one trial.

    Example:
        >>> lines = {"intercept": [0, 10], "coef": [[1], [-1]], "sd": [1, 1]}
        >>> mixture = jm.Mixture.create(jm.Regression(jm.Normal()), [0.75, 0.25], **lines)
        >>> jm.predict_mean(mixture, [0, 2]).tolist()
        [2.5, 3.5]
    """
    if isinstance(x, Given):
        raise TypeError("predict_mean takes the covariates themselves: pass x, gate= and offset=")
    if x is None and gate is None and offset is None:
        raise TypeError("predict_mean needs x, gate or offset: without covariates, use jm.mean")
    return placed(
        each_row(_mean, *read_covariates(mixture, Given(None, x, gate=gate, offset=offset), 1))
    )


def component_means(mixture: Mixture, given: Given) -> Any:
    """Each component's expected response (n, K), for one trial if trials are not given."""
    return each_row(_component_means, *read_covariates(mixture, given, 1))


def draw_responses(key: Array, mixture: Mixture, given: Given) -> tuple[Array, Array]:
    """A response and a component for each row of a `Given`."""
    working, data = read_covariates(mixture, given)
    n = len(data.rows.weight)
    members = np.arange(n) if given.groups is None else group_codes(given.groups)
    if len(members) != n:
        raise ValueError(f"groups has {len(members)} rows, but the other fields have {n}")
    return draw_rows(key, working, data.rows.x, members)


@compiled()
def draw_rows(key: Array, mixture: Mixture, x: Array, members: Array) -> tuple[Array, Array]:
    """The same for single rows (n, width). Those with one value of `members` share their luck."""
    family, (label_key, row_key) = mixture.family, jax.random.split(key)
    luck = jax.random.gumbel(label_key, (len(mixture.weights), len(x)), x.dtype)[:, members]
    labels = (tuning.log_weights(family, mixture.params, mixture.weights, x.T) + luck).argmax(0)
    return conditioning.draw(family, row_key, mixture.params, labels, x.T).astype(x.dtype), labels


def with_average_weights(mixture: Mixture, rows: Rows, spread: Spread | None) -> Mixture:
    """A mixture whose weights, if a gate sets them, are its average over the rows."""
    if not isinstance(mixture.family, Gating):
        return mixture
    totals = add_rows(lambda m, block: _weights(m, block) @ block.weight, mixture, rows, spread)
    return mixture.replace(weights=totals / totals.sum())


def read_covariates(mixture: Mixture, given: Given, trials: int = 0) -> tuple[Mixture, Data]:
    """`read_for` single rows whose responses do not matter. `trials` is for rows with none."""
    check_mixture(mixture)
    known = [getattr(given, name) for name in FIELDS[1:]] + [given.groups, given.y]
    first = next((field for field in known if field is not None), None)
    if first is None:
        raise TypeError("this Given is empty, so it has no number of rows")
    shape = np.shape(first)[:1] if first is given.groups else to_cells(first).values.shape[:1]
    if not shape:
        raise ValueError("covariates must have an entry for each row: write [x] for a single one")
    width = slicing.width(mixture.family, mixture.params)
    ones = np.ones(shape + (width,) * bool(width), mixture.weights.dtype)
    if trials and given.trials is None and "trials" in fields_read(mixture.family):
        given = dataclasses.replace(given, trials=trials * ones)
    return read_for(mixture, dataclasses.replace(given, y=ones, groups=None), in_support=False)


def _weights(mixture: Mixture, block: Rows) -> Array:
    return jnp.exp(tuning.log_weights(mixture.family, mixture.params, mixture.weights, block.x))


def _component_means(mixture: Mixture, block: Rows) -> Array:
    means = conditioning.expected(mixture.family, mixture.params, block.x).astype(block.x.dtype)
    known = checking.well_formed(mixture.family, block.x)
    return jnp.where(known.reshape((1,) * (means.ndim - 1) + (-1,)), means, jnp.nan)


def _mean(mixture: Mixture, block: Rows) -> Array:
    means, weights = _component_means(mixture, block), _weights(mixture, block)
    weights = weights if means.ndim == 2 else weights[:, None]
    return (weights * jnp.where(weights == 0, 0, means)).sum(0)
