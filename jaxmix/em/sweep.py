"""One pass over the data: the E-step, reduced block by block to a sum of statistics."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from jaxmix.core.arrays import Tree, replace_if
from jaxmix.data.blocks import add_blocks
from jaxmix.data.mesh import Spread, add_shards
from jaxmix.data.table import Rows
from jaxmix.distribution.coordinates import share_out
from jaxmix.distribution.density import log_joint
from jaxmix.em import coupled
from jaxmix.families.abilities import freedom, tuning, updating
from jaxmix.families.abilities.tuning import Kernel
from jaxmix.families.abilities.updating import Update
from jaxmix.families.abilities.widening import Floor
from jaxmix.mixture import Mixture
from jaxmix.numerics.vector_math import exp_of_nonpositive, log_of_at_least_one

_SHORTCUT_WORK = 2**15  # K × cells; on less, a second kernel costs more to compile than it saves


class Totals(NamedTuple):
    """All that the M-step sees. Totals of different rows add up."""

    log_likelihood: Array
    count: Array  # type: ignore[assignment]  # hides tuple.count
    stats: Tree


def sweep(mixture: Mixture, blocks: Rows, spread: Spread | None = None) -> Totals:
    """Add up every block's totals, by the family's shortcut wherever that is accurate."""
    family, weights = mixture.family, mixture.weights

    def add(kernel: Kernel, expand: Callable[[Array], Tree] = lambda x: x) -> Totals:
        def of_block(block: Rows) -> Totals:
            return _block_totals(mixture, kernel, block, expand(block.x))

        return add_shards(add_blocks(of_block, blocks), spread)

    large = len(weights) * blocks.x.size >= _SHORTCUT_WORK
    shortcut = tuning.shortcut(family, mixture.params, weights) if large else None
    if shortcut is None:
        return add(coupled.extended(mixture, tuning.kernel(family, mixture.params)))
    totals = add(shortcut.kernel, shortcut.expand)
    stats, trusted = shortcut.finish(totals.stats, totals.count)
    totals = totals._replace(stats=stats)
    if trusted is None:
        return totals
    return replace_if(~trusted, lambda: add(tuning.kernel(family, mixture.params)), totals)


def maximise(
    mixture: Mixture, totals: Totals, floor: Floor | None = None
) -> tuple[Mixture, Update]:
    """The M-step: wₖ = Σᵢ γᵢₖ / n, and the family's update."""
    family = mixture.family
    if not updating.separable(family):
        return coupled.maximise(mixture, totals.stats, totals.count, floor)
    update = updating.maximise(family, mixture.params, totals.stats, totals.count, None, floor)
    weights = share_out(totals.count, freedom.fixed_weights(family, len(totals.count)))
    return mixture.replace(weights=weights, params=update.params), update


def _block_totals(mixture: Mixture, kernel: Kernel, block: Rows, x: Tree) -> Totals:
    joint = log_joint(mixture, kernel.log_prob(x), block)
    peak = jax.lax.stop_gradient(joint.max(0))
    odds = exp_of_nonpositive(joint - peak[None])
    total = odds.sum(0)
    share = block.weight / total
    # A sum is added up as a tree, where a dot product would drift.
    score = (block.weight * (peak + log_of_at_least_one(total))).sum()
    return Totals(score, odds @ share, kernel.statistics(x, odds * share[None]))
