"""Parameters held at known values."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import Tree, as_array, choose, is_traced, namespace
from jaxmix.families.abilities import freedom, starting, tuning, updating, widening
from jaxmix.families.abilities.tuning import Kernel, Shortcut
from jaxmix.families.abilities.updating import Update
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.base import Family, check_family
from jaxmix.families.newton import ByNewton
from jaxmix.families.params import Params
from jaxmix.families.wrapper import Wrapper
from jaxmix.supports import Support, probability


class Fixed(Wrapper):
    """A family with some parameters held. The rest get their best values given those.

    Held values come back bit for bit and are not counted as parameters. They may be traced, so
    `jax.grad` and `jax.vmap` reach them.

    Args:
        family: The family.
        **values: Parameters by name, or `weights`. Each has a leading K axis, or is one value for
            all components. NaN entries stay free. A covariance or a vector of probabilities is
            held whole for a component, and a parameter that components share is held for all.

    Example:
        >>> family = jm.Fixed(jm.Normal(), mean=[0, np.nan])
        >>> start = jm.Mixture.create(family, [0.5, 0.5], mean=[0, 1], sd=[1, 1])
        >>> jm.m_step(start, [3, 3, 5, 9], [[1, 0], [1, 0], [0, 1], [0, 1]]).params.sd.tolist()
        [3.0, 2.0]
    """

    values: dict[str, Any]
    count: int | None  # of components, where the values' shapes give it
    alike: bool  # whether every component has the same values

    children = ("family", "values")
    conditional_update = True

    def __init__(self, family: Family, **values: Any) -> None:
        check_family(family)
        own = family.supports.as_dict() if isinstance(family.supports, Params) else {}
        supports = {**own, "weights": probability}
        if not values or not set(values) <= set(supports):
            raise TypeError(f"Fixed({family}) can hold {list(supports)}; got {list(values)}")
        if starting.n_added(family) and set(values) != {"weights"}:
            raise TypeError(
                "around WithNoise, Fixed holds only weights: put it inside for the rest"
            )
        arrays = {name: as_array(value, float) for name, value in values.items()}
        counts = {family.size} - {None}
        for name, array in arrays.items():
            if not is_traced(array):
                _check(name, np.asarray(array), supports[name], shared=name in family.tied)
            of_one = 0 if name == "weights" else max(family.row_ndim or 0, supports[name].ndim)
            if array.ndim > of_one:
                counts.add(len(array))
        if len(counts) > 1:
            raise ValueError(f"the fixed values disagree on the number of components: {counts}")
        alike = not any(array.ndim for array in arrays.values())
        self._set(family=family, values=arrays, count=next(iter(counts), None), alike=alike)

    def __repr__(self) -> str:
        shown = (
            f"{n}={v if is_traced(v) else np.asarray(v).tolist()}" for n, v in self.values.items()
        )
        return f"Fixed({self.family}, {', '.join(shown)})"

    @property
    def size(self) -> int | None:  # type: ignore[override]
        return self.count

    @property
    def exchangeable(self) -> bool:  # type: ignore[override]
        return self.alike and starting.exchangeable(self.family)

    @property
    def exact(self) -> bool:  # type: ignore[override]
        """On vectors, the free part of a mean and the covariance are maximised in turn."""
        return self._worker.exact and not (self.row_ndim and "mean" in self.values)

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return self._worker.monotone

    def fixed(self, params: Tree) -> Tree:
        return self._put(freedom.fixed(self.family, params))

    def fixed_weights(self, k: int) -> Array | None:
        inner = freedom.fixed_weights(self.family, k)
        if "weights" not in self.values:
            return inner
        xp = namespace(self.values, inner)
        weights = xp.broadcast_to(self.values["weights"], (k,))
        return weights if inner is None else xp.where(xp.isnan(weights), inner, weights)

    def kernel(self, params: Tree) -> Kernel:
        return tuning.kernel(self._worker, params)

    def shortcut(self, params: Tree, weights: Array) -> Shortcut | None:
        return tuning.shortcut(self._worker, params, weights)

    def recentre(self, params: Tree, new: Tree, stats: Tree, count: Array) -> Tree:
        return updating.recentre(self._worker, params, new, stats, count)

    def maximise(
        self, params: Tree, stats: Tree, count: Array, held: Tree = None, floor: Floor | None = None
    ) -> Update:
        if self._holds_params:
            own = jax.tree.map(lambda value: ~jnp.isnan(value), self.fixed(params))
            held = own if held is None else jax.tree.map(jnp.logical_or, own, held)
        update = updating.maximise(
            self._worker, params, stats, count, held, None if self._holds_spread else floor
        )
        return update._replace(params=self._put(update.params))

    def widen(self, params: Tree, floor: Floor) -> tuple[Tree, Array | bool]:
        if self._holds_spread:
            return params, False
        params, tied = widening.widen(self.family, params, floor)
        return self._put(params), tied

    def start(self, x: Array, resp: Array) -> Tree:
        """The family's start, then one update, so that the free parameters suit the held ones."""
        params = self._put(starting.start(self.family, x, resp))
        if not self._holds_params:
            return params

        def off_boundary(support: Support, new: Array, old: Array) -> Array:
            """A hard partition can put an update on a boundary, which EM never leaves."""
            inside = jnp.isfinite(support.unconstrain(new)).all(tuple(range(1, new.ndim)))
            return choose(inside, new, old)

        new = self.maximise(params, self.kernel(params).statistics(x, resp), resp.sum(1)).params
        return jax.tree.map(off_boundary, self.supports, new, params)

    def from_moments(self, mean: Array, variance: Array) -> Tree:
        return self._put(self.family.from_moments(mean, variance))

    def canonical(self, params: Tree) -> Tree:
        return self._put(freedom.canonical(self.family, params))

    def move(self, params: Tree, delta: Tree) -> Tree:
        return self._put(freedom.move(self.family, params, delta))

    def validate(self, params: Tree) -> None:
        freedom.validate(self.family, params)
        for name in set(self.values) - {"weights"}:
            held, given = getattr(self._put(params), name), getattr(params, name)
            if not np.allclose(held, given, rtol=1e-6, atol=0):
                raise ValueError(f"{name} must have the values that {self} fixes")

    @property
    def _holds_params(self) -> bool:
        return set(self.values) != {"weights"}

    @property
    def _holds_spread(self) -> bool:
        """Whether the caller has had a say in how narrow components are, which then stands."""
        return bool(set(self.values) - {"weights", "mean", "loc", "mu", "df", "intercept", "coef"})

    @property
    def _worker(self) -> Family:
        """The family itself if its update can work around held values, or else Newton steps."""
        if updating.conditional_update(self.family) or not self._holds_params:
            return self.family
        return ByNewton(self.family)

    def _put(self, params: Tree) -> Tree:
        """Parameters with the held values written in."""
        for name in set(self.values) - {"weights"}:
            old, value = getattr(params, name), self.values[name]
            if value.shape != old.shape[old.ndim - value.ndim :]:
                raise ValueError(f"the fixed {name} has shape {value.shape}, but needs {old.shape}")
            xp = namespace(old, value)
            value = xp.broadcast_to(value.astype(old.dtype), old.shape)
            params = params.replace(**{name: xp.where(xp.isnan(value), old, value)})
        return params

    def around(self, family: Family) -> "Fixed":
        """The same values, held in another family."""
        other = copy.copy(self)
        other._set(family=family)
        return other


def _check(name: str, array: np.ndarray, support: Support, shared: bool) -> None:
    """Refuse values outside the support, and partial holds that have no simple update."""
    free = np.isnan(array)
    if shared and free.any() and not free.all():
        raise ValueError(f"the components share {name}, so fix it for all of them or for none")
    ndim = max(support.ndim, min(array.ndim, name == "cov"))
    if array.ndim < ndim:
        raise ValueError(f"the fixed {name} must be {support}; got shape {array.shape}")
    axes = tuple(range(array.ndim - ndim, array.ndim))
    if (free.any(axes) != free.all(axes)).any():
        raise ValueError(f"{name} can be fixed only whole for a component, not entry by entry")
    if not support.contains(array[~free.all(axes)]).all():
        raise ValueError(f"the fixed {name} must be {support}; got {array.tolist()}")
