"""Student's t family."""

import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import eps
from jaxmix.families.continuous.degrees import Degrees
from jaxmix.families.continuous.latent_scale import LatentScale
from jaxmix.families.gaussian.normal import Normal
from jaxmix.families.params import Params
from jaxmix.numerics.tails import log_beta_tails
from jaxmix.supports import positive, real


class StudentT(LatentScale):
    """Student's t components on rows (n,), with parameters `loc`, `scale` and `df`, as in SciPy.

    A fitted `df` is at most 1000, which it reaches where the tails are no heavier than a normal's.
    One that falls to 0.05 is reported as collapsed. `Fixed` can hold `df` at any value.

    Example:
        >>> cauchy = jm.Mixture.create(jm.StudentT(), [1], loc=[0], scale=[1], df=[1])
        >>> np.round(np.pi * np.exp(jm.log_prob(cauchy, [0.0, 1.0])), 6).tolist()
        [1.0, 0.5]
    """

    supports = Params(loc=real, scale=positive, df=Degrees(0))
    normal = Normal()

    def log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        """With t = (x - μ) / σ√ν, the variable (1 + t / √(1 + t²)) / 2 is Beta(ν / 2, ν / 2).

        The usual form in ν / (ν + t²) has no derivative at the centre.
        """
        df, gap = params.df, x - params.loc
        size, unit = jnp.where(gap > 0, gap, -gap), params.scale * jnp.sqrt(df)
        # Beyond this the tail is a pure power of t, which goes on where t² would overflow.
        reach = unit * eps(gap) ** -0.5
        far = size > reach
        beyond = df * (jnp.log(jnp.where(far, size, reach)) - jnp.log(reach))
        t = jnp.where(far, reach, size) / unit
        root = jnp.sqrt(1 + t * t)
        outer, inner = log_beta_tails(df / 2, df / 2, 0.5 / (root * (root + t)))
        outer -= beyond
        inner = jnp.where(far, jnp.log1p(-jnp.exp(outer)), inner)
        return jnp.where(gap > 0, inner, outer), jnp.where(gap > 0, outer, inner)

    def _to_normal(self, params: Params) -> Params:
        return Params(mean=params.loc, sd=params.scale)

    def _from_normal(self, params: Params, df: Array) -> Params:
        return Params(loc=params.mean, scale=params.sd, df=df)

    def _stretched(self, scale: Array, factor: Array) -> Array:
        return scale * jnp.sqrt(factor)

    def _whitener(self, scale: Array) -> tuple[Array, Array]:
        return 1 / scale, -jnp.log(scale)

    def _distance(self, loc: Array, white: Array, x: Array) -> Array:
        return ((x - loc) * white) ** 2
