"""The one runner of many fits: for `select`, the bootstraps, `fit_many` and `jax.vmap`.

On a CPU the fits share the cores, and none waits for another. A few go through the stages of a
single fit, and so compile nothing new. Hundreds are stacked, and a compiled loop takes them in
turn. An accelerator runs a stack in step, on a small budget of passes, and then regroups the fits
that need more.
"""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from jaxmix.core.arrays import Tree, namespace, take
from jaxmix.core.devices import is_eager, on_cpu, tuned
from jaxmix.core.flow import in_threads
from jaxmix.core.programs import HEAVY, compiled
from jaxmix.data.blocks import bucket, pad_rows, work
from jaxmix.data.table import Rows
from jaxmix.em.problem import Job, Plan, Problem
from jaxmix.em.result import without_spares
from jaxmix.em.run import Outcome
from jaxmix.em.solve import solve
from jaxmix.mixture import map_estimates

_WORTH_STACKING = 256  # fits; for fewer, compiling a stack's program costs more than it saves
_IN_TURN = 16  # lanes in a stack on a CPU
_MOST_WORK = 2**26  # in a stack on an accelerator, and in the jobs that are held at once
_FIRST_BUDGET = 128  # passes, where lanes run in step


def solve_one(job: Job) -> Outcome:
    """A job's outcome, as NumPy arrays."""
    return _trimmed(jax.device_get(solve(*job[:3])), job)


def solve_each(jobs: Iterable[Job]) -> Iterator[Outcome]:
    """The outcomes in order, as NumPy arrays. Jobs are drawn as needed, which bounds memory."""
    jobs = iter(jobs)
    for first in jobs:
        size = work(first.rows, len(first.problem.active))
        window = [first, *itertools.islice(jobs, min(_MOST_WORK // size, 4096))]
        if first.plan.spread is not None:  # devices must all see their programs in one order
            yield from map(solve_one, window)
        elif on_cpu() and (first.plan.repeats < _WORTH_STACKING or size > HEAVY):
            yield from in_threads(solve_one, window)
        else:
            yield from map(_trimmed, _solve_stacked(window), window)


def solve_lane(problem: Problem, rows: Rows, plan: Plan) -> Outcome:
    """`solve` under a transformation, with the batching that suits the device."""

    def lane() -> Outcome:
        # With several devices the mapped axis may be sharded, and a loop over it would gather it.
        in_turn = on_cpu() and jax.device_count() == 1
        return _one_by_one(plan)(problem, rows) if in_turn else solve(problem, rows, plan)

    return tuned(lane)


@functools.cache
def _one_by_one(plan: Plan) -> Callable[[Problem, Rows], Outcome]:
    @custom_vmap
    def one(problem: Problem, rows: Rows) -> Outcome:
        return solve(problem, rows, plan)

    @one.def_vmap
    def many(size: int, batched: Tree, *arguments: Tree) -> tuple[Outcome, Tree]:
        def lane(index: Any, arguments: Tree = arguments) -> Tree:
            return jax.tree.map(
                lambda varies, a: a[index] if varies else a, tuple(batched), arguments
            )

        def job(problem: Problem, rows: Rows) -> Job:
            rows = pad_rows(rows, bucket(len(rows.weight), rows.width))
            return Job(problem, rows, plan._replace(repeats=size), len(problem.active))

        if size and is_eager(arguments):
            known = jax.tree.map(np.asarray, arguments)
            outcomes = solve_each(job(*lane(index, known)) for index in range(size))
            outcomes = jax.device_put(stacked(list(outcomes)))
        else:
            outcomes = lax.map(lambda index: one(*lane(index)), jnp.arange(size))
        return outcomes, jax.tree.map(lambda _: True, outcomes)

    return one


def stacked(trees: list[Tree]) -> Tree:
    """Pytrees as one, with a new leading axis. Arrays on a device stay there."""
    return jax.tree.map(lambda *a: np.array(a) if namespace(a) is np else jnp.stack(a), *trees)


def _solve_stacked(jobs: list[Job], budget: int = _FIRST_BUDGET) -> list[Outcome]:
    groups = collections.defaultdict(list)  # of the jobs that share a program
    for index, (problem, rows, plan, _) in enumerate(jobs):
        groups[plan, jax.tree.structure(problem), len(problem.active), rows.x.shape].append(index)
    stacks = []
    for group in groups.values():
        problem, rows, *_ = jobs[group[0]]
        most = max(_MOST_WORK // (4 * work(rows, len(problem.active))), 1)
        lanes = _IN_TURN if on_cpu() else min(most, 1 << (len(group) - 1).bit_length())
        stacks += [(group[first : first + lanes], lanes) for first in range(0, len(group), lanes)]

    def limit(options: Any) -> int:
        most = int(options.max_iter)
        return most if on_cpu() or not options.tol else min(most, budget)

    def solve_stack(stack: tuple[list[int], int]) -> list[Outcome]:
        own, lanes = [jobs[index] for index in stack[0]], stack[1]
        problems, rows = stacked([job[:2] for job in own + own[:1] * (lanes - len(own))])
        limits = [limit(job.problem.options) for job in own] + [0] * (lanes - len(own))
        options = dataclasses.replace(problems.options, max_iter=np.array(limits, np.int32))
        plan = own[0].plan._replace(repeats=1)
        outcomes = _stack_of_fits.sized(None)(problems._replace(options=options), rows, plan)
        leaves, structure = jax.tree.flatten(jax.device_get(outcomes))
        return [jax.tree.unflatten(structure, take(leaves, lane)) for lane in range(len(own))]

    order = itertools.chain.from_iterable(indexes for indexes, _ in stacks)
    found = dict(zip(order, itertools.chain(*in_threads(solve_stack, stacks)), strict=True))
    slow = [
        index
        for index, (fit, *_) in found.items()
        if not fit.converged and fit.n_iter >= budget
        if limit(jobs[index].problem.options) < jobs[index].problem.options.max_iter
    ]
    if slow:
        found.update(zip(slow, _solve_stacked([jobs[i] for i in slow], 4 * budget), strict=True))
    return [found[index] for index in range(len(jobs))]


@compiled("plan")
def _stack_of_fits(problems: Problem, rows: Rows, plan: Plan) -> Outcome:
    def lane(own: tuple[Problem, Rows]) -> Outcome:
        return solve(*own, plan)

    return lax.map(lane, (problems, rows)) if on_cpu() else jax.vmap(lane)((problems, rows))


def _trimmed(outcome: Outcome, job: Job) -> Outcome:
    rival = outcome.rival and map_estimates(lambda a: a[: job.k], outcome.rival)
    return Outcome(without_spares(outcome.fit, job.k), outcome.standing, rival)
