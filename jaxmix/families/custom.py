"""A family from a log-density alone."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.families.abilities.starting import partition_moments
from jaxmix.families.base import Family
from jaxmix.families.newton import NewtonFamily
from jaxmix.families.params import Params
from jaxmix.supports import Range, real

_MOST_GUESSES = 512
_PROBE = 32  # rows of each part that the guesses are scored on


def from_log_prob(fn: Callable[..., Array], **supports: Any) -> Family:
    """A family whose M-step is a safeguarded Newton step, by autodiff.

    It works in `fit`, under `vmap` and inside the combinators. It has no sampler, cdf or moments;
    for those, subclass `Family`. Reuse one `fn`, since each new function compiles anew.

    Args:
        fn: `fn(x, **params)` is the normalised log-density of one row under one component. Where
            it is NaN or -inf the row is outside the support, which must not move with the
            parameters.
        **supports: `jm.real`, `jm.positive` or `jm.unit_interval` for each parameter, or a pair
            (support, shape) for an array. Components are sorted by the first parameter. The name
            `x` gives the rows' own support; `x=jm.counts` declares `fn` to be a log-mass.

    Example:
        >>> from jax.scipy.stats import logistic
        >>> family = jm.from_log_prob(logistic.logpdf, loc=jm.real, scale=jm.positive)
        >>> mixture = jm.Mixture.create(family, [1], loc=[0], scale=[1])
        >>> np.exp(jm.log_prob(mixture, [0.0])).round(3).tolist()
        [0.25]
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, not {type(fn).__name__}")
    fields = {}
    for name, given in supports.items():
        support, shape = given if isinstance(given, tuple) else (given, ())
        if not isinstance(support, Range) or (support.whole and name != "x"):
            raise TypeError(
                f"{name} must be jm.real, jm.positive or jm.unit_interval, not {given!r}"
            )
        fields[name] = (name, support, np.empty(shape).shape)
    rows = fields.pop("x", ("x", real))[1]
    if not fields or "weights" in fields:
        raise TypeError("from_log_prob needs at least one parameter, and none named weights")
    return Custom(fn, tuple(fields.values()), rows)


class Custom(NewtonFamily):
    """The family that `from_log_prob` makes."""

    fn: Callable[..., Array]
    fields: tuple[tuple[str, Range, tuple[int, ...]], ...]
    rows: Range

    row_ndim = None

    def __repr__(self) -> str:
        return f"from_log_prob({getattr(self.fn, '__name__', self.fn)})"

    @property
    def supports(self) -> Params:  # type: ignore[override]
        return Params(**{name: support for name, support, _ in self.fields})

    @property
    def domain(self) -> Range:  # type: ignore[override]
        return self.rows

    def shapes(self, arrays: dict[str, Array]) -> dict[str, tuple[int, ...]]:
        return {name: shape for name, _, shape in self.fields}

    def log_prob(self, params: Params, x: Array) -> Array:
        # Rows outside the support are swapped for one inside, or their NaN reaches the gradient.
        inside = self._call(*jax.lax.stop_gradient((params, x))) > -jnp.inf
        x = jnp.where(inside.reshape((1,) * (x.ndim - 1) + (-1,)), x, x[..., inside.argmax(), None])
        return jnp.where(inside, self._call(params, x), -jnp.inf)

    def start(self, x: Array, resp: Array) -> Params:
        """What the parameters mean is unknown, so try the usual meanings and keep the likeliest."""

        def best(mean: Array, variance: Array, resp: Array) -> Params:
            cumulative = jnp.cumsum(resp)
            strata = (jnp.arange(_PROBE, dtype=x.dtype) + 0.5) / _PROBE * cumulative[-1]
            probe = x[..., (cumulative[None] < strata[:, None]).sum(1)]
            guesses = self._guesses(mean, jnp.sqrt(variance))
            scores = jax.vmap(self._call, (0, None))(guesses, probe)
            index = jnp.where(jnp.isfinite(scores), scores, -1e30).mean(1).argmax()
            return jax.tree.map(lambda a: a[index], guesses)

        return jax.vmap(best)(*partition_moments(x, resp), resp)

    def location(self, params: Params) -> Array:
        first = getattr(params, self.fields[0][0])
        return first.reshape(len(first), -1)[:, 0]

    def _call(self, params: Params, x: Array) -> Array:
        values = jax.vmap(lambda row: self.fn(row, **params.as_dict()), -1)(x)
        if values.shape != x.shape[-1:]:
            raise ValueError(
                f"{self} must return one number for a row, not shape {values.shape[1:]}"
            )
        return values.astype(x.dtype)

    def _guesses(self, mean: Array, sd: Array) -> Params:
        """Combinations of plausible values, along a leading axis."""
        options = {}
        for name, support, shape in self.fields:
            m, s = (a if a.shape == shape else jnp.full(shape, a.mean()) for a in (mean, sd))
            one, size = jnp.ones_like(m), abs(m)
            if support == real:
                values = [m, 0 * one, jnp.log(size), jnp.log(s)]
            elif support.high == math.inf:
                values = [s, one, size, 1 / size, 1 / s, s * s, (m / s) ** 2, size / s**2]
            else:
                values = [one / 2, m, 1 / (1 + size), size / (1 + size)]
            stacked = jnp.stack(values)
            inside = jnp.isfinite(support.unconstrain(stacked))
            options[name] = jnp.where(inside, stacked, support.inner)
        sizes = [len(values) for values in options.values()]
        if math.prod(sizes) <= _MOST_GUESSES:
            grid = np.indices(sizes).reshape(len(sizes), -1)
        else:
            grid = np.random.default_rng(0).integers(sizes, size=(_MOST_GUESSES, len(sizes))).T
        return Params(**{name: options[name][i] for name, i in zip(options, grid, strict=True)})
