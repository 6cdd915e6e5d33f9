"""A mixture as a JSON header and a run of raw arrays."""

from typing import Any

import jax
import numpy as np

from jaxmix.core.arrays import Tree
from jaxmix.families.base import Family
from jaxmix.files import calls
from jaxmix.files.container import DTYPES
from jaxmix.mixture import Mixture


def encode(mixture: Mixture) -> tuple[dict[str, Any], bytes]:
    """The header and the payload that describe a mixture."""
    writer = _Writer(mixture)
    header = {
        "family": writer.value(mixture.family),
        "weights": writer.array(mixture.weights),
        "params": writer.params(mixture.params),
        "columns": mixture.columns,
        "categories": mixture.categories,
    }
    return header, bytes(writer.payload)


class _Writer:
    """Turns values into JSON, and gathers their arrays."""

    def __init__(self, mixture: Mixture) -> None:
        self.payload = bytearray()
        # In a batch every leaf has the batch's axes, a family's too.
        batch, leaves = mixture.weights.shape[:-1], jax.tree.leaves(mixture.family)
        batched = batch and all(np.shape(leaf)[: len(batch)] == batch for leaf in leaves)
        self.batched = {id(leaf) for leaf in leaves if batched}

    def array(self, value: Any) -> dict[str, Any]:
        array, offset = np.asarray(value), len(self.payload)
        if array.dtype.name not in DTYPES:
            raise TypeError(f"cannot save {array.dtype} arrays: use mixture.astype('float32')")
        self.payload += array.astype(DTYPES[array.dtype.name]).tobytes()
        return {"dtype": array.dtype.name, "shape": list(array.shape), "offset": offset}

    def params(self, params: Tree) -> Any:
        if isinstance(params, tuple):
            return [self.params(part) for part in params]
        return {name: self.array(value) for name, value in params.as_dict().items()}

    def value(self, value: Any) -> Any:
        """A constructor's argument. Floats go in the payload, since JSON has no infinity."""
        if isinstance(value, Family):
            if not calls.built_in(value):
                return {"own": repr(value)}
            args, kwargs = calls.arguments(value)
            return {
                "name": type(value).__name__,
                "args": [self.value(argument) for argument in args],
                "kwargs": {name: self.value(argument) for name, argument in kwargs.items()},
            }
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or isinstance(value, int | str):
            return value
        if isinstance(value, tuple) and {type(item) for item in value} != {float}:
            return [self.value(item) for item in value]
        return self.array(value) | ({"batched": True} if id(value) in self.batched else {})
