"""A run driven from Python, so that it can show a bar and be interrupted."""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmix.core.programs import compiled
from jaxmix.data.blocks import work
from jaxmix.data.mesh import Spread, on_shards
from jaxmix.data.table import Rows
from jaxmix.em import run
from jaxmix.em.loop import RUNNING, Options, State
from jaxmix.em.problem import Job
from jaxmix.em.result import Fit, conclude, without_spares
from jaxmix.em.solve import find_start
from jaxmix.status import Status

_REFRESH = 0.25  # seconds
_WIDTH = 24


open_run = compiled()(run.begin)
close_run = compiled()(conclude)


def solve_with_progress(job: Job) -> Fit:
    """`solve`, in stretches of a few passes. Ctrl-C returns the best point so far."""
    problem, rows, plan, k = job
    print("\rEM: choosing a start", end="", file=sys.stderr, flush=True)
    state = open_run(*find_start(problem, rows, plan), problem.options)
    rows = rows if plan.spread else jax.device_put(rows)
    resume, stretch = _resume.sized(work(rows, len(problem.active))), 1

    def go_on(state: State) -> State:
        nonlocal stretch
        began, until = time.perf_counter(), np.int32(int(state.passes) + stretch)
        state = jax.block_until_ready(resume(state, rows, problem.options, until, plan.spread))
        stretch *= 2 if time.perf_counter() - began < _REFRESH else 1
        return state

    state = drive(state, go_on, int(problem.options.max_iter), progress=True)
    return without_spares(jax.device_get(close_run(state, problem.sort)), k)


@compiled("spread")
def _resume(state: State, rows: Rows, options: Options, until: Any, spread: Spread | None) -> State:
    return on_shards(
        functools.partial(run.go_on, spread=spread), spread, rows, state, options, until
    )


def drive(state: State, go_on: Callable[[State], State], max_iter: int, progress: bool) -> State:
    """Apply `go_on` until the run ends. With `progress`, show a bar and end the run on Ctrl-C."""
    try:
        while int(state.status) == RUNNING:
            state = go_on(state)
            if progress:
                show(state, max_iter)
    except KeyboardInterrupt:
        if not (progress and int(state.passes)):
            raise
        state = state._replace(status=jax.device_put(np.int32(Status.INTERRUPTED)))
    finally:
        if progress:
            print(file=sys.stderr)
    return state


def show(state: State, max_iter: int) -> None:
    """Redraw the bar."""
    done = max(int(state.passes) - 1, 0)
    filled = _WIDTH * done // max(max_iter, 1) if int(state.status) == RUNNING else _WIDTH
    line = f"pass {done} of at most {max_iter}, log-likelihood {float(state.log_likelihood):.10g}"
    print(f"\rEM [{'#' * filled:<{_WIDTH}}] {line}  ", end="", file=sys.stderr, flush=True)
