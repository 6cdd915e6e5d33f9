"""Online EM (Cappé and Moulines 2009), for rows that are seen once.

The M-step sees a running average of the statistics of one row. A batch with the mean statistics s
moves that average by a step γ, to (1 - γ) s̄ + γ s. Statistics are centred on the parameters that
they were gathered under, so after each M-step the average is carried over to the new ones.
"""

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import Tree, as_float_type, choose, is_traced, ratio, zeros_of
from jaxmix.core.devices import follows_its_data
from jaxmix.core.programs import compiled
from jaxmix.data.blocks import bucketed, to_blocks, without_garbage
from jaxmix.data.covariates import layout_of
from jaxmix.data.given import Given
from jaxmix.data.kinds import Kind, Missing
from jaxmix.data.known import refuse_groups
from jaxmix.data.mesh import Spread, add_shards, on_shards
from jaxmix.data.rows import faults, named_after, read_for
from jaxmix.data.table import Form, Rows
from jaxmix.distribution.coordinates import constrain, flatten, unconstrain
from jaxmix.em.sweep import Totals, maximise, sweep
from jaxmix.families.abilities import slicing, updating
from jaxmix.families.base import Family
from jaxmix.mixture import Mixture, check_mixture

_LONGEST_STEP = 0.25  # in one row's Fisher metric: about a quarter of a standard deviation
_GAPS = " and missing responses"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class OnlineState:
    """What online EM knows between two batches, as a pytree.

    Attributes:
        mixture: The current estimate.
        mean_log_likelihood: That of a row of the last batch, before the update. NaN if the batch
            was rejected or empty.
        n_batches: The number of batches taken in.
        n_rejected: The number left out because of a bad value, which only traced calls do.
        collapsed: Which components (K,) sit on a floor.
    """

    mixture: Mixture
    mean_log_likelihood: Array
    n_batches: Array
    n_rejected: Array
    collapsed: Array
    _average: Tree = field(repr=False)  # the running counts (K,) and statistics
    _kind: str = field(repr=False, metadata={"static": True})  # of the rows behind them
    _given: Family | None = field(default=None, repr=False)  # whose origin they are centred on


@follows_its_data
def online_init(mixture: Mixture, x: Any = None, *, sample_weight: Any = None) -> OnlineState:
    """The state from which `online_update` starts.

    Args:
        mixture: The starting point, such as a fit to the first rows.
        x: Rows whose statistics start the running average, such as those it was fitted to. Without
            them the first batch stands alone, whatever its step. They also set the float type and
            the kind of batch to come: pass `Missing(x)` if any may have NaN, or `Intervals`,
            or a `Given`.
        sample_weight: Their frequencies (n,).

    Example:
        >>> state = jm.online_init(jm.Mixture.create(jm.Poisson(), [1], rate=[2]))
        >>> int(state.n_batches)
        0
    """
    check_mixture(mixture)
    if updating.has_prior(mixture.family):
        raise TypeError(
            f"online EM forgets how many rows it has seen, so it cannot weigh the prior of "
            f"{mixture.family}: use jm.fit_stream"
        )
    if x is None:
        if sample_weight is not None:
            raise TypeError("sample_weight needs the rows x that it belongs to")
        return _blank(mixture, mixture.family, _kind(Form()), 0)
    working, data = read_for(mixture, x, sample_weight, fitting=True, warns=False)
    refuse_groups(data, "batches")
    if not updating.separable(working.family):
        raise ValueError("online EM cannot take an entry: use jm.fit_stream")
    mixture = named_after(mixture, data).astype(data.rows.x.dtype)
    cells = data.rows.width if data.form.widths else 0
    state = _blank(mixture, working.family, _kind(data.form), cells)
    state = dataclasses.replace(state, _given=working.family if layout_of(data.form) else None)
    primed = _update(state, working.family, bucketed(data), 1.0, data.spread, move=False)
    return _unless_rejected(state, primed)


@follows_its_data
def online_update(
    state: OnlineState, x: Any, step_size: Any, *, sample_weight: Any = None
) -> OnlineState:
    """Take in one batch, and make one M-step. It is pure, and works in `lax.scan`.

    Args:
        state: From `online_init`, or from an earlier update.
        x: Rows (n,) or (n, d), or `Intervals`. They are cast to the state's float type.
        step_size: The batch's share of the running average, above 0 and at most 1. For batch
            t = 1, 2, ..., `t ** -0.6` converges, and a constant follows a drifting stream.
        sample_weight: The rows' frequencies (n,). If all are zero, nothing is learnt.

    Returns:
        The new state. A traced call cannot raise for a bad value, so it leaves that batch out,
        adds one to `n_rejected` and sets `mean_log_likelihood` to NaN.

    Raises:
        ValueError: For a bad value in concrete arguments.

    Example:
        >>> state = jm.online_init(jm.Mixture.create(jm.Poisson(), [1], rate=[2]))
        >>> state = jm.online_update(state, [1, 3], 1.0)
        >>> jm.online_update(state, [6, 6], 0.25).mixture.params.rate.tolist()
        [3.0]
    """
    if not isinstance(state, OnlineState):
        raise TypeError(f"state must come from jm.online_init, not be a {type(state).__name__}")
    if np.ndim(step_size) or not (is_traced(step_size) or 0 < float(step_size) <= 1):
        raise ValueError(f"step_size must be a number above 0 and at most 1, not {step_size!r}")
    if state._kind == "missing cells" and not isinstance(x, Kind):
        x = Missing(x)
    elif state._kind.endswith(_GAPS) and isinstance(x, Given) and not isinstance(x.y, Missing):
        x = dataclasses.replace(x, y=Missing(x.y))
    working, data = read_for(state.mixture, x, sample_weight, fitting=True, warns=False)
    refuse_groups(data, "batches")
    if (kind := _kind(data.form)) != state._kind:
        raise ValueError(
            f"x has {kind}, but the state is for {state._kind}: give online_init rows of the kind "
            "to come, as jm.Missing(x) if any batch may have NaN"
        )
    state = dataclasses.replace(state, mixture=named_after(state.mixture, data))
    family = state._given or working.family
    new = _update(state, family, bucketed(data), step_size, data.spread, move=True)
    return _unless_rejected(state, new)


def _kind(form: Form) -> str:
    if layout := layout_of(form):
        return f"Given's {layout.described}" + _GAPS * layout.missing
    usual: dict[Any, str] = {None: "complete rows", Missing: "missing cells"}
    return usual.get(form.kind) or str(form).lower()


@compiled("kind", "cells")
def _blank(mixture: Mixture, working: Family, kind: str, cells: int) -> OnlineState:
    dtype, k = mixture.weights.dtype, len(mixture.weights)
    d = cells or slicing.width(mixture.family, mixture.params)
    block = Rows(jnp.zeros((1, 1) if d is None else (1, d, 1), dtype), jnp.ones((1, 1), dtype))
    average = zeros_of(sweep, _working(mixture, working), block)[1:]
    zero, nan = jnp.zeros((), jnp.int32), jnp.full((), jnp.nan, dtype)
    return OnlineState(mixture.astype(dtype), nan, zero, zero, jnp.zeros(k, bool), average, kind)


@compiled("spread", "move")
def _update(
    state: OnlineState, family: Family, rows: Rows, step: Any, spread: Spread | None, move: bool
) -> OnlineState:
    old = _working(state.mixture, family)
    totals, weight, n_bad = on_shards(functools.partial(_score, spread=spread), spread, rows, old)
    score, *mean = jax.tree.map(lambda a: ratio(a, weight), totals)
    step = jnp.asarray(step, score.dtype)
    count, stats = jax.tree.map(lambda a, b: (1 - step) * a + step * b, state._average, tuple(mean))
    new, collapsed = old, state.collapsed
    if move:
        new, update = maximise(old, Totals(score, count, stats))
        if not family.monotone:
            new = _shortened(old, new, flatten((0 * count, update.information)) / count.sum())
        stats, collapsed = (
            updating.recentre(family, old.params, new.params, stats, count),
            update.collapsed,
        )
    moved = dataclasses.replace(
        state,
        mixture=state.mixture.replace(weights=new.weights, params=new.params),
        mean_log_likelihood=score,
        n_batches=state.n_batches + move,
        collapsed=collapsed,
        _average=(count, stats),
    )
    finite = jnp.isfinite(flatten((score, count, stats, new.weights, new.params))).all()
    rejected = (n_bad > 0) | ~((step > 0) & (step <= 1)) | ((weight > 0) & ~finite)
    unknown, n_rejected = jnp.full_like(score, jnp.nan), state.n_rejected + rejected
    unmoved = dataclasses.replace(state, mean_log_likelihood=unknown, n_rejected=n_rejected)
    return choose(rejected | (weight == 0), unmoved, moved)


def _shortened(old: Mixture, new: Mixture, information: Array) -> Mixture:
    """Limit a Newton step. The curvature where it overshot would linger in the average.

    The rest of the step is not lost: it stays in the recentred gradient.
    """
    target = unconstrain(new)
    step = jnp.nan_to_num(target - unconstrain(old), posinf=0, neginf=0)
    spare = jnp.maximum(1 - _LONGEST_STEP / jnp.sqrt(information @ step**2), 0)
    short = constrain(new, target - spare * step).params
    params = jax.tree.map(lambda a, b, c: jnp.where(a == b, a, c), old.params, new.params, short)
    return new.replace(params=params)


def _working(mixture: Mixture, family: Family) -> Mixture:
    """The mixture under the family that does the work, all in one float type."""
    return as_float_type(Mixture(family, mixture.weights, mixture.params), mixture.weights.dtype)


def _score(rows: Rows, mixture: Mixture, spread: Spread | None) -> tuple[Totals, Array, Array]:
    """A batch's totals, its weight, and its number of bad values."""
    k = len(mixture.weights)
    rows = jax.tree.map(lambda a: a.astype(mixture.weights.dtype), rows)
    n_bad = sum(fault.bad.sum() for fault in faults(mixture.family, rows, k))
    totals = sweep(mixture, to_blocks(without_garbage(rows, spread), mixture), spread)
    return totals, *add_shards((rows.weight.sum(), jnp.asarray(n_bad)), spread)


def _unless_rejected(old: OnlineState, new: OnlineState) -> OnlineState:
    if not is_traced(new) and int(new.n_rejected) > int(old.n_rejected):
        raise ValueError(
            "the batch's statistics are not finite: it has a row that no component can produce "
            "(jm.log_prob shows which), or values too large for the float type"
        )
    return new
