"""The multivariate t family."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import along
from jaxmix.families.base import Columns, Family
from jaxmix.families.continuous.degrees import Degrees
from jaxmix.families.continuous.latent_scale import LatentScale
from jaxmix.families.continuous.student_t import StudentT
from jaxmix.families.gaussian.multivariate_normal import MultivariateNormal
from jaxmix.families.params import Params
from jaxmix.numerics import linalg
from jaxmix.supports import positive_definite, real


class MultivariateT(LatentScale):
    """Multivariate t components on rows (n, d), with parameters `loc`, `scale` and `df`.

    `loc` is (K, d), `df` is (K,), and `scale` is the (K, d, d) matrix that SciPy calls `shape`. The
    covariance is `scale` × df / (df - 2). A fitted `df` has the limits that `StudentT` describes.

    Example:
        >>> cauchy = jm.Mixture.create(
        ...     jm.MultivariateT(), [1], loc=[[0, 0]], scale=[np.eye(2)], df=[1]
        ... )
        >>> round(float(2 * np.pi * np.exp(jm.log_prob(cauchy, [[0.0, 0.0]])[0])), 6)
        1.0
    """

    supports = Params(loc=real, scale=positive_definite, df=Degrees(0))
    normal = MultivariateNormal()
    row_ndim = 1
    has_matrix = True

    def moments(self, params: Params) -> tuple[Array, Array]:
        """Where the variances are infinite, the covariances between columns are undefined."""
        mean, cov = super().moments(params)
        between = ~jnp.eye(mean.shape[1], dtype=bool)[None]
        return mean, jnp.where(between & jnp.isinf(cov), jnp.nan, cov)

    def log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        """For a single column."""
        loc, scale = params.loc.reshape(()), jnp.sqrt(params.scale.reshape(()))
        return StudentT().log_tails(params.replace(loc=loc, scale=scale), x)

    def shapes(self, arrays: dict[str, Array]) -> dict[str, tuple[int, ...]]:
        d = arrays["loc"].shape[-1] if arrays["loc"].ndim > 1 else 1
        return {"loc": (d,), "scale": (d, d), "df": ()}

    def marginal(self, params: Params, columns: Columns) -> tuple[Family, Params]:
        normal = self.normal.marginal(self._to_normal(params), columns)[1]
        return self, self._from_normal(normal, params.df)

    def conditional(self, params: Params, columns: Columns, values: Array) -> tuple[Family, Params]:
        """The normal's, where c columns add c to ν and stretch the scale by (ν + δ) / (ν + c)."""
        known = self.marginal(params, columns)[1]
        white = self._whitener(known.scale)[0]
        distance = jax.vmap(self._distance, (0, 0, None))(known.loc, white, values[:, None])[:, 0]
        normal = self.normal.conditional(self._to_normal(params), columns, values)[1]
        new = self._from_normal(normal, params.df + len(columns))
        return self, new.replace(scale=self._stretched(new.scale, (params.df + distance) / new.df))

    def _to_normal(self, params: Params) -> Params:
        return Params(mean=params.loc, cov=params.scale)

    def _from_normal(self, params: Params, df: Array) -> Params:
        return Params(loc=params.mean, scale=params.cov, df=df)

    def _stretched(self, scale: Array, factor: Array) -> Array:
        return scale * along(factor, scale)

    def _whitener(self, scale: Array) -> tuple[Array, Array]:
        white = linalg.whitener(scale)
        return white, jnp.log(linalg.diagonal(white)).sum(-1)

    def _distance(self, loc: Array, white: Array, x: Array) -> Array:
        z = white @ (x - loc[:, None])
        return (z * z).sum(0)
