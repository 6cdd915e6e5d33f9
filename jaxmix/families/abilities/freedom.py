"""Constraints and coordinates: the parameters' shapes, and which of them are free."""

import math
from typing import Any

import jax
from jax import Array

from jaxmix.core.arrays import Tree, as_array, namespace
from jaxmix.families.base import Family
from jaxmix.families.params import Params
from jaxmix.families.wrapper import ability


@ability
def create(family: Family, values: dict[str, Any], k: int, dtype: Any) -> Tree:
    """Parameters from a user's values, with their names and shapes checked."""
    supports = family.supports.as_dict()
    if set(values) != set(supports):
        raise TypeError(f"{family} takes the parameters {list(supports)}, not {list(values)}")
    arrays = {name: as_array(values[name], dtype) for name in supports}
    for name, shape in shapes(family, arrays).items():
        if arrays[name].shape != (k, *shape):
            raise ValueError(f"{name} must have shape {(k, *shape)}, not {arrays[name].shape}")
    return Params(**arrays)


@ability
def shapes(family: Family, arrays: dict[str, Array]) -> dict[str, tuple[int, ...]]:
    """The shape that each of these parameters should have for one component."""
    return dict.fromkeys(arrays, ())


@ability
def validate(family: Family, params: Tree) -> None:
    """Raise `ValueError` if concrete parameters break a constraint beyond their supports."""


@ability
def canonical(family: Family, params: Tree) -> Tree:
    """The form that results take, if several give one distribution. `move` keeps to it."""
    return params


@ability
def tangent(family: Family, params: Tree) -> Tree:
    """For each parameter, an array of zeros with one entry for each degree of freedom."""
    return jax.tree.map(lambda s, value: s.tangent(value), family.supports, params)


@ability
def move(family: Family, params: Tree, delta: Tree) -> Tree:
    """The parameters at local coordinates `delta`, obeying every constraint."""
    return jax.tree.map(lambda s, *at: s.move(*at), family.supports, params, delta)


@ability
def fixed(family: Family, params: Tree) -> Tree:
    """Arrays like `params` of the values they are held at, with NaN where they are free."""
    return jax.tree.map(lambda a: namespace(a).full_like(a, math.nan), params)


@ability
def fixed_weights(family: Family, k: int) -> Array | None:
    """The same (K,) for the weights, or None if all are free."""
    return None
