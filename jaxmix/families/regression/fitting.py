"""A regression's work on the rows of a `Given`.

With z = (1, x - centre), the statistics are the curvature H = Σ γᵢ cᵢ zᵢ zᵢᵀ and the gradient
g = Σ γᵢ sᵢ zᵢ, for the link's cᵢ and sᵢ. The M-step adds H⁻¹ g to the coefficients. For a normal
response c = 1 and s is the residual, so that is weighted least squares, in closed form.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix.core.arrays import Tree, namespace, ratio, take
from jaxmix.families.abilities import checking
from jaxmix.families.abilities.tuning import Kernel
from jaxmix.families.abilities.updating import Update, hold
from jaxmix.families.abilities.widening import FEW_ROWS, TIED, Floor
from jaxmix.families.params import Params
from jaxmix.families.regression import solving
from jaxmix.families.regression.layout import Layout, Origin
from jaxmix.families.regression.links import NormalLink, StudentLink
from jaxmix.families.regression.regression import Regression
from jaxmix.numerics import linalg

_SPIKE = 100  # times the usual precision; a few rows line up so well only by chance
_START_STEPS = 8
_CAP = 0.8  # of the pooled variance, which on large data comes from a sample
_BORROWED = 0.1  # rows of the pooled fit that each part of a partition starts with


class Sums(NamedTuple):
    """The statistics of all K components."""

    curvature: Array  # H, (K, 1 + p, 1 + p)
    gradient: Array  # g, (K, 1 + p)
    reach: Array | None  # Σ zᵢ zᵢᵀ, if covariates can separate the responses
    rest: Tree  # the link's


class Regressed(Regression):
    """A `Regression` on blocks of a layout. `shared` holds positions in `coef`."""

    layout: Layout = Layout(1, 0, 0, 0, 0)
    origin: Any = None

    children = ("response", "origin")
    has_bounds = True  # as between bounds, a gap along a steep line is no step unless it repeats

    # The derivation.

    def kernel(self, params: Params) -> Kernel:
        def log_prob(x: Array) -> Array:
            return self.link.log_prob(params, self._predictor(params, x), *self._outcomes(x))

        def statistics(x: Array, resp: Array) -> Sums:
            terms = self.link.terms(params, self._predictor(params, x), *self._outcomes(x), resp)
            z = self._design(x)
            reach = (z * resp.sum(0)[None]) @ z.T if self.discrete else None
            return Sums(_scatter(terms.curvature, z), terms.score @ z.T, reach, terms.rest)

        return Kernel(log_prob, statistics)

    def maximise(
        self,
        params: Params,
        stats: Sums,
        count: Array,
        held: Tree = None,
        floor: Floor | None = None,
    ) -> Update:
        link, precision = self.link, self.link.precision(params)
        intercept, coef, lost = self._coefficients(params, stats, precision, count, held)
        new = params.replace(intercept=intercept, coef=coef)
        rest, collapsed, known = link.maximise(
            params, stats.rest, count, held, self._gain(params, new, stats), self._size(new)
        )
        new = hold(held, params, new.replace(**{name: getattr(rest, name) for name in link.others}))
        if floor is not None:
            new, tied = self.widen(new, floor)
            collapsed |= tied | self._too_few(link.precision(new), count / floor.row)
        diagonal = linalg.diagonal(stats.curvature) * link.precision(new)[:, None]
        information = {name: getattr(known, name) for name in link.others}
        return Update(
            new,
            collapsed | lost,
            Params(intercept=diagonal[:, 0], coef=diagonal[:, 1:], **information),
        )

    def recentre(self, params: Params, new: Params, stats: Sums, count: Array) -> Sums:
        rest = self.link.recentre(params, new, stats.rest, count, self._gain(params, new, stats))
        change = (stats.curvature @ self._step(params, new)[..., None])[..., 0]
        return stats._replace(gradient=stats.gradient - change, rest=rest)

    def _coefficients(
        self, params: Params, stats: Sums, precision: Array, count: Array, held: Tree
    ) -> tuple[Array, Array, Array]:
        """The intercepts and slopes a Newton step on, and the components (K,) that lost some."""
        curvature, gradient, coef, shared = (
            stats.curvature,
            stats.gradient,
            params.coef,
            self._shared(),
        )
        free = jnp.ones(gradient.shape, bool)
        if held is not None:
            free = ~jnp.column_stack([held.intercept, held.coef])
        if shared is not None:  # a start may break the tie; and components pool by their precision
            coef = jnp.where(shared[None, 1:], coef[count.argmax()][None], coef)
            gradient -= (curvature[..., 1:] @ (coef - params.coef)[..., None])[..., 0]
            curvature, gradient = (
                curvature * precision[:, None, None],
                gradient * precision[:, None],
            )
        step, lost = solving.solve_together(curvature, gradient, stats.reach, free, shared)
        if not self.link.linear:
            share = solving.caution(step, curvature, curvature[:, 0, 0])
            step *= share.min() if self.shared else share[:, None]
        coef = coef + step[:, 1:]
        return self.origin.moved(params.intercept, params.coef, coef, step[:, 0]), coef, lost

    def _shared(self) -> Array | None:
        return jnp.asarray(np.append(False, self.is_shared(self.layout.x))) if self.shared else None

    def _gain(self, params: Params, new: Params, stats: Sums) -> Array:
        """What a step s takes off a weighted sum of squares: 2 sᵀ g - sᵀ H s."""
        step = self._step(params, new)
        return 2 * (step * stats.gradient).sum(1) - solving.quadratic(step, stats.curvature)

    def _step(self, params: Params, new: Params) -> Array:
        return self.origin.step(new.intercept - params.intercept, new.coef - params.coef)

    # Collapse.

    def _too_few(self, precision: Array, rows: Array) -> Array:
        """The components (K,) with no more rows than coefficients, or narrow on hardly more."""
        spare = rows - (1 + self.layout.x - self.is_shared(self.layout.x).sum())
        usual = ratio(rows @ jnp.log(precision), rows.sum())
        narrow = jnp.log(precision) > usual + math.log(_SPIKE)
        return ((spare < 0.5) & (not self.response.tied)) | ((spare < FEW_ROWS) & narrow)

    def widen(self, params: Params, floor: Floor) -> tuple[Params, Array | bool]:
        """On a grid, many rows can lie exactly on one line.

        The floor stays under the variance about the pooled line, so one component never meets it.
        """
        link = self.link
        if not isinstance(link, NormalLink):
            return params, False
        least = jnp.minimum(floor.variance, _CAP * self._pooled_variance())
        scale = getattr(params, link.scale)
        wide = params.replace(**{link.scale: jnp.fmax(scale, jnp.sqrt(least))})
        return wide, scale**2 < TIED * least

    def variances(self, params: Params) -> Array:
        known = 1 / self.link.precision(params)[:, None]
        return known if self.link.linear else jnp.full_like(known, jnp.inf)

    def _size(self, params: Params) -> Array:
        """How large (K,) the terms of the predictor are, which sets its rounding."""
        usual = abs(self.origin.mean[:-1]) + jnp.sqrt(jnp.diagonal(self.origin.cov)[:-1])
        return abs(params.intercept) + abs(params.coef) @ usual

    def span(self, d: int) -> int:
        return 1 + self.layout.x

    @property
    def collapse_advice(self) -> str:
        if self.discrete:
            return (
                "the covariates separate its responses perfectly, or its rows are too few to "
                "determine its coefficients. Use fewer components or covariates, or share some; "
                "a component of nothing but zeros is jm.PointMass(0) in jm.Heterogeneous"
            )
        return (
            "its curve passes through too few rows, or through its rows exactly, or they do not "
            "determine its coefficients. Use fewer components or covariates, or share some"
        )

    # Starts.

    def embed(self, x: Array) -> Array:
        """The way that each row pulls on the pooled line, (1 + p, B).

        Lines that cross pull its slope in opposite ways, wherever their rows lie. Large residuals
        are tamed, or a few wild rows would get parts to themselves.
        """
        sd = jnp.sqrt(jnp.diagonal(self.origin.cov)[:-1])
        z = self._design(x)
        z = z.at[1:].set(ratio(x[self.layout.span("x")] - self.origin.mean[:-1, None], sd))
        gap = jnp.arcsinh(ratio(self._off_pooled(x)[1], jnp.sqrt(self._pooled_variance())))
        pull = gap[None] * z / jnp.sqrt((z * z).mean(0))[None]
        return jnp.where(self.contains(x)[None], pull, jnp.nan)

    def start(self, x: Array, resp: Array) -> Params:
        """Least squares on the linked response. With heavy tails, far rows then count less."""
        (pooled, gap), z = self._off_pooled(x), self._design(x)

        def redo(_: Array, line: tuple[Array, Array]) -> tuple[Array, Array]:
            distance = ratio((gap[None] - line[0] @ z) ** 2, line[1])
            return self._least_squares(z, gap, resp * 2 / (1 + distance))

        line = self._least_squares(z, gap, resp)
        if isinstance(self.link, StudentLink):
            line = lax.fori_loop(0, _START_STEPS, redo, line)
        step, variance = line
        coef = pooled[None] + step[:, 1:]
        level = self.origin.mean[-1] + pooled @ (self.origin.centre - self.origin.mean[:-1])
        intercept = level + step[:, 0] - coef @ self.origin.centre
        return Params(intercept=intercept, coef=coef, **self.link.start(variance))

    def _least_squares(self, z: Array, gap: Array, resp: Array) -> tuple[Array, Array]:
        """Each part's line through the pooled residuals, and its variance. Both borrow a little."""
        count = resp.sum(1)
        row = count.sum() / jnp.maximum(count.sum(), (resp.sum(0) > 0).sum())
        ridge = jnp.diagonal(self.origin.cov)[:-1]
        ridge = _BORROWED * jnp.minimum(count, row)[:, None] * jnp.pad(ridge, (1, 0))[None]
        curvature, gradient = (
            _scatter(resp, z) + linalg.from_diagonal(ridge),
            (resp * gap[None]) @ z.T,
        )
        free = jnp.ones(gradient.shape, bool)
        step = solving.solve_together(curvature, gradient, None, free, self._shared()).step
        scatter = (resp * (gap[None] - step @ z) ** 2).sum(1)
        return step, (scatter + row * (resp @ gap**2).sum() / count.sum()) / (count + row)

    def _off_pooled(self, x: Array) -> tuple[Array, Array]:
        """The slopes (p,) of one line through all the rows, and each row's residual (B,)."""
        slopes, gaps = self._pooled(), self.points(x) - self.origin.mean[:, None]
        return slopes, gaps[-1] - slopes @ gaps[:-1]

    def _pooled(self) -> Array:
        cov = self.origin.cov
        return solving.solve(cov, cov[-1], None, jnp.arange(len(cov)) < self.layout.x).step[:-1]

    def _pooled_variance(self) -> Array:
        return abs(self.origin.cov[-1, -1] - self._pooled() @ self.origin.cov[-1, :-1])

    def points(self, x: Any) -> Any:
        """What the origin describes, (p + 1, B): the covariates and the linked response."""
        linked = self.link.guess(x[0], self._trials(x)) - self.layout.cell(x, "offset", 0)
        return namespace(x).concatenate([x[self.layout.span("x")], linked[None]])

    def location(self, params: Params) -> Array:
        return params.intercept + params.coef @ self.origin.mean[:-1]

    # Coordinates.

    def shear(self, params: Params, sign: int) -> Params:
        return params.replace(intercept=params.intercept + sign * params.coef @ self.origin.centre)

    def move(self, params: Params, delta: Params) -> Params:
        new = super().move(params, delta)
        return new.replace(
            intercept=self.origin.moved(params.intercept, params.coef, new.coef, delta.intercept)
        )

    # Rows.

    def expected(self, params: Params, x: Array) -> Array:
        return self.link.mean(params, self._predictor(params, x), self._trials(x)[None])

    def draw(self, key: Array, params: Params, labels: Array, x: Array) -> Array:
        eta = jnp.take_along_axis(self._predictor(params, x), labels[None], 0)[0]
        return self.link.draw(key, take(params, labels), eta, self._trials(x))

    def contains(self, x: Any) -> Any:
        inside = checking.contains(self.response, x[0]) & self.layout.known(x)
        return inside & (x[0] <= self._trials(x)) if self.layout.trials else inside

    def requirement(self) -> str:
        limit = ", and no more than the row's trials" * self.layout.trials
        return checking.requirement(self.response) + limit

    def placeholder(self, x: Array) -> Array:
        return self.layout.block(x, y=self.domain.inner, x=self.origin.mean[:-1, None], trials=1)

    def measured(self, x: Any) -> Any:
        return x[0]

    def ends(self, x: Any) -> tuple[Any, Any]:
        return x[0], x[0]

    def footprint(self, d: int) -> int:
        return 2 + self.layout.x

    def _predictor(self, params: Params, x: Array) -> Array:
        origin: Origin = self.origin
        eta = origin.predictor(params.intercept, params.coef, x[self.layout.span("x")])
        return eta + x[self.layout.span("offset")] if self.layout.offset else eta

    def _design(self, x: Array) -> Array:
        return self.origin.design(x[self.layout.span("x")])

    def _outcomes(self, x: Array) -> tuple[Array, Array]:
        return x[:1], self._trials(x)[None]

    def _trials(self, x: Any) -> Any:
        own = getattr(self.response, "trials", 1)
        if own is None:
            return self.layout.cell(x, "trials", 1)
        return namespace(x).full(x.shape[1:], own, x.dtype)


def _scatter(weight: Array, z: Array) -> Array:
    """Σ wᵢ zᵢ zᵢᵀ for each row of weights (K, B), as one matrix product."""
    k, m = len(weight), len(z)
    if m >= 4 * k:  # K weighted copies of z are then far smaller than its products
        return ((weight[:, None] * z[None]).reshape(k * m, -1) @ z.T).reshape(k, m, m)
    rows, columns, position = linalg.triangle(m)
    return (lax.optimization_barrier(z[rows] * z[columns]) @ weight.T).T[:, position]
