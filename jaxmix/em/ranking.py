"""Which of two runs is the better: the one with more evidence that its components are real.

That is the log-likelihood, less the parts of it that chance or rounding could have given.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import along, namespace, ratio
from jaxmix.em.loop import State
from jaxmix.families.abilities import slicing, starting, updating, widening
from jaxmix.families.abilities.widening import GRID, Floor
from jaxmix.status import Status

# A run in a better class beats any run in a worse one.
WHOLE, EMPTY, FAILED, ABSENT = range(4)

_CHANCE = 4  # of log-likelihood; what a sound component could gain in a spike's place


class Standing(NamedTuple):
    """How a run ranks, or each of several.

    Attributes:
        grade: Its class.
        score: The evidence for it.
        discount: What its log-likelihood has beyond that.
        spike: The rows of its smallest spike, or infinity if it has none.
    """

    grade: Any
    score: Any
    discount: Any
    spike: Any

    def beats(self, other: "Standing") -> Any:
        """Whether this run is the better."""
        higher = (self.grade == other.grade) & (self.score > other.score)
        return (self.grade < other.grade) | higher

    def leader(self) -> Any:
        """The index of the best of several runs."""
        xp = namespace(self)
        score = xp.fmax(self.score, xp.finfo(self.score.dtype).min)
        return xp.where(self.grade == self.grade.min(), score, -xp.inf).argmax().astype(np.int32)


def standing(state: State, floor: Floor | None, d: int) -> Standing:
    """That of a finished run on rows of d cells."""
    mixture, collapsed = state.kept.mixture, state.kept.collapsed
    rows = mixture.weights * state.n_rows
    d = widening.span(mixture.family, slicing.width(mixture.family, mixture.params) or d)
    added = starting.n_added(mixture.family)
    spiked, narrowness = (
        jnp.pad(a, (0, added)) for a in _spikes(state, rows[: len(rows) - added], d)
    )
    empty = collapsed & (rows <= 0.5)
    spiked &= ~empty & (not updating.prunes(mixture.family))
    discount = jnp.where(spiked, rows * narrowness + _CHANCE, 0)
    if floor is not None:
        discount += jnp.where(spiked, 0, rows * _excess_mass(state, floor))
    # A component that has one row of a large sample to itself is small, but not empty.
    grade = jnp.where((empty & (rows < 1e-4)).any(), EMPTY, WHOLE)
    grade = jnp.where(state.status >= int(Status.NOT_FINITE), FAILED, grade).astype(jnp.int32)
    discount = jnp.where(state.active, discount, 0).sum()
    smallest = jnp.where(spiked, rows, jnp.inf).min()
    return Standing(grade, state.log_likelihood - discount, discount, smallest)


def _spikes(state: State, rows: Array, d: int) -> tuple[Array, Array]:
    """The components (K,) that are narrow on a few rows, and what that gains them in each row.

    Each row of one tells far more about some parameter than the other components' rows do: for a
    mean, that is the ratio of the variances. A few rows can line up so by chance.
    """
    weights, active, collapsed = (
        a[: len(rows)] for a in (state.kept.mixture.weights, state.active, state.kept.collapsed)
    )
    weights /= weights.sum()
    few = active & (rows < min(3 * d + 5, d + 30))
    limit = jnp.where(
        rows < min(2 * d, d + 20) + 0.5, math.log(10), jnp.full_like(rows, math.log(100))
    )
    leaves = [a for a in jax.tree.leaves(state.information) if len(a) == len(weights) and a.size]
    if not leaves:  # each component has parameters of its own, so there is nothing to compare
        return few & collapsed, jnp.full_like(rows, 1e3)
    excess = [_excess(ratio(a, weights), weights) for a in leaves]
    spiked = few & ((jnp.concatenate(excess, 1).max(1) > limit) | collapsed)
    # The parameters that have one entry for each column say how narrow it is in each.
    gain = sum(one.sum(1) for one, a in zip(excess, leaves, strict=True) if a.ndim <= 2)
    return spiked, jnp.asarray(gain / 2)


def _excess(information: Array, weights: Array) -> Array:
    """The log of each component's information over the usual, (K, p), where it is above that."""
    each = information.reshape(len(weights), -1)
    known = (each > 0) & (each < jnp.inf) & along(weights > 0, each)
    level = jnp.log(jnp.where(known, each, 1))
    return jnp.where(known, jnp.maximum(level - (weights @ level)[None], 0), 0)


def _excess_mass(state: State, floor: Floor) -> Array:
    """The log of what each component's density (K,) can add up to over the grid, in place of 1.

    By Poisson's summation formula it is 1 + 2 exp(-2π²σ² / h²) in each column, and so 1.09 on the
    floor. Without this, a component on any one value of rounded data would seem real.
    """
    mixture = state.kept.mixture
    width = widening.variances(mixture.family, mixture.params) / floor.step[None] ** 2
    width = jnp.where(floor.step[None] > 0, jnp.fmax(width, GRID), jnp.inf)
    return jnp.log1p(2 * jnp.exp(-2 * math.pi**2 * width)).sum(1).astype(floor.step.dtype)
