"""The E-step of the factor model x = μ + L z + ε, at d × rank a row.

The factors z are standard normal, and the noise ε has variances ψ. Given a row, z is normal with
covariance C = (I + Lᵀ Ψ⁻¹ L)⁻¹ and mean m = C Lᵀ Ψ⁻¹ (x - μ). That is a ridge regression, so it is
solved by the QR factors of Ψ^-½ L stacked on I, which lose half as many digits as C⁻¹ would.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import Tree, eps, ratio
from jaxmix.families.abilities.tuning import Kernel, Shortcut
from jaxmix.families.params import Params
from jaxmix.numerics import linalg
from jaxmix.numerics.special import LOG_2PI


class Posterior(NamedTuple):
    """What one component's parameters say of any row's factors."""

    params: Params
    projection: Array  # (r, d), which takes x - μ to t = root⁻¹ m
    root: Array  # (r, r), with root rootᵀ = C
    share: Array  # (d,), ψ (Σ⁻¹)ⱼⱼ: the noise's share of what the other columns leave unexplained
    constant: Array  # the log-density at the mean

    @classmethod
    def of(cls, params: Params) -> "Posterior":
        """The determinant is |Σ| = |Ψ| / |C|."""
        (d, rank), sd = params.loadings.shape, jnp.sqrt(params.noise)[:, None]
        system = jnp.concatenate([params.loadings / sd, jnp.eye(rank, dtype=sd.dtype)])
        q, r = jnp.linalg.qr(system)
        half_log_det = jnp.log(sd).sum() + jnp.log(abs(linalg.diagonal(r))).sum()
        share = jnp.maximum(1 - (q[:d] ** 2).sum(1), eps(q))
        return cls(params, (q[:d] / sd).T, q[d:], share, -half_log_det - d * LOG_2PI / 2)

    def split(self, x: Array) -> tuple[Array, Array]:
        """A block's expected factors m (r, B), and its residuals e = x - μ - L m (d, B)."""
        gap = x - self.params.mean[:, None]
        factors = self.root @ (self.projection @ gap)
        return factors, gap - self.params.loadings @ factors

    def log_prob(self, x: Array) -> Array:
        """The Mahalanobis distance is eᵀ Ψ⁻¹ e + mᵀ m, in which nothing cancels."""
        factors, residuals = self.split(x)
        distance = (1 / self.params.noise) @ residuals**2 + (factors**2).sum(0)
        return self.constant - distance / 2

    def statistics(self, x: Array, resp: Array) -> "Sums":
        """The expected sums over a block."""
        m, e = self.split(x)
        weighted = (m * resp[None]).T
        sums = Sums(m @ resp, m @ weighted, e @ resp, e @ weighted, e**2 @ resp)
        return self.with_doubt(sums, resp.sum())

    def with_doubt(self, sums: "Sums", count: Array) -> "Sums":
        """Turn sums of m and e into expected sums of z and ε, by adding their covariances."""
        spread = self.params.loadings @ self.root
        return sums._replace(
            zz=sums.zz + count * self.root @ self.root.T,
            ez=sums.ez - count * spread @ self.root.T,
            ee=sums.ee + count * (spread**2).sum(1),
        )


class Sums(NamedTuple):
    """Σ γᵢ E[·] of z (r,), z zᵀ (r, r), ε (d,), ε zᵀ (d, r) and ε² (d,), for one component."""

    z: Array
    zz: Array
    e: Array
    ez: Array
    ee: Array


def centred(params: Params) -> Kernel:
    """The accurate kernel, which works out each component's residuals."""
    posterior = jax.vmap(Posterior.of)(params)
    return Kernel(
        lambda x: jax.vmap(Posterior.log_prob, (0, None))(posterior, x),
        lambda x, resp: jax.vmap(Posterior.statistics, (0, None, 0))(posterior, x, resp),
    )


def expanded(params: Params, weights: Array) -> Shortcut:
    """Products that all components share, about the mixture's mean.

    By Woodbury's identity the distance is (x - μ)ᵀ Ψ⁻¹ (x - μ) - tᵀ t. Terms of the size of x² / ψ
    cancel in it and in the new ψ, so the result is trusted only if 60% of the digits survive.
    """
    posterior, (k, d, rank) = jax.vmap(Posterior.of)(params), params.loadings.shape
    origin = weights @ params.mean
    offset, precision = params.mean - origin[None], 1 / params.noise
    slopes = jnp.concatenate([(offset * precision)[:, None], posterior.projection], 1)
    centre = slopes @ offset[..., None]
    constant = posterior.constant[:, None] - centre[:, 0] / 2

    def expand(x: Array) -> Tree:
        x = x - origin[:, None]
        products = (slopes.reshape(-1, d) @ x).reshape(k, 1 + rank, -1)
        return x, x * x, products[:, 0], products[:, 1:] - centre[:, 1:]

    def log_prob(block: Tree) -> Array:
        _, squares, linear, t = block
        return constant + linear + ((t * t).sum(1) - precision @ squares) / 2

    def statistics(block: Tree, resp: Array) -> Tree:
        x, squares, _, t = block
        weighted = jnp.concatenate([resp[:, None], resp[:, None] * t], 1)
        return weighted @ t.mT, x @ weighted.reshape(-1, x.shape[1]).T, squares @ resp.T

    def finish(raw: Tree, count: Array) -> tuple[Sums, Array]:
        with_t, with_x, squares = raw[0], raw[1].T.reshape(k, 1 + rank, d), raw[2].T
        sums = jax.vmap(_about_the_model)(posterior, offset, with_t, with_x, squares, count)
        least = jnp.minimum(params.noise, jnp.where(count[:, None] > 0, ratio(sums.ee, count), 1))
        size = offset**2 + (params.loadings**2).sum(2) + ratio(squares, count)
        return sums, jnp.all((size * eps(size) ** 0.4 < least).all(1) | (weights == 0))

    return Shortcut(Kernel(log_prob, statistics), finish, expand)


def _about_the_model(
    posterior: Posterior, offset: Array, with_t: Array, with_x: Array, squares: Array, count: Array
) -> Sums:
    """One component's statistics, from its sums of (1, t) tᵀ, (1, t) xᵀ and x²."""
    root, loadings = posterior.root, posterior.params.loadings
    m, mm = root @ with_t[0], root @ with_t[1:] @ root.T
    y = with_x[0] - count * offset
    yy = squares - offset * (with_x[0] + y)
    ym = (root @ with_x[1:]).T - linalg.outer(offset, m)
    em = ym - loadings @ mm
    sums = Sums(m, mm, y - loadings @ m, em, yy - (loadings * (ym + em)).sum(1))
    return posterior.with_doubt(sums, count)
