"""Spare components, which let nearby K share a compiled program.

A spare component is a copy of the first with weight zero, so it takes no part.
"""

from typing import Any

import jax
import numpy as np

from jaxmix.core.programs import HEAVY, SLIGHT
from jaxmix.families.abilities.starting import n_added
from jaxmix.families.base import Family
from jaxmix.mixture import Mixture, map_estimates


def room_for(family: Family, k: int, work: float, largest: int = 0) -> int:
    """The number of components to compile for.

    Args:
        family: The kind of component.
        k: The number that take part.
        work: What a pass costs for each of them.
        largest: The most that the caller is going to ask for, if it knows.
    """
    if family.size is not None or n_added(family) or not _takes_spares(jax.tree.structure(family)):
        return k
    if k <= largest and work * largest <= SLIGHT:
        return largest
    unit = max(4, 1 << max((k - 1).bit_length() - 3, 0))  # spares add at most a third, from 9 on
    room = -(-k // unit) * unit
    return room if work * room <= HEAVY else k


def with_spares(mixture: Mixture, room: int) -> Mixture:
    """A concrete mixture as NumPy arrays, with spare components up to this number."""
    k = len(mixture.weights)
    mixture = jax.tree.map(np.asarray, mixture)
    if room == k:
        return mixture
    live = np.arange(room) < k
    mixture = map_estimates(lambda a: a[np.arange(room) * live], mixture)
    return mixture.replace(weights=np.where(live, mixture.weights, 0))


def _takes_spares(structure: Any) -> bool:
    """Whether the family is known to ignore them. A user's own update may count components."""
    kind = (structure.node_data() or [object])[0]
    if issubclass(kind, Family) and not kind.__module__.startswith("jaxmix."):
        return False
    if hasattr(kind, "log_weights"):  # a weight of zero would not keep it out
        return False
    if kind is dict and "weights" in structure.node_data()[1]:  # held by `Fixed`
        return False
    return all(_takes_spares(child) for child in structure.children())
