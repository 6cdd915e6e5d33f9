"""The whole fit: survey the rows, find a start, and run.

For rows on the host of a CPU this is Python, which calls a few small programs. Anywhere else the
same code is traced into one program.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxmix.core.arrays import namespace, on_cpu
from jaxmix.core.programs import compiled, is_eager
from jaxmix.data.blocks import without_garbage
from jaxmix.data.mesh import add_shards, join_shards, on_shards
from jaxmix.data.rows import faults
from jaxmix.data.table import Rows
from jaxmix.em.problem import Plan, Problem
from jaxmix.em.run import Outcome
from jaxmix.em.search import Search
from jaxmix.em.stages import Stages
from jaxmix.em.starts import subsample
from jaxmix.families.abilities import checking
from jaxmix.mixture import Mixture
from jaxmix.numerics.draws import fold

T = TypeVar("T")

_SAMPLE_TOL = 1e-3  # a subsample's optimum is only a start


def solve(problem: Problem, rows: Rows, plan: Plan) -> Outcome:
    """The best fit."""
    return _in_stages(_solve, problem, rows, plan)


def find_start(problem: Problem, rows: Rows, plan: Plan) -> tuple[Mixture, Any]:
    """The start of the final run and the number of rows, for a caller that drives the loop."""
    return _in_stages(_find_start, problem, rows, plan)


def sample_size(k: int, d: int) -> int:
    """The most rows that a search looks at."""
    return max(4096, 1 << (8 * k * (d + 1) - 1).bit_length())


def _in_stages(fn: Callable[..., T], problem: Problem, rows: Rows, plan: Plan) -> T:
    if not (on_cpu() and namespace(rows) is np and is_eager(problem)):
        return whole_fit.sized(None)(fn, problem, rows, plan)
    with np.errstate(all="ignore"):  # as in compiled code, a bad value shows in the status
        return fn(problem, rows, plan)


@compiled("fn", "plan")
def whole_fit(fn: Callable[..., T], problem: Problem, rows: Rows, plan: Plan) -> T:
    """The stages of `fn` as one program."""
    return on_shards(lambda rows, problem: fn(problem, rows, plan), plan.spread, rows, problem)


def _solve(problem: Problem, rows: Rows, plan: Plan) -> Outcome:
    options = problem.options
    bulky = options.history and options.history_of_params
    if plan.n_init == 1 or bulky or _is_large(rows, plan):
        start, n_rows = _find_start(problem, rows, plan)
        return Stages(problem, rows, n_rows, plan.repeats).run(start, options, plan.spread)
    # A search that sees every row makes the final run itself.
    stages = Stages(problem, without_garbage(rows), _survey(problem, rows, plan), plan.repeats)
    return Search(stages, plan).winner().outcome


def _find_start(problem: Problem, rows: Rows, plan: Plan) -> tuple[Mixture, Any]:
    n_rows = _survey(problem, rows, plan)
    if problem.start is not None:
        return problem.start, n_rows
    xp, large, n_seen = namespace(rows), _is_large(rows, plan), n_rows
    options = dataclasses.replace(problem.options, history=0, history_of_params=True)
    if large:
        size = -(-sample_size(plan.k, rows.width) // (plan.spread.size if plan.spread else 1))
        rows = subsample(rows, fold(problem.seed, -1), size) if len(rows.weight) > size else rows
        rows = join_shards(rows, plan.spread)
        n_seen = xp.minimum(n_rows, len(rows.weight))
        rows = rows._replace(weight=rows.weight * (n_seen / rows.weight.sum()))
        tol = xp.asarray(xp.maximum(options.tol, _SAMPLE_TOL))
        options = dataclasses.replace(options, tol=tol, stop="likelihood")
    stages = Stages(problem._replace(options=options), without_garbage(rows), n_seen, plan.repeats)
    search = Search(stages, plan)
    if plan.n_init == 1:
        return search.only_start(), n_rows
    winner = search.winner()
    return winner.outcome.fit.mixture if large else winner.start, n_rows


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
    return xp.where((n_bad == 0) & (n_rows >= problem.active.sum()) & (seen > 0).all(), n_rows, 0)


def _is_large(rows: Rows, plan: Plan) -> bool:
    """Whether starts come from a sample and not from all the rows."""
    return plan.spread is not None or len(rows.weight) > 2 * sample_size(plan.k, rows.width)
