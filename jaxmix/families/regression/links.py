"""How each response depends on the linear predictor η, and how its other parameters are fitted.

Arrays over the rows are (K, B), but for the responses y and the trials m, which are (1, B).
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import Tree, eps, namespace, ratio
from jaxmix.families.abilities import updating
from jaxmix.families.abilities.updating import Update
from jaxmix.families.continuous.gamma import Gamma
from jaxmix.families.continuous.student_t import StudentT
from jaxmix.families.discrete.bernoulli import Bernoulli
from jaxmix.families.discrete.binomial import Binomial, log_binomial
from jaxmix.families.discrete.negative_binomial import NegativeBinomial
from jaxmix.families.discrete.poisson import Poisson
from jaxmix.families.gaussian.normal import Normal
from jaxmix.families.params import Params
from jaxmix.numerics.special import digamma_gap, log_and_excess, solve_power


class Terms(NamedTuple):
    """Each row's derivatives of Q in η, over the link's `precision`, and the other statistics."""

    curvature: Array
    score: Array
    rest: Tree = ()


class Link:
    """A response family, one of whose parameters gives way to η.

    Attributes:
        replaced: That parameter.
        linear: Whether η is the location itself, so that a Newton step is least squares.
    """

    replaced: ClassVar[str]
    linear: ClassVar[bool] = False

    def __init__(self, family: Any) -> None:
        self.family = family
        self.others = [name for name in family.supports.as_dict() if name != self.replaced]

    def guess(self, y: Any, m: Any) -> Any:
        """A finite η for each row by itself, in NumPy or JAX."""
        raise NotImplementedError

    def mean(self, params: Params, eta: Array, m: Array) -> Array:
        """The mean response."""
        raise NotImplementedError

    def log_prob(self, params: Params, eta: Array, y: Array, m: Array) -> Array:
        """The log-density of the response."""
        raise NotImplementedError

    def terms(self, params: Params, eta: Array, y: Array, m: Array, resp: Array) -> Terms:
        """The derivatives, each weighted by the responsibilities."""
        raise NotImplementedError

    def draw(self, key: Array, params: Params, eta: Array, m: Array) -> Array:
        """One response for each entry of η (B,), with parameters (B,) to match."""
        own = self.own(params, self.mean(params, eta, m))
        return self.family.sample(key, own, jnp.arange(len(eta)))

    def precision(self, params: Params) -> Array:
        """The factor (K,) that `terms` leaves out."""
        return jnp.ones_like(params.intercept)

    def start(self, variance: Array) -> dict[str, Array]:
        """The other parameters, if `guess` has this variance (K,) about η."""
        return {}

    def maximise(
        self, params: Params, rest: Tree, count: Array, held: Tree, gain: Array, size: Array
    ) -> Update:
        """The other parameters, after a step that gained `gain` and left η about `size` large."""
        return Update(Params(), jnp.zeros(count.shape, bool), Params())

    def recentre(self, params: Params, new: Params, rest: Tree, count: Array, gain: Array) -> Tree:
        """The other statistics, as if gathered after such a step."""
        return rest

    def own(self, params: Params, value: Array) -> Params:
        """The response family's parameters, with this value for the replaced one."""
        return Params(**{self.replaced: value}, **{n: getattr(params, n) for n in self.others})

    def _held(self, held: Tree) -> Tree:
        return held and self.own(held, jnp.zeros_like(held.intercept))


class NormalLink(Link):
    """y = η + σ ε. The coefficients are those of weighted least squares."""

    replaced, linear = "mean", True
    scale: ClassVar[str] = "sd"

    def guess(self, y: Any, m: Any) -> Any:
        return y

    def mean(self, params: Params, eta: Array, m: Array) -> Array:
        return eta

    def log_prob(self, params: Params, eta: Array, y: Array, m: Array) -> Array:
        return jax.vmap(self.family.log_prob)(self._of_residuals(params), y - eta)

    def terms(self, params: Params, eta: Array, y: Array, m: Array, resp: Array) -> Terms:
        score = resp * (y - eta)
        return Terms(resp, score, (score * (y - eta)).sum(1))

    def precision(self, params: Params) -> Array:
        return getattr(params, self.scale) ** -2

    def start(self, variance: Array) -> dict[str, Array]:
        own = self.family.from_moments(jnp.zeros_like(variance), variance)
        return {name: getattr(own, name) for name in self.others}

    def maximise(
        self, params: Params, rest: Tree, count: Array, held: Tree, gain: Array, size: Array
    ) -> Update:
        """The family's own update, on the new residuals. `size` sets the float's floor."""
        own, stats = self.own(params, size), self._after(rest, gain)
        return updating.maximise(self.family, own, stats, count, self._held(held))

    def recentre(self, params: Params, new: Params, rest: Tree, count: Array, gain: Array) -> Tree:
        return _less(rest, gain)

    def _after(self, rest: Tree, gain: Array) -> Tree:
        return jnp.zeros_like(gain), _less(rest, gain)

    def _of_residuals(self, params: Params) -> Params:
        return self.own(params, jnp.zeros_like(params.intercept))


class StudentLink(NormalLink):
    """The same, with each row weighted by its expected precision u = (ν + 1) / (ν + δ)."""

    replaced, scale = "loc", "scale"

    def mean(self, params: Params, eta: Array, m: Array) -> Array:
        return jnp.where(params.df[:, None] > 1, eta, jnp.nan)

    def terms(self, params: Params, eta: Array, y: Array, m: Array, resp: Array) -> Terms:
        gap, df = y - eta, params.df[:, None]
        weight = resp * (df + 1) / (df + (gap / params.scale[:, None]) ** 2)
        rest = jax.vmap(self.family.statistics)(self._of_residuals(params), gap, resp)
        return Terms(weight, weight * gap, rest)

    def draw(self, key: Array, params: Params, eta: Array, m: Array) -> Array:
        return self.family.sample(key, self.own(params, eta), jnp.arange(len(eta)))

    def recentre(self, params: Params, new: Params, rest: Tree, count: Array, gain: Array) -> Tree:
        ends = self._of_residuals(params), self._of_residuals(new)
        return self.family.recentre(*ends, self._after(rest, gain), count)

    def _after(self, rest: Tree, gain: Array) -> Tree:
        return rest._replace(normal=super()._after(rest.normal[1], gain))


class PoissonLink(Link):
    """μ = exp η. The score is y - μ, and the curvature μ."""

    replaced = "rate"

    def guess(self, y: Any, m: Any) -> Any:
        return namespace(y).log(y + 0.5)

    def mean(self, params: Params, eta: Array, m: Array) -> Array:
        return jnp.exp(eta)

    def log_prob(self, params: Params, eta: Array, y: Array, m: Array) -> Array:
        """Below the bound on η, the log-mass goes on as the line y η."""
        mass = jax.vmap(self.family.log_prob, (0, None))(self._at(params, eta), y[0])
        return mass + y * jnp.where(eta < 0, eta - _bounded(eta), 0)

    def terms(self, params: Params, eta: Array, y: Array, m: Array, resp: Array) -> Terms:
        mean = jnp.exp(_bounded(eta))
        return Terms(resp * mean, resp * (y - mean))

    def _at(self, params: Params, eta: Array) -> Params:
        return self.own(params, jnp.exp(_bounded(eta)))


class NegativeBinomialLink(PoissonLink):
    """With s = r / (r + μ), the score is s (y - μ), and the curvature s² μ (1 + y / r)."""

    replaced = "mean"

    def terms(self, params: Params, eta: Array, y: Array, m: Array, resp: Array) -> Terms:
        own, r = self._at(params, eta), params.dispersion[:, None]
        share = r / (r + own.mean)
        rest = jax.vmap(self.family.statistics, (0, None, 0))(own, y[0], resp)
        curvature = resp * (share * own.mean) * (share * (1 + y / r))
        return Terms(curvature, resp * share * (y - own.mean), rest)

    def start(self, variance: Array) -> dict[str, Array]:
        return {"dispersion": 1 / jnp.clip(variance, 0.05, 2)}

    def maximise(
        self, params: Params, rest: Tree, count: Array, held: Tree, gain: Array, size: Array
    ) -> Update:
        own = self.own(params, ratio(rest.total, count))
        return self.family.maximise(own, rest, count, self._held(held))

    def recentre(self, params: Params, new: Params, rest: Tree, count: Array, gain: Array) -> Tree:
        return self.family.recentre(params, new, rest, count)


class GammaLink(Link):
    """μ = exp η, and t = y / μ is a gamma with mean 1. The score is a (t - 1), for the shape a.

    The curvature is taken midway between the observed a t and the expected a, which keeps every
    row's own step under 2.
    """

    replaced = "rate"

    def guess(self, y: Any, m: Any) -> Any:
        return namespace(y).log(y)

    def mean(self, params: Params, eta: Array, m: Array) -> Array:
        return jnp.exp(eta)

    def log_prob(self, params: Params, eta: Array, y: Array, m: Array) -> Array:
        at_mean = self.family.log_prob(self.own(params, params.shape), jnp.ones_like(params.shape))
        return at_mean[:, None] - params.shape[:, None] * self._gaps(eta, y)[1] - jnp.log(y)

    def terms(self, params: Params, eta: Array, y: Array, m: Array, resp: Array) -> Terms:
        gap, excess = self._gaps(eta, y)
        return Terms(resp * (1 + gap / 2), resp * gap, (resp * excess).sum(1))

    def draw(self, key: Array, params: Params, eta: Array, m: Array) -> Array:
        own = self.own(params, params.shape * jnp.exp(-eta))
        return self.family.sample(key, own, jnp.arange(len(eta)))

    def precision(self, params: Params) -> Array:
        return params.shape

    def start(self, variance: Array) -> dict[str, Array]:
        return {"shape": 1 / jnp.maximum(variance, eps(variance))}

    def maximise(
        self, params: Params, rest: Tree, count: Array, held: Tree, gain: Array, size: Array
    ) -> Update:
        """The new a solves log a - ψ(a) = Σ γᵢ (tᵢ - 1 - log tᵢ) / Σ γᵢ."""
        least = (4 * eps(size) * (1 + size)) ** 2
        excess = jnp.maximum(ratio(rest, count), least)
        still = (count == 0) | (False if held is None else held.shape)
        shape = jnp.where(still, params.shape, solve_power(digamma_gap, excess, 0.5 / excess))
        return Update(Params(shape=shape), ~still & (excess <= least), Params(shape=count / 2))

    def recentre(self, params: Params, new: Params, rest: Tree, count: Array, gain: Array) -> Tree:
        return jnp.maximum(rest - gain / 2, rest / 4)

    def _gaps(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """Both t - 1 and its excess over log t."""
        log = jnp.log(y) - eta
        log = jnp.where(log > 0, _bounded(log), log)
        gap = jnp.expm1(log)
        return gap, log_and_excess(gap, log)[1]


class BinomialLink(Link):
    """p = 1 / (1 + exp -η). The score is y - m p, and the curvature m p (1 - p)."""

    replaced = "p"

    def guess(self, y: Any, m: Any) -> Any:
        return namespace(y).log((y + 0.5) / (m - y + 0.5))

    def mean(self, params: Params, eta: Array, m: Array) -> Array:
        return m * jax.nn.sigmoid(eta)

    def log_prob(self, params: Params, eta: Array, y: Array, m: Array) -> Array:
        if self.family.trials == 1:
            return jax.nn.log_sigmoid(jnp.where(y > 0, eta, -eta))
        near = _bounded(eta)
        chances = jax.nn.sigmoid(near), jax.nn.sigmoid(-near)
        logs = jax.nn.log_sigmoid(near), jax.nn.log_sigmoid(-near)
        return log_binomial(y, m, chances, logs) + (eta - near) * jnp.where(eta < 0, y, y - m)

    def terms(self, params: Params, eta: Array, y: Array, m: Array, resp: Array) -> Terms:
        p, q = jax.nn.sigmoid(eta), jax.nn.sigmoid(-eta)
        return Terms(resp * m * p * q, resp * (y * q - (m - y) * p))

    def draw(self, key: Array, params: Params, eta: Array, m: Array) -> Array:
        return jax.random.binomial(key, m, jax.nn.sigmoid(eta), dtype=eta.dtype)


LINKS: dict[type, type[Link]] = {
    Normal: NormalLink,
    StudentT: StudentLink,
    Poisson: PoissonLink,
    NegativeBinomial: NegativeBinomialLink,
    Gamma: GammaLink,
    Bernoulli: BinomialLink,
    Binomial: BinomialLink,
}


def _bounded(eta: Array) -> Array:
    """A logarithm whose exponential can still be squared."""
    most = 0.45 * math.log(jnp.finfo(eta.dtype).max)
    return jnp.clip(eta, -most, most)


def _less(scatter: Array, gain: Array) -> Array:
    """After a long step the subtraction is all rounding; err on the wide side."""
    return jnp.maximum(scatter - gain, 4 * eps(gain) * abs(gain))
