"""How `jax.vmap` runs a fit."""

import functools
from collections.abc import Callable

import jax
from jax import lax
from jax.custom_batching import custom_vmap

from jaxmix.arrays import Tree, on_cpu
from jaxmix.data.rows import Rows
from jaxmix.em.result import Fit
from jaxmix.em.solve import Plan, Problem, solve


def solve_in_lanes(problem: Problem, rows: Rows, plan: Plan) -> Fit:
    """`solve`, with the batching that suits the device.

    An accelerator runs all lanes in step, until the slowest ends. A CPU is faster taking them in
    turn: each dataset stays in the cache, and stops when it has converged.
    """
    if on_cpu() and jax.device_count() == 1:
        return _in_turn(plan)(problem, rows)
    return solve(problem, rows, plan)


@functools.cache
def _in_turn(plan: Plan) -> Callable[[Problem, Rows], Fit]:
    @custom_vmap
    def one(problem: Problem, rows: Rows) -> Fit:
        return solve(problem, rows, plan)

    @one.def_vmap
    def many(size: int, batched: Tree, *arguments: Tree) -> tuple[Fit, Tree]:
        def lane(index: jax.Array) -> Fit:
            return one(
                *jax.tree.map(
                    lambda is_batched, a: a[index] if is_batched else a, tuple(batched), arguments
                )
            )

        fits = lax.map(lane, jax.numpy.arange(size))
        return fits, jax.tree.map(lambda _: True, fits)

    return jax.jit(one)
