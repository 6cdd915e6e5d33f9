"""Small tools for arrays and pytrees, shared by every layer."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = Any
T = TypeVar("T")

_HOSTED = (np.ndarray, np.generic, int, float)


def x64_enabled() -> bool:
    """Whether 64-bit mode is on in this thread. `with jax.enable_x64` does not reach others."""
    return jax.dtypes.canonicalize_dtype(float) == jnp.float64


def is_traced(*trees: Tree) -> bool:
    """Whether any leaf is a tracer, so that Python cannot branch on its value."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Tree) -> Any:
    """NumPy if every array is on the host, where it compiles nothing, and else `jax.numpy`."""
    for tree in trees:
        if not isinstance(tree, _HOSTED) and not all(
            isinstance(leaf, _HOSTED) for leaf in jax.tree.leaves(tree)
        ):
            return jnp
    return np


def as_array(value: Any, dtype: Any) -> Any:
    """A user's numbers as an array: NumPy's, which compiles nothing, unless they are traced."""
    return jnp.asarray(value, dtype) if is_traced(value) else np.array(value, dtype)


def placed(array: Any) -> Array:
    """A result as a JAX array, if NumPy worked it out."""
    return array if isinstance(array, Array) else jax.device_put(np.asarray(array, order="C"))


def eps(like: Any) -> float:
    """The machine epsilon of an array's float type."""
    return float(jnp.finfo(like.dtype).eps)


def along(values: Any, like: Array) -> Array:
    """Append axes to `values`, so that it broadcasts along the leading axes of `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def ratio(total: Array, count: Array) -> Array:
    """Divide along the leading axes. A total over nothing is zero and stays zero."""
    return total / along(namespace(count).where(count > 0, count, 1), total)


def safe_log(x: Array) -> Array:
    """The logarithm, with a zero derivative where it is -inf."""
    xp = namespace(x)
    return xp.where(x == 0, -np.inf, xp.log(xp.where(x == 0, 1, x)))


def choose(condition: Array, yes: T, no: T) -> T:
    """`where` over two pytrees; `condition` spans their leading axes."""

    def leaf(a: Any, b: Any) -> Any:
        if namespace(condition, a, b) is np:
            return np.where(along(np.asarray(condition), a), a, b)
        return lax.select(lax.broadcast_in_dim(condition, a.shape, range(condition.ndim)), a, b)

    return jax.tree.map(leaf, yes, no)


def as_float_type(tree: T, dtype: Any) -> T:
    """Cast the leaves that hold floats."""
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, tree)


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def zeros_of(fn: Callable[..., T], *args: Tree) -> T:
    """Zeros in the shape of `fn(*args)`, without running it."""
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(fn, *args))


def replace_if(condition: Array, fn: Callable[[], T], otherwise: T) -> T:
    """`fn()` if `condition` holds. Unlike `cond`, `vmap` skips it when no lane needs it."""
    done = jnp.zeros((), bool)
    return lax.while_loop(lambda s: s[0], lambda _: (done, fn()), (condition, otherwise))[1]
