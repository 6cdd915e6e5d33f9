"""Where work runs, and which kind of device it is tuned for. Both follow JAX's own rules."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax import lax

from jaxmix.core.arrays import Tree, is_traced
from jaxmix.core.forks import refuse_if_forked

P = ParamSpec("P")
T = TypeVar("T")

_ZERO = np.int32(0)

# The platform that the code being traced is for. `jit` keeps a program for each value.
target: Any = jax.make_user_context(None)


def platform() -> str:
    """The kind of device that work is for: `"cpu"`, `"gpu"`, `"tpu"` and so on."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return target.value or getattr(device, "platform", device) or jax.default_backend()


def on_cpu() -> bool:
    """Whether to tune for a CPU. Either choice runs on any device."""
    return platform() == "cpu"


def under_jit() -> bool:
    """Whether a program is being traced, so that even calls on known values do not run yet."""
    return is_traced(jax.device_put(_ZERO))


def is_eager(*arguments: Tree) -> bool:
    """Whether a call would run at once."""
    return not is_traced(arguments) and not under_jit()


def tuned(fn: Callable[[], T]) -> T:
    """`fn()`. A caller's `jit` may be lowered for any device, so there both tunings are traced."""
    if target.value or not under_jit():
        return fn()

    def traced_for(name: str) -> Callable[[], T]:
        return lambda: target_as(name, fn)

    return lax.platform_dependent(cpu=traced_for("cpu"), default=traced_for("accelerator"))


def target_as(name: str, fn: Callable[[], T]) -> T:
    """`fn()`, tuned for a platform."""
    with target(name):
        return fn()


def follows_its_data(fn: Callable[P, T]) -> Callable[P, T]:
    """Make an eager function work on the device that its largest committed array is on.

    Its arrays come back committed there. With no such argument it works on the default device.
    """

    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        refuse_if_forked()
        committed = [a for a in _arrays((args, kwargs)) if a.committed]
        if not committed or under_jit():
            return fn(*args, **kwargs)
        largest: Any = max(committed, key=lambda a: a.size)
        device, *others = largest.sharding.device_set
        if others:
            return target_as(target.value or device.platform, lambda: fn(*args, **kwargs))
        with jax.default_device(device):
            result = fn(*args, **kwargs)
        return jax.tree.map(lambda a: jax.device_put(a, device) if _arrays(a) else a, result)

    return wrapped


def _arrays(tree: Tree) -> list[jax.Array]:
    leaves = jax.tree.leaves(tree, is_leaf=_is_opaque)
    return [a for a in leaves if isinstance(a, jax.Array) and not is_traced(a)]


def _is_opaque(node: Any) -> bool:
    """Nested lists of plain values are slow to walk, and JAX warns of an iterator unless told."""
    first = node
    while isinstance(first, list) and first:
        first = first[0]
    return isinstance(node, Iterator) or isinstance(first, int | float | str)
