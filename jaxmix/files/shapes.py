"""Whether a file's arrays and names suit its family.

Only shapes are checked. Values are the saver's own: a failed lane of a batch holds NaN.
"""

from typing import Any

import jax
import numpy as np

from jaxmix.core.arrays import Tree
from jaxmix.families.abilities import freedom, slicing
from jaxmix.families.base import Family
from jaxmix.families.catalogue import (
    Fixed,
    Gated,
    Heterogeneous,
    Independent,
    Truncated,
    WithNoise,
    WithPrior,
)
from jaxmix.families.params import Params
from jaxmix.families.regression import gated, names
from jaxmix.files.calls import built_in
from jaxmix.files.container import FormatError
from jaxmix.supports import positive_definite


def first_lane(array: np.ndarray, batch: tuple[int, ...]) -> np.ndarray:
    """A view of what one mixture of a batch has."""
    if array.shape[: len(batch)] != batch:
        raise FormatError(f"an array of shape {array.shape} does not suit a batch of shape {batch}")
    index: Any = (0,) * len(batch) + (...,)
    return array[index]


def check_params(family: Family, weights: np.ndarray, params: Tree) -> int | None:
    """Check every array against one lane's family, and give the number of columns if known."""
    if len({jax.tree.structure(tree) for tree in (params, family.supports)}) > 1:
        raise FormatError(f"its parameters are not those of {family}")
    lane = jax.tree.map(lambda array: first_lane(array, weights.shape[:-1]), params)
    width = _check(family, lane, weights.shape[-1])
    if width == 0:
        raise FormatError("it has no columns")
    width = 1 if family.row_ndim == 0 else width
    return width and width + sum(names.widths(family, lane))


def check_square(family: Family, values: dict[str, np.ndarray]) -> None:
    """Refuse a fixed matrix that is not square, before it is broadcast against its transpose."""
    supports = family.supports.as_dict() if isinstance(family.supports, Params) else {}
    for name, value in values.items():
        if supports.get(name) == positive_definite and len(set(value.shape[-2:])) > 1:
            raise FormatError(f"the fixed {name} has shape {value.shape}, which is not square")


def checked_names(columns: Any, categories: Any, width: int | None) -> tuple[Any, Any]:
    """The column names and the categories as tuples, with an entry for each column."""
    columns = _texts(columns, "column names")
    if categories is not None:
        if not isinstance(categories, list):
            raise FormatError("its categories are not a list with an entry for each column")
        categories = tuple(_texts(own, "categories") for own in categories)
    for what, entries in (("names", columns), ("categories", categories)):
        if entries and len(entries) != (width := width or len(entries)):
            raise FormatError(f"it has {what} for {len(entries)} columns, but has {width}")
    return columns, categories


def _texts(node: Any, what: str) -> tuple[str, ...] | None:
    if node is None:
        return None
    if not isinstance(node, list) or not all(isinstance(name, str) for name in node):
        raise FormatError(f"its {what} are not a list of text")
    return tuple(node)


def _check(family: Family, params: Tree, k: int) -> int | None:
    """Check the parameters of k components, and give their number of columns if they tell it."""
    if family.size not in (None, k):
        raise FormatError(f"it has {k} weights, but {family} has {family.size} components")
    if isinstance(family, Gated):
        inner, gate = gated.split(params)
        shapes = gate.gate_intercept.shape, gate.gate_coef.shape
        if shapes != ((k,), (k, *shapes[1][-1:])):
            raise FormatError(f"its gate has shapes {shapes}, but needs ({k},) and ({k}, q)")
        return _check(family.family, inner, k)
    if isinstance(family, Heterogeneous):
        parts = zip(family.families, params, strict=True)
        widths = {_check(part, own, part.size or 1) for part, own in parts} - {None}
        if len(widths) > 1:
            raise FormatError(f"its components have different numbers of columns: {widths}")
        return next(iter(widths), None)
    if isinstance(family, Independent):
        return _check_columns(family, params, k)
    if isinstance(family, WithNoise):
        width = _check(family.family, params, k - 1)
        if k < 2 or family.awaits_rows:
            raise FormatError("it has noise, but no box or no other component")
        if width and (family.low.ndim or family.high.ndim):
            family.check_shape((width,))
        return width
    if isinstance(family, Fixed):
        _check_fixed(family, params, k)
    if isinstance(family, Fixed | Truncated | WithPrior):
        return _check(family.family, params, k)
    return _check_plain(family, params, k)


def _check_columns(family: Independent, params: Tree, k: int) -> int:
    if len(family.families) > 1:
        for part, own in zip(family.families, params, strict=True):
            _check(part, own, k)
        return len(family.families)
    shapes = [array.shape for array in jax.tree.leaves(params)]
    if any(len(shape) < 2 or not 0 < shape[1] == shapes[0][1] for shape in shapes):
        raise FormatError(f"{family} needs parameters (K, d, ...) with one d, not {shapes}")
    _check(family.families[0], jax.tree.map(lambda array: array[:, 0], params), k)
    return shapes[0][1]


def _check_fixed(family: Fixed, params: Tree, k: int) -> None:
    for name, value in family.values.items():
        shape = (k,) if name == "weights" else getattr(params, name).shape
        if value.shape != shape[len(shape) - value.ndim :]:
            raise FormatError(f"the fixed {name} has shape {value.shape}, but needs {shape}")


def _check_plain(family: Family, params: Tree, k: int) -> int | None:
    """A family of the user's own need not declare its shapes, nor show its width in them."""
    for array in jax.tree.leaves(params):
        if not array.ndim or (family.size is None and len(array) != k):
            raise FormatError(f"a parameter of shape {array.shape} does not suit its weights")
    if built_in(family) or hasattr(type(family), "shapes"):
        arrays = params.as_dict()
        for name, shape in freedom.shapes(family, arrays).items():
            if arrays[name].shape != (k, *shape):
                raise FormatError(
                    f"{name} has shape {arrays[name].shape}, but {family} needs {(k, *shape)}"
                )
    return slicing.width(family, params) if built_in(family) else None
