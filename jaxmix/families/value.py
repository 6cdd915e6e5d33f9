"""Immutable values that pass through JAX transformations."""

import dataclasses
from typing import Any, ClassVar, dataclass_transform

import jax
import numpy as np

from jaxmix.core.arrays import is_traced


@dataclass_transform(frozen_default=True)
class Value:
    """Subclasses are frozen dataclasses and pytrees, compared by value.

    Fields are static, so equal values share compiled code, except those named in `children`.
    JAX rebuilds an instance without calling `__init__`, so constructors may validate.
    """

    children: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
        static = [name for name in fields if name not in cls.children]

        def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            keyed = [(jax.tree_util.GetAttrKey(n), getattr(self, n)) for n in cls.children]
            return keyed, tuple(getattr(self, name) for name in static)

        def unflatten(fixed: tuple[Any, ...], children: Any) -> Any:
            self = object.__new__(cls)
            self._set(**dict(zip([*static, *cls.children], [*fixed, *children], strict=True)))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def _set(self, **fields: Any) -> None:
        """Set fields from a constructor."""
        vars(self).update(fields)

    def _identity(self) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(self)
        return structure, *(id(a) if is_traced(a) else _content(a) for a in leaves)

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self) if field.repr]  # type: ignore[arg-type]
        fields = (f"{name}={getattr(self, name)!r}" for name in names)
        return f"{type(self).__qualname__}({', '.join(fields)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Value) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())


def _content(leaf: Any) -> tuple[Any, ...]:
    array = np.asarray(leaf, np.float64)
    return array.shape, array.tobytes()
