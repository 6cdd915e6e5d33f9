"""Families that change a little of another, and how an optional ability is looked up."""

from collections.abc import Callable
from typing import Any, ClassVar, Concatenate, Generic, ParamSpec, TypeVar

from jaxmix.families.base import Family

P = ParamSpec("P")
T = TypeVar("T")


def _inner(name: str) -> Any:
    return property(lambda self: getattr(self.family, name))


class Wrapper(Family):
    """A family that is `family` in the members below and in each `ability`, unless overridden."""

    family: Family

    children: ClassVar[tuple[str, ...]] = ("family",)
    supports = _inner("supports")
    domain = _inner("domain")
    row_ndim = _inner("row_ndim")
    exact = _inner("exact")
    monotone = _inner("monotone")
    tied = _inner("tied")
    size = _inner("size")
    discrete = _inner("discrete")
    log_prob = _inner("log_prob")
    statistics = _inner("statistics")
    log_tails = _inner("log_tails")
    update = _inner("update")
    sample = _inner("sample")
    moments = _inner("moments")
    from_moments = _inner("from_moments")
    guard = _inner("guard")
    information = _inner("information")


class ability(Generic[P, T]):
    """Make a function of a family the default for the family's own member of that name.

    As `len(a)` calls `a.__len__()`, `embed(family, x)` calls `family.embed(x)` if there is one.
    If not, a wrapper asks the family inside it, and any other family gets `default`.
    """

    def __init__(self, default: Callable[Concatenate[Family, P], T]) -> None:
        self.default, self.__doc__ = default, default.__doc__

    def __call__(self, family: Family, *args: P.args, **kwargs: P.kwargs) -> T:
        if hasattr(type(family), name := self.default.__name__):
            own: Any = getattr(family, name)
            return own(*args, **kwargs) if callable(own) else own
        if isinstance(family, Wrapper):
            return self(family.family, *args, **kwargs)
        return self.default(family, *args, **kwargs)
