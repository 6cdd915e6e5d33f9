"""One run of EM from a start. Every fit is made of these, so they all share its program."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.programs import compiled
from jaxmix.data.blocks import clean_blocks
from jaxmix.data.mesh import Spread
from jaxmix.data.staging import Staged
from jaxmix.data.table import Rows
from jaxmix.distribution.coordinates import share_out
from jaxmix.em import loop, ranking
from jaxmix.em.loop import Options, State
from jaxmix.em.result import Fit, conclude
from jaxmix.em.sweep import sweep
from jaxmix.families.abilities import freedom, widening
from jaxmix.mixture import Mixture
from jaxmix.status import Status


class Outcome(NamedTuple):
    """A fit, and how it ranks."""

    fit: Fit
    standing: ranking.Standing
    rival: Mixture | None = None  # a far likelier fit that the search passed over; NaN if none


@compiled("spread")
def run(
    start: Mixture,
    rows: Rows | Staged,
    n_rows: Array,
    options: Options,
    sort: Array,
    spread: Spread | None,
) -> Outcome:
    """Iterate to the end. With a `spread`, call it inside `on_shards`."""
    state = go_on(rows, begin(start, n_rows, options), options, None, spread)
    return Outcome(conclude(state, sort), ranking.standing(state, options.floor, rows.width))


def begin(start: Mixture, n_rows: Array, options: Options) -> State:
    """The state before the first pass. `n_rows` is zero if the data is not valid."""
    if options.floor is not None and not start.family.monotone:
        # Newton steps that had to lift the start would look like overshoots.
        start = start.replace(params=widening.widen(start.family, start.params, options.floor)[0])
    state = loop.begin(_pinned(start), start.weights > 0, n_rows, options)
    return state._replace(status=jnp.where(n_rows > 0, state.status, int(Status.INVALID_DATA)))


def go_on(
    rows: Rows | Staged, state: State, options: Options, until: Any, spread: Spread | None
) -> State:
    """Advance until the run ends, or has made `until` passes."""
    if not isinstance(rows, Staged):
        rows = Staged(clean_blocks(rows, state.point.mixture, spread), None)
    blocks, used = rows
    return loop.run(state, lambda m: sweep(m, blocks, spread, options.floor, used), options, until)


def _pinned(start: Mixture) -> Mixture:
    """A start with the values that the family fixes put in."""
    family = start.family
    held = freedom.fixed(family, start.params)
    params = jax.tree.map(lambda f, p: jnp.where(jnp.isnan(f), p, f), held, start.params)
    fixed = freedom.fixed_weights(family, len(start.weights))
    weights = start.weights if fixed is None else share_out(start.weights, fixed)
    return Mixture(family, weights, params)
