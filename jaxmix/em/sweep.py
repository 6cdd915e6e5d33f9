"""One pass over the data: the E-step, reduced block by block to a sum of statistics."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxmix.core.arrays import Tree, replace_if, zeros_of
from jaxmix.data.blocks import sweep_blocks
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
_REPAIR_WORK = 2**22  # the same for a repair, which holds both kernels


class Totals(NamedTuple):
    """All that the M-step sees. Totals of different rows add up."""

    log_likelihood: Array
    count: Array  # type: ignore[assignment]  # hides tuple.count
    stats: Tree


def sweep(
    mixture: Mixture,
    blocks: Rows,
    spread: Spread | None = None,
    floor: Floor | None = None,
    used: Array | None = None,
) -> Totals:
    """Add up the totals of the blocks in use, by the family's shortcut wherever it is accurate."""
    family, weights = mixture.family, mixture.weights

    def add(
        kernel: Kernel,
        expand: Callable[[Array], Tree] = lambda x: x,
        shorten: Callable[[Tree], Tree] = lambda stats: stats,
    ) -> Totals:
        def of_block(block: Rows) -> Totals:
            return _block_totals(mixture, kernel, block, expand(block.x))

        own = sweep_blocks(of_block, blocks, used)
        return add_shards(own._replace(stats=shorten(own.stats)), spread)

    def accurate() -> Totals:
        return add(coupled.extended(mixture, tuning.kernel(family, mixture.params)))

    work = len(weights) * blocks.x.size
    shortcut = tuning.shortcut(family, mixture.params, weights) if work >= _SHORTCUT_WORK else None
    if shortcut is None:
        return accurate()
    repair = shortcut.repair

    def attempt() -> tuple[Totals, Any]:
        totals = add(shortcut.kernel, shortcut.expand)
        stats, trusted = shortcut.finish(totals.stats, totals.count)
        doubts = None if trusted is None else ~trusted
        return totals._replace(stats=stats), (
            repair.doubts(stats, totals.count, floor) if repair else doubts
        )

    if shortcut.doomed is None:
        totals, doubts = attempt()
        if doubts is None:
            return totals
        failed = doubts.any()
    else:
        once = jax.jit(attempt)  # so that asking for its shapes does not trace it twice
        totals, doubts = replace_if(~shortcut.doomed, once, zeros_of(once))
        failed = shortcut.doomed | doubts.any()
    if repair and (redo := repair.redo) and work >= _REPAIR_WORK:
        return replace_if(failed, lambda: redo(add, doubts, floor), totals)
    return replace_if(failed, accurate, totals)


def maximise(
    mixture: Mixture, totals: Totals, floor: Floor | None = None
) -> tuple[Mixture, Update]:
    """The M-step: wₖ = Σᵢ γᵢₖ / n, and the family's update."""
    family = mixture.family
    if not updating.separable(family):
        return coupled.maximise(mixture, totals.stats, totals.count, floor)
    count, amounts = updating.pseudo_counts(family, mixture.weights, totals.count)
    update = updating.maximise(family, mixture.params, totals.stats, count, None, floor)
    weights = share_out(amounts, freedom.fixed_weights(family, len(totals.count)))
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
