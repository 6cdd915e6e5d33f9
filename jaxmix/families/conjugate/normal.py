"""The normal-inverse-Wishart prior: Σ ~ IW(dof, scale), and μ | Σ ~ N(mean, Σ / shrinkage).

Each distinct variance of an axis-aligned structure has that prior in one dimension, which is an
inverse gamma with the shape dof / 2 and the scale `scale` / 2. Arrays repeat what is shared.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core.arrays import Tree, along, eps, namespace
from jaxmix.families.abilities.adapting import Outline
from jaxmix.families.conjugate.base import Conjugate, Summary, shape_divergence
from jaxmix.families.params import Params
from jaxmix.numerics import linalg
from jaxmix.numerics.special import LOG_2PI, digamma_gap

STRUCTURES = ("VVV", "EEE", "VVI", "EEI", "VII", "EII")


class NormalPrior(Conjugate):
    """For `Normal` and `MultivariateNormal`. The default is Fraley and Raftery's (2007)."""

    names = ("mean", "shrinkage", "dof", "scale")

    def __init__(self, family: Any) -> None:
        super().__init__(family)
        self.vectors, self.tied = bool(family.row_ndim), bool(family.tied)
        self.matrix = self.vectors and family.has_matrix
        self.round = self.vectors and family.structure.is_round

    def defaults(self, rows: Outline, k: int, d: int) -> dict[str, Any]:
        scale = self.sample_covariance(rows) / k ** (2 / d)
        mean = rows.mean if self.vectors else rows.mean[0]
        return {"mean": mean, "shrinkage": 0.01, "dof": d + 2.0, "scale": scale}

    def sample_covariance(self, rows: Outline) -> Any:
        """The data's, shaped as a scale. Where that is singular, only its diagonal.

        A constant column has no spread to offer, so it takes the square of its value, or 1.
        """
        xp = namespace(rows)
        root = xp.sqrt(xp.maximum(rows.weight - 1, rows.weight / 2))
        variance = (xp.diagonal(rows.scatter) if rows.scatter.ndim == 2 else rows.scatter) / root**2
        varies = (rows.high > rows.low) & (variance > 0)
        if self.round:
            variance, varies = xp.where(varies, variance, 0), varies.any()
        variance = xp.where(varies, variance, xp.where(rows.mean == 0, 1, rows.mean**2))
        if not self.matrix:
            return variance.mean() if self.round or not self.vectors else variance
        both = varies[:, None] & varies[None] & ~np.eye(len(root), dtype=bool)
        cov = xp.where(both, rows.scatter / root[:, None] / root[None], xp.diag(variance))
        regular = linalg.is_positive_definite(cov - 1e-5 * xp.diag(variance))
        return xp.where(regular & (rows.weight.max() > len(root)), cov, xp.diag(variance))

    def prior(self, values: dict[str, Any], params: Params) -> Params:
        row, scale = params.mean.shape[1:], values["scale"]
        scales = {()} if self.round else {(), row, row * (1 + self.matrix)}
        shapes = {"mean": {(), row}, "scale": scales}
        for name in self.names:
            if values[name].shape not in (allowed := shapes.get(name, {()})):
                listed = " or ".join(map(str, sorted(allowed)))
                raise ValueError(f"{name} must have shape {listed}, not {values[name].shape}")
        if scale.ndim < 2:
            scale = jnp.broadcast_to(scale, row)
            scale = linalg.from_diagonal(scale) if self.matrix else scale
        mean = jnp.broadcast_to(values["mean"], row)
        return Params(mean=mean, shrinkage=values["shrinkage"], dof=values["dof"], scale=scale)

    def updated(
        self, prior: Params, params: Params, stats: Tree, count: Array, live: Array
    ) -> Params:
        """The prior is `shrinkage` rows at its mean, and adds its scale to their scatter."""
        gap, shrinkage = prior.mean[None] - params.mean, prior.shrinkage + count
        first = stats[0] + prior.shrinkage * gap
        shift = first / along(shrinkage, first)
        moved = self._product(first, shift)
        scatter = stats[1] + prior.shrinkage * self._product(gap, gap) - moved
        # After a long shift that subtraction is all rounding; err on the wide side.
        rounding = 8 * eps(shift) * first * shift
        scatter += linalg.from_diagonal(rounding) if self.matrix else rounding
        scatter = linalg.symmetric(scatter) if self.matrix else scatter
        return Params(
            mean=params.mean + shift,
            shrinkage=shrinkage,
            dof=prior.dof + self._rows(count, params.mean, live),
            scale=prior.scale[None] + self._pooled(scatter, live),
        )

    def mode(self, posterior: Params, live: Array) -> Params:
        """Each mean's prior counts as one more row."""
        means = self._rows(jnp.ones_like(posterior.dof), posterior.mean, live)
        divisor = posterior.dof + self._block(posterior.mean) + 1 + means
        return self._params(posterior.mean, posterior.scale / along(divisor, posterior.scale))

    def log_density(self, prior: Params, params: Params, live: Array) -> Array:
        cov, scale, dof = self._cov(params), prior.scale[None], prior.dof
        d, b = params.mean[0].size, self._block(params.mean)
        gap = params.mean - prior.mean[None]
        distance = prior.shrinkage * self._trace(self._product(gap, gap), cov)
        of_mean = (d * (jnp.log(prior.shrinkage) - LOG_2PI) - self._log_det(cov) - distance) / 2
        halves = (dof - jnp.arange(b, dtype=dof.dtype)) / 2
        log_gamma = lax.lgamma(halves).sum() + b * (b - 1) / 4 * math.log(math.pi)
        of_cov = dof * self._log_det(scale / 2) - (dof + b + 1) * self._log_det(cov)
        of_cov = (of_cov - self._trace(scale, cov)) / 2 - d // b * log_gamma
        return of_mean + of_cov * self._share(params.mean, live)

    def summary(self, posterior: Params) -> Summary:
        """The covariance is the inverse of the expected precision."""
        cov = posterior.scale / along(posterior.dof, posterior.scale)
        return Summary(self._params(posterior.mean, cov), posterior.shrinkage)

    def posterior(self, prior: Params, summary: Summary) -> Params:
        point, size = summary
        count, cov = jnp.maximum(size - prior.shrinkage, 0), self._cov(point)
        dof = prior.dof + self._rows(count, point.mean, jnp.ones_like(size, bool))
        return Params(mean=point.mean, shrinkage=size, dof=dof, scale=cov * along(dof, cov))

    def expected(self, posterior: Params) -> tuple[Params, Array]:
        """The offset is ½ (E log|Σ⁻¹| - log|E Σ⁻¹|) - d / 2κ."""
        d, halves = posterior.mean[0].size, self._halves(posterior.dof, posterior.mean)
        lost = (jnp.log(halves / halves[:, :1]) - digamma_gap(halves)).mean(1)
        return self.summary(posterior).point, d / 2 * (lost - 1 / posterior.shrinkage)

    def divergence(self, prior: Params, posterior: Params) -> Array:
        mean, scale, first = posterior.mean, posterior.scale, prior.scale[None]
        d, b = mean[0].size, self._block(mean)
        gap, shrunk = mean - prior.mean[None], prior.shrinkage / posterior.shrinkage
        shapes = shape_divergence(
            *(self._halves(v, mean) for v in (posterior.dof, prior.dof[None]))
        )
        of_cov = d * (shapes.mean(1) - (b - 1) / 4)
        of_cov += prior.dof / 2 * (self._log_det(scale) - self._log_det(first))
        of_cov += posterior.dof / 2 * self._trace(first, scale)
        distance = posterior.dof * self._trace(self._product(gap, gap), scale)
        of_mean = (d * (shrunk - 1 - jnp.log(shrunk)) + prior.shrinkage * distance) / 2
        return of_mean + of_cov * self._share(mean, jnp.ones_like(shrunk, bool))

    def _block(self, mean: Array) -> int:
        """The dimension of each Wishart."""
        return mean.shape[1] if self.matrix else 1

    def _halves(self, dof: Array, mean: Array) -> Array:
        return (dof[:, None] - jnp.arange(self._block(mean), dtype=dof.dtype)[None]) / 2

    def _share(self, mean: Array, live: Array) -> Any:
        """One over the number of times that the arrays repeat a variance."""
        columns = mean.shape[1] if self.round else 1
        return 1 / (columns * (live.sum(dtype=mean.dtype) if self.tied else 1))

    def _rows(self, count: Array, mean: Array, live: Array) -> Array:
        """The number of values (K,) that tell of each component's variances."""
        return self._pooled(count, live) * (mean.shape[1] if self.round else 1)

    def _pooled(self, own: Array, live: Array) -> Array:
        """Sums over the components and the columns that share a variance."""
        total = own.sum(1, keepdims=True) if self.round and own.ndim > 1 else own
        if self.tied:
            total = jnp.where(along(live, total), total, 0).sum(0, keepdims=True)
        return jnp.broadcast_to(total, own.shape)

    def _product(self, a: Array, b: Array) -> Array:
        return linalg.outer(a, b) if self.matrix else a * b

    def _log_det(self, cov: Array) -> Array:
        variances = linalg.diagonal(linalg.cholesky(cov)) ** 2 if self.matrix else cov
        return jnp.log(variances).reshape(len(cov), -1).sum(1)

    def _trace(self, a: Array, cov: Array) -> Array:
        """That of Σ⁻¹ A, (K,)."""
        if not self.matrix:
            return (a / cov).reshape(len(cov), -1).sum(1)
        white = linalg.whitener(cov)
        return ((white @ a) * white).sum((1, 2))

    def _cov(self, params: Params) -> Array:
        return params.cov if self.vectors else params.sd**2

    def _params(self, mean: Array, cov: Array) -> Params:
        return Params(mean=mean, cov=cov) if self.vectors else Params(mean=mean, sd=jnp.sqrt(cov))
