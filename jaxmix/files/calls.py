"""A family as the public call that makes it.

Files outlive releases. So a family is never stored as its pytree, and a name or an argument that
has entered the catalogue must keep its meaning for good.
"""

import functools
import inspect
from inspect import Parameter
from typing import Any

from jaxmix.families import catalogue
from jaxmix.families.base import Family

FAMILIES = dict(inspect.getmembers(catalogue, inspect.isclass))

# How many arguments the first release wrote, where it had or may gain defaults for them.
_ALWAYS_WRITTEN = {
    "Binomial": 1,
    "Categorical": 1,
    "Multinomial": 1,
    "MultivariateNormal": 1,
    "Normal": 1,
    "PointMass": 1,
    "Truncated": 3,
    "Uniform": 2,
}


def built_in(family: Family) -> bool:
    """Whether a file can name this family. A subclass is the user's own."""
    return type(family) in FAMILIES.values()


def own_families(value: Any) -> list[Family]:
    """The parts of a family that are not built in, in the order that a file lists them."""
    if not isinstance(value, Family):
        return []
    if not built_in(value):
        return [value]
    return [part for argument in arguments(value)[0] for part in own_families(argument)]


def arguments(family: Family) -> tuple[list[Any], dict[str, Any]]:
    """The constructor's arguments, each of which a family keeps as an attribute of that name.

    Later additions are left out while they are at their defaults, so that a call which an earlier
    release knew makes a file which that release reads.
    """
    kind: type = type(family)
    args: list[Any] = []
    kwargs: dict[str, Any] = {}
    needed = _ALWAYS_WRITTEN.get(kind.__name__, 0)
    for parameter in _parameters(kind):
        value = getattr(family, parameter.name)
        is_default = type(value) is type(parameter.default) and value == parameter.default
        if parameter.kind == Parameter.VAR_KEYWORD:
            kwargs.update(value)
        elif parameter.kind == Parameter.KEYWORD_ONLY:
            kwargs.update({} if is_default else {parameter.name: value})
        else:
            args.extend(value if parameter.kind == Parameter.VAR_POSITIONAL else [value])
            needed = needed if is_default else max(needed, len(args))
    return args[:needed], kwargs


@functools.cache
def _parameters(kind: Any) -> list[Parameter]:
    return list(inspect.signature(kind.__init__).parameters.values())[1:]
