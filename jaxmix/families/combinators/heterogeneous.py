"""A mixture of components from different families."""

import functools
import itertools
import operator
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import Tree, along, namespace
from jaxmix.families.abilities import (
    adapting,
    checking,
    freedom,
    slicing,
    starting,
    updating,
    widening,
)
from jaxmix.families.abilities.adapting import Outline
from jaxmix.families.abilities.checking import substitute
from jaxmix.families.abilities.tuning import Kernel, restricted
from jaxmix.families.abilities.updating import Update
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.base import Columns, Family
from jaxmix.families.cdf import each_tails
from jaxmix.families.combinators.composite import Composite
from jaxmix.status import warn
from jaxmix.supports import Range


class Heterogeneous(Composite):
    """One component from each family, in this order. `params` is a tuple with an entry for each.

    A component has no density outside its own support. A row on which a discrete component can put
    mass belongs to the discrete components alone. Nothing is tied between one family and another.

    Args:
        *families: The families, all on numbers or all on vectors. One that fixes its own number
            of components, such as another `Heterogeneous`, contributes that many.

    Example:
        >>> inflated = jm.Heterogeneous(jm.PointMass(0), jm.Poisson())
        >>> mixture = jm.Mixture.create(inflated, [0.3, 0.7], params=[{}, {"rate": [4]}])
        >>> mixture.params[1].rate.tolist(), float(np.exp(jm.log_prob(mixture, [0])[0]).round(3))
        ([4.0], 0.313)
    """

    exchangeable = False
    conditional_update = True

    def __init__(self, *families: Family) -> None:
        super().__init__(*families)
        if {0, 1} <= {family.row_ndim for family in families}:
            raise TypeError(f"cannot mix families on numbers with families on vectors: {families}")
        for first, second in itertools.combinations(families, 2):
            if tied := sorted(_tied(first) & _tied(second)):
                warn(
                    f"ties do not reach across the parts of Heterogeneous, so {first} and {second} "
                    f"each get their own {' and '.join(tied)}: for components that share it, fit "
                    "the one family with k of them"
                )
                break

    @property
    def spans(self) -> list[slice]:
        ends = [0, *itertools.accumulate(family.size or 1 for family in self.families)]
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.spans[-1].stop

    @property
    def row_ndim(self) -> int | None:  # type: ignore[override]
        return next((n for f in self.families if (n := f.row_ndim) is not None), None)

    @property
    def domain(self) -> Range:  # type: ignore[override]
        """The smallest range that covers the families' own."""
        parts = [family.domain for family in self.families]
        low, high = min(part.low for part in parts), max(part.high for part in parts)
        return Range(low, high, closed=True, whole=all(part.whole for part in parts))

    def contains(self, x: Any) -> Any:
        return functools.reduce(operator.or_, (checking.contains(f, x) for f in self.families))

    def well_formed(self, x: Any) -> Any:
        return functools.reduce(operator.and_, (checking.well_formed(f, x) for f in self.families))

    def atoms(self, x: Array) -> Array:
        return functools.reduce(operator.or_, (checking.atoms(f, x) for f in self.families))

    def requirement(self) -> str:
        reasons = "; or ".join(dict.fromkeys(checking.requirement(f) for f in self.families))
        return f"it is outside the support of every component ({reasons})"

    def check_shape(self, shape: tuple[int, ...]) -> None:
        for family in self.families:
            checking.check_shape(family, shape)

    def placeholder(self, x: Array) -> Array:
        return checking.placeholder(self.families[0], x)

    def width(self, params: Tree) -> int | None:
        widths = (slicing.width(f, own) for f, own in zip(self.families, params, strict=True))
        return next((width for width in widths if width is not None), None)

    def kernel(self, params: Tree) -> Kernel:
        parts = [(f, span, restricted(f, own)) for f, span, own in self._parts(params)]

        def log_prob(x: Array) -> Array:
            own = [(self._open_to(family, x), kernel.log_prob(x)) for family, _, kernel in parts]
            return _joined([jnp.where(rows[None], values, -jnp.inf) for rows, values in own])

        def statistics(x: Array, resp: Array) -> Tree:
            return tuple(kernel.statistics(x, resp[span]) for _, span, kernel in parts)

        return Kernel(log_prob, statistics)

    def maximise(
        self, params: Tree, stats: Tree, count: Array, held: Tree = None, floor: Floor | None = None
    ) -> Update:
        parts = self._parts(params, stats, held or [None] * len(params))
        updates = [
            updating.maximise(f, p, s, count[span], h, floor and floor.suiting(f))
            for f, span, p, s, h in parts
        ]
        new, collapsed, information = zip(*updates, strict=True)
        return Update(new, jnp.concatenate(collapsed), information)

    @property
    def has_matrix(self) -> bool:
        return any(map(widening.has_matrix, self.families))

    @property
    def has_bounds(self) -> bool:
        return widening.has_bounds(self.families[0])

    def measured(self, x: Any) -> Any:
        return widening.measured(self.families[0], x)

    def ends(self, x: Any) -> tuple[Any, Any]:
        return adapting.ends(self.families[0], x)

    def embed(self, x: Array) -> Array:
        lower, upper = self.ends(x)
        return jnp.atleast_2d(lower) if lower is upper else jnp.stack([lower, upper])

    def trust(self, x: Any, features: Any, weight: Any) -> Any:
        return starting.trust(self.families[0], x, features, weight)

    def fitted_to(self, rows: Outline, k: int) -> Family:
        return self.around(adapting.fitted_to(f, rows, f.size or 1) for f in self.families)

    def widen(self, params: Tree, floor: Floor) -> tuple[Tree, bool]:
        parts = self._parts(params)
        return tuple(widening.widen(f, own, floor.suiting(f))[0] for f, _, own in parts), False

    def variances(self, params: Tree) -> Array:
        d, parts = self.width(params) or 1, self._widened(params)
        each = [jnp.broadcast_to(widening.variances(f, own), (f.size or 1, d)) for f, own in parts]
        return _joined(each)

    def misgiving(self, x: Any) -> str | None:
        return next(filter(None, (widening.misgiving(f, x) for f in self.families)), None)

    def recentre(self, params: Tree, new: Tree, stats: Tree, count: Array) -> Tree:
        parts = self._parts(params, new, stats)
        return tuple(updating.recentre(f, a, b, sums, count[span]) for f, span, a, b, sums in parts)

    def start(self, x: Array, resp: Array) -> Tree:
        """Each family starts on the rows of its part that it can produce, or else on all such."""
        starts = []
        for family, span in self._parts():
            inside = self._open_to(family, x)
            own = jnp.where(inside[None], resp[span], 0)
            anywhere = jnp.where(inside | ~inside.any(), resp.sum(0), 0)
            enough = own.sum(1) > 0.1 * resp[span].sum(1)
            own = jnp.where(enough[:, None], own, anywhere[None])
            starts.append(starting.start(family, substitute(family, x, inside), own))
        return tuple(starts)

    def sample(self, key: Array, params: Tree, labels: Array) -> Array:
        x: Any = None
        keys = jax.random.split(key, len(params))
        for _, span, (family, own), key in self._parts(self._widened(params), keys):
            within = jnp.clip(labels, span.start, span.stop - 1) - span.start
            drawn = family.sample(key, own, within)
            x = drawn if x is None else jnp.where(along(labels >= span.start, x), drawn, x)
        return x

    def moments(self, params: Tree) -> tuple[Array, Array]:
        moments = _joined([family.moments(own) for family, own in self._widened(params)])
        dtype = jnp.result_type(float, *jax.tree.leaves(params))
        return moments[0].astype(dtype), moments[1].astype(dtype)

    def each_tails(self, params: Tree, x: Array) -> tuple[Array, Array]:
        return _joined([each_tails(family, own, x) for family, _, own in self._parts(params)])

    def fill(self, params: Tree, x: Array) -> Array:
        return _joined([slicing.fill(family, own, x) for family, _, own in self._parts(params)])

    def create(self, values: dict[str, Any], k: int, dtype: Any) -> Tree:
        parts = self._parts(self._keywords(values))
        return tuple(freedom.create(f, own, f.size or 1, dtype) for f, _, own in parts)

    def validate(self, params: Tree) -> None:
        widths = {slicing.width(family, own) for family, _, own in self._parts(params)} - {None}
        if len(widths) > 1:
            raise ValueError(f"the components have different numbers of columns: {widths}")
        for family, _, own in self._parts(params):
            freedom.validate(family, own)

    def fixed_weights(self, k: int) -> Array | None:
        parts = [(freedom.fixed_weights(f, f.size or 1), f.size or 1) for f in self.families]
        if all(weights is None for weights, _ in parts):
            return None
        return _joined([np.full(size, np.nan) if w is None else w for w, size in parts])

    def marginal(self, params: Tree, columns: Columns) -> tuple[Family, Tree]:
        return self._rebuilt(
            [slicing.marginal(f, own, columns) for f, own in self._widened(params)]
        )

    def conditional(self, params: Tree, columns: Columns, values: Array) -> tuple[Family, Tree]:
        return self._rebuilt(
            [slicing.conditional(f, own, columns, values) for f, own in self._widened(params)]
        )

    def _rebuilt(self, parts: list[tuple[Family, Tree]]) -> tuple[Family, Tree]:
        families, params = zip(*parts, strict=True)
        return self.around(families), params

    def _parts(self, *sequences: Any) -> Iterator[Any]:
        """Each family, the slice of the components that it owns, and its entry in each tuple."""
        return zip(self.families, self.spans, *sequences, strict=True)

    def _open_to(self, family: Family, x: Array) -> Array:
        """The rows (B,) that a part can produce: those in its support and on no other's atom."""
        return checking.contains(family, x) & (checking.atoms(family, x) | ~self.atoms(x))

    def _widened(self, params: Tree) -> list[tuple[Family, Tree]]:
        """Each family, told the number of columns if it does not know it, and its parameters."""
        d = self.width(params)
        return [(slicing.widened(f, d) if d else f, own) for f, _, own in self._parts(params)]


def _joined(parts: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves), *parts)


def _tied(family: Family) -> set[str]:
    inside = family.families if isinstance(family, Heterogeneous) else ()
    return set(family.tied).union(*map(_tied, inside))
