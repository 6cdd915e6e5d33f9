"""Normal components on rows with known normal errors: extreme deconvolution.

A row is x = v + ε, with v from N(μ, Σ) and ε from N(0, V). With T = Σ + V and z = T⁻¹ (x - μ),

- x is N(μ, T);
- given x, v has the mean μ + Σ z and the covariance Σ - Σ T⁻¹ Σ.

The statistics are those of v, in expectation, so the M-step is the family's own (Bovy, Hogg and
Roweis 2011). A missing cell drops out of x and T, and is zero in z and T⁻¹.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core.arrays import Tree, eps, namespace
from jaxmix.families.abilities import starting, widening
from jaxmix.families.abilities.tuning import Kernel, Shortcut
from jaxmix.families.incomplete import noisy_kernels
from jaxmix.families.incomplete.missing import SkipMissing
from jaxmix.families.incomplete.missing_normal import MissingNormal
from jaxmix.families.params import Params
from jaxmix.families.wrapper import Wrapper
from jaxmix.numerics import linalg
from jaxmix.numerics.medians import centre_and_spread
from jaxmix.numerics.special import LOG_2PI

_BLURRED = 0.25  # of a column's spread; a row with so large an error counts half towards a start
_SLACK = 1e-6  # of a correlation, for matrices that were rounded or once stored in float32


class NoisyNormal(Wrapper):
    """`Normal` or `MultivariateNormal` on blocks of d values, and then 1, d or d² variances."""

    d: int

    allows_nan = True
    exact = False
    has_bounds = True  # a row with an error says nothing of the grid that true values lie on

    def kernel(self, params: Params) -> Kernel:
        mean, cov = self._as_vectors(params)

        def log_prob(x: Array) -> Array:
            values, error = self._split(x)
            if cov.ndim == error.ndim == 2:
                return _by_cell(mean, cov, values, error)[0]
            return _by_row(mean, _matrices(cov), values, error)[0]

        def statistics(x: Array, resp: Array) -> Tree:
            """Σ γᵢ E[vᵢ - μ] and Σ γᵢ E[(vᵢ - μ)(vᵢ - μ)ᵀ]."""
            values, error = self._split(x)
            if cov.ndim == error.ndim == 2:
                _, gap, spread = _by_cell(mean, cov, values, error)
                sums = tuple((a @ resp[..., None])[..., 0] for a in (gap, gap * gap + spread))
                return sums if self.row_ndim else (sums[0][:, 0], sums[1][:, 0])
            _, z, precision = _by_row(mean, _matrices(cov), values, error)
            weighted = resp[:, None] * z
            excess = weighted @ z.mT - jnp.einsum("kijb,kb->kij", precision, resp)
            return _expected(cov, weighted.sum(-1), excess, resp.sum(1))

        return Kernel(log_prob, statistics)

    def shortcut(self, params: Params, weights: Array) -> Shortcut | None:
        mean, cov = self._as_vectors(params)
        if cov.ndim == 2 or self.d > noisy_kernels.MOST_COLUMNS:
            return None

        def expand(x: Array) -> Tree:
            values, error = self._split(x)
            return noisy_kernels.swept(mean, cov, values, _row_matrices(error))

        def finish(sums: Tree, count: Array) -> tuple[Tree, None]:
            return _expected(cov, sums[0], sums[1], count), None

        return Shortcut(noisy_kernels.KERNEL, finish, expand)

    def fill(self, params: Params, x: Array) -> Array:
        """Each component's E[v], (K, d, B)."""
        (mean, cov), (values, error) = self._as_vectors(params), self._split(x)
        if cov.ndim == error.ndim == 2:
            return mean[..., None] + _by_cell(mean, cov, values, error)[1]
        return mean[..., None] + _matrices(cov) @ _by_row(mean, _matrices(cov), values, error)[1]

    def footprint(self, d: int) -> int:
        return self.d**2 if d > 2 * self.d or widening.has_matrix(self.family) else self.d

    def contains(self, x: Any) -> Any:
        values, error = self._split(x)
        xp, cells = namespace(x), x[self.d :]
        sound = (abs(values) != math.inf).all(0) & (abs(cells) < math.inf).all(0)
        if error.ndim == 2:
            return sound & (error >= 0).all(0)
        with np.errstate(all="ignore"):
            return sound & _is_covariance(xp.where(sound[None, None], error, 0))

    def well_formed(self, x: Any) -> Any:
        return self.contains(x)

    def requirement(self) -> str:
        return (
            f"its {self.d} values must be finite or NaN, and the variance after them must be "
            "finite and not negative; a matrix must be symmetric and positive semi-definite"
        )

    def placeholder(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def atoms(self, x: Array) -> Array:
        return jnp.zeros(x.shape[-1], bool)

    def measured(self, x: Any) -> Any:
        return namespace(x).where(self._variances(x) == 0, x[: self.d], math.nan)

    def ends(self, x: Any) -> tuple[Any, Any]:
        return (x[: self.d],) * 2

    def embed(self, x: Array) -> Array:
        return x[: self.d]

    def trust(self, x: Any, features: Any, weight: Any) -> Any:
        """A row counts less as its error nears the spread of the rows that do count."""
        variance, share = self._variances(x), 1
        for _ in range(3):
            spread = centre_and_spread(features, weight * share)[1]
            share = 1 / (1 + (variance / (_BLURRED * spread) ** 2).mean(0))
        return share

    def start(self, x: Array, resp: Array) -> Tree:
        """That for the recorded values. It is too wide, which EM mends sooner than too narrow."""
        if self.row_ndim:
            return starting.start(MissingNormal(self.family), x[: self.d], resp)
        return starting.start(SkipMissing(self.family), x[0], resp)

    def from_moments(self, mean: Array, variance: Array) -> Tree:
        raise self.lacks("start from the moments of a block, which has variances among its cells")

    def _as_vectors(self, params: Params) -> tuple[Array, Array]:
        """The means (K, d), and the covariances (K, d, d) or variances (K, d)."""
        if self.row_ndim:
            return params.mean, params.cov
        return params.mean[:, None], params.sd[:, None] ** 2

    def _variances(self, x: Any) -> Any:
        """That of each cell's error, (d, B)."""
        error = self._split(x)[1]
        return error if error.ndim == 2 else namespace(x).diagonal(error).T

    def _split(self, x: Any) -> tuple[Any, Any]:
        """The values (d, B), and their errors' variances (d, B) or covariances (d, d, B)."""
        values, error = x[: self.d], x[self.d :]
        if len(error) > self.d:
            return values, error.reshape(self.d, self.d, -1)
        return values, namespace(x).broadcast_to(error, values.shape)


def _by_cell(mean: Array, variance: Array, x: Array, error: Array) -> tuple[Array, Array, Array]:
    """For diagonal Σ and V: the log-density (K, B), and v - μ's mean and variance (K, d, B)."""
    seen, variance = ~jnp.isnan(x)[None], variance[..., None]
    gap, total = jnp.where(seen, x[None] - mean[..., None], 0), variance + error[None]
    terms = jnp.where(seen, gap * gap / total + jnp.log(total) + LOG_2PI, 0)
    share = variance / total
    return -terms.sum(1) / 2, share * gap, jnp.where(seen, share * error[None], variance)


def _by_row(mean: Array, cov: Array, x: Array, error: Array) -> tuple[Array, Array, Array]:
    """The log-density (K, B), z (K, d, B) and T⁻¹ (K, d, d, B), by Gauss-Jordan elimination."""
    d, seen = len(x), ~jnp.isnan(x)
    pairs, identity = (seen[:, None] & seen[None])[None], jnp.eye(d, dtype=x.dtype)[None, ..., None]
    total = jnp.where(pairs, cov[..., None] + _row_matrices(error)[None], identity)

    def eliminate(matrix: Array, j: Array) -> tuple[Array, Array]:
        here, pivot = (jnp.arange(d) == j)[None, :, None], matrix[:, j, j]
        column = jnp.where(here, -1, matrix[:, j])
        rest = jnp.where(here[:, None] | here[:, :, None], 0, matrix)
        return rest - (column / pivot[:, None])[:, None] * column[:, :, None], pivot

    swept, pivots = lax.scan(eliminate, total, jnp.arange(d))
    precision = jnp.where(pairs, -swept, 0)
    gap = jnp.where(seen[None], x[None] - mean[..., None], 0)
    z = (precision * gap[:, None]).sum(2)
    constant = jnp.log(pivots).sum(0) + LOG_2PI * seen.sum(0, keepdims=True, dtype=x.dtype)
    return -((z * gap).sum(1) + constant) / 2, z, precision


def _expected(cov: Array, pull: Array, excess: Array, count: Array) -> tuple[Array, Array]:
    """The statistics Σ a and n Σ + Σ M Σ, from a = Σᵢ γᵢ zᵢ and M = Σᵢ γᵢ (zᵢ zᵢᵀ - Tᵢ⁻¹)."""
    matrices = _matrices(cov)
    before = count[:, None, None] * matrices
    second = linalg.symmetric(before + matrices @ excess @ matrices)
    # From a start that is far too wide that sum is all rounding; err on the wide side.
    lack = jnp.maximum(linalg.diagonal(8 * eps(cov) * before - second), 0)
    second += linalg.from_diagonal(lack)
    first = (matrices @ pull[..., None])[..., 0]
    return first, second if cov.ndim == 3 else linalg.diagonal(second)


def _matrices(cov: Array) -> Array:
    return cov if cov.ndim == 3 else linalg.from_diagonal(cov)


def _row_matrices(error: Array) -> Array:
    """Each row's V, (d, d, B)."""
    if error.ndim == 3:
        return (error + error.swapaxes(0, 1)) / 2
    return jnp.where(np.eye(len(error), dtype=bool)[..., None], error[None], 0)


def _is_covariance(error: Any) -> Any:
    """Whether each matrix (d, d, B) is symmetric and positive semi-definite, but for rounding."""
    xp, d = namespace(error), len(error)
    slack, variance = max(_SLACK, 8 * d * eps(error)), xp.diagonal(error).T
    sd = xp.sqrt(abs(variance))
    scale = sd[:, None] * sd[None]
    sound = (variance >= 0).all(0) & ((scale > 0) | (error == 0)).all((0, 1))
    rest = error / xp.where(scale > 0, scale, 1)
    sound &= (abs(rest - rest.swapaxes(0, 1)) <= slack).all((0, 1))
    rest = rest + slack * np.eye(d, dtype=error.dtype)[..., None]
    for _ in range(d):  # every pivot must be positive
        sound &= rest[0, 0] > 0
        rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / rest[:1, :1])
    return sound
