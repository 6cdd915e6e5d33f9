"""Derivatives through a fit, by the implicit function theorem.

At an optimum the score s(θ, inputs) is zero. So dθ = -H⁻¹ (∂s/∂inputs) d inputs, where H is the
Hessian of what was maximised. Nothing here depends on how EM got there. With many parameters H is
never formed: conjugate gradients need only its products, each of which is a pass.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core.arrays import Tree
from jaxmix.core.programs import compiled, precise
from jaxmix.data.mesh import Spread
from jaxmix.data.table import Rows
from jaxmix.distribution.coordinates import chart
from jaxmix.distribution.density import add_rows, block_joint, block_log_likelihood, log_total
from jaxmix.distribution.responses import with_average_weights
from jaxmix.em.loop import log_prior
from jaxmix.families.abilities import updating
from jaxmix.families.base import Family
from jaxmix.mixture import Mixture
from jaxmix.numerics import linalg
from jaxmix.numerics.conjugate import conjugate_gradients

T = TypeVar("T")
Solve = Callable[[Array], Array]
Term = Callable[[Mixture], Any]

_STATIONARY = 1e-3  # the most log-likelihood that a Newton step may promise at an optimum
_DIRECTIONS = 16  # columns of a Hessian worked on at once
_MOST_FACTORISED = 256  # parameters
_PROBES = 16


class Curvature(NamedTuple):
    """The first two derivatives of an objective at the origin of a chart."""

    gradient: Array  # (P,)
    information: Array  # (P, P), the negative Hessian

    @property
    def live(self) -> Array:
        """The coordinates (P,) that have any effect."""
        return (self.information != 0).any(1)

    def root(self) -> Array:
        """R with Rᵀ R the inverse information on the live coordinates. NaN unless at a maximum."""
        padded = self.information + linalg.from_diagonal(~self.live).astype(self.gradient.dtype)
        return linalg.whitener(padded) * self.live[None]


def likelihood_curvature(mixture: Mixture, rows: Rows, spread: Spread | None) -> Curvature:
    """The score and observed information in `chart(mixture)`, with those of any prior."""
    gradient, information = _of_objective(_curvature, mixture, rows, spread)
    return Curvature(gradient, linalg.symmetric(information))


def _of_objective(
    measure: Callable[[Term, Mixture], T], mixture: Mixture, rows: Rows, spread: Spread | None
) -> T:
    """A linear measure of what a fit maximises, added up term by term in bounded memory."""

    def of_block(mixture: Mixture, block: Rows) -> T:
        return measure(lambda own: block_log_likelihood(own, block), mixture)

    total = add_rows(of_block, mixture, rows, spread)
    if not updating.has_prior(mixture.family):
        return total
    return jax.tree.map(jnp.add, total, measure(log_prior, mixture))


def _curvature(term: Term, mixture: Mixture) -> Curvature:
    origin, at = chart(mixture)
    score = jax.grad(lambda delta: term(at(delta)))
    gradient, along = jax.linearize(score, origin)
    basis = jnp.eye(len(origin), dtype=origin.dtype)
    if len(origin) <= 4 * _DIRECTIONS:
        return Curvature(gradient, -jax.vmap(along)(basis))
    return Curvature(gradient, -lax.map(along, basis, batch_size=_DIRECTIONS))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_optimum(spread: Spread | None, found: Tree, family: Family, rows: Rows) -> Tree:
    """Give `found`, a fit's (weights, params, log-posterior, collapsed), its derivatives."""
    return found[:3]


@as_optimum.defjvp
@precise
def _differentiate(spread: Spread | None, primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
    optimum = as_optimum(spread, *primals)  # and not `found`, so that higher derivatives are right
    return optimum, _tangents(optimum[:2], primals[0][3], primals[1:], tangents[1:], spread)


@compiled("spread")
def _tangents(
    optimum: Tree, collapsed: Array, inputs: Tree, changes: Tree, spread: Spread | None
) -> Tree:
    mixture = Mixture(inputs[0], *optimum)
    origin = chart(mixture)[0]

    def at(delta: Array, family: Family, rows: Rows) -> Mixture:
        return with_average_weights(chart(mixture.replace(family=family))[1](delta), rows, spread)

    def value_and_score(family: Family, rows: Rows) -> tuple[Array, Array]:
        return _of_objective(_value_and_score, mixture.replace(family=family), rows, spread)

    solver = _factorised if len(origin) <= _MOST_FACTORISED else _iterated
    gradient, solve = solver(mixture, inputs[1], spread)
    is_optimum = (gradient @ solve(gradient) / 2 < _STATIONARY) & ~collapsed.any()
    poison = jnp.where(is_optimum, 1, jnp.nan).astype(origin.dtype)
    d_value, d_score = jax.jvp(value_and_score, inputs, changes)[1]
    d_delta = solve(d_score) * poison
    d_mixture = jax.jvp(at, (origin, *inputs), (d_delta, *changes))[1]
    return d_mixture.weights, d_mixture.params, d_value * poison


def _factorised(mixture: Mixture, rows: Rows, spread: Spread | None) -> tuple[Array, Solve]:
    """The score, and the product with the inverse information."""
    local = likelihood_curvature(mixture, rows, spread)
    root = local.root()
    return local.gradient, lambda vector: root.T @ (root @ vector)


def _iterated(mixture: Mixture, rows: Rows, spread: Spread | None) -> tuple[Array, Solve]:
    """The same, in the memory of a few vectors."""

    def times_information(vector: Array) -> Array:
        def bend(term: Term, mixture: Mixture) -> Array:
            origin, at = chart(mixture)
            score = jax.grad(lambda delta: term(at(delta)))
            return -jax.jvp(score, (origin,), (vector,))[1]

        return _of_objective(bend, mixture, rows, spread)

    gradient = _of_objective(_value_and_score, mixture, rows, spread)[1]
    size = add_rows(_block_size, *lax.stop_gradient((mixture, rows)), spread)
    scale = jnp.where(size > 0, 1 / size, 0)

    def solve(vector: Array) -> Array:
        return lax.custom_linear_solve(
            times_information,
            vector,
            lambda product, b: conjugate_gradients(product, b, scale),
            symmetric=True,
        )

    return gradient, solve


def _block_size(mixture: Mixture, block: Rows) -> Array:
    """About the diagonal of the information: the square of the rows' scores under random signs."""
    origin, at = chart(mixture)
    pull = jax.vjp(lambda delta: log_total(block_joint(at(delta), block)), origin)[1]
    signs = np.random.default_rng(0).choice([-1, 1], (_PROBES, len(block.weight)))
    amounts = signs.astype(origin.dtype) * jnp.sqrt(block.weight)[None]
    return lax.map(lambda own: pull(own)[0] ** 2, amounts).mean(0)


def _value_and_score(term: Term, mixture: Mixture) -> tuple[Array, Array]:
    origin, at = chart(mixture)
    return jax.value_and_grad(lambda delta: term(at(delta)))(origin)
