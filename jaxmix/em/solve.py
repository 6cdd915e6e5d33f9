"""The whole fit: survey the rows, find a start, and run.

For rows on the host of a CPU this is Python, which calls a few small programs. Anywhere else the
same code is traced into one program.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmix.core.arrays import namespace, take
from jaxmix.core.devices import is_eager, on_cpu, tuned
from jaxmix.core.flow import while_loop
from jaxmix.core.programs import MODERATE, compiled
from jaxmix.data.blocks import without_garbage, work
from jaxmix.data.mesh import add_shards, join_shards, on_shards
from jaxmix.data.resolution import floor_of
from jaxmix.data.rows import faults
from jaxmix.data.staging import Layout, Staged, staged
from jaxmix.data.table import Rows
from jaxmix.distribution.density import log_total
from jaxmix.em import moves, sampling
from jaxmix.em.problem import Plan, Problem
from jaxmix.em.run import Outcome
from jaxmix.em.search import Search
from jaxmix.em.stages import Stages
from jaxmix.families.abilities import checking, tuning, updating
from jaxmix.mixture import Mixture
from jaxmix.numerics.draws import fold

T = TypeVar("T")

_FEWEST_STAGED = 4  # blocks
_MOST_SAMPLES = 2
_SAMPLE_TOL = 1e-3  # a subsample's optimum is only a start


def solve(problem: Problem, rows: Rows, plan: Plan) -> Outcome:
    """The best fit."""
    return _in_stages(_solve, problem, rows, plan)


def find_start(problem: Problem, rows: Rows, plan: Plan) -> tuple[Mixture, Any]:
    """The start of the final run and the number of rows, for a caller that drives the loop."""
    return _in_stages(_find_start, problem, rows, plan)[:2]


def improve(problem: Problem, sample: Rows, plan: Plan) -> Mixture:
    """The best fit to a sample of large data, from the problem's start and from new ones."""
    return _in_stages(_improve, problem, sample, plan)


def _improve(problem: Problem, sample: Rows, plan: Plan) -> Mixture:
    assert problem.start is not None
    stages = _on_sample(problem._replace(start=None), sample, sample.weight.sum(), plan)
    return Search(stages, plan).winner((np.True_, problem.start)).outcome.fit.mixture


def _in_stages(fn: Callable[..., T], problem: Problem, rows: Rows, plan: Plan) -> T:
    if not (on_cpu() and namespace(rows) is np and is_eager(problem)):
        return tuned(lambda: whole_fit.sized(None)(fn, problem, rows, plan))
    with np.errstate(all="ignore"):  # as in compiled code, a bad value shows in the status
        return fn(problem, rows, plan)


@compiled("fn", "plan")
def whole_fit(fn: Callable[..., T], problem: Problem, rows: Rows, plan: Plan) -> T:
    """The stages of `fn` as one program."""
    return on_shards(lambda rows, problem: fn(problem, rows, plan), plan.spread, rows, problem)


def _solve(problem: Problem, rows: Rows, plan: Plan) -> Outcome:
    problem = _with_floor(problem, rows, plan)
    options = problem.options
    bulky = options.history and options.history_of_params
    if plan.n_init == 1 or plan.moves or bulky or _is_large(problem, rows, plan):
        layout = _layout(problem, rows)
        start, n_rows, rival = _find_start(problem, rows, plan, layout)
        stages = Stages(
            problem, rows, n_rows, plan.repeats, layout and _sorted(rows, layout, start)
        )
        return stages.run(start, options, plan.spread)._replace(rival=rival)
    # A search that sees every row makes the final run itself.
    stages = Stages(problem, without_garbage(rows), _survey(problem, rows, plan), plan.repeats)
    return Search(stages, plan).winner().outcome


def _layout(problem: Problem, rows: Rows) -> Layout | None:
    """That of rows on the host, if they are worth staging."""
    if namespace(rows) is not np or work(rows, len(problem.active)) <= MODERATE:
        return None
    layout = Layout.of(rows, Mixture(problem.family, problem.active, None))
    return layout if layout.room >= _FEWEST_STAGED else None


def _sorted(rows: Rows, layout: Layout, start: Mixture) -> Staged:
    """The rows, in the order in which the family gets through them fastest."""
    weights, params = jax.device_get((start.weights, start.params))
    return staged(rows, layout, tuning.row_keys(start.family, params, weights, rows.x))


def _with_floor(problem: Problem, rows: Rows, plan: Plan) -> Problem:
    floor = problem.options.floor or floor_of(problem.family, rows, plan.spread, inside=True)
    return problem._replace(options=dataclasses.replace(problem.options, floor=floor))


def _find_start(
    problem: Problem, rows: Rows, plan: Plan, layout: Layout | None = None
) -> tuple[Mixture, Any, Mixture | None]:
    n_rows = _survey(problem, rows, plan)
    if problem.start is not None and not plan.moves:
        return problem.start, n_rows, None
    options = dataclasses.replace(problem.options, history=0, history_of_params=True)
    problem = problem._replace(options=options)
    if plan.moves:
        return _after_moves(problem, rows, n_rows, plan, layout), n_rows, None
    if _is_large(problem, rows, plan):
        return _from_samples(problem, rows, n_rows, plan, layout), n_rows, None
    search = Search(Stages(problem, without_garbage(rows), n_rows, plan.repeats), plan)
    if plan.n_init == 1:
        return search.only_start(), n_rows, None
    winner = search.winner()
    return winner.start, n_rows, winner.outcome.rival


def _from_samples(
    problem: Problem, rows: Rows, n_rows: Any, plan: Plan, layout: Layout | None
) -> Mixture:
    """The best fit to a sample, and then to others while the worst-fitted rows call for it."""
    xp, spread = namespace(rows), plan.spread
    drawn = functools.partial(_drawn, problem, rows, n_rows, plan, layout)

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, fitted, interest = state
        stages = drawn(interest, count)
        fitted = Search(stages, plan).winner((count > 0, fitted)).outcome.fit.mixture
        level, deviation = sampling.usual_density(
            log_total(stages.joint(fitted)), stages.rows.weight
        )
        misfit = sampling.misfit(stages.densities(fitted, rows), rows.weight, level)
        suspect = sampling.is_suspect(misfit, rows.weight, deviation, spread)
        return count + 1, suspect & (count + 1 < _MOST_SAMPLES), fitted, misfit

    interest = _remoteness(problem, rows, plan)
    first = drawn(interest, np.int32(0))
    if plan.n_init == 1:
        return Search(first, plan).only_start()
    state = np.int32(0), np.True_, first.blank()[0], interest
    return while_loop(xp, lambda state: state[1], attempt, state)[2]


def _after_moves(
    problem: Problem, rows: Rows, n_rows: Any, plan: Plan, layout: Layout | None
) -> Mixture:
    """A variational start with the right components: found on a sample, and checked on all rows."""

    def opening(stages: Stages) -> Mixture:
        stages.blank()
        if problem.start is not None:
            return problem.start
        search = Search(stages, plan)
        return search.only_start() if plan.n_init == 1 else search.winner().outcome.fit.mixture

    def whole() -> Stages:
        clean = without_garbage(rows)
        return Stages(problem, clean, n_rows, plan.repeats, layout and staged(clean, layout))

    if plan.spread is None and (problem.start is not None or not _is_large(problem, rows, plan)):
        stages = whole()
        return moves.improved(stages, opening(stages))
    interest = _remoteness(problem, rows, plan)
    stages = _drawn(problem, rows, n_rows, plan, layout, interest, np.int32(0))
    start = moves.improved(stages, opening(stages))
    return start if plan.spread else moves.improved(whole(), start, few=n_rows / stages.n_rows)


def _drawn(
    problem: Problem,
    rows: Rows,
    n_rows: Any,
    plan: Plan,
    layout: Layout | None,
    interest: Any,
    attempt: Any,
) -> Stages:
    """The problem on a new sample, which favours the rows of `interest`."""
    seed, size = fold(problem.seed, -1 - attempt), _share_of_sample(problem, rows, plan)
    own = sampling.subsample(rows, interest, seed, size) if len(rows.weight) > size else rows
    stages = _on_sample(problem, join_shards(own, plan.spread), n_rows, plan)
    return stages._replace(staged=layout and staged(stages.rows, layout))


def _remoteness(problem: Problem, rows: Rows, plan: Plan) -> Any:
    stride = -(-len(rows.weight) // _share_of_sample(problem, rows, plan))
    return sampling.remoteness(
        rows, join_shards(take(rows, slice(None, None, stride)), plan.spread)
    )


def _share_of_sample(problem: Problem, rows: Rows, plan: Plan) -> int:
    """The rows that each shard gives to a sample."""
    size = sampling.sample_size(problem.family, plan.k, rows.width)
    return -(-size // (plan.spread.size if plan.spread else 1))


def _on_sample(problem: Problem, sample: Rows, n_rows: Any, plan: Plan) -> Stages:
    """The problem on a sample, which counts as only so many rows. Its optimum is only a start."""
    xp, options = namespace(sample), problem.options
    n_rows = xp.minimum(n_rows, len(sample.weight))
    sample = without_garbage(sample._replace(weight=sample.weight * (n_rows / sample.weight.sum())))
    tol = xp.asarray(xp.maximum(options.tol, _SAMPLE_TOL))
    options = dataclasses.replace(
        options, tol=tol, stop="likelihood", history=0, history_of_params=True
    )
    return Stages(problem._replace(options=options), sample, n_rows, plan.repeats)


def _survey(problem: Problem, rows: Rows, plan: Plan) -> Any:
    """The effective number of rows, or zero if the data is not valid."""
    xp, family, counted = namespace(rows), problem.family, rows.weight > 0
    bad, seen = xp.zeros(1, bool), xp.ones(1, bool)  # `seen`: whether each column has a value
    if not plan.checked:
        bad = xp.stack([fault.bad.any() for fault in faults(family, rows, problem.active.sum())])
    if checking.allows_nan(family):
        seen = (counted[:, None] & ~xp.isnan(rows.x.reshape(len(counted), -1))).any(0)
    sums = [a.sum(0, rows.weight.dtype) for a in (bad, counted, rows.weight, seen[None])]
    n_bad, n_counted, total, seen = add_shards(sums, plan.spread)
    n_rows = xp.maximum(n_counted, total)
    enough = updating.prunes(family) | (n_rows >= problem.active.sum())
    return xp.where((n_bad == 0) & enough & (seen > 0).all(), n_rows, 0)


def _is_large(problem: Problem, rows: Rows, plan: Plan) -> bool:
    """Whether starts come from a sample and not from all the rows."""
    size = sampling.sample_size(problem.family, plan.k, rows.width)
    return plan.spread is not None or len(rows.weight) > 2 * size
