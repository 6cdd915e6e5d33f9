"""Which of two runs is the better. The likelihood alone cannot say, since it is unbounded."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import Tree, along, namespace, ratio
from jaxmix.em.loop import State
from jaxmix.status import Status

# A run in a better class beats any run in a worse one, whatever their likelihoods.
SOUND, SPIKED, COLLAPSED, FAILED, ABSENT = range(5)


class Standing(NamedTuple):
    """The class and log-likelihood of a run, or of each of several."""

    grade: Any
    score: Any

    def beats(self, other: "Standing") -> Any:
        """Whether this run is the better."""
        higher = (self.grade == other.grade) & (self.score > other.score)
        return (self.grade < other.grade) | higher

    def leader(self) -> Any:
        """The index of the best of several runs."""
        xp = namespace(self)
        score = xp.maximum(self.score, xp.finfo(self.score.dtype).min)
        return xp.where(self.grade == self.grade.min(), score, -xp.inf).argmax().astype(np.int32)


def standing(state: State, d: int) -> Standing:
    """That of a finished run on rows of d cells."""
    weights = state.kept.mixture.weights
    floored = state.kept.collapsed & (weights * state.n_rows > 0.5)  # an empty one inflates nothing
    information = [
        ratio(a, weights) for a in jax.tree.leaves(state.information) if len(a) == len(weights)
    ]
    grade = jnp.where(_spikes(weights, information, state.n_rows, d).any(), SPIKED, SOUND)
    grade = jnp.where(floored.any(), COLLAPSED, grade)
    grade = jnp.where(state.status >= int(Status.NOT_FINITE), FAILED, grade)
    return Standing(grade.astype(jnp.int32), state.log_likelihood)


def _spikes(weights: Array, information: Tree, n_rows: Array, d: int) -> Array:
    """The components (K,) that owe their likelihood to a few rows that happen to line up.

    Such a component has few rows, and each tells far more about some parameter than the other
    components' rows do: for a mean, that is the ratio of the variances.
    """
    rows = weights * n_rows
    limit = jnp.where(rows < 3 * d + 5, math.log(100), jnp.full_like(rows, jnp.inf))
    limit = jnp.where(rows < 2 * d + 0.5, math.log(10), limit)
    if not information:
        return jnp.zeros(len(weights), bool)
    each = jnp.concatenate([a.reshape(len(weights), -1) for a in information], 1)
    known = (each > 0) & (each < jnp.inf) & along(weights > 0, each)
    level = jnp.log(jnp.where(known, each, 1))
    return jnp.where(known, level - (weights @ level)[None], 0).max(1) > limit
