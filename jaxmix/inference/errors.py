"""Standard errors from the observed information.

The information I is taken in the mixture's chart, where every constraint holds. The delta method
carries it to the natural scale: the variances are the diagonal of J I⁻¹ Jᵀ, for the chart's
Jacobian J.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core import text
from jaxmix.core.arrays import Tree, eps, is_traced, take
from jaxmix.core.devices import follows_its_data
from jaxmix.core.programs import compiled
from jaxmix.data.blocks import bucketed
from jaxmix.data.mesh import Spread
from jaxmix.data.rows import read_for
from jaxmix.data.table import Rows
from jaxmix.distribution.coordinates import chart, flatten, refuse_too_many
from jaxmix.distribution.responses import with_average_weights
from jaxmix.em.implicit import likelihood_curvature
from jaxmix.families import summary
from jaxmix.families.abilities import freedom
from jaxmix.families.base import Family
from jaxmix.mixture import Mixture
from jaxmix.numerics import linalg
from jaxmix.status import warn
from jaxmix.supports import Range, Simplex, Support, probability

_MOST_PARAMETERS = 5000
_MOST_GAIN = 0.01  # of log-likelihood, from a Newton step; that is a seventh of a standard error
_MOST_DRIFT = 0.1  # of a standard error, relatively, over that step
# EM only approaches a bound. With a gain g left, the error of the log-distance to it is 1 / √(2 g).
_BOUNDARY = 20.0

_SOUND, _ON_BOUNDARY, _SINGULAR, _NOT_MAXIMUM = range(4)
_MESSAGES = (
    "the standard errors come from the observed information",
    "a parameter is on its boundary, or belongs to a component of weight zero: its standard error "
    "is NaN, and the others treat it as known. Use jm.bootstrap, or hold it with jm.Fixed",
    "the information is singular, so the data does not determine every parameter and the standard "
    "errors are NaN: use fewer components or a simpler family",
    "the mixture is not at a maximum of this data's likelihood, so the standard errors are NaN: "
    "fit it to the same rows until it converges, with no collapsed or redundant component",
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class PerParameter:
    """Arrays in the shapes of a mixture's `weights` and `params`. It prints as a table."""

    family: Family
    weights: Array
    params: Tree
    columns: tuple[str, ...] | None = field(metadata={"static": True})
    categories: Any = field(default=None, kw_only=True, metadata={"static": True})

    def __repr__(self) -> str:
        if not text.printable(self) or self.weights.ndim != 1:
            return f"{type(self).__name__}(weights={self.weights!r}, params={self.params!r})"
        names = self.columns, self.categories
        return summary.components(self.family, self.weights, self.params, *names)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class StandardErrors(PerParameter):
    """What `standard_errors` found, as a pytree. It prints as a table.

    Attributes:
        weights: The standard errors (K,) of the weights.
        params: Those of the parameters, in their shapes.
        ok: Whether there is one for every parameter.
        message: Why not, and what to do.
    """

    _verdict: Array

    @property
    def ok(self) -> Array:
        return self._verdict == _SOUND

    @property
    def message(self) -> str:
        return _MESSAGES[int(self._verdict)]

    def __repr__(self) -> str:
        single = text.printable(self) and not self._verdict.ndim
        return f"{super().__repr__()}\n{self.message}" if single else super().__repr__()


class _Local(NamedTuple):
    """What the curvature at one point says."""

    errors: Tree  # (weights, params); infinite where the likelihood ignores a parameter
    gain: Array  # that a Newton step promises
    flattest: Array  # the least eigenvalue of the information, scaled to a unit diagonal


@follows_its_data
def standard_errors(
    mixture: Mixture, x: Any, *, sample_weight: Any = None, labels: Any = None
) -> StandardErrors:
    """The standard errors of a fitted mixture, on its parameters' own scale.

    They come from the Hessian of the log-likelihood and any log-prior, by autodiff. Fixed values
    get 0. If the information is singular or the mixture is not at a maximum, the free values get
    NaN; so does a parameter on its boundary. An eager call then warns. It works under `jit` and
    `vmap`, for up to 5,000 parameters.

    Args:
        mixture: A fit's mixture.
        x: The rows that it was fitted to.
        sample_weight: Their frequencies (n,).
        labels: Their known components (n,), if the fit had any.

    Example:
        >>> mixture = jm.Mixture.create(jm.Poisson(), [1], rate=[4])
        >>> round(float(jm.standard_errors(mixture, [2, 3, 5, 6]).params.rate[0]), 6)  # √(4 / 4)
        1.0
    """
    working, data = read_for(mixture, x, sample_weight, labels)
    refuse_too_many(working, _MOST_PARAMETERS, "standard_errors", "use jm.bootstrap")
    (weights, params), verdict = _standard_errors(working, bucketed(data), data.spread)
    result = StandardErrors(
        mixture.family, weights, params, mixture.columns, verdict, categories=mixture.categories
    )
    if not is_traced(verdict) and int(verdict) != _SOUND:
        warn(result.message)
    return result


@compiled("spread")
def _standard_errors(mixture: Mixture, rows: Rows, spread: Spread | None) -> tuple[Tree, Array]:
    """Measure twice, a Newton step apart.

    Beside a ridge of maxima the curvature along it is not zero, but proportional to the distance
    from it. So it gives itself away by changing over the step, and not by its size.
    """
    both = lax.scan(lambda m, _: _measure(m, rows, spread), mixture, length=2)[1]
    here, there = take(both, 0), take(both, 1)
    known = _known(mixture)
    unknown = jax.tree.map(lambda a, b: a & ~b, _on_boundary(mixture, here.errors), known)

    before, after = flatten(here.errors), flatten(there.errors)
    steady = flatten(known) | flatten(unknown) | (abs(after - before) <= _MOST_DRIFT * before)
    vanishing = (unknown[0] & (mixture.weights > 0)).any()
    noise = eps(before) ** (2 / 3)
    verdict = jnp.select(
        [
            ~(here.gain < _MOST_GAIN) | (here.flattest < -(noise**0.25)),
            ~(here.flattest > noise) | ~steady.all() | vanishing,
            flatten(unknown).any(),
        ],
        [_NOT_MAXIMUM, _SINGULAR, _ON_BOUNDARY],
        _SOUND,
    )

    def reported(error: Array, known: Array, unknown: Array) -> Array:
        return jnp.where(known, 0, jnp.where(unknown | (verdict > _ON_BOUNDARY), jnp.nan, error))

    return jax.tree.map(reported, here.errors, known, unknown), verdict


def _measure(mixture: Mixture, rows: Rows, spread: Spread | None) -> tuple[Mixture, _Local]:
    """The mixture a Newton step on, and the errors here."""
    origin, at = chart(mixture)
    if not origin.size:
        zero = jnp.zeros((), mixture.weights.dtype)
        return mixture, _Local(jax.tree.map(jnp.zeros_like, _values(mixture)), zero, zero + 1)
    curvature = likelihood_curvature(mixture, rows, spread)
    size = abs(linalg.diagonal(curvature.information))
    live = ~(size <= _rounding(mixture, rows, len(size)))
    scale = jnp.where(live, lax.rsqrt(size), 0)
    scaled = scale[:, None] * curvature.information * scale[None]
    bends, directions = jnp.linalg.eigh(scaled + linalg.from_diagonal(~live).astype(size.dtype))
    root = (scale[:, None] * directions * lax.rsqrt(jnp.maximum(abs(bends), eps(size)))[None]).T
    slope = root @ curvature.gradient

    push = jax.linearize(lambda d: _values(with_average_weights(at(d), rows, spread)), origin)[1]
    ignored = push(jnp.where(live, 0, jnp.log(2 + jnp.arange(len(live), dtype=size.dtype))))
    errors = jax.tree.map(
        lambda parts, ignored: jnp.where(ignored != 0, jnp.inf, _length(parts)),
        jax.vmap(push)(root),
        ignored,
    )
    return at(slope @ root), _Local(errors, slope @ slope / 2, bends[0])


def _rounding(mixture: Mixture, rows: Rows, n_coordinates: int) -> Array:
    """What rounding leaves of a zero information. It is known for the weights, which come first."""
    weights = mixture.weights
    fewest = jnp.where(weights > 0, weights, 1).min() * rows.weight.sum()
    return jnp.where(jnp.arange(n_coordinates) < len(weights) - 1, 100 * eps(weights) * fewest, 0)


def _length(parts: Array) -> Array:
    """The norm along the first axis, where squares might leave the float type's range."""
    largest = abs(parts).max(0)
    return largest * jnp.linalg.norm(parts / jnp.where(largest > 0, largest, 1)[None], axis=0)


def _values(mixture: Mixture) -> Tree:
    return mixture.weights, mixture.params


def _known(mixture: Mixture) -> Tree:
    """The values that are fixed, and a weight that the others leave no choice for."""
    family, weights = mixture.family, mixture.weights
    fixed = freedom.fixed_weights(family, len(weights))
    free = jnp.ones_like(weights, bool) if fixed is None else jnp.isnan(fixed)
    forced = (weights > 0) & ((free & (weights > 0)).sum() == 1)
    return ~free | forced, jax.tree.map(
        lambda a: ~jnp.isnan(a), freedom.fixed(family, mixture.params)
    )


def _on_boundary(mixture: Mixture, errors: Tree) -> Tree:
    """The values that are at a bound, or so near that the data cannot tell them from it."""

    def near(support: Support, value: Array, error: Array) -> Array:
        support = probability if isinstance(support, Simplex) else support
        if not isinstance(support, Range) or np.isinf(support.reach):
            return jnp.isinf(error)
        room = jnp.minimum(value - support.low, support.high - value)
        return ~(error < _BOUNDARY * room)

    return jax.tree.map(near, (probability, mixture.family.supports), _values(mixture), errors)
