"""EM by hand: the Q function and single steps, on the same code that `fit` runs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import as_float_type, is_traced
from jaxmix.core.devices import follows_its_data
from jaxmix.core.programs import compiled
from jaxmix.data.blocks import add_blocks, map_blocks, to_blocks, without_garbage
from jaxmix.data.convert import to_numbers
from jaxmix.data.mesh import Spread, add_shards, first_true, on_shards
from jaxmix.data.outline import settled
from jaxmix.data.rows import Data, read_for
from jaxmix.data.table import Rows
from jaxmix.distribution.density import block_joint, block_responsibilities
from jaxmix.distribution.evaluate import name_impossible_row
from jaxmix.em import coupled, loop
from jaxmix.em.request import Request
from jaxmix.em.sweep import Totals, maximise
from jaxmix.families.abilities import checking, freedom, updating
from jaxmix.families.abilities.tuning import restricted
from jaxmix.mixture import Mixture, map_estimates


@follows_its_data
def q_function(mixture: Mixture, x: Any, resp: Any, *, sample_weight: Any = None) -> Array:
    """The objective of the M-step: Q = Σᵢ Σₖ γᵢₖ (log wₖ + log gₖ(xᵢ)).

    Args:
        mixture: The weights and parameters at which to evaluate Q.
        x: Rows (n,) or (n, d), or `Intervals`. For incomplete rows gₖ is that of what was seen.
        resp: The responsibilities γ (n, K).
        sample_weight: The rows' frequencies (n,).

    Example:
        >>> mixture = jm.Mixture.create(jm.Poisson(), [1], rate=[2])
        >>> float(jm.q_function(mixture, [0, 0], [[1], [1]]))
        -4.0
    """
    working, data = read_for(mixture, x, sample_weight)
    return _q_function(working, data.rows, _checked(resp, working, data), data.spread)


@follows_its_data
def m_step(mixture: Mixture, x: Any, resp: Any, *, sample_weight: Any = None) -> Mixture:
    """The mixture that maximises `q_function` for these responsibilities (n, K), plus any prior.

    A closed form does not depend on `mixture`, except that an empty component keeps its
    parameters. Where the update only raises Q, it is repeated from `mixture` to its fixed point.

    Example:
        >>> mixture = jm.Mixture.create(jm.Poisson(), [0.5, 0.5], rate=[1, 1])
        >>> jm.m_step(mixture, [1, 3, 8], [[1, 0], [1, 0], [0, 1]]).params.rate.tolist()
        [2.0, 8.0]
    """
    mixture, working, data = _read(mixture, x, sample_weight)
    return _step(mixture, working, data, _checked(resp, working, data))


@follows_its_data
def em_step(mixture: Mixture, x: Any, *, sample_weight: Any = None) -> Mixture:
    """One iteration of plain EM: `m_step` at the mixture's own `responsibilities`.

    Example:
        >>> mixture = jm.Mixture.create(jm.Poisson(), [1], rate=[1])
        >>> jm.em_step(mixture, [2, 4]).params.rate.tolist()
        [3.0]
    """
    return _step(*_read(mixture, x, sample_weight), None)


def _read(mixture: Mixture, x: Any, sample_weight: Any) -> tuple[Mixture, Mixture, Data]:
    """`read_for`, after the mixture with whatever its prior takes from the data."""
    working, data = read_for(mixture, x, sample_weight)
    updating.check_prior(mixture.family, True)
    family, data = settled(mixture.family, data, len(mixture.weights))
    return mixture.replace(family=family), working.replace(family=data.family), data


def _step(mixture: Mixture, working: Mixture, data: Data, resp: Any) -> Mixture:
    new = _m_step(working, data.rows, resp, data.spread)
    if not is_traced(new) and np.isnan(np.asarray(new.weights)).any():
        name_impossible_row(working, data)
    return mixture.replace(weights=new.weights, params=new.params)


def _weighted_blocks(
    mixture: Mixture, rows: Rows, resp: Array, spread: Spread | None
) -> tuple[Array, Array]:
    """Blocks of x, and of responsibilities (K, B) multiplied by the sample weights."""
    resp = jnp.where(rows.weight[:, None] == 0, 0, resp)
    blocks = to_blocks(without_garbage(rows, spread)._replace(labels=resp), mixture)
    return blocks.x, blocks.labels * jnp.where(blocks.weight < 0, jnp.nan, blocks.weight)[:, None]


def _block_q(mixture: Mixture, block: tuple[Array, Array]) -> Array:
    """One block's share of Q, where 0 × log 0 is 0."""
    x, resp = block
    joint = block_joint(mixture, Rows(x, None))
    return (resp * jnp.where((resp == 0) & jnp.isneginf(joint), 0, joint)).sum()


def _checked(resp: Any, mixture: Mixture, data: Data) -> Any:
    resp = to_numbers(resp, "resp").astype(data.rows.x.dtype)
    shape = (len(data.rows.weight if data.groups is None else data.groups), len(mixture.weights))
    if resp.shape != shape:
        raise ValueError(f"resp must have shape {shape}, not {resp.shape}")
    if data.groups is not None:  # a group has those of its first row
        resp = resp[np.unique(data.groups, return_index=True)[1]]
    if not is_traced(resp, data.rows.weight):
        with jax.ensure_compile_time_eval():
            values = resp if data.spread else np.asarray(resp)
            bad = ~((values >= 0) & (values < np.inf)).all(1) & (data.rows.weight > 0)
            if bad.any():
                raise ValueError(f"row {first_true(bad)} of resp must be finite and not negative")
    return resp


@compiled("spread")
def _q_function(mixture: Mixture, rows: Rows, resp: Array, spread: Spread | None) -> Array:
    def local(own: tuple[Rows, Array], mixture: Mixture) -> Array:
        blocks = _weighted_blocks(mixture, own[0], own[1], spread)
        return add_shards(add_blocks(lambda block: _block_q(mixture, block), blocks), spread)

    return on_shards(local, spread, (rows, resp), mixture)


@compiled("spread")
def _m_step(mixture: Mixture, rows: Rows, resp: Array | None, spread: Spread | None) -> Mixture:
    return on_shards(
        lambda own, m: _maximised(m, own[0], own[1], spread), spread, (rows, resp), mixture
    )


def _maximised(mixture: Mixture, rows: Rows, resp: Array | None, spread: Spread | None) -> Mixture:
    """The M-step for `resp`, or for the mixture's own responsibilities."""
    if resp is None:
        clean = without_garbage(rows, spread)
        resp = map_blocks(lambda block: block_responsibilities(mixture, block), clean, mixture)
    blocks = _weighted_blocks(mixture, rows, resp, spread)

    def totals(mixture: Mixture) -> Totals:
        kernel = coupled.extended(mixture, restricted(mixture.family, mixture.params))
        own = add_blocks(
            lambda b: Totals(_block_q(mixture, b), b[1].sum(1), kernel.statistics(*b)), blocks
        )
        return add_shards(own, spread)

    if mixture.family.exact:
        # Statistics are centred on the current parameters; a first step puts those near the answer.
        near = maximise(mixture, totals(mixture))[0]
        new = maximise(near, totals(near))[0]
    else:
        options = as_float_type(Request.of({"tol": 1e-16}).options, resp.dtype)
        n_rows = add_shards(blocks[1].sum(), spread)
        state = loop.run(loop.begin(mixture, mixture.weights > 0, n_rows, options), totals, options)
        new = _nan_unless(jnp.isfinite(state.log_likelihood), state.kept.mixture)
    new = new.replace(params=freedom.canonical(new.family, new.params))
    outside = ~checking.contains(mixture.family, rows.x.T) & (rows.weight != 0)
    return _nan_unless(add_shards(outside.sum(), spread) == 0, new)


def _nan_unless(valid: Array, mixture: Mixture) -> Mixture:
    return map_estimates(lambda a: jnp.where(valid, a, jnp.nan), mixture)
