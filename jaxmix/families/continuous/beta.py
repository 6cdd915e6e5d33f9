"""The beta family.

It is written about the mean m = a / n, where n = a + b, with the divergence
D(m, x) = m log(m / x) + (1 - m) log((1 - m) / (1 - x)). The textbook form subtracts terms of size
n log n, and loses every digit when a component is tight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmix.core.arrays import eps, ratio
from jaxmix.families.abilities.starting import partition_moments
from jaxmix.families.base import Family
from jaxmix.families.continuous.positive_rows import (
    above_zero,
    power_tails,
    shape_from_log_variance,
)
from jaxmix.families.params import Params
from jaxmix.numerics.special import LOG_2PI, digamma_gap, log_and_excess, stirling_error
from jaxmix.numerics.tails import log_beta_tails
from jaxmix.supports import positive, unit_interval

_NEWTON_STEPS = 12  # enough for shapes down to 0.003


class Logs(NamedTuple):
    """A row's terms about the mean m, or their weighted sums, which are the statistics."""

    lower: Array  # log(x / m)
    upper: Array  # log((1 - x) / (1 - m))
    divergence: Array  # D(m, x)


class Beta(Family):
    """Beta components on rows (n,) strictly between 0 and 1, with parameters `a` and `b`.

    Example:
        >>> mixture = jm.Mixture.create(jm.Beta(), [1], a=[2], b=[1])
        >>> np.round(np.exp(jm.log_prob(mixture, [0.25, 0.75])), 6).tolist()
        [0.5, 1.5]
    """

    supports = Params(a=positive, b=positive)
    domain = unit_interval

    def log_prob(self, params: Params, x: Array) -> Array:
        """The log of g(x) = xᵃ⁻¹ (1 - x)ᵇ⁻¹ / B(a, b), which is ∝ exp(-n D(m, x)) / x (1 - x)."""
        a, b, n = params.a, params.b, params.a + params.b
        errors = stirling_error(jnp.stack([a, b, n]))
        constant = (jnp.log(a * (b / n)) - LOG_2PI) / 2 - errors[0] - errors[1] + errors[2]
        return constant - n * _logs(params, x, 1 - x).divergence - jnp.log(x * (1 - x))

    def statistics(self, params: Params, x: Array, resp: Array) -> Logs:
        return Logs(*(resp @ term for term in _logs(params, x, 1 - x)))

    def update(self, params: Params, stats: Logs, count: Array) -> Params:
        """Solve exp(ψ(a) - ψ(n)) = G and exp(ψ(b) - ψ(n)) = H.

        G and H are the weighted geometric means of x and 1 - x. Their ratio decides the mean, and
        the deficit -log(G + H) decides the spread.
        """
        m, rest = _shares(params)
        lower, upper, divergence = (ratio(total, count) for total in stats)
        g, h = m * jnp.exp(lower), rest * jnp.exp(upper)
        bends = [log_and_excess(jnp.expm1(log), log)[1] for log in (lower, upper)]
        # This is 1 - G - H. After a long shift it is all rounding; err on the wide side.
        short = jnp.maximum(divergence - m * bends[0] - rest * bends[1], 4 * eps(m) * divergence)
        short = jnp.maximum(short, eps(m) ** 2 * g)
        deficit = jnp.where(short < 0.5, -jnp.log1p(-jnp.minimum(short, 0.75)), -jnp.log(g + h))
        guess = jnp.stack([0.5 + g / (2 * short), 0.5 + h / (2 * short)])  # exp ψ(a) ≈ a - ½
        a, b = _solve(g / h, deficit, guess)
        return Params(a=a, b=b)

    def guard(self, params: Params, count: Array) -> tuple[Params, Array]:
        """The sd, about m √((1 - m) / a), must span a few floats."""
        most = jnp.maximum(_shares(params)[1], eps(params.a)) * (8 * eps(params.a)) ** -2
        shrink = jnp.minimum(most / params.a, 1)
        return Params(a=params.a * shrink, b=params.b * shrink), params.a >= most

    def recentre(self, params: Params, new: Params, stats: Logs, count: Array) -> Logs:
        moved = _logs(params, *_shares(new))
        lower, upper = stats.lower - count * moved.lower, stats.upper - count * moved.upper
        change = _gap(params, *_shares(new)) * (lower - upper) + count * moved.divergence
        return Logs(lower, upper, stats.divergence - change)

    def information(self, params: Params) -> Params:
        m, rest = _shares(params)
        return Params(a=params.a * rest + 0.5, b=params.b * m + 0.5)

    def log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        a, b = params.a, params.b
        return power_tails(lambda x: log_beta_tails(a, b, x), x, a, b + 1)

    def sample(self, key: Array, params: Params, labels: Array) -> Array:
        draws = jax.random.beta(key, params.a[labels], params.b[labels], dtype=params.a.dtype)
        return jnp.minimum(above_zero(draws), 1 - eps(draws) / 2)

    def moments(self, params: Params) -> tuple[Array, Array]:
        m, rest = _shares(params)
        return m, m * rest / (params.a + params.b + 1)

    def from_moments(self, mean: Array, variance: Array) -> Params:
        m = jnp.where(unit_interval.contains(mean), mean, jnp.clip(mean, 0.05, 0.95))
        n = jnp.maximum(m * (1 - m) / jnp.maximum(variance, (eps(m) * m) ** 2) - 1, 0.1)
        return self.guard(Params(a=n * m, b=n * (1 - m)), jnp.ones_like(m))[0]

    def embed(self, x: Array) -> Array:
        return (jnp.log(x) - jnp.log1p(-x))[None]

    def start(self, x: Array, resp: Array) -> Params:
        """Each part's mean, and the spread ψ'(a) + ψ'(b) ≈ ψ'(ab / n) of its log-odds."""
        m, rest = ratio(resp @ x, resp.sum(1)), ratio(resp @ (1 - x), resp.sum(1))
        spread = partition_moments(self.embed(x)[0], resp)[1]
        shape = shape_from_log_variance(spread + eps(x) ** 2)
        return self.guard(Params(a=shape / rest, b=shape / m), jnp.ones_like(m))[0]


def _shares(params: Params) -> tuple[Array, Array]:
    """The mean m, and 1 - m without the subtraction."""
    return params.a / (params.a + params.b), params.b / (params.a + params.b)


def _gap(params: Params, x: Array, y: Array) -> Array:
    """The difference x - m, given y = 1 - x, measured from the nearer end."""
    m, rest = _shares(params)
    return jnp.where(params.a < params.b, x - m, rest - y)


def _logs(params: Params, x: Array, y: Array) -> Logs:
    (m, rest), gap = _shares(params), _gap(params, x, y)
    lower, below = log_and_excess(gap * (1 / m), jnp.log(x) - jnp.log(m))
    upper, above = log_and_excess(gap * (-1 / rest), jnp.log(y) - jnp.log(rest))
    return Logs(lower, upper, m * below + rest * above)


def _solve(odds: Array, deficit: Array, guess: Array) -> Array:
    """The shapes (2, K) with this G / H and -log(G + H), by Newton's method in their logs."""

    def residuals(pair: Array) -> Array:
        a, b, n = pair[0], pair[1], pair.sum(0)
        of_a, of_b, of_n = digamma_gap(jnp.stack([a, b, n]))
        least = jnp.minimum(of_a, of_b)  # taken out, so that tiny shapes do not underflow
        lost = -(a * jnp.expm1(least - of_a) + b * jnp.expm1(least - of_b)) / n
        own = least - of_n - jnp.log1p(-lost)
        return jnp.stack([jnp.log(a / b / odds) - of_a + of_b, jnp.log(own / deficit)])

    def step(_: Array, pair: Array) -> Array:
        (f, g), along = jax.linearize(residuals, pair)
        (fa, ga), (fb, gb) = jax.vmap(along)(jnp.eye(2, dtype=pair.dtype)[..., None] * pair[None])
        move = jnp.stack([g * fb - f * gb, f * ga - g * fa]) / (fa * gb - fb * ga)[None]
        return pair * jnp.exp(jnp.clip(move, -1, 1))

    return lax.fori_loop(0, _NEWTON_STEPS, step, guess)
