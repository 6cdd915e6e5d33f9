"""Parameter counts and information criteria. Lower is better for every criterion."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import Tree, is_traced, namespace, placed
from jaxmix.core.devices import follows_its_data, is_eager
from jaxmix.core.programs import compiled
from jaxmix.data.resolution import floor_of
from jaxmix.data.rows import Data, read_for
from jaxmix.distribution.density import log_total, total
from jaxmix.families.abilities import adapting, freedom, widening
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.base import Family
from jaxmix.families.combinators.composite import owners
from jaxmix.families.regression.gated import Gated
from jaxmix.families.regression.names import placed_family
from jaxmix.mixture import Mixture, check_mixture


def n_parameters(mixture: Mixture) -> Any:
    """The number of free parameters, weights included.

    A value that components share counts once. Fixed values and components of weight zero do not
    count.

    Returns:
        An `int`, or an integer array under `jit` and `vmap`.

    Example:
        >>> family = jm.Normal(equal_variance=True)
        >>> jm.n_parameters(jm.Mixture.create(family, [0.5, 0.5], mean=[0, 4], sd=[1, 1]))
        4
    """
    check_mixture(mixture)
    tangents = _tangent.sized(None).eval_shape(placed_family(mixture), mixture.params)
    if is_traced(mixture):
        return _count(mixture, tangents, jnp).round().astype(int)
    with jax.ensure_compile_time_eval():
        return round(_count(mixture, tangents, np))


@follows_its_data
def aic(mixture: Mixture, x: Any, *, sample_weight: Any = None) -> Array:
    """Akaike's criterion, 2 p - 2 log L, for p free parameters.

    Args:
        mixture: A fitted mixture.
        x: Rows (n,) or (n, d), or `Intervals`.
        sample_weight: The rows' frequencies (n,).

    Example:
        >>> float(jm.aic(jm.Mixture.create(jm.Poisson(), [1], rate=[2]), [0, 0]))
        10.0
    """
    return _criterion("aic", mixture, x, sample_weight)


@follows_its_data
def bic(mixture: Mixture, x: Any, *, sample_weight: Any = None) -> Array:
    """The Bayesian criterion, p log n - 2 log L, where n is the total sample weight.

    If the rows are in groups, n is the number of groups.

    mclust reports its negative. The arguments are those of `aic`.

    Example:
        >>> round(float(jm.bic(jm.Mixture.create(jm.Poisson(), [1], rate=[2]), [0, 0])), 3)
        8.693
    """
    return _criterion("bic", mixture, x, sample_weight)


@follows_its_data
def icl(mixture: Mixture, x: Any, *, sample_weight: Any = None) -> Array:
    """The integrated completed likelihood, BIC - 2 Σᵢ log maxₖ γᵢₖ, which penalises overlap too.

    mclust reports its negative. The arguments are those of `aic`.

    Example:
        >>> twins = jm.Mixture.create(jm.Poisson(), [0.5, 0.5], rate=[2, 2])
        >>> round(float(jm.icl(twins, [0, 0]) - jm.bic(twins, [0, 0])), 3)  # 4 log 2
        2.773
    """
    return _criterion("icl", mixture, x, sample_weight)


def penalised(criterion: str, log_likelihood: Any, p: Any, n_rows: Any) -> Any:
    """A criterion's value for p parameters. For ICL, pass the classification likelihood."""
    return p * (2 if criterion == "aic" else namespace(n_rows).log(n_rows)) - 2 * log_likelihood


def idle_parameters(mixture: Mixture, flat: Any) -> Any:
    """The parameters that describe only flat columns (d,), which no criterion should count."""
    if flat is None:
        return 0
    weights = mixture.weights if is_traced(mixture) else np.asarray(mixture.weights)
    return widening.idle_parameters(mixture.family, mixture.params, (weights > 0).sum(), flat)


def _flat_columns(mixture: Mixture, data: Data) -> Any:
    """Those of the data, unless the mixture was plainly fitted to rows that vary in them."""
    if not mixture.family.row_ndim or mixture.family.discrete or data.form.widths:
        return None
    floor = floor_of(data.family, data.rows, data.spread)
    if floor is None or (namespace(floor) is np and not floor.extra.any()):
        return None
    return (
        jax.device_get(_also_flat(mixture, floor))
        if is_eager(mixture, floor)
        else _also_flat(mixture, floor)
    )


@compiled()
def _also_flat(mixture: Mixture, floor: Floor) -> Array:
    """A fit to these rows has the floor's own variance in a constant column, if no more."""
    constant = floor.step == 0
    variance = widening.variances(mixture.family, mixture.params)
    wide = (variance > 4 * (floor.extra + floor.step.max() ** 2)[None]) & (mixture.weights > 0)[
        :, None
    ]
    return (floor.extra > 0) & ~(constant & wide.all(0))


def classified(joint: Any) -> Any:
    """Each row's log-likelihood with its likeliest component: log f(x) + log maxₖ γₖ."""
    return joint.max(0)


def _criterion(name: str, mixture: Mixture, x: Any, sample_weight: Any) -> Array:
    working, data = read_for(mixture, x, sample_weight)
    weight = data.rows.weight
    if data.on_host and not weight.any():
        raise ValueError("every sample_weight is zero, so there are no rows")
    score = total(classified if name == "icl" else log_total, working, data)
    p = n_parameters(mixture) - idle_parameters(mixture, _flat_columns(working, data))
    if namespace(score) is np:
        return placed(penalised(name, score, p, weight.sum(dtype=float)).astype(score.dtype))
    return _penalised(name, score, p, weight)


@compiled("criterion")
def _penalised(criterion: str, score: Array, p: Any, weight: Array) -> Array:
    return penalised(criterion, score, p, weight.sum())


def _count(mixture: Mixture, tangents: Tree, xp: Any) -> Any:
    """The count, by NumPy or `jax.numpy`. A tangent's leading axis is 1 where it is shared."""
    family, params = mixture.family, mixture.params
    live = xp.asarray(mixture.weights) > 0
    fixed = freedom.fixed_weights(family, len(live))
    held = freedom.fixed(family, params if xp is jnp else jax.device_get(params))
    free_weights = live if fixed is None else live & xp.isnan(xp.asarray(fixed))
    count = xp.maximum(free_weights.sum() - 1.0, 0) + adapting.n_settings(family)
    if isinstance(family, Gated):  # its weights only report what the gate does
        count, live = adapting.n_settings(family), xp.ones_like(live)

    structure: Any
    held, structure = jax.tree.flatten(held)
    tangents = structure.flatten_up_to(tangents)
    spans = owners(family, params, range(len(live)))
    for values, tangent, span in zip(held, tangents, spans, strict=True):
        if not values.size:
            continue
        own = live[span.start : span.stop]
        free = own * xp.isnan(xp.asarray(values)).reshape(len(own), -1).mean(1)
        for part in jax.tree.leaves(tangent):
            each = part.shape[:1] == own.shape
            count += free.sum() * (part.size // len(own)) if each else free.max() * part.size
    return count


@compiled()
def _tangent(family: Family, params: Tree) -> Tree:
    return freedom.tangent(family, params)
