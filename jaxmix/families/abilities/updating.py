"""The M-step around a family's `update`: floors, held values and a prior's term."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import Tree, along
from jaxmix.families.abilities import widening
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.base import Family
from jaxmix.families.wrapper import ability


class Update(NamedTuple):
    """An M-step's parameters, which components (K,) hit a floor, and the rows' information."""

    params: Tree
    collapsed: Array
    information: Tree

    @classmethod
    def of(cls, family: Family, params: Tree, collapsed: Array, count: Array) -> "Update":
        """The update whose information is `count` times the family's for one row."""
        information = jax.tree.map(lambda a: a * along(count, a), family.information(params))
        return cls(params, collapsed, information)


@ability
def maximise(
    family: Family,
    params: Tree,
    stats: Tree,
    count: Array,
    held: Tree = None,
    floor: Floor | None = None,
) -> Update:
    """The guarded M-step. Empty components, and entries marked in `held`, stay as they are."""
    new = family.update(params, stats, count)
    new = jax.tree.map(lambda a, b: jnp.where(along(count > 0, a), a, b), new, params)
    return Update.of(family, *guarded(family, hold(held, params, new), count, floor), count)


def guarded(family: Family, params: Tree, count: Array, floor: Floor | None) -> tuple[Tree, Array]:
    """Parameters above the family's own floor and the data's, and the collapsed components (K,)."""
    params, collapsed = family.guard(params, count)
    params, tied = (params, False) if floor is None else widening.widen(family, params, floor)
    return params, collapsed | tied


@ability
def conditional_update(family: Family) -> bool:
    """Whether `maximise` finds the best free parameters, given those that are held."""
    return len(jax.tree.leaves(family.supports)) <= 1


@ability
def separable(family: Family) -> bool:
    """Whether Q is a term in the weights plus one in the parameters. If not, see `em/coupled`."""
    return True


@ability
def recentre(family: Family, params: Tree, new: Tree, stats: Tree, count: Array) -> Tree:
    """Express statistics gathered under `params` as if gathered under `new`."""
    return stats


@ability
def log_prior(family: Family, params: Tree, weights: Array) -> Array | float:
    """What `maximise` adds to Q, and so the loop to the log-likelihood that it climbs."""
    return 0.0


@ability
def has_prior(family: Family) -> bool:
    """Whether `log_prior` has anything to add."""
    return False


@ability
def check_prior(family: Family, outermost: bool) -> None:
    """Raise `ValueError` if a prior has no mode. Only the outermost has a say in the weights."""


@ability
def pseudo_counts(family: Family, weights: Array, count: Array) -> tuple[Array, Array]:
    """The counts (K,) that `maximise` takes, and those that the new weights follow."""
    return count, count


@ability
def prunes(family: Family) -> bool:
    """Whether the objective itself judges components, so that an empty one is no fault."""
    return False


def hold(held: Tree, old: Tree, new: Tree) -> Tree:
    """`new`, except in the entries that `held` marks."""
    return new if held is None else jax.tree.map(jnp.where, held, old, new)
