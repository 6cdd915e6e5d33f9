"""What the combinators of several families share."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import Tree
from jaxmix.families.abilities import adapting, checking, freedom, starting, updating
from jaxmix.families.base import Family, check_family
from jaxmix.families.combinators.columns import Separate, Shared
from jaxmix.families.params import Params
from jaxmix.families.wrapper import Wrapper


def of_all(test: Callable[[Family], Any]) -> Any:
    """A property that holds if it does for every one of the families."""
    return property(lambda self: all(map(test, self.families)))


class Composite(Family):
    """A family made of `families`, each of which has an entry in a tuple of parameters."""

    families: tuple[Family, ...]

    children: ClassVar[tuple[str, ...]] = ("families",)
    _shared: ClassVar[Any] = False  # whether one family serves for every entry
    allows_nan = of_all(checking.allows_nan)
    discrete = of_all(lambda family: family.discrete)
    exact = of_all(lambda family: family.exact)
    monotone = of_all(lambda family: family.monotone)

    def __init__(self, *families: Family) -> None:
        if not families:
            raise TypeError(f"{type(self).__name__} needs at least one family")
        for family in families:
            check_family(family)
            if hasattr(family, "log_weights"):
                raise TypeError(f"{family} sets all the weights, so it must be outermost")
            if starting.n_added(family):
                raise TypeError(f"put WithNoise around {type(self).__name__}, and not inside it")
        self._set(families=families)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.families))})"

    def around(self, families: Iterable[Family]) -> Self:
        """The same combinator of other forms of its families, which need no checking."""
        other = copy.copy(self)
        other._set(families=tuple(families))
        return other

    @property
    def spans(self) -> list[slice]:
        """The components that each family has parameters for."""
        return [slice(None)] * len(self.families)

    @property
    def open_ends(self) -> set[float]:
        return set().union(*(checking.open_ends(family) for family in self.families))

    @property
    def awaits_rows(self) -> bool:
        return any(map(adapting.awaits_rows, self.families))

    @property
    def supports(self) -> Tree:  # type: ignore[override]
        supports = tuple(family.supports for family in self.families)
        return supports[0] if self._shared else supports

    @property
    def has_prior(self) -> bool:
        return any(map(updating.has_prior, self.families))

    def check_prior(self, outermost: bool) -> None:
        for family in self.families:
            updating.check_prior(family, False)

    def log_prior(self, params: Tree, weights: Array) -> Any:
        if not self.has_prior:
            return 0.0
        if self._shared:
            own = self._each.map(lambda f, p: jnp.ravel(updating.log_prior(f, p, weights)), params)
            return own.sum()
        parts = zip(self.families, params, self.spans, strict=True)
        return sum(updating.log_prior(f, own, weights[span]) for f, own, span in parts)

    def information(self, params: Tree) -> Tree:
        return self._each.map(lambda family, own: family.information(own), params)

    def tangent(self, params: Tree) -> Tree:
        return self._each.map(freedom.tangent, params)

    def move(self, params: Tree, delta: Tree) -> Tree:
        return self._each.map(freedom.move, params, delta)

    def fixed(self, params: Tree) -> Tree:
        return self._each.map(freedom.fixed, params)

    @property
    def _each(self) -> Shared | Separate:
        return Shared(self.families[0]) if self._shared else Separate(self.families)

    def _keywords(self, values: dict[str, Any]) -> list[dict[str, Any]]:
        """From a user's `params=[...]`, the keywords that each family is created from."""
        given = values["params"] if set(values) == {"params"} else None
        if not isinstance(given, list | tuple) or len(given) != len(self.families):
            raise TypeError(f"{self} takes params=[...], with one dict for each of its families")
        return list(map(_as_keywords, given))


def composite_in(family: Any) -> Composite:
    """The composite behind a tuple of parameters, without the wrappers around it."""
    return composite_in(family.family) if isinstance(family, Wrapper) else family


def owners(family: Family, params: Tree, components: range) -> list[range]:
    """For each array of `params`, the components that lie along its leading axis."""
    components = components[: len(components) - starting.n_added(family)]
    if not isinstance(params, tuple):
        return [components] * len(jax.tree.leaves(params))
    composite = composite_in(family)
    parts = zip(composite.families, params, composite.spans, strict=False)
    inside = [own for part, entry, span in parts for own in owners(part, entry, components[span])]
    # Any further entry belongs to a wrapper, and so to every component.
    return inside + [components] * len(jax.tree.leaves(params[len(composite.families) :]))


def _as_keywords(given: Any) -> dict[str, Any]:
    if isinstance(given, list | tuple):
        return {"params": given}
    if not isinstance(given, dict | Params):
        raise TypeError(f"params must hold one dict for each family, not {type(given).__name__}")
    return given if isinstance(given, dict) else given.as_dict()
