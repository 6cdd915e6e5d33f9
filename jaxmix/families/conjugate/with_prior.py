"""A family whose M-step is the mode of a conjugate posterior."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlogy

from jaxmix.core.arrays import Tree, as_array, as_float_type, choose, is_traced, namespace, take
from jaxmix.families.abilities import checking, starting, tuning
from jaxmix.families.abilities.adapting import Outline
from jaxmix.families.abilities.updating import Update
from jaxmix.families.abilities.widening import Floor
from jaxmix.families.base import Family, UndefinedError, check_family
from jaxmix.families.combinators.independent import Independent
from jaxmix.families.conjugate import parts
from jaxmix.families.conjugate.normal import NormalPrior
from jaxmix.families.conjugate.parts import Part
from jaxmix.families.wrapper import Wrapper
from jaxmix.supports import positive_definite

_TRACE = 1e-25  # of a row; a component with none would leave the prior, and the objective jump
_AT_LEAST_ONE = ("concentration", "shape", "a", "b", "alpha")  # below that a density has no mode


class WithPrior(Wrapper):
    """A family with a conjugate prior, so that a fit finds the posterior mode.

    `params` are the family's own. Hyperparameters that are not given come from the data, and the
    fitted mixture's family holds them in `hyperparameters`.

    Args:
        family: `Normal`, `MultivariateNormal` (full, tied, diag or spherical), `Poisson`,
            `Exponential`, `Bernoulli`, `Binomial`, `Geometric`, `Categorical`, `Multinomial`, or
            `Independent` of those.
        concentration: That of the symmetric Dirichlet prior on the weights.
        **hyperparameters: `mean`, `shrinkage`, `dof` and `scale` for a normal family; `shape` and
            `rate` for `Poisson` and `Exponential`; `a` and `b` for `Bernoulli`, `Binomial` and
            `Geometric`; `alpha` for `Categorical` and `Multinomial`. For `Independent` each is one
            number or has an entry for each column, and serves the columns that take it.

    Example:
        >>> coin = jm.WithPrior(jm.Bernoulli(), a=2, b=2)
        >>> round(float(jm.fit(coin, [1, 1, 1], 1).mixture.params.p[0]), 6)  # (3 + 1) / (3 + 2)
        0.8
    """

    concentration: Any
    hyperparameters: dict[str, Any]

    children = ("family", "concentration", "hyperparameters")
    conditional_update = True  # so that `Fixed` asks `maximise`, which refuses
    has_prior = True
    needs_floor = False

    def __init__(self, family: Family, concentration: Any = 1, **hyperparameters: Any) -> None:
        check_family(family)
        self._set(family=family)
        if unknown := [name for name in hyperparameters if name not in self._names]:
            raise TypeError(f"the prior of {family} has no {unknown[0]!r}: it takes {self._names}")
        given = {name: value for name, value in hyperparameters.items() if value is not None}
        values = {name: _checked(name, value) for name, value in given.items()}
        self._set(concentration=_checked("concentration", concentration), hyperparameters=values)
        sizes = [np.shape(values[name])[:1] for name in ("mean", "scale") if name in values]
        self._check_dof(max(sizes, default=()) or (1,))

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            if is_traced(value) or np.size(value) > 4:
                return f"<array {np.shape(value)}>"
            cells = np.array2string(
                np.asarray(value), separator=", ", formatter={"all": "{:.4g}".format}
            )
            return cells.replace("\n", "")

        values = {"concentration": self.concentration} | self.hyperparameters
        if shown(self.concentration) == "1":
            del values["concentration"]
        listed = [repr(self.family), *(f"{name}={shown(value)}" for name, value in values.items())]
        return f"WithPrior({', '.join(listed)})"

    def around(self, family: Family) -> "WithPrior":
        """The same prior, on another form of the family."""
        parts.conjugates(family)
        other = copy.copy(self)
        other._set(family=family)
        return other

    @property
    def awaits_rows(self) -> bool:
        return len(self.hyperparameters) < len(self._names)

    def fitted_to(self, rows: Outline, k: int) -> "WithPrior":
        """For `Independent`, a column that has no use for a hyperparameter gets 1."""
        priors, xp = parts.conjugates(self.family), namespace(rows)
        if type(self.family) is not Independent:
            found = priors[0].defaults(rows, k, len(rows.mean))
        else:
            priors *= len(rows.mean) // len(priors)
            d = sum(isinstance(prior, NormalPrior) for prior in priors)
            own = [prior.defaults(rows.column(j), k, d) for j, prior in enumerate(priors)]
            found = {name: xp.asarray([one.get(name, 1.0) for one in own]) for name in self._names}
        other = copy.copy(self)
        found = {name: as_array(value, float) for name, value in found.items()}
        other._set(hyperparameters=found | self.hyperparameters)
        return other

    def check_shape(self, shape: tuple[int, ...]) -> None:
        checking.check_shape(self.family, shape)
        self._check_dof(shape)

    def check_prior(self, outermost: bool) -> None:
        for name, value in {"concentration": self.concentration, **self.hyperparameters}.items():
            if is_traced(value):
                continue
            if name in _AT_LEAST_ONE and (np.asarray(value) < 1).any():
                raise ValueError(
                    f"{name} must be at least 1 for the posterior to have a mode, not {value}: "
                    "jm.fit_variational takes any value above 0"
                )
            if name == "concentration" and not outermost and (np.asarray(value) != 1).any():
                raise ValueError(f"{self} is inside a combinator, so its concentration must be 1")

    def each(self, fn: Any, params: Tree, *trees: Tree) -> Tree:
        """`fn(part, params, *trees)` for the family or each of its columns."""
        if self.awaits_rows:
            missing = [name for name in self._names if name not in self.hyperparameters]
            raise UndefinedError(
                f"{self} needs {missing}: give them, or use a fitted mixture's family"
            )
        values = as_float_type(self.hyperparameters, jax.tree.leaves(params)[0].dtype)
        return parts.each(fn, self.family, jax.tree.map(jnp.asarray, values), params, *trees)

    def pseudo_counts(self, weights: Array, count: Array) -> tuple[Array, Array]:
        count = jnp.where(weights > 0, jnp.maximum(count, _TRACE), count)
        return count, count + (self.concentration.astype(count.dtype) - 1) * (count > 0)

    def maximise(
        self, params: Tree, stats: Tree, count: Array, held: Tree = None, floor: Floor | None = None
    ) -> Update:
        """The posterior mode. The prior takes the place of the floor."""
        if held is not None:
            raise UndefinedError(f"Fixed cannot hold a parameter of {self}: use a tight prior")

        def of_part(part: Part, params: Tree, stats: Tree) -> Tree:
            posterior, rows = part.updated(params, stats, count)
            new = choose(count > 0, part.conjugate.mode(posterior, count > 0), params)
            # A flat prior says nothing of a component that has seen no value.
            new = jax.tree.map(lambda a, b: jnp.where(jnp.isnan(a), b, a), new, params)
            return new, Update.of(part.conjugate.family, new, count, rows).information

        new, information = parts.unzipped(self.family, self.each(of_part, params, stats))
        return Update(new, jnp.zeros(count.shape, bool), information)

    def log_prior(self, params: Tree, weights: Array) -> Array:
        """The log-density of the prior, on the components that take part."""
        live, alpha = weights > 0, jnp.asarray(self.concentration, weights.dtype)
        k, own = live.sum(dtype=alpha.dtype), live[: len(jax.tree.leaves(params)[0])]  # less noise
        each = self.each(lambda part, p: part.conjugate.log_density(part.prior, p, own), params)
        constant = lax.lgamma(k * alpha) - k * lax.lgamma(alpha)
        of_weights = constant + xlogy(alpha - 1, jnp.where(live, weights, 1)).sum()
        return of_weights + jnp.where(own, parts.total(each), 0).sum()

    def start(self, x: Array, resp: Array) -> Tree:
        """The mode for the partition; for counts the family's start, which is off the edges."""
        if self.discrete:
            return starting.start(self.family, x, resp)
        return self.maximise(*self.gathered(x, resp), resp.sum(1)).params

    def gathered(self, x: Array, resp: Array) -> tuple[Tree, Tree]:
        """Parameters near a partition's own, and its statistics under those."""
        trace = resp.sum(0, keepdims=True) / resp.sum()
        near = starting.start(
            self.family, x, jnp.where(resp.sum(1, keepdims=True) > 0, resp, trace)
        )

        def of_part(own: Tree, resp: Array) -> Tree:
            return take(tuning.kernel(self.family, take(own, None)).statistics(x, resp[None]), 0)

        cells = x.shape[-1] * tuning.footprint(self.family, x.size // x.shape[-1])
        return near, starting.each_part(of_part, near, resp, cells)

    @property
    def _names(self) -> list[str]:
        return list(
            dict.fromkeys(n for prior in parts.conjugates(self.family) for n in prior.names)
        )

    def _check_dof(self, shape: tuple[int, ...]) -> None:
        dof, prior = self.hyperparameters.get("dof"), parts.conjugates(self.family)[0]
        if dof is None or is_traced(dof) or not getattr(prior, "matrix", False):
            return
        if (np.asarray(dof) <= shape[0] - 1).any():
            raise ValueError(f"dof must be above {shape[0] - 1} for {shape[0]} columns, not {dof}")


def _checked(name: str, value: Any) -> Any:
    try:
        array = as_array(value, float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array, not {value!r}") from None
    if array.ndim > {"concentration": 0, "scale": 2, "alpha": 2}.get(name, 1):
        raise ValueError(f"{name} has too many axes: its shape is {array.shape}")
    if is_traced(array):
        return array
    if not (array.size and np.isfinite(array).all()):
        raise ValueError(f"{name} must be finite, not {array}")
    if name == "scale" and array.ndim == 2:
        if len(array) != array.shape[1] or not positive_definite.contains(array):
            raise ValueError(f"scale must be {positive_definite}, not {array.tolist()}")
    elif name != "mean" and (array <= 0).any():
        raise ValueError(f"{name} must be above 0, not {array}")
    return array
