"""What a pass costs a family, read off its traced kernel.

A censored gamma row costs a thousand times a normal one, and a user's own density could cost
anything. Counting operations, and not timing them, keeps the search repeatable.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import Tree
from jaxmix.families.abilities import tuning
from jaxmix.mixture import Mixture

_PROBE = 256  # rows
_E_STEP = 20  # what a responsibility costs, apart from the density
_UNKNOWN_TRIPS = 20
# In additions. A product's terms are cheaper, and functions that XLA expands into series dearer.
_PRODUCT = 0.25
_PRICES = {
    **dict.fromkeys(["broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "iota"], 0),
    **dict.fromkeys(["div", "sqrt", "rsqrt", "gather"], 3),
    **dict.fromkeys(["exp", "log", "log1p", "expm1", "logistic", "tanh", "erf"], 12),
    **dict.fromkeys(["sin", "cos", "atan2", "pow", "cbrt", "erfc", "lgamma", "digamma"], 60),
}


def row_cost(mixture: Mixture, x: Any) -> float:
    """The additions, or their worth, that a pass spends on one row of `x` for each component."""
    leaves, structure = jax.tree.flatten((mixture.family, mixture.params))
    shapes = tuple(jax.ShapeDtypeStruct(jnp.shape(a), x.dtype) for a in leaves)
    return _row_cost(structure, shapes, jax.ShapeDtypeStruct((*x.shape[1:], _PROBE), x.dtype))


@functools.lru_cache(256)
def _row_cost(structure: Any, shapes: tuple, block: Any) -> float:
    family, params = jax.tree.unflatten(structure, shapes)
    k = family.size or 1

    def sweep(family: Any, params: Tree, x: Array) -> Tree:
        kernel = tuning.kernel(family, params)
        return kernel.statistics(x, kernel.log_prob(x))

    if not family.size:  # one component, so that spare ones change nothing
        params = jax.tree.map(lambda a: a.update(shape=(1, *a.shape[1:])), params)
    return _E_STEP + _count(jax.make_jaxpr(sweep)(family, params, block).jaxpr) / (_PROBE * k)


def _count(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        name, settings = equation.primitive.name, equation.params
        shapes = [getattr(v.aval, "shape", ()) for v in (*equation.invars, *equation.outvars)]
        if inner := [a for a in jax.tree.leaves(settings) if hasattr(a, "eqns")]:
            trips = _UNKNOWN_TRIPS if name == "while" else settings.get("length", 1)
            total += trips * sum(map(_count, inner))
        elif name == "dot_general":
            terms = math.prod(shapes[0][axis] for axis in settings["dimension_numbers"][0][0])
            total += _PRODUCT * terms * math.prod(shapes[-1])
        else:
            total += _PRICES.get(name, 1) * max(map(math.prod, shapes), default=0)
    return total
