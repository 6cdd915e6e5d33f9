"""How the compiled fit is run: alone, or as the lanes of a `jax.vmap`."""

import functools
import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxmix.arrays import Tree, on_cpu
from jaxmix.data.rows import Rows
from jaxmix.em.result import Fit
from jaxmix.em.solve import Plan, Problem, solve

_SMALL = 2**15  # K × cells; such a fit spends a hundred times longer compiling than running


def solve_alone(problem: Problem, rows: Rows, plan: Plan) -> Fit:
    """`solve` outside any transformation, where the compiler can be told to hurry."""
    if on_cpu() and rows.x.size * len(problem.active) <= _SMALL:
        return _quick_to_compile()(problem, rows, plan)
    return solve(problem, rows, plan)


def solve_in_lanes(problem: Problem, rows: Rows, plan: Plan) -> Fit:
    """`solve` under a transformation, with the batching that suits the device."""
    return _one_by_one(plan)(problem, rows) if in_turn() else solve(problem, rows, plan)


def in_turn() -> bool:
    """Whether lanes run one after another, and not in step until the slowest ends.

    That is faster on a CPU: each dataset stays in the cache, and stops when it has converged.
    """
    return on_cpu() and jax.device_count() == 1


@functools.cache
def _quick_to_compile() -> Callable[[Problem, Rows, Plan], Fit]:
    wanted = {
        "xla_backend_optimization_level": 1,
        "xla_cpu_parallel_codegen_split_count": 2,
        "xla_cpu_use_fusion_emitters": False,
    }
    if jax.__version_info__ >= (0, 10):
        del wanted["xla_cpu_use_fusion_emitters"]
    # A setting of the user's own wins.
    options = {
        name: value for name, value in wanted.items() if name not in os.environ.get("XLA_FLAGS", "")
    }
    return jax.jit(solve.__wrapped__, static_argnames="plan", compiler_options=options)  # type: ignore[attr-defined]


@functools.cache
def _one_by_one(plan: Plan) -> Callable[[Problem, Rows], Fit]:
    @custom_vmap
    def one(problem: Problem, rows: Rows) -> Fit:
        return solve(problem, rows, plan)

    @one.def_vmap
    def many(size: int, batched: Tree, *arguments: Tree) -> tuple[Fit, Tree]:
        def lane(index: jax.Array) -> Fit:
            return one(
                *jax.tree.map(
                    lambda varies, a: a[index] if varies else a, tuple(batched), arguments
                )
            )

        fits = lax.map(lane, jnp.arange(size))
        return fits, jax.tree.map(lambda _: True, fits)

    return jax.jit(one)
