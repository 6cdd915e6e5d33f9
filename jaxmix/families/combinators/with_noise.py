"""A family's components, and one more for the rows that belong to none of them."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import Tree, as_array, choose, is_traced, namespace, safe_log
from jaxmix.core.text import MOST_ENTRIES
from jaxmix.families.abilities import (
    adapting,
    checking,
    freedom,
    slicing,
    starting,
    tuning,
    updating,
    widening,
)
from jaxmix.families.abilities.adapting import Outline
from jaxmix.families.abilities.tuning import Kernel, Shortcut
from jaxmix.families.abilities.updating import Update
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.base import Columns, Family, check_family
from jaxmix.families.cdf import each_tails, support_ends
from jaxmix.families.combinators.composite import Composite
from jaxmix.families.wrapper import Wrapper
from jaxmix.numerics import linalg
from jaxmix.numerics.medians import centre_and_spread
from jaxmix.supports import real

_REMOTE = 4  # median distances from the middle, at which a row counts half towards a start


class WithNoise(Wrapper):
    """k components of a family, and a last one that is uniform on a box and takes the outliers.

    The family's ties hold among its k components. `weights` has k + 1 entries, and `params` are
    the family's own, with k. The fitted mixture's family holds the box as `low` and `high`.

    Args:
        family: A family of densities.
        low: The box's lower bound: one number, or one for each column. By default the least values
            in the data.
        high: Its upper bound, likewise.
        from_data: Whether the box counts as one parameter, as in mclust. A fit sets this if it
            finds a bound itself.

    Example:
        >>> x = np.append(jm.datasets.old_faithful()[:, 1], [-40, 190, 250])
        >>> mixture = jm.fit(jm.WithNoise(jm.Normal()), x, 2).mixture
        >>> jm.predict(mixture, [55, 80, 190]).tolist(), float(mixture.family.high)
        ([0, 1, 2], 250.0)
    """

    low: Any
    high: Any
    from_data: bool

    children = ("family", "low", "high")
    n_added = 1

    def __init__(
        self, family: Family, low: Any = None, high: Any = None, *, from_data: bool = False
    ) -> None:
        check_family(family)
        if starting.n_added(family):
            raise TypeError(f"{family} has a noise component already")
        if any(part.discrete for part in _nested(family)):
            raise TypeError(
                f"noise has a density, which cannot be weighed against masses: {family}"
            )
        if not jax.tree.leaves(family.supports):
            raise TypeError(
                f"{family} has no parameters: put it in jm.Heterogeneous with a Uniform"
            )
        low, high = _bound(low, "low", family), _bound(high, "high", family)
        _check_box(low, high)
        self._set(family=family, low=low, high=high, from_data=bool(from_data))

    def __repr__(self) -> str:
        given = ((name, getattr(self, name)) for name in ("low", "high"))
        box = "".join(f", {name}={_shown(bound)}" for name, bound in given if bound is not None)
        return f"WithNoise({self.family}{box})"

    def around(self, family: Family) -> "WithNoise":
        """The same box, with another form of the family."""
        return self._with(family=family)

    @property
    def size(self) -> int | None:  # type: ignore[override]
        return self.family.size and self.family.size + 1

    # The box, where it comes from the data.

    @property
    def awaits_rows(self) -> bool:
        return self.low is None or self.high is None or adapting.awaits_rows(self.family)

    def fitted_to(self, rows: Outline, k: int) -> Family:
        shape = (-1,) if self.row_ndim else ()
        low = rows.low.reshape(shape) if self.low is None else self.low
        high = rows.high.reshape(shape) if self.high is None else self.high
        _check_box(low, high, " A constant column spans no box: drop it, or give low and high")
        found = self.from_data or self.low is None or self.high is None
        family = adapting.fitted_to(self.family, rows, k - 1)
        return self._with(family=family, low=low, high=high, from_data=found)

    @property
    def n_settings(self) -> int:
        return self.from_data + adapting.n_settings(self.family)

    # The E-step and the M-step.

    def kernel(self, params: Tree) -> Kernel:
        own = tuning.restricted(self.family, params)
        return Kernel(
            lambda x: jnp.concatenate([own.log_prob(x), self._log_noise(x)]),
            lambda x, resp: own.statistics(x, resp[:-1]),
        )

    def shortcut(self, params: Tree, weights: Array) -> Shortcut | None:
        """The family's own, if no row can lie outside its domain."""
        shares = weights[:-1] / weights[:-1].sum()
        own = tuning.shortcut(self.family, params, shares) if self.domain == real else None
        if own is None:
            return None
        kernel = Kernel(
            lambda both: jnp.concatenate([own.kernel.log_prob(both[0]), both[1]]),
            lambda both, resp: own.kernel.statistics(both[0], resp[:-1]),
        )
        return Shortcut(
            kernel,
            lambda stats, count: own.finish(stats, count[:-1]),
            lambda x: (own.expand(x), self._log_noise(x)),
            own.doomed,
        )

    def _log_noise(self, x: Array) -> Array:
        """The noise's log-density (1, B). A missing cell drops out, and an interval has a mass."""
        lower, upper = map(jnp.atleast_2d, adapting.ends(self.family, x))
        low, high = (bound.reshape(-1, 1) for bound in self._box(x.dtype))
        cells = jnp.where((lower < low) | (lower > high), -math.inf, -jnp.log(high - low))
        if widening.has_bounds(self.family):
            overlap = jnp.where(lower < upper, upper.clip(low, high) - lower.clip(low, high), 0)
            cells = jnp.where(lower < upper, safe_log(overlap / (high - low)), cells)
        return jnp.where(jnp.isnan(lower), 0, cells).sum(0, keepdims=True)

    def maximise(
        self, params: Tree, stats: Tree, count: Array, held: Tree = None, floor: Floor | None = None
    ) -> Update:
        update = updating.maximise(self.family, params, stats, count[:-1], held, floor)
        return update._replace(collapsed=jnp.append(update.collapsed, False))

    def recentre(self, params: Tree, new: Tree, stats: Tree, count: Array) -> Tree:
        return updating.recentre(self.family, params, new, stats, count[:-1])

    def trust(self, x: Any, features: Any, weight: Any) -> Any:
        """It falls as the square of a row's distance, so no outlier can draw a component to it."""
        xp, (centre, spread) = namespace(features), centre_and_spread(features, weight)
        z = xp.where(xp.isfinite(features), features - centre, 0) / (_REMOTE * spread)
        own, inner = 1 / (1 + (z * z).mean(0)), starting.trust(self.family, x, features, weight)
        return own if inner is None else own * inner

    def start(self, x: Array, resp: Array) -> Tree:
        """The family's, on the rows in its domain. A part that has none gets a trace of all."""
        inside = checking.contains(self.family, x)
        own = jnp.where(inside[None], resp, 0)
        own = choose(own.sum(1) > 0, own, jnp.broadcast_to(1e-3 * own.sum(0), own.shape))
        return starting.start(self.family, checking.substitute(self.family, x, inside), own[:-1])

    def from_moments(self, mean: Array, variance: Array) -> Tree:
        return self.family.from_moments(mean[:-1], variance[:-1])

    def location(self, params: Tree) -> Array:
        own = starting.location(self.family, params)
        return jnp.concatenate([own, jnp.full_like(own[:1], math.inf)])

    def variances(self, params: Tree) -> Array:
        own = widening.variances(self.family, params)
        k = self.family.size or len(jax.tree.leaves(params)[0])
        own = jnp.broadcast_to(own, (k, own.shape[1]))
        return jnp.concatenate([own, jnp.full_like(own[:1], math.inf)])

    def idle_parameters(self, params: Tree, k: Any, flat: Any) -> Any:
        return widening.idle_parameters(self.family, params, k - 1, flat)

    # Checks.

    def contains(self, x: Any) -> Any:
        """Any row may be noise. The box may be traced, so only the density says if it holds one."""
        return checking.well_formed(self.family, x)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        checking.check_shape(self.family, shape)
        for bound in (self.low, self.high):
            if np.shape(bound) not in ((), shape):
                raise ValueError(f"the box has {len(bound)} columns, but x has {shape[0]}")

    def create(self, values: dict[str, Any], k: int, dtype: Any) -> Tree:
        self._box(dtype)
        if k < 2:
            raise ValueError("weights needs an entry for each component, and one for the noise")
        params = freedom.create(self.family, values, k - 1, dtype)
        if d := slicing.width(self.family, params):
            self.check_shape((d,))
        return params

    def fixed_weights(self, k: int) -> Array | None:
        own = freedom.fixed_weights(self.family, k - 1)
        return None if own is None else namespace(own).append(own, math.nan)

    # The mixture as a distribution.

    def sample(self, key: Array, params: Tree, labels: Array) -> Array:
        k, keys = self.family.size or len(jax.tree.leaves(params)[0]), jax.random.split(key)
        own = self.family.sample(keys[0], params, jnp.minimum(labels, k - 1))
        low, high = (jnp.broadcast_to(bound, own.shape) for bound in self._box(own.dtype))
        return choose(labels < k, own, jax.random.uniform(keys[1], own.shape, own.dtype, low, high))

    def moments(self, params: Tree) -> tuple[Array, Array]:
        mean, variance = self.family.moments(params)
        low, high = (jnp.broadcast_to(bound, mean[:1].shape) for bound in self._box(mean.dtype))
        spread = (high - low) ** 2 / 12
        spread = linalg.from_diagonal(spread) if self.row_ndim else spread
        return jnp.concatenate([mean, (low + high) / 2]), jnp.concatenate([variance, spread])

    def each_tails(self, params: Tree, x: Array) -> tuple[Array, Array]:
        below, above = each_tails(self.family, params, x)
        low, high = (bound.reshape(()) for bound in self._box(x.dtype))
        x = x.clip(low, high)[None]
        return (
            jnp.concatenate([below, safe_log((x - low) / (high - low))]),
            jnp.concatenate([above, safe_log((high - x) / (high - low))]),
        )

    def support_ends(self) -> tuple[Any, Any]:
        low, high = support_ends(self.family)
        return jnp.minimum(low, self.low.min()), jnp.maximum(high, self.high.max())

    def fill(self, params: Tree, x: Array) -> Array:
        """The noise leaves a recorded value as it is, and puts a missing one mid-box."""
        cells, (low, high) = adapting.ends(self.family, x)[0], self._box(x.dtype)
        middle = ((low + high) / 2).reshape((-1, 1) if cells.ndim > 1 else (-1,))
        noise = jnp.where(jnp.isnan(cells), middle, cells)
        return jnp.concatenate([slicing.fill(self.family, params, x), noise[None]])

    def marginal(self, params: Tree, columns: Columns) -> tuple[Family, Tree]:
        family, params = slicing.marginal(self.family, params, columns)
        return self._on_columns(family, columns), params

    def conditional(self, params: Tree, columns: Columns, values: Array) -> tuple[Family, Tree]:
        others = [j for j in range(slicing.width(self.family, params) or 0) if j not in columns]
        family, params = slicing.conditional(self.family, params, columns, values)
        return self._on_columns(family, others), params

    def _on_columns(self, family: Family, columns: Any) -> "WithNoise":
        low, high = (a[np.array(columns)] if a.ndim else a for a in (self.low, self.high))
        return self._with(family=family, low=low, high=high)

    def _box(self, dtype: Any) -> tuple[Array, Array]:
        if self.low is None or self.high is None:
            raise ValueError(f"{self} has no box until it is fitted: give low and high")
        xp = namespace(self.low, self.high)
        low, high = xp.broadcast_arrays(self.low.astype(dtype), self.high.astype(dtype))
        return low, high

    def _with(self, **fields: Any) -> "WithNoise":
        other = copy.copy(self)
        other._set(**fields)
        return other


def _nested(family: Family) -> Iterator[Family]:
    yield family
    if isinstance(family, Wrapper | Composite):
        for part in family.families if isinstance(family, Composite) else [family.family]:
            yield from _nested(part)


def _bound(value: Any, name: str, family: Family) -> Any:
    if value is None:
        return None
    bound = as_array(value, float)
    if bound.ndim > bool(family.row_ndim) or not bound.size:
        wanted = "one number" + ", or one for each column" * bool(family.row_ndim)
        raise ValueError(f"{name} must be {wanted}, not of shape {bound.shape}")
    if not is_traced(bound) and not np.isfinite(bound).all():
        raise ValueError(f"{name} must be finite, not {bound}")
    return bound


def _check_box(low: Any, high: Any, remedy: str = "") -> None:
    if low is None or high is None:
        return
    if len({low.shape, high.shape} - {()}) > 1:
        raise ValueError(f"low has {len(low)} columns, but high has {len(high)}")
    if not is_traced(low, high) and not np.all(np.less(low, high)):
        got = f"{_shown(low)} and {_shown(high)}"
        raise ValueError(f"low must be below high in every column; got {got}.{remedy}")


def _shown(bound: Any) -> str:
    if is_traced(bound) or not hasattr(bound, "ndim") or bound.ndim > 1:
        return str(bound)
    cells = [f"{cell:.6g}" for cell in np.ravel(bound).tolist()]
    cells[MOST_ENTRIES:] = ["..."] * (len(cells) > MOST_ENTRIES)
    return f"[{', '.join(cells)}]" if bound.ndim else cells[0]
