"""One run of EM from a start. Every fit is made of these, so they all share its program."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.coordinates import share_out
from jaxmix.core.programs import compiled
from jaxmix.data.blocks import clean_blocks
from jaxmix.data.mesh import Spread
from jaxmix.data.rows import Rows
from jaxmix.em import loop, ranking
from jaxmix.em.loop import Options, State
from jaxmix.em.result import Fit, conclude
from jaxmix.em.sweep import sweep
from jaxmix.mixture import Mixture
from jaxmix.status import Status


class Outcome(NamedTuple):
    """A fit, and its class in `ranking`."""

    fit: Fit
    grade: Any

    @property
    def standing(self) -> ranking.Standing:
        return ranking.Standing(self.grade, self.fit.log_likelihood)


@compiled("spread")
def run(
    start: Mixture, rows: Rows, n_rows: Array, options: Options, sort: Array, spread: Spread | None
) -> Outcome:
    """Iterate to the end. With a `spread`, call it inside `on_shards`."""
    state = go_on(begin(start, n_rows, options), rows, options, spread)
    return Outcome(conclude(state, sort), ranking.grade(state, math.prod(rows.x.shape[1:])))


def begin(start: Mixture, n_rows: Array, options: Options) -> State:
    """The state before the first pass. `n_rows` is zero if the data is not valid."""
    state = loop.begin(_pinned(start), start.weights > 0, n_rows, options)
    return state._replace(status=jnp.where(n_rows > 0, state.status, int(Status.INVALID_DATA)))


def go_on(
    state: State, rows: Rows, options: Options, spread: Spread | None, until: Any = None
) -> State:
    """Advance until the run ends, or has made `until` passes."""
    blocks = clean_blocks(rows, state.point.mixture, spread)
    return loop.run(state, lambda mixture: sweep(mixture, blocks, spread), options, until)


def _pinned(start: Mixture) -> Mixture:
    """A start with the values that the family fixes put in."""
    family = start.family
    if not jax.tree.leaves(family):
        return start
    held = family.fixed(start.params)
    params = jax.tree.map(lambda f, p: jnp.where(jnp.isnan(f), p, f), held, start.params)
    fixed = family.fixed_weights(len(start.weights))
    weights = start.weights if fixed is None else share_out(start.weights, fixed)
    return Mixture(family, weights, params)
