"""The other families on the rows of a `Given`: each is shown the cells that it knows."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix.core.arrays import Tree, namespace, ratio
from jaxmix.families.abilities import adapting, checking, conditioning, starting, tuning, widening
from jaxmix.families.abilities.tuning import Kernel, Shortcut
from jaxmix.families.abilities.updating import Update, hold
from jaxmix.families.base import Family
from jaxmix.families.combinators.heterogeneous import Heterogeneous
from jaxmix.families.discrete.binomial import log_mass
from jaxmix.families.discrete.counting import proportion
from jaxmix.families.params import Params
from jaxmix.families.regression.layout import Layout
from jaxmix.families.wrapper import Wrapper
from jaxmix.supports import counts, probability


class Response(Wrapper):
    """A family that sees only y."""

    layout: Layout

    def seen(self, x: Any) -> Any:
        """A block as the family takes it."""
        return x[: self.layout.y] if self.row_ndim or self.layout.y > 1 else x[0]

    def kernel(self, params: Tree) -> Kernel:
        inner = tuning.kernel(self.family, params)
        return Kernel(
            lambda x: inner.log_prob(self.seen(x)),
            lambda x, resp: inner.statistics(self.seen(x), resp),
        )

    def shortcut(self, params: Tree, weights: Array) -> Shortcut | None:
        """The family's own, with no repair: that makes passes of its own, over whole rows."""
        if (inner := tuning.shortcut(self.family, params, weights)) is None:
            return None
        repair = inner.repair and inner.repair._replace(redo=None)
        return inner._replace(expand=lambda x: inner.expand(self.seen(x)), repair=repair)

    def row_keys(self, params: Tree, weights: Any, x: Any) -> None:
        return None

    def contains(self, x: Any) -> Any:
        return checking.contains(self.family, self.seen(x)) & self.layout.known(x)

    def well_formed(self, x: Any) -> Any:
        return checking.well_formed(self.family, self.seen(x)) & self.layout.known(x)

    def atoms(self, x: Array) -> Array:
        return checking.atoms(self.family, self.seen(x))

    def placeholder(self, x: Array) -> Array:
        y = checking.placeholder(self.family, self.seen(x))
        return self.layout.block(x, y=jnp.atleast_2d(y), trials=1)

    def measured(self, x: Any) -> Any:
        return widening.measured(self.family, self.seen(x))

    def ends(self, x: Any) -> tuple[Any, Any]:
        return adapting.ends(self.family, self.seen(x))

    def misgiving(self, x: Any) -> str | None:
        return widening.misgiving(self.family, self.seen(x))

    def footprint(self, d: int) -> int:
        return tuning.footprint(self.family, self.layout.y)

    def embed(self, x: Array) -> Array:
        return starting.embed(self.family, self.seen(x))

    def start(self, x: Array, resp: Array) -> Tree:
        return starting.start(self.family, self.seen(x), resp)

    def from_moments(self, mean: Array, variance: Array) -> Tree:  # type: ignore[override]
        raise self.lacks("start from moments")

    def span(self, d: int) -> int:
        return widening.span(self.family, self.layout.y)

    @property
    def collapse_advice(self) -> str:
        return conditioning.collapse_advice(self.family) or (
            "its rows are too few or too alike to show its spread. Use fewer components or a "
            "simpler family"
        )


class Unanswered(Response):
    """A `SkipMissing` around a family of whole rows, which it sees as all NaN where y is."""

    def seen(self, x: Any) -> Any:
        return namespace(x).where(x[:1] != x[:1], math.nan, x)

    def placeholder(self, x: Array) -> Array:
        return checking.placeholder(self.family, x)


class Trials(Family):
    """`Binomial()` on rows that each have their own number of trials m."""

    layout: Layout

    supports = Params(p=probability)
    domain = counts

    def log_prob(self, params: Params, x: Array) -> Array:
        return log_mass(x[0], self._trials(x), params.p)

    def statistics(self, params: Params, x: Array, resp: Array) -> tuple[Array, Array]:
        """The successes Σ γᵢ yᵢ and the failures Σ γᵢ (mᵢ - yᵢ)."""
        return resp @ x[0], resp @ (self._trials(x) - x[0])

    def maximise(
        self, params: Params, stats: Tree, count: Array, held: Tree = None, floor: Any = None
    ) -> Update:
        """The new p = Σ γᵢ yᵢ / Σ γᵢ mᵢ."""
        trials = stats[0] + stats[1]
        new = hold(held, params, Params(p=jnp.where(trials > 0, proportion(*stats), params.p)))
        return Update(new, jnp.zeros(count.shape, bool), Params(p=trials * new.p * (1 - new.p)))

    def embed(self, x: Array) -> Array:
        return jnp.log((x[:1] + 0.5) / (self._trials(x)[None] - x[:1] + 0.5))

    def start(self, x: Array, resp: Array) -> Params:
        """Each part's proportion, with a tenth of a pooled trial a row to keep it off 0 and 1."""
        totals, count = self.statistics(Params(), x, resp), resp.sum(1)
        trials = (totals[0] + totals[1]).sum()
        shrunk = (ratio(t, count) + 0.1 * ratio(t.sum(), trials) + 1e-3 for t in totals)
        return Params(p=proportion(*shrunk))

    def location(self, params: Params) -> Array:
        return params.p

    def expected(self, params: Params, x: Array) -> Array:
        return params.p[:, None] * self._trials(x)[None]

    def draw(self, key: Array, params: Params, labels: Array, x: Array) -> Array:
        return jax.random.binomial(key, self._trials(x), params.p[labels], dtype=params.p.dtype)

    def contains(self, x: Any) -> Any:
        return counts.contains(x[0]) & (x[0] <= self._trials(x)) & self.layout.known(x)

    def requirement(self) -> str:
        return f"each value must be {counts}, and no more than the row's trials"

    def placeholder(self, x: Array) -> Array:
        return self.layout.block(x, trials=1)

    def measured(self, x: Any) -> Any:
        return x[0]

    def ends(self, x: Any) -> tuple[Any, Any]:
        return x[0], x[0]

    def _trials(self, x: Any) -> Any:
        return self.layout.cell(x, "trials", 1)


class Assorted(Heterogeneous):
    """A `Heterogeneous` whose parts take blocks of a layout. Part `lead` reads more than y."""

    lead: int

    def __init__(self, families: tuple[Family, ...], lead: int) -> None:
        self._set(families=families, lead=lead)

    def embed(self, x: Array) -> Array:
        return starting.embed(self.families[self.lead], x)

    @property
    def has_bounds(self) -> bool:
        return widening.has_bounds(self.families[self.lead])

    def shear(self, params: Tree, sign: int) -> Tree:
        return tuple(conditioning.shear(f, own, sign) for f, _, own in self._parts(params))

    def expected(self, params: Tree, x: Array) -> Array:
        means = (conditioning.expected(f, own, x) for f, _, own in self._parts(params))
        return jnp.concatenate(
            [jnp.broadcast_to(a, (len(a), x.shape[1])) for a in means], dtype=x.dtype
        )

    def draw(self, key: Array, params: Tree, labels: Array, x: Array) -> Array:
        y = jnp.zeros_like(x[0])
        for family, span, own, its_key in self._parts(params, jax.random.split(key, len(params))):
            within = jnp.clip(labels, span.start, span.stop - 1) - span.start
            drawn = conditioning.draw(family, its_key, own, within, x).astype(y.dtype)
            y = jnp.where(labels >= span.start, drawn, y)
        return y

    def span(self, d: int) -> int:
        return widening.span(self.families[self.lead], d)

    @property
    def collapse_advice(self) -> str | None:
        return conditioning.collapse_advice(self.families[self.lead])
