"""The categorical family."""

import math
from collections.abc import Sequence
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arguments import whole_number
from jaxmix.core.arrays import ratio, safe_log
from jaxmix.families.abilities import checking
from jaxmix.families.base import Family
from jaxmix.families.discrete.counting import bounded_tails
from jaxmix.families.params import Params
from jaxmix.supports import Range, simplex


class Categorical(Family):
    """Categorical components on rows (n,) of text or numbers, with the parameter `probs` (K, c).

    A mixture on one column is itself categorical, so without labels the data cannot tell its
    components apart. `Independent(Categorical())` on several columns is latent class analysis.
    With no argument the categories come from concrete data, and the fitted mixture's family has
    them. Text is read as codes, whose names are in `Mixture.categories`; samples, means, variances
    and cdfs are those of the codes.

    Args:
        n_categories: The number of categories, c, for text or for codes from 0 to c - 1.
        values: The numbers (c,) that rows take, in increasing order, if they are not those codes.

    Example:
        >>> die = jm.Mixture.create(jm.Categorical(3), [1], probs=[[0.2, 0.3, 0.5]])
        >>> jm.em_step(die, [0, 2, 2, 2]).params.probs.tolist()
        [[0.25, 0.0, 0.75]]
        >>> jm.fit(jm.Categorical(), [1, 5, 5, 9], 1).mixture.family
        Categorical(n_categories=3, values=(1, 5, 9))
    """

    n_categories: int | None
    values: tuple[float, ...] | None = field(default=None, kw_only=True)

    supports = Params(probs=simplex)

    def __init__(self, n_categories: int | None = None, *, values: Any = None) -> None:
        self._set(n_categories=n_categories, values=values)
        self.__post_init__()

    def __post_init__(self) -> None:
        if self.n_categories is not None:
            self._set(n_categories=whole_number(self.n_categories, "n_categories", 1))
        if self.values is not None:
            values = _increasing(self.values)
            if self.n_categories not in (None, len(values)):
                raise ValueError(f"n_categories is {self.n_categories}, but values are {values}")
            codes = values == tuple(range(len(values)))
            self._set(n_categories=len(values), values=None if codes else values)

    def __repr__(self) -> str:
        shown = super().__repr__().replace(", values=None", "")
        return shown.replace("n_categories=None", "")

    @property
    def outcomes(self) -> Sequence[float]:
        """The numbers that rows take."""
        if self.n_categories is None:
            raise self.lacks("categories until it is fitted to data: write Categorical(c)")
        return self.values or range(self.n_categories)

    @property
    def discrete(self) -> bool:
        return True

    @property
    def domain(self) -> Range:  # type: ignore[override]
        if self.n_categories is None:
            return Range(0, math.inf, closed=True, whole=True)
        whole = all(isinstance(value, int) for value in self.values or ())
        return Range(self.outcomes[0], self.outcomes[-1], closed=True, whole=whole)

    def contains(self, x: Any) -> Any:
        if self.values is None:
            return checking.contains.default(self, x)
        x, values = self._comparable(x)
        return (x[None] == values[:, None]).any(0)

    def placeholder(self, x: Array) -> Array:
        return jnp.full_like(x, self.outcomes[0])

    def requirement(self) -> str:
        if self.values is None:
            return checking.requirement.default(self)
        return f"each value must be one of the categories {self.values}"

    def log_prob(self, params: Params, x: Array) -> Array:
        """The log of g(x) = pₓ."""
        log_mass = safe_log(params.probs)[self._code(x)]
        return log_mass if self.values is None else jnp.where(self.contains(x), log_mass, -jnp.inf)

    def statistics(self, params: Params, x: Array, resp: Array) -> Array:
        """Σ γᵢ [xᵢ = j] for each category j."""
        return self.embed(x) @ resp

    def update(self, params: Params, stats: Array, count: Array) -> Params:
        """The new pⱼ = Σ γᵢ [xᵢ = j] / Σ γᵢ."""
        return Params(probs=ratio(stats, stats.sum(-1)))

    def information(self, params: Params) -> Params:
        return params

    def log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        code = self._code(jnp.clip(x, -1, len(self.outcomes)) // 1 if self.values is None else x)
        index = jnp.clip(code, 0, len(self.outcomes) - 1)
        lower = jnp.cumsum(params.probs)
        upper = jax.lax.cumsum(jnp.pad(params.probs[1:], (0, 1)), reverse=True)
        return bounded_tails(
            (safe_log(lower)[index], safe_log(upper)[index]), code < 0, upper[index] == 0
        )

    def sample(self, key: Array, params: Params, labels: Array) -> Array:
        codes = jax.random.categorical(key, safe_log(params.probs)[labels])
        return jnp.asarray(list(self.outcomes), params.probs.dtype)[codes]

    def moments(self, params: Params) -> tuple[Array, Array]:
        values = jnp.asarray(self.outcomes, params.probs.dtype)
        mean = params.probs @ values
        return mean, (params.probs * (values[None] - mean[:, None]) ** 2).sum(1)

    def embed(self, x: Array) -> Array:
        """Indicators (c, B), since the distance between two codes means nothing."""
        return jax.nn.one_hot(self._code(x), len(self.outcomes), dtype=x.dtype, axis=0)

    def start(self, x: Array, resp: Array) -> Params:
        return Params(probs=shrunk_shares(resp @ self.embed(x).T, 0.1))

    def shapes(self, arrays: dict[str, Array]) -> dict[str, tuple[int, ...]]:
        return {"probs": (len(self.outcomes),)}

    def _code(self, x: Array) -> Array:
        """The place of each row's category, or of the last one below it."""
        if self.values is None:
            return x.astype(jnp.int32)
        x, values = self._comparable(x)
        return (x[..., None] >= values.reshape((1,) * x.ndim + (-1,))).sum(-1, jnp.int32) - 1

    def _comparable(self, x: Any) -> tuple[Any, np.ndarray]:
        """Rows and categories in one float type: float32 for fractions, so that 0.1 is 0.1."""
        narrow = np.asarray(self.values, np.float32)
        if not self.domain.whole and (np.diff(narrow) > 0).all():
            return x.astype(np.float32), narrow
        return x, np.asarray(self.values, x.dtype)


def _increasing(given: Any) -> tuple[float, ...]:
    values = np.asarray(given)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"values must be numbers, not {given!r}: text needs no list")
    values = values.astype(np.float64)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(f"values must be a sequence of finite numbers, not {given!r}")
    if (np.diff(values) <= 0).any():
        raise ValueError(f"values must be distinct and in increasing order, not {given!r}")
    whole = (values == values.round()) & (abs(values) <= 2**53)
    return tuple(int(v) if own else float(v) for v, own in zip(values, whole, strict=True))


def shrunk_shares(totals: Array, pull: Array | float) -> Array:
    """Each part's totals (K, c) as shares, pulled towards the pooled ones so that none is zero."""
    pooled = ratio(totals.sum(0, keepdims=True), totals.sum()) + 0.01 / totals.shape[1]
    shares = ratio(totals, totals.sum(1)) + pull * pooled
    return shares / shares.sum(1, keepdims=True)
