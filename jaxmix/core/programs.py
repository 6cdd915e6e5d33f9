"""Compiled programs, and how hard the compiler works on each.

On a CPU a small problem spends far longer compiling than running. So the compiler's effort follows
the size of the work. It depends on nothing else, and the same call always gives the same bits.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

import jax
import numpy as np

from jaxmix.core.devices import is_eager, on_cpu, platform, target_as, tuned

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# Work is counted in the numbers that one pass touches: see `blocks.work`.
SLIGHT = 40_000  # unoptimised code is 5 times slower, and compiles in half the time
MODERATE = 2**18  # light optimisation is up to twice as slow, and compiles in half the time
HEAVY = 2**21  # from here on, running costs as much as compiling
PASSES = 16  # those limits are for a run of EM; one pass alone counts this many times less


def precise(fn: F) -> F:
    """Trace `fn` with full-precision products: accelerators round float32 ones by default."""

    @functools.wraps(fn)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return fn(*args, **kwargs)

    return cast(F, wrapped)


class Program(Generic[T]):
    """A function under `jax.jit`, with full-precision products."""

    def __init__(self, fn: Callable[..., T], static: tuple[str, ...]) -> None:
        functools.update_wrapper(self, fn)

        @functools.wraps(fn)
        def traced(*args: Any, **kwargs: Any) -> T:
            return target_as(platform(), lambda: fn(*args, **kwargs))

        self.plain, self._fn, self._static = fn, precise(traced), static
        self._jitted: dict[tuple, Any] = {}

    def __call__(self, *args: Any, **kwargs: Any) -> T:
        """Run it, taking the work to be a few times its largest argument."""
        leaves = jax.tree.leaves((args, kwargs))
        largest = max((a.size for a in leaves if isinstance(a, np.ndarray | jax.Array)), default=0)
        if is_eager(leaves):
            return self.sized(16 * largest)(*args, **kwargs)
        return tuned(lambda: self.sized(None)(*args, **kwargs))

    def sized(self, work: float | None) -> Any:
        """The jitted function for an eager call of this much work, or with None for any call."""
        options = _options(work)
        if options not in self._jitted:
            chosen = dict(options) or None
            jitted = jax.jit(self._fn, static_argnames=self._static, compiler_options=chosen)
            self._jitted.setdefault(options, jitted)
        return self._jitted[options]


def compiled(*static: str) -> Callable[[Callable[..., T]], Program[T]]:
    """Make a function a `Program`, with the named arguments static."""
    return lambda fn: Program(fn, static)


def _options(work: float | None) -> tuple[tuple[str, Any], ...]:
    if work is None or work > MODERATE or not on_cpu():
        return ()
    wanted = {"xla_backend_optimization_level": int(work > SLIGHT)}
    if jax.__version_info__ < (0, 10):
        wanted |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 2}
    flags = os.environ.get("XLA_FLAGS", "")  # a setting of the user's own wins
    return tuple((name, value) for name, value in wanted.items() if name not in flags)
