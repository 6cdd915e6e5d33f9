"""The von Mises family, for angles.

It is written with the versine, vers θ = 1 - cos θ = 2 sin²(θ / 2), which keeps its digits where the
cosine of a small angle rounds to 1.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core.arrays import Tree, eps, ratio
from jaxmix.families.abilities.starting import partition_moments
from jaxmix.families.abilities.updating import Update, guarded, hold
from jaxmix.families.abilities.widening import TIED, Floor
from jaxmix.families.base import Family
from jaxmix.families.params import Params
from jaxmix.numerics.special import LOG_2PI, polynomial, solve_power
from jaxmix.supports import Range, nonnegative

# Of κ (1 - I₁(κ) / I₀(κ)), in powers of 1 / κ.
_ASYMPTOTIC_SERIES = (1 / 2, 1 / 8, 1 / 8, 25 / 128, 13 / 32, 1073 / 1024, 103 / 32)


class Angle(Range):
    """Any finite number. A step along the line comes back onto (-π, π]."""

    def constrain(self, free: Array) -> Array:
        return _wrap(free)

    def aligned(self, value: np.ndarray, original: np.ndarray) -> np.ndarray:
        """Within half a turn of the original, so that an interval may cross ±π."""
        return value - 2 * np.pi * np.round((value - original) / (2 * np.pi))


class VonMises(Family):
    """Von Mises components on angles (n,) in radians, with parameters `mean` and `concentration`.

    Rows may be any angle, and a fitted `mean` is in (-π, π]. A circle has no first point, so `cdf`,
    `quantile`, `mean` and `variance` are not defined.

    Example:
        >>> mixture = jm.Mixture.create(jm.VonMises(), [1], mean=[0], concentration=[1])
        >>> fitted = jm.em_step(mixture, np.radians([170, 210]))
        >>> round(float(np.degrees(fitted.params.mean[0])), 6)
        -170.0
    """

    supports = Params(mean=Angle(), concentration=nonnegative)
    conditional_update = True

    def log_prob(self, params: Params, x: Array) -> Array:
        """The log of g(x) = exp(κ cos(x - μ)) / 2π I₀(κ)."""
        constant = jnp.log(lax.bessel_i0e(params.concentration)) + LOG_2PI
        return -params.concentration * _versine(x - params.mean) - constant

    def statistics(self, params: Params, x: Array, resp: Array) -> tuple[Array, Array]:
        """Σ γᵢ sin(xᵢ - μ) and Σ γᵢ vers(xᵢ - μ), about the current mean."""
        return resp @ jnp.sin(x - params.mean), resp @ _versine(x - params.mean)

    def update(self, params: Params, stats: Tree, count: Array, held: Tree = None) -> Params:
        """The new μ points along Σ γᵢ exp(i xᵢ), and I₁(κ) / I₀(κ) = Σ γᵢ cos(xᵢ - μ) / Σ γᵢ."""
        shift = jnp.arctan2(stats[0], jnp.where(count > 0, count - stats[1], 1))
        new = hold(held, params, params.replace(mean=_wrap(params.mean + shift)))
        # After a long shift the sum is all rounding; err on the wide side.
        total = jnp.maximum(self.recentre(params, new, stats, count)[1], 4 * eps(shift) * stats[1])
        spread = jnp.clip(ratio(total, count), eps(shift) ** 2, 1 - eps(shift))
        concentration = solve_power(_odds, (1 - spread) / spread, _rough_concentration(spread))
        return new.replace(concentration=jnp.where(count > 0, concentration, params.concentration))

    def maximise(
        self,
        params: Params,
        stats: Tree,
        count: Array,
        held: Tree = None,
        floor: Floor | None = None,
    ) -> Update:
        new = hold(held, params, self.update(params, stats, count, held))
        return Update.of(self, *guarded(self, new, count, floor), count)

    def guard(self, params: Params, count: Array) -> tuple[Params, Array]:
        """The sd, about 1 / √κ, must span a few floats anywhere on the circle."""
        kappa, most = params.concentration, (4 * math.pi * eps(params.mean)) ** -2
        return params.replace(concentration=jnp.minimum(kappa, most)), kappa >= most

    def widen(self, params: Params, floor: Floor) -> tuple[Params, Array]:
        kappa, most = params.concentration, 1 / floor.variance
        return params.replace(concentration=jnp.minimum(kappa, most)), TIED * kappa > most

    def misgiving(self, x: Any) -> str | None:
        span = np.fmax.reduce(x, None) - np.fmin.reduce(x, None)
        if not span > 3 * math.pi:
            return None
        return (
            f"the angles span {span:.4g}, which is {span / (2 * math.pi):.3g} turns, and VonMises "
            "takes radians: convert degrees with np.radians(x), or reduce radians modulo 2π"
        )

    def recentre(self, params: Params, new: Params, stats: Tree, count: Array) -> Tree:
        (sines, versines), shift = stats, new.mean - params.mean
        cosines, sin, vers = count - versines, jnp.sin(shift), _versine(shift)
        return sines * (1 - vers) - cosines * sin, versines + cosines * vers - sines * sin

    def information(self, params: Params) -> Params:
        kappa = params.concentration
        return Params(mean=kappa * (kappa / (kappa + 1)), concentration=0.5 - 0.5 / (1 + kappa**2))

    def sample(self, key: Array, params: Params, labels: Array) -> Array:
        return _wrap(params.mean[labels] + _draw(key, params.concentration[labels]))

    def location(self, params: Params) -> Array:
        return _wrap(params.mean)

    def from_moments(self, mean: Array, variance: Array) -> Params:
        params = Params(mean=_wrap(mean), concentration=1 / variance)
        return self.guard(params, jnp.ones_like(mean))[0]

    def embed(self, x: Array) -> Array:
        return jnp.stack([jnp.cos(x), jnp.sin(x)])

    def start(self, x: Array, resp: Array) -> Params:
        """Points on the unit circle whose mean has length R have a total variance of 1 - R²."""
        centre, variance = partition_moments(self.embed(x), resp)
        variance = jnp.minimum(variance.sum(1), 0.99)
        concentration = _rough_concentration(variance / (1 + jnp.sqrt(1 - variance)))
        params = Params(mean=jnp.arctan2(centre[:, 1], centre[:, 0]), concentration=concentration)
        return self.guard(params, resp.sum(1))[0]


def _versine(angle: Array) -> Array:
    return 2 * jnp.sin(angle / 2) ** 2


def _wrap(angle: Array) -> Array:
    """The same angle in (-π, π]. One that is there already keeps every bit."""
    wrapped = math.pi - (math.pi - angle) % (2 * math.pi)
    wrapped = jnp.where(wrapped > -math.pi, wrapped, wrapped + 2 * math.pi)
    return jnp.where(abs(angle) < math.pi, angle, wrapped)


def _odds(kappa: Array) -> Array:
    """R / (1 - R) for R = I₁(κ) / I₀(κ). It runs from κ / 2 to 2κ."""
    seam = eps(kappa) ** (-1 / len(_ASYMPTOTIC_SERIES))
    large, t, small = kappa > seam, 1 / jnp.maximum(kappa, 1), jnp.minimum(kappa, 2 * seam)
    i0, i1 = lax.bessel_i0e(small), lax.bessel_i1e(small)
    return jnp.where(large, kappa / polynomial(_ASYMPTOTIC_SERIES, t) - 1, i1 / (i0 - i1))


def _rough_concentration(spread: Array) -> Array:
    """The approximation R (2 - R²) / (1 - R²) of Banerjee and others (2005), from 1 - R."""
    length = 1 - spread
    return length * (2 - length**2) / (spread * (1 + length))


def _draw(key: Array, kappa: Array) -> Array:
    """Angles about zero, by rejection from a wrapped Cauchy (Best and Fisher 1979).

    The proposal's density is ∝ 1 / w, where w = q + κ vers θ. At least 65% are accepted.
    """
    q = (1 + 1 / (jnp.hypot(1, 2 * kappa) + 2 * kappa)) / 2

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, angle, waiting = state
        key, own = jax.random.split(key)
        u, v = jax.random.uniform(own, (2, *kappa.shape), kappa.dtype)
        proposal = 2 * jnp.arctan(jnp.sqrt(q / (q + 2 * kappa)) * jnp.tan(math.pi * (u - 0.5)))
        w = q + kappa * _versine(proposal)
        return key, jnp.where(waiting, proposal, angle), waiting & (v > w * jnp.exp(1 - w))

    first = (key, jnp.zeros_like(kappa), jnp.ones(kappa.shape, bool))
    return lax.while_loop(lambda state: state[2].any(), attempt, first)[1]
