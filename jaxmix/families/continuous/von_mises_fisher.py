"""The von Mises-Fisher family, for unit vectors.

It is written with 1 - μᵀx = |x - μ|² / 2, which keeps its digits where μᵀx rounds to 1. The mean of
μᵀx is A(κ) = I(d/2, κ) / I(d/2 - 1, κ).
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core.arrays import Tree, choose, eps, namespace, ratio
from jaxmix.families.abilities.tuning import Kernel, Shortcut
from jaxmix.families.abilities.updating import Update, hold
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.base import Family
from jaxmix.families.params import Params
from jaxmix.numerics import linalg
from jaxmix.numerics.bessel import Bessel, bessel_i
from jaxmix.numerics.special import LOG_2PI, solve_power
from jaxmix.supports import Support, nonnegative

_SLACK = 1e-4  # of a length; rows that were normalised in float32, or printed to 5 digits, pass


@dataclass(frozen=True, repr=False)
class Sphere(Support):
    """Unit vectors. A step in space comes back onto the sphere."""

    ndim = 1

    def __repr__(self) -> str:
        return "a vector of length 1"

    def contains(self, value: Any) -> Any:
        with np.errstate(over="ignore"):
            return abs(namespace(value).einsum("...j,...j", value, value) - 1) < 2 * _SLACK

    def unconstrain(self, value: Array) -> Array:
        return value

    def constrain(self, free: Array) -> Array:
        return _unit(free, -1)

    def tangent(self, value: Array) -> Array:
        return jnp.zeros_like(value[..., 1:])

    def move(self, value: Array, delta: Array) -> Array:
        # The reflection that takes the first axis to ±value takes the others to its tangents.
        normal = value.at[..., 0].add(jnp.where(value[..., 0] < 0, -1, 1))
        step = jnp.concatenate([jnp.zeros_like(value[..., :1]), delta], -1)
        step -= normal * (normal * step).sum(-1, keepdims=True) / abs(normal[..., :1])
        return _unit(value + step, -1)


class VonMisesFisher(Family):
    """Von Mises-Fisher components on unit vectors (n, d), with `mean` (K, d) and `concentration`.

    `mean` is a unit vector, and the density is with respect to the sphere's surface. A row whose
    length is further than 1e-4 from 1 is an error.

    Example:
        >>> family = jm.VonMisesFisher()
        >>> mixture = jm.Mixture.create(family, [1], mean=[[0, 0, 1]], concentration=[1])
        >>> fitted = jm.em_step(mixture, [[0.6, 0.8, 0], [-0.6, 0.8, 0]])
        >>> fitted.params.mean.round(6).tolist(), round(float(fitted.params.concentration[0]), 3)
        ([[0.0, 1.0, 0.0]], 4.998)
    """

    supports = Params(mean=Sphere(), concentration=nonnegative)
    row_ndim = 1
    conditional_update = True

    def log_prob(self, params: Params, x: Array) -> Array:
        """The log of g(x) = κ^ν exp(κ μᵀx) / (2π)^(d/2) I(ν, κ), where ν = d/2 - 1."""
        return _log_peak(params) - params.concentration * _versines(params.mean, x)

    def statistics(self, params: Params, x: Array, resp: Array) -> tuple[Array, Array]:
        """Σ γᵢ (xᵢ - μ) and Σ γᵢ (1 - μᵀxᵢ), about the current mean."""
        gap = _unit(x, 0) - _unit(params.mean, 0)[:, None]
        return gap @ resp, _versines(params.mean, x) @ resp

    def kernel(self, params: Params) -> Kernel:
        peak, kappa = _log_peak(params)[:, None], params.concentration[:, None]
        return Kernel(
            lambda x: peak - kappa * jax.vmap(_versines, (0, None))(params.mean, x),
            lambda x, resp: jax.vmap(self.statistics, (0, None, 0))(params, x, resp),
        )

    def shortcut(self, params: Params, weights: Array) -> Shortcut:
        """Two matrix products, which keep 60% of the digits unless 1 - μᵀx is tiny."""
        mean, kappa, peak = _unit(params.mean, 1), params.concentration, _log_peak(params)

        def finish(sums: Array, count: Array) -> tuple[Tree, Array]:
            after = 1 - ratio(jnp.linalg.norm(sums, axis=1), count)
            wide = jnp.minimum(_bessel(params).gap, after) > eps(mean) ** 0.4
            stats = sums - count[:, None] * mean, count - (sums * mean).sum(1)
            return stats, jnp.all(wide | (weights == 0))

        kernel = Kernel(
            lambda x: peak[:, None] - kappa[:, None] * (1 - mean @ x), lambda x, resp: resp @ x.T
        )
        return Shortcut(kernel, finish, lambda x: _unit(x, 0))

    def update(self, params: Params, stats: Tree, count: Array, held: Tree = None) -> Params:
        """The new μ points along Σ γᵢ xᵢ, and A(κ) = Σ γᵢ μᵀxᵢ / Σ γᵢ."""
        resultant = _unit(params.mean, 1) + ratio(stats[0], count)
        new = hold(held, params, params.replace(mean=_direction(resultant, params.mean)))
        # After a long shift the sum is all rounding; err on the wide side.
        total = jnp.maximum(self.recentre(params, new, stats, count)[1], 4 * eps(count) * stats[1])
        length = (_unit(new.mean, 1) * resultant).sum(1)
        kappa = _concentration(length, ratio(total, count), params.mean.shape[1])
        return choose(count > 0, new.replace(concentration=kappa), params)

    def maximise(
        self,
        params: Params,
        stats: Tree,
        count: Array,
        held: Tree = None,
        floor: Floor | None = None,
    ) -> Update:
        new = hold(held, params, self.update(params, stats, count, held))
        return Update.of(self, *self.guard(new, count), count)

    def guard(self, params: Params, count: Array) -> tuple[Params, Array]:
        """A row's distance from the mean, about √((d - 1) / κ), must span a few floats."""
        kappa, most = params.concentration, (params.mean.shape[1] - 1) / (8 * eps(params.mean)) ** 2
        return params.replace(concentration=jnp.minimum(kappa, most)), kappa >= most

    def measured(self, x: Any) -> Any:
        """None of the cells: normalising takes them off any grid that they were measured on."""
        return namespace(x).broadcast_to(np.asarray(np.nan, x.dtype), x.shape)

    def widen(self, params: Params, floor: Floor) -> tuple[Params, bool]:
        return params, False

    def variances(self, params: Params) -> Array:
        across, along = _spreads(params)
        return across[:, None] + (along - across)[:, None] * params.mean**2

    def recentre(self, params: Params, new: Params, stats: Tree, count: Array) -> Tree:
        (gaps, versines), shift = stats, _unit(new.mean, 1) - _unit(params.mean, 1)
        moved = gaps - count[:, None] * shift
        return moved, versines - (shift * (gaps + moved)).sum(1) / 2

    def information(self, params: Params) -> Params:
        """That on the mean is κ A(κ). That on log κ runs from κ² / d to (d - 1) / 2."""
        kappa, d = params.concentration, params.mean.shape[1]
        turning = jnp.broadcast_to((kappa * (kappa / (kappa + d)))[:, None], params.mean.shape)
        return Params(mean=turning, concentration=1 / (d / kappa**2 + 2 / (d - 1)))

    def sample(self, key: Array, params: Params, labels: Array) -> Array:
        """An angle from the mean, and a uniform direction at right angles to it."""
        mean, (first, second) = _unit(params.mean, 1)[labels], jax.random.split(key)
        below, above = _draw_heights(first, params.concentration[labels], mean.shape[1])
        across = jax.random.normal(second, mean.shape, mean.dtype)
        for _ in range(2):  # once more takes out the rounding of the first
            across = _direction(across - mean * (across * mean).sum(1, keepdims=True), 0 * mean)
        return _unit((1 - below)[:, None] * mean + jnp.sqrt(below * above)[:, None] * across, 1)

    def moments(self, params: Params) -> tuple[Array, Array]:
        """The mean vector A(κ) μ lies inside the sphere."""
        mean, (across, along) = _unit(params.mean, 1), _spreads(params)
        cov = linalg.outer((along - across)[:, None] * mean, mean)
        cov += linalg.from_diagonal(jnp.broadcast_to(across[:, None], mean.shape))
        return (params.concentration * across)[:, None] * mean, cov

    def location(self, params: Params) -> Array:
        return params.mean[:, 0]

    def start(self, x: Array, resp: Array) -> Params:
        """Each part's direction. Its spread borrows a row from the pooled one."""
        count = resp.sum(1)
        mean = _direction(ratio(resp @ x.T, count), self.placeholder(x[:, :1]).T)
        total = lax.map(lambda own: _versines(own[0], x) @ own[1], (mean, resp))
        spread = jnp.minimum((total + total.sum() / count.sum()) / (count + 1), 0.999)
        params = Params(mean=mean, concentration=_concentration(1 - spread, spread, len(x)))
        return self.guard(params, count)[0]

    def contains(self, x: Any) -> Any:
        return self.supports.mean.contains(x.T)

    def well_formed(self, x: Any) -> Any:
        return self.contains(x)

    def requirement(self) -> str:
        return (
            f"{self} takes rows of length 1, so normalise them first, with "
            "x / np.linalg.norm(x, axis=1, keepdims=True)"
        )

    def placeholder(self, x: Array) -> Array:
        return jnp.zeros_like(x).at[0].set(1)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if shape[0] < 2:
            raise ValueError(
                f"{self} takes unit vectors (n, d) of at least 2 columns: for angles use "
                "jm.VonMises"
            )

    def shapes(self, arrays: dict[str, Array]) -> dict[str, tuple[int, ...]]:
        d = arrays["mean"].shape[-1] if arrays["mean"].ndim > 1 else 1
        return {"mean": (d,), "concentration": ()}

    def validate(self, params: Params) -> None:
        self.check_shape(params.mean.shape[1:])


def _unit(vectors: Array, axis: int) -> Array:
    return vectors / jnp.sqrt((vectors * vectors).sum(axis, keepdims=True))


def _direction(vectors: Array, otherwise: Array) -> Array:
    """Vectors (K, d) at length 1, or `otherwise` for those that have no length."""
    size = (vectors * vectors).sum(1, keepdims=True)
    return jnp.where(size > 0, vectors / jnp.sqrt(jnp.where(size > 0, size, 1)), otherwise)


def _versines(mean: Array, x: Array) -> Array:
    """1 - μᵀx for a block."""
    return ((_unit(x, 0) - _unit(mean, 0)[:, None]) ** 2).sum(0) / 2


def _bessel(params: Params) -> Bessel:
    return bessel_i(params.mean.shape[-1] / 2 - 1, params.concentration)


def _log_peak(params: Params) -> Array:
    """The log-density at the mean."""
    return -_bessel(params).log_scaled - params.mean.shape[-1] * LOG_2PI / 2


def _spreads(params: Params) -> tuple[Array, Array]:
    """The variance (K,) across the mean, A(κ) / κ, and along it, A′(κ)."""
    kappa = params.concentration
    value, change = jax.jvp(
        lambda a: _bessel(params.replace(concentration=a)), (kappa,), (jnp.ones_like(kappa),)
    )
    return value.slope, -change.gap


def _concentration(length: Array, spread: Array, d: int) -> Array:
    """Solve A(κ) = R, given both R and 1 - R, from the guess of Banerjee and others (2005)."""
    length, spread = jnp.maximum(length, eps(length)), jnp.maximum(spread, eps(spread) ** 2)

    def odds(kappa: Array) -> Array:
        """A / (1 - A), which runs from κ / d to 2κ / (d - 1)."""
        _, slope, gap = bessel_i(d / 2 - 1, kappa)
        return kappa * slope / gap

    return solve_power(odds, length / spread, length * (d - length**2) / (spread * (1 + length)))


def _draw_heights(key: Array, kappa: Array, d: int) -> tuple[Array, Array]:
    """1 - μᵀx and 1 + μᵀx, by Wood's (1994) rejection from a transformed beta."""
    b = (d - 1) / (2 * kappa + jnp.hypot(2 * kappa, d - 1))

    def attempt(state: Tree) -> Tree:
        key, below, above, waiting = state
        key, first, second = jax.random.split(key, 3)
        g, h = jax.random.gamma(first, (d - 1) / 2, (2, *kappa.shape), kappa.dtype)
        # How far the proposal is below the one that is surest to be kept, over b.
        drop = 2 * (g - h) / ((h + b * g) * (1 + b))
        chance = (d - 1) * jnp.log1p(drop * (1 - b * b) / 4) - kappa * b * drop
        refused = jnp.log(jax.random.uniform(second, kappa.shape, kappa.dtype)) > chance
        new = choose(waiting, (2 * b * g / (h + b * g), 2 * h / (h + b * g)), (below, above))
        return key, *new, waiting & refused

    first = (key, jnp.zeros_like(kappa), jnp.zeros_like(kappa), jnp.ones(kappa.shape, bool))
    return lax.while_loop(lambda state: state[3].any(), attempt, first)[1:3]
