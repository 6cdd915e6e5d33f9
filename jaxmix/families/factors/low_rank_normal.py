"""The low-rank normal family: mixtures of factor analysers, and of probabilistic PCA."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core.arguments import whole_number
from jaxmix.core.arrays import Tree, choose, eps, ratio
from jaxmix.families import floors
from jaxmix.families.abilities.tuning import Kernel, Shortcut
from jaxmix.families.abilities.updating import Update, hold
from jaxmix.families.abilities.widening import TIED, Floor
from jaxmix.families.base import Columns, Family
from jaxmix.families.factors import kernels, rotation, starts
from jaxmix.families.factors.kernels import Posterior, Sums
from jaxmix.families.factors.sketch import sketch
from jaxmix.families.factors.update import hastened, regressed
from jaxmix.families.gaussian.covariance import Structure
from jaxmix.families.gaussian.multivariate_normal import MultivariateNormal
from jaxmix.families.params import Params
from jaxmix.numerics import linalg
from jaxmix.supports import Range, positive, real

_NOISES = {"diag": Structure("VVI"), "spherical": Structure("VII")}
_SMALL_SHARE = 0.02  # of noise; below it, a variance that is heading for zero is taken to get there
_STALLED = 8  # times the float's limit; so near it, rounding hides which way a variance is heading


@dataclass(frozen=True, repr=False)
class Loadings(Range):
    """Matrices of finite numbers. `Fixed` holds one whole, or not at all."""

    ndim = 2

    def __repr__(self) -> str:
        return "a matrix of finite numbers"

    def contains(self, value: Any) -> Any:
        return super().contains(value).all((-2, -1))

    def aligned(self, value: np.ndarray, original: np.ndarray) -> np.ndarray:
        """A column's sign means nothing."""
        return np.where((value * original).sum(-2, keepdims=True) < 0, -value, value)


class LowRankNormal(Family):
    """Normal components on rows (n, d), with covariance `loadings @ loadings.T + diag(noise)`.

    The parameters are `mean` (K, d), `loadings` (K, d, rank) and the variances `noise` (K, d). A
    row costs d × rank, and neither a fit nor a score forms a d × d matrix. Fitted loadings have
    orthogonal columns, longest first. A component is flagged as collapsed if a noise variance
    reaches zero.

    Args:
        rank: The number of factors, below d.
        noise: `"diag"` for a variance in each column (factor analysis), or `"spherical"` for one
            in each component, repeated along d (probabilistic PCA).

    Example:
        >>> x = np.concatenate([np.diag([6.0, 3, 3]), -np.diag([6.0, 3, 3])])  # variances 12, 3, 3
        >>> x += np.random.default_rng(0).normal(0, 1e-4, x.shape)
        >>> params = jm.fit(jm.LowRankNormal(1, "spherical"), x, 1).mixture.params
        >>> round(float(params.loadings[0, 0, 0]), 2), round(float(params.noise[0, 0]), 2)
        (3.0, 3.0)
    """

    rank: int
    noise: str = "diag"

    supports = Params(mean=real, loadings=Loadings(), noise=positive)
    row_ndim = 1
    exact = False
    monotone = False  # `hastened` could overshoot
    conditional_update = True

    def __post_init__(self) -> None:
        self._set(rank=whole_number(self.rank, "rank", 1))
        if not isinstance(self.noise, str) or self.noise not in _NOISES:
            raise ValueError(f"noise must be 'diag' or 'spherical', not {self.noise!r}")

    @property
    def spherical(self) -> bool:
        """Whether the columns share one noise variance."""
        return self.noise == "spherical"

    def log_prob(self, params: Params, x: Array) -> Array:
        """The log of the normal density with Σ = L Lᵀ + Ψ."""
        return Posterior.of(params).log_prob(x)

    def statistics(self, params: Params, x: Array, resp: Array) -> Sums:
        """The expected moments of the factors z and the noise ε, in x = μ + L z + ε."""
        return Posterior.of(params).statistics(x, resp)

    def kernel(self, params: Params) -> Kernel:
        if (rank := params.loadings.shape[-1]) != self.rank:
            raise ValueError(f"the loadings have rank {rank}, which does not suit {self}")
        return kernels.centred(params)

    def shortcut(self, params: Params, weights: Array) -> Shortcut:
        return kernels.expanded(params, weights)

    def maximise(
        self,
        params: Params,
        stats: Sums,
        count: Array,
        held: Tree = None,
        floor: Floor | None = None,
    ) -> Update:
        """Regress each column on the factors. The new ψ is what that leaves, above its floors."""
        means = jax.tree.map(lambda a: ratio(a, count), stats)
        means = choose(count > 0, means, _exact_moments(params))
        new = jax.vmap(regressed)(params, means, held)
        free = jnp.ones_like(params.noise, bool) if held is None else ~held.noise
        share = self._pooled(jax.vmap(Posterior.of)(params).share, free)
        old, plain = params.noise, self._pooled(new.noise, free)
        wanted = hastened(old, plain, share)

        # The residuals are differences, which keep few digits of a smaller noise than this.
        variance = self._pooled(self.variances(new), free)
        limit = eps(old) ** 0.75 * variance
        noise, collapsed = floors.lift(
            _NOISES[self.noise], new.mean, jnp.maximum(wanted, limit), count, floor
        )
        # If ψ alone could move, this is where the likelihood would be highest.
        best = old + (plain - old) / share**2
        stopped = ((noise > 1.0001 * wanted) & (variance > 2 * noise)) | (share < _SMALL_SHARE)
        zero = (stopped & (best < TIED * noise)) | (noise < _STALLED * limit)
        collapsed = (collapsed & free.any(1)) | (zero & free).any(1)
        new = hold(held, params, choose(count > 0, new.replace(noise=noise), params))
        return Update.of(self, new, collapsed, count)

    def widen(self, params: Params, floor: Floor) -> tuple[Params, bool]:
        count = jnp.ones_like(params.noise[:, 0])
        noise = params.noise - (0 if self.spherical else floor.extra[None])  # `lift` adds it
        noise = floors.lift(_NOISES[self.noise], params.mean, jnp.maximum(noise, 0), count, floor)[
            0
        ]
        return params.replace(noise=noise), False

    def diagnosis(self, params: Params, component: int, columns: Any) -> str | None:
        noise = np.asarray(params.noise)[component]
        explained = (np.asarray(params.loadings)[component] ** 2).sum(1)
        j = int((explained / noise).argmax())
        if not explained[j] > noise[j]:
            return None
        if self.spherical:
            return "its factors leave no noise: lower the rank, or use fewer components"
        return (
            f"its noise variance in column {columns[j] if columns else j!r} has reached zero (a "
            "Heywood case): lower the rank, drop a column that follows from others, add rows, or "
            "use noise='spherical'"
        )

    def span(self, d: int) -> int:
        return self.rank + 1

    def variances(self, params: Params) -> Array:
        return params.noise + (params.loadings**2).sum(2)

    def idle_parameters(self, params: Params, k: Any, flat: Any) -> Any:
        return k * flat.sum() * (1 + self.rank + (not self.spherical))

    def recentre(self, params: Params, new: Params, stats: Sums, count: Array) -> Sums:
        """An M-step's parameters fit the statistics that they came from exactly."""
        moments = _exact_moments(new)
        return jax.vmap(lambda own, n: jax.tree.map(lambda a: a * n, own))(moments, count)

    def information(self, params: Params) -> Params:
        share = jax.vmap(Posterior.of)(params).share
        precision = share / params.noise
        loadings = jnp.broadcast_to(precision[..., None], params.loadings.shape)
        return Params(mean=precision, loadings=loadings, noise=share / 2)

    def sample(self, key: Array, params: Params, labels: Array) -> Array:
        (k, d, rank), dtype = params.loadings.shape, params.mean.dtype
        noise, z = jnp.split(jax.random.normal(key, (len(labels), d + rank), dtype), [d], 1)
        x = params.mean[labels] + jnp.sqrt(params.noise)[labels] * noise
        return lax.fori_loop(
            0, k, lambda j, x: choose(labels == j, x + z @ params.loadings[j].T, x), x
        )

    def moments(self, params: Params) -> tuple[Array, Array]:
        cov = params.loadings @ params.loadings.mT + linalg.from_diagonal(params.noise)
        return params.mean, cov

    def location(self, params: Params) -> Array:
        return params.mean[:, 0]

    def embed(self, x: Array) -> Array:
        return sketch(x)

    def start(self, x: Array, resp: Array) -> Params:
        return starts.from_partition(x, resp, self.rank, self.spherical)

    def from_moments(self, mean: Array, variance: Array) -> Params:
        return starts.from_moments(mean, variance, self.rank, self.spherical)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if shape[0] <= self.rank:
            raise ValueError(
                f"{self} needs more columns than its rank, but has {shape[0]}: lower the rank, or "
                "use jm.MultivariateNormal"
            )

    def shapes(self, arrays: dict[str, Array]) -> dict[str, tuple[int, ...]]:
        d = arrays["mean"].shape[-1] if arrays["mean"].ndim > 1 else 1
        return {"mean": (d,), "loadings": (d, self.rank), "noise": (d,)}

    def validate(self, params: Params) -> None:
        self.check_shape(params.mean.shape[1:])
        noise = np.asarray(params.noise)
        if self.spherical and not np.allclose(noise, noise[:, :1], rtol=1e-5, atol=0):
            raise ValueError(f"noise must be the same in every column for {self}")

    def canonical(self, params: Params) -> Params:
        return params.replace(loadings=jax.vmap(rotation.principal)(params.loadings))

    def tangent(self, params: Params) -> Params:
        zeros, (k, d) = jnp.zeros_like(params.mean), params.mean.shape
        loadings = jnp.zeros((k, rotation.degrees_of_freedom(d, self.rank)), zeros.dtype)
        return Params(
            mean=zeros, loadings=loadings, noise=zeros[:, :1] if self.spherical else zeros
        )

    def move(self, params: Params, delta: Params) -> Params:
        return Params(
            mean=params.mean + delta.mean,
            loadings=jax.vmap(rotation.moved)(params.loadings, params.noise, delta.loadings),
            noise=params.noise * jnp.exp(delta.noise),
        )

    def marginal(self, params: Params, columns: Columns) -> tuple[Family, Params]:
        return self._narrowed(_on_columns(params, columns))

    def conditional(self, params: Params, columns: Columns, values: Array) -> tuple[Family, Params]:
        """The known columns give the factors a mean m and a covariance C."""
        others = tuple(sorted(set(range(params.mean.shape[1])) - set(columns)))

        def given(known: Params, rest: Params) -> Params:
            posterior = Posterior.of(known)
            mean = rest.mean + rest.loadings @ posterior.split(values[:, None])[0][:, 0]
            return rest.replace(mean=mean, loadings=rest.loadings @ posterior.root)

        parts = _on_columns(params, columns), _on_columns(params, others)
        return self._narrowed(jax.vmap(given)(*parts))

    def _narrowed(self, params: Params) -> tuple[Family, Params]:
        """On no more columns than the rank, a covariance has no structure left."""
        if params.mean.shape[1] > self.rank:
            return self, params
        return MultivariateNormal(), Params(mean=params.mean, cov=self.moments(params)[1])

    def _pooled(self, values: Array, free: Array) -> Array:
        """Values (K, d), averaged over the columns that share a free noise variance."""
        if not self.spherical:
            return values
        mean = ratio(jnp.where(free, values, 0).sum(1), free.sum(1, values.dtype))
        return jnp.where(free.any(1, keepdims=True), mean[:, None], values)


def _exact_moments(params: Params) -> Sums:
    """The statistics, for each row, of data that these parameters fit exactly."""
    zeros = jnp.zeros_like(params.loadings)
    identity = linalg.from_diagonal(zeros[:, 0] + 1)
    return Sums(zeros[:, 0], identity, zeros[..., 0], zeros, params.noise)


def _on_columns(params: Params, columns: Columns) -> Params:
    return jax.tree.map(lambda a: a[:, np.array(columns)], params)
