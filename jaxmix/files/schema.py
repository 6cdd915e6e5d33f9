"""A mixture as a JSON header and a run of raw arrays.

Files outlive releases. So a family is stored as the public call that makes it, never as its pytree,
and a name or an argument that has entered the catalogue must keep its meaning for good.
"""

import inspect
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxmix.core.arrays import Tree
from jaxmix.families import catalogue
from jaxmix.families.base import Family
from jaxmix.families.params import Params
from jaxmix.files.container import FormatError
from jaxmix.mixture import Mixture

FAMILIES = dict(inspect.getmembers(catalogue, inspect.isclass))
_DTYPES = {"float16": "<f2", "float32": "<f4", "float64": "<f8", "int32": "<i4", "int64": "<i8"}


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


def decode(header: Any, payload: bytes, own: list[Family]) -> Mixture:
    """The inverse of `encode`, with NumPy arrays. `own` supplies the user's families in order."""
    try:
        reader = _Reader(payload, own)
        weights, params = reader.array(header["weights"]), reader.params(header["params"])
        if not weights.ndim or not weights.size:
            raise FormatError("it has no components")
        family = reader.family(header["family"], weights.shape[:-1])
        columns, categories = _names(header["columns"]), _names(header["categories"])
        mixture = Mixture(family, weights, params, columns, categories)
        _check_params(mixture)
    except FormatError:
        raise
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise FormatError(f"it does not describe a valid mixture ({error!r})") from error
    return mixture


def own_families(value: Any) -> list[Family]:
    """The parts of a family that are not built in, in the order that a file lists them."""
    if not isinstance(value, Family):
        return []
    if not _built_in(value):
        return [value]
    return [part for argument in _arguments(value)[0] for part in own_families(argument)]


def _built_in(family: Family) -> bool:
    return type(family) in FAMILIES.values()


def _arguments(family: Family) -> tuple[list[Any], dict[str, Any]]:
    """The constructor's arguments, each of which a family keeps as an attribute of that name."""
    args: list[Any] = []
    kwargs: dict[str, Any] = {}
    for name, parameter in inspect.signature(family.__init__).parameters.items():  # type: ignore[misc]
        value = getattr(family, name)
        if parameter.kind == parameter.VAR_KEYWORD:
            kwargs.update(value)
        elif parameter.kind == parameter.KEYWORD_ONLY:  # left out if unset, for earlier releases
            kwargs.update({} if value is None else {name: value})
        else:
            args.extend(value if parameter.kind == parameter.VAR_POSITIONAL else [value])
    return args, kwargs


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
        if array.dtype.name not in _DTYPES:
            raise TypeError(f"cannot save {array.dtype} arrays: use mixture.astype('float32')")
        self.payload += array.astype(_DTYPES[array.dtype.name]).tobytes()
        return {"dtype": array.dtype.name, "shape": list(array.shape), "offset": offset}

    def params(self, params: Tree) -> Any:
        if isinstance(params, tuple):
            return [self.params(part) for part in params]
        return {name: self.array(value) for name, value in params.as_dict().items()}

    def value(self, value: Any) -> Any:
        """A constructor's argument. Floats go in the payload, since JSON has no infinity."""
        if isinstance(value, Family):
            if not _built_in(value):
                return {"own": repr(value)}
            args, kwargs = _arguments(value)
            return {
                "name": type(value).__name__,
                "args": [self.value(argument) for argument in args],
                "kwargs": {name: self.value(argument) for name, argument in kwargs.items()},
            }
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or isinstance(value, int | str):
            return value
        return self.array(value) | ({"batched": True} if id(value) in self.batched else {})


class _Reader:
    """Turns JSON back into values."""

    def __init__(self, payload: bytes, own: list[Family]) -> None:
        self.payload, self.own = payload, own
        self.arrays: dict[int, np.ndarray] = {}
        self.unread = len(payload)

    def array(self, node: dict[str, Any]) -> Any:
        if id(node) not in self.arrays:
            dtype, shape = np.dtype(_DTYPES[node["dtype"]]), node["shape"]
            if not all(isinstance(n, int) and n >= 0 for n in shape):
                raise FormatError(f"it declares an array of shape {shape}")
            size = math.prod(shape)
            self.unread -= size * dtype.itemsize
            if self.unread < 0:
                raise FormatError("it declares arrays that are larger than its contents")
            flat = np.frombuffer(self.payload, dtype, size, node["offset"])
            self.arrays[id(node)] = flat.reshape(shape).astype(node["dtype"])
        return self.arrays[id(node)]

    def params(self, node: Any) -> Tree:
        if isinstance(node, list):
            return tuple(self.params(part) for part in node)
        return Params(**{name: self.array(value) for name, value in node.items()})

    def family(self, node: dict[str, Any], batch: tuple[int, ...]) -> Family:
        """Constructors know nothing of batches, so a batched family is built lane by lane."""
        if not _is_batched(node):
            return self.value(node, (), iter(self.own))
        lanes = [self.value(node, lane, iter(self.own)) for lane in np.ndindex(batch)]
        return jax.tree.map(lambda *a: np.reshape(a, batch + np.shape(a[0])), *lanes)

    def value(self, node: Any, lane: tuple[int, ...], own: Iterator[Family]) -> Any:
        if not isinstance(node, dict):
            return node
        if "dtype" in node:
            return self.array(node)[lane if node.get("batched") else ()].tolist()
        if "own" in node:
            if (family := next(own, None)) is None:
                raise FormatError(
                    f"it uses {node['own']}, which is not built in: pass the mixture's family, as "
                    "in load(path, family=...)"
                )
            return family
        if node["name"] not in FAMILIES:
            raise FormatError(f"this release has no family {node['name']!r}: upgrade jaxmix")
        args = [self.value(argument, lane, own) for argument in node["args"]]
        kwargs = {name: self.value(value, lane, own) for name, value in node["kwargs"].items()}
        return FAMILIES[node["name"]](*args, **kwargs)


def _is_batched(node: Any) -> bool:
    if not isinstance(node, dict):
        return False
    arguments = [*node.get("args", ()), *node.get("kwargs", {}).values()]
    return bool(node.get("batched")) or any(map(_is_batched, arguments))


def _names(node: Any) -> Any:
    """Nested lists of text as tuples."""
    if node is None or isinstance(node, str):
        return node
    return tuple(map(_names, node))


def _check_params(mixture: Mixture) -> None:
    """Check names and shapes. Values are the saver's own: a failed lane of a batch holds NaN."""
    family, (*batch, k) = mixture.family, mixture.weights.shape
    structures = {jax.tree.structure(tree) for tree in (mixture.params, family.supports)}
    if len(structures) > 1:
        raise FormatError(f"its parameters are not those of {family}")
    if family.size not in (None, k):
        raise FormatError(f"it has {k} weights, but {family} has {family.size} components")
    for leaf in jax.tree.leaves(mixture.params):
        lanes, own = list(leaf.shape[: len(batch)]), leaf.shape[len(batch) :]
        if lanes != batch or not own or (family.size is None and own[0] != k):
            raise FormatError(f"a parameter of shape {leaf.shape} does not suit its weights")
