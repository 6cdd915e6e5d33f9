"""The EM loop: a state that `advance` moves on by one pass, whoever added up the totals.

With acceleration, the loop jumps from each kept point to where `anderson` says that EM is heading,
takes one plain step from there, and keeps the result only if it is no worse. So every kept point is
the output of an M-step, and obeys the family's constraints.

Steps are measured by their Fisher information, not by differences of log-likelihoods. That measure
ignores units, and stays accurate in float32 long after those differences have drowned in rounding.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmix.core.arrays import Tree, choose, eps
from jaxmix.distribution import coordinates
from jaxmix.em.anderson import Memory
from jaxmix.em.sweep import Totals, maximise
from jaxmix.families.abilities import starting, updating
from jaxmix.families.abilities.widening import Floor
from jaxmix.mixture import Mixture
from jaxmix.status import Status

RUNNING = -1

# The point to be scored: a fresh one, the step from the last, a jump, or the step from a jump.
_FRESH, _PLAIN, _JUMP, _TRIAL = range(4)

_EMPTY = 0.01  # rows; a component with less is empty
_SLOWEST = 1e4  # caps 1 / (1 - rate), which is infinite when two steps round to the same length
_STRIKES = 4
_FAIR_TRIAL = 6  # passes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Options:
    """How to iterate. `tol` and `max_iter` are traced, so changing them compiles nothing."""

    tol: Any
    max_iter: Any
    hopeless: Any  # a run that is still below this log-likelihood after a few passes ends
    floor: Floor | None = None
    stop: str = field(default="likelihood", metadata={"static": True})
    accelerate: bool = field(default=True, metadata={"static": True})
    history: int = field(default=0, metadata={"static": True})  # the number of entries to keep
    history_of_params: bool = field(default=True, metadata={"static": True})


class History(NamedTuple):
    """The best point after each pass, from the start onwards, along a leading axis.

    A concrete fit has `n_iter + 1` entries. A traced one has `max_iter + 1`, ending in NaN.
    """

    log_likelihood: Array
    weights: Array
    params: Tree
    log_posterior: Array | None = None  # only under a prior


class Point(NamedTuple):
    """A mixture, its unconstrained coordinates, and which components have collapsed."""

    mixture: Mixture
    free: Array
    collapsed: Array


class State(NamedTuple):
    """Everything that the loop knows between two passes. It holds no data."""

    point: Point  # to be scored next
    kept: Point  # the best so far
    fallback: Point  # where plain EM would be, while a jump is tried
    log_likelihood: Array  # of `kept`, with the term of any prior
    information: Tree
    active: Array  # (K,), the components that take part
    n_rows: Array  # the effective number, for sample weights that were normalised
    passes: Array
    status: Array
    phase: Array
    step: Array  # the last plain step
    slowness: Array  # a recent maximum of 1 / (1 - rate of convergence)
    memory: Memory | None
    stride: Array  # the longest jump allowed, in steps
    strikes: Array  # steps that were only rounding noise
    record: Array  # the log-likelihood when the strikes were last cleared
    history: History | None


def begin(start: Mixture, active: Array, n_rows: Array, options: Options) -> State:
    """The state before the first pass."""
    point = Point(start, coordinates.unconstrain(start), jnp.zeros_like(active))
    one, zero = jnp.ones((), start.weights.dtype), jnp.zeros((), jnp.int32)
    history = None
    if options.history:
        params = start.params if options.history_of_params else None
        entry = History(
            one, start.weights, params, one if updating.has_prior(start.family) else None
        )
        history = jax.tree.map(
            lambda a: jnp.full((options.history, *a.shape), jnp.nan, a.dtype), entry
        )
    return State(
        point=point,
        kept=point,
        fallback=point,
        log_likelihood=-jnp.inf * one,
        information=jax.tree.map(jnp.ones_like, start.params),
        active=active,
        n_rows=n_rows,
        passes=zero,
        status=zero + RUNNING,
        phase=zero + _FRESH,
        step=jnp.zeros_like(point.free),
        slowness=one,
        memory=Memory.empty(point.free) if options.accelerate else None,
        stride=2 * one,
        strikes=zero,
        record=-jnp.inf * one,
        history=history,
    )


def run(
    state: State, totals: Callable[[Mixture], Totals], options: Options, until: Any = None
) -> State:
    """Advance until the fit ends, or has made `until` passes."""

    def unfinished(state: State) -> Array:
        return (state.status == RUNNING) & (True if until is None else state.passes < until)

    return lax.while_loop(unfinished, lambda s: advance(s, totals(s.point.mixture), options), state)


def advance(state: State, totals: Totals, options: Options) -> State:
    """Take in the totals of `state.point`, and choose the next point or stop."""
    point, score = state.point, totals.log_likelihood + log_prior(state.point.mixture)
    following, information = _follow(state, totals, options.floor)
    metric = coordinates.flatten((totals.count, information)) * (state.n_rows / totals.count.sum())
    step = _difference(following.free, point.free)
    noise = 2 * eps(score) * (abs(score) + totals.count.sum())
    verdict = _judge(state, score, noise)

    # Two plain steps in a row shrink at EM's rate of convergence, and so give its slowness.
    paired = verdict.kept & (state.phase != _FRESH)
    slowness = jnp.sqrt((metric @ state.step**2) / (metric @ (step - state.step) ** 2))
    slowness = jnp.minimum(slowness, _SLOWEST)
    # The start is no record, since it may break constraints that the first step then imposes.
    risen = verdict.kept & ((score > state.record + noise) | (state.passes == 1))
    new = state._replace(
        point=following,
        kept=choose(verdict.kept, point, state.kept),
        log_likelihood=jnp.where(verdict.kept, score, state.log_likelihood),
        information=information,
        passes=state.passes + 1,
        phase=jnp.where(verdict.kept, _PLAIN, _FRESH).astype(jnp.int32),
        step=step,
        slowness=jnp.where(paired, jnp.fmax(slowness, 0.9 * state.slowness), state.slowness),
        # Near an optimum exact steps shrink and keep their direction, so slowness is at least 1.
        strikes=jnp.where(risen, 0, state.strikes + (paired & (slowness < 0.9))),
        record=jnp.where(risen, score, state.record),
    )
    if options.accelerate:
        new = _accelerate(state, new, metric, verdict, options)
    settled = verdict.kept & (_remaining(new, metric, options) < options.tol)
    settled &= ~_newly_collapsed(following, point)  # that must reach the point that is returned
    settled |= (new.strikes >= _STRIKES) & (options.tol > 0)
    if not point.mixture.family.monotone:
        excess = _difference(point.free, state.kept.free)
        # A step that lost a component its rows lost its information too, and only seems short.
        near = (metric @ excess**2 / 2 < options.tol) & (score > state.log_likelihood - noise - 1)
        settled |= verdict.overshot & jnp.isfinite(score) & near
        nearer = _at(state.kept, state.kept.free + excess / 4)
        new = new._replace(point=choose(verdict.overshot, nearer, new.point))

    hopeless = (state.passes >= _FAIR_TRIAL) & (new.log_likelihood < options.hopeless)
    status = jnp.where(hopeless | (state.passes >= options.max_iter), int(Status.MAX_ITER), RUNNING)
    status = jnp.where(settled & (state.passes > 0), int(Status.CONVERGED), status)
    status = jnp.where(verdict.failed, int(Status.NOT_FINITE), status)
    return _recorded(new._replace(status=status.astype(jnp.int32)), state.passes)


def log_likelihood(state: State) -> Array:
    """That of the best point so far, without any prior."""
    return state.log_likelihood - log_prior(state.kept.mixture)


def log_prior(mixture: Mixture) -> Array | float:
    """What the loop climbs, beyond the log-likelihood."""
    return updating.log_prior(mixture.family, mixture.params, mixture.weights)


class _Verdict(NamedTuple):
    """What becomes of a point. None of these holds for a jump that may go on to its trial."""

    kept: Array
    lost: Array  # a jump that led nowhere
    overshot: Array  # a Newton step that went too far
    failed: Array  # a plain step that is not finite, with nothing to fall back on


def _judge(state: State, score: Array, noise: Array) -> _Verdict:
    mixture = state.point.mixture
    values = coordinates.flatten((mixture.weights, mixture.params))
    broken = ~(jnp.isfinite(score) & jnp.isfinite(values).all())
    fell = score < state.log_likelihood - noise
    collapsing = _newly_collapsed(state.point, state.kept)
    plain = state.phase < _JUMP
    lost = ~plain & (broken | ((state.phase == _TRIAL) & (fell | collapsing)))
    # Lifting a component onto its floor may lower the likelihood, and so may imposing ties on a
    # start. Neither is an overshoot.
    constraining = collapsing | ((state.passes == 1) & bool(mixture.family.tied))
    overshot = plain & (broken | (fell & ~constraining)) & (state.passes > 0)
    overshot &= not mixture.family.monotone
    kept = ~(broken | lost | overshot) & (state.phase != _JUMP)
    return _Verdict(kept, lost, overshot, failed=plain & broken & ~overshot)


def _newly_collapsed(point: Point, before: Point) -> Array:
    return (point.collapsed & ~before.collapsed).any()


def _follow(state: State, totals: Totals, floor: Floor | None) -> tuple[Point, Tree]:
    """The plain EM step from the point just scored."""
    floor = floor and floor._replace(row=totals.count.sum() / state.n_rows)
    mixture, update = maximise(state.point.mixture, totals, floor)
    empty = totals.count * state.n_rows < _EMPTY * totals.count.sum()
    if added := starting.n_added(mixture.family):
        empty = empty.at[-added:].set(False)  # there may be no noise
    collapsed = (update.collapsed | empty) & state.active & (not updating.prunes(mixture.family))
    return Point(mixture, coordinates.unconstrain(mixture), collapsed), update.information


def _remaining(state: State, metric: Array, options: Options) -> Array:
    """What the stopping rule compares with `tol`."""
    if options.stop == "parameters":
        # Each coordinate's change, in units of what one row of an average component could tell.
        return jnp.sqrt((metric * state.step**2).max() * state.active.sum() / state.n_rows)
    # A step gains about ½ stepᵀ I step, and the later ones add up to `slowness` times that.
    return metric @ state.step**2 / 2 * state.slowness


def _accelerate(
    old: State, new: State, metric: Array, verdict: _Verdict, options: Options
) -> State:
    """Jump from a kept point, go on from a jump to its trial, or fall back after a lost one."""
    assert old.memory is not None
    memory = old.memory.remember(new.point.free, new.step - old.step)
    leap = memory.leap(new.step, metric)
    length = jnp.sqrt((metric @ leap**2) / (metric @ new.step**2))  # in steps
    jump = verdict.kept & (length > 0) & (old.passes + 2 <= options.max_iter)
    stride = jnp.where(verdict.lost, jnp.maximum(old.stride / 12, 1), old.stride)
    reach = coordinates.reach(new.point.mixture)
    leap = jnp.clip(leap * jnp.minimum(stride / length, 1), -reach, reach)
    target = _at(new.point, new.point.free + leap)
    trial = (old.phase == _JUMP) & ~verdict.lost
    return new._replace(
        point=choose(jump, target, choose(verdict.lost, old.fallback, new.point)),
        fallback=choose(jump, new.point, old.fallback),
        phase=jnp.where(jump, _JUMP, jnp.where(trial, _TRIAL, new.phase)),
        memory=memory,
        slowness=jnp.where(jump, jnp.clip(length + 1, new.slowness, _SLOWEST), new.slowness),
        # The next jump may be three times this one, or a quarter of it if this one is lost.
        stride=jnp.where(jump, jnp.maximum(3 * jnp.minimum(length, stride), stride / 2), stride),
    )


def _at(like: Point, free: Array) -> Point:
    return like._replace(mixture=coordinates.constrain(like.mixture, free), free=free)


def _difference(a: Array, b: Array) -> Array:
    """A coordinate on its boundary does not move. NaN stays, so that it never reads as rest."""
    return jnp.where(jnp.isinf(a) | jnp.isinf(b), 0, a - b)


def _recorded(state: State, index: Array) -> State:
    if state.history is None:
        return state
    mixture = state.kept.mixture
    params = None if state.history.params is None else mixture.params
    climbed = None if state.history.log_posterior is None else state.log_likelihood
    entry = History(log_likelihood(state), mixture.weights, params, climbed)
    return state._replace(
        history=jax.tree.map(lambda a, b: a.at[index].set(b), state.history, entry)
    )
