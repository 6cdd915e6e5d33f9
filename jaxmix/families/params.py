"""The container for a family's parameters."""

from typing import Any

import jax


@jax.tree_util.register_pytree_with_keys_class
class Params:
    """An immutable pytree of named arrays, each with a leading axis over the components.

    Example:
        >>> params = jm.Params(mean=jnp.zeros(2), sd=jnp.ones(2))
        >>> params.sd.tolist(), list(params.as_dict())
        ([1.0, 1.0], ['mean', 'sd'])
    """

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"no parameter {name!r}; there are {list(vars(self))}")

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Params is immutable; use params.replace({name}=...)")

    def __repr__(self) -> str:
        return f"Params({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"

    def as_dict(self) -> dict[str, Any]:
        """The fields by name."""
        return dict(vars(self))

    def replace(self, **fields: Any) -> "Params":
        """A copy with some fields changed."""
        for name in fields:
            getattr(self, name)
        return Params(**{**vars(self), **fields})

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[str, ...]]:
        names = tuple(sorted(vars(self)))  # so that the order of keywords is not structure
        return [(jax.tree_util.GetAttrKey(name), vars(self)[name]) for name in names], names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Any) -> "Params":
        return cls(**dict(zip(names, values, strict=True)))
