"""Control flow for code that runs in NumPy on the host, and is traced anywhere else.

Such code takes its array functions from `arrays.namespace`. On the host it compiles nothing.
"""

import collections
import contextlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jaxmix.core.arrays import choose, namespace
from jaxmix.core.devices import on_cpu, target

T = TypeVar("T")

# Settings that JAX keeps for each thread, by the context managers that set them.
_SETTINGS = {
    "jax_enable_x64": jax.enable_x64,
    "jax_default_device": jax.default_device,
    "jax_default_matmul_precision": jax.default_matmul_precision,
    "jax_numpy_rank_promotion": jax.numpy_rank_promotion,
    "jax_numpy_dtype_promotion": jax.numpy_dtype_promotion,
    "jax_log_compiles": jax.log_compiles,
}
_worker = threading.local()


def while_loop(xp: Any, going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, or Python's own loop if `xp` is NumPy."""
    if xp is not np:
        return lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def branch(condition: Any, yes: Callable[[], T], no: Callable[[], T]) -> T:
    """`lax.cond`, or Python's own `if` for a condition on the host."""
    if namespace(condition) is np:
        return yes() if condition else no()
    return lax.cond(condition, yes, no)


def each_lane(fn: Callable[[Any, Any], T], live: Any, blank: T) -> T:
    """Stack `fn(lane, live[lane])` over the lanes, with `blank` for those that are not live.

    On the host the lanes share the cores. Traced, a CPU takes them in turn, so that each stays in
    the cache and stops when it is done. An accelerator runs them all in step, so `fn` should end
    at once in a lane that is not live.
    """
    xp = namespace(live)
    if xp is np:
        done = in_threads(lambda lane: fn(lane, live[lane]), np.flatnonzero(live).astype(np.int32))
        done = iter(list(done))
        return jax.tree.map(lambda *a: np.array(a), *(next(done) if on else blank for on in live))
    lanes = xp.arange(len(live), dtype=np.int32), live
    if on_cpu():
        return lax.map(lambda own: lax.cond(own[1], lambda: fn(*own), lambda: blank), lanes)
    return jax.vmap(lambda lane, on: choose(on, fn(lane, on), blank))(*lanes)


def cores() -> int:
    """The number of CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(fn: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
    """`map` on every core, in order, drawing only a few items ahead. Workers start no others."""
    alone = hasattr(items, "__len__") and len(items) < 2  # type: ignore[arg-type]
    if alone or getattr(_worker, "busy", False) or cores() == 1:
        yield from map(fn, items)
        return
    work = with_settings(fn)
    pool = ThreadPoolExecutor(cores(), "jaxmix", lambda: setattr(_worker, "busy", True))
    pending: collections.deque[Future[T]] = collections.deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 8 * cores():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def with_settings(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn` under this thread's settings of JAX and NumPy, for another thread to call."""
    settings = {name: getattr(jax.config, name) for name in _SETTINGS}
    errors, tuning = np.geterr(), target.value

    def wrapped(*args: Any) -> T:
        with contextlib.ExitStack() as stack:
            stack.enter_context(np.errstate(**errors))
            if tuning:
                stack.enter_context(target(tuning))
            for name, value in settings.items():
                if getattr(jax.config, name) != value:
                    stack.enter_context(_SETTINGS[name](value))
            return fn(*args)

    return wrapped
