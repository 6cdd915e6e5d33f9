"""Groups of rows that come from one component: g(group) = Πⱼ g(rowⱼ).

A group is one wide row of `slots` slots, each a member's cells and then its frequency, which is
zero in a slot that only pads. So whatever counts, draws or holds out rows does that to groups.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import Tree
from jaxmix.families.abilities import checking, starting, tuning, updating, widening
from jaxmix.families.abilities.checking import substitute
from jaxmix.families.abilities.tuning import Kernel
from jaxmix.families.abilities.updating import Update
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.base import Family
from jaxmix.families.wrapper import Wrapper


class Grouped(Wrapper):
    """A family on blocks of groups. Every member gets its group's responsibilities."""

    slots: int

    allows_nan = False  # one slot may well be missing in every group

    def kernel(self, params: Tree) -> Kernel:
        inner = tuning.kernel(self.family, params)

        def log_prob(x: Array) -> Array:
            rows, frequency = self._filled(x)
            return self._total(inner.log_prob(rows), frequency)

        def statistics(x: Array, resp: Array) -> Tree:
            rows, frequency = self._filled(x)
            resp = jnp.tile(resp, (1, self.slots)) * frequency[None]
            return inner.statistics(rows, resp), resp.sum(1)

        return Kernel(log_prob, statistics)

    def shortcut(self, params: Tree, weights: Array) -> None:
        return None

    def row_keys(self, params: Tree, weights: Any, x: Any) -> None:
        return None

    def maximise(
        self, params: Tree, stats: Tree, count: Array, held: Tree = None, floor: Floor | None = None
    ) -> Update:
        rows = jnp.where(stats[1] > 0, stats[1], count)  # a prior gives an empty component a trace
        return updating.maximise(self.family, params, stats[0], rows, held, floor)

    def recentre(self, params: Tree, new: Tree, stats: Tree, count: Array) -> Tree:
        return updating.recentre(self.family, params, new, *stats), stats[1]

    def embed(self, x: Array) -> Array:
        """The mean of the members' features."""
        rows, frequency = self._filled(x)
        features = starting.embed(self.family, rows)
        seen = jnp.isfinite(features)
        total = self._total(jnp.where(seen, features, 0), frequency)
        return total / self._total(seen.astype(total.dtype), frequency)

    def start(self, x: Array, resp: Array) -> Tree:
        rows, frequency = self._filled(x)
        return starting.start(self.family, rows, jnp.tile(resp, (1, self.slots)) * frequency[None])

    def contains(self, x: Any) -> Any:
        return self._every(checking.contains, x)

    def well_formed(self, x: Any) -> Any:
        return self._every(checking.well_formed, x)

    def placeholder(self, x: Array) -> Array:
        row = checking.placeholder(self.family, x[: len(x) // self.slots - 1])
        return jnp.tile(jnp.concatenate([row, jnp.ones_like(row[:1])]), (self.slots, 1))

    def single_rows(self, x: Any, weight: Any) -> tuple[Family, Any, Any]:
        slots = x.reshape(len(x) * self.slots, -1)
        return self.family, slots[:, :-1], slots[:, -1] * weight.repeat(self.slots)

    def misgiving(self, x: Any) -> None:
        return None

    def footprint(self, d: int) -> int:
        return self.slots * (1 + tuning.footprint(self.family, d // self.slots - 1))

    def span(self, d: int) -> int:
        return -(-widening.span(self.family, d) // self.slots)

    def _members(self, x: Any) -> tuple[Any, Any]:
        """A block of all the slots, (cells, slots × B), and their frequencies."""
        slots = x.reshape(self.slots, -1, x.shape[-1]).swapaxes(0, 1)
        slots = slots.reshape(len(slots), -1)
        return slots[:-1], slots[-1]

    def _filled(self, x: Array) -> tuple[Array, Array]:
        rows, frequency = self._members(x)
        return substitute(self.family, rows, frequency > 0), frequency

    def _total(self, values: Array, frequency: Array) -> Array:
        """The sums (e, B) over each group of values (e, slots × B)."""
        terms = jnp.where(frequency[None] > 0, values, 0)
        # A member with no density must not make the derivative in its frequency infinite.
        terms = jnp.where(jnp.isfinite(terms), terms, 0) * frequency[None] + jnp.where(
            jnp.isfinite(terms), 0, terms
        )
        return terms.reshape(len(values), self.slots, -1).sum(1)

    def _every(self, test: Any, x: Any) -> Any:
        rows, frequency = self._members(x)
        counts = (frequency > 0) & (frequency < math.inf)
        sound = (counts & test(self.family, rows)) | (frequency == 0)
        return sound.reshape(self.slots, -1).all(0)
