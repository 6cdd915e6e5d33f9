"""Weights that depend on covariates: wₖ(z) ∝ exp(aₖ + z · bₖ), with a₀ = 0 and b₀ = 0.

Their share of Q is Σᵢ Σₖ γᵢₖ log wₖ(zᵢ), that of a multinomial logistic regression on the
responsibilities. Each M-step makes one Newton step on it.
"""

import copy
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix.core.arrays import Tree, as_array, namespace
from jaxmix.families.abilities import (
    conditioning,
    freedom,
    slicing,
    starting,
    tuning,
    updating,
    widening,
)
from jaxmix.families.abilities.tuning import Kernel
from jaxmix.families.abilities.updating import Update
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.base import Columns, Family, check_family
from jaxmix.families.cdf import each_tails
from jaxmix.families.params import Params
from jaxmix.families.regression import solving
from jaxmix.families.regression.layout import Layout
from jaxmix.families.wrapper import Wrapper
from jaxmix.supports import real

NAMES = ("gate_intercept", "gate_coef")


def split(params: Tree) -> tuple[Tree, Params]:
    """A gated family's parameters as those of the family inside, and those of the gate."""
    if isinstance(params, tuple):
        return params[:-1], params[-1]
    fields = params.as_dict()
    gate = Params(**{name: fields.pop(name) for name in NAMES})
    return Params(**fields), gate


def join(inner: Tree, intercept: Any, coef: Any) -> Tree:
    """The inverse of `split`."""
    gate = dict(zip(NAMES, (intercept, coef), strict=True))
    return (
        (*inner, Params(**gate)) if isinstance(inner, tuple) else Params(**inner.as_dict(), **gate)
    )


def level(params: Tree) -> Tree:
    """The same parameters, with a gate that favours no component."""
    inner, gate = split(params)
    return join(inner, 0 * gate.gate_intercept, 0 * gate.gate_coef)


class Gated(Wrapper):
    """A family whose weights are a softmax of a linear function of `Given(..., gate=z)`.

    `params` has the family's own, and `gate_intercept` (K,) and `gate_coef` (K, q): each
    component's log-odds against the first. If the family's `params` are a tuple, those two make
    one more entry at its end. `Mixture.weights` only reports the average over the fitted rows.

    Args:
        family: Any family. Over `Independent(Categorical())` this is latent class regression, and
            over `Regression` a mixture of experts.

    Example:
        >>> gate = {"gate_intercept": [0, 0], "gate_coef": [[0], [np.log(3)]]}
        >>> mixture = jm.Mixture.create(jm.Gated(jm.Poisson()), [0.5, 0.5], rate=[2, 6], **gate)
        >>> jm.predict_mean(mixture, gate=[0, 1]).round(6).tolist()
        [4.0, 5.0]
    """

    exact = False
    monotone = False

    def __post_init__(self) -> None:
        check_family(self.family)
        if isinstance(self.family, Gated):
            raise TypeError(f"{self.family} is gated already")
        if starting.n_added(self.family):
            raise TypeError("a gate cannot take WithNoise: put a Uniform in Heterogeneous instead")
        if freedom.fixed_weights(self.family, self.family.size or 1) is not None:
            raise TypeError(f"the gate sets the weights, so {self.family} cannot fix them")

    def __repr__(self) -> str:
        return f"Gated({self.family})"

    def around(self, family: Family) -> Self:
        """The same gate on another form of the family."""
        other = copy.copy(self)
        other._set(family=family)
        return other

    @property
    def supports(self) -> Tree:  # type: ignore[override]
        return join(self.family.supports, real, real)

    def log_weights(self, params: Tree, weights: Array, x: Array) -> Array:
        raise self.lacks("weights without a gate: pass jm.Given(y, gate=...)")

    def create(self, values: dict[str, Any], k: int, dtype: Any) -> Tree:
        if not set(NAMES) <= set(values):
            raise TypeError(f"{self} also takes gate_intercept (K,) and gate_coef (K, q)")
        intercept, coef = (as_array(values[name], dtype) for name in NAMES)
        if intercept.shape != (k,) or coef.ndim != 2 or len(coef) != k:
            raise ValueError(
                f"gate_intercept and gate_coef must have shapes ({k},) and ({k}, q), not "
                f"{intercept.shape} and {coef.shape}"
            )
        own = {name: value for name, value in values.items() if name not in NAMES}
        return self.reordered(join(freedom.create(self.family, own, k, dtype), intercept, coef))

    def reordered(self, params: Tree) -> Tree:
        """The log-odds against the component that is now the first."""
        inner, gate = split(params)
        a, b = gate.gate_intercept, gate.gate_coef
        return join(inner, a - a[..., :1], b - b[..., :1, :])

    def canonical(self, params: Tree) -> Tree:
        inner, gate = split(params)
        return join(freedom.canonical(self.family, inner), gate.gate_intercept, gate.gate_coef)

    def validate(self, params: Tree) -> None:
        inner, gate = split(params)
        if any(np.any(np.asarray(value)[0] != 0) for value in jax.tree.leaves(gate)):
            raise ValueError("the first component's gate_intercept and gate_coef must be zero")
        freedom.validate(self.family, inner)

    def fixed(self, params: Tree) -> Tree:
        inner, gate = split(params)
        first = np.where(np.arange(len(gate.gate_intercept)) == 0, 0, np.nan)
        first = namespace(gate).asarray(first, gate.gate_intercept.dtype)
        slopes = namespace(gate).broadcast_to(first[:, None], gate.gate_coef.shape)
        return join(freedom.fixed(self.family, inner), first, slopes)

    def tangent(self, params: Tree) -> Tree:
        inner, gate = split(params)
        zeros = jnp.zeros_like(gate.gate_intercept), jnp.zeros_like(gate.gate_coef)
        return join(freedom.tangent(self.family, inner), *zeros)

    def move(self, params: Tree, delta: Tree) -> Tree:
        (inner, gate), (own, change) = split(params), split(delta)
        step = jnp.column_stack([change.gate_intercept, change.gate_coef]).at[0].set(0)
        return join(freedom.move(self.family, inner, own), *self._moved(gate, step))

    def _moved(self, gate: Params, step: Array) -> tuple[Array, Array]:
        return gate.gate_intercept + step[:, 0], gate.gate_coef + step[:, 1:]

    def check_prior(self, outermost: bool) -> None:
        updating.check_prior(self.family, False)

    def log_prior(self, params: Tree, weights: Array) -> Array | float:
        return updating.log_prior(self.family, split(params)[0], weights)

    # The rest is the family's. With the average weights it describes the fitted rows as a whole.

    def width(self, params: Tree) -> int | None:
        return slicing.width(self.family, split(params)[0])

    def moments(self, params: Tree) -> tuple[Array, Array]:  # type: ignore[override]
        return self.family.moments(split(params)[0])

    def sample(self, key: Array, params: Tree, labels: Array) -> Array:  # type: ignore[override]
        return self.family.sample(key, split(params)[0], labels)

    def each_tails(self, params: Tree, x: Array) -> tuple[Array, Array]:
        return each_tails(self.family, split(params)[0], x)

    def marginal(self, params: Tree, columns: Columns) -> tuple[Family, Tree]:
        return slicing.marginal(self.family, split(params)[0], columns)

    def conditional(self, params: Tree, columns: Columns, values: Array) -> tuple[Family, Tree]:
        return slicing.conditional(self.family, split(params)[0], columns, values)

    def idle_parameters(self, params: Tree, k: Any, flat: Any) -> Any:
        return widening.idle_parameters(self.family, split(params)[0], k, flat)


class Sums(NamedTuple):
    """The gate's statistics, for z = (1, gate - centre) and m = K (1 + q) coefficients."""

    curvature: Array  # Σ wₖ (δₖₗ - wₗ) zᵢ zᵢᵀ, (m, m)
    gradient: Array  # Σ (γᵢₖ - wₖ) zᵢ, (m,)
    reach: Array  # Σ zᵢ zᵢᵀ


class Gating(Gated):
    """A `Gated` on blocks of a layout, around a family that takes those blocks."""

    layout: Layout
    origin: Any

    children = ("family", "origin")

    def log_weights(self, params: Tree, weights: Any, x: Array) -> Array:
        gate = split(params)[1]
        logits = self.origin.predictor(gate.gate_intercept, gate.gate_coef, self.points(x))
        return jax.nn.log_softmax(logits, axis=0)

    def kernel(self, params: Tree) -> Kernel:
        inner = tuning.kernel(self.family, split(params)[0])
        return Kernel(
            inner.log_prob, lambda x, resp: (inner.statistics(x, resp), self._sums(params, x, resp))
        )

    def shortcut(self, params: Tree, weights: Array) -> None:
        return None

    def row_keys(self, params: Tree, weights: Any, x: Any) -> None:
        return None

    def _sums(self, params: Tree, x: Array, resp: Array) -> Sums:
        """Each 1 - wₖ is added up from the other weights, since it cancels where gates are sure."""
        w, z = jnp.exp(self.log_weights(params, None, x)), self.origin.design(self.points(x))
        (k, n), m, total = w.shape, len(z), resp.sum(0)[None]
        same = jnp.eye(k, dtype=w.dtype)
        score = resp * ((1 - same) @ w) - w * ((1 - same) @ resp)
        scaled = (w[:, None] * z[None]).reshape(k * m, n)
        cross = ((scaled * total) @ scaled.T).reshape(k, m, k, m) * (1 - same)[:, None, :, None]
        curvature = cross.sum(2, keepdims=True) * same[:, None, :, None] - cross
        return Sums(curvature.reshape(k * m, k * m), (score @ z.T).ravel(), (z * total) @ z.T)

    def maximise(
        self, params: Tree, stats: Tree, count: Array, held: Tree = None, floor: Floor | None = None
    ) -> Update:
        inner, gate = split(params)
        new, collapsed, known = updating.maximise(self.family, inner, stats[0], count, None, floor)
        step, lost = self._step(stats[1])
        diagonal = jnp.diagonal(stats[1].curvature).reshape(step.shape)
        information = join(known, diagonal[:, 0], diagonal[:, 1:])
        return Update(join(new, *self._moved(gate, step)), collapsed | lost, information)

    def _step(self, stats: Sums) -> solving.Solution:
        """The Newton step (K, 1 + q), and the components (K,) whose gate has no maximum."""
        m = len(stats.reach)
        k = len(stats.gradient) // m
        reach = jnp.kron(jnp.eye(k, dtype=stats.reach.dtype), stats.reach)
        step, lost = solving.solve(stats.curvature, stats.gradient, reach, jnp.arange(k * m) >= m)
        step *= solving.caution(step, stats.curvature, jnp.diagonal(stats.curvature)[::m].sum() / 2)
        return solving.Solution(step.reshape(k, m), lost.reshape(k, m).any(1))

    def _moved(self, gate: Params, step: Array) -> tuple[Array, Array]:
        coef = gate.gate_coef + step[:, 1:]
        return self.origin.moved(gate.gate_intercept, gate.gate_coef, coef, step[:, 0]), coef

    def recentre(self, params: Tree, new: Tree, stats: Tree, count: Array) -> Tree:
        (inner, a), (own, b), sums = split(params), split(new), stats[1]
        step = self.origin.step(b.gate_intercept - a.gate_intercept, b.gate_coef - a.gate_coef)
        sums = sums._replace(gradient=sums.gradient - sums.curvature @ step.ravel())
        return updating.recentre(self.family, inner, own, stats[0], count), sums

    def shear(self, params: Tree, sign: int) -> Tree:
        inner, gate = split(params)
        intercept = gate.gate_intercept + sign * gate.gate_coef @ self.origin.centre
        return join(conditioning.shear(self.family, inner, sign), intercept, gate.gate_coef)

    def points(self, x: Any) -> Any:
        """What the origin describes: the gate's covariates (q, B), from a group's first row."""
        return x[self.layout.span("gate")]

    def embed(self, x: Array) -> Array:
        return jnp.concatenate([starting.embed(self.family, x), self.points(x)])

    def start(self, x: Array, resp: Array) -> Tree:
        """The parts' shares, and one step from there, which leans each gate towards its part."""
        shares = jnp.log(resp.sum(1))
        slopes = jnp.zeros((len(shares), self.layout.gate), shares.dtype)
        inner = starting.start(self.family, x, resp)
        flat = join(inner, shares - shares[0], slopes)
        return join(inner, *self._moved(split(flat)[1], self._step(self._sums(flat, x, resp))[0]))

    def from_moments(self, mean: Array, variance: Array) -> Tree:  # type: ignore[override]
        raise self.lacks("start from moments")

    @property
    def collapse_advice(self) -> str:
        own = conditioning.collapse_advice(self.family) or "its rows are too few or too alike"
        return (
            "the gate separates it perfectly from the others, so that gate_coef has no finite "
            f"maximum: use fewer gate columns or components. Or else {own}"
        )

    def location(self, params: Tree) -> Array:
        return starting.location(self.family, split(params)[0])

    def widen(self, params: Tree, floor: Floor) -> tuple[Tree, Array | bool]:
        inner, gate = split(params)
        inner, tied = widening.widen(self.family, inner, floor)
        return join(inner, gate.gate_intercept, gate.gate_coef), tied

    def variances(self, params: Tree) -> Array:
        return widening.variances(self.family, split(params)[0])

    def expected(self, params: Tree, x: Array) -> Array:
        return conditioning.expected(self.family, split(params)[0], x)

    def draw(self, key: Array, params: Tree, labels: Array, x: Array) -> Array:
        return conditioning.draw(self.family, key, split(params)[0], labels, x)
