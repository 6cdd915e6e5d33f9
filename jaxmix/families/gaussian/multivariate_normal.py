"""The multivariate normal family."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import Tree, choose, eps, ratio
from jaxmix.families import floors
from jaxmix.families.abilities.starting import each_part
from jaxmix.families.abilities.tuning import Kernel, Shortcut
from jaxmix.families.abilities.updating import Update, hold
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.base import Columns, Family
from jaxmix.families.gaussian import kernels, shortcut
from jaxmix.families.gaussian.covariance import ALIASES, CODES, Structure
from jaxmix.families.params import Params
from jaxmix.numerics import linalg
from jaxmix.numerics.special import LOG_2PI
from jaxmix.numerics.tails import log_normal_tails
from jaxmix.supports import positive, positive_definite, real


class MultivariateNormal(Family):
    """Normal components on rows (n, d), with parameters `mean` (K, d) and `cov`.

    `cov` is (K, d, d), or (K, d) variances for the axis-aligned structures. Tied values are
    repeated along K.

    Args:
        covariance: `"full"`, `"tied"`, `"diag"`, `"spherical"`, or one of mclust's 14 codes from
            `"EII"` to `"VVV"`.

    Example:
        >>> fit = jm.fit(jm.MultivariateNormal(), jm.datasets.old_faithful(), 2)
        >>> fit.mixture.params.cov.shape, round(float(fit.log_likelihood), 2)
        ((2, 2, 2), -1130.26)
    """

    covariance: str = "full"

    row_ndim = 1
    conditional_update = True

    def __post_init__(self) -> None:
        if self.covariance not in (*ALIASES, *CODES):
            options = ", ".join([*ALIASES, *CODES])
            raise ValueError(f"covariance must be one of {options}; got {self.covariance!r}")

    @property
    def structure(self) -> Structure:
        """The constraint on the covariances."""
        return Structure(ALIASES.get(self.covariance, self.covariance))

    @property
    def supports(self) -> Params:  # type: ignore[override]
        return Params(mean=real, cov=positive if self.structure.axis_aligned else positive_definite)

    @property
    def has_matrix(self) -> bool:
        return not self.structure.axis_aligned

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return self.structure.exact

    @property
    def tied(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("cov",) if self.structure.tied else ()

    def log_prob(self, params: Params, x: Array) -> Array:
        """The log of g(x) = exp(-½ (x - μ)ᵀ Σ⁻¹ (x - μ)) / √((2π)ᵈ |Σ|)."""
        white = linalg.whitener(self.matrices(params.cov))
        z = white @ (x - params.mean[:, None])
        return jnp.log(linalg.diagonal(white)).sum() - ((z * z).sum(0) + len(x) * LOG_2PI) / 2

    def statistics(self, params: Params, x: Array, resp: Array) -> tuple[Array, Array]:
        """Σ γᵢ (xᵢ - μ) and Σ γᵢ (xᵢ - μ)(xᵢ - μ)ᵀ, about the current mean."""
        gap = x - params.mean[:, None]
        second = (gap * gap) @ resp if self.structure.axis_aligned else (gap * resp[None]) @ gap.T
        return gap @ resp, second

    def kernel(self, params: Params) -> Kernel:
        return kernels.centred(params.mean, params.cov)

    def shortcut(self, params: Params, weights: Array) -> Shortcut | None:
        return shortcut.expanded(params.mean, params.cov, weights)

    def row_keys(self, params: Params, weights: np.ndarray, x: np.ndarray) -> np.ndarray | None:
        return shortcut.nearest_if_strained(params.mean, params.cov, weights, x)

    def maximise(
        self,
        params: Params,
        stats: Tree,
        count: Array,
        held: Tree = None,
        floor: Floor | None = None,
    ) -> Update:
        """The new μ = Σ γᵢ xᵢ / Σ γᵢ and S = Σ γᵢ (xᵢ - μ)(xᵢ - μ)ᵀ / Σ γᵢ about that new mean.

        Without a constraint Σ = S. With one, Σ is the structure's best fit to S.
        """
        shift = ratio(stats[0], count)
        if held is not None:
            shift = _conditional_shift(shift, self.matrices(params.cov), held.mean)
        sample = ratio(kernels.shift_moments(stats, count, shift)[1], count)
        # After a long shift that subtraction is all rounding; err on the wide side.
        rounding = 8 * eps(shift) * shift**2
        if self.structure.axis_aligned:
            sample += rounding
        else:
            sample = linalg.symmetric(sample) + linalg.from_diagonal(rounding)
        new = Params(mean=params.mean + shift, cov=choose(count > 0, sample, params.cov))
        new, collapsed = self._constrain(hold(held, params, new), count, params.cov, floor)
        return Update.of(self, new, collapsed, count)

    def _constrain(
        self, sample: Params, count: Array, current: Array | None = None, floor: Floor | None = None
    ) -> tuple[Params, Array]:
        """Floor the sample covariances before imposing the structure, so that it holds exactly."""
        cov, collapsed = floors.lift(self.structure, sample.mean, sample.cov, count, floor)
        current = cov if current is None else current
        return sample.replace(cov=self.structure.estimate(cov, count, current)), collapsed

    def widen(self, params: Params, floor: Floor) -> tuple[Params, bool]:
        """For a start, which need not obey the structure: the next M-step lifts it exactly."""
        least = floor.least if self.structure.axis_aligned else linalg.diagonal(floor.least)
        own = params.cov if self.structure.axis_aligned else linalg.diagonal(params.cov)
        lack = jnp.maximum(least[None] - own, 0) + floor.extra[None]
        cov = params.cov + (lack if self.structure.axis_aligned else linalg.from_diagonal(lack))
        return params.replace(cov=cov), False

    def idle_parameters(self, params: Params, k: Any, flat: Any) -> Any:
        d, kept = len(flat), len(flat) - flat.sum()
        return (
            k * (d - kept)
            + self.structure.n_parameters(k, d)
            - self.structure.n_parameters(k, kept)
        )

    def recentre(self, params: Params, new: Params, stats: Tree, count: Array) -> Tree:
        return kernels.shift_moments(stats, count, new.mean - params.mean)

    def information(self, params: Params) -> Params:
        if self.structure.axis_aligned:
            return Params(mean=1 / params.cov, cov=jnp.full_like(params.cov, 0.5))
        white = linalg.whitener(params.cov)
        precision = (white * white).sum(1)
        slopes = jnp.tril(linalg.outer(precision, linalg.diagonal(white) ** -2), -1)
        return Params(
            mean=precision, cov=slopes + linalg.from_diagonal(jnp.full_like(precision, 0.5))
        )

    def log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        """For a single column."""
        return log_normal_tails((x - params.mean.reshape(())) / jnp.sqrt(params.cov.reshape(())))

    def sample(self, key: Array, params: Params, labels: Array) -> Array:
        noise = jax.random.normal(key, (len(labels), params.mean.shape[1]), params.mean.dtype)
        if self.structure.axis_aligned:
            return params.mean[labels] + jnp.sqrt(params.cov)[labels] * noise
        lower = linalg.cholesky(params.cov)
        spread = jax.lax.fori_loop(
            0, len(lower), lambda k, x: choose(labels == k, noise @ lower[k].T, x), noise
        )
        return params.mean[labels] + spread

    def moments(self, params: Params) -> tuple[Array, Array]:
        return params.mean, self.matrices(params.cov)

    def from_moments(self, mean: Array, variance: Array) -> Params:
        cov = variance if self.structure.axis_aligned else linalg.from_diagonal(variance)
        return self._constrain(Params(mean=mean, cov=cov), jnp.ones_like(mean[:, 0]))[0]

    def start(self, x: Array, resp: Array) -> Params:
        """Each part's moments. Its covariance borrows a row from the pooled one."""
        count = resp.sum(-1)
        mean = ratio(resp @ x.T, count)
        scatter = each_part(
            lambda m, r: self.statistics(Params(mean=m), x, r)[1], mean, resp, x.size
        )
        cov = ratio(scatter + scatter.sum(0, keepdims=True) / count.sum(), count + 1)
        return self._constrain(Params(mean=mean, cov=cov), count)[0]

    def shapes(self, arrays: dict[str, Array]) -> dict[str, tuple[int, ...]]:
        d = arrays["mean"].shape[-1] if arrays["mean"].ndim > 1 else 1
        return {"mean": (d,), "cov": (d,) if self.structure.axis_aligned else (d, d)}

    def validate(self, params: Params) -> None:
        if not self.structure.obeyed_by(params.cov):
            raise ValueError(f"cov does not have the structure of {self}")

    def tangent(self, params: Params) -> Params:
        return Params(mean=jnp.zeros_like(params.mean), cov=self.structure.tangent(params.cov))

    def move(self, params: Params, delta: Params) -> Params:
        return Params(mean=params.mean + delta.mean, cov=self.structure.move(params.cov, delta.cov))

    def marginal(self, params: Params, columns: Columns) -> tuple[Family, Params]:
        index = np.array(columns)
        cov = params.cov[:, index]
        cov = cov if self.structure.axis_aligned else cov[:, :, index]
        return self._unconstrained(), Params(mean=params.mean[:, index], cov=cov)

    def conditional(self, params: Params, columns: Columns, values: Array) -> tuple[Family, Params]:
        """With the known columns first, Σ's Cholesky factor holds the regression and its error."""
        others = tuple(j for j in range(params.mean.shape[1]) if j not in columns)
        if self.structure.axis_aligned:
            return self.marginal(params, others)
        c, joint = len(columns), self.marginal(params, columns + others)[1]
        lower = linalg.cholesky(joint.cov)
        z = linalg.invert_lower(lower[:, :c, :c]) @ (values[None] - joint.mean[:, :c])[..., None]
        mean = joint.mean[:, c:] + (lower[:, c:, :c] @ z)[..., 0]
        return self._unconstrained(), Params(mean=mean, cov=lower[:, c:, c:] @ lower[:, c:, c:].mT)

    def matrices(self, cov: Any) -> Array:
        """`cov` as matrices, whatever the structure."""
        return linalg.from_diagonal(cov) if self.structure.axis_aligned else cov

    def _unconstrained(self) -> Family:
        """Most structures do not survive dropping columns."""
        return MultivariateNormal("diag" if self.structure.axis_aligned else "full")


def _conditional_shift(shift: Array, cov: Array, held: Array) -> Array:
    """The best shift of the free entries of μ, given Σ, when the held entries cannot move."""
    block = jnp.where(linalg.outer(held, held), cov, linalg.from_diagonal(jnp.ones_like(shift)))
    white = linalg.whitener(block)
    pull = cov @ white.mT @ white @ jnp.where(held, shift, 0)[..., None]
    return jnp.where(held, 0, shift - pull[..., 0])
