"""A header and a payload as a mixture, at a cost that their lengths bound.

Nothing that a header declares is trusted: every size is paid for before anything of that size is
made, and constructors see only arguments of the kinds that the writer gives them.
"""

import math
from typing import Any

import jax
import numpy as np

from jaxmix.core.arrays import Tree
from jaxmix.families.base import Family
from jaxmix.families.catalogue import Fixed, Heterogeneous, Truncated, WithNoise, WithPrior
from jaxmix.families.params import Params
from jaxmix.files import shapes
from jaxmix.files.calls import FAMILIES, arguments
from jaxmix.files.container import DTYPES, FormatError
from jaxmix.mixture import Mixture

MOST_DEPTH = 64
_MOST_AXES = 64  # NumPy's own limit
# A combinator's constructor visits every family inside it. These many visits are allowed.
_FREE_VISITS, _VISITS_PER_FAMILY = 2**18, 32
# Nesting multiplies work: Heterogeneous may ask a part twice, and Truncated's cdf needs its part's
# at four times as many points.
_FAN_OUT = {Heterogeneous: 2, Truncated: 4}
_WITH_ARRAYS = (Fixed, WithNoise, WithPrior)  # as leaves, so that each lane of a batch has its own


def decode(header: Any, payload: bytes, own: list[Family]) -> Mixture:
    """The inverse of `encode`, with NumPy arrays. `own` supplies the user's families in order."""
    try:
        arrays = _Arrays(payload)
        weights, params = arrays.read(header["weights"]), arrays.params(header["params"])
        if not weights.ndim or not weights.size:
            raise FormatError("it has no components")
        families = _Families(arrays, own, weights.shape[:-1])
        with np.errstate(all="ignore"):
            family = families.first_lane(header["family"])[0]
        width = shapes.check_params(family, weights, params)
        names = shapes.checked_names(header["columns"], header["categories"], width)
        return Mixture(families.all_lanes(family), weights, params, *names)
    except FormatError:
        raise
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        cause = f"{type(error).__name__}: {error}"
        raise FormatError(f"it does not describe a valid mixture ({cause})") from error


class _Arrays:
    """Hands out the payload. Arrays that overlap each pay in full."""

    def __init__(self, payload: bytes) -> None:
        self.payload = payload
        self.unread = self.unfilled = len(payload)

    def read(self, node: dict[str, Any]) -> Any:
        dtype, shape, offset = np.dtype(DTYPES[node["dtype"]]), node["shape"], node["offset"]
        if not isinstance(shape, list) or len(shape) > _MOST_AXES or not all(map(_is_size, shape)):
            raise FormatError(f"it declares an array of shape {shape}")
        if not _is_size(offset):
            raise FormatError(f"it declares an array at offset {offset!r}")
        size = math.prod(shape)
        self.unread -= size * dtype.itemsize
        if self.unread < 0:
            raise FormatError("it declares arrays that are larger than its contents")
        flat = np.frombuffer(self.payload, dtype, size, offset)
        return flat.reshape(shape).astype(node["dtype"])

    def argument(self, node: dict[str, Any]) -> np.ndarray:
        """An empty array takes no bytes, but a constructor may still walk along its other axes."""
        array = self.read(node)
        self.unfilled -= 0 if array.size else math.prod(filter(None, array.shape))
        if self.unfilled < 0:
            raise FormatError(f"it declares an empty argument of shape {array.shape}")
        return array

    def params(self, node: Any, depth: int = 0) -> Tree:
        if isinstance(node, list):
            return tuple(self.params(part, _deeper(depth)) for part in node)
        return Params(**{name: self.read(value) for name, value in node.items()})


class _Families:
    """Builds a family once, for a batch's first lane, and then gives it every lane's arrays."""

    def __init__(self, arrays: _Arrays, own: list[Family], batch: tuple[int, ...]) -> None:
        self.arrays, self.own, self.batch = arrays, iter(own), batch
        self.visits_left = _FREE_VISITS
        self.lanes: dict[int, np.ndarray] = {}  # by the id of the first lane's array
        self.has_unbatched = False

    def first_lane(self, node: dict[str, Any], depth: int = 0) -> tuple[Family, int]:
        """The family, and how many visits to its parts it takes to ask it a question."""
        if "own" in node:
            return self._own(node["own"]), 1
        if node["name"] not in FAMILIES:
            raise FormatError(f"this release has no family {node['name']!r}: upgrade jaxmix")
        if not isinstance(node["args"], list):
            raise TypeError("a family's args must be a list")
        kind: Any = FAMILIES[node["name"]]
        depth = _deeper(depth)

        def argument(node: Any) -> Any:
            is_leaf = kind in _WITH_ARRAYS and isinstance(node, dict)
            return self._leaf(node) if is_leaf else self._plain(node, depth)

        parts = [
            self.first_lane(arg, depth) if _is_family(arg) else (argument(arg), 0)
            for arg in node["args"]
        ]
        args = [value for value, _ in parts]
        visits = 1 + _FAN_OUT.get(kind, 1) * sum(n for _, n in parts)
        self.visits_left += _VISITS_PER_FAMILY - visits
        if self.visits_left < 0:
            raise FormatError("its families are nested too deeply")
        kwargs = {name: argument(own) for name, own in node["kwargs"].items()}
        if kind in _WITH_ARRAYS:
            shapes.check_square(args[0], kwargs)
        family = kind(*args, **kwargs)
        if type(family) is not kind:  # as when Truncated moves inside a combinator
            raise FormatError(f"its {node['name']} holds a family that it cannot")
        if kind in _WITH_ARRAYS and self.lanes:  # its constructor made copies
            kept, named = arguments(family)
            pairs = [*zip(args, kept, strict=False), *((kwargs[n], named[n]) for n in named)]
            for given, copy in pairs:
                if id(given) in self.lanes:
                    self.lanes[id(copy)] = self.lanes.pop(id(given)).astype(copy.dtype)
        return family, visits

    def all_lanes(self, family: Family) -> Family:
        """In a batch of families, the user's own arrays are repeated for each lane."""
        if not self.lanes:
            return family
        if self.has_unbatched:
            raise FormatError("only some of its fixed values have the batch's axes")

        def whole(leaf: Any) -> np.ndarray:
            if id(leaf) in self.lanes:
                return self.lanes[id(leaf)]
            return np.broadcast_to(leaf, self.batch + np.shape(leaf))

        return jax.tree.map(whole, family)

    def _own(self, printed: Any) -> Family:
        if (family := next(self.own, None)) is None:
            raise FormatError(
                f"it uses {printed}, which is not built in: pass the mixture's family, as in "
                "load(path, family=...)"
            )
        return family

    def _leaf(self, node: Any) -> np.ndarray:
        """The first lane of an argument that is a leaf of its family."""
        array = self.arrays.argument(node)
        if not node.get("batched"):
            self.has_unbatched = True
            return array
        lane = shapes.first_lane(array, self.batch)
        self.lanes[id(lane)] = array
        return lane

    def _plain(self, node: Any, depth: int) -> Any:
        """An argument that is the same in every lane: a number, text, None or a tuple of them."""
        if node is None or isinstance(node, int | str):
            return node
        if isinstance(node, list):
            return tuple(self._plain(item, _deeper(depth)) for item in node)
        array = self.arrays.argument(node)
        if array.ndim > 1 or node.get("batched"):
            raise FormatError(f"an argument of shape {array.shape} does not suit its family")
        return tuple(array.tolist()) if array.ndim else array.item()


def _is_size(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**63


def _is_family(node: Any) -> bool:
    return isinstance(node, dict) and "dtype" not in node


def _deeper(depth: int) -> int:
    if depth >= MOST_DEPTH:
        raise FormatError(f"it is nested too deeply, over {MOST_DEPTH} levels")
    return depth + 1
