"""Checks of the arguments that many public functions share."""

import contextlib
import operator
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import is_traced


def whole_number(value: Any, name: str, least: int) -> int:
    """Check an option that sets a shape."""
    if is_traced(value):
        raise TypeError(f"{name} sets a shape, so it must be static under jit and vmap")
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return operator.index(value)


def seed_of(key: Any) -> Any:
    """The uint32 words of a PRNG key, on the host unless traced. None stands for a fixed key."""
    if key is None:
        return np.zeros(2, np.uint32)
    if not (getattr(key, "dtype", None) == jnp.uint32 and key.ndim == 1):
        if not _is_typed(key) or key.ndim:
            raise TypeError(f"key must be one PRNG key, such as jax.random.key(0), not {key!r}")
        key = jax.random.key_data(key)
    return key if is_traced(key) else np.asarray(key)


def as_key(key: Any) -> Array:
    """A typed PRNG key."""
    seed = seed_of(key)
    return key if _is_typed(key) else jax.random.wrap_key_data(jax.device_put(seed))


def _is_typed(key: Any) -> bool:
    return isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)


def numpy_generator(key: Any) -> np.random.Generator:
    """NumPy's generator for a key, for draws on the host that should compile nothing."""
    return np.random.default_rng(seed_of(key))


def refuse_traced(name: str, *arguments: Any, instead: str = "") -> None:
    """Raise `TypeError` if an eager function is called under a transformation."""
    if is_traced(arguments):
        other = f", or use {instead}" if instead else ""
        raise TypeError(f"{name} is eager: call it outside jit, vmap and grad{other}")


@contextlib.contextmanager
def naming(part: str) -> Iterator[None]:
    """Say which batch or dataset an error is about."""
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"{part}: {error}") from error
